"""Factors of light and heavy vehicles, by a regression on their counts (Wang et al. 2009)."""

import numpy as np

from kerbwatch.model.methods import CLASSES
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Outcome

_MIN_VARIATION = 0.05  # of the heavy share: its standard deviation over its mean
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

    values, residuals, _ = _solve(amounts, x, instruments=counts)
    # A block's influence is measured against the fit without it, because a single weekend may
    # carry much of the contrast between the classes. The axes are quantity, block and class.
    scores = np.add.reduceat(residuals[:, :, None] * counts, starts, axis=1)
    influences = (scores[:, :, None, :] * np.linalg.inv(without_block)).sum(axis=3)
    influences = influences * (1 - 1 / len(starts)) * widening
    light = bootstrap.from_influences(values[:, 0], influences[:, :, 0])
    heavy = bootstrap.from_influences(values[:, 1], influences[:, :, 1])
    least_squares, standard_errors = _least_squares(amounts, x, least_squares_weights)

    for row, name in enumerate(names):
        is_precise = [
            outcome.add_factor_if_precise(
                name,
                CLASSES[column],
                factor,
                n,
                least_squares=float(least_squares[row, column]),
                standard_error=float(standard_errors[row, column]),
            )
            for column, factor in enumerate((light[row], heavy[row]))
        ]
        if all(is_precise) and light[row].value:
            ratio = heavy[row].value / light[row].value
            influence = (influences[row, :, 1] - ratio * influences[row, :, 0]) / light[row].value
            (estimate,) = bootstrap.from_influences(np.array([ratio]), influence[None])
            outcome.add_detail("hdv_ldv_ratio", {"quantity": name}, **estimate._asdict(), n=n)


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
