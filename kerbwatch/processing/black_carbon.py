"""The aethalometer model, which splits black carbon into traffic and wood burning.

After Sandradewi et al. (2008, Environ. Sci. Technol. 42, 3316). Each source's absorption falls with
the wavelength by its own exponent, so the absorption at two wavelengths gives both parts:

    b(λ) = b_traffic(950) · (λ/950)^−α_traffic + b_wood(950) · (λ/950)^−α_wood

The absorption b is BC × 14.54 m²/g at 470 nm and BC × 7.19 m²/g at 950 nm, as in the AE33. An AE31
is not split, because only its 880 nm channel is corrected for loading.
"""

import math

import numpy as np

from kerbwatch.config.methods import Exponents
from kerbwatch.processing.frame import Floats, Frame, fill_missing

# An AE33 divides the absorption by these to give bc_470 and bc_950, in m²/g.
_CROSS_SECTION_RATIO = 14.54 / 7.19
_WAVELENGTH_RATIO = 950 / 470
# Outside these, bc / bc_950 is the noise of two values near zero.
_BC_RATIO_LIMITS = (0.5, 2.0)


def absorption_exponent(bc_470_over_950: float) -> float:
    """Return α = ln(b470 / b950) / ln(950 / 470), or NaN if the ratio is not positive."""
    if not bc_470_over_950 > 0:
        return math.nan
    return math.log(bc_470_over_950 * _CROSS_SECTION_RATIO, _WAVELENGTH_RATIO)


def wood_black_carbon(site: Frame, exponents: Exponents) -> Floats:
    """Return the wood smoke's part of `bc`, which is its share of the absorption at 950 nm.

    That share is not limited to 0 to 1, since the limits would turn noise into a bias.
    """
    of_traffic, of_wood = (_WAVELENGTH_RATIO**exponent for exponent in exponents)
    bc, bc_470, bc_950 = map(site.column, ("bc", "bc_470", "bc_950"))
    wood_950 = (bc_470 * _CROSS_SECTION_RATIO - of_traffic * bc_950) / (of_wood - of_traffic)
    bc_ratio = np.divide(bc, bc_950, out=bc * 0 + 1, where=bc_950 != 0)
    return np.asarray(wood_950 * np.clip(bc_ratio, *_BC_RATIO_LIMITS))


def with_traffic_and_wood(site: Frame, exponents: Exponents) -> Frame:
    """Add `bc_traffic` and `bc_wood`, if the site has the wavelengths. Given values are kept."""
    if not {"bc", "bc_470", "bc_950"} <= site.columns.keys():
        return site
    wood = wood_black_carbon(site, exponents)
    parts = {"bc_traffic": site.column("bc") - wood, "bc_wood": wood}
    filled = {name: fill_missing(site.column(name), part) for name, part in parts.items()}
    return Frame(site.start_ms, {**site.columns, **filled})
