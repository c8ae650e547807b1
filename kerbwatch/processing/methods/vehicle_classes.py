"""Factors of light and heavy vehicles, by a regression on their counts (Wang et al. 2009).

The intervals are widened as if the data had one independent value a day with a modelled dilution,
or one in 8 hours with the NOx tracer. The split is withheld if the heavy share varies by less than
5 % of itself. With a street model it is also withheld in under ten days, where the heavy class's
interval would hold too seldom.
"""

import numpy as np

from kerbwatch.model.methods import CLASSES
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Outcome

_MIN_VARIATION = 0.05  # of the heavy share: its standard deviation over its mean
_DOUBLED_FROM = 0.3  # the relative half-width beyond which `Outcome` withholds a class's factor
_SINGULAR = 1e-9  # a determinant this small, relative to the diagonal's product, counts as zero


def add_class_factors(
    outcome: Outcome,
    names: list[str],
    amounts: Floats,
    counts: Floats,
    inverse_dilution: Floats,
    widening: float,
    least_squares_weights: Floats | float = 1.0,
) -> None:
    """Fit ΔC = (EF_LDV · n_LDV + EF_HDV · n_HDV) / D through the origin (Wang et al. 2009, eq. 5).

    `amounts` has a row of ΔC per m³ for each name, `counts` a column of vehicles per hour for each
    class, and `inverse_dilution` is 1/D in h·km/m³.

    The residuals are made orthogonal to the counts (the counts are instrumental variables), which
    is the ratio of sums extended to two classes. Least squares is biased by any error of D: it
    misses a small heavy factor by half or more. The study's own least-squares value, with
    `least_squares_weights`, and its standard error are reported beside the factor.

    In a short period, a slow error of D passes for an effect of the heavy share, which also varies
    slowly. The 95 % intervals are multiplied by `widening` to allow for that.
    """
    reason = _collinearity(counts)
    if reason:
        outcome.withhold(names, reason, *CLASSES)
        return
    x = counts * inverse_dilution[:, None]
    n = len(x)
    starts = bootstrap.block_starts(n)
    # The 2 × 2 matrix of the equations, with each block of intervals left out in turn.
    by_block = np.add.reduceat(counts[:, :, None] * x[:, None, :], starts)
    without_block = by_block.sum(axis=0) - by_block
    diagonal_product = np.abs(without_block[:, 0, 0] * without_block[:, 1, 1])
    if (np.linalg.det(without_block) <= _SINGULAR * diagonal_product).any():
        reason = "the heavy share varies in too short a part of the time"
        outcome.withhold(names, reason, *CLASSES)
        return

    values, residuals, inverse = _solve(amounts, x, instruments=counts)
    # A block's influence is measured against the fit without it, because a single weekend may
    # carry much of the contrast between the classes. The axes are quantity, block and class.
    scores = np.add.reduceat(residuals[:, :, None] * counts, starts, axis=1)
    of_blocks = (scores[:, :, None, :] * np.linalg.inv(without_block)).sum(axis=3)
    of_blocks = of_blocks * (1 - 1 / len(starts)) * widening
    # How far a residual of one moves the two factors, against the fit without that interval.
    per_residual = counts @ inverse.T
    per_residual = per_residual / (1 - (per_residual * x).sum(axis=1))[:, None] * widening
    by_blocks, by_intervals = [], []
    for column, of_class in enumerate(values.T):
        by_blocks.append(bootstrap.from_influences(of_class, of_blocks[:, :, column]))
        of_intervals = residuals * per_residual[:, column]
        by_intervals.append(bootstrap.from_independent_influences(of_class, of_intervals))
    least_squares, standard_errors = _least_squares(amounts, x, least_squares_weights)

    for row, name in enumerate(names):
        allowances = []
        for column, fleet in enumerate(CLASSES):
            if not outcome.add_factor_if_precise(name, fleet, by_blocks[column][row], n):
                continue
            # The factor is given, so it is recorded again, with the interval that allows for that.
            factor = _wider(by_blocks[column][row], by_intervals[column][row])
            allowances.append(_allowance_for_selection(factor))
            outcome.add_factor(
                name,
                fleet,
                factor.widened(allowances[-1]),
                n,
                least_squares=float(least_squares[row, column]),
                standard_error=float(standard_errors[row, column]),
            )
        if len(allowances) == len(CLASSES) and values[row, 0]:
            of_intervals = residuals[row, :, None] * per_residual
            ratio = _heavy_over_light(values[row], of_blocks[row], of_intervals)
            ratio = ratio.widened(max(allowances))
            outcome.add_detail("hdv_ldv_ratio", {"quantity": name}, **ratio._asdict(), n=n)


def _wider(by_blocks: Estimate, by_intervals: Estimate) -> Estimate:
    """Return the estimate with the wider interval.

    The interval by blocks rests on a handful of them, which now and then agree by chance. The
    other takes the data as independent, and so serves as a lower limit.
    """
    return max(by_blocks, by_intervals, key=lambda estimate: estimate.half_width)


def _allowance_for_selection(factor: Estimate) -> float:
    """Return how much to widen the interval of a factor that was precise enough to be given.

    A factor that only just meets the limit of ±30 % has often met it by chance: its value came
    out too high, or its interval too narrow. The allowance is 1 + (half-width / 30 %)³, and at
    most 2. Its form was chosen on simulated campaigns.
    """
    limit = _DOUBLED_FROM * factor.value
    return 2.0 if factor.half_width >= limit else 1 + (factor.half_width / limit) ** 3


def _heavy_over_light(factors: Floats, of_blocks: Floats, of_intervals: Floats) -> Estimate:
    """Estimate the ratio of the two factors, from influences with a column for each class."""
    light, heavy = factors
    ratio, gradient = np.array([heavy / light]), np.array([-heavy / light, 1]) / light
    (by_blocks,) = bootstrap.from_influences(ratio, (of_blocks @ gradient)[None])
    (by_intervals,) = bootstrap.from_independent_influences(ratio, (of_intervals @ gradient)[None])
    return _wider(by_blocks, by_intervals)


def _least_squares(y: Floats, x: Floats, weights: Floats | float) -> tuple[Floats, Floats]:
    """Return the weighted least-squares coefficients of each row of y and their standard errors."""
    by_interval = np.broadcast_to(weights, len(x))
    weighted_x = x * by_interval[:, None]
    coefficients, residuals, inverse = _solve(y * by_interval, weighted_x, instruments=weighted_x)
    variance = (residuals**2).sum(axis=1)[:, None] / (len(x) - 2)
    return coefficients, np.sqrt(variance * np.diag(inverse))


def _solve(y: Floats, x: Floats, instruments: Floats) -> tuple[Floats, Floats, Floats]:
    """Solve Zᵀ·x·b = Zᵀ·y for each row of y, where Z is `instruments`.

    Returns the coefficients b, the residuals, and the inverse of Zᵀ·x.
    """
    inverse = np.asarray(np.linalg.inv(instruments.T @ x), np.float64)
    # These are not written as matrix products, in which one row could change another's last digits.
    moments = (y[:, :, None] * instruments).sum(axis=1)
    coefficients = (moments[:, None, :] * inverse).sum(axis=2)
    return coefficients, y - (coefficients[:, None, :] * x).sum(axis=2), inverse


def _collinearity(counts: Floats) -> str:
    """Return why the counts cannot tell the classes apart, or an empty string if they can."""
    if not (counts.sum(axis=0) > 0).all():
        return "one of the two classes has no vehicles"
    total = counts.sum(axis=1)
    has_traffic = total > 0
    vehicles = total[has_traffic]
    heavy_share = counts[has_traffic, 1] / vehicles
    mean = np.average(heavy_share, weights=vehicles)
    deviation = np.sqrt(np.average((heavy_share - mean) ** 2, weights=vehicles))
    if deviation < _MIN_VARIATION * min(mean, 1 - mean):
        return (
            f"the counts of light and heavy vehicles are collinear: the heavy share is always near"
            f" {mean:.1%}, so the two cannot be told apart"
        )
    return ""
