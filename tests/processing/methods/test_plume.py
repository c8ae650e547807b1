from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kerbwatch.config.methods import MethodSettings
from kerbwatch.model.results import Plume, Plumes
from kerbwatch.model.table import Table
from kerbwatch.processing.plumes import plumes_by_hour
from tests.support.campaigns import MONDAY, MethodResults, campaign, frame

SECONDS = np.arange(3600)


def peak(at, height, half_width=5):
    return height * np.maximum(1 - np.abs(SECONDS - at) / half_width, 0)


def hour(co2, pn, span_ms=1000):
    drift = SECONDS / 1000
    tables = [
        Table(Path(), 1000, MONDAY + 1000 * SECONDS, {"co2": 420 + drift + co2}),
        Table(Path(), span_ms, MONDAY + span_ms * SECONDS, {"pn": 9000 + 500 * drift + pn}),
    ]
    return plumes_by_hour(tables, MethodSettings())[0]


def test_a_plume_is_a_carbon_balance_over_a_drifting_baseline_whatever_the_lag():
    found = hour(peak(600, 100) + peak(900, 50), peak(608, 49_931) + peak(908, 49_931))
    assert found.lags_s == {"pn": 8}
    assert [one.per_kg["pn"] for one in found.plumes] == pytest.approx([8.5e14, 17e14], rel=1e-4)
    assert [round(one.time_ms - MONDAY, -4) for one in found.plumes] == [600_000, 900_000]


@pytest.mark.parametrize(
    ("co2", "reason"),
    [
        (peak(600, 15), "weak"),
        (peak(600, 100) + peak(609, 80), "overlapping"),
        (peak(600, 100, 45), "long"),
        (np.where(abs(SECONDS - 606) < 2, np.nan, peak(600, 100)), "incomplete"),
    ],
)
def test_weak_overlapping_long_and_incomplete_plumes_are_rejected(co2, reason):
    found = hour(co2, 0 * SECONDS)
    assert (found.plumes, found.rejected[reason], sum(found.rejected.values())) == ([], 1, 1)


def test_a_slow_instrument_gives_no_factor():
    assert hour(peak(600, 100), peak(120, 5000), span_ms=5000).plumes[0].per_kg == {}


def test_the_distribution_and_the_worst_tenth():
    factors = [1] * 9 + [11]
    plumes = [
        Plume(MONDAY + n, 9, 50, 3 if f == 11 else 1, {"bc": f}) for n, f in enumerate(factors * 10)
    ]
    hours = [Plumes("", MONDAY, plumes, {"weak": 2}, {})]
    result = MethodResults(replace(campaign("plume", frame(co2=1)), plumes=hours, expected={"nox"}))
    assert (result("bc").value, result("bc").n) == (pytest.approx(42 / 12), 100)
    assert (result.detail("distribution")["mean"], result.detail("distribution")["p50"]) == (2, 1)
    assert result.detail("worst_tenth")["value"] == pytest.approx(0.55)
    assert "too few plumes" in result("nox")
