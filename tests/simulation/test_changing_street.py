"""A background with a source of its own, and emission factors that change."""

from dataclasses import replace
from statistics import correlation, fmean
from types import SimpleNamespace

import numpy as np
import pytest

from kerbwatch.config.simulation import FleetChange, Simulation
from kerbwatch.simulation.exhaust import Exhaust, scaled
from kerbwatch.simulation.street import Street
from kerbwatch.simulation.traffic import Traffic
from kerbwatch.simulation.truth import Truth
from kerbwatch.simulation.weather import Weather
from tests.support.stations import make_station

NOON = 1_207_224_000
HOUR = 3600


def increment(street, field, time_s):
    """What the traffic adds at the kerbside: the rest is as in a street that emits nothing."""
    nothing = FleetChange(0, {"nox": 0, "co": 0, "pn": 0})
    empty = Street(simulation=Simulation(fleet_changes=(nothing,)))
    air, without = (one.air("kerbside", time_s) for one in (street, empty))
    return getattr(air, field) - getattr(without, field)


def test_a_source_reaches_only_the_background_and_ignores_the_traffic():
    source = {"pn": 3000, "nox": 19.125, "co": 0.11644, "pm25": 5}
    plain, street = Street(), Street(simulation=Simulation(background_source=source))
    times = np.arange(NOON, NOON + 2000 * 5 * HOUR, 5 * HOUR)
    added = street.air("background", times).pn_cm3 - plain.air("background", times).pn_cm3
    assert fmean(added) == pytest.approx(3000, rel=0.07)  # three standard errors
    assert 0 <= min(added) < 30 and 9000 < max(added) <= 12_000
    assert abs(correlation(added, sum(plain.vehicles_per_h(times)))) < 0.07
    assert street.air("kerbside", NOON) == plain.air("kerbside", NOON)

    old, new = plain.air("background", NOON), street.air("background", NOON)
    means = {"no_ppb": 8, "no2_ppb": 2, "co_ppm": 0.1, "pm25_ug_m3": 5, "pm10_ug_m3": 5}
    for field, mean in (means | {"pm1_ug_m3": 0}).items():
        difference = getattr(new, field) - getattr(old, field)
        assert difference == pytest.approx(mean * added[0] / 3000, rel=1e-3)
    assert sum(new.modes_cm3) == pytest.approx(new.pn_cm3)


def test_the_air_follows_each_change_of_the_fleet():
    changes = FleetChange((NOON + HOUR) * 1000, {"pn": 0.5}), FleetChange(NOON * 1000, {"pn": 0.4})
    street = Street(simulation=Simulation(fleet_changes=changes))
    for time_s, ratio in (NOON - 300, 1), (NOON, 0.4), (NOON + HOUR, 0.2):
        for field, expected in ("pn_cm3", ratio), ("co_ppm", 1):
            before = increment(Street(), field, time_s)
            assert increment(street, field, time_s) == pytest.approx(expected * before)


def test_truth_weights_the_time_before_and_after_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr(Traffic, "vehicles_per_h", lambda _, t, hour: (900 + 0 * t, 0 * t))
    monkeypatch.setattr("kerbwatch.simulation.noise.Noise.smooth", lambda *_: 0)
    change = FleetChange(NOON * 1000, {"co": 0.4, "nox": 0.5, "no2": 1})
    station = replace(make_station(tmp_path), simulation=Simulation(fleet_changes=(change,)))

    def truth(from_h, to_h, quantity, unit):
        period_ms = ((NOON + hours * HOUR) * 1000 for hours in (from_h, to_h))
        factor = SimpleNamespace(quantity=quantity, unit=unit, fleet="all")
        return Truth(station, "main", 0, *period_ms)(factor)

    assert truth(-2, -1, "co", "g/km") == pytest.approx(1.5)
    assert truth(0, 1, "co", "g/km") == pytest.approx(0.6)
    # 55 minutes of 1.5, five in which it falls, and three hours of 0.6.
    assert truth(-1, 3, "co", "g/km") == pytest.approx((55 * 1.5 + 5 * 1.05 + 180 * 0.6) / 240)
    assert truth(0, 1, "co", "g/g") == pytest.approx(0.6 / 0.23)
    assert truth(0, 1, "primary_no2", "mol/mol") == pytest.approx(0.4)


@pytest.mark.parametrize(("celsius", "ratio"), [(10, 1), (12, 0.81), (9, 1 / 0.9)])
def test_factors_and_air_follow_the_temperature(monkeypatch, celsius, ratio):
    monkeypatch.setattr(Weather, "temperature_c", lambda *_: celsius)
    plain, street = Street(), Street(simulation=Simulation(percent_per_degree={"pn": -10}))
    before, after = (one.fleet_factors(NOON, NOON + HOUR) for one in (plain, street))
    for name, expected in ("pn", ratio), ("pn_mode2", ratio), ("nox", 1):
        assert after[name] == pytest.approx(expected * before[name])
    assert increment(street, "pn_cm3", NOON) == pytest.approx(
        ratio * increment(plain, "pn_cm3", NOON)
    )


@pytest.mark.parametrize(
    ("ratios", "changed"),
    [
        ({"nox": 0.5}, {"no_mol": 4, "no2_mol": 1}),
        ({"no2": 2}, {"no_mol": 6, "no2_mol": 4}),
        ({"no2": 9}, {"no_mol": 0, "no2_mol": 10}),
        ({"pm1": 0.5}, {"pm1_g": 5, "pm25_g": 15, "pm10_g": 45}),
        ({"pm1": 0.5, "pm10": 2}, {"pm1_g": 5, "pm25_g": 15, "pm10_g": 100}),
        ({"pm10": 0.3}, {"pm25_g": 15, "pm10_g": 15}),
        ({"co2": 2, "bc": 3}, {"co2_mol": 2, "bc_g": 3}),
    ],
)
def test_parts_stay_within_their_whole(ratios, changed):
    exhaust = Exhaust(100, 8, 2, 1, 1, 1, 10, 20, 50, 1)
    assert scaled(exhaust, ratios) == pytest.approx(exhaust._replace(**changed))


@pytest.mark.parametrize("setting", ["background_source", "percent_per_degree"])
def test_a_quantity_that_the_street_lacks_is_refused(setting):
    with pytest.raises(ValueError, match='"nh3"'):
        Street(simulation=Simulation(**{setting: {"nh3": 1}}))
