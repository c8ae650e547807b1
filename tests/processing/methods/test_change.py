"""The method `change`, on made-up streets whose changes are known, and on a real one."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ttest_ind

import kerbwatch
from kerbwatch.model.time import DAY_MS, WEEK_MS
from kerbwatch.processing.change import dates, steps
from kerbwatch.processing.change.weeks import Weeks
from tests.support.manual import is_printed

START = pd.Timestamp("2021-02-01", tz="UTC")  # a Monday


def day(number):
    return START + pd.Timedelta(days=number)


def street(weeks=16, emission=lambda days: 1, particles=lambda days: 1, wind=lambda days: 1):
    """Return the kerbside, the background and the weather. Each argument is a multiplier by day."""
    index = pd.date_range(START, periods=weeks * 168, freq="h")
    random, days = np.random.default_rng(16), np.arange(len(index)) / 24

    def spells(hours):
        values = np.convolve(random.normal(size=len(index) + hours - 1), np.ones(hours), "valid")
        return values / hours**0.5

    speed, direction = 3 * wind(days) * np.exp(0.5 * spells(24)), (200 + 90 * spells(24)) % 360
    traffic = (1.2 - np.cos(2 * np.pi * days)) * np.where(index.day_of_week < 5, 1, 0.6)
    canyon = 1 + 0.6 * np.cos(np.radians(direction - 180))
    nox = 300 * emission(days) * traffic * canyon / (speed + 0.5) * np.exp(0.1 * spells(6))
    pn = 200 * nox * particles(days) * np.exp(0.1 * spells(6))
    background = pd.DataFrame({"nox [ug/m3]": 30.0, "pn [1/cm3]": 6000.0}, index)
    weather = pd.DataFrame({"wind_speed [m/s]": speed, "wind_direction [deg]": direction}, index)
    return background + np.column_stack((nox, pn)), background, weather


def analyse(kerbside, background=None, weather=None, **options):
    return kerbwatch.analyse(kerbside, background, met=weather, method="change", **options)


def changes(*sites, **options):
    """By quantity and `of`, the list of changes."""
    found = {}
    for change in analyse(*sites, **options).to_dict()["changes"]:
        found.setdefault((change["quantity"], change["of"]), []).append(change)
    return found


def step(at_day, ratio):
    return lambda days: np.where(days >= at_day, ratio, 1)


def test_cleaner_exhaust_shows_in_the_particles_and_their_ratio_but_not_in_nox():
    found = changes(*street(particles=step(56, 0.6)), split=day(56))
    (ratio,), (increment,), (nox,) = (
        found[key] for key in (("pn", "ratio"), ("pn", "increment"), ("nox", "increment"))
    )
    assert (ratio["verdict"], increment["verdict"], nox["verdict"]) == (
        *("fell", "fell", "no clear change"),
    )
    assert ratio["low"] < -40 < ratio["high"] and increment["low"] < -40 < increment["high"]
    assert (ratio["before"], ratio["after"]) == pytest.approx((2e14, 1.2e14), rel=0.04)
    assert (ratio["unit"], ratio["at"], ratio["weeks_after"]) == ("1/g", "2021-03-29T00:00:00Z", 8)
    assert nox["adjusted_for"] == ["wind_speed", "wind_direction", "hour", "day_type", "trend"]
    assert "would probably have shown a fall of" in nox["text"] and nox["detectable_percent"] < 15
    assert "season" in nox["notes"][0]


def test_a_windy_month_is_no_change_unless_the_wind_is_unknown():
    kerbside, background, weather = street(weeks=8, wind=step(28, 2.5))
    (adjusted,) = changes(kerbside, background, weather, split=day(28))["nox", "increment"]
    (unadjusted,) = changes(kerbside, background, split=day(28))["nox", "increment"]
    assert adjusted["verdict"] == "no clear change" and abs(adjusted["percent"]) < 5
    assert unadjusted["percent"] < -40 and "unadjusted" in unadjusted["notes"][0]
    assert "wind_speed" not in unadjusted["adjusted_for"]


def test_weather_that_covers_only_one_side_is_not_used():
    kerbside, _, weather = street()
    (found,) = changes(kerbside, None, weather[: day(98)], split=day(91))["nox", "kerbside"]
    assert "wind_speed" not in found["adjusted_for"] and found["weeks_after"] == 3


@pytest.mark.parametrize("weeks", [40, 104])
def test_a_trend_that_was_under_way_is_no_change(weeks):
    kerbside, background, weather = street(weeks, emission=lambda days: 0.7 ** (days / 365.25))
    nox = kerbside.filter(like="nox") - background.filter(like="nox")
    result = analyse(nox, None, weather, split=day(weeks * 3.5))
    (found,) = result.changes.itertuples()
    assert found.verdict == "no clear change" and abs(found.percent) < 5
    assert found.percent_without_trend == pytest.approx(100 * (0.7 ** (weeks / 104.4) - 1), abs=2)
    if weeks > 60:
        (trend,) = result.details["trend"].itertuples()
        assert trend.low < -30 < trend.high < -25


def test_a_search_finds_each_date_and_no_other():
    sites = street(40, particles=lambda days: step(101, 0.6)(days) * step(200, 1.5)(days))
    found = changes(*sites)
    fall, rise = found["pn", "ratio"]
    for change, number, percent in ((fall, 101, -40), (rise, 200, 50)):
        assert abs(pd.Timestamp(change["at"]) - day(number)) <= pd.Timedelta(days=1)
        assert change["at_low"] < day(number).isoformat() < change["at_high"]
        assert change["low"] < percent < change["high"]
    assert rise["before"] == pytest.approx(fall["after"], rel=0.02)
    assert [change["verdict"] for change in found["nox", "kerbside"]] == ["no clear change"]


def test_a_search_pays_with_a_wider_interval():
    sites = street(particles=step(56, 0.6))
    (searched,), (told,) = (changes(*sites, split=at)["pn", "ratio"] for at in (None, day(56)))
    assert searched["low"] < told["low"] and told["high"] < searched["high"]


def test_a_change_at_another_date_than_the_given_one_is_pointed_out():
    sites = street(30, particles=step(105, 0.5))
    (right,), (wrong,) = (changes(*sites, split=day(n))["pn", "ratio"] for n in (105, 91))
    assert "a search" not in " ".join(right["notes"])
    assert "a search finds a change of -50 % at about 2021-05-17" in " ".join(wrong["notes"])


def test_periods_need_a_method_that_gives_factors():
    with pytest.raises(kerbwatch.InputError, match="--by needs a method that gives factors"):
        analyse(street(1)[0], by="hour")


def test_the_work_is_shown():
    details = analyse(*street(particles=step(56, 0.5)), split=day(56)).details
    weeks, skill, placebo = (
        details[name].query("quantity == 'pn' and of == 'increment'")
        for name in ("adjusted_week", "held_out_weeks", "placebo")
    )
    ratios = (weeks.observed / weeks.expected).to_numpy()
    assert ratios == pytest.approx([1] * 8 + [0.5] * 8, rel=0.1)
    assert skill.weekly_error_percent.item() < 5 < 15 < skill.unadjusted_error_percent.item()
    assert skill.hourly_r2.item() > 0.9
    assert (placebo.dates.item(), placebo.changes.item()) == (6, 0)


def test_a_zero_that_moved_is_named_beside_the_change():
    kerbside, background, weather = street()
    kerbside.loc[day(58) :, "pn [1/cm3]"] += 15_000
    (found,) = changes(kerbside, background, weather, split=day(56))["pn", "increment"]
    assert found["verdict"] == "rose" and "An instrument may be the cause" in found["text"]
    assert "2021-03-31 the offset" in found["coincides_with"][0]


def test_a_gap_at_the_date_is_noted_and_a_bare_date_is_named_as_it_was_given():
    kerbside = street(particles=step(56, 0.5))[0]
    kerbside.loc[day(40) : day(56), "pn [1/cm3]"] = np.nan
    found = changes(kerbside, split="2021-03-29", local_time="America/Lima")["pn", "ratio"][0]
    assert found["text"].endswith("on 2021-03-29.") and not found["coincides_with"]
    assert "no data from 2021-03-12 to 2021-03-28" in " ".join(found["notes"])


def test_the_quiet_days_at_the_end_of_the_year_are_no_change():
    kerbside = street(8)[0].filter(like="nox")
    kerbside.index += pd.Timestamp("2021-11-22", tz="UTC") - START
    plain = changes(kerbside, split="2021-12-20")
    kerbside.loc["2021-12-23":"2022-01-02"] *= 0.4
    assert changes(kerbside, split="2021-12-20") == plain


@pytest.mark.parametrize(
    ("weeks", "options", "reason"),
    [
        (3, {"split": day(7)}, "under 4 weeks"),
        (5, {}, "under 6 weeks"),
        (8, {"split": day(55)}, "no week with data on one side"),
    ],
)
def test_a_record_that_cannot_tell_says_so(weeks, options, reason):
    result = analyse(street(weeks)[0], **options)
    assert result.changes.empty and result.to_dict()["changes"] == []
    assert result.withheld.reason.str.contains(reason).tolist() == [True, True]


def test_a_negative_increment_has_no_change_in_per_cent():
    kerbside, background, _ = street(8)
    result = analyse(background, kerbside, split=day(28))
    assert set(result.changes.of) == {"kerbside"} and "not above zero" in result.withheld.reason[0]


@pytest.mark.parametrize(("days", "is_withheld"), [(14, False), (21, True)])
def test_weeks_at_zero_give_no_rise_of_thousands_of_per_cent(days, is_withheld):
    """Two such weeks are outliers. From three on, they would set the level before a step."""
    closed = street(40, emission=lambda at: np.where((at >= 14) & (at < 14 + days), -0.01, 1))
    result = analyse(*(site.filter(regex="nox|wind") for site in closed))
    assert list(result.changes.query("of == 'increment'").verdict) == (
        [] if is_withheld else ["no clear change"]
    )
    assert any("zero or below from 2021-02-15" in why for why in result.withheld.reason) == (
        is_withheld
    )


def test_weeks_at_zero_are_dated_in_local_time():
    """The weeks are counted from the split, a midnight in Copenhagen that is 23:00 in UTC."""
    closed = street(40, emission=lambda at: np.where((at >= 14) & (at < 42), -0.01, 1))
    sites = (site.filter(regex="nox|wind") for site in closed)
    result = analyse(*sites, split="2021-03-29T00:00+01:00", timezone="Europe/Copenhagen")
    assert any("zero or below from 2021-02-15" in why for why in result.withheld.reason)


def test_a_wind_speed_is_used_where_the_direction_is_missing():
    kerbside, background, weather = street(weeks=8, wind=step(28, 2.5))
    weather.loc[day(28) :, "wind_direction [deg]"] = np.nan
    (found,) = changes(kerbside, background, weather, split=day(28))["nox", "kerbside"]
    assert "wind_speed" in found["adjusted_for"] and "wind_direction" not in found["adjusted_for"]
    assert found["verdict"] == "no clear change"


@pytest.mark.parametrize("interval", ["15min", "1D"])
def test_other_intervals_give_the_same_change(interval):
    kerbside = street(particles=step(56, 0.5))[0].resample(interval).mean().ffill()
    (found,) = changes(kerbside, split=day(56))["pn", "ratio"]
    assert found["low"] < -50 < found["high"] < -35


def weekly(levels):
    ones, count = np.ones(len(levels)), len(levels)
    starts_ms, hours_ms = np.arange(count) * WEEK_MS, np.arange(7 * count) * DAY_MS
    return Weeks(starts_ms, np.full(count, 7), ones, levels, levels, hours_ms, *[ones] * 3, None)


def test_without_wander_or_trend_the_interval_is_students(monkeypatch):
    monkeypatch.setattr(steps, "_WANDERS", steps._WANDERS[:1])
    monkeypatch.setattr(steps, "_TRENDS", steps._TRENDS[:1])
    logs = np.array([0.1, -0.2, 0.05, 0.0, -0.5, -0.3, -0.45, -0.2])
    weeks = weekly(np.exp(logs))
    size = dates.step_at(weeks, steps.WeeklyModel(weeks), 4 * WEEK_MS).size
    expected = ttest_ind(logs[4:], logs[:4]).confidence_interval()
    assert (size.low, size.high) == pytest.approx(expected, abs=1e-4)


def test_errors_that_last_for_weeks_seldom_pass_for_a_change():
    random, false_alarms = np.random.default_rng(2), []
    for _ in range(100):
        logs = 0.05 * np.convolve(random.normal(size=19), np.ones(4), "valid")
        weeks = weekly(np.exp(logs))
        is_clear = dates.step_at(weeks, steps.WeeklyModel(weeks), 8 * WEEK_MS).is_clear
        false_alarms.append((is_clear, ttest_ind(logs[8:], logs[:8]).pvalue < 0.05))
    ours, of_t_test = np.sum(false_alarms, axis=0)
    assert ours <= 10 and of_t_test >= 25


_VALUES = st.sampled_from([np.nan, 0.0, 1e-3, 30.0, 200.0, 2000.0])


@given(st.lists(st.tuples(*[_VALUES] * 4), min_size=1, max_size=20), st.booleans(), st.booleans())
@settings(max_examples=25)
def test_degenerate_data_gives_finite_numbers_or_a_reason(rows, has_split, is_repeated):
    count = 70
    values = np.resize(rows, (count, 4)) if is_repeated else np.repeat(rows, 70 // len(rows) + 1, 0)
    index = pd.date_range(START, periods=count, freq="D")
    kerbside, background = (
        pd.DataFrame(own[:count], index, ["nox [ug/m3]", "pn [1/cm3]"])
        for own in np.split(values, 2, axis=1)
    )
    kerbside.iloc[[0, -1]] = background.iloc[[0, -1]] = 1
    result = analyse(kerbside, background, split=day(35) if has_split else None)
    numbers = result.changes[["before", "after", "percent", "low", "high"]].to_numpy(float)
    assert np.isfinite(numbers).all()
    assert {*result.changes.quantity, *result.withheld.quantity} == {"nox", "pn"}


def test_sulphur_free_diesel_at_marylebone_road(cli, reference):
    """Jones et al. (2012) found that particle number fell by 59 %, and by 65 % per unit of NOx."""
    folder = reference / "data/london-2005-2009-sulphur"
    files = "--kerbside", folder / "marylebone-road.csv", "--met", folder / "heathrow-weather.csv"
    for split in (["--split", "2007-12-01"], []):
        _, out, _ = cli("analyse", *files, "--method", "change", *split, "--json")
        rows = pd.DataFrame(json.loads(out)["changes"]).set_index(["quantity", "of"]).sort_index()
        for of in ("kerbside", "ratio"):
            (found,) = rows.loc[[("pn", of)]].itertuples()
            assert found.verdict == "fell" and -70 < found.percent < -50
            assert "2007-10" < found.at < "2008-03"
        assert set(rows.verdict["nox"]) == {"no clear change"}
        if split:
            assert is_printed("how-to/test-for-change.md", found.text)
            fall = f"{-found.percent:.0f} % ({-found.high:.0f} to {-found.low:.0f} %)"
            assert is_printed("proven.md", fall)
