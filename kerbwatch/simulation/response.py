"""The fraction of each particle mode that a sizer counts, as a function of voltage and pressure."""

import math
from functools import lru_cache

import numpy as np

from kerbwatch.simulation import aerosol
from kerbwatch.simulation.elementwise import Floats
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.particles import MODES

_MAX_CHARGES = 15
_LN_DIAMETERS_NM = np.linspace(0, math.log(10_000), 3000)
_POINTS_ACROSS_TRANSFER = 65
# The tables hold logarithms, which are so nearly linear that these steps give errors near 0.1 %.
_PRESSURE_STEP_HPA = 20
_LN_VOLTAGE_STEP = 0.025
_LOWEST_V, _HIGHEST_V = 0.1, 30_000.0
_VOLTAGES_V = np.exp(np.arange(math.log(_LOWEST_V), math.log(_HIGHEST_V) + 0.1, _LN_VOLTAGE_STEP))
_SMALLEST_SHARE = 1e-30


def interpolated_shares(hardware: Hardware, voltage_v: Floats, pressure_hpa: Floats) -> Floats:
    """Return the counted concentration divided by that at the inlet, from cached tables.

    There is a row for each voltage and a column for each mode. Coincidence is left out, because it
    depends on all the modes together.
    """
    clipped_v = np.minimum(np.maximum(voltage_v, _LOWEST_V), _HIGHEST_V)
    voltage_fraction, row = np.modf(np.log(clipped_v / _LOWEST_V) / _LN_VOLTAGE_STEP)
    pressure_fraction, level = np.modf(pressure_hpa / _PRESSURE_STEP_HPA)
    first, last = int(level.min()), int(level.max())
    cells = (row + (level - first) * (len(_VOLTAGES_V) - 1)).astype(np.intp)
    coefficients = _bilinear_coefficients(hardware, first, last)
    base, by_voltage, by_pressure, by_both = coefficients.take(cells, axis=1)
    voltage_fraction, pressure_fraction = voltage_fraction[:, None], pressure_fraction[:, None]
    shares: Floats = np.exp(
        base
        + voltage_fraction * by_voltage
        + pressure_fraction * (by_pressure + voltage_fraction * by_both)
    )
    return shares


def integrated_shares(hardware: Hardware, voltage_v: Floats, pressure_hpa: float) -> Floats:
    """Compute the shares for `interpolated_shares` by integrating over diameters and charges."""
    temperature_k = hardware.temperature_k
    diameter_nm = np.exp(_LN_DIAMETERS_NM)
    mobility = aerosol.mobility_m2_vs(diameter_nm, temperature_k, pressure_hpa)
    minus_ln_z = -np.log(mobility)  # negated, because `np.interp` needs ascending values
    diffusivity = aerosol.diffusivity_m2_s(mobility, temperature_k)
    detected = _detected_fraction(hardware, diameter_nm, diffusivity)
    shares = np.zeros((len(voltage_v), len(MODES)))
    for charges in range(1, _MAX_CHARGES + 1):
        # Mobilities here are those that the same particles would have with one charge.
        centre = aerosol.centroid_mobility_m2_vs(hardware, voltage_v) / charges
        sigma = aerosol.broadening(hardware, aerosol.diffusivity_m2_s(centre, temperature_k))
        # Each voltage gets its own diameters, which span all that can pass at it.
        half_range = hardware.aerosol_lpm / hardware.sheath_lpm + 6 * sigma
        smallest, largest = (
            np.interp(-np.log(centre * edge), minus_ln_z, _LN_DIAMETERS_NM)
            for edge in (1 + half_range, np.maximum(1 - half_range, 0.05))
        )
        ln_nm = np.linspace(smallest, largest, _POINTS_ACROSS_TRANSFER, axis=1)
        relative = np.exp(-np.interp(ln_nm, _LN_DIAMETERS_NM, minus_ln_z)) / centre[:, None]
        transmitted = aerosol.transfer(hardware, relative, sigma[:, None] * np.sqrt(relative))
        signed = -hardware.rod_polarity * charges
        charged = aerosol.charged_fraction(diameter_nm, signed, temperature_k)
        transmitted *= np.interp(ln_nm, _LN_DIAMETERS_NM, charged * detected)
        transmitted *= ((largest - smallest) / (_POINTS_ACROSS_TRANSFER - 1))[:, None]
        for mode, (median_nm, geometric_sigma) in enumerate(MODES):
            width = math.log(geometric_sigma)
            lognormal = np.exp(-(((ln_nm - math.log(median_nm)) / width) ** 2) / 2)
            area = math.sqrt(2 * math.pi) * width
            shares[:, mode] += (transmitted * lognormal).sum(axis=1) / area
    return shares


def _detected_fraction(hardware: Hardware, diameter_nm: Floats, diffusivity_m2_s: Floats) -> Floats:
    """Return the fraction that is neither lost to the walls nor too small for the counter."""
    # A counter whose d50 is its d0 cuts off sharply.
    rise_nm = max(hardware.d50_nm - hardware.d0_nm, 1e-9)
    efficiency: Floats = 1 - np.exp2(-np.maximum(diameter_nm - hardware.d0_nm, 0) / rise_nm)
    inlet = aerosol.penetration(diffusivity_m2_s, hardware.inlet_length_m, hardware.inlet_lpm)
    inside = aerosol.penetration(diffusivity_m2_s, hardware.internal_length_m, hardware.aerosol_lpm)
    return inlet * inside * efficiency


@lru_cache(maxsize=64)
def _ln_shares(hardware: Hardware, level: int) -> Floats:
    """Return the table of ln(share) by voltage and mode, at one pressure level."""
    shares = integrated_shares(hardware, _VOLTAGES_V, level * _PRESSURE_STEP_HPA)
    shares[0] = 0  # this row also serves all lower voltages, and at 0 V no particle passes
    return np.log(np.maximum(shares, _SMALLEST_SHARE))


@lru_cache(maxsize=64)
def _bilinear_coefficients(hardware: Hardware, first: int, last: int) -> Floats:
    """Return the four bilinear coefficients for each cell, at a range of pressure levels."""
    table = np.array([_ln_shares(hardware, level) for level in range(first, last + 2)])
    by_voltage, by_pressure = np.diff(table, axis=1), np.diff(table, axis=0)
    terms = table[:-1, :-1], by_voltage[:-1], by_pressure[:, :-1], np.diff(by_voltage, axis=0)
    return np.array(terms).reshape(4, -1, len(MODES))
