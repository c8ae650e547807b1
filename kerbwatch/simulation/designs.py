"""The vehicles and the dilution of the five street designs, each modelled on a published study.

A value for which no source is given is chosen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kerbwatch.simulation.elementwise import Floats

_INLET_DOWNWIND_RAD = math.radians(165)


@dataclass(frozen=True, slots=True)
class Vehicle:
    """The true emission factors of one class of vehicles."""

    nox_g_km: float  # as NO2
    no2_share: float  # of the NOx, by moles
    co_g_km: float
    pn_km: float
    co2_g_km: float
    bc_g_km: float
    pm1_g_km: float
    pm25_g_km: float
    pm10_g_km: float
    mode_shares: tuple[float, float, float]  # of its particles, in the three traffic modes
    carbon_share: float  # of its fuel, by mass


@dataclass(frozen=True, slots=True)
class Design:
    """The two vehicle classes of a street, their flows, and how their exhaust is diluted.

    The function `dilution_m2_s` takes the east and north components of the wind in m/s, and then
    the flow of each class in vehicles per hour.
    """

    vehicles: tuple[Vehicle, Vehicle]
    dilution_m2_s: Callable[[Floats, Floats, Floats, Floats], Floats]
    # Each class's flow is a weighted sum of the light and the heavy flow of `Traffic`.
    flow_weights: tuple[tuple[float, float], tuple[float, float]] = ((1, 0), (0, 1))
    fleets: tuple[str, str] = ("ldv", "hdv")
    background_across_road: bool = False  # if so, some exhaust reaches the background site too
    pn_change_per_kelvin: float = 0.0  # relative change of the particle emission factors
    aitken_share: float = 0.75  # of the background's particles


def _wind_towards_inlet_ms(east_ms: Floats, north_ms: Floats) -> Floats:
    """Return the component of the wind that blows from the road towards the kerbside inlet."""
    return east_ms * math.sin(_INLET_DOWNWIND_RAD) + north_ms * math.cos(_INLET_DOWNWIND_RAD)


def _wind_above_calm_ms(east_ms: Floats, north_ms: Floats) -> Floats:
    """Return the wind speed with 1 m/s added in quadrature, so that it is never zero."""
    return np.sqrt(east_ms**2 + north_ms**2 + 1.0)


def _turbulence_ms(
    east_ms: Floats, north_ms: Floats, light_per_h: Floats, heavy_per_h: Floats
) -> Floats:
    """Return the turbulent velocity, adding the variances of convection, wind and vehicle wakes.

    A heavy vehicle makes as much turbulence as four cars.
    """
    wakes_m2_s2 = 0.06 * (light_per_h + 4 * heavy_per_h) / 2500
    return np.sqrt(0.1**2 + (0.1 * np.hypot(east_ms, north_ms)) ** 2 + wakes_m2_s2)


def _street_dilution(
    east_ms: Floats, north_ms: Floats, light_per_h: Floats, heavy_per_h: Floats
) -> Floats:
    """Return about the 6 m²/s of Wang et al. (2009). In a calm it is the same on both sides."""
    exposure = 1 + 0.6 * _wind_towards_inlet_ms(east_ms, north_ms) / _wind_above_calm_ms(
        east_ms, north_ms
    )
    return 14 * _turbulence_ms(east_ms, north_ms, light_per_h, heavy_per_h) / exposure


def _highway_dilution(
    east_ms: Floats, north_ms: Floats, light_per_h: Floats, heavy_per_h: Floats
) -> Floats:
    """Return the dilution beside an open road, where little exhaust reaches the upwind side."""
    exposure = 1 + 0.95 * np.tanh(_wind_towards_inlet_ms(east_ms, north_ms) / 0.8)
    return 32 * _turbulence_ms(east_ms, north_ms, light_per_h, heavy_per_h) / exposure


def _rooftop_dilution(east_ms: Floats, north_ms: Floats, _light: Floats, _heavy: Floats) -> Floats:
    """Return the dilution at a roof with the busy roads on one side. It depends only on wind."""
    exposure = 1 + 0.9 * _wind_towards_inlet_ms(east_ms, north_ms) / _wind_above_calm_ms(
        east_ms, north_ms
    )
    return 8 * _wind_above_calm_ms(east_ms, north_ms) / exposure


def _canyon_dilution(
    east_ms: Floats, north_ms: Floats, gasoline_per_h: Floats, diesel_per_h: Floats
) -> Floats:
    """Return 30 % of the open street's dilution, counting every vehicle as a light one."""
    light_per_h = gasoline_per_h + diesel_per_h
    return 0.3 * _street_dilution(east_ms, north_ms, light_per_h, np.zeros_like(light_per_h))


def _tunnel_dilution(
    _east: Floats, _north: Floats, light_per_h: Floats, heavy_per_h: Floats
) -> Floats:
    """Return the dilution in a tunnel, where only the vehicles move the air."""
    return 0.06 + 0.14 * np.sqrt((light_per_h + 4 * heavy_per_h) / 3800)


# NOx, PN and PM2.5 are from Wang et al. (2009, Table 6, urban), and PM1 and PM10 from Imhof et al.
# (2003, Table 1, Weststrasse). Krecl et al. (2017) quote the heavy BC factor from tunnel studies;
# the light one is chosen within their 3.2 to 17.8 mg/km. Wang's factors for the three modes do not
# add up to the totals, so only their proportions are used.
_CAR = Vehicle(
    nox_g_km=0.46,
    no2_share=0.2,
    co_g_km=1.5,
    pn_km=101e12,
    co2_g_km=180,
    bc_g_km=0.006,
    pm1_g_km=0.011,
    pm25_g_km=0.020,
    pm10_g_km=0.049,
    mode_shares=(23 / 94, 40 / 94, 31 / 94),
    carbon_share=0.85,
)
_LORRY = Vehicle(
    nox_g_km=11.9,
    no2_share=0.1,
    co_g_km=3.0,
    pn_km=2206e12,
    co2_g_km=900,
    bc_g_km=0.131,
    pm1_g_km=0.342,
    pm25_g_km=0.628,
    pm10_g_km=0.703,
    mode_shares=(208 / 2042, 1088 / 2042, 746 / 2042),
    carbon_share=0.87,
)
# Wang's highway for NOx and PN, and Imhof's Birrhard for PM.
_FAST_CAR = replace(
    _CAR, nox_g_km=0.70, pn_km=81e12, pm1_g_km=0.016, pm25_g_km=0.03, pm10_g_km=0.063
)
_FAST_LORRY = replace(
    _LORRY, nox_g_km=9.8, pn_km=1750e12, pm1_g_km=0.193, pm25_g_km=0.22, pm10_g_km=0.267
)
# Krecl et al. (2017, Table 4) for 2013, with the peaks of their two sources at 19 and 59 nm.
_GASOLINE = replace(_CAR, nox_g_km=0.2183, pn_km=35.2e12, bc_g_km=0.0025, mode_shares=(0.2, 0.8, 0))
_DIESEL = replace(_CAR, nox_g_km=1.51, pn_km=333.4e12, bc_g_km=0.0234, mode_shares=(0, 0, 1))
# Ban-Weiss et al. (2009) give factors per kg. The fuel use of 76 and 400 g/km is chosen.
_UPHILL_CAR = replace(_CAR, pn_km=3.9e14 * 0.076, co2_g_km=234.3)
_UPHILL_LORRY = replace(_LORRY, pn_km=3.3e15 * 0.4, co2_g_km=1270.4)

_TUNNEL = Design(
    (_UPHILL_CAR, _UPHILL_LORRY),
    _tunnel_dilution,
    flow_weights=((0.6, 0), (0, 0.7)),
    fleets=("gasoline", "diesel"),
)
DESIGNS = {
    "street": Design((_CAR, _LORRY), _street_dilution),
    "highway": Design(
        (_FAST_CAR, _FAST_LORRY),
        _highway_dilution,
        flow_weights=((0.88, 0), (0, 2.3)),
        background_across_road=True,
    ),
    # Janhäll et al. (2012) found 1.9e14 particles of 10 to 100 nm per gram of NOx, falling by 3 %
    # per kelvin.
    "rooftop": Design(
        (_CAR, _LORRY),
        _rooftop_dilution,
        flow_weights=((1, 0), (0, 1.15)),
        pn_change_per_kelvin=-0.03,
    ),
    "canyon": Design(
        (_GASOLINE, _DIESEL),
        _canyon_dilution,
        flow_weights=((0.33, 0), (0.03, 1.2)),
        fleets=("gasoline", "diesel"),
        aitken_share=0.2,
    ),
    "tunnel": _TUNNEL,
    # The tunnel's second bore, which is closed to lorries.
    "light bore": replace(_TUNNEL, flow_weights=((0.9, 0), (0, 0))),
}
