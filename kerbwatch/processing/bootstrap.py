"""95 % intervals over autocorrelated intervals, by a block bootstrap.

The n values are cut into k ≈ 1.3·n^⅓ consecutive blocks, which are resampled whole, so that
correlation within a block is kept. With so few blocks the resamples' own percentiles are too
narrow; the interval is instead their standard deviation × √(k/(k−1)) × Student's t(k−1).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from kerbwatch.processing.frame import Floats, Times

FEWEST_BLOCKS = 5
_RESAMPLES = 2000
_SEED = 2009
_CELLS_AT_ONCE = 100_000  # which stay in the processor's cache


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return self.high - self.value

    def times(self, gain: float) -> "Estimate":
        return Estimate(self.value * gain, self.low * gain, self.high * gain)


def ratio_of_sums(numerator: Floats, denominator: Floats) -> Estimate:
    """Σ numerator / Σ denominator, for values in time order.

    What is resampled is the residual about the ratio, which cannot blow up on a resample whose
    denominator comes near zero.
    """
    return ratios_of_sums(numerator[None], denominator)[0]


def ratios_of_sums(numerators: Floats, denominator: Floats) -> list[Estimate]:
    """The same for each row."""
    total = float(denominator.sum())
    numerators = np.ascontiguousarray(numerators)
    values = numerators.sum(axis=1) / total
    starts, step = block_starts(len(denominator)), _CELLS_AT_ONCE // len(denominator) + 1
    pulls = [
        np.add.reduceat(numerators[rows] - values[rows, None] * denominator, starts, axis=1)
        for rows in (slice(at, at + step) for at in range(0, len(values), step))
    ]
    return around(values, np.concatenate(pulls) / total)


def mean(values: Floats) -> Estimate:
    return ratio_of_sums(values, np.ones(len(values)))


def block_starts(n: int) -> Times:
    blocks = max(FEWEST_BLOCKS, round(1.3 * n ** (1 / 3)))
    return np.asarray(np.arange(blocks) * n // blocks)


def around(values: Floats, pulls: Floats) -> list[Estimate]:
    """`pulls` has a row for each value: by how much each block moves it."""
    blocks = pulls.shape[1]
    # Not a matrix product, which would let one row change another's digits.
    variances = ((pulls[:, None, :] * _covariance(blocks)).sum(axis=2) * pulls).sum(axis=1)
    return _estimates(values, _widening(blocks) * np.sqrt(np.maximum(variances, 0)))


def draws(n: int, resamples: int) -> Floats:
    """How often each resample holds each value, for a statistic that must be worked out anew."""
    starts = block_starts(n)
    return np.repeat(_draws(len(starts))[:resamples], np.diff(starts, append=n), axis=1)


def spread(values: Floats, resampled: Floats, n: int) -> list[Estimate]:
    """`resampled` has a row of the values for each of the `draws`."""
    return _estimates(values, _widening(len(block_starts(n))) * resampled.std(axis=0, ddof=1))


def widening_for_memory(start_ms: Times, memory_ms: int) -> float:
    """By how much an interval is too narrow if errors last that long, and its blocks are shorter.

    Then there are fewer independent parts than blocks. A single one gets the t of two.
    """
    parts = len(np.unique((start_ms - start_ms[0]) // memory_ms))
    if parts >= (blocks := len(block_starts(len(start_ms)))):
        return 1.0
    t_of_parts, t_of_blocks = stdtrit([max(parts - 1, 1), blocks - 1], 0.975)
    return float(t_of_parts / t_of_blocks * (blocks / parts) ** 0.5)


def _estimates(values: Floats, half_widths: Floats) -> list[Estimate]:
    pairs = zip(values.tolist(), half_widths.tolist(), strict=True)
    return [Estimate(value, value - half, value + half) for value, half in pairs]


@cache
def _draws(blocks: int) -> Floats:
    """Seeded, so that results repeat."""
    random = np.random.default_rng(_SEED)
    return random.multinomial(blocks, [1 / blocks] * blocks, _RESAMPLES).astype(np.float64)


@cache
def _covariance(blocks: int) -> Floats:
    return np.cov(_draws(blocks).T, bias=True)


def _widening(blocks: int) -> float:
    return float(stdtrit(blocks - 1, 0.975) * (blocks / (blocks - 1)) ** 0.5)
