"""Whatever goes wrong, a sizer's high voltage is taken off, or there is an alarm."""

import asyncio
import signal
from functools import partial

import pytest

from kerbwatch.daemon.acquirer.journal import Journal
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.model.sizes import DEFAULT_CLASSES
from kerbwatch.processing.sizes.scans import scan_series
from kerbwatch.simulation.rig import Rig
from tests.support.sizers import SAFE_V, SIZERS, SLOT_MS, cabin, is_safe, keys_of, scans_in
from tests.support.stations import KerbwatchProcess, kerbwatch, make_station, write_station
from tests.support.waiting import eventually, until

OWN_LINK = [name for name, (_, _, supply, _) in SIZERS.items() if supply != "analog"]


async def into_high_voltage(bench):
    for second in range(1, 300):
        await bench.run_until(second * 1000)
        if (
            min(bench.column.commanded_v, bench.column.voltage_v(bench.clock.now_ms() / 1000))
            > 2000
        ):
            return
    pytest.fail("the voltage never rose")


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
        assert not bench.session.high_voltage_fault.text
        bench.rig.wires["it"].plug_in()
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
            return bench.session.high_voltage_fault.text

        await eventually(alarm, "the alarm")
        assert "THE HIGH VOLTAGE MAY BE ON" in caplog.text
        assert bench.column.commanded_v > 2000  # nothing can reach it
        bench.rig.wires[wire].plug_in()
        await eventually(lambda: not bench.session.high_voltage_fault.text, "the all-clear")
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
        await eventually(
            lambda: "still at 1710 V" in bench.session.high_voltage_fault.text, "the alarm"
        )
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
    with KerbwatchProcess(tmp_path / "log", "run", path, "--only", "acquire") as service:
        until(lambda: "MAY BE ON" in service.output, "the alarm")
        assert service.stop() == 1
    assert "MAY BE ON" in service.output.splitlines()[-1]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGQUIT])
async def test_the_real_process_stopped_in_mid_scan_leaves_the_voltage_safe(
    tmp_path, mosquitto, how
):
    quick = {"smallest": "175 nm", "largest": "240 nm", "settle_time": "4 s", "count_time": "1 s"}
    it = keys_of("3010 stepping a 3080", interval="15 s", **quick)
    with Rig(make_station(tmp_path, {"it": it}), ["kerb"], SystemClock()) as rig:
        ports = [str(plug.port) for plug in rig.station.instruments["it"].ports.values()]
        it |= {"port": ports[0], "supply_port": ports[1], "framing": "8N1", "supply_framing": "8N1"}
        path, column = write_station(tmp_path, {"it": it}, mosquitto), rig.columns["it"]
        probe = await asyncio.to_thread(kerbwatch, "check", path, "--probe")
        assert (probe.returncode, "no scan was made" in probe.stdout) == (0, True), probe.stdout
        assert column.highest_v <= SAFE_V
        with KerbwatchProcess(tmp_path / "log", "run", path, "--only", "acquire") as service:
            await eventually(lambda: column.commanded_v > 2000, "high voltage")
            service.process.send_signal(signal.SIGTSTP)
            await eventually(lambda: "not suspending" in service.output, "Ctrl-Z to be refused")
            assert await asyncio.to_thread(service.stop, how) == 0
        assert column.commanded_v <= SAFE_V
    journal = Journal(next(tmp_path.rglob("journal-kerb.sqlite")))
    assert [scan.flags for scan in scans_in(journal.blocks(1, 99))] == [("broken_scan",)]
    journal.close()
