"""Whole sizers against their simulators, in a running acquirer; above all, their high voltage."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from kerbwatch.cli.fast_forward import fast_forward
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.journal import Journal
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import together
from kerbwatch.model.scans import Scan
from kerbwatch.model.sizes import DEFAULT_CLASSES
from kerbwatch.processing.inversion import invert
from kerbwatch.processing.modes import fit_modes
from kerbwatch.processing.scans import scan_series
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.particles import moment_between
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Street
from tests.support.stations import (
    Running,
    instrument,
    kerbwatch,
    make_station,
    sizer,
    write_station,
)
from tests.support.waiting import eventually, until

NOON_MS, SLOT_MS = 1_207_224_000_000, 300_000
SAFE_V = 10
INVERTED = {"supply_gain": "-2155 V/V", "supply_offset": "10775 V"}
BY_VISA = {"supply_port": "ASRL/dev/absent::INSTR"}
BY_TCP = {"supply_port": "tcp://127.0.0.1:9"}
SIZERS = {
    "3010 stepping a 3080": ("dmps", "tsi-3010", "tsi-3080", {}),
    "3772 stepping a 3082": ("dmps", "tsi-3772", "tsi-3082", BY_TCP),
    "3022A stepping an SRS by VISA": ("dmps", "tsi-3022a", "srs-ps300", BY_VISA),
    "3775 ramping a 3080": ("smps", "tsi-3775", "tsi-3080", {}),
    "3025A ramping a 3080": ("smps", "tsi-3025a", "tsi-3080", {"polarity": "positive"}),
    "3010 stepping its output": ("dmps", "tsi-3010", "analog", {}),
    "3771 stepping an inverted module": ("dmps", "tsi-3771", "analog", INVERTED),
    "3776 ramping its output": ("smps", "tsi-3776", "analog", {"supply_gain": "1250 V/V"}),
    "3010 ramping its output": ("smps", "tsi-3010", "analog", {"dma": "hauke-medium"}),
}
OWN_LINK = [name for name, (_, _, supply, _) in SIZERS.items() if supply != "analog"]


def keys_of(kind, site="kerb", **more):
    model, counter, supply, keys = SIZERS[kind]
    return sizer(site, model, counter, supply, **{"interval": "5 min", **keys, **more})


@asynccontextmanager
async def cabin(tmp_path, mosquitto, it, before=None, **others):
    station, clock = (
        make_station(tmp_path, {"it": it, **others}, mosquitto),
        SteppedClock(NOON_MS - 1),
    )
    sites = [it["site"]]
    with Rig(station, sites, clock) as rig, Service(rig.station, clock, sites, False) as service:
        (acquirer,) = service.acquirers
        if before:
            before(rig)
        task = asyncio.create_task(together(service.run(), rig.run()))

        async def stop():
            task.cancel()
            await asyncio.wait([task])

        async def scans():
            await acquirer.commit()
            return scans_in(await acquirer.journal.run(acquirer.journal.blocks, 1, 10_000))

        try:
            yield SimpleNamespace(
                rig=rig,
                clock=clock,
                column=rig.columns["it"],
                session=acquirer.sessions[0],
                run_until=lambda time_ms: fast_forward(service, rig, clock, NOON_MS + time_ms),
                stop=stop,
                scans=scans,
            )
        finally:
            await stop()


def scans_in(blocks):
    return [
        msgspec.convert(s, Scan) for _, block in blocks for s in json.loads(block).get("scans", [])
    ]


async def into_high_voltage(bench):
    for second in range(1, 300):
        await bench.run_until(second * 1000)
        if (
            min(bench.column.commanded_v, bench.column.voltage_v(bench.clock.now_ms() / 1000))
            > 2000
        ):
            return
    pytest.fail("the voltage never rose")


async def is_safe(bench):
    await eventually(lambda: bench.column.commanded_v <= SAFE_V, "the safe voltage")
    return bench.column.voltage_v(bench.clock.now_ms() / 1000 + 5) <= SAFE_V + 0.1


def number_cm3(scan):
    values = scan_series(scan, DEFAULT_CLASSES).values
    return (
        values["pn_sizer"][0] * (scan.temperature_c + 273.15) / 293.15 * 1013.25 / scan.pressure_hpa
    )


@pytest.mark.parametrize("kind", SIZERS)
async def test_every_kind_of_sizer_measures_the_air_within_its_voltage_limit(
    tmp_path, mosquitto, kind
):
    async with cabin(tmp_path, mosquitto, keys_of(kind, "roof", max_voltage="8 kV")) as bench:
        await bench.run_until(1)
        bench.column.highest_v = 0  # an inverted module is full on until it is first told otherwise
        await bench.run_until(8 * SLOT_MS)
        scans = await bench.scans()
        assert await is_safe(bench)
    assert 6000 < bench.column.highest_v <= 8000
    assert [(s.time_ms, s.flags) for s in scans] == [(NOON_MS + n * SLOT_MS, ()) for n in range(8)]
    edges_nm = scans[0].sizer.grid.edges_nm
    airs = [bench.rig.streets["roof"].air("background", s.time_ms / 1000 + 90) for s in scans]
    truth = np.mean([moment_between(air.modes_cm3, edges_nm[0], edges_nm[-1]) for air in airs])
    # Eight scans through a 3025A's 0.03 L/min hold a few thousand counts.
    assert np.mean([number_cm3(scan) for scan in scans]) == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("kind", ["3022A stepping an SRS by VISA", "3775 ramping a 3080"])
async def test_a_steady_aerosols_three_modes_are_recovered(tmp_path, mosquitto, monkeypatch, kind):
    numbers = (6e4, 1.8e5, 1.3e5, 0, 0)  # the street's exhaust, thick enough for few scans to do
    steady = replace(Street().air("kerbside", 0), modes_cm3=numbers, pn_cm3=sum(numbers))
    monkeypatch.setattr(Street, "air", lambda *_: steady)
    async with cabin(tmp_path, mosquitto, keys_of(kind)) as bench:
        await bench.run_until(24 * SLOT_MS)
        scans = await bench.scans()
    modes = fit_modes(scans[0].sizer.grid, np.array([invert(scan).dndlogdp for scan in scans]).T)
    print([f"{mode.diameter_nm:.2f}" for mode in modes.values()])
    assert [mode.diameter_nm for mode in modes.values()] == pytest.approx([10, 19, 59], rel=0.05)


async def test_stepping_goes_up_and_down_in_turn(tmp_path, mosquitto):
    async with cabin(tmp_path, mosquitto, keys_of("3010 stepping a 3080")) as bench:
        await bench.run_until(3 * SLOT_MS)
        slopes = [set(np.sign(np.diff(scan.sweep.volts))) for scan in await bench.scans()]
    assert slopes == [{1}, {-1}, {1}]


@pytest.mark.parametrize("kind", SIZERS)
async def test_stopping_the_service_in_mid_scan_leaves_the_voltage_safe(tmp_path, mosquitto, kind):
    async with cabin(tmp_path, mosquitto, keys_of(kind)) as bench:
        await into_high_voltage(bench)
        await bench.stop()
        assert bench.column.commanded_v <= SAFE_V
        assert await is_safe(bench)
        (scan,) = await bench.scans()
    assert (scan.flags, len(scan.counts) > 0) == (("broken_scan",), True)
    assert "pn_sizer" not in scan_series(scan, DEFAULT_CLASSES).values


@pytest.mark.parametrize("kind", OWN_LINK)
async def test_pulling_the_counters_cable_in_mid_scan_leaves_the_voltage_safe(
    tmp_path, mosquitto, kind
):
    async with cabin(tmp_path, mosquitto, keys_of(kind)) as bench:
        await into_high_voltage(bench)
        bench.rig.wires["it"].unplug()
        for _ in range(3):  # the loss shows when the counter is next spoken to
            bench.clock.set(bench.clock.now_ms() + 6000)
            await asyncio.sleep(0.05)
        assert await is_safe(bench)
        await eventually(lambda: bench.session.fault.text, "the fault")
        assert not bench.session.hazard.text
        bench.rig.wires["it"].plug()
        await bench.run_until(2 * SLOT_MS)
        assert [scan.flags for scan in await bench.scans()] == [("broken_scan",), ()]


@pytest.mark.parametrize(
    ("kind", "wire"),
    [("3771 stepping an inverted module", "it"), ("3010 stepping a 3080", "it.supply")],
)
async def test_losing_the_supplys_own_link_is_an_alarm_until_it_is_back_and_safe(
    tmp_path, mosquitto, caplog, kind, wire
):
    async with cabin(tmp_path, mosquitto, keys_of(kind)) as bench:
        await into_high_voltage(bench)
        bench.rig.wires[wire].unplug()

        def alarm():
            bench.clock.set(bench.clock.now_ms() + 1000)
            return bench.session.hazard.text

        await eventually(alarm, "the alarm")
        assert "THE HIGH VOLTAGE MAY BE ON" in caplog.text
        assert bench.column.commanded_v > 2000  # nothing can reach it
        bench.rig.wires[wire].plug()
        await eventually(lambda: not bench.session.hazard.text, "the all-clear")
        assert await is_safe(bench)


async def test_a_ramp_is_brought_down_by_the_counter_if_the_classifiers_link_is_lost(
    tmp_path, mosquitto
):
    async with cabin(tmp_path, mosquitto, keys_of("3775 ramping a 3080")) as bench:
        await into_high_voltage(bench)
        bench.rig.wires["it.supply"].unplug()
        bench.clock.set(bench.clock.now_ms() + 1000)
        assert await is_safe(bench)


@pytest.mark.parametrize("kind", OWN_LINK)
async def test_a_voltage_left_on_is_taken_off_at_the_start_even_without_a_counter(
    tmp_path, mosquitto, kind
):
    def left_on(rig):
        rig.wires["it.supply"].device.receive(b"SHV7000\rWSHV 7000\r\nVSET-7000;HVON\n", 0)
        assert rig.columns["it"].commanded_v == 7000
        rig.wires["it"].unplug()

    async with cabin(tmp_path, mosquitto, keys_of(kind), left_on) as bench:
        assert await is_safe(bench)


async def test_a_garbled_reply_in_mid_scan_leaves_the_voltage_safe(tmp_path, mosquitto):
    async with cabin(tmp_path, mosquitto, keys_of("3010 stepping a 3080")) as bench:
        await into_high_voltage(bench)
        counter = bench.rig.wires["it"].device
        honest = counter.receive
        counter.receive = lambda data, time_s: (
            b"3.0,1#4\r" if b"DC" in data else honest(data, time_s)
        )
        await bench.run_until(SLOT_MS)
        assert await is_safe(bench)
        assert [scan.flags for scan in await bench.scans()] == [("broken_scan",)]


async def test_a_ramp_that_lost_a_line_is_not_passed_off_as_whole(tmp_path, mosquitto):
    async with cabin(tmp_path, mosquitto, keys_of("3775 ramping a 3080")) as bench:
        await bench.run_until(30_000)
        counter = bench.rig.wires["it"].device
        honest = counter.emit
        counter.emit = lambda time_s: honest(time_s).partition(b"\r")[2]
        await bench.run_until(31_000)
        counter.emit = honest
        await bench.run_until(SLOT_MS)
        assert [scan.flags for scan in await bench.scans()] == [("broken_scan",)]


def _reads_high(rig, by_v=0, times=1):
    classifier = rig.wires["it.supply"].device
    honest = classifier.receive

    def receive(data, time_s):
        fields = honest(data, time_s).split(b",")
        if len(fields) == 21:
            fields[1] = b"%.1f" % (float(fields[1]) * times + by_v)
        return b",".join(fields)

    classifier.receive = receive


async def test_a_supply_that_is_set_low_but_measures_high_is_an_alarm_and_never_scans(
    tmp_path, mosquitto
):
    stuck = partial(_reads_high, by_v=1700)
    async with cabin(tmp_path, mosquitto, keys_of("3010 stepping a 3080"), stuck) as bench:
        await eventually(lambda: "still at 1710 V" in bench.session.hazard.text, "the alarm")
        assert (bench.session.identity, bench.column.highest_v) == ("", SAFE_V)


@pytest.mark.parametrize("kind", ["3010 stepping a 3080", "3775 ramping a 3080"])
async def test_a_voltage_measured_over_the_limit_at_the_very_top_ends_the_scan(
    tmp_path, mosquitto, caplog, kind
):
    async with cabin(tmp_path, mosquitto, keys_of(kind), partial(_reads_high, times=1.25)) as bench:
        await bench.run_until(SLOT_MS)
        assert ("above max_voltage" in caplog.text, await is_safe(bench)) == (True, True)
        assert "broken_scan" in (await bench.scans())[0].flags


def test_a_station_that_stops_without_its_voltage_confirmed_off_exits_1(tmp_path, mosquitto):
    path = write_station(tmp_path, {"it": keys_of("3010 stepping a 3080")}, mosquitto)
    with Running(tmp_path / "log", "run", path, "--only", "acquire") as service:
        until(lambda: "MAY BE ON" in service.output, "the alarm")
        assert service.stop() == 1
    assert "MAY BE ON" in service.output.splitlines()[-1]


def _trip(rig):
    rig.wires["it.supply"].device.tripped = True


def _unstable(rig):
    rig.wires["it.supply"].device.sheath_stable = False


def _cold(rig):
    rig.wires["it"].device.ready = False


def _analog_cable_off(rig):
    classifier = rig.wires["it.supply"].device
    honest = classifier.receive
    classifier.receive = lambda data, time_s: honest(data.replace(b"SVMA", b"SVMP"), time_s)


@pytest.mark.parametrize(
    ("kind", "fault", "flag"),
    [
        ("3022A stepping an SRS by VISA", _trip, "voltage"),
        ("3775 ramping a 3080", _analog_cable_off, "voltage"),
        ("3010 stepping a 3080", _unstable, "sheath_flow"),
        ("3010 stepping a 3080", _cold, "warm_up"),
    ],
)
async def test_a_fault_that_leaves_the_counts_plausible_is_flagged(
    tmp_path, mosquitto, kind, fault, flag
):
    async with cabin(tmp_path, mosquitto, keys_of(kind), fault) as bench:
        await bench.run_until(SLOT_MS)
        assert [scan.flags for scan in await bench.scans()] == [(flag,)]


@pytest.mark.parametrize(("site", "flags"), [("kerb", ("unsteady",)), ("roof", ())])
async def test_a_scan_during_which_the_total_moved_is_unsteady(tmp_path, mosquitto, site, flags):
    total = instrument(site, "tsi-3776")
    async with cabin(
        tmp_path, mosquitto, keys_of("3775 ramping a 3080", site), total=total
    ) as bench:
        await bench.run_until(SLOT_MS)
        (scan,) = await bench.scans()
    role = {"kerb": "kerbside", "roof": "background"}[site]
    truth = np.mean(
        [bench.rig.streets["kerb"].air(role, NOON_MS / 1000 + s).pn_cm3 for s in range(135)]
    )
    assert (scan.flags, scan.total.mean_cm3) == (flags, pytest.approx(truth, rel=0.02))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGQUIT])
async def test_the_real_process_stopped_in_mid_scan_leaves_the_voltage_safe(
    tmp_path, mosquitto, how
):
    quick = {"smallest": "175 nm", "largest": "240 nm", "settle_time": "4 s", "count_time": "1 s"}
    it = keys_of("3010 stepping a 3080", interval="15 s", **quick)
    with Rig(make_station(tmp_path, {"it": it}), ["kerb"], SystemClock()) as rig:
        ports = [str(plug.port) for plug in rig.station.instruments["it"].plugs.values()]
        it |= {"port": ports[0], "supply_port": ports[1], "framing": "8N1", "supply_framing": "8N1"}
        path, column = write_station(tmp_path, {"it": it}, mosquitto), rig.columns["it"]
        probe = await asyncio.to_thread(kerbwatch, "check", path, "--probe")
        assert (probe.returncode, "no scan was made" in probe.stdout) == (0, True), probe.stdout
        assert column.highest_v <= SAFE_V
        with Running(tmp_path / "log", "run", path, "--only", "acquire") as service:
            await eventually(lambda: column.commanded_v > 2000, "high voltage")
            service.process.send_signal(signal.SIGTSTP)
            await eventually(lambda: "not suspending" in service.output, "Ctrl-Z to be refused")
            assert await asyncio.to_thread(service.stop, how) == 0
        assert column.commanded_v <= SAFE_V
    journal = Journal(next(tmp_path.rglob("journal-kerb.sqlite")))
    assert [scan.flags for scan in scans_in(journal.blocks(1, 99))] == [("broken_scan",)]
    journal.close()
