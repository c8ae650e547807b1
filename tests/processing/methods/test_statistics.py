import numpy as np
import pytest

from kerbwatch.model.sector import Sector
from tests.support.campaigns import MONDAY, frame, run_on_frames
from tests.support.times import HOUR


def test_the_summary_has_wangs_ratio():
    result = run_on_frames("statistics", frame(nox=[36.1, 136.1, 236.1]), frame(nox=28.3))
    one = result.detail("summary", place="kerbside", quantity="nox")
    figures = [one[key] for key in ("n", "mean", "median", "sd", "cov", "ratio_to_background")]
    assert figures == pytest.approx([12, 136.1, 136.1, 85.28, 0.6266, 4.809], rel=1e-4)
    assert result.detail("summary", place="increment")["mean"] == pytest.approx(107.8)


def test_totals_and_increments_have_their_own_correlations():
    spectrum = {"dndlogdp_10": [3, 2, 1], "dndlogdp_20": 1}
    kerbside = frame(nox=[1, 2, 3], pn=[1, 3, 2], traffic=[1, 2, 3], **spectrum)
    result = run_on_frames(
        "statistics", kerbside, frame(nox=0, pn=[0, 1, -1], dndlogdp_10=0, dndlogdp_20=0)
    )
    pair = {"quantity": "nox", "against": "pn"}
    assert [one["r"] for one in result.details("correlation", **pair)] == pytest.approx([0.5, 1])
    channel = result.details("channel_correlation", place="increment", quantity="dndlogdp_10")
    assert {one["against"]: one["r"] for one in channel} == pytest.approx(
        {"nox": -1, "traffic": -1}
    )


def test_cycles_weekends_and_periods():
    week = np.concatenate((np.resize(100 + np.arange(24), 120), np.full(48, 50)))
    result = run_on_frames("statistics", frame(168, nox=week), split_ms=MONDAY + 144 * HOUR)
    cycle = result.details("diurnal_cycle", place="kerbside", hour="08")
    expected = [("weekday", 108, 5), ("saturday", 50, 1), ("sunday", 50, 1)]
    assert [(one["day_type"], one["value"], one["n"]) for one in cycle] == expected
    days = result.detail("weekday_weekend", place="kerbside")
    assert (days["weekday"], days["weekend"], days["u"]) == (111.5, 50, 120 * 48)
    assert days["p"] < 1e-20 and days["low"] < 61.5 < days["high"]
    periods = result.detail("before_after", place="kerbside")
    assert (periods["before"], periods["after"], periods["n_after"]) == (101.25, 50, 24)


def test_across_a_road_wind_along_it_makes_no_site_downwind():
    north = frame(30, nox=[110, 20, 900], pn=[3, 1, 0], wind_direction=[180, 0, 90])
    south = frame(30, nox=[10, 70, 900], pn=[1, 2, 9])
    result = run_on_frames("statistics", north, south, sector=Sector(135, 225), both_sides=True)
    sides = [result.detail("summary", place=p, quantity="nox") for p in ("kerbside", "background")]
    assert [(one["mean"], one["n"]) for one in sides] == [(90, 20), (15, 20)]
    pair = result.detail("correlation", place="kerbside", quantity="nox", against="pn")
    assert (pair["r"], pair["n"]) == (pytest.approx(1), 20)
