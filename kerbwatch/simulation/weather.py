"""The weather of the simulated street, that of a mild and windy coast. All values are chosen."""

import math

import numpy as np

from kerbwatch.simulation.elementwise import Floats, Values, maths_for
from kerbwatch.simulation.noise import Noise

_HOUR_S = 3600.0
_PREVAILING_RAD = math.radians(200)
_PREVAILING_MS = 2.0
# Passing lows add a vector that veers round the compass. It is the stronger of the two, so every
# direction occurs, and the wind drops where they oppose each other.
_VEERING_MS = 3.2
_VEERING_PERIOD_S = 33.7 * _HOUR_S
_GUSTINESS = 0.18


class Weather:
    """The weather, which is the same at all sites. A wind vector points into the wind.

    `hour_of_week` is the local time, in hours since the start of Monday.
    """

    def __init__(self, seed: int) -> None:
        self._veer = Noise(seed, "veer")
        self._veer_at_epoch_rad = math.pi * Noise(seed, "veer at epoch").white(0)
        self._strength = Noise(seed, "wind strength")
        self._meander = Noise(seed, "meander east"), Noise(seed, "meander north")
        self._gusts = Noise(seed, "gust east"), Noise(seed, "gust north"), Noise(seed, "gust up")
        self._air_mass = Noise(seed, "air mass")
        self._systems = Noise(seed, "pressure systems")
        self._fronts = Noise(seed, "fronts")
        self._showers = Noise(seed, "showers")
        self._mixing = Noise(seed, "mixing")

    def mean_wind_ms(self, time_s: Floats, hour_of_week: Floats) -> tuple[Floats, Floats]:
        """Return the east and north components of the wind without its gusts."""
        veer_rad = (
            self._veer_at_epoch_rad
            + math.tau * time_s / _VEERING_PERIOD_S
            + 0.6 * self._veer.smooth(time_s, 19 * _HOUR_S)
        )
        east_ms = _PREVAILING_MS * math.sin(_PREVAILING_RAD) + _VEERING_MS * np.sin(veer_rad)
        north_ms = _PREVAILING_MS * math.cos(_PREVAILING_RAD) + _VEERING_MS * np.cos(veer_rad)
        east_ms += 0.8 * self._meander[0].smooth(time_s, 2.3 * _HOUR_S)
        north_ms += 0.8 * self._meander[1].smooth(time_s, 2.9 * _HOUR_S)
        strength = np.exp(0.3 * self._strength.smooth(time_s, 29 * _HOUR_S))
        strength *= 1 + 0.15 * _daily_cycle(hour_of_week)
        return east_ms * strength, north_ms * strength

    def gusty_wind_ms(
        self, time_s: Values, east_ms: Values, north_ms: Values
    ) -> tuple[Values, Values, Values]:
        """Add gusts to a mean wind, and return its east, north and upward components."""
        gust_ms = _GUSTINESS * maths_for(east_ms).hypot(east_ms, north_ms)
        east, north, up = self._gusts
        return (
            east_ms + gust_ms * east.smooth(time_s, 6.1),
            north_ms + gust_ms * north.smooth(time_s, 5.3),
            0.5 * gust_ms * up.smooth(time_s, 1.9),
        )

    def temperature_c(self, time_s: Floats, hour_of_week: Floats) -> Floats:
        """Return the sum of an annual cycle, a daily cycle and changes of air mass."""
        summer: Floats = np.cos(math.tau * (time_s / (365.2425 * 24 * _HOUR_S) - 0.56))
        air_mass: Floats = self._air_mass.smooth(time_s, 53 * _HOUR_S)
        return 9 + 8 * summer + 3 * _daily_cycle(hour_of_week) + 2.5 * air_mass

    def pressure_hpa(self, time_s: Floats) -> Floats:
        systems: Floats = self._systems.smooth(time_s, 61 * _HOUR_S)
        fronts: Floats = self._fronts.smooth(time_s, 11 * _HOUR_S)
        return 1008 + 8 * systems + 1.5 * fronts

    def rain_mm_h(self, time_s: Floats, pressure_hpa: Floats) -> Floats:
        """Return the rain rate. Showers are more frequent and heavier at low pressure."""
        lift: Floats = self._showers.smooth(time_s, 0.7 * _HOUR_S) + (1008 - pressure_hpa) / 25
        return np.maximum(0.0, 3.5 * (lift - 1.5))

    def rh_percent_and_o3_ppb(
        self, time_s: Floats, hour_of_week: Floats, rain_mm_h: Floats
    ) -> tuple[Floats, Floats]:
        """Return the relative humidity and the background ozone.

        They share one random signal, because air that is mixed down from aloft is both dry and rich
        in ozone.
        """
        daily_cycle, mixing = _daily_cycle(hour_of_week), self._mixing.smooth(time_s, 17 * _HOUR_S)
        # This daily cycle roughly offsets the temperature's, so absolute humidity changes little.
        rh_percent = 74 - 14 * daily_cycle - 4 * mixing
        rh_percent += (99 - rh_percent) * rain_mm_h / (rain_mm_h + 0.5)
        return rh_percent, (28 + 10 * daily_cycle) * (1 + 0.2 * mixing)


def water_mmol_mol(rh_percent: Values, temperature_c: Values, pressure_hpa: Values) -> Values:
    """Return the mole fraction of water in moist air, by the Magnus formula over liquid water."""
    exponent = 17.62 * temperature_c / (243.12 + temperature_c)
    saturation_hpa = 6.112 * maths_for(exponent).exp(exponent)
    return 10 * rh_percent * saturation_hpa / pressure_hpa


def _daily_cycle(hour_of_week: Floats) -> Floats:
    """Return the daily cycle: 1 at 15:00 and -1 at 03:00."""
    return np.cos(math.tau * (hour_of_week - 15) / 24)
