from datetime import date

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from kerbwatch.model.sector import Sector
from kerbwatch.processing.calendar_blocks import means_by_slot, week_numbers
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


@pytest.mark.parametrize(
    ("selection", "n", "mean"),
    [
        ({"hours": (0, 1)}, 28, 156.5),
        ({"days": (0,)}, 48, 95.5),
        ({"excluded_ms": ((MONDAY + 100 * HOUR, MONDAY + 336 * HOUR),)}, 100, 49.5),
    ],
)
def test_every_place_is_limited_to_the_selected_times(selection, n, mean):
    hours = np.arange(336)
    kerbside, background = frame(336, nox=2 * hours, traffic=hours), frame(336, nox=hours)
    result = run_on_frames("statistics", kerbside, background, **selection)
    found = {one["place"]: (one["n"], one["mean"]) for one in result.details("summary")}
    alike = dict.fromkeys(("background", "increment", "street"), (n, mean))
    assert found == {"kerbside": (n, 2 * mean), **alike}
    assert result.detail("before_after", place="kerbside")["n_before"] == n // 2
    assert {one["n"] for one in result.details("correlation")} == {n}


def test_a_band_comes_from_the_spread_between_days():
    by_day = [10, 20, 30, 40, 50, 70, 90]
    result = run_on_frames("statistics", frame(168, nox=np.repeat(by_day, 24)))
    weekday, saturday, _ = result.details("diurnal_cycle", place="kerbside", hour="08")
    # t(4) × the standard error of five days × √((1 + 0.5) / (1 − 0.5))
    half_width = 2.7764 * 7.0711 * 3**0.5
    expected = (30 - half_width, 30 + half_width)
    assert (weekday["low"], weekday["high"]) == pytest.approx(expected, abs=0.001)
    assert "low" not in saturday


def test_shorter_intervals_and_gaps_do_not_count_as_more_days():
    nox = np.repeat([10, 20, np.nan, 60, np.nan], 48)
    day, half_hour = np.divmod(np.flatnonzero(np.isfinite(nox)), 48)
    cycle = means_by_slot(nox[np.isfinite(nox)], half_hour // 2, day)
    # Three days within four: t(2) × their standard error, and r = 0.5 / √(4 / 3) = 0.4330
    half_width = 4.3027 * 15.275 * (1.4330 / 0.5670) ** 0.5
    assert (cycle.n[8], cycle.half_widths[8]) == (6, pytest.approx(half_width, rel=1e-4))


def test_a_rare_high_value_moves_the_mean_and_not_the_ranks():
    hours = np.resize([40.0, 60], (4, 168))
    hours[:, 9] = 1000, 1100, 1200, 1300
    result = run_on_frames("statistics", frame(hours.size, nox=hours.ravel()))
    verdict = result.detail("weekday_weekend", place="kerbside")["verdict"]
    assert verdict == "weekday higher; the U test compares ranks, not means"


def test_weeks_start_on_monday_and_a_short_end_joins_its_neighbour():
    friday = date(2024, 3, 1).toordinal()
    numbers = week_numbers(friday + np.arange(3 + 7 + 7 + 4))
    assert np.unique(numbers, return_counts=True)[1].tolist() == [10, 7, 4]
    numbers = week_numbers(friday - 1 + np.arange(4 + 7 + 7 + 3))
    assert np.unique(numbers, return_counts=True)[1].tolist() == [4, 7, 10]


def weeks(levels, weekday_excess):
    days = np.add(np.array(levels)[:, None], np.outer(weekday_excess, [1, 1, 1, 1, 1, 0, 0]))
    result = run_on_frames("statistics", frame(24 * days.size, nox=np.repeat(days, 24)))
    return result.detail("weekday_weekend", place="kerbside")


def test_what_a_whole_week_shares_cancels_from_the_weekend_difference():
    excess = [3, 7, 4, 6, 5, 9]
    found, paired = weeks([10, 300, 50, 700, 20, 90], excess), ttest_1samp(excess, 0)
    assert (found["low"], found["high"]) == pytest.approx(paired.confidence_interval(), abs=0.1)
    assert found["p_difference"] == pytest.approx(paired.pvalue, rel=0.2)


@pytest.mark.parametrize(
    ("levels", "excess", "verdict"),
    [
        ([50] * 4, [9, 10, 11, 12], "weekday higher"),
        ([50] * 4, [-9, -10, -11, -12], "weekend higher"),
        ([50] * 4, [9, -9, 20, -20], "no clear difference"),
        ([28.3] * 4, [0] * 4, "no clear difference"),
        ([50] * 4, [9, 10, 11, -30], "no clear difference; the U test takes intervals as"),
        ([50], [10], "too few days to tell"),
    ],
)
def test_the_verdict_follows_the_interval_and_explains_the_u_test(levels, excess, verdict):
    found = weeks(levels, excess)
    assert found["verdict"].startswith(verdict)
    is_clear = found["p_difference"] < 0.05
    assert is_clear == (found["low"] > 1e-9 or found["high"] < -1e-9)
    assert ("U test" in found["verdict"]) == (is_clear != (found["p"] < 0.05))


def test_across_a_road_wind_along_it_makes_no_site_downwind():
    north = frame(30, nox=[110, 20, 900], pn=[3, 1, 0], wind_direction=[180, 0, 90])
    south = frame(30, nox=[10, 70, 900], pn=[1, 2, 9])
    result = run_on_frames("statistics", north, south, sector=Sector(135, 225), both_sides=True)
    sides = [result.detail("summary", place=p, quantity="nox") for p in ("kerbside", "background")]
    assert [(one["mean"], one["n"]) for one in sides] == [(90, 20), (15, 20)]
    pair = result.detail("correlation", place="kerbside", quantity="nox", against="pn")
    assert (pair["r"], pair["n"]) == (pytest.approx(1), 20)
