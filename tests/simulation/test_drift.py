"""The zero and span errors of simulated instruments, in past readings and through the drivers."""

from dataclasses import replace
from statistics import fmean

import pytest

from kerbwatch.config.simulation import Drift, Simulation, Step
from kerbwatch.simulation.catalogue import device_for
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.drift import InstrumentErrors
from kerbwatch.simulation.history import past_readings, streets_by_site
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Air, Street
from tests.support.models import setup
from tests.support.sessions import NOON_MS, next_reading, running_sessions
from tests.support.stations import instrument, make_station, sizer

DAY_MS = 86_400_000
# In kerbwatch's units: NO 124.74, NO2 95.625, NOx 286.875, CO 11.644, O3 199.53.
AIR = Air(100, 50, 10, 20_000, 20, 1013.25, 0, 0, 0, (0, 20_000, 0, 0, 0), 100, 500, 10, 40)
AIR = replace(AIR, pm1_ug_m3=200, pm25_ug_m3=200, pm10_ug_m3=200)


@pytest.fixture
def steady_air(monkeypatch):
    monkeypatch.setattr(Street, "air", lambda *_: AIR)
    monkeypatch.setattr(Street, "vehicles_per_h", lambda *_: (1000, 100))


def station_with(tmp_path, keys, *drifts, **settings):
    station = make_station(tmp_path, {"it": keys})
    return replace(station, simulation=Simulation(drifts, **settings))


def past_means(station):
    (series,) = past_readings(Street(), station, "kerb", range(NOON_MS, NOON_MS + 2000))
    return {name: fmean(column) for name, column in series.values.items()}


@pytest.mark.parametrize(
    ("day", "gain", "zero"),
    [
        (0, 0.9, 0.1),
        (4, 0.88, 0.14),
        (5, 0.875 + 0.2, 0.15 - 0.5),  # the step
        (10, 0.9 + 0.2, 0.1 - 0.5),  # a service ends the drift, but not the step
        (3654, 0.88 + 0.2, 0.14 - 0.5),
        (-1, 0.855, 0.19),  # nine days after the service before
    ],
)
def test_drift_starts_again_at_each_service_and_a_step_stays(tmp_path, day, gain, zero):
    station = station_with(
        tmp_path,
        setup("thermo-48i"),
        Drift("it", "co", 0.1, 0.01, span_percent=-10, span_percent_per_day=-0.5),
        Drift("other", "co", 7),
        steps=(Step("it", "co", NOON_MS + 5 * DAY_MS, zero=-0.5, span_percent=20),),
        service_interval_ms=10 * DAY_MS,
        serviced_ms=NOON_MS,
    )
    errors = InstrumentErrors(station.simulation, station.instruments["it"])
    time_s = (NOON_MS + day * DAY_MS) / 1000
    assert errors.gain_and_zero("co", time_s) == pytest.approx((gain, zero))


@pytest.mark.parametrize(
    ("model", "name", "zero", "expected"),
    [
        # NO2 is found by difference: 0.8 · 286.875 + 30 − 191.25.
        ("teledyne-200", "nox", 30, {"nox": 259.5, "no": 124.74, "no2": 68.25}),
        ("hessen thermo", "no", 10, {"nox": 286.875, "no": 109.79, "no2": 118.54}),
        ("thermo-48i", "co", 1, {"co": 10.315}),
        ("modbus 49i", "o3", -20, {"o3": 139.62}),
        ("modbus own map", "co", 1, {"co": 10.315}),
        ("licor-820", "co2", 50, {"co2": 450}),
        ("tsi-3775", "pn", 1000, {"pn": 17_000}),
        ("magee-ae33", "bc", 2, {"bc": 34}),
        ("thermo-teom1400", "pm10", 10, {"pm10": 170}),
        ("mqtt with times", "ldv", 0, {"ldv": 800, "hdv": 100}),
    ],
)
async def test_past_and_live_readings_have_the_same_error(
    tmp_path, steady_air, model, name, zero, expected
):
    station = station_with(tmp_path, setup(model), Drift("it", name, zero, span_percent=-20))
    past = past_means(station)
    assert {key: past[key] for key in expected} == pytest.approx(expected, rel=0.002)

    clock = SteppedClock(NOON_MS)
    with Rig(station, ["kerb"], clock) as rig:
        async with running_sessions(list(rig.station.instruments.values()), clock, rig) as bench:
            readings = [(await next_reading(bench)).values for _ in range(4)]
    for key, value in expected.items():
        # A particle instrument reports per volume at its own temperature.
        to_20_c = (readings[0].get("sample_temperature", 20) + 273.15) / 293.15
        to_20_c = to_20_c if key in ("pn", "bc", "pm10") else 1
        assert to_20_c * fmean(one[key] for one in readings) == pytest.approx(value, rel=0.025)


@pytest.mark.parametrize(("mode", "ppm"), [("zero", 0.7), ("span", 0.9 * 8 + 0.7)])
def test_a_check_sees_the_drift(tmp_path, mode, ppm):
    drift = Drift("it", "co", 0.5 * 1.1644, 0.1 * 1.1644, span_percent_per_day=-5)
    station = station_with(tmp_path, setup("thermo-48i"), drift, serviced_ms=NOON_MS - 2 * DAY_MS)
    bench = device_for(station.instruments["it"], Street(), "kerbside", 0, station.simulation).bench
    bench.switch(mode, NOON_MS / 1000 - 300)
    readings = [bench.read("co", "ppm", NOON_MS / 1000 + tenth / 10) for tenth in range(400)]
    assert fmean(readings) == pytest.approx(ppm, abs=0.01)


async def test_a_sizer_reads_low_in_past_spectra_and_in_its_counts(tmp_path, steady_air):
    low = station_with(
        tmp_path,
        sizer("kerb", "dmps", "tsi-3775", "srs-ps300"),
        Drift("it", "pn", span_percent=-10),
    )
    totals, particles = [], []
    for station in (low, replace(low, simulation=Simulation())):
        totals.append(sum(past_means(station).values()))
        with Rig(station, ["kerb"], SteppedClock(NOON_MS)) as rig:
            rig.columns["it"].power_on(100)
            particles.append(rig.columns["it"].expected(range(NOON_MS, NOON_MS + 1000, 1000))[0][0])
    assert totals[0] / totals[1] == pytest.approx(0.9, abs=0.002)
    assert particles[0] / particles[1] == pytest.approx(0.9)


def test_a_step_shows_in_past_readings_from_its_time_and_in_no_other_instrument(tmp_path):
    exact = make_station(
        tmp_path, {"co": instrument("kerb", "thermo-48i"), "cpc": instrument("kerb", "tsi-3775")}
    )
    step = Step("co", "co", NOON_MS + 120_000, zero=0.1)
    stepped = replace(exact, simulation=Simulation(steps=(step,)))
    times_ms = range(NOON_MS, NOON_MS + 240_000, 60_000)
    before, after = (past_readings(Street(), one, "kerb", times_ms) for one in (exact, stepped))
    moved = [
        new - old for old, new in zip(before[0].values["co"], after[0].values["co"], strict=True)
    ]
    assert moved == pytest.approx([0, 0, 0.1, 0.1], abs=0.002)
    assert after[1] == before[1]


@pytest.mark.parametrize(
    ("drift", "message"),
    [(Drift("nox", "nox", 1), 'no instrument "nox"'), (Drift("it", "no2", 1), 'error in "no2"')],
)
def test_an_error_that_no_instrument_would_show_is_refused(tmp_path, drift, message):
    with pytest.raises(ValueError, match=message):
        streets_by_site(station_with(tmp_path, setup("teledyne-200"), drift), 0)
