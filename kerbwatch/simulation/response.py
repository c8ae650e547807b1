"""The share of each mode that a sizer's counter sees, against voltage and pressure."""

import math
from functools import lru_cache

import numpy as np

from kerbwatch.simulation import aerosol
from kerbwatch.simulation.aerosol import Floats
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.particles import MODES

_MOST_CHARGES = 15
_LN_DIAMETERS_NM = np.linspace(0, math.log(10_000), 3000)
_POINTS_ACROSS_TRANSFER = 65
# Tables hold logarithms, which bend so little that these steps cost about 0.1 %.
_PRESSURE_STEP_HPA = 20
_LN_VOLTAGE_STEP = 0.025
_LOWEST_V, _HIGHEST_V = 0.1, 30_000.0
_VOLTAGES_V = np.exp(np.arange(math.log(_LOWEST_V), math.log(_HIGHEST_V) + 0.1, _LN_VOLTAGE_STEP))
_NOTHING = 1e-30


def seen_shares(hardware: Hardware, voltage_v: Floats, pressure_hpa: Floats) -> Floats:
    """Return the concentration seen over that at the inlet: a row per voltage, a column per mode.

    Coincidence is left out, since it depends on all the modes together.
    """
    within_v = np.minimum(np.maximum(voltage_v, _LOWEST_V), _HIGHEST_V)
    along, row = np.modf(np.log(within_v / _LOWEST_V) / _LN_VOLTAGE_STEP)
    across, level = np.modf(pressure_hpa / _PRESSURE_STEP_HPA)
    first, last = int(level.min()), int(level.max())
    cells = (row + (level - first) * (len(_VOLTAGES_V) - 1)).astype(np.intp)
    base, by_voltage, by_pressure, by_both = _cells(hardware, first, last).take(cells, axis=1)
    along, across = along[:, None], across[:, None]
    shares: Floats = np.exp(base + along * by_voltage + across * (by_pressure + along * by_both))
    return shares


def integrated_shares(hardware: Hardware, voltage_v: Floats, pressure_hpa: float) -> Floats:
    """Return what `seen_shares` interpolates, by integrating over diameters and charges."""
    temperature_k = hardware.temperature_k
    diameter_nm = np.exp(_LN_DIAMETERS_NM)
    mobility = aerosol.mobility_m2_vs(diameter_nm, temperature_k, pressure_hpa)
    ln_slowness = -np.log(mobility)
    surviving = _surviving(hardware, diameter_nm, aerosol.diffusivity_m2_s(mobility, temperature_k))
    shares = np.zeros((len(voltage_v), len(MODES)))
    for charges in range(1, _MOST_CHARGES + 1):
        # Mobilities here are those that the same particles would have with one charge.
        centre = aerosol.selected_m2_vs(hardware, voltage_v) / charges
        sigma = aerosol.broadening(hardware, aerosol.diffusivity_m2_s(centre, temperature_k))
        # Each voltage gets its own diameters, which span all that can pass at it.
        reach = hardware.aerosol_lpm / hardware.sheath_lpm + 6 * sigma
        smallest, largest = (
            np.interp(-np.log(centre * edge), ln_slowness, _LN_DIAMETERS_NM)
            for edge in (1 + reach, np.maximum(1 - reach, 0.05))
        )
        ln_nm = np.linspace(smallest, largest, _POINTS_ACROSS_TRANSFER, axis=1)
        relative = np.exp(-np.interp(ln_nm, _LN_DIAMETERS_NM, ln_slowness)) / centre[:, None]
        passing = aerosol.transfer(hardware, relative, sigma[:, None] * np.sqrt(relative))
        signed = -hardware.rod_polarity * charges
        charged = aerosol.charged_fraction(diameter_nm, signed, temperature_k)
        passing *= np.interp(ln_nm, _LN_DIAMETERS_NM, charged * surviving)
        passing *= ((largest - smallest) / (_POINTS_ACROSS_TRANSFER - 1))[:, None]
        for mode, (median_nm, geometric_sigma) in enumerate(MODES):
            width = math.log(geometric_sigma)
            bell = np.exp(-(((ln_nm - math.log(median_nm)) / width) ** 2) / 2)
            shares[:, mode] += (passing * bell).sum(axis=1) / (math.sqrt(2 * math.pi) * width)
    return shares


def _surviving(hardware: Hardware, diameter_nm: Floats, diffusivity_m2_s: Floats) -> Floats:
    """Return the share that is neither lost to the walls nor too small for the counter."""
    # A counter whose d50 is its d0 cuts off sharply.
    rise_nm = max(hardware.d50_nm - hardware.d0_nm, 1e-9)
    efficiency: Floats = 1 - np.exp2(-np.maximum(diameter_nm - hardware.d0_nm, 0) / rise_nm)
    inlet = aerosol.penetration(diffusivity_m2_s, hardware.inlet_length_m, hardware.inlet_lpm)
    inside = aerosol.penetration(diffusivity_m2_s, hardware.internal_length_m, hardware.aerosol_lpm)
    return inlet * inside * efficiency


@lru_cache(maxsize=64)
def _ln_shares(hardware: Hardware, level: int) -> Floats:
    shares = integrated_shares(hardware, _VOLTAGES_V, level * _PRESSURE_STEP_HPA)
    shares[0] = 0  # stands for every lower voltage, and a rod at 0 V draws nothing to the exit
    return np.log(np.maximum(shares, _NOTHING))


@lru_cache(maxsize=64)
def _cells(hardware: Hardware, first: int, last: int) -> Floats:
    """Return the four bilinear coefficients for each cell, at a range of pressure levels."""
    table = np.array([_ln_shares(hardware, level) for level in range(first, last + 2)])
    by_voltage, by_pressure = np.diff(table, axis=1), np.diff(table, axis=0)
    terms = table[:-1, :-1], by_voltage[:-1], by_pressure[:, :-1], np.diff(by_voltage, axis=0)
    return np.array(terms).reshape(4, -1, len(MODES))
