"""What the street truly emitted, under the names that results have."""

import math
from collections.abc import Mapping

from kerbwatch.model.sizes import SIZER_TOTALS, SizeClass, channel_diameter, is_size_class
from kerbwatch.simulation.particles import moment_between

# From nm² and nm³ summed over particles to m² and cm³.
_EMITTED = {0: 1.0, 2: math.pi * 1e-18, 3: math.pi / 6 * 1e-21}


def true_factor(
    fleet: Mapping[str, float], name: str, range_nm: tuple[float, float], per_decade: int
) -> float:
    """`fleet` is `Street.fleet_factors`. Sizes are those of the range and channels measured."""
    modes = [fleet[f"pn_mode{mode}"] for mode in (1, 2, 3)]
    if diameter_nm := channel_diameter(name):
        half = 10 ** (0.5 / per_decade)
        return moment_between(modes, diameter_nm / half, diameter_nm * half) * per_decade
    if name in SIZER_TOTALS:
        return moment_between(modes, *range_nm, SIZER_TOTALS[name]) * _EMITTED[SIZER_TOTALS[name]]
    if is_size_class(name):
        one = SizeClass.parse(name)
        low_nm, high_nm = max(one.low_nm, range_nm[0]), min(one.high_nm, range_nm[1])
        return moment_between(modes, low_nm, high_nm, one.power) * _EMITTED[one.power]
    return fleet[name]
