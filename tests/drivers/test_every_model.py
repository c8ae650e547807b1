"""Each row of the manual's table against its simulator, through the real loop and transports."""

import asyncio
from statistics import fmean

import pytest
from msgspec import structs

from kerbwatch.drivers.catalogue import BUILT_IN_MODELS, driver_for
from kerbwatch.drivers.runtime.replay import Replay
from kerbwatch.model.flags import is_valid
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.street import Street
from tests.support.models import DISTINCT, ROWS, SETUPS, setup
from tests.support.sessions import NOON_MS, TRANSPORTS, next_reading, next_slot, running
from tests.support.stations import make_station
from tests.support.waiting import eventually

# What the air holds in our units, and how far a simulator's noise and rounding may take it.
TRUTH = {
    "nox": (lambda air: 1.9125 * (air.no_ppb + air.no2_ppb), 0.03, 3),
    "no": (lambda air: 1.2474 * air.no_ppb, 0.03, 2),
    "no2": (lambda air: 1.9125 * air.no2_ppb, 0.1, 5),
    "o3": (lambda air: 1.9953 * air.o3_ppb, 0.03, 3),
    "co": (lambda air: 1.1644 * air.co_ppm, 0, 0.08),
    "co2": (lambda air: air.co2_ppm, 0, 2),
    "pn": (lambda air: air.pn_cm3, 0.03, 0),
    "pm10": (lambda air: air.pm10_ug_m3, 0.1, 0),
    "pm25": (lambda air: air.pm25_ug_m3, 0.1, 0),
    "pm1": (lambda air: air.pm1_ug_m3, 0.1, 0),
    "bc": (lambda air: air.bc_ug_m3, 0.1, 0),
    "wind_speed": (lambda air: air.wind_speed_ms, 0.02, 0.1),
    "wind_direction": (lambda air: air.wind_direction_deg, 0, 3),
    "temperature": (lambda air: air.temperature_c, 0, 0.3),
    "rh": (lambda air: air.rh_percent, 0, 1),
    "pressure": (lambda air: air.pressure_hpa, 0, 0.5),
}
LOW_RANGE = ("tsi-3010", "tsi-3771", "tsi-3772")  # whose range ends at 10 000 per cm3


def test_the_table_has_every_model_as_it_is(tmp_path):
    assert set(ROWS) == set(BUILT_IN_MODELS)
    for name in ROWS.keys() & SETUPS.keys():
        row, one = ROWS[name], make_station(tmp_path, {"it": setup(name)}).instruments["it"]
        line = one.model.line and f"{one.model.line.baud} {one.model.line.framing}"
        assert row.line.startswith(line or "a broker"), name
        assert (row.gives, row.interval) == (list(one.quantities), one.model.interval or "none")
        assert row.has_valves == getattr(one.settings, "has_valves", one.model.has_valves), name


def cases():
    """All setups on a serial line; on each other transport, one of each kind of framing."""
    framings = ["teledyne-t200", "thermo-48i", "ecophysics-cld700", "tsi-3775", "gill-windsonic"]
    framings += ["bayern-hessen", "generic-modbus", "magee-ae33"]
    return [(name, "serial") for name in SETUPS] + [
        (name, transport) for name in framings for transport in list(TRANSPORTS)[1:]
    ]


@pytest.mark.parametrize(("name", "transport"), cases())
async def test_it_reads_steady_air_and_a_replay_gives_the_same(tmp_path, name, transport):
    it = setup(name, TRANSPORTS[transport], stuck_after="0 s")
    with pytest.MonkeyPatch.context() as patch:
        steady = _steady(patch)
        async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
            for _ in range(6):
                await next_reading(bench)
    instrument, readings = bench.sessions["it"].instrument, bench.readings["it"]
    # A stored record of unknown age may be the first.
    good = readings[1:]
    assert {r.flags for r in good} == {("over_range",) if name in LOW_RANGE else ()}
    for quantity in set(instrument.quantities) & set(TRUTH):
        true, relative, absolute = TRUTH[quantity]
        found = fmean(r.values[quantity] * _to_reference(quantity, r.values) for r in good)
        assert found == pytest.approx(true(steady), rel=relative, abs=absolute), quantity
    device = bench.rig.devices["it"]
    assert getattr(getattr(device, "bench", device), "overwrites", []) == []

    replay = Replay(instrument)
    replayed = [*replay.feed(bench.raw), *replay.finish()]
    assert replayed == [
        structs.replace(r, span_ms=r.span_ms or instrument.interval_ms) for r in readings
    ]


def _steady(patch):
    air = Street().air("kerbside", NOON_MS / 1000)
    patch.setattr(Street, "air", lambda *_: air)
    return air


def _to_reference(quantity, values):
    if not quantity.startswith(("pn", "pm", "bc")):
        return 1
    return (values["sample_temperature"] + 273.15) / 293.15 * 1013.25 / values["sample_pressure"]


class Lagging:
    """Holds one reply back until the next command comes, whose own reply comes a little later."""

    def __init__(self, wire):
        self._wire, self._device, self.emit = wire, wire.device, wire.device.emit
        self._held = self._queue = None

    def receive(self, data, time_s):
        reply = self._device.receive(data, time_s)
        if self._held is None and reply:
            self._held = reply
        elif self._held:
            late, self._held, self._queue = self._held, b"", [reply]
            asyncio.get_running_loop().call_later(0.05, self._flush)
            return late
        elif self._queue is not None:
            self._queue.append(reply)  # an instrument answers in order
        else:
            return reply
        return b""

    def _flush(self):
        queue, self._queue = self._queue, None
        self._wire.send(b"".join(queue))


def late_cases():
    streaming = ("gill", "metek", "nmea", "magee-ae31", "generic-ascii", "ascii streamed", "mqtt")
    streaming += ("campbell", "grimm", "naneos", "thermo-iq")
    polled = [n for n in DISTINCT if not n.startswith((*streaming, "generic-mqtt"))]
    some = ("tsi-3775", "thermo-48i", "teledyne-t200")
    return [(n, "serial") for n in polled] + [(n, t) for n in some for t in list(TRANSPORTS)[1:]]


@pytest.mark.parametrize(("name", "transport"), late_cases())
async def test_a_late_reply_is_never_the_answer_to_the_next_question(tmp_path, name, transport):
    """The air changes by the minute, so an answer from a minute ago gives other values."""
    it = setup(name, TRANSPORTS[transport], interval="1 min", timeout="300 ms")
    runs = []
    for is_disturbed in (False, True):
        async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
            session, wire = bench.sessions["it"], bench.rig.wires["it"]
            assert not driver_for(session.instrument).streams
            await next_slot(bench)
            if is_disturbed:
                wire.device = Lagging(wire)
                bench.clock.set(bench.clock.now_ms() + 60_000)
                await eventually(lambda: session.fault.text, "the timeout")  # noqa: B023
            else:
                await next_slot(bench)
            for _ in range(4):
                await next_slot(bench)
            runs.append({r.time_ms: _air(r, session) for r in bench.readings["it"]})
    undisturbed, disturbed = runs
    assert len(set(map(str, undisturbed.values()))) == len(undisturbed) >= 4
    assert disturbed.items() <= undisturbed.items()
    assert len(disturbed) >= len(undisturbed) - 1


def _air(reading, session):
    names = set(session.instrument.quantities) - {"precipitation"}  # which spans the lost poll
    return sorted((name, reading.values[name]) for name in names)


WITH_VALVES = [n for n in DISTINCT if ROWS[SETUPS[n]["model"]].has_valves and n != "modbus own map"]


@pytest.mark.parametrize("name", WITH_VALVES)
async def test_a_scheduled_check_gives_the_gases_and_ends_in_sampling(tmp_path, name):
    first = make_station(tmp_path, {"it": setup(name)}).instruments["it"].quantities
    gas = "nox" if "nox" in first else first[0]
    amount, ours = {"nox": ("400 ppb", 765.0), "co": ("8 ppm", 9.315), "o3": ("200 ppb", 399.06)}[
        gas
    ]
    check = {"at": "12:02", "zero": "6 min", "span": "6 min", "span_gas": {gas: amount}}
    it = setup(name, interval="1 min", settling="4 min", check=check)
    async with running(tmp_path, SteppedClock(NOON_MS), it=it) as bench:
        analyser, modes = bench.rig.devices["it"].bench, []
        for _ in range(20):
            await next_reading(bench)
            modes.append(analyser.mode)
    readings = bench.readings["it"]
    assert modes == ["sample"] + ["zero"] * 6 + ["span"] * 6 + ["sample"] * 7
    assert [is_valid(r.flags) for r in readings] == [True] + [False] * 16 + [True] * 3
    zero, span = bench.others
    assert (zero.gas, zero.time_ms, zero.n) == ("zero", NOON_MS + 120_000, 2)
    assert zero.responses[gas].value == pytest.approx(0, abs=ours / 100)
    assert span.responses[gas].value == pytest.approx(ours, rel=0.02)
    assert all(one.passed for check in (zero, span) for one in check.responses.values())
    assert analyser.overwrites == []

    replay = Replay(bench.sessions["it"].instrument)
    replayed = [*replay.feed(bench.raw), *replay.finish()]
    assert [(r.values, r.flags) for r in replayed] == [(r.values, r.flags) for r in readings]
