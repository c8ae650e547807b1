"""A street whose emission factors are known, in one of the five designs.

    kerbside = background + (n_light · EF_light + n_heavy · EF_heavy) / dilution

All volumes, including that of the dilution, are at 20 °C and 1013.25 hPa. The only chemistry is
that the street's NO lowers the ozone. With `ozone_chemistry`, as many moles of NO become NO2.

Dilution follows the wind and the traffic's own turbulence, by formulas that are not those of
`dilution-model`. There are plumes, gusts and instrument noise, and the emissions vary slowly by 10
%. Black carbon and PM1 vary together and the mass above 1 µm separately, so PM1 ≤ PM2.5 ≤ PM10
always holds. Only the TEOM and the black-carbon monitors respond with a delay. CO2 is a mole
fraction of moist air. Sonic temperatures leave water vapour out, and rain removes no pollutants.
The air depends only on the seed and the time.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import accumulate, pairwise
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from kerbwatch.config.simulation import Simulation
from kerbwatch.simulation.city import AIR_MOL_M3, City, Pollution
from kerbwatch.simulation.designs import DESIGNS
from kerbwatch.simulation.elementwise import Floats, Values, at_most, maths_for
from kerbwatch.simulation.exhaust import (
    CO2_G_MOL,
    CO_G_MOL,
    NO2_G_MOL,
    NO_G_MOL,
    Exhaust,
    Fleet,
)
from kerbwatch.simulation.noise import Noise
from kerbwatch.simulation.traffic import Traffic
from kerbwatch.simulation.weather import Weather, water_mmol_mol

# Everything except gusts and plumes is computed on a grid of times, the knots, and is interpolated
# linearly between them.
_KNOT_S = 300
_KNOTS_PER_TABLE = 1024  # they are computed together, which is much quicker than one by one


def _consecutive(*widths: int) -> list[slice]:
    """Return slices of these widths, each of which begins where the one before ends."""
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]


# The columns of a table of knots. The weather is °C, hPa, % RH, mm/h of rain, ppb of ozone, and the
# wind's east and north m/s.
(
    _WEATHER,
    _BACKGROUND,
    _KERBSIDE_BACKGROUND,
    _LIGHT_INCREMENT,  # this and the next are at the kerbside
    _HEAVY_INCREMENT,
    _LIGHT_EXHAUST,
    _HEAVY_EXHAUST,
) = _consecutive(7, *4 * [len(Pollution._fields)], *2 * [len(Exhaust._fields)])
_INVERSE_DILUTION = -2  # concentrations are proportional to it, so this is what is interpolated
_FAR_SIDE = -1  # the increment at the background site, divided by that at the kerbside
_CARBON_G_MOL = 12.011
_LIGHT_BORE_SEED_OFFSET = 7919  # makes the traffic of a tunnel's two bores independent
# Chosen: the NO from the street that halves the ozone.
_HALF_OZONE_NO_PPB = 50.0
# The absorption exponent of all black carbon. It is slightly above the 1 that an aethalometer's
# cross-sections assume, so that all its channels differ.
SOOT_EXPONENT = 1.1


@dataclass(frozen=True, slots=True)
class Air:
    """The true state of the air at an inlet. For an array of times, the values are arrays."""

    no_ppb: float
    no2_ppb: float
    co_ppm: float
    pn_cm3: float  # per cm³ at 20 °C and 1013.25 hPa
    temperature_c: float
    pressure_hpa: float
    wind_speed_ms: float
    wind_direction_deg: float  # where the wind comes from
    wind_up_ms: float
    modes_cm3: tuple[float, ...] = ()  # pn_cm3, split over particles.MODES
    o3_ppb: float = 0.0
    co2_ppm: float = 0.0  # of moist air
    h2o_mmol_mol: float = 0.0
    bc_ug_m3: float = 0.0  # masses are per m³ at 20 °C and 1013.25 hPa
    pm1_ug_m3: float = 0.0
    pm25_ug_m3: float = 0.0
    pm10_ug_m3: float = 0.0
    rh_percent: float = 0.0
    rain_mm_h: float = 0.0


class Street:
    """The air at a street's sites, as a pure function of the seed, the site and the time."""

    def __init__(
        self,
        seed: int = 0,
        timezone: str = "UTC",
        design: str = "street",
        simulation: Simulation | None = None,
    ) -> None:
        simulation = simulation or Simulation()
        self._zone, self.design = ZoneInfo(timezone), DESIGNS[design]
        fleet_seed = seed + _LIGHT_BORE_SEED_OFFSET if design == "light bore" else seed
        self._fleet = Fleet(fleet_seed, self.design, simulation)
        self._city, self._city_traffic = City(seed, simulation.background_source), Traffic(seed)
        self._weather = Weather(seed)
        self._has_ozone_chemistry = simulation.has_ozone_chemistry
        self._light_plumes = Noise(seed, "light plumes")
        self._heavy_plumes = Noise(seed, "heavy plumes")
        self._table = lru_cache(maxsize=10)(self._compute_table)
        self._emitted = lru_cache(maxsize=1)(self._compute_emitted)
        self._air = lru_cache(maxsize=32)(self._compute_air)

    def clear_caches(self) -> None:
        """Empty the caches, which hold about a month of computed values."""
        self._table.cache_clear()

    def air(self, role: str, time_s: Values, over_s: float = 0) -> Air:
        """Return the air at a Unix time, or at each of an array of times.

        The "weather" mast stands at the background site. `over_s` imitates a mean over that many
        seconds around the time: the plumes shrink with the square root of their number.
        """
        if role not in ("kerbside", "background", "weather"):
            raise ValueError(f'unknown role "{role}"; use "kerbside", "background" or "weather"')
        air_at = self._compute_air if isinstance(time_s, np.ndarray) else self._air
        return air_at(role == "kerbside", time_s, over_s)

    def vehicles_per_h(self, time_s: Values) -> tuple[Values, Values]:
        """Return the true flows of light and of heavy vehicles."""
        state = self._between_knots(time_s)
        return Exhaust(*state[_LIGHT_EXHAUST]).vehicles, Exhaust(*state[_HEAVY_EXHAUST]).vehicles

    def dilution_m2_s(self, time_s: Values) -> Values:
        """Return the air flow per metre of street that dilutes the exhaust at the kerbside."""
        return 1 / self._between_knots(time_s)[_INVERSE_DILUTION]

    def fleet_factors(self, start_s: float, end_s: float, fleet: str = "all") -> dict[str, float]:
        """Return the true factors of a period: the total emission divided by the total traffic.

        "nox" (as NO2), "no", "no2", "co", "co2", "bc", "pm1", "pm25" and "pm10" are in g/km, and
        "pn" is in 1/km, as are its parts "pn_mode1", "pn_mode2" and "pn_mode3". "fuel" is in kg/km.
        `fleet` may be one of the design's two classes.
        """
        if not end_s > start_s:
            raise ValueError(f"the period must end after it starts, not span {start_s} to {end_s}")
        totals = [0.0] * len(Exhaust._fields)
        class_particles, fuel_g = [0.0, 0.0], 0.0
        for kind, emitted in enumerate(self._emitted(start_s, end_s)):
            if fleet in ("all", self.design.fleets[kind]):
                totals = [total + own for total, own in zip(totals, emitted, strict=True)]
                class_particles[kind] = emitted.particles
                carbon_g = (emitted.co2_mol + emitted.co_mol) * _CARBON_G_MOL
                fuel_g += carbon_g / self.design.vehicles[kind].carbon_share
        vehicles = Exhaust(*totals).vehicles
        mean = Exhaust(*(total / vehicles for total in totals))
        modes = self._fleet.modes(*(total / vehicles for total in class_particles))
        return {
            "nox": (mean.no_mol + mean.no2_mol) * NO2_G_MOL,
            "no": mean.no_mol * NO_G_MOL,
            "no2": mean.no2_mol * NO2_G_MOL,
            "co": mean.co_mol * CO_G_MOL,
            "co2": mean.co2_mol * CO2_G_MOL,
            "bc": mean.bc_g,
            "bc_traffic": mean.bc_g,
            "pm1": mean.pm1_g,
            "pm25": mean.pm25_g,
            "pm10": mean.pm10_g,
            "pm_nonexhaust": mean.pm10_g - mean.pm1_g,
            "pm_coarse": mean.pm10_g - mean.pm25_g,
            "fuel": fuel_g / vehicles / 1000,
            "pn": mean.particles,
            **{f"pn_mode{number}": factor for number, factor in enumerate(modes, start=1)},
        }

    def _compute_emitted(self, start_s: float, end_s: float) -> list[Exhaust]:
        """Return each class's exhaust, integrated over the seconds of a period."""
        knots_s = _KNOT_S * np.arange(math.floor(start_s / _KNOT_S), math.ceil(end_s / _KNOT_S) + 1)
        edges_s = knots_s.clip(start_s, end_s)
        # Emission is linear between knots, so its value at the midpoint integrates it exactly.
        totals = self._between_knots((edges_s[:-1] + edges_s[1:]) / 2) @ np.diff(edges_s)
        return [Exhaust(*totals[columns].tolist()) for columns in (_LIGHT_EXHAUST, _HEAVY_EXHAUST)]

    def _between_knots(self, time_s: Values) -> Values:
        """Return the value of each column of the knots, interpolated to the time or times."""
        index, fraction = divmod(time_s / _KNOT_S, 1)
        if not isinstance(time_s, np.ndarray):
            number, row = divmod(int(index), _KNOTS_PER_TABLE)
            before, after = self._table(number)[row : row + 2]
            return (before + (after - before) * fraction).tolist()
        index = index.astype(np.int64)
        numbers, rows = np.divmod(index, _KNOTS_PER_TABLE)
        if len(np.unique(numbers)) == 1:
            knots = self._table(int(numbers[0]))
        else:  # the times may be far apart, so compute only the knots that they need
            needed = np.union1d(index, index + 1)
            knots, rows = self._compute_knots(needed), np.searchsorted(needed, index)
        before, after = knots[rows].T, knots[rows + 1].T
        return before + (after - before) * fraction

    def _compute_air(self, at_kerbside: bool, time_s: Values, over_s: float) -> Air:
        state = self._between_knots(time_s)
        exposure = 1.0 if at_kerbside else state[_FAR_SIDE]
        # For speed these are plain lists in the order of `Pollution`: NO is first and PN is last.
        pollution = city = state[_KERBSIDE_BACKGROUND if at_kerbside else _BACKGROUND]
        traffic_cm3 = self._fleet.modes(0.0, 0.0)
        if at_kerbside or self.design.background_across_road:
            # Heavy vehicles are few, so their plumes are rarer and stand higher above their mean.
            light_plume = exposure * self._light_plumes.bursts(time_s, 2.3, 2.5, over_s)
            heavy_plume = exposure * self._heavy_plumes.bursts(time_s, 4.7, 6, over_s)
            lights, heavies = state[_LIGHT_INCREMENT], state[_HEAVY_INCREMENT]
            pollution = [
                background + light * light_plume + heavy * heavy_plume
                for background, light, heavy in zip(city, lights, heavies, strict=True)
            ]
            traffic_cm3 = self._fleet.modes(lights[-1] * light_plume, heavies[-1] * heavy_plume)
        aitken = self.design.aitken_share
        no_ppb, no2_ppb, co_ppm, co2_ppm, bc, pm1, pm25, pm10, pn_cm3 = pollution
        temperature_c, pressure_hpa, rh_percent, rain_mm_h, o3_ppb, *wind_ms = state[_WEATHER]
        east_ms, north_ms, up_ms = self._weather.gusty_wind_ms(time_s, *wind_ms)
        street_no_ppb = no_ppb - city[0]
        reacted_ppb = o3_ppb * street_no_ppb / (_HALF_OZONE_NO_PPB + street_no_ppb)
        if self._has_ozone_chemistry:
            reacted_ppb = at_most(reacted_ppb, street_no_ppb)
            no_ppb, no2_ppb = no_ppb - reacted_ppb, no2_ppb + reacted_ppb
        maths = maths_for(time_s)
        return Air(
            no_ppb=no_ppb,
            no2_ppb=no2_ppb,
            co_ppm=co_ppm,
            pn_cm3=pn_cm3,
            temperature_c=temperature_c,
            pressure_hpa=pressure_hpa,
            wind_speed_ms=maths.hypot(east_ms, north_ms),
            wind_direction_deg=(maths.degrees(maths.atan2(east_ms, north_ms)) + 360) % 360,
            wind_up_ms=up_ms,
            modes_cm3=(*traffic_cm3, city[-1] * aitken, city[-1] * (1 - aitken)),
            o3_ppb=o3_ppb - reacted_ppb,
            co2_ppm=co2_ppm,
            h2o_mmol_mol=water_mmol_mol(rh_percent, temperature_c, pressure_hpa),
            bc_ug_m3=bc,
            pm1_ug_m3=pm1,
            pm25_ug_m3=pm25,
            pm10_ug_m3=pm10,
            rh_percent=rh_percent,
            rain_mm_h=rain_mm_h,
        )

    def _compute_table(self, number: int) -> Floats:
        """Return one table of knots. Its last row is the first of the next."""
        return self._compute_knots(number * _KNOTS_PER_TABLE + np.arange(_KNOTS_PER_TABLE + 1))

    def _compute_knots(self, indices: NDArray[np.int64]) -> Floats:
        """Return a row for each of these knots, which are counted from the Unix epoch."""
        time_s = _KNOT_S * indices.astype(np.float64)
        hour = _local_hour_of_week(time_s, self._zone)
        east_ms, north_ms = self._weather.mean_wind_ms(time_s, hour)
        temperature_c = self._weather.temperature_c(time_s, hour)
        pressure_hpa = self._weather.pressure_hpa(time_s)
        rain_mm_h = self._weather.rain_mm_h(time_s, pressure_hpa)
        rh_percent, o3_ppb = self._weather.rh_percent_and_o3_ppb(time_s, hour, rain_mm_h)
        light, heavy = self._fleet.exhaust(time_s, hour, temperature_c)
        flows = light.vehicles, heavy.vehicles
        dilution_m2_s = self.design.dilution_m2_s(east_ms, north_ms, *flows)
        far_side_m2_s = self.design.dilution_m2_s(-east_ms, -north_ms, *flows)
        city_light, city_heavy = self._city_traffic.vehicles_per_h(time_s, hour)
        background, kerbside_background = self._city.backgrounds(
            time_s, city_light + city_heavy, water_mmol_mol(rh_percent, temperature_c, pressure_hpa)
        )
        columns = np.broadcast_arrays(
            *(temperature_c, pressure_hpa, rh_percent, rain_mm_h, o3_ppb, east_ms, north_ms),
            *background,
            *kerbside_background,
            *_increment(light, dilution_m2_s),
            *_increment(heavy, dilution_m2_s),
            *light,
            *heavy,
            1 / dilution_m2_s,
            dilution_m2_s / far_side_m2_s if self.design.background_across_road else 0.0,
        )
        return np.column_stack(columns)


def _local_hour_of_week(times_s: Floats, zone: ZoneInfo) -> Floats:
    """Return the local time in hours since the start of Monday."""
    local = (datetime.fromtimestamp(time_s, zone) for time_s in times_s.tolist())
    return np.array([24 * one.weekday() + one.hour + one.minute / 60 for one in local])


def _increment(exhaust: Exhaust, dilution_m2_s: Floats) -> Pollution:
    """Return the concentrations that this exhaust adds at this dilution."""
    air_m3 = dilution_m2_s * 1000 * 3600  # over a kilometre and an hour, like the exhaust
    air_mol = air_m3 * AIR_MOL_M3
    return Pollution(
        exhaust.no_mol / air_mol * 1e9,
        exhaust.no2_mol / air_mol * 1e9,
        exhaust.co_mol / air_mol * 1e6,
        exhaust.co2_mol / air_mol * 1e6,
        exhaust.bc_g / air_m3 * 1e6,
        exhaust.pm1_g / air_m3 * 1e6,
        exhaust.pm25_g / air_m3 * 1e6,
        exhaust.pm10_g / air_m3 * 1e6,
        exhaust.particles / air_m3 / 1e6,
    )
