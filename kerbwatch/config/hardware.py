"""The DMAs and counters that a sizer can be made of."""

from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.model.mobility import Dma


@dataclass(frozen=True, slots=True)
class KnownDma:
    """A differential mobility analyser that the station file can name."""

    dma: Dma
    # The length of a tube with the same diffusion losses as the DMA, plus 1 m for the charger.
    # Only the Hauke medium's is confirmed, so the station file can give another.
    internal_length_m: float


DMAS = {
    "tsi-3081": KnownDma(Dma(0.00937, 0.01961, 0.44369), 7.1 + 1),
    "tsi-3085": KnownDma(Dma(0.00937, 0.01905, 0.04987), 3.64 + 1),
    "hauke-medium": KnownDma(Dma(0.025, 0.033, 0.280), 4.6 + 1),
    "hauke-short": KnownDma(Dma(0.025, 0.033, 0.109), 4.6 + 1),  # unconfirmed dimensions
}


@dataclass(frozen=True, slots=True)
class KnownCounter:
    """A condensation particle counter that the station file can name as part of a sizer."""

    line: Line
    counted_lpm: float  # the flow through its optics
    # The diameter that is counted with 50 % efficiency. It is unconfirmed, so the station file can
    # give another.
    d50_nm: float
    has_output_command: bool = True  # whether a command for its analog output is known


_OLD_TSI_LINE = Line(9600, 7, "E", 1)
_NEW_TSI_LINE = Line(115200)
COUNTERS = {
    "tsi-3010": KnownCounter(_OLD_TSI_LINE, 1.0, 10),
    "tsi-3022a": KnownCounter(_OLD_TSI_LINE, 0.3, 7, has_output_command=False),
    "tsi-3025a": KnownCounter(_OLD_TSI_LINE, 0.03, 3, has_output_command=False),
    "tsi-3771": KnownCounter(_NEW_TSI_LINE, 1.0, 10),
    "tsi-3772": KnownCounter(_NEW_TSI_LINE, 1.0, 10),
    "tsi-3775": KnownCounter(_NEW_TSI_LINE, 0.3, 4),
    "tsi-3776": KnownCounter(_NEW_TSI_LINE, 0.05, 2.5),  # the counted flow is unconfirmed
}
