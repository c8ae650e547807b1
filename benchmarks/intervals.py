"""How often each method's 95 % interval holds, over simulated campaigns: `make bench-intervals`.

A campaign is four weeks of a design, with a seed of its own, as hourly means of two readings. One
for `plume` is eight hours of single vehicles. Errors are correlated over hours to days.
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
from kerbwatch.model.results import Factor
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
    station, street = _station(design), _truth(design).street_with_true_nox_factors()
    times_ms = range(START_MS, START_MS + DAYS * DAY_MS, _STEP_MS)
    simulated, frames = streets_by_site(station, seed), {"": Frame()}
    for site in station.sites:
        series = past_readings(simulated[site], station, site, times_ms, seed)
        frames[site] = interval_means(series, HOUR_MS, 0.75).values
    campaign = _campaign(station, street, frames)
    methods = [method for method in street.methods if method != "statistics"]
    factors = [factor for method in methods for factor in run_method(method, campaign).factors]
    if design == "street":
        each = [
            1 / simulated[street.kerbside].dilution_m2_s((ms + _STEP_MS / 2) / 1000)
            for ms in times_ms
        ]
        own = Frame(campaign.start_ms, {"dilution": 1 / np.reshape(each, (-1, 2)).mean(axis=1)})
        campaign = _campaign(station, replace(street, geometry=None), frames, own)
        found = run_method("dilution-model", campaign).factors
        factors += [
            Factor(_TRUE_DILUTION, f.quantity, f.fleet, f.unit, f.value, f.low, f.high, f.n)
            for f in found
        ]
    return factors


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
    sys.exit(main(sys.argv[1:]))
