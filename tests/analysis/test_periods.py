"""--by, --exclude, --hours and --days."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kerbwatch
from kerbwatch.model.selection import format_days, format_hours, parse_days, parse_hours

# From a Monday, over a new year and the end of February.
HOURS = pd.date_range("2007-12-17", "2008-03-17", freq="h", tz="UTC", inclusive="left")
NOX = np.random.default_rng(4).uniform(50, 150, len(HOURS))
ROOF = pd.DataFrame({"nox [ug/m3]": 0.0, "pn [1/cm3]": 20_000.0}, HOURS)


def analyse(per_nox, **options):
    kerb = ROOF + np.column_stack((NOX, NOX * np.asarray(per_nox)))
    return kerbwatch.analyse(kerb, ROOF, **options)


def by_period(result):
    return {row.period: round(row.value / 1e12, 6) for row in result.periods.itertuples()}


@pytest.mark.parametrize("method", ["nox-tracer", "slope"])
@pytest.mark.parametrize(
    ("by", "per_nox", "expected"),
    [
        ("year", HOURS.year - 1900, {"2007": 107, "2008": 108}),
        ("month", HOURS.month, {"2007-12": 12, "2008-01": 1, "2008-02": 2, "2008-03": 3}),
        ("season", 50 + (HOURS.month == 3), {"winter": 50, "spring": 51}),
        ("hour", HOURS.hour + 100, {f"{hour:02}": hour + 100 for hour in range(24)}),
        ("day-type", np.maximum(HOURS.day_of_week, 4), {"weekday": 4, "saturday": 5, "sunday": 6}),
    ],
)
def test_each_period_gets_its_own_factor(method, by, per_nox, expected):
    found = by_period(analyse(per_nox, method=method, by=by))
    assert list(found.items()) == list(expected.items())


def test_hours_are_local():
    found = by_period(analyse(HOURS.hour + 100, by="hour", local_time="Europe/Copenhagen"))
    assert (found["08"], found["00"]) == (107, 123)


def test_periods_by_the_weather():
    is_cold = HOURS.day % 2 == 0
    weather = {
        "wind_direction [deg]": np.where(is_cold, 350, 200),
        "wind_speed [m/s]": 3,
        "temperature [degC]": np.where(is_cold, -0.5, 12),
    }
    met = pd.DataFrame(weather, HOURS)
    result = analyse(np.where(is_cold, 300, 100), met=met, by=["wind-sector", "temperature"])
    assert by_period(result) == {"N": 300, "S": 100, "-5 to 0": 300, "10 to 15": 100}


def test_a_period_has_its_own_cautions_and_reasons():
    per_nox = np.where(HOURS.month == 1, -100, np.where(HOURS.month == 2, np.nan, 100))
    result = analyse(per_nox, by="month")
    document = result.to_dict()
    assert {one["period"] for one in document["periods_cautions"]} == {"2008-01"}
    assert [one["period"] for one in document["periods_withheld"]] == ["2008-02"]
    assert "2008-01, negative (nox-tracer): The pn factor is negative" in str(result)


@pytest.mark.parametrize(
    ("options", "is_used"),
    [
        ({"hours": "7-10"}, HOURS.hour.isin([7, 8, 9])),
        ({"hours": (22, 2)}, HOURS.hour.isin([22, 23, 0, 1])),
        ({"days": "weekend", "hours": "0-12"}, (HOURS.day_of_week > 4) & (HOURS.hour < 12)),
        ({"days": "sun-tue"}, HOURS.day_of_week.isin([6, 0, 1])),
        (
            {"days": "weekdays", "holidays": "SE", "to": "2007-12-28"},
            (HOURS.month == 12) & HOURS.day.isin([17, 18, 19, 20, 21, 24, 27]),
        ),
        (
            {"exclude": ["2007-12-01/2008-01-01", "2008-02-01/2008-03-01"]},
            HOURS.month.isin([1, 3]),
        ),
        ({"exclude": ("2007-12-17T00:00Z", "2007-12-17T01:30Z")}, np.arange(len(HOURS)) >= 2),
    ],
)
def test_only_the_selected_intervals_count(options, is_used):
    result = analyse(np.where(is_used, 100, 900), **options)
    (factor,) = result.factors.itertuples()
    assert (factor.value, factor.n) == (pytest.approx(1e14), is_used.sum())
    assert result.increments.loc["nox", "mean"] == pytest.approx(NOX[is_used].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "yaer"}, 'did you mean "year"'),
        ({"by": "temperature"}, 'needs a column "temperature"'),
        ({"by": "hour", "interval": "2h"}, "cannot be told apart"),
        ({"hours": "7"}, "no range of hours"),
        ({"days": "mo"}, "is no day"),
        ({"exclude": "2008-01-01"}, "FROM/TO"),
        ({"exclude": "2008-01-02/2008-01-01"}, "must end after"),
        ({"exclude": "2007-01-01/2009-01-01"}, "no interval is left"),
    ],
)
def test_a_wrong_selection_is_refused(options, message):
    with pytest.raises(kerbwatch.InputError, match=message):
        analyse(100, **options)


@given(st.sets(st.integers(0, 23), min_size=1), st.sets(st.integers(0, 6), min_size=1))
def test_hours_and_days_are_read_as_they_are_written(hours, days):
    hours, days = tuple(sorted(hours)), tuple(sorted(days))
    assert (parse_hours(format_hours(hours)), parse_days(format_days(days))) == (hours, days)


def test_each_months_caution_is_printed_but_their_advice_only_once(cli, tmp_path):
    kerb = ROOF + np.column_stack((NOX, 100 * NOX + 9000))
    for name, frame in (("kerb", kerb), ("roof", ROOF)):
        frame.to_csv(tmp_path / name, index_label="time")
    files = "--kerbside", tmp_path / "kerb", "--background", tmp_path / "roof"
    _, out, _ = cli("analyse", *files, "--by", "month")
    by_month = " ".join(out.partition("Cautions by month")[2].split())
    for month in ("2007-12", "2008-01", "2008-02", "2008-03"):
        assert f"{month}, offset (nox-tracer): " in by_month
    assert by_month.count("A constant offset does not change") == 1


def test_the_slopes_by_year_at_marylebone_road(cli, reference):
    """The expected values are those of the data's SOURCE.md."""
    path = reference / "data/london-2005-2009-sulphur/marylebone-road.csv"
    _, out, _ = cli("analyse", "--kerbside", path, "--method", "slope", "--by", "year", "--json")
    periods = pd.DataFrame(json.loads(out)["periods"]).set_index(["quantity", "period"])
    assert list(periods.value["pn"].index) == ["2005", "2006", "2007", "2008", "2009"]
    assert list((periods.value["pn"] / 1e12).round(2)) == [176.24, 194.77, 175.09, 80.36, 90.78]
    benzene = [0.006567, 0.005121, 0.004709, 0.002948, 0.002831]
    assert list(periods.value["benzene"].round(6)) == benzene
    assert "halves_differ" in periods.cautions["pn", "2007"]  # the year of the cleaner fuel
