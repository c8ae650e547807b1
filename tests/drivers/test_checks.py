"""Zero and span checks when things go wrong. `test_every_model.py` has those that go well."""

import pytest

from kerbwatch.drivers.runtime import valves
from kerbwatch.model.flags import is_valid
from kerbwatch.simulation.clock import SteppedClock
from tests.support.models import setup
from tests.support.sessions import NOON_MS, next_reading, running
from tests.support.waiting import eventually

CHECK = {"at": "12:02", "zero": "6 min", "span": "6 min", "span_gas": {"co": "8 ppm"}}


def station(tmp_path, name="thermo-48i", start_min=0, **check):
    it = setup(name, interval="1 min", settling="2 min", check=CHECK | check, timeout="300 ms")
    return running(tmp_path, SteppedClock(NOON_MS + start_min * 60_000), it=it)


async def minutes(bench, count):
    return [await next_reading(bench) for _ in range(count)]


def outcomes(bench):
    return [(c.gas, c.reason or all(r.passed for r in c.responses.values())) for c in bench.others]


async def test_drift_is_recorded_and_warned_of(tmp_path, caplog):
    async with station(tmp_path) as bench:
        bench.rig.devices["it"].bench.gain = 0.9
        await minutes(bench, 15)
    assert outcomes(bench) == [("zero", True), ("span", False)]
    assert bench.others[1].responses["co"].value == pytest.approx(0.9 * 8 * 1.1644, rel=0.02)
    assert "span check of 2008-04-03T12:08:00Z failed: co has drifted to 8." in caplog.text


@pytest.mark.parametrize("name", ["thermo-48i", "teledyne-t300", "ecotech-9830", "modbus t300"])
async def test_an_analyser_that_does_not_switch_fails_its_check_and_is_still_flagged(
    tmp_path, name
):
    async with station(tmp_path, name) as bench:
        bench.rig.devices["it"].bench.has_valves = False
        readings = await minutes(bench, 18)
    assert outcomes(bench) == [(gas, f"it did not switch to {gas} gas") for gas in ("zero", "span")]
    assert [is_valid(r.flags) for r in readings] == [True] + [False] * 15 + [True] * 2


async def test_a_technicians_own_calibration_is_left_alone(tmp_path):
    async with station(tmp_path) as bench:
        analyser = bench.rig.devices["it"].bench
        analyser.mode = "span"
        await minutes(bench, 16)
    assert analyser.mode == "span"
    assert {reason for _, reason in outcomes(bench)} == {"it was being calibrated or serviced"}


async def test_a_start_in_the_middle_of_a_check_moves_no_valve(tmp_path):
    async with station(tmp_path, start_min=5) as bench:
        readings = await minutes(bench, 10)
    assert ({r.flags for r in readings}, bench.others) == ({()}, [])


async def test_a_check_that_fell_into_an_outage_is_recorded_as_missed(tmp_path):
    async with station(tmp_path) as bench:
        await minutes(bench, 1)
        bench.clock.set(NOON_MS + 3_600_000, wake=False)
        await minutes(bench, 1)
    assert [reason for _, reason in outcomes(bench)] == [
        "it was not being read when the check was due"
    ] * 2


@pytest.mark.parametrize("name", ["thermo-48i", "teledyne-t300", "hessen ecotech"])
async def test_a_stop_returns_it_to_sampling(tmp_path, name):
    async with station(tmp_path, name) as bench:
        await minutes(bench, 9)
        analyser = bench.rig.devices["it"].bench
        assert analyser.mode == "span"
        bench.stop()
        await eventually(lambda: analyser.mode == "sample", "the return")
    assert outcomes(bench) == [("zero", True), ("span", "the check was interrupted")]


async def test_a_pulled_cable_is_an_alarm_and_sampling_returns_with_it(tmp_path, caplog):
    async with station(tmp_path) as bench:
        await minutes(bench, 3)
        analyser, session = bench.rig.devices["it"].bench, bench.sessions["it"]
        bench.rig.wires["it"].unplug()
        bench.clock.set(bench.clock.now_ms() + 60_000)
        await eventually(lambda: "MAY STILL BE ON CHECK GAS" in caplog.text, "the alarm")
        assert analyser.mode == "zero"
        bench.rig.wires["it"].plug_in()
        await eventually(lambda: session.is_connected, "the link")
        assert analyser.mode == "sample"
        readings = await minutes(bench, 5)
    assert [r.flags for r in readings] == [("settling",)] * 2 + [()] * 3


async def test_a_valve_that_sticks_is_commanded_until_it_moves(tmp_path, caplog):
    async with station(tmp_path, "ecotech-9830") as bench:
        await minutes(bench, 12)
        device = bench.rig.devices["it"]
        receive = device.receive
        device.receive = lambda data, time_s: receive(data.replace(b"ABORT", b"NOISE"), time_s)
        assert {r.flags for r in await minutes(bench, 8)} == {("span",)}
        assert "HAS NOT RETURNED TO SAMPLING" in caplog.text
        device.receive = receive
        assert [r.flags for r in await minutes(bench, 3)] == [("settling",), ("settling",), ()]


async def test_no_valve_moves_unless_the_journal_knows(tmp_path, monkeypatch):
    monkeypatch.setattr(valves, "_PERSIST_S", 0.05)
    async with station(tmp_path) as bench:
        bench.sessions["it"].valves._persist = lambda: eventually(lambda: False, "a full disk")
        await minutes(bench, 10)
    assert not any(b"set zero" in data or b"set span" in data for _, _, data in bench.raw)
    assert {reason for _, reason in outcomes(bench)} == {"the journal could not be written"}


async def test_an_instruments_own_timer_is_flagged_and_recorded_by_the_clock(tmp_path):
    check = {"valves": "own", "span_gas": {"no": "400 ppb"}}
    async with station(tmp_path, "ecophysics-cld700", **check) as bench:
        analyser, readings = bench.rig.devices["it"].bench, []
        for mode in ["sample"] + ["zero"] * 6 + ["span"] * 6 + ["sample"] * 3:
            analyser.mode = mode
            readings += await minutes(bench, 1)
    flags = [" ".join(r.flags) for r in readings]
    assert flags == [""] + ["zero"] * 6 + ["span"] * 6 + ["settling"] * 2 + [""]
    assert outcomes(bench) == [("zero", True), ("span", True)]


@pytest.mark.parametrize("name", ["teledyne-t300", "ecotech-9830", "hessen ecotech"])
async def test_a_stop_on_a_silent_link_is_an_alarm(tmp_path, name):
    async with station(tmp_path, name) as bench:
        await minutes(bench, 3)
        bench.rig.devices["it"].receive = lambda *_: b""
    assert "MAY STILL BE ON CHECK GAS" in bench.sessions["it"].valves.fault.text
