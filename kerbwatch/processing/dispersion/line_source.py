"""An open road as lines of point sources, after RLINE with the coefficients of AERMOD 21112.

`angle` is from the inlet's side of the road to where the wind comes from: at π the inlet is
straight downwind. Each array has a row for each interval.

It is for flat ground without barriers. With `both_sides`, both sites are taken to stand at the same
distance, and what meanders to the upwind one is subtracted. At the kerb, F depends strongly on the
setting `initial_spread`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from kerbwatch.config.methods import Road
from kerbwatch.processing.frame import Floats

_KARMAN, _GRAVITY_M_S2 = 0.4, 9.81
_LANES = 4
_ELEMENTS = 81  # point sources along each lane
_ITERATIONS = 6  # of the plume's height and speed, which depend on each other
_MIN_WIND_MS = 0.1
_MIN_OBUKHOV_M = 2.0


class SurfaceLayer(NamedTuple):
    """The state of the air near the ground. Each array is one column, with a row per interval."""

    speed_ms: Floats
    friction_ms: Floats  # u*
    inverse_obukhov: Floats  # 1/L in 1/m: 0 in neutral air, and positive in stable air
    sigma_v_ms: Floats  # the turbulence across the wind


def surface_layer(
    road: Road, speed_ms: Floats, friction_ms: Floats, flux_ms: Floats
) -> SurfaceLayer:
    """Derive the air's stability and turbulence. Without a 3-D sonic's values, it is neutral.

    `flux_ms` is the kinematic heat flux divided by the absolute temperature.
    """
    speed_ms = np.maximum(speed_ms, _MIN_WIND_MS)
    neutral_ms = _KARMAN * speed_ms / math.log(road.wind_height_m / road.roughness_m - 5)
    is_measured = (friction_ms > 0) & ~np.isnan(flux_ms)
    friction_ms = np.where(is_measured, friction_ms, neutral_ms)
    buoyancy = _GRAVITY_M_S2 * np.where(is_measured, flux_ms, 0)
    limit = 1 / _MIN_OBUKHOV_M
    inverse_obukhov = np.clip(-_KARMAN * buoyancy / friction_ms**3, -limit, limit)
    convective_ms = np.cbrt(np.maximum(buoyancy, 0) * road.mixing_height_m)
    sigma_v_ms = np.maximum(0.2, np.hypot(0.6 * convective_ms, 1.9 * friction_ms))
    return SurfaceLayer(*(a[:, None] for a in (speed_ms, friction_ms, inverse_obukhov, sigma_v_ms)))


def over_lanes(road: Road, air: SurfaceLayer, angle: Floats) -> Floats:
    """Return F in s/m², with the emission spread evenly over the road's width."""
    lanes = _LANES if road.width_m else 1
    offsets_m = ((np.arange(lanes) + 0.5) / lanes - 0.5) * road.width_m
    width_m = road.width_m / lanes
    by_lane = [
        _lane(road, air, angle[:, None], road.distance_m + one, width_m) for one in offsets_m
    ]
    return np.asarray(np.mean(by_lane, axis=0))


def spread(road: Road, air: SurfaceLayer, travel_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a plume's σ_z, its σ_y without the initial part, and its speed, after a distance."""
    source_m, stability = road.source_height_m, air.inverse_obukhov
    is_stable, inverse_length = stability > 0, np.abs(stability)
    height_m = np.full(np.broadcast_shapes(travel_m.shape, stability.shape), source_m)
    for _ in range(_ITERATIONS):
        speed_ms = np.sqrt(2 * air.sigma_v_ms**2 + _wind_at_height_ms(road, air, height_m) ** 2)
        ratio = air.friction_ms / speed_ms
        grown_m = (0.57 * ratio * travel_m) * np.where(
            is_stable,
            1 / (1 + 3 * ratio * np.cbrt(travel_m * inverse_length) ** 2),
            1 + 1.5 * ratio * travel_m * inverse_length,
        )
        uncapped_m = np.hypot(grown_m, road.initial_spread_m)
        sigma_z = np.minimum(uncapped_m, math.sqrt(2 / math.pi) * road.mixing_height_m)
        scaled = source_m / (math.sqrt(2) * sigma_z)
        mean_m = math.sqrt(2 / math.pi) * sigma_z * np.exp(-(scaled**2)) + source_m * erf(scaled)
        height_m = np.maximum(mean_m, source_m)
    widening = np.where(
        is_stable, 1 + 2.5 * uncapped_m * inverse_length, (1 + uncapped_m * inverse_length) ** -0.5
    )
    return sigma_z, 1.6 * air.sigma_v_ms / air.friction_ms * uncapped_m * widening, speed_ms


def vertical_s_m2(road: Road, sigma_z: Floats, speed_ms: Floats) -> Floats:
    """Return the vertical term at the inlet's height: the plume and its image in the ground."""
    heights_m = (road.inlet_height_m + sign * road.source_height_m for sign in (-1, 1))
    both = sum(np.exp(-((height_m / sigma_z) ** 2) / 2) for height_m in heights_m)
    return np.asarray(both / (math.sqrt(2 * math.pi) * sigma_z * speed_ms))


def _lane(
    road: Road, air: SurfaceLayer, angle: Floats, distance_m: float, width_m: float
) -> Floats:
    """Return F of one lane, as the sum over its elements of a Gaussian plume and of meander.

    Meander spreads a share of the exhaust evenly in all directions, so it reaches upwind too.
    """
    # The elements are short near the inlet, and long far from it.
    reach = math.asinh(road.length_m / 2 / distance_m)
    place = ((2 * np.arange(_ELEMENTS) + 1) / _ELEMENTS - 1) * reach
    along_m, range_m = distance_m * np.sinh(place), distance_m * np.cosh(place)
    upwind_m = along_m * np.sin(angle) - distance_m * np.cos(angle)
    crosswind_m = along_m * np.cos(angle) + distance_m * np.sin(angle)
    lengths_m = range_m * 2 * reach / _ELEMENTS
    range_m = np.maximum(range_m, 1)

    sigma_z, sigma_y, speed_ms = spread(road, air, np.maximum(upwind_m, 1))
    sigma_y = np.hypot(sigma_y, width_m / 2 * np.sin(angle))
    lateral = np.exp(-((crosswind_m / sigma_y) ** 2) / 2) / (math.sqrt(2 * math.pi) * sigma_y)
    plume = np.where(upwind_m > 0, vertical_s_m2(road, sigma_z, speed_ms) * lateral, 0)
    meander_sigma_z, _, meander_ms = spread(road, air, range_m)
    meander = vertical_s_m2(road, meander_sigma_z, meander_ms) / (2 * math.pi * range_m)
    meander_share = 2 * (air.sigma_v_ms / np.where(upwind_m > 0, speed_ms, meander_ms)) ** 2
    total = (((1 - meander_share) * plume + meander_share * meander) * lengths_m).sum(axis=1)
    return np.where(np.isnan(angle[:, 0]), np.nan, total)


def _wind_at_height_ms(road: Road, air: SurfaceLayer, height_m: Floats) -> Floats:
    """Return the wind at a height, on the Monin–Obukhov profile through the measured wind."""
    rough_m = road.roughness_m

    def profile(height_m: Floats | float) -> Floats:
        above_m = np.maximum(height_m - 5 * rough_m, rough_m)
        if not air.inverse_obukhov.any():
            return np.asarray(np.log(above_m / rough_m))
        upper, lower = (_psi(one * air.inverse_obukhov) for one in (above_m, rough_m))
        return np.asarray(np.log(above_m / rough_m) - upper + lower)

    wind_ms = air.speed_ms * profile(height_m) / profile(road.wind_height_m)
    return np.asarray(np.where(height_m > 5 * rough_m, wind_ms, math.sqrt(2) * air.sigma_v_ms))


def _psi(zeta: Floats) -> Floats:
    """Return the stability correction ψ to the logarithmic wind profile, at ζ = z/L."""
    a = (1 - 16 * np.minimum(zeta, 0)) ** 0.25
    unstable = 2 * np.log((1 + a) / 2) + np.log((1 + a**2) / 2) - 2 * np.arctan(a) + math.pi / 2
    return np.asarray(np.where(zeta > 0, 17 * np.expm1(-0.29 * np.maximum(zeta, 0)), unstable))
