"""One scan of a sizer: its raw counts, with everything that is needed to invert them."""

import math
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from kerbwatch.model.mobility import Dma
from kerbwatch.model.readings import Name, ValueName
from kerbwatch.model.sizes import Grid
from kerbwatch.model.time import DAY_MS, LAST_TIME_MS

RAMP_COUNT_S = 0.1  # during a ramp, the counter reports a count this often
# dN/dlog10(Dp) is taken to fall as Dp^-OVERSIZE_SLOPE above the last channel. This is the median
# slope over 300 to 600 nm of five sets of real scans, which gave 2.2 to 4.3.
OVERSIZE_SLOPE = 3.7
CORRECTIONS = (
    "multiple_charges",
    "oversize_particles",
    "transfer_area",
    "transfer_diffusion",
    "internal_losses",
    "inlet_losses",
    "counter_efficiency",
    "coincidence",
)

Positive = Annotated[float, Meta(ge=1e-3, le=1e6)]
NotNegative = Annotated[float, Meta(ge=0, le=1e12)]


class Sizer(Struct, frozen=True):
    """The hardware, its channels, and the corrections that are to be made."""

    dma: Dma
    sheath_lpm: Positive
    aerosol_lpm: Positive
    counted_lpm: Positive  # the flow through the counter's optics
    particle_charge: Literal[-1, 1]  # the opposite of the centre rod's
    # The size channels, as `Grid.regular` takes them.
    per_decade: Annotated[int, Meta(ge=4, le=128)]
    first_edge: Annotated[int, Meta(ge=0, le=512)]
    channels: Annotated[int, Meta(ge=2, le=400)]
    corrections: tuple[ValueName, ...] = ()
    internal_length_m: NotNegative = 0.0  # of a tube with the same losses as the charger and DMA
    inlet_length_m: NotNegative = 0.0
    inlet_lpm: Positive = 1.0
    d50_nm: Positive = 1.0  # the counter detects half of the particles of this size
    d0_nm: NotNegative = 0.0  # and none below this size
    dead_time_s: NotNegative = 0.0
    oversize_slope: Annotated[float, Meta(ge=0, le=20)] = OVERSIZE_SLOPE

    @property
    def grid(self) -> Grid:
        return Grid.regular(self.per_decade, self.first_edge, self.channels)


class Steps(Struct, frozen=True, tag="steps", tag_field="kind"):
    """A stepped scan: the voltage and duration of each count, in the order of measurement."""

    volts: list[Positive]
    seconds: list[Positive]


class Ramp(Struct, frozen=True, tag="ramp", tag_field="kind"):
    """A ramped scan: V(t) = low · exp(t / τ), with a count for each 0.1 s from t = 0."""

    low_v: Positive
    high_v: Positive
    up_s: Positive
    delay_s: NotNegative  # from the DMA's exit to the counter's optics

    def __post_init__(self) -> None:
        if self.high_v <= self.low_v:
            raise ValueError("a ramp must rise")

    @property
    def tau_s(self) -> float:
        return self.up_s / math.log(self.high_v / self.low_v)

    def mean_voltage(self, time_s: Any, residence_s: float) -> Any:
        """Return the mean voltage in the DMA for a particle that is counted at time t.

        With the delay td and the residence time tf, and for td + tf ≤ t ≤ up + td:

        V̄ = Vlow · (τ / tf) · exp((t − td) / τ) · (1 − exp(−tf / τ))
        """
        lag = self.tau_s / residence_s * -math.expm1(-residence_s / self.tau_s)
        return self.low_v * lag * math.e ** ((time_s - self.delay_s) / self.tau_s)


class TotalCount(Struct, frozen=True):
    """The mean of the site's total counter during a scan, and how far the scan may differ."""

    mean_cm3: NotNegative  # at the reference state
    tolerance: NotNegative
    instrument: Name | None = None


class Scan(Struct, frozen=True):
    """A scan as the driver measures it, and as journals and messages hold it."""

    instrument: Name
    time_ms: Annotated[int, Meta(ge=0, le=LAST_TIME_MS)]
    span_ms: Annotated[int, Meta(gt=0, le=DAY_MS)]
    sizer: Sizer
    temperature_c: Annotated[float, Meta(ge=-100, le=100)]
    pressure_hpa: Annotated[float, Meta(ge=100, le=2000)]
    sweep: Steps | Ramp
    counts: list[NotNegative]
    flags: tuple[ValueName, ...] = ()
    total: TotalCount | None = None

    def __post_init__(self) -> None:
        if isinstance(self.sweep, Steps):
            lengths = {len(self.sweep.volts), len(self.sweep.seconds), len(self.counts)}
            if len(lengths) > 1:
                raise ValueError("every step needs a voltage, a duration and a count")
