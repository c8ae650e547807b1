"""The dilution function F of a street: its increment per unit of emission per metre, in s/m²."""

import numpy as np

from kerbwatch.config.methods import Canyon, MethodSettings, Road
from kerbwatch.model.quantities import REFERENCE_KELVIN
from kerbwatch.processing.dispersion import line_source, ospm
from kerbwatch.processing.frame import Floats, Frame, fill_missing
from kerbwatch.processing.wind import CALM_MS

_DEFAULT_HEAVY_SHARE = 0.05  # for the traffic's turbulence, where only the total is counted
# The models integrate over many directions or road elements for each row. With so few rows at a
# time, their arrays fit the processor's cache.
_ROWS_PER_CHUNK = 128


def modelled_s_m2(ambient: Frame, settings: MethodSettings) -> Floats:
    """Return F = 1/D for each interval.

    It is modelled if the street's shape is given, and otherwise taken from the column `dilution`.
    """
    shape = settings.geometry
    if shape is None:
        given_m2_s = ambient.column("dilution")
        return 1 / np.where(given_m2_s > 0, given_m2_s, np.nan)
    modelled = np.full(len(ambient.start_ms), np.nan)
    for first in range(0, len(modelled), _ROWS_PER_CHUNK):
        rows = slice(first, first + _ROWS_PER_CHUNK)
        chunk = ambient.rows(rows)
        vector_speed_ms = chunk.column("wind_speed")
        speed_ms = fill_missing(chunk.column("wind_speed_scalar"), vector_speed_ms)
        # A calm has no direction, and any will do, because meander then spreads it all round.
        from_deg = np.where(vector_speed_ms <= CALM_MS, 0, chunk.column("wind_direction"))
        angle = np.radians(from_deg - shape.inlet_side_deg)
        if isinstance(shape, Canyon):
            modelled[rows] = _in_a_canyon(shape, chunk, speed_ms, angle)
        else:
            modelled[rows] = _by_a_road(shape, chunk, speed_ms, angle, settings.both_sides)
    return modelled


def _in_a_canyon(canyon: Canyon, ambient: Frame, speed_ms: Floats, angle: Floats) -> Floats:
    total = ambient.column("traffic")
    heavy = fill_missing(ambient.column("hdv"), _DEFAULT_HEAVY_SHARE * total)
    sigma_traffic_ms = ospm.traffic_turbulence_ms(canyon, np.maximum(total - heavy, 0), heavy)
    roof_ms = canyon.roof_wind * np.maximum(speed_ms, 0.01)
    return ospm.with_meander(canyon, roof_ms, angle, sigma_traffic_ms)


def _by_a_road(
    road: Road, ambient: Frame, speed_ms: Floats, angle: Floats, both_sides: bool
) -> Floats:
    air = line_source.surface_layer(
        road,
        speed_ms,
        ambient.column("friction_velocity"),
        ambient.column("heat_flux") / REFERENCE_KELVIN,
    )
    at_inlet = line_source.over_lanes(road, air, angle)
    if not both_sides:
        return at_inlet
    # Some of the exhaust meanders to the upwind site too, and is subtracted with it.
    return np.abs(at_inlet - line_source.over_lanes(road, air, angle + np.pi))
