"""The dilution function F of a street: its increment per unit of emission per metre, in s/m²."""

import numpy as np

from kerbwatch.config.methods import Canyon, Road, Settings
from kerbwatch.model.quantities import REFERENCE_KELVIN
from kerbwatch.processing.dispersion import line_source, ospm
from kerbwatch.processing.frame import Floats, Frame, filled
from kerbwatch.processing.wind import CALM_MS

_USUAL_HEAVY_SHARE = 0.05  # for the traffic's turbulence, where only the total is counted
_ROWS_AT_ONCE = 500


def modelled_s_m2(ambient: Frame, settings: Settings) -> Floats:
    """From the street's shape if that is given, and otherwise from the user's own dilution."""
    if (shape := settings.shape) is None:
        given = ambient.column("dilution")
        return 1 / np.where(given > 0, given, np.nan)
    found = np.full(len(ambient.start_ms), np.nan)
    for first in range(0, len(found), _ROWS_AT_ONCE):
        part = ambient.rows(rows := slice(first, first + _ROWS_AT_ONCE))
        scalar, vector = part.column("wind_speed_scalar"), part.column("wind_speed")
        speed_ms = filled(scalar, vector)
        from_deg = np.where(vector <= CALM_MS, 0, part.column("wind_direction"))
        angle = np.radians(from_deg - shape.inlet_side_deg)
        if isinstance(shape, Canyon):
            found[rows] = _in_a_canyon(shape, part, speed_ms, angle)
        else:
            found[rows] = _by_a_road(shape, part, speed_ms, angle, settings.both_sides)
    return found


def _in_a_canyon(canyon: Canyon, ambient: Frame, speed_ms: Floats, angle: Floats) -> Floats:
    total, heavy = ambient.column("traffic"), ambient.column("hdv")
    heavy = filled(heavy, _USUAL_HEAVY_SHARE * total)
    stirring = ospm.traffic_turbulence_ms(canyon, np.maximum(total - heavy, 0), heavy)
    return ospm.with_meander(canyon, canyon.roof_wind * np.maximum(speed_ms, 0.01), angle, stirring)


def _by_a_road(
    road: Road, ambient: Frame, speed_ms: Floats, angle: Floats, both_sides: bool
) -> Floats:
    air = line_source.surface_layer(
        road,
        speed_ms,
        ambient.column("friction_velocity"),
        ambient.column("heat_flux") / REFERENCE_KELVIN,
    )
    found = line_source.over_lanes(road, air, angle)
    # Some of the exhaust meanders to the upwind site too, and is subtracted with it.
    return np.abs(found - line_source.over_lanes(road, air, angle + np.pi)) if both_sides else found
