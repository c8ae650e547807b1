"""The real drivers and transports against the simulators, over ptys and loopback sockets."""

import asyncio
import logging
import time
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest

from kerbwatch.config.ports import Line
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.drivers.catalogue import MODELS
from kerbwatch.drivers.links.opening import open_link
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.runtime.replay import Replay
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from tests.support.sessions import NOON_MS, TRANSPORTS, next_reading, next_slot, running
from tests.support.stations import instrument, make_station
from tests.support.waiting import eventually


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_a_sonic_at_20_hz_loses_no_frame(tmp_path, transport):
    it = instrument("kerb", "gill-windmaster", TRANSPORTS[transport], interval="50 ms")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        times = [(await next_reading(bench)).time_ms for _ in range(60)]
    assert times == list(range(NOON_MS + 50, NOON_MS + 3001, 50))


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("model", ["tsi-3775", "gill-windsonic"])
async def test_an_unplugged_instrument_holds_up_no_other_and_comes_back(tmp_path, model, transport):
    quick = {"interval": "50 ms", "timeout": "300 ms"}
    instruments = {
        "it": instrument("kerb", model, TRANSPORTS[transport], **quick),
        "other": instrument("kerb", "thermo-48i", interval="50 ms"),
    }
    async with running(tmp_path, SystemClock(), **instruments) as bench:
        own, other = bench.readings["it"], bench.readings["other"]
        await eventually(lambda: own, "a first reading")
        bench.rig.wires["it"].unplug()
        await eventually(lambda: not bench.sessions["it"].is_connected, "the link to be given up")
        counts = len(own), len(other)
        await eventually(lambda: len(other) > counts[1] + 5, "the other instrument")
        assert len(own) == counts[0]
        assert bench.sessions["it"].fault.text
        bench.rig.wires["it"].plug_in()
        await eventually(lambda: len(own) > counts[0], "readings after plugging in")
        assert not bench.sessions["it"].fault.text


class Mute:
    def receive(self, data, time_s):
        return b""

    def emit(self, time_s):
        return b""


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_waiting_for_a_silent_instrument_holds_up_no_other(tmp_path, transport):
    instruments = {
        "mute": instrument("kerb", "tsi-3775", TRANSPORTS[transport], timeout="1 h"),
        "it": instrument("kerb", "thermo-48i", interval="1 s"),
    }
    async with running(tmp_path, SteppedClock(NOON_MS), **instruments) as bench:
        bench.rig.wires["mute"].device = Mute()
        for _ in range(5):
            await next_reading(bench)
        assert (len(bench.readings["it"]), bench.readings["mute"]) == (5, [])


async def test_reopening_backs_off_and_the_fault_is_logged_once(tmp_path, monkeypatch, caplog):
    station = make_station(tmp_path, {"it": instrument("kerb", "tsi-3775")})
    waits = []

    async def sleep(seconds):
        waits.append(seconds)
        if len(waits) == 9:
            raise asyncio.CancelledError

    monkeypatch.setattr(asyncio, "sleep", sleep)
    with pytest.raises(asyncio.CancelledError), caplog.at_level(logging.INFO):
        await Session(station.instruments["it"], SystemClock(), print, print).run()
    assert waits == [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30]
    (message,) = caplog.messages
    assert "there is no such port" in message


async def test_readings_after_a_span_check_are_flagged_until_they_have_settled(tmp_path):
    it = instrument("kerb", "thermo-48c", interval="1 min", settling="2 min")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        flags = []
        for gas in ("sample", "span", "sample", "sample", "sample"):
            bench.rig.wires["it"].device.gas_mode = gas
            flags.append((await next_reading(bench)).flags)
    assert flags == [(), ("span",), ("settling",), ("settling",), ()]


async def test_a_calibration_from_the_front_panel_is_flagged(tmp_path):
    it = instrument("kerb", "teledyne-200", interval="1 min", settling="0 s")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        device = bench.rig.wires["it"].device
        device.calibrate("span")
        assert (await next_reading(bench)).flags == ("span",)
        device.calibrate("sample")
        flags = [(await next_reading(bench)).flags for _ in range(4)]
    assert (flags[0], flags[-1]) == (("settling",), ())


async def test_bytes_are_recorded_even_if_they_cannot_be_parsed(tmp_path):
    it = instrument("kerb", "gill-windsonic")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        wire = bench.rig.wires["it"]
        sonic, wire.device = wire.device, SimpleNamespace(emit=lambda _: b"\x02Q,1,\x0300")
        wire.emit()
        await eventually(lambda: bench.sessions["it"].fault.text, "the bad frame")
        assert (NOON_MS, "received", b"\x02Q,1,\x0300") in bench.raw
        wire.device = sonic
        assert "wind_speed" in (await next_reading(bench)).values
        assert [kind for _, kind, _ in bench.raw].count("opened") == 1


async def test_a_sonic_at_another_rate_than_its_interval_is_reported(tmp_path, caplog):
    it = instrument("kerb", "gill-windsonic", interval="100 ms")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        for _ in range(45):
            bench.clock.set(bench.clock.now_ms() + 900, wake=False)
            await next_reading(bench)
    assert {later.time_ms - one.time_ms for one, later in pairwise(bench.readings["it"])} == {1000}
    assert "a frame every 1000 ms, but its interval is 100ms" in caplog.text


@pytest.mark.parametrize("transport", ["serial", "visa-serial"])
async def test_a_port_that_cannot_be_had_says_why(tmp_path, transport):
    it = instrument("kerb", "tsi-3775", TRANSPORTS[transport])
    async with running(tmp_path, SteppedClock(0), it=it) as bench:
        port = bench.rig.station.instruments["it"].port
        with pytest.raises(LinkError, match="busy"):
            await open_link(port, Line(9600))
    with pytest.raises(LinkError, match="no such port"):
        await open_link(port, Line(9600))


async def test_polls_that_outlast_their_interval_are_reported(tmp_path):
    it = instrument("kerb", "tsi-3775", interval="50 ms", command_gap="100 ms")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        await next_reading(bench)
        assert "but its interval is 50ms" in bench.sessions["it"].interval_fault.text


async def test_an_error_code_in_place_of_a_value_is_flagged(tmp_path):
    async with running(
        tmp_path, SteppedClock(NOON_MS), it=instrument("kerb", "teledyne-200")
    ) as bench:
        replies = b"T 1:00:00 0200 NO=-9999.0 PPB\r\n", b"T 1:00:00 0200 NOX=-9999.0 PPB\r\n"
        bench.rig.wires["it"].device.receive = lambda data, _: (
            replies[b"T NOX" in data] if b"T NO" in data else b""
        )
        assert (await next_reading(bench)).flags == ("impossible_value",)


async def test_a_counter_of_another_model_gives_no_readings(tmp_path):
    station = make_station(tmp_path, {"it": instrument("kerb", "tsi-3775")})
    with Rig(station, ["kerb"], SystemClock()) as rig:
        expected = replace(rig.station.instruments["it"], model=MODELS["tsi-3776"])
        session = Session(expected, SystemClock(), lambda *_: None, pytest.fail)
        await run_until_first_ends(
            session.run(), eventually(lambda: session.fault.text, "the refusal")
        )
    assert "correct the model" in session.fault.text


async def test_a_line_without_marks_that_lost_its_start_or_its_end_is_no_reading(tmp_path):
    it = instrument(
        "kerb", "generic-ascii", interval="1 s", line="{co2 [ppm]},{temperature [degC]}"
    )
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        parts = [
            (0, b"2.5,21.5\r\n"),
            (1000, b"412.5,21.5\r\n413.5,2"),
            (4000, b"\r\n414.5,21.5\r\n"),
        ]
        for after_ms, data in parts:
            bench.clock.set(NOON_MS + after_ms, wake=False)
            bench.rig.wires["it"].send(data)
            await eventually(lambda data=data: data in [r[2] for r in bench.raw], "the bytes")
    assert [r.values["co2"] for r in bench.readings["it"]] == [412.5, 414.5]
    replay = Replay(bench.sessions["it"].instrument)
    assert [r.values["co2"] for r in (*replay.feed(bench.raw), *replay.finish())] == [412.5, 414.5]


async def test_an_instrument_that_only_repeats_its_last_record_is_reported(tmp_path):
    async with running(
        tmp_path, SteppedClock(NOON_MS), it=instrument("kerb", "magee-ae33")
    ) as bench:
        await next_reading(bench)
        bench.rig.devices["it"].frozen = True
        for _ in range(20):
            await next_slot(bench)
        assert "has no new record" in bench.sessions["it"].fault.text


async def test_a_computer_that_stands_still_does_not_take_that_for_silence(tmp_path):
    it = instrument("kerb", "tsi-3775", timeout="200 ms")
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        device = bench.rig.devices["it"]
        receive = device.receive
        device.receive = lambda *request: time.sleep(0.6) or receive(*request)
        assert (await next_reading(bench)).time_ms == NOON_MS + 1000
