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
    return ratios_of_sums(numerator[None], denominator)[0]


def ratios_of_sums(numerators: Floats, denominator: Floats) -> list[Estimate]:
    """The same for each row. A matrix product would let one row change another's digits."""
    n = len(denominator)
    blocks = max(FEWEST_BLOCKS, round(1.3 * n ** (1 / 3)))
    total = float(denominator.sum())
    numerators = np.ascontiguousarray(numerators)
    values = numerators.sum(axis=1) / total
    residuals = numerators - values[:, None] * denominator
    sums = np.add.reduceat(residuals, np.arange(blocks) * n // blocks, axis=1)
    covariance, widening = _resampling(blocks)
    variances = ((sums[:, None, :] * covariance).sum(axis=2) * sums).sum(axis=1)
    half_widths = widening * np.sqrt(np.maximum(variances, 0)) / abs(total)
    pairs = zip(values.tolist(), half_widths.tolist(), strict=True)
    return [Estimate(value, value - half, value + half) for value, half in pairs]


def mean(values: Floats) -> Estimate:
    return ratio_of_sums(values, np.ones(len(values)))


@cache
def _resampling(blocks: int) -> tuple[Floats, float]:
    """The covariance of how often the resamples draw each block. Seeded, so that results repeat."""
    draws = np.random.default_rng(_SEED).multinomial(blocks, [1 / blocks] * blocks, _RESAMPLES)
    widening = float(stdtrit(blocks - 1, 0.975)) * (blocks / (blocks - 1)) ** 0.5
    return np.cov(draws.T, bias=True), widening
