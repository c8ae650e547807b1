"""The traffic in the simulated street.

The hourly shapes are chosen. They average about 2500 vehicles an hour over a week, 4.1 % of them
heavy, which gives the urban fleet NOx factor of Wang et al. (2009), 0.93 g/km.
"""

import numpy as np

from kerbwatch.simulation.elementwise import Floats
from kerbwatch.simulation.noise import Noise

# Vehicles per hour, for the local hours 0-11 and 12-23.
# fmt: off
_LIGHT_WEEKDAY = (
     750,  450,  320,  280,  380,  900, 2450, 4150, 4450, 3500, 3100, 3150,
    3250, 3350, 3750, 4400, 4600, 4000, 3150, 2400, 2050, 1950, 1700, 1200,
)
_LIGHT_SATURDAY = (
    1500, 1250, 1050,  900,  750,  650,  750, 1000, 1500, 2200, 2800, 3150,
    3300, 3300, 3200, 3050, 3000, 3050, 2800, 2200, 1850, 1800, 1900, 1850,
)
_LIGHT_SUNDAY = (
    1650, 1400, 1150, 1000,  800,  650,  600,  700,  950, 1450, 2050, 2500,
    2800, 2950, 3000, 3000, 2950, 2850, 2500, 2150, 1950, 1700, 1400, 1000,
)
_HEAVY_WEEKDAY = (
      26,   20,   19,   22,   36,   78,  165,  215,  235,  245,  245,  240,
     230,  225,  215,  185,  145,  110,   85,   66,   54,   47,   41,   33,
)
_HEAVY_SATURDAY = (
      28,   24,   22,   22,   25,   33,   47,   58,   68,   75,   78,   77,
      74,   70,   66,   62,   59,   56,   51,   45,   40,   37,   34,   30,
)
_HEAVY_SUNDAY = (
      25,   22,   19,   18,   18,   21,   27,   33,   39,   44,   48,   51,
      52,   52,   52,   52,   52,   51,   48,   45,   43,   40,   36,   30,
)
# fmt: on
_LIGHT_WEEK = 5 * _LIGHT_WEEKDAY + _LIGHT_SATURDAY + _LIGHT_SUNDAY
_HEAVY_WEEK = 5 * _HEAVY_WEEKDAY + _HEAVY_SATURDAY + _HEAVY_SUNDAY


class Traffic:
    """The weekly pattern of light and heavy vehicles, with slow random variation."""

    def __init__(self, seed: int) -> None:
        self._light = Noise(seed, "light traffic")
        self._heavy = Noise(seed, "heavy traffic")

    def vehicles_per_h(self, time_s: Floats, hour_of_week: Floats) -> tuple[Floats, Floats]:
        """Return the flows of light and of heavy vehicles. The hour is local, from Monday."""
        return (
            _typical_flow(_LIGHT_WEEK, hour_of_week)
            * (1 + 0.05 * self._light.smooth(time_s, 4700)),
            _typical_flow(_HEAVY_WEEK, hour_of_week)
            * (1 + 0.12 * self._heavy.smooth(time_s, 3100)),
        )


def _typical_flow(week: tuple[int, ...], hour_of_week: Floats) -> Floats:
    """Interpolate between hourly flows, each of which belongs to the middle of its hour."""
    return np.interp(hour_of_week, np.arange(len(week)) + 0.5, week, period=len(week))
