"""The dimensions, flows and losses of a simulated particle sizer."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Hardware:
    """A bipolar charger, a cylindrical DMA with balanced flows, tubing and a counter's optics."""

    inner_radius_m: float
    outer_radius_m: float
    length_m: float
    sheath_lpm: float
    aerosol_lpm: float
    counted_lpm: float  # through the counter's optics
    rod_polarity: int  # -1 selects positive particles
    internal_length_m: float  # equivalent tube length for diffusion losses, at the aerosol flow
    inlet_length_m: float
    inlet_lpm: float
    d50_nm: float  # the counter detects half of the particles of this size
    d0_nm: float  # the counter detects no particles below this size
    dead_time_s: float
    delay_s: float  # from the DMA's exit to the optics
    temperature_c: float  # of the air in the DMA and the counter

    def __post_init__(self) -> None:
        if self.rod_polarity not in (-1, 1):
            raise ValueError(f"rod_polarity must be -1 or 1, not {self.rod_polarity}")

    @property
    def temperature_k(self) -> float:
        return self.temperature_c + 273.15

    @property
    def counted_cm3_s(self) -> float:
        return self.counted_lpm * 1000 / 60

    @property
    def residence_s(self) -> float:
        """The time that air takes through the DMA."""
        volume_m3 = math.pi * (self.outer_radius_m**2 - self.inner_radius_m**2) * self.length_m
        return volume_m3 / m3_s(self.sheath_lpm + self.aerosol_lpm)


def m3_s(flow_lpm: float) -> float:
    """Convert a flow from L/min to m³/s."""
    return flow_lpm / 60_000
