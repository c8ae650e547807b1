"""What happens to a particle on its way through a sizer, as a function of its diameter."""

import math
from functools import cache

import numpy as np
from scipy.special import erf, lambertw

from kerbwatch.model.mobility import BOLTZMANN, ELEMENTARY_CHARGE, M3_S_PER_LPM, Dma
from kerbwatch.processing.frame import Floats, Times

_PERMITTIVITY = 8.8541878128e-12  # of the vacuum, in F/m
_ION_MOBILITY_RATIO = 0.875  # positive to negative, in a radioactive charger
# By charge, the coefficients a0 to a5 of log10 f = Σ aᵢ · (log10 d)ⁱ, with d in nm. They are from
# Wiedensohler (1988), with the corrected a4 of charge +1 and a5 of charge +2.
_CHARGE_FITS = {
    -2: (-26.3328, 35.9044, -21.4608, 7.0867, -1.3088, 0.1051),
    -1: (-2.3197, 0.6175, 0.6201, -0.1105, -0.1260, 0.0297),
    0: (-0.0003, -0.1014, 0.3073, -0.3372, 0.1023, -0.0105),
    1: (-2.3484, 0.6044, 0.4800, 0.0013, -0.1553, 0.0320),
    2: (-44.4756, 79.3772, -62.8900, 26.4492, -5.7480, 0.5049),
}
_FIT_LARGEST_NM = 1000  # the fits turn upward beyond it
_TWO_CHARGES_SMALLEST_NM = 20
_SHARP_BEYOND = 6  # further from a corner of the transfer function, its rounding is below 1e-17


def charged_fractions(diameter_nm: Floats, charges: tuple[int, ...], kelvin: float) -> Floats:
    """Return the shares of the particles that leave a bipolar charger with these signed charges.

    The first axis of `diameter_nm` has an entry for each charge. The shares are from Wiedensohler's
    fit where it holds, and elsewhere from Gunn's formula, a normal distribution of the charge.
    """
    by_charge_nm = diameter_nm.reshape(len(charges), -1)
    all_charges, fitted, coefficients, smallest_nm = _charge_table(charges)
    variance = by_charge_nm * (
        2e-9 * math.pi * _PERMITTIVITY * BOLTZMANN * kelvin / ELEMENTARY_CHARGE**2
    )
    from_mean = all_charges - variance * math.log(_ION_MOBILITY_RATIO)
    shares: Floats = np.exp(from_mean * from_mean / (-2 * variance))
    shares /= np.sqrt(2 * math.pi * variance)
    fitted_nm = by_charge_nm[fitted]
    log_nm = np.log10(np.minimum(fitted_nm, _FIT_LARGEST_NM))
    exponent = coefficients[-1]
    for coefficient in coefficients[-2::-1]:  # Horner's scheme
        exponent = exponent * log_nm + coefficient
    by_fit = np.exp(exponent) * (fitted_nm >= smallest_nm)
    shares[fitted] = np.where(fitted_nm > _FIT_LARGEST_NM, shares[fitted], by_fit)
    return shares.reshape(diameter_nm.shape)


@cache
def _charge_table(charges: tuple[int, ...]) -> tuple[Floats, Times, list[Floats], Floats]:
    """Return the charges, and of those with a fit the positions, coefficients and smallest sizes.

    All but the positions are columns. The coefficients give ln f.
    """
    column = np.array(charges, np.float64)[:, None]
    fitted = np.flatnonzero([charge in _CHARGE_FITS for charge in charges])
    fits = np.array([_CHARGE_FITS[charges[at]] for at in fitted]).reshape(-1, 6)
    smallest_nm = np.where(np.abs(column[fitted]) == 2, float(_TWO_CHARGES_SMALLEST_NM), 0)
    return column, fitted, list(math.log(10) * fits.T[..., None]), smallest_nm


def penetration(diffusivity_m2_s: Floats, length_m: float, flow_lpm: float) -> Floats:
    """Return the share that does not diffuse to the wall of a laminar tube. μ is D · L / Q."""
    mu = diffusivity_m2_s * (length_m / (flow_lpm * M3_S_PER_LPM))
    share: Floats = 1 - 5.50 * mu ** (2 / 3) + 3.77 * mu
    is_long = mu >= 0.009
    share[is_long] = 0.819 * np.exp(-11.5 * mu[is_long]) + 0.0975 * np.exp(-70.1 * mu[is_long])
    return share


def counter_efficiency(diameter_nm: Floats, d50_nm: float, d0_nm: float) -> Floats:
    """Return η = 1 − 2^(−(d − d0) / (d50 − d0)), which is 0 below the onset d0."""
    return 1 - np.exp2(np.maximum(diameter_nm - d0_nm, 0) / (d0_nm - d50_nm))


def without_coincidence(shown_per_s: Floats, dead_time_s: float) -> Floats:
    """Solve r_shown = r · exp(−r τ) for the true count rate r. It is NaN beyond saturation."""
    if dead_time_s == 0:
        return shown_per_s
    busy_share = shown_per_s * dead_time_s
    return np.where(busy_share < 1 / math.e, -lambertw(-busy_share).real / dead_time_s, np.nan)


def diffusive_width(
    diffusivity_m2_s: Floats, dma: Dma, sheath_lpm: float, aerosol_lpm: float
) -> Floats:
    """Return Stolzenburg's σ, by which diffusion widens the transfer function in Z / Z*.

    σ² = G · 2π L D / Qsh, where G is the geometry factor of the DMA for fully developed flow.
    """
    gamma, beta = (dma.inner_radius_m / dma.outer_radius_m) ** 2, aerosol_lpm / sheath_lpm
    gap, log = 1 - gamma, math.log(gamma)
    numerator = (1 - gamma**2) * gap**2 / 4 + 5 / 18 * (1 - gamma**3) * gap * log
    numerator += (1 - gamma**4) * log**2 / 12
    integral = numerator / (gap * (-(1 + gamma) * log / 2 - gap) ** 2)
    kappa = dma.length_m * dma.outer_radius_m / (dma.outer_radius_m**2 - dma.inner_radius_m**2)
    geometry = 4 * (1 + beta) ** 2 / gap * (integral + (2 * (1 + beta) * kappa) ** -2)
    per_diffusivity = geometry * 2 * math.pi * dma.length_m / (sheath_lpm * M3_S_PER_LPM)
    width: Floats = np.sqrt(per_diffusivity * diffusivity_m2_s)
    return width


def transfer(x: Floats, beta: float, sigma: Floats) -> Floats:
    """Return Stolzenburg's transfer function with diffusion at x = Z / Z*. Its area is β."""

    def ramp(offset: Floats) -> Floats:
        """Return |offset| in units of √2 σ, with its corner rounded by diffusion."""
        smooth: Floats = np.abs(offset / (math.sqrt(2) * sigma))
        is_near = smooth < _SHARP_BEYOND
        y = smooth[is_near]
        smooth[is_near] = y * erf(y) + np.exp(-y * y) / math.sqrt(math.pi)
        return smooth

    return (
        sigma / (math.sqrt(2) * beta) * (ramp(x - 1 - beta) + ramp(x - 1 + beta) - 2 * ramp(x - 1))
    )
