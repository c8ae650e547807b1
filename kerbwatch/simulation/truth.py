"""The true emission factors of a simulated station, for comparison with its results.

A true factor is the street's total emission in the period, divided by its total traffic. That of a
size-resolved factor refers to the sizes that both sizers cover.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station, Street
from kerbwatch.model.methods import CLASSES, FUELS
from kerbwatch.model.results import Factor
from kerbwatch.model.sizes import SIZER_TOTALS, SizeClass, channel_diameter, is_size_class
from kerbwatch.simulation.history import streets_by_site
from kerbwatch.simulation.particles import moment_between

# By the power of the diameter: converts a moment in nm to a number, an area in m² or a volume
# in cm³.
_MOMENT_TO_UNIT = {0: 1.0, 2: math.pi * 1e-18, 3: math.pi / 6 * 1e-21}


def true_factor(
    fleet: Mapping[str, float], name: str, range_nm: tuple[float, float], per_decade: int
) -> float:
    """Return the true factor per km of the quantity `name`.

    `fleet` is a result of `Street.fleet_factors`. Size-resolved quantities are limited to the
    measured `range_nm`, in which there are `per_decade` channels per decade of diameter.
    """
    modes = [fleet[f"pn_mode{mode}"] for mode in (1, 2, 3)]
    diameter_nm = channel_diameter(name)
    if diameter_nm:
        half_width = 10 ** (0.5 / per_decade)
        number = moment_between(modes, diameter_nm / half_width, diameter_nm * half_width)
        return number * per_decade
    if name in SIZER_TOTALS:
        power = SIZER_TOTALS[name]
        return moment_between(modes, *range_nm, power) * _MOMENT_TO_UNIT[power]
    if is_size_class(name):
        sizes = SizeClass.parse(name)
        low_nm, high_nm = max(sizes.low_nm, range_nm[0]), min(sizes.high_nm, range_nm[1])
        return moment_between(modes, low_nm, high_nm, sizes.power) * _MOMENT_TO_UNIT[sizes.power]
    return fleet[name]


class Truth:
    """The true factors of one street of a simulated station, over a period."""

    def __init__(self, station: Station, street: str, seed: int, from_ms: int, to_ms: int) -> None:
        self._street = station.streets[street]
        self._period_s = (from_ms / 1000, to_ms / 1000)
        self._simulated_streets = streets_by_site(station, seed)
        self._factors_by_fleet: dict[str, dict[str, float]] = {}
        self._light_bore = station.streets.get(self._street.light_bore)
        self._sizers = [
            instrument.settings.sizer
            for site in self._street.sites
            for instrument in station.instruments_at(site)
            if isinstance(instrument.settings, SizerSettings)
        ]

    def fleet(self, name: str) -> dict[str, float]:
        """Return the true factors of "all" vehicles or of one class.

        In a tunnel those of gasoline come from the light bore, where they are measured.
        """
        if name not in self._factors_by_fleet:
            street = self._light_bore if self._light_bore and name == "gasoline" else self._street
            simulated = self._simulated_streets[street.kerbside]
            self._factors_by_fleet[name] = simulated.fleet_factors(*self._period_s, name)
        return self._factors_by_fleet[name]

    def __call__(self, factor: Factor) -> float:
        """Return the true value of a factor in its unit, over the sizes that all sizers cover."""
        fleet, sizers = self.fleet(factor.fleet), self._sizers
        if factor.quantity == "primary_no2":
            return fleet["no2"] / fleet["nox"]  # both are masses of NO2, so this is in mol/mol
        low_nm = max((sizer.grid.edges_nm[0] for sizer in sizers), default=0)
        high_nm = min((sizer.grid.edges_nm[-1] for sizer in sizers), default=0)
        per_decade = min((sizer.per_decade for sizer in sizers), default=1)
        per_km = true_factor(fleet, factor.quantity, (low_nm, high_nm), per_decade)
        if factor.unit.endswith("/g"):  # a ratio to NOx
            return per_km / fleet["nox"]
        return per_km / fleet["fuel"] if factor.unit.endswith("/kg") else per_km

    def street_with_true_nox_factors(self) -> Street:
        """Return the street's settings, with the true values for the NOx factors that it gives."""
        street = self._street
        changes: dict[str, Any] = {}
        if street.ef_nox_g_km:
            changes["ef_nox_g_km"] = self.fleet("all")["nox"]
        if street.ef_nox_by_class_g_km:
            changes["ef_nox_by_class_g_km"] = tuple(self.fleet(name)["nox"] for name in CLASSES)
        if street.ef_nox_by_fuel_g_km:
            changes["ef_nox_by_fuel_g_km"] = tuple(self.fleet(name)["nox"] for name in FUELS)
        return replace(street, **changes)
