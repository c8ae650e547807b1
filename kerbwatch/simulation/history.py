"""Past readings for a simulated station, computed from the street without any driver."""

import zlib
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station
from kerbwatch.model.readings import Series
from kerbwatch.simulation.drift import InstrumentErrors, check_errors
from kerbwatch.simulation.elementwise import Values
from kerbwatch.simulation.particles import MODES, moment_between
from kerbwatch.simulation.street import SOOT_EXPONENT, Air, Street

# Each quantity in kerbwatch's unit. The factors are the mass of 1 ppb or 1 ppm at 20 °C and
# 1013.25 hPa. They are written out so that no conversion is shared with the drivers.
_FROM_AIR: dict[str, Callable[[Air], float]] = {
    "nox": lambda air: 1.9125 * (air.no_ppb + air.no2_ppb),
    "no": lambda air: 1.2474 * air.no_ppb,
    "no2": lambda air: 1.9125 * air.no2_ppb,
    "co": lambda air: 1.1644 * air.co_ppm,
    "o3": lambda air: 1.9953 * air.o3_ppb,
    "co2": lambda air: air.co2_ppm,
    "bc": lambda air: air.bc_ug_m3,
    "bc_470": lambda air: air.bc_ug_m3 * (880 / 470) ** (SOOT_EXPONENT - 1),
    "bc_950": lambda air: air.bc_ug_m3 * (880 / 950) ** (SOOT_EXPONENT - 1),
    "pm1": lambda air: air.pm1_ug_m3,
    "pm25": lambda air: air.pm25_ug_m3,
    "pm10": lambda air: air.pm10_ug_m3,
    "pn": lambda air: air.pn_cm3,
    "wind_speed": lambda air: air.wind_speed_ms,
    "wind_direction": lambda air: air.wind_direction_deg,
    "temperature": lambda air: air.temperature_c,
    "rh": lambda air: air.rh_percent,
    "pressure": lambda air: air.pressure_hpa,
    "precipitation": lambda air: air.rain_mm_h,
    "road_wetness": lambda air: 1.0 * (air.rain_mm_h > 0),
}
STREET_QUANTITIES = frozenset({*_FROM_AIR, "ldv", "hdv", "traffic"})
# A reading's standard deviation has a fixed and a relative part. All these values are chosen.
_NOISE_FLOOR = {"nox": 1.0, "no": 0.5, "no2": 1.0, "co": 0.02, "co2": 1.0, "o3": 1.0, "pn": 0.0}
_NOISE_FLOOR |= {"bc": 0.05, "bc_470": 0.05, "bc_950": 0.05, "pm1": 2.0, "pm25": 2.0, "pm10": 2.0}
_RELATIVE_NOISE = 0.01
_PER_COUNT_CM3 = 25.0  # the dN/dlogDp that one count of a scan stands for


def measured_values(
    street: Street, role: str, errors: InstrumentErrors, names: Iterable[str], time_s: float
) -> dict[str, float]:
    """Return the traffic flows, and those of the named quantities that the street's air has.

    They have the instrument's errors, but no noise.
    """
    air = errors.measured_air(street.air(role, time_s), time_s)
    values = {name: _FROM_AIR[name](air) for name in names if name in _FROM_AIR}
    return _traffic(street, errors, time_s) | values


def _traffic(street: Street, errors: InstrumentErrors, time_s: Values) -> dict[str, Values]:
    light, heavy = street.vehicles_per_h(time_s)
    return errors.counted_flows({"ldv": light, "hdv": heavy, "traffic": light + heavy}, time_s)


def streets_by_site(station: Station, seed: int) -> dict[str, Street]:
    """Return the simulated street of each site. All share one, except in a tunnel's light bore."""
    check_errors(station)
    light_bore_sites: set[str] = set()
    for street in station.streets.values():
        if street.light_bore:
            bore = station.streets[street.light_bore]
            light_bore_sites.update((bore.kerbside, bore.background))
    main = Street(seed, station.timezone, station.design, station.simulation)
    light_bore = Street(seed, station.timezone, "light bore", station.simulation)
    return {site: light_bore if site in light_bore_sites else main for site in station.sites}


def past_readings(
    street: Street, station: Station, site: str, times_ms: range, seed: int = 0
) -> list[Series]:
    """Return a series for each instrument of the site, with a noisy reading at each time.

    The instruments' errors are those of `station.simulation`. The fleet and the background are
    those of `street`, which should come from `streets_by_site` for the same station.
    """
    role = station.sites[site].role.value
    rows = len(times_ms)
    middles_s = (np.array(times_ms) + times_ms.step / 2) / 1000
    true_air = street.air(role, middles_s, times_ms.step / 1000)
    series = []
    for instrument in station.instruments_at(site):
        random = np.random.default_rng(
            [zlib.crc32(f"{seed} {instrument.name}".encode()), times_ms.start]
        )
        errors = InstrumentErrors(station.simulation, instrument)
        air = errors.measured_air(true_air, middles_s)
        air_quantities = [name for name in instrument.quantities if name in _FROM_AIR]
        if isinstance(instrument.settings, SizerSettings):
            columns = _noisy_spectra(instrument.settings, air, rows, random)
        elif air_quantities:
            columns = {name: _noisy_column(name, air, rows, random) for name in air_quantities}
        else:
            flows = _traffic(street, errors, middles_s)
            counted = (name for name in instrument.quantities if name in flows)
            columns = {name: np.full(rows, flows[name]).round(1).tolist() for name in counted}
        series.append(Series(instrument.name, times_ms.step, list(times_ms), columns, [()] * rows))
    return series


def _noisy_column(
    name: str, air: Air, rows: int, random: np.random.Generator
) -> list[float | None]:
    values = np.full(rows, _FROM_AIR[name](air), float)
    if name in _NOISE_FLOOR:
        deviations = np.hypot(_NOISE_FLOOR[name], _RELATIVE_NOISE * values)
        values += deviations * random.normal(size=rows)
    return list(values.round(4).tolist())


def _noisy_spectra(
    settings: SizerSettings, air: Air, rows: int, random: np.random.Generator
) -> dict[str, list[float | None]]:
    """Return dN/dlogDp in each of the sizer's channels, with Poisson counting noise."""
    sizer, each_mode = settings.sizer, np.eye(len(MODES)).tolist()
    shares = []  # the fraction of each mode that lies in each channel
    for low_nm, high_nm in pairwise(sizer.grid.edges_nm):
        shares.append([moment_between(mode, low_nm, high_nm) for mode in each_mode])
    modes_cm3 = np.array([np.full(rows, mode) for mode in air.modes_cm3])
    spectra = np.array(shares) @ modes_cm3 * sizer.per_decade
    counted = random.poisson(spectra / _PER_COUNT_CM3) * _PER_COUNT_CM3
    return dict(zip(sizer.grid.names, counted.tolist(), strict=True))
