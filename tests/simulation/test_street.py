"""The simulated street: its traffic, air, weather and true emission factors."""

import math
import os
import subprocess
import sys
from dataclasses import astuple
from datetime import UTC, datetime
from itertools import groupby, pairwise
from pathlib import Path
from statistics import correlation, fmean, pstdev
from types import SimpleNamespace

import numpy as np
import pytest

from kerbwatch.config.simulation import Simulation
from kerbwatch.simulation.history import past_readings
from kerbwatch.simulation.noise import Noise
from kerbwatch.simulation.street import Street

HOUR, DAY, WEEK = 3600, 86400, 604800
MONDAY = int(datetime(2024, 3, 4, tzinfo=UTC).timestamp())
MONTH = range(MONDAY, MONDAY + 4 * WEEK, 293)


def nox_ug_m3(air):
    return 1.9125 * (air.no_ppb + air.no2_ppb)


def increment(pairs, measure):
    return fmean(measure(kerbside) - measure(background) for kerbside, background in pairs)


@pytest.fixture(scope="module")
def street():
    return Street(seed=1)


@pytest.fixture(scope="module")
def month(street):
    return [(street.air("kerbside", t), street.air("background", t)) for t in MONTH]


def test_air_does_not_depend_on_the_order_of_calls():
    times = [MONDAY + 171.3 * step for step in range(300)]
    one, other = Street(3), Street(3)
    forward = [one.air("kerbside", t) for t in times]
    assert [other.air("kerbside", t) for t in reversed(times)] == forward[::-1]
    assert Street(4).air("kerbside", MONDAY) != forward[0]


def test_air_is_the_same_in_another_process():
    code = "from kerbwatch.simulation.street import Street; print(Street(3).air('kerbside', 1e9))"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "12345"},
        text=True,
    )
    assert printed.strip() == repr(Street(3).air("kerbside", 1e9))


@pytest.mark.parametrize("timezone", ["America/Los_Angeles", "Asia/Kathmandu"])
def test_air_is_physical_from_1970_to_2100(timezone):
    air = Street(-5, timezone).air("kerbside", np.arange(0, 4_133_980_800, 4_000_037))

    def rises(*values):
        return all(np.all(lower < higher) for lower, higher in pairwise(values))

    assert np.min([air.no_ppb, air.no2_ppb, air.co_ppm, air.pn_cm3]) > 0
    assert np.min([air.wind_direction_deg, air.wind_speed_ms, air.rain_mm_h]) >= 0
    assert rises(air.wind_direction_deg, 360)
    assert rises(air.wind_speed_ms, 30)
    assert rises(air.rain_mm_h, 10)
    assert rises(-10, air.temperature_c, 30)
    assert rises(984, air.pressure_hpa, 1032)
    assert rises(0, air.bc_ug_m3, air.pm1_ug_m3, air.pm25_ug_m3, air.pm10_ug_m3)
    assert rises(400, air.co2_ppm, 900)
    assert rises(0, air.o3_ppb, 60)
    assert rises(40, air.rh_percent, 100)


def test_weather_mast_shares_the_background_air(street):
    assert street.air("weather", MONDAY) == street.air("background", MONDAY)


def test_unknown_role_and_empty_period_are_refused(street):
    with pytest.raises(ValueError, match='unknown role "roof"'):
        street.air("roof", MONDAY)
    with pytest.raises(ValueError, match="must end after it starts"):
        street.fleet_factors(MONDAY, MONDAY)


def test_traffic_averages_2500_an_hour_with_4_percent_heavy(street):
    flows = [street.vehicles_per_h(t) for t in MONTH]
    total = fmean(light + heavy for light, heavy in flows)
    assert total == pytest.approx(2500, rel=0.05)
    assert fmean(heavy for _, heavy in flows) / total == pytest.approx(0.041, abs=0.002)


def test_rush_hours_follow_local_time_and_only_weekdays_have_them():
    street = Street(1, "Asia/Tokyo")

    def flow(day, hour):
        return sum(street.vehicles_per_h(MONDAY + day * DAY + (hour - 9) * HOUR))

    assert min(flow(1, 8.5), flow(1, 16.5)) > flow(1, 11) > 5 * flow(1, 3)
    assert flow(1, 8.5) > 2 * flow(5, 8.5) > 2 * flow(6, 8.5)


def test_fleet_factors_match_the_study(street):
    factors = street.fleet_factors(MONTH.start, MONTH.stop)
    # 0.959 × 0.46 + 0.041 × 11.9 and 0.959 × 101 + 0.041 × 2206
    assert factors["nox"] == pytest.approx(0.929, rel=0.03)
    assert factors["pn"] == pytest.approx(187.3e12, rel=0.03)
    assert factors["pm25"] == pytest.approx(0.046, rel=0.05)  # as published for the whole fleet
    # 0.959 × light + 0.041 × heavy
    for name, g_km in {"co2": 209.5, "bc": 0.01113, "pm1": 0.02457, "pm10": 0.07581}.items():
        assert factors[name] == pytest.approx(g_km, rel=0.03)
    assert factors["no"] * 1.9125 / 1.2474 + factors["no2"] == pytest.approx(factors["nox"], 1e-4)


def test_fleet_factors_weigh_each_part_of_a_period_by_its_vehicles(street):
    start, split, end = MONDAY + 17, MONDAY + 5 * HOUR + 111, MONDAY + 9 * HOUR + 40
    emitted = vehicles = 0
    for low, high in (start, split), (split, end):
        count = sum(sum(street.vehicles_per_h(t + 0.5)) for t in range(low, high))
        emitted += count * street.fleet_factors(low, high)["nox"]
        vehicles += count
    assert street.fleet_factors(start, end)["nox"] == pytest.approx(emitted / vehicles, rel=1e-9)


def test_what_the_fleet_emits_scatters_by_a_tenth_for_each_pollutant(street):
    hours = [street.fleet_factors(t, t + 60) for t in range(MONDAY, MONDAY + 4 * WEEK, HOUR)]
    # The classes have nearly the same PN / NOx, so this shows two scatters: √2 × 0.1.
    ratios = [factors["pn"] / factors["nox"] for factors in hours]
    assert pstdev(ratios) / fmean(ratios) == pytest.approx(0.141, abs=0.03)


@pytest.mark.parametrize(
    ("name", "per_m3"),
    [
        ("no", lambda air: air.no_ppb * 1.2474e-6),
        ("no2", lambda air: air.no2_ppb * 1.9125e-6),
        ("co", lambda air: air.co_ppm * 1.1644e-3),
        ("pn", lambda air: air.pn_cm3 * 1e6),
        ("co2", lambda air: air.co2_ppm * 1.8295e-3),
        ("bc", lambda air: air.bc_ug_m3 * 1e-6),
        ("pm1", lambda air: air.pm1_ug_m3 * 1e-6),
        ("pm25", lambda air: air.pm25_ug_m3 * 1e-6),
        ("pm10", lambda air: air.pm10_ug_m3 * 1e-6),
    ],
)
def test_increments_stand_in_the_ratio_of_the_true_factors(street, month, name, per_m3):
    factors = street.fleet_factors(MONTH.start, MONTH.stop)
    ratio = increment(month, per_m3) / (increment(month, nox_ug_m3) * 1e-6)
    assert ratio == pytest.approx(factors[name] / factors["nox"], rel=0.05)


def test_mean_concentrations_are_near_the_studys(month):
    assert fmean(nox_ug_m3(air) for _, air in month) == pytest.approx(28.3, rel=0.1)
    assert fmean(air.pn_cm3 for _, air in month) == pytest.approx(5311, rel=0.1)
    assert fmean(air.co_ppm for _, air in month) == pytest.approx(0.25, rel=0.1)
    assert fmean(air.pm25_ug_m3 for _, air in month) == pytest.approx(10.0, rel=0.1)
    assert increment(month, nox_ug_m3) == pytest.approx(136.1 - 28.3, rel=0.15)


def test_inlet_gets_most_exhaust_in_wind_from_165_degrees(month):
    def sector(centre_deg):
        pairs = [pair for pair in month if abs(pair[1].wind_direction_deg - centre_deg) < 15]
        return increment(pairs, nox_ug_m3)

    assert sector(165) > 1.5 * sector(345) > 0


def test_wind_prevails_from_the_south_but_visits_every_direction(month):
    directions = [air.wind_direction_deg for _, air in month]
    three_days = 3 * DAY // MONTH.step
    for first in range(0, len(directions) - three_days, three_days):
        window = directions[first : first + three_days]
        assert 0.5 < fmean(105 <= direction <= 285 for direction in window) < 0.9
    assert {direction // 30 for direction in directions} == set(range(12))
    assert 0 < fmean(air.wind_speed_ms < 0.5 for _, air in month) < 0.05


def test_plumes_reach_only_the_kerbside(street):
    def spread(role):
        values = [nox_ug_m3(street.air(role, MONDAY + 8 * HOUR + t)) for t in range(120)]
        return pstdev(values) / fmean(values)

    assert spread("kerbside") > 0.2
    assert spread("background") < 0.02


@pytest.mark.parametrize("field", ["co2_ppm", "bc_ug_m3", "pm1_ug_m3", "pm25_ug_m3", "pm10_ug_m3"])
def test_pollutants_arrive_in_the_same_plumes(street, field):
    airs = [street.air("kerbside", MONDAY + 8 * HOUR + t) for t in range(120)]
    assert correlation([getattr(air, field) for air in airs], list(map(nox_ug_m3, airs))) > 0.6


def test_ozone_peaks_in_the_afternoon_and_is_lower_at_the_kerbside(street, month):
    def mean_at(hour):
        times = range(MONDAY + hour * HOUR, MONTH.stop, DAY)
        return fmean(street.air("background", t).o3_ppb for t in times)

    assert mean_at(15) > 1.5 * mean_at(3)
    assert all(0 < kerbside.o3_ppb < background.o3_ppb for kerbside, background in month)


def test_water_agrees_with_humidity_and_temperature(month):
    for _, air in month:
        # Buck's formula, which the street does not use.
        celsius = air.temperature_c
        saturation_hpa = 6.1121 * math.exp(
            (18.678 - celsius / 234.5) * celsius / (257.14 + celsius)
        )
        vapour_hpa = air.h2o_mmol_mol / 1000 * air.pressure_hpa
        assert 100 * vapour_hpa / saturation_hpa == pytest.approx(air.rh_percent, rel=0.005)


def test_rain_comes_in_showers_and_moistens_the_air(month):
    airs = [air for _, air in month]
    wet = [air for air in airs if air.rain_mm_h > 0]
    showers = sum(raining for raining, _ in groupby(air.rain_mm_h > 0 for air in airs))
    assert 0.02 < len(wet) / len(airs) < 0.2
    assert 600 < len(wet) * MONTH.step / showers < 2 * HOUR
    assert fmean(air.rh_percent for air in wet) > fmean(air.rh_percent for air in airs) + 8


def test_history_gives_each_quantity_in_its_unit(street):
    air = street.air("kerbside", next(t for t in MONTH if street.air("weather", t).rain_mm_h > 1))
    expected = {
        "o3": air.o3_ppb * 1.9953,
        "co2": air.co2_ppm,
        "bc": air.bc_ug_m3,
        "pm1": air.pm1_ug_m3,
        "pm25": air.pm25_ug_m3,
        "pm10": air.pm10_ug_m3,
        "temperature": air.temperature_c,
        "rh": air.rh_percent,
        "pressure": air.pressure_hpa,
        "precipitation": air.rain_mm_h,
    }
    one = SimpleNamespace(name="all", settings=None, quantities=expected)
    station = SimpleNamespace(
        sites={"kerb": SimpleNamespace(role=SimpleNamespace(value="kerbside"))},
        instruments_at=lambda site: [one],
        simulation=Simulation(),
    )
    (series,) = past_readings(SimpleNamespace(air=lambda *_: air), station, "kerb", range(10**5))
    means = {name: fmean(column) for name, column in series.values.items()}
    assert means == pytest.approx(expected, rel=0.002)  # the noise that remains in the mean


@pytest.mark.parametrize("role", ["kerbside", "background"])
def test_an_array_of_times_gives_what_each_time_gives_alone(role):
    street = Street(3, "Europe/Copenhagen", "highway", Simulation(has_ozone_chemistry=True))
    times = np.array([-7.5, 0, *np.arange(MONDAY, MONDAY + 9 * DAY, 7013.3)])

    def values(time_s):
        air = astuple(street.air(role, time_s, 3))
        return np.vstack([*air[:9], *air[9], *air[10:], *street.vehicles_per_h(time_s)])

    alone = np.hstack([values(time_s) for time_s in times.tolist()])
    assert values(times) == pytest.approx(alone, rel=1e-12)


def test_noise_has_the_documented_mean_and_variance():
    noise = Noise(0, "test")
    times = [MONDAY + 7.77 * step for step in range(20_000)]
    for values in [noise.white(t) for t in times], [noise.smooth(t, 3) for t in times]:
        assert fmean(values) == pytest.approx(0, abs=0.03)
        assert pstdev(values) == pytest.approx(1, abs=0.02)
    assert fmean(noise.bursts(t, 3, peak=6) for t in times) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("other", [Noise(1, "a"), Noise(0, "b")])
def test_noise_is_independent_between_seeds_and_names(other):
    series = [[noise.white(t) for t in range(5000)] for noise in (Noise(0, "a"), other)]
    assert abs(correlation(*series)) < 0.05
