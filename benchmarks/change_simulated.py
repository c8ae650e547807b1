"""The method `change` on simulated campaigns with a known change of the fleet."""

from dataclasses import replace
from functools import cache

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.shipped import station_template
from kerbwatch.config.simulation import FleetChange, Simulation
from kerbwatch.config.station import Station
from kerbwatch.model.time import DAY_MS, HOUR_MS, parse_time
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.campaign import Campaign
from kerbwatch.simulation.history import past_readings, streets_by_site

WEEKS = 8  # on each side of the change
_INSTRUMENTS = ("kerb-nox", "kerb-cpc", "roof-nox", "roof-cpc", "roof-wind")


@cache
def _station() -> Station:
    station = load_station_file(station_template("street"))
    return replace(
        station,
        instruments={name: station.instruments[name] for name in _INSTRUMENTS},
        analysis=replace(station.analysis, interval_ms=HOUR_MS),
    )


def simulate(seed: int) -> tuple[Campaign, float]:
    """Return a campaign whose particle factor changes at its `split_ms`, and after / before."""
    random = np.random.default_rng(seed)
    split_ms = parse_time("2013-01-01", "UTC") + int(random.integers(365)) * DAY_MS
    ratio = float(random.uniform(0.5, 1.2))
    simulation = Simulation(fleet_changes=(FleetChange(split_ms, {"pn": ratio}),))
    station = replace(_station(), simulation=simulation)
    times_ms = range(split_ms - 7 * WEEKS * DAY_MS, split_ms + 7 * WEEKS * DAY_MS, HOUR_MS)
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
