"""Light against heavy vehicles, by a regression through the origin (Wang et al. 2009, eq. 5)."""

import numpy as np

from kerbwatch.model.methods import CLASSES
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Outcome

_LEAST_VARIATION = 0.05  # of the heavy share: its standard deviation over its mean
_SINGULAR = 1e-9
_TOO_SHORT = "the heavy share varies in too short a part of the time"


def split(
    outcome: Outcome,
    names: list[str],
    rows: Floats,
    counts: Floats,
    exposure: Floats,
    widening: float,
    studys_weights: Floats | float = 1.0,
) -> None:
    """Fits each of `rows` as (EF_LDV · n_LDV + EF_HDV · n_HDV) × `exposure`, which is 1/D.

    The residuals are made orthogonal to the counts, which is a ratio of sums for two classes.
    Least squares is biased by any error of D: it misses a small heavy factor by half or more. The
    study's own least-squares value, with its weights, and its standard error are given too.

    In a short period, a slow error of D passes for an effect of the heavy share, which is slow too.
    That is what `widening` of the intervals is for.
    """
    x, weights = counts * exposure[:, None], np.broadcast_to(studys_weights, len(counts))
    n, starts = len(x), bootstrap.block_starts(len(x))
    products = np.add.reduceat(counts[:, :, None] * x[:, None, :], starts)
    without = products.sum(axis=0) - products
    is_singular = np.linalg.det(without) <= _SINGULAR * np.abs(without[:, 0, 0] * without[:, 1, 1])
    if reason := _collinear(counts) or _TOO_SHORT * bool(is_singular.any()):
        outcome.withhold(names, reason, *CLASSES)
        return
    values, residuals, _ = _solved(rows, x, counts)
    least, left, inverse = _solved(rows * weights, *[x * weights[:, None]] * 2)
    errors = np.sqrt((left**2).sum(axis=1)[:, None] / (n - 2) * np.diag(inverse))
    # Each block is set against the fit without it: one weekend may carry much of the contrast.
    scores = np.add.reduceat(residuals[:, :, None] * counts, starts, axis=1)
    pulls = (scores[:, :, None, :] * np.linalg.inv(without)).sum(axis=3) * (1 - 1 / len(starts))
    pulls *= widening
    light, heavy = (bootstrap.around(values[:, at], pulls[:, :, at]) for at in (0, 1))
    for row, name in enumerate(names):
        given = []
        for at, factor in enumerate((light[row], heavy[row])):
            ols = {"least_squares": float(least[row, at]), "standard_error": float(errors[row, at])}
            given.append(outcome.give_if_precise(name, CLASSES[at], factor, n, **ols))
        if all(given) and light[row].value:
            ratio = heavy[row].value / light[row].value
            moved = (pulls[row, :, 1] - ratio * pulls[row, :, 0]) / light[row].value
            (found,) = bootstrap.around(np.array([ratio]), moved[None])
            outcome.add("hdv_ldv_ratio", {"quantity": name}, **found._asdict(), n=n)


def _solved(rows: Floats, x: Floats, against: Floats) -> tuple[Floats, Floats, Floats]:
    """The factors of each row, its residuals, and the inverse of the equations' matrix."""
    inverse = np.asarray(np.linalg.inv(against.T @ x), np.float64)
    values = ((rows[:, :, None] * against).sum(axis=1)[:, None, :] * inverse).sum(axis=2)
    return values, rows - (values[:, None, :] * x).sum(axis=2), inverse


def _collinear(counts: Floats) -> str:
    total = counts.sum(axis=1)
    if not (counts.sum(axis=0) > 0).all():
        return "one of the two classes has no vehicles"
    shares, weights = counts[total > 0, 1] / total[total > 0], total[total > 0]
    mean = np.average(shares, weights=weights)
    deviation = np.sqrt(np.average((shares - mean) ** 2, weights=weights))
    if deviation < _LEAST_VARIATION * min(mean, 1 - mean):
        return (
            f"the counts of light and heavy vehicles are collinear: the heavy share is always near"
            f" {mean:.1%}, so the two cannot be told apart"
        )
    return ""
