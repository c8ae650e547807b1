"""An open road as lines of point sources, after RLINE with the coefficients of AERMOD 21112.

`angle` is from the inlet's side of the road to where the wind comes from: at π the inlet is
straight downwind. Each array has a row for each interval.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from kerbwatch.config.methods import Road
from kerbwatch.processing.frame import Floats

_KARMAN, _GRAVITY_M_S2 = 0.4, 9.81
_LANES = 4
_ELEMENTS = 81
_ROUNDS = 6
_SLOWEST_MS = 0.1
_SHORTEST_OBUKHOV_M = 2.0


class SurfaceLayer(NamedTuple):
    speed_ms: Floats
    friction_ms: Floats
    per_obukhov_m: Floats  # 1/L: 0 in neutral air, and positive in stable air
    sigma_v_ms: Floats


def surface_layer(
    road: Road, speed_ms: Floats, friction_ms: Floats, flux_ms: Floats
) -> SurfaceLayer:
    """`flux_ms` is the kinematic heat flux over the temperature. Without a 3-D sonic, neutral."""
    speed_ms = np.maximum(speed_ms, _SLOWEST_MS)
    neutral_ms = _KARMAN * speed_ms / math.log(road.wind_height_m / road.roughness_m - 5)
    is_measured = (friction_ms > 0) & ~np.isnan(flux_ms)
    friction_ms = np.where(is_measured, friction_ms, neutral_ms)
    buoyancy = _GRAVITY_M_S2 * np.where(is_measured, flux_ms, 0)
    limit = 1 / _SHORTEST_OBUKHOV_M
    per_obukhov_m = np.clip(-_KARMAN * buoyancy / friction_ms**3, -limit, limit)
    convective_ms = np.cbrt(np.maximum(buoyancy, 0) * road.mixing_height_m)
    sigma_v_ms = np.maximum(0.2, np.hypot(0.6 * convective_ms, 1.9 * friction_ms))
    return SurfaceLayer(*(a[:, None] for a in (speed_ms, friction_ms, per_obukhov_m, sigma_v_ms)))


def over_lanes(road: Road, air: SurfaceLayer, angle: Floats) -> Floats:
    """F in s/m², with the emission spread evenly over the road's width."""
    lanes = _LANES if road.width_m else 1
    offsets_m = ((np.arange(lanes) + 0.5) / lanes - 0.5) * road.width_m
    width_m = road.width_m / lanes
    each = [_line(road, air, angle[:, None], road.distance_m + one, width_m) for one in offsets_m]
    return np.asarray(np.mean(each, axis=0))


def spread(road: Road, air: SurfaceLayer, travel_m: Floats) -> tuple[Floats, Floats, Floats]:
    """σ_z, σ_y without its initial part, and the speed at the plume's mean height."""
    source_m, stability = road.source_height_m, air.per_obukhov_m
    is_stable, strength = stability > 0, np.abs(stability)
    height_m = np.full(np.broadcast_shapes(travel_m.shape, stability.shape), source_m)
    for _ in range(_ROUNDS):
        speed_ms = np.sqrt(2 * air.sigma_v_ms**2 + _wind_ms(road, air, height_m) ** 2)
        ratio = air.friction_ms / speed_ms
        grown_m = (0.57 * ratio * travel_m) * np.where(
            is_stable,
            1 / (1 + 3 * ratio * np.cbrt(travel_m * strength) ** 2),
            1 + 1.5 * ratio * travel_m * strength,
        )
        free_m = np.hypot(grown_m, road.initial_spread_m)
        sigma_z = np.minimum(free_m, math.sqrt(2 / math.pi) * road.mixing_height_m)
        scaled = source_m / (math.sqrt(2) * sigma_z)
        mean_m = math.sqrt(2 / math.pi) * sigma_z * np.exp(-(scaled**2)) + source_m * erf(scaled)
        height_m = np.maximum(mean_m, source_m)
    widening = np.where(is_stable, 1 + 2.5 * free_m * strength, (1 + free_m * strength) ** -0.5)
    return sigma_z, 1.6 * air.sigma_v_ms / air.friction_ms * free_m * widening, speed_ms


def vertical_s_m2(road: Road, sigma_z: Floats, speed_ms: Floats) -> Floats:
    """The plume and its reflection in the ground, at the inlet's height."""
    heights_m = (road.inlet_height_m + sign * road.source_height_m for sign in (-1, 1))
    both = sum(np.exp(-((height_m / sigma_z) ** 2) / 2) for height_m in heights_m)
    return np.asarray(both / (math.sqrt(2 * math.pi) * sigma_z * speed_ms))


def _line(road: Road, air: SurfaceLayer, angle: Floats, away_m: float, width_m: float) -> Floats:
    # Elements that are short near the inlet, and long far from it.
    reach = math.asinh(road.length_m / 2 / away_m)
    place = ((2 * np.arange(_ELEMENTS) + 1) / _ELEMENTS - 1) * reach
    along_m, apart_m = away_m * np.sinh(place), away_m * np.cosh(place)
    upwind_m = along_m * np.sin(angle) - away_m * np.cos(angle)
    aside_m = along_m * np.cos(angle) + away_m * np.sin(angle)
    lengths_m, apart_m = apart_m * 2 * reach / _ELEMENTS, np.maximum(apart_m, 1)

    sigma_z, sigma_y, speed_ms = spread(road, air, np.maximum(upwind_m, 1))
    sigma_y = np.hypot(sigma_y, width_m / 2 * np.sin(angle))
    sideways = np.exp(-((aside_m / sigma_y) ** 2) / 2) / (math.sqrt(2 * math.pi) * sigma_y)
    plume = vertical_s_m2(road, sigma_z, speed_ms) * sideways * (upwind_m > 0)
    round_z, _, round_ms = spread(road, air, apart_m)
    meander = vertical_s_m2(road, round_z, round_ms) / (2 * math.pi * apart_m)
    share = 2 * (air.sigma_v_ms / np.where(upwind_m > 0, speed_ms, round_ms)) ** 2
    found = (((1 - share) * plume + share * meander) * lengths_m).sum(axis=1)
    return np.where(np.isnan(angle[:, 0]), np.nan, found)


def _wind_ms(road: Road, air: SurfaceLayer, height_m: Floats) -> Floats:
    """The profile through the measured wind."""
    rough_m = road.roughness_m

    def profile(height_m: Floats | float) -> Floats:
        above_m = np.maximum(height_m - 5 * rough_m, rough_m)
        if not air.per_obukhov_m.any():
            return np.asarray(np.log(above_m / rough_m))
        upper, lower = (_psi(one * air.per_obukhov_m) for one in (above_m, rough_m))
        return np.asarray(np.log(above_m / rough_m) - upper + lower)

    wind_ms = air.speed_ms * profile(height_m) / profile(road.wind_height_m)
    return np.asarray(np.where(height_m > 5 * rough_m, wind_ms, math.sqrt(2) * air.sigma_v_ms))


def _psi(zeta: Floats) -> Floats:
    a = (1 - 16 * np.minimum(zeta, 0)) ** 0.25
    unstable = 2 * np.log((1 + a) / 2) + np.log((1 + a**2) / 2) - 2 * np.arctan(a) + math.pi / 2
    return np.asarray(np.where(zeta > 0, 17 * np.expm1(-0.29 * np.maximum(zeta, 0)), unstable))
