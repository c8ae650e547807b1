"""The Operational Street Pollution Model of a canyon, in the form used by SIMAIR and NORTRIP.

F, in s/m², is a plume straight from the traffic plus a box that the vortex mixes. `angle` is from
the inlet's side of the street to where the roof wind comes from: at 0 the inlet is leeward.
"""

import math

import numpy as np

from kerbwatch.config.methods import Canyon
from kerbwatch.processing.frame import Floats

_WAKE_HEIGHT_M = 2.0
_ROUGHNESS_M = 0.6
_WIND_TURBULENCE = 0.1
_TRAFFIC_TURBULENCE = 0.3
_LIGHT_AREA_M2, _HEAVY_AREA_M2 = 2, 16
_MEANDER_RAD = 0.5
_DIRECTIONS = 120  # F is steep where the vortex just reaches the far side
_STILL_MS = 0.02  # with less turbulence than this, F grows without bound


def traffic_turbulence_ms(canyon: Canyon, light_per_h: Floats, heavy_per_h: Floats) -> Floats:
    swept = (light_per_h * _LIGHT_AREA_M2 + heavy_per_h * _HEAVY_AREA_M2) / 3600 * canyon.speed_ms
    return canyon.traffic_turbulence * _TRAFFIC_TURBULENCE * np.sqrt(swept / canyon.width_m)


def with_meander(canyon: Canyon, roof_ms: Floats, angle: Floats, stirring_ms: Floats) -> Floats:
    """The mean over the directions through which the wind swings."""
    half = np.minimum(math.pi, _MEANDER_RAD / np.minimum(roof_ms, 1))
    swing = (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS - 1
    angles = angle[:, None] + half[:, None] * swing
    direct, recirculating = parts(canyon, roof_ms[:, None], angles, stirring_ms[:, None])
    is_moving = np.hypot(_WIND_TURBULENCE * roof_ms, stirring_ms) > _STILL_MS
    return np.where(is_moving, (direct + recirculating).mean(axis=1), np.nan)


def parts(canyon: Canyon, u: Floats, angle: Floats, stirring: Floats) -> tuple[Floats, Floats]:
    """The direct and the recirculating part, for a roof wind `u` of one direction."""
    width, inlet = canyon.width_m, canyon.inlet_height_m
    roofs = max((canyon.height_m + canyon.opposite_height_m) / 2, _WAKE_HEIGHT_M)
    is_leeward = np.cos(angle) > -1e-9
    upwind = np.where(is_leeward, canyon.height_m, canyon.opposite_height_m)
    downwind = np.where(is_leeward, canyon.opposite_height_m, canyon.height_m)
    phi = np.maximum(np.arcsin(np.abs(np.cos(angle))), 1e-6)
    sin = np.sin(phi)

    street_ms = u * math.log(_WAKE_HEIGHT_M / _ROUGHNESS_M) / math.log(roofs / _ROUGHNESS_M)
    street_ms = street_ms * (1 - np.minimum(0.9, 0.2 * upwind / roofs) * sin**2)
    sigma = np.hypot(_WIND_TURBULENCE * street_ms, stirring)
    sigma_top = np.sqrt((_WIND_TURBULENCE * u) ** 2 + 0.4 * stirring**2)

    strength = np.minimum(1, np.sqrt(u / 2))
    vortex, across = 2 * upwind * strength, width / sin
    path = np.minimum(across, canyon.length_m / np.maximum(np.cos(phi), 1e-9))
    escape = street_ms * (roofs - _WAKE_HEIGHT_M) / sigma

    def strips(near: Floats | float, far: Floats) -> Floats:
        first, last = (_WAKE_HEIGHT_M + sigma * x / street_ms for x in (near, far))
        return np.asarray(np.log(last / np.minimum(last, np.maximum(first, inlet))))

    def left(distance: Floats) -> Floats:
        return np.asarray(np.exp(-sigma_top * np.maximum(distance, 0) / (street_ms * roofs)))

    def along(length: Floats) -> Floats:
        vented = sigma / sigma_top * (1 - left(length - escape))
        return np.asarray(strips(0, np.minimum(length, escape)) + vented)

    beyond = strips(vortex, np.maximum(vortex, np.minimum(escape, path)))
    beyond += sigma / sigma_top * (left(vortex - escape) - left(path - np.maximum(vortex, escape)))
    share = np.maximum(0, np.cos(2 * strength * phi)) * (vortex < path)
    direct = np.where(
        is_leeward,
        along(np.minimum(path, vortex)) + share * beyond,
        along(np.clip(across - vortex, 0, path)),
    )

    base, top = np.minimum(across, vortex), np.minimum(across, vortex / 2)
    slant = np.hypot(upwind, vortex / 2)
    met = np.minimum(2 * upwind * (1 - base / vortex), downwind)
    side = np.maximum(0, slant * (1 - met / upwind))
    side_ms = (side * np.hypot(street_ms, stirring) + slant * u) / (side + slant)
    recirculating = base * sin / (width * (sigma_top * top + side_ms * side)) * (inlet <= upwind)
    return math.sqrt(2 / math.pi) / (width * sigma) * direct, recirculating
