"""Aerosol physics for the simulated sizer: mobility, diffusion, charging and DMA transfer."""

import math

import numpy as np
from scipy.special import erf

from kerbwatch.simulation.elementwise import Floats
from kerbwatch.simulation.hardware import Hardware, m3_s

_CHARGE_C = 1.602176634e-19
_BOLTZMANN_J_K = 1.380649e-23
_PERMITTIVITY_F_M = 8.8541878128e-12
_ION_MOBILITY_RATIO = 0.875  # positive to negative, in a radioactive charger
# Wiedensohler (1988), with the two corrected coefficients: log10 f in rising powers of log10 d.
_CHARGE_FITS = {
    -2: (-26.3328, 35.9044, -21.4608, 7.0867, -1.3088, 0.1051),
    -1: (-2.3197, 0.6175, 0.6201, -0.1105, -0.1260, 0.0297),
    1: (-2.3484, 0.6044, 0.4800, 0.0013, -0.1553, 0.0320),
    2: (-44.4756, 79.3772, -62.8900, 26.4492, -5.7480, 0.5049),
}


def mobility_m2_vs(diameter_nm: Floats, temperature_k: float, pressure_hpa: float) -> Floats:
    """Return the electrical mobility of singly charged particles, by Stokes' law with slip."""
    temperature_ratio = temperature_k / 296.15
    sutherland = (296.15 + 110.4) / (temperature_k + 110.4)
    viscosity_pa_s = 1.83245e-5 * math.pow(temperature_ratio, 1.5) * sutherland
    free_path_nm = 67.3 * temperature_ratio**2 * (1013.0 / pressure_hpa) * sutherland
    knudsen = 2 * free_path_nm / diameter_nm
    slip = 1 + knudsen * (1.165 + 0.483 * np.exp(-0.997 / knudsen))
    return _CHARGE_C * slip / (3 * math.pi * viscosity_pa_s * diameter_nm * 1e-9)


def diffusivity_m2_s(singly_charged_m2_vs: Floats, temperature_k: float) -> Floats:
    """Return the diffusivity that goes with a mobility, by Einstein's relation."""
    return singly_charged_m2_vs * (_BOLTZMANN_J_K * temperature_k / _CHARGE_C)


def charged_fraction(diameter_nm: Floats, charges: int, temperature_k: float) -> Floats:
    """Return the fraction of particles that leave a bipolar charger with this many charges.

    `charges` is signed and not zero. Wiedensohler's fit is used for one or two charges up to 1000
    nm, and Gunn's formula otherwise.
    """
    variance = diameter_nm * (
        2e-9 * math.pi * _PERMITTIVITY_F_M * _BOLTZMANN_J_K * temperature_k / _CHARGE_C**2
    )
    excess = charges - variance * math.log(_ION_MOBILITY_RATIO)
    gunn: Floats = np.exp(-(excess**2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)
    if charges not in _CHARGE_FITS:
        return gunn
    # The polynomials diverge outside the range of diameters that they were fitted to.
    fitted = 10 ** np.polyval(_CHARGE_FITS[charges][::-1], np.log10(diameter_nm.clip(1, 1000)))
    smallest_nm = 20 if abs(charges) == 2 else 1
    return np.where(diameter_nm > 1000, gunn, np.where(diameter_nm >= smallest_nm, fitted, 0.0))


def penetration(diffusivity: Floats, length_m: float, flow_lpm: float) -> Floats:
    """Return the fraction that passes a tube in laminar flow, for a diffusivity in m²/s."""
    if length_m == 0:
        return np.ones_like(diffusivity)
    mu = diffusivity * length_m / m3_s(flow_lpm)
    return np.where(
        mu < 0.009,
        1 - 5.50 * mu ** (2 / 3) + 3.77 * mu,
        0.819 * np.exp(-11.5 * mu) + 0.0975 * np.exp(-70.1 * mu),
    )


def centroid_mobility_m2_vs(hardware: Hardware, voltage_v: Floats) -> Floats:
    """Return the mobility at the centre of the transfer function."""
    ln_radius_ratio = math.log(hardware.outer_radius_m / hardware.inner_radius_m)
    return (
        m3_s(hardware.sheath_lpm) * ln_radius_ratio / (2 * math.pi * hardware.length_m * voltage_v)
    )


def broadening(hardware: Hardware, diffusivity: Floats) -> Floats:
    """Return Stolzenburg's σ, relative to the selected mobility, for a diffusivity in m²/s.

    The flow between the electrodes is taken to be fully developed.
    """
    inner_m, outer_m = hardware.inner_radius_m, hardware.outer_radius_m
    g = (inner_m / outer_m) ** 2
    ln_g = math.log(g)
    profile = (
        (1 - g**2) * (1 - g) ** 2 / 4
        + (1 - g**3) * (1 - g) * ln_g * 5 / 18
        + (1 - g**4) * ln_g**2 / 12
    ) / ((1 - g) * ((1 + g) * ln_g / 2 + 1 - g) ** 2)
    aspect = hardware.length_m * outer_m / (outer_m**2 - inner_m**2)
    flows = 2 * (1 + hardware.aerosol_lpm / hardware.sheath_lpm)
    geometry = (flows**2 * profile + aspect**-2) / (1 - g)
    return np.sqrt(
        diffusivity * (geometry * 2 * math.pi * hardware.length_m / m3_s(hardware.sheath_lpm))
    )


def transfer(hardware: Hardware, relative_mobility: Floats, sigma: Floats) -> Floats:
    """Return the DMA's transfer function: a triangle, broadened by diffusion.

    `relative_mobility` is the particle's mobility divided by the centroid mobility, and `sigma`
    comes from `broadening`.
    """
    half_width = hardware.aerosol_lpm / hardware.sheath_lpm

    def smoothed_corner(at: float) -> Floats:
        y = (relative_mobility - at) / (math.sqrt(2) * sigma)
        corner: Floats = y * erf(y) + np.exp(-(y**2)) / math.sqrt(math.pi)
        return corner

    corners = (
        smoothed_corner(1 - half_width) + smoothed_corner(1 + half_width) - 2 * smoothed_corner(1)
    )
    # Far from the centre the corners cancel, and rounding can leave a negative value.
    return np.maximum(corners * sigma / (math.sqrt(2) * half_width), 0)
