"""A particle's electrical mobility, and the voltage at which a DMA selects it.

The functions take floats or arrays alike, and import no numpy: the acquirer needs them too.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from msgspec import Meta, Struct

from kerbwatch.model.quantities import ZERO_CELSIUS_KELVIN

ELEMENTARY_CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
M3_S_PER_LPM = 1e-3 / 60

# TSI's reference state and constants for air.
_KELVIN = 296.15
_HPA = 1013
_VISCOSITY_PA_S = 1.83245e-5
_FREE_PATH_M = 67.3e-9
_SUTHERLAND_K = 110.4
_SLIP = (1.165, 0.483, 0.997)  # the coefficients of the slip correction

Metres = Annotated[float, Meta(ge=1e-4, le=10)]


@dataclass(frozen=True, slots=True)
class Gas:
    """The properties of the carrier gas that a particle's motion depends on."""

    kelvin: float
    viscosity_pa_s: float
    free_path_m: float

    @classmethod
    def air(cls, temperature_c: float, pressure_hpa: float) -> "Gas":
        """Return air at that state, scaled from the reference state by Sutherland's law."""
        kelvin = temperature_c + ZERO_CELSIUS_KELVIN
        temperature_ratio = kelvin / _KELVIN
        sutherland = (_KELVIN + _SUTHERLAND_K) / (kelvin + _SUTHERLAND_K)
        return cls(
            kelvin,
            _VISCOSITY_PA_S * temperature_ratio**1.5 * sutherland,
            _FREE_PATH_M * temperature_ratio**2 * _HPA / pressure_hpa * sutherland,
        )

    def slip(self, diameter_nm: Any) -> Any:
        """Slip correction: Cc = 1 + Kn · (1.165 + 0.483 · exp(−0.997 / Kn)), with Kn = 2λ / d."""
        knudsen, decay = self._knudsen_and_decay(diameter_nm)
        return 1 + knudsen * (_SLIP[0] + decay)

    def mobility(self, diameter_nm: Any) -> Any:
        """Z = e · Cc / (3π η d) for one charge, in m²/(V·s)."""
        drag_per_nm = 3e-9 * math.pi * self.viscosity_pa_s
        return ELEMENTARY_CHARGE / drag_per_nm * self.slip(diameter_nm) / diameter_nm

    def diffusivity(self, diameter_nm: Any) -> Any:
        """D = k T Z / e, in m²/s."""
        return BOLTZMANN * self.kelvin / ELEMENTARY_CHARGE * self.mobility(diameter_nm)

    def steepness(self, diameter_nm: Any) -> Any:
        """|d ln Z / d ln d|: 2 for the smallest particles, 1 for the largest."""
        knudsen, decay = self._knudsen_and_decay(diameter_nm)
        excess = knudsen * (_SLIP[0] + decay)
        return 1 + (excess + _SLIP[2] * decay) / (1 + excess)

    def diameter_nm(self, mobility: Any) -> Any:
        """Return the diameter of a singly charged particle of that mobility.

        The mobility is proportional to Kn · Cc. With the exponential of Cc replaced by its tangent
        in 1 / Kn, that is a quadratic in Kn. From the solution for Cc = 1 + 1.35 · Kn, solving it
        three times reaches a float's precision at any size.
        """
        twice_path_nm = 2e9 * self.free_path_m
        per_mobility = 3e-9 * math.pi * self.viscosity_pa_s * twice_path_nm / ELEMENTARY_CHARGE
        inverse = 1 / per_mobility / mobility  # of Kn · Cc
        half_inverse = 0.5 * inverse
        relative = half_inverse + (half_inverse * half_inverse + 1.35 * inverse) ** 0.5
        for _ in range(3):  # `relative` is 1 / Kn
            exponent = -_SLIP[2] * relative
            decay = _SLIP[1] * _exp(exponent)
            middle = (1 - _SLIP[2] * decay) * half_inverse
            constant = (_SLIP[0] + decay - decay * exponent) * inverse
            relative = middle + (middle * middle + constant) ** 0.5
        return twice_path_nm * relative

    def _knudsen_and_decay(self, diameter_nm: Any) -> tuple[Any, Any]:
        knudsen = 2e9 * self.free_path_m / diameter_nm
        return knudsen, _SLIP[1] * _exp(-_SLIP[2] / knudsen)


def _exp(x: Any) -> Any:
    """For an array, numpy's `exp` is three times as fast as a power of e."""
    return math.exp(x) if isinstance(x, float) else x.__array_namespace__().exp(x)


class Dma(Struct, frozen=True):
    """A cylindrical differential mobility analyser with equal sheath and excess flow."""

    inner_radius_m: Metres
    outer_radius_m: Metres
    length_m: Metres

    def __post_init__(self) -> None:
        if self.inner_radius_m >= self.outer_radius_m:
            raise ValueError("the inner radius must be less than the outer")

    def mobility_volts(self, sheath_lpm: float) -> float:
        """The selected mobility times the voltage: Z* · V = Qsh · ln(r2 / r1) / (2π L)."""
        log_radius_ratio = math.log(self.outer_radius_m / self.inner_radius_m)
        return sheath_lpm * M3_S_PER_LPM * log_radius_ratio / (2 * math.pi * self.length_m)

    def voltage(self, diameter_nm: Any, sheath_lpm: float, gas: Gas) -> Any:
        """Return the voltage that selects singly charged particles of that diameter."""
        return self.mobility_volts(sheath_lpm) / gas.mobility(diameter_nm)

    def residence_s(self, sheath_lpm: float, aerosol_lpm: float) -> float:
        """Return the mean time that the air takes to pass between the electrodes."""
        volume_m3 = math.pi * (self.outer_radius_m**2 - self.inner_radius_m**2) * self.length_m
        return volume_m3 / ((sheath_lpm + aerosol_lpm) * M3_S_PER_LPM)
