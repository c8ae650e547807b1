"""Whole sizers against their simulators, in a running acquirer."""

from dataclasses import replace

import numpy as np
import pytest

from kerbwatch.model.sizes import DEFAULT_CLASSES
from kerbwatch.processing.sizes.inversion import invert
from kerbwatch.processing.sizes.modes import fit_modes
from kerbwatch.processing.sizes.scans import scan_series
from kerbwatch.simulation.particles import moment_between
from kerbwatch.simulation.street import Street
from tests.support.sessions import NOON_MS
from tests.support.sizers import SIZERS, SLOT_MS, cabin, is_safe, keys_of
from tests.support.stations import instrument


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


async def test_transfer_area_in_the_station_file_lowers_the_number_by_its_factor(
    tmp_path, mosquitto
):
    numbers = []
    for corrections in ([], ["transfer_area"]):
        it = keys_of("3010 stepping a 3080", corrections=corrections)
        async with cabin(tmp_path, mosquitto, it) as bench:
            await bench.run_until(SLOT_MS)
            numbers += map(number_cm3, await bench.scans())
    plain, corrected = numbers
    assert plain / corrected == pytest.approx(1.00678, abs=2e-4)  # at flows of 1 to 5


async def test_stepping_goes_up_and_down_in_turn(tmp_path, mosquitto):
    async with cabin(tmp_path, mosquitto, keys_of("3010 stepping a 3080")) as bench:
        await bench.run_until(3 * SLOT_MS)
        slopes = [set(np.sign(np.diff(scan.sweep.volts))) for scan in await bench.scans()]
    assert slopes == [{1}, {-1}, {1}]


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
