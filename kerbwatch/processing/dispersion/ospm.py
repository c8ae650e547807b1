"""The Operational Street Pollution Model of a canyon, in the form used by SIMAIR and NORTRIP.

F, in s/m², is a plume straight from the traffic plus a box that the vortex mixes. `angle` is from
the inlet's side of the street to where the roof wind comes from: at 0 the inlet is leeward.

It is averaged over the wind's meander, and may differ from today's WinOSPM. Where only total
traffic is counted, 5 % of it is taken to be heavy for the traffic's turbulence. Hours with neither
wind nor traffic are left out. Factors are nearly proportional to the setting `roof_wind`.
"""

import math

import numpy as np

from kerbwatch.config.methods import Canyon
from kerbwatch.processing.frame import Floats

_WAKE_HEIGHT_M = 2.0  # h₀, the depth to which the vehicles' wakes mix the exhaust at once
_ROUGHNESS_M = 0.6  # z₀
_WIND_TURBULENCE = 0.1  # the wind's turbulence over its speed
_TRAFFIC_TURBULENCE = 0.3  # b
_LIGHT_AREA_M2, _HEAVY_AREA_M2 = 2, 16  # of one vehicle
_MEANDER_RAD = 0.5  # to each side of the mean direction; it widens below 1 m/s
_DIRECTIONS = 120  # so many, because F is steep where the vortex just reaches the far side
_MIN_TURBULENCE_MS = 0.02  # with less, F grows without bound


def traffic_turbulence_ms(canyon: Canyon, light_per_h: Floats, heavy_per_h: Floats) -> Floats:
    """Return the turbulence that vehicles make: σ_w0 = b · √(Σ flow · speed · area / width)."""
    swept = (
        (light_per_h * _LIGHT_AREA_M2 + heavy_per_h * _HEAVY_AREA_M2)
        / 3600
        * canyon.traffic_speed_m_s
    )
    return canyon.traffic_turbulence * _TRAFFIC_TURBULENCE * np.sqrt(swept / canyon.width_m)


def with_meander(
    canyon: Canyon, roof_ms: Floats, angle: Floats, sigma_traffic_ms: Floats
) -> Floats:
    """Return F averaged over the directions through which the wind swings; NaN in still air."""
    half_range = np.minimum(math.pi, _MEANDER_RAD / np.minimum(roof_ms, 1))
    swing = (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS - 1
    angles = angle[:, None] + half_range[:, None] * swing
    direct, recirculating = direct_and_recirculating(
        canyon, roof_ms[:, None], angles, sigma_traffic_ms[:, None]
    )
    is_turbulent = np.hypot(_WIND_TURBULENCE * roof_ms, sigma_traffic_ms) > _MIN_TURBULENCE_MS
    return np.where(is_turbulent, (direct + recirculating).mean(axis=1), np.nan)


def direct_and_recirculating(
    canyon: Canyon, roof_ms: Floats, angle: Floats, sigma_traffic_ms: Floats
) -> tuple[Floats, Floats]:
    """Return the two parts of F, in s/m², for a roof wind that keeps one direction.

    Lengths are in metres and are measured along the wind. Speeds and turbulence are in m/s.
    """
    width, inlet_height = canyon.width_m, canyon.inlet_height_m
    roof_height = max((canyon.height_m + canyon.opposite_height_m) / 2, _WAKE_HEIGHT_M)
    cos_angle = np.cos(angle)
    is_leeward = cos_angle > -1e-9  # in a parallel wind, both sides count as leeward
    upwind_height = np.where(is_leeward, canyon.height_m, canyon.opposite_height_m)
    downwind_height = np.where(is_leeward, canyon.opposite_height_m, canyon.height_m)
    # φ is the acute angle between the wind and the street. Its floor keeps the paths finite.
    sin_phi = np.maximum(np.abs(cos_angle), 1e-6)
    phi, cos_phi = np.arcsin(sin_phi), np.sqrt(1 - sin_phi**2)

    # The wind and the turbulence at street level, and the turbulence at roof level.
    street_ms = (
        roof_ms * math.log(_WAKE_HEIGHT_M / _ROUGHNESS_M) / math.log(roof_height / _ROUGHNESS_M)
    )
    street_ms = street_ms * (1 - np.minimum(0.9, 0.2 * upwind_height / roof_height) * sin_phi**2)
    sigma_street = np.sqrt((_WIND_TURBULENCE * street_ms) ** 2 + sigma_traffic_ms**2)
    sigma_roof = np.sqrt((_WIND_TURBULENCE * roof_ms) ** 2 + 0.4 * sigma_traffic_ms**2)

    vortex_strength = np.minimum(1, np.sqrt(roof_ms / 2))
    vortex_length = 2 * upwind_height * vortex_strength
    across = width / sin_phi  # from facade to facade
    path = np.minimum(across, canyon.length_m / np.maximum(cos_phi, 1e-9))  # or to a junction
    to_roofs = street_ms * (roof_height - _WAKE_HEIGHT_M) / sigma_street  # where a plume is so deep

    def below_roofs(near: Floats | float, far: Floats) -> Floats:
        """Sum the strips of road between two distances whose plumes have grown up to the inlet."""
        near_depth = _WAKE_HEIGHT_M + sigma_street * near / street_ms
        far_depth = _WAKE_HEIGHT_M + sigma_street * far / street_ms
        first_depth = np.minimum(far_depth, np.maximum(near_depth, inlet_height))
        return np.asarray(np.log(far_depth / first_depth))

    def remaining(distance: Floats) -> Floats:
        """Return the share of a plume that is left after losses through the canyon's top."""
        return np.asarray(np.exp(-sigma_roof * np.maximum(distance, 0) / (street_ms * roof_height)))

    def along_path(length: Floats) -> Floats:
        """Sum the road along a path, before its plumes reach the roofs and after."""
        vented = sigma_street / sigma_roof * (1 - remaining(length - to_roofs))
        return np.asarray(below_roofs(0, np.minimum(length, to_roofs)) + vented)

    # The leeward side gets the road inside the vortex and a share of the road beyond it. The
    # windward side gets only the road outside the vortex.
    beyond = below_roofs(vortex_length, np.maximum(vortex_length, np.minimum(to_roofs, path)))
    at_vortex_end = remaining(vortex_length - to_roofs)
    at_path_end = remaining(path - np.maximum(vortex_length, to_roofs))
    beyond += sigma_street / sigma_roof * (at_vortex_end - at_path_end)
    share = np.where(vortex_length < path, np.maximum(0, np.cos(2 * vortex_strength * phi)), 0)
    direct = np.where(
        is_leeward,
        along_path(np.minimum(path, vortex_length)) + share * beyond,
        along_path(np.clip(across - vortex_length, 0, path)),
    )

    # The vortex is a trapezium in cross-section. Its base takes in the emission, which leaves
    # through its top and through the part of its slanted edge that the far facade does not block.
    base, top = np.minimum(across, vortex_length), np.minimum(across, vortex_length / 2)
    slant = np.sqrt(upwind_height**2 + vortex_length**2 / 4)
    blocked_height = np.minimum(2 * upwind_height * (1 - base / vortex_length), downwind_height)
    side = np.maximum(0, slant * (1 - blocked_height / upwind_height))
    below_ms = np.sqrt(street_ms**2 + sigma_traffic_ms**2)
    side_ms = (side * below_ms + slant * roof_ms) / (side + slant)
    recirculating = base * sin_phi / (width * (sigma_roof * top + side_ms * side))
    recirculating *= inlet_height <= upwind_height  # zero for an inlet above the vortex
    return math.sqrt(2 / math.pi) / (width * sigma_street) * direct, recirculating
