"""A 95 % interval for a ratio of sums over autocorrelated intervals."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from kerbwatch.processing.frame import Floats

FEWEST_BLOCKS = 5
_RESAMPLES = 2000
_SEED = 2009


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def ratio_of_sums(numerator: Floats, denominator: Floats) -> Estimate:
    """Σ numerator / Σ denominator, for values in time order, with a block-bootstrap interval.

    The n values are cut into k ≈ 1.3·n^⅓ consecutive blocks, which are resampled whole, so that
    correlation within a block is kept. With so few blocks the resamples' own percentiles are too
    narrow; the interval is instead their standard deviation × √(k/(k−1)) × Student's t(k−1).
    What is resampled is the residual about the ratio, which cannot blow up on a resample whose
    denominator comes near zero.
    """
    n = len(numerator)
    blocks = max(FEWEST_BLOCKS, round(1.3 * n ** (1 / 3)))
    total = float(denominator.sum())
    value = float(numerator.sum()) / total
    residuals = np.add.reduceat(numerator - value * denominator, np.arange(blocks) * n // blocks)
    draws, widening = _resampling(blocks)
    half_width = widening * float((draws @ residuals).std()) / abs(total)
    return Estimate(value, value - half_width, value + half_width)


def mean(values: Floats) -> Estimate:
    return ratio_of_sums(values, np.ones(len(values)))


@cache
def _resampling(blocks: int) -> tuple[Floats, float]:
    """How often each resample draws each block. Seeded, so that results repeat."""
    draws = np.random.default_rng(_SEED).multinomial(blocks, [1 / blocks] * blocks, _RESAMPLES)
    widening = float(stdtrit(blocks - 1, 0.975)) * (blocks / (blocks - 1)) ** 0.5
    return draws.astype(np.float64), widening
