"""95 % confidence intervals of autocorrelated data, by a block bootstrap.

The n values are cut into k ≈ 1.3·n^⅓ consecutive blocks, which are resampled whole, so that
correlation within a block is preserved. With so few blocks the resamples' own percentiles are too
narrow. The half-width is instead their standard deviation × √(k/(k−1)) × Student's t(k−1).

There are two ways in. A statistic that is close to linear in the data needs only each block's
influence on it (`from_influences`). Any other is computed anew with each row of `resample_counts`
as weights (`from_resamples`).

The weekly cycle of the share of heavy vehicles counts as scatter, so the interval of a fleet's
factor errs on the wide side.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from kerbwatch.processing.frame import Floats, Times

MIN_BLOCKS = 5
_RESAMPLES = 2000
_SEED = 2009
_CELLS_PER_CHUNK = 100_000  # few enough to stay in the CPU's cache


class Estimate(NamedTuple):
    """A value with the ends of its 95 % confidence interval."""

    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return self.high - self.value

    def times(self, scale: float) -> "Estimate":
        """Multiply the value and its interval by a positive number."""
        return Estimate(self.value * scale, self.low * scale, self.high * scale)

    def widened(self, scale: float) -> "Estimate":
        """Multiply the half-width, and keep the value."""
        half_width = self.half_width * scale
        return Estimate(self.value, self.value - half_width, self.value + half_width)


def ratio_of_sums(numerator: Floats, denominator: Floats) -> Estimate:
    """Estimate Σ numerator / Σ denominator from values in time order.

    What is resampled is the residual about the ratio, which cannot blow up on a resample whose
    denominator comes near zero.
    """
    return ratios_of_sums(numerator[None], denominator)[0]


def ratios_of_sums(numerators: Floats, denominator: Floats) -> list[Estimate]:
    """Estimate `ratio_of_sums` for each row of a matrix of numerators."""
    total = float(denominator.sum())
    numerators = np.ascontiguousarray(numerators)
    ratios = numerators.sum(axis=1) / total
    starts = block_starts(len(denominator))
    rows_per_chunk = _CELLS_PER_CHUNK // len(denominator) + 1
    block_residuals = []
    for first in range(0, len(ratios), rows_per_chunk):
        rows = slice(first, first + rows_per_chunk)
        residuals = numerators[rows] - ratios[rows, None] * denominator
        block_residuals.append(np.add.reduceat(residuals, starts, axis=1))
    return from_influences(ratios, np.concatenate(block_residuals) / total)


def mean(values: Floats) -> Estimate:
    """Estimate the mean of values in time order."""
    return ratio_of_sums(values, np.ones(len(values)))


def block_count(n: int) -> int:
    """Return the number of blocks into which n values are cut."""
    return max(MIN_BLOCKS, round(1.3 * float(n ** (1 / 3))))


def block_starts(n: int) -> Times:
    """Return the index at which each block of n values starts."""
    blocks = block_count(n)
    return np.asarray(np.arange(blocks) * n // blocks)


def from_influences(values: Floats, influences: Floats) -> list[Estimate]:
    """Give each value an interval. `influences[i, b]` is how much block b moves value i."""
    blocks = influences.shape[1]
    # This is not written as a matrix product, in which one row could change another's last digits.
    weighted = (influences[:, None, :] * _count_covariance(blocks)).sum(axis=2)
    variances = (weighted * influences).sum(axis=1)
    return _estimates(values, _coverage_factor(blocks) * np.sqrt(np.maximum(variances, 0)))


def from_independent_influences(values: Floats, influences: Floats) -> list[Estimate]:
    """Give each value the interval that it would have if the data were not autocorrelated.

    `influences[i, j]` is how much data point j moves value i.
    """
    t = stdtrit(influences.shape[1] - 1, 0.975)
    return _estimates(values, t * np.sqrt((np.ascontiguousarray(influences) ** 2).sum(axis=1)))


def resample_counts(n: int, resamples: int) -> Floats:
    """Return how often each resample (a row) contains each of n values (a column)."""
    starts = block_starts(n)
    return np.repeat(_block_counts(len(starts))[:resamples], np.diff(starts, append=n), axis=1)


def from_resamples(values: Floats, resampled: Floats, n: int) -> list[Estimate]:
    """Give each value an interval. `resampled[r, i]` is value i in resample r of n data points."""
    blocks = len(block_starts(n))
    return _estimates(values, _coverage_factor(blocks) * resampled.std(axis=0, ddof=1))


def p_value(estimate: Estimate, blocks: int) -> float:
    """Return the two-sided p for a true value of zero, from an interval of so many blocks.

    It is under 0.05 exactly when the 95 % interval excludes zero.
    """
    if not estimate.half_width:
        return 0.0 if estimate.value else 1.0
    t = abs(estimate.value) / estimate.half_width * stdtrit(blocks - 1, 0.975)
    return float(2 * stdtr(blocks - 1, -t))


def widening_for_correlation(start_ms: Times, correlation_time_ms: int) -> float:
    """Return the factor by which to widen an interval if errors stay correlated for this long.

    If that is longer than a block, the data has fewer independent parts than blocks, and the
    interval is widened to that of so many parts. A single part gets the t of two.
    """
    parts = len(np.unique((start_ms - start_ms[0]) // correlation_time_ms))
    blocks = len(block_starts(len(start_ms)))
    if parts >= blocks:
        return 1.0
    t_of_parts, t_of_blocks = stdtrit([max(parts - 1, 1), blocks - 1], 0.975)
    return float(t_of_parts / t_of_blocks * (blocks / parts) ** 0.5)


def _estimates(values: Floats, half_widths: Floats) -> list[Estimate]:
    pairs = zip(values.tolist(), half_widths.tolist(), strict=True)
    return [Estimate(value, value - half, value + half) for value, half in pairs]


@cache
def _block_counts(blocks: int) -> Floats:
    """Draw how often each resample contains each block. The seed is fixed, so results repeat."""
    random = np.random.default_rng(_SEED)
    return random.multinomial(blocks, [1 / blocks] * blocks, _RESAMPLES).astype(np.float64)


@cache
def _count_covariance(blocks: int) -> Floats:
    return np.cov(_block_counts(blocks).T, bias=True)


def _coverage_factor(blocks: int) -> float:
    """Return t(k−1) × √(k/(k−1)), which turns a bootstrap standard error into a half-width."""
    return float(stdtrit(blocks - 1, 0.975) * (blocks / (blocks - 1)) ** 0.5)
