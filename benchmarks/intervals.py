"""How often each method's 95 % interval holds, over simulated campaigns: `make bench-intervals`.

A campaign is four weeks of a design, with a seed of its own, as hourly means of two readings. One
for `plume` is eight hours of single vehicles. Errors are correlated over hours to days.

With `--windows`, the factors of light and heavy vehicles are judged in shorter windows, which are
cut from the campaigns of `street` and `highway`.

They are other campaigns than those on which the widening of these intervals was chosen. A modelled
dilution is judged against the mean of the model's own four-week factors, and with the line source a
window's share rests on only 13 to 53 factors. docs/proven.md has the results. The whole run takes
about 12 minutes on two cores.
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.shipped import station_template
from kerbwatch.config.station import Station, Street
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.results import Factor
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import DAY_MS, HOUR_MS, SECOND_MS, parse_time
from kerbwatch.processing import plumes
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.dispatch import run_method
from kerbwatch.simulation import passing
from kerbwatch.simulation.history import past_readings, streets_by_site
from kerbwatch.simulation.truth import Truth

CAMPAIGNS = 200
LEAST, MOST = 0.90, 0.99
START_MS, DAYS = parse_time("2013-02-04", "UTC"), 28
_STEP_MS = HOUR_MS // 2
# By design, the quantities that are judged.
_JUDGED = {
    "street": ("nox", "co", "pn", "pn_10_100"),
    "highway": ("nox", "pn", "pm1", "pm_nonexhaust"),
    "rooftop": ("pn", "pn_10_100"),
    "canyon": ("bc", "pn"),
    "tunnel": ("co", "pn"),
    "passing": ("pn",),
}
_WITH_OWN_BIAS = ("slope", "dilution-model", "single-site", "pmf")
_TRUE_DILUTION = "dilution-model, true D"
_CLASS_METHODS = ("nox-tracer", "dilution-model")
_WINDOW_DAYS = (1, 2, 3, 5, 7, 14, DAYS)
_MOST_WINDOWS = 5  # of one length, from one campaign
_WINDOW_SEEDS = range(101, 201)  # the allowance for selection was chosen on seeds 1 to 60


class Row(NamedTuple):
    design: str
    method: str
    quantity: str
    fleet: str
    given: int  # campaigns
    bias: float  # of the long-run value
    half_width: float
    covered: float


def measure(design: str, seeds: range, workers: int = 1) -> list[Row]:
    if workers > 1:
        with ProcessPoolExecutor(workers) as pool:
            campaigns = list(pool.map(_factors, [design] * len(seeds), seeds))
    else:
        campaigns = [_factors(design, seed) for seed in seeds]
    found = defaultdict(list)
    for factor in (f for factors in campaigns for f in factors if f.quantity in _JUDGED[design]):
        found[factor.method, factor.quantity, factor.fleet].append(factor)
    rows = []
    for key, factors in found.items():
        value, low, high = np.array([(f.value, f.low, f.high) for f in factors]).T
        truth = passing.PN_PER_KG if design == "passing" else _truth(design)(factors[0])
        target = value.mean() if key[0] in _WITH_OWN_BIAS else truth
        shares = value.mean() / truth - 1, np.median(high - value) / truth
        rows.append(
            Row(design, *key, len(value), *shares, ((low < target) & (target < high)).mean())
        )
    return rows


@cache
def _station(design: str) -> Station:
    station = load_station_file(station_template(design))
    return replace(station, analysis=replace(station.analysis, interval_ms=HOUR_MS))


@cache
def _truth(design: str) -> Truth:
    """Of the design itself, and not of one campaign's vehicles: that of half a year."""
    station = _station(design)
    days = DAYS if design == "rooftop" else 182  # whose particles follow the season
    return Truth(station, next(iter(station.streets)), 0, START_MS, START_MS + days * DAY_MS)


def _factors(design: str, seed: int) -> list[Factor]:
    if design == "passing":
        return _of_plumes(seed)
    return _factors_between(design, _simulate(design, seed), START_MS, START_MS + DAYS * DAY_MS)


def _simulate(design: str, seed: int) -> dict[str, Frame]:
    """Return the hourly means of each site, and for `street` also the true dilution."""
    station, street = _station(design), _truth(design).street_with_true_nox_factors()
    times_ms = range(START_MS, START_MS + DAYS * DAY_MS, _STEP_MS)
    simulated, frames = streets_by_site(station, seed), {"": Frame()}
    for site in station.sites:
        series = past_readings(simulated[site], station, site, times_ms, seed)
        frames[site] = interval_means(series, HOUR_MS, 0.75).values
    if design == "street":
        middles_s = (np.array(times_ms) + _STEP_MS / 2) / 1000
        each = 1 / simulated[street.kerbside].dilution_m2_s(middles_s)
        dilution = 1 / np.reshape(each, (-1, 2)).mean(axis=1)
        frames[_TRUE_DILUTION] = Frame(np.array(times_ms[::2]), {"dilution": dilution})
    return frames


def _factors_between(
    design: str, frames: dict[str, Frame], from_ms: int, to_ms: int, only: tuple[str, ...] = ()
) -> list[Factor]:
    """Run the design's methods, or `only` those, on one period of a campaign."""
    station, street = _station(design), _truth(design).street_with_true_nox_factors()
    frames = {
        name: frame.reindex(frame.start_ms[frame.rows_between(from_ms, to_ms)])
        for name, frame in frames.items()
    }
    campaign = _campaign(station, street, frames)
    methods = only or [method for method in street.methods if method != "statistics"]
    factors = [factor for method in methods for factor in run_method(method, campaign).factors]
    if _TRUE_DILUTION in frames:
        street = replace(street, geometry=None)
        campaign = _campaign(station, street, frames, frames[_TRUE_DILUTION])
        factors += [
            Factor(_TRUE_DILUTION, f.quantity, f.fleet, f.unit, f.value, f.low, f.high, f.n)
            for f in run_method("dilution-model", campaign).factors
        ]
    return factors


def _class_factors_by_window(design: str, seed: int) -> list[tuple[int, Factor]]:
    """Return the class factors of windows that start at random hours, each with its days."""
    frames, random = _simulate(design, seed), np.random.default_rng(seed)
    for name, frame in frames.items():  # the size channels are not judged, and take long
        columns = {n: column for n, column in frame.columns.items() if not channel_diameter(n)}
        frames[name] = Frame(frame.start_ms, columns)
    found = []
    for days in _WINDOW_DAYS:
        windows = min(DAYS // days, _MOST_WINDOWS)
        for hour in random.integers(24 * (DAYS - days) + 1, size=windows).tolist():
            from_ms = START_MS + hour * HOUR_MS
            period = from_ms, from_ms + days * DAY_MS
            found += [
                (days, factor)
                for factor in _factors_between(design, frames, *period, _CLASS_METHODS)
                if factor.fleet in CLASSES and factor.quantity in _JUDGED[design]
            ]
    return found


def print_windows(design: str, seeds: range) -> None:
    """Print how many class factors were given in each length of window, and how many held."""
    found = [one for seed in seeds for one in _class_factors_by_window(design, seed)]
    long_run = defaultdict(list)
    for days, factor in found:
        if days == DAYS:
            long_run[factor.method, factor.quantity, factor.fleet].append(factor.value)
    holds = defaultdict(list)
    for days, factor in found:
        target = _truth(design)(factor)
        if factor.method in _WITH_OWN_BIAS:
            values = long_run[factor.method, factor.quantity, factor.fleet]
            target = float(np.mean(values)) if values else target
        holds[factor.method, factor.fleet, days].append(factor.low < target < factor.high)
    print(f"{design + ', covered of given':30}" + "".join(f"{d:11} d" for d in _WINDOW_DAYS))
    for method, fleet in sorted({key[:2] for key in holds}):
        cells = [holds[method, fleet, days] for days in _WINDOW_DAYS]
        texts = [f"{np.mean(cell):.0%} of {len(cell)}" if cell else "none" for cell in cells]
        print(f"{method:26}{fleet:4}" + "".join(f"{text:>13}" for text in texts), flush=True)


def _campaign(station: Station, street: Street, frames: dict[str, Frame], *more: Frame) -> Campaign:
    means = StreetMeans(
        interval_ms=station.analysis.interval_ms,
        kerbside=frames[street.kerbside],
        background=frames[street.background],
        wind=frames[street.wind_site],
        others=more,
    )
    campaign = assemble(means, AnalysisSettings.of_street(station, street))
    bore = station.streets.get(street.light_bore)
    return replace(
        campaign, light_bore=bore and _campaign(station, bore, frames), wants_hourly_results=False
    )


def _of_plumes(seed: int) -> list[Factor]:
    station, seconds = _station("street"), 8 * 3600
    street = replace(station.streets["main"], sector=None, methods=("plume",))
    values = dict(zip(("co2", "pn"), passing.vehicle_plumes(seed, seconds), strict=True))
    table = Table(Path(), SECOND_MS, START_MS + SECOND_MS * np.arange(seconds), values)
    campaign = _campaign(station, street, defaultdict(Frame))
    return run_method(
        "plume", replace(campaign, plumes=plumes.plumes_by_hour([table], street))
    ).factors


def main(designs: list[str]) -> int:
    """Each method is judged over all its rows, as one row of 200 is itself uncertain by 3 %."""
    print("design   method                  quantity       fleet     given    bias  ±95 %  covered")
    by_method = defaultdict(list)
    for design in designs or _JUDGED:
        for row in measure(design, range(1, CAMPAIGNS + 1), workers=2):
            kind = "fleet" if row.fleet == "all" else "by class or fuel"
            by_method[row.method.split(",")[0], kind].append(row)
            print(
                f"{row.design:9}{row.method:24}{row.quantity:15}{row.fleet:10}{row.given:5}"
                f"{row.bias:+8.1%}{row.half_width:7.1%}{row.covered:9.1%}",
                flush=True,
            )
    shares = {key: covered(rows) for key, rows in by_method.items()}
    for (method, kind), share in shares.items():
        print(f"{method}, {kind}: {share:.1%}{'' if LEAST <= share <= MOST else '  MISSED'}")
    return 0 if all(LEAST <= share <= MOST for share in shares.values()) else 1


def covered(rows: list[Row]) -> float:
    return float(np.average([row.covered for row in rows], weights=[row.given for row in rows]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--windows"]:
        for design in sys.argv[2:] or ("street", "highway"):
            print_windows(design, _WINDOW_SEEDS)
    else:
        sys.exit(main(sys.argv[1:]))
