"""How often the method `change` is wrong: `make bench-change ARGS="KERBSIDE.csv WEATHER.csv 2008"`.

With no arguments it runs simulated campaigns whose particle factor changes by a known amount. With
a real record it tests NOx at arbitrary dates from that year on, with and without a planted fall.

docs/proven.md has the main results. Its four other records gave these false alarms and found the
planted fall this often, in 51 dates: Cromwell Road in 2009, 2 and 51; Marylebone Road in 2023, 1
and 45; Zürich's Stampfenbachstrasse in 2017, 3 and 25; Stockholm's Hornsgatan without weather, 0
and 16.

In the simulated campaigns the factor changes by −50 to +20 %, follows the temperature, and is
measured by drifting instruments. NOx, which does not change, got a verdict of change in 1.5 %. A
search found 55 of the 57 falls of 30 % or more, always with the true date in its interval. With
exact instruments and no effect of temperature the intervals are too wide, and cover in about 99 %.
"""

import sys
from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.result import StreetResult
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.api import run_analysis
from kerbwatch.cli.demo_drift import with_modest_drift
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.shipped import station_template
from kerbwatch.config.simulation import FleetChange
from kerbwatch.config.station import Station
from kerbwatch.model.results import NO_CLEAR_CHANGE, Change
from kerbwatch.model.time import DAY_MS, HOUR_MS, WEEK_MS, parse_time
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.change import change
from kerbwatch.simulation.history import past_readings, streets_by_site

SEEDS = range(1001, 1201)  # the prior weights were chosen on lower ones
WEEKS = 8  # on each side of a simulated change
LEAST_COVERED, MOST_COVERED = 0.92, 0.98
MOST_FALSE, LEAST_FOUND = 0.10, 0.75
PLANTED = 0.7
_INSTRUMENTS = ("kerb-nox", "kerb-cpc", "roof-nox", "roof-cpc", "roof-wind")
_WINDIER = 1.2  # the ratio of two months' mean wind speeds


@cache
def _station() -> Station:
    station = with_modest_drift(load_station_file(station_template("street")))
    drifts = tuple(one for one in station.simulation.drifts if one.instrument in _INSTRUMENTS)
    return replace(
        station,
        instruments={name: station.instruments[name] for name in _INSTRUMENTS},
        analysis=replace(station.analysis, interval_ms=HOUR_MS),
        simulation=replace(station.simulation, drifts=drifts, percent_per_degree={"pn": -3}),
    )


def simulate(seed: int) -> tuple[Campaign, float]:
    """Return a campaign whose particle factor changes at its `split_ms`, and after / before.

    The instruments drift as the demo's do, and the factor also follows the temperature.
    """
    random = np.random.default_rng(seed)
    split_ms = parse_time("2013-01-01", "UTC") + int(random.integers(365)) * DAY_MS
    ratio = float(random.uniform(0.5, 1.2))
    changes = (FleetChange(split_ms, {"pn": ratio}),)
    station = replace(_station(), simulation=replace(_station().simulation, fleet_changes=changes))
    times_ms = range(split_ms - WEEKS * WEEK_MS, split_ms + WEEKS * WEEK_MS, HOUR_MS)
    streets = streets_by_site(station, seed)
    kerb, roof = (
        interval_means(past_readings(streets[site], station, site, times_ms, seed), HOUR_MS, 0.75)
        for site in ("kerb", "roof")
    )
    means = StreetMeans(
        interval_ms=HOUR_MS, kerbside=kerb.values, background=roof.values, wind=roof.values
    )
    street = replace(station.streets["main"], methods=("change",), sector=None, split_ms=split_ms)
    return assemble(means, AnalysisSettings.of_street(station, street)), ratio


def _changes(campaign: Campaign, split_ms: int | None, *wanted: Collection[str]) -> list[Change]:
    """Test the series that are named by their quantity and `of`."""
    settings = replace(campaign.settings, split_ms=split_ms)
    campaign = replace(campaign, settings=settings, wants_hourly_results=False)
    return change(campaign, lambda series: (series.quantity, series.of) in wanted).changes


def _around(campaign: Campaign, time_ms: int, weeks: int) -> Campaign:
    return campaign.between(time_ms - weeks * WEEK_MS, time_ms + weeks * WEEK_MS)


def judge_simulated(campaign: Campaign, ratio: float) -> dict[str, bool]:
    split_ms, percent = campaign.settings.split_ms, 100 * (ratio - 1)
    assert split_ms
    found = {}
    for weeks in (WEEKS // 2, WEEKS):
        part = _around(campaign, split_ms, weeks)
        for one in _changes(part, split_ms, ("pn", "increment"), ("pn", "ratio")):
            found[f"covered, ±{weeks} weeks, {one.of}"] = one.low <= percent <= one.high
    for when, time_ms in (("at the date", split_ms), ("in a search", None)):
        changes = _changes(campaign, time_ms, ("nox", "kerbside"))
        found[f"a false change of NOx {when}"] = any(
            one.verdict != NO_CLEAR_CHANGE for one in changes
        )
    months = _around(campaign, split_ms, 4)
    speed, is_after = months.ambient.column("wind_speed"), months.start_ms >= split_ms
    if abs(np.log(np.nanmean(speed[is_after]) / np.nanmean(speed[~is_after]))) > np.log(_WINDIER):
        (one,) = _changes(months, split_ms, ("nox", "increment"))
        found["a false change of NOx between a calm and a windy month"] = (
            one.verdict != NO_CLEAR_CHANGE
        )
    if ratio <= PLANTED:
        falls = [one for one in _changes(campaign, None, ("pn", "ratio")) if one.verdict == "fell"]
        found["a fall of 30 % or more is found by a search"] = bool(falls)
        for one in falls:
            assert one.at_low_ms and one.at_high_ms
            found["its date is in the interval"] = one.at_low_ms <= split_ms <= one.at_high_ms
            found["its date is right to two days"] = abs(one.at_ms - split_ms) <= 2 * DAY_MS
    return found


def _judge_seed(seed: int) -> dict[str, bool]:
    return judge_simulated(*simulate(seed))


def report_simulated(results: list[dict[str, bool]]) -> bool:
    by_name = defaultdict(list)
    for result in results:
        for name, holds in result.items():
            by_name[name].append(holds)
    for name, own in by_name.items():
        print(f"{name}: {np.mean(own):.1%} of {len(own)}")
    covered = [one for name, own in by_name.items() if name.startswith("covered") for one in own]
    print(f"covered, all four: {np.mean(covered):.1%}")
    return bool(LEAST_COVERED <= np.mean(covered) <= MOST_COVERED)


def report_real(campaign: Campaign, from_ms: int) -> bool:
    """Test every fifth day whose whole window lies between `from_ms` and the record's end."""
    holds, nox = True, ("nox", "kerbside")
    from_ms = max(from_ms, int(campaign.start_ms[0]))
    for weeks in (4, 8, 26):
        rows = []
        last_ms = int(campaign.start_ms[-1]) - weeks * WEEK_MS
        for split_ms in range(from_ms + weeks * WEEK_MS, last_ms, 5 * DAY_MS):
            part = _around(campaign, split_ms, weeks)
            lowered = part.site.column("nox") * np.where(part.start_ms >= split_ms, PLANTED, 1)
            planted = replace(part, site=Frame(part.start_ms, {"nox": lowered}))
            runs = [
                [one.verdict for one in _changes(own, time_ms, nox)]
                for time_ms in (split_ms, None)
                for own in (part, planted)
            ]
            if all(runs):
                as_is, with_fall, searched, searched_with_fall = runs
                is_false, is_false_in_search = (
                    own != [NO_CLEAR_CHANGE] for own in (as_is, searched)
                )
                rows.append(
                    (
                        is_false,
                        "fell" in with_fall,
                        is_false_in_search,
                        "fell" in searched_with_fall,
                    )
                )
        if rows:
            false, found, false_in_search, found_in_search = np.mean(rows, axis=0)
            print(
                f"±{weeks} weeks, {len(rows)} dates: a change in {false:.1%}, the planted fall in"
                f" {found:.1%}; by a search, {false_in_search:.1%} and {found_in_search:.1%}"
            )
            holds &= weeks < 8 or (false <= MOST_FALSE and found >= LEAST_FOUND)
    return bool(holds)


def main(arguments: list[str]) -> bool:
    if not arguments:
        with ProcessPoolExecutor(2) as pool:
            return report_simulated(list(pool.map(_judge_seed, SEEDS)))
    kerbside, weather, year = arguments
    result = run_analysis({"kerbside": kerbside, "met": weather, "method": "slope"})
    assert isinstance(result, StreetResult)
    return report_real(result.campaign, parse_time(f"{year}-01-01", "UTC"))


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
