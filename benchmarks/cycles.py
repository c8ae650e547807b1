"""How often the intervals of `statistics` hold on a real record: `make bench-cycles ARGS=FILE`.

The record needs a year or more. Its pollutants lose their mean weekly cycle, so that every day has
the same true diurnal cycle, and weekdays do not differ from weekends. Windows are then cut at
random, and moved by up to six days, so that any two days may be the weekend.

docs/proven.md has the results for Marylebone Road in 2005 to 2009 and Zürich's Stampfenbachstrasse
in 2017. In windows of two weeks `p_difference` is under 0.05 in 7 and 8 %, and in those of one
week, which get no verdict, in 10 and 18 %.
"""

import sys

import numpy as np
import pandas as pd

import kerbwatch

WINDOWS, WEEKS = 200, (1, 2, 3, 4, 8, 26)
_POLLUTANTS = ("nox", "no2", "co", "pn", "pm10", "benzene")
_SEASON = "91D"


def without_weekly_cycle(record: pd.DataFrame) -> pd.DataFrame:
    time = pd.DatetimeIndex(record.index)
    by_hour_of_week = record.groupby([time.day_of_week, time.hour]).transform("mean")
    return record / by_hour_of_week * record.groupby(time.hour).transform("mean")


def details_of_windows(record: pd.DataFrame, weeks: int, name: str) -> pd.DataFrame:
    random, hours = np.random.default_rng(weeks), weeks * 7 * 24
    rows = []
    for first in random.integers(len(record) - hours, size=WINDOWS):
        window = record.iloc[first : first + hours].shift(int(random.integers(7)), freq="D")
        window = window.dropna(axis="columns", thresh=hours * 3 // 4)
        if not window.empty:
            result = kerbwatch.analyse(kerbside=window, method="statistics")
            rows += result.to_dict()["details"].get(name, [])
    return pd.DataFrame(rows)


def main(path: str) -> None:
    record = kerbwatch.read(path).resample("h").mean()
    record = record[[column for column in record if str(column).split()[0] in _POLLUTANTS]]
    with_season = without_weekly_cycle(record)
    # A band does not claim to hold in another season, so the season goes too.
    steady = without_weekly_cycle(record / record.rolling(_SEASON, center=True).mean())
    true_cycle = steady.groupby(pd.DatetimeIndex(steady.index).hour).mean()
    true_cycle.columns = [str(column).split()[0] for column in true_cycle]
    print("weeks  false alarms  of the U test  bands hold: weekdays  weekends")
    for weeks in WEEKS:
        tests = details_of_windows(with_season, weeks, "weekday_weekend")
        bands = details_of_windows(steady, weeks, "diurnal_cycle").dropna(subset="low")
        cells = zip(bands["hour"].astype(int), bands["quantity"], strict=True)
        truth = [true_cycle.loc[cell] for cell in cells]
        holds = (bands["low"] < truth) & (bands["high"] > truth)
        is_weekday = bands["day_type"] == "weekday"
        print(
            f"{weeks:5}{(tests['p_difference'] < 0.05).mean():14.1%}"
            f"{(tests['p'] < 0.05).mean():15.1%}"
            f"{holds[is_weekday].mean():22.1%}{holds[~is_weekday].mean():10.1%}",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name one file with a year or more of a site's concentrations.")
    main(sys.argv[1])
