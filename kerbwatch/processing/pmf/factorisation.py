"""Positive matrix factorisation (Paatero and Tapper 1994): X ≈ G·F with G, F ≥ 0.

X has a row for each sample and a column for each species or size channel. F holds the factors'
profiles, and G their contributions to each sample. The fit minimises Q = Σ((X − GF)/σ)². By
default it is robust: a cell more than 4 σ off counts only in proportion to that distance.

For speed, many solutions (random starts or resamples) are fitted at once, along the first axis of
G and F. `row_counts`, where it is given, says how often each solution counts each row of X.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse import block_diag

from kerbwatch.processing.frame import Floats

_OUTLIER_SIGMAS = 4.0
_NO_OUTLIER_SIGMAS = 1e100  # no residual is this large
_SEED = 1994
# A round fixes the robust weights. Each of its steps updates G and then F, in several sweeps.
_MAX_ROUNDS = 150
_STEPS_PER_ROUND = 10
_SWEEPS = 4
_TOLERANCE = 2e-6  # a solution has converged when a round changes its loss by less, relatively
_ROUNDING = 1e-10  # two values of Q that differ by less, relatively, are equal
_CELLS_PER_BATCH = 1_500_000
_TINY = 1e-300  # prevents a division by zero


class Solutions(NamedTuple):
    """Several solutions of one problem."""

    g: Floats  # contributions, by solution, factor and row
    f: Floats  # profiles, by solution, factor and column

    def select(self, which: slice | Floats | list[int]) -> "Solutions":
        """Select solutions by index or mask."""
        return Solutions(self.g[which], self.f[which])  # type: ignore[index]

    def normalised(self) -> "Solutions":
        """Scale each factor's contributions to a mean of 1, so that its profile is in X's unit."""
        means = self.g.mean(axis=2, keepdims=True)
        return Solutions(self.g / np.where(means > 0, means, 1), self.f * means)

    @classmethod
    def joined(cls, parts: list["Solutions"]) -> "Solutions":
        g = np.concatenate([part.g for part in parts])
        return cls(g, np.concatenate([part.f for part in parts]))


class Problem:
    """A matrix to factorise, with each cell's uncertainty σ. A cell that is NaN has no weight."""

    def __init__(self, values: Floats, sigma: Floats, is_robust: bool = True) -> None:
        self.is_known = np.isfinite(values + sigma)
        self.x = np.where(self.is_known, values, 0)
        self._inverse_sigma = self.is_known / np.where(self.is_known, sigma, 1)
        self._outlier_sigmas = _OUTLIER_SIGMAS if is_robust else _NO_OUTLIER_SIGMAS

    def weights(self, solution: Solutions) -> Floats:
        """Return each cell's weight at one solution: 1/σ², and less for an outlier.

        With these weights, the sum of the squared residuals is the solution's robust Q.
        """
        return self._weights(self._scaled_residuals(solution)[0])

    def q(self, solutions: Solutions, row_counts: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each solution's true Q and its robust Q."""
        true, robust = [], []
        for index in range(len(solutions.g)):  # one at a time, to save memory
            residuals = self._scaled_residuals(solutions.select([index]))[0]
            counted = residuals if row_counts is None else residuals * row_counts[index, :, None]
            true.append((counted * residuals).sum())
            robust.append((counted * np.minimum(residuals, self._outlier_sigmas)).sum())
        return np.array(true), np.array(robust)

    def fit_from_random_starts(self, factors: int, starts: int) -> Solutions:
        """Fit from seeded random starts, and return the solutions with the lowest Q first."""
        random = np.random.default_rng(_SEED)
        rows, columns = self.x.shape
        level = np.abs(self.x).mean(axis=0) / factors
        f = level * random.gamma(0.7, 1.4, (starts, factors, columns))
        fitted = self.fit(Solutions(np.ones((starts, factors, rows)), f))
        _, robust_q = self.q(fitted)
        return fitted.select(_best_first(robust_q, fitted.f))

    def fit(self, start: Solutions, row_counts: Floats | None = None) -> Solutions:
        """Iterate each solution until it converges, and scale each factor's G to a mean of 1."""
        if row_counts is None:
            row_counts = np.ones(start.g[:, 0].shape)
        batch_size = max(1, _CELLS_PER_BATCH // self.x.size)
        fitted = []
        for first in range(0, len(row_counts), batch_size):
            batch = slice(first, first + batch_size)
            fitted.append(self._fit_batch(start.select(batch), row_counts[batch]))
        return Solutions.joined(fitted).normalised()

    def most_distinct(self, solutions: Solutions, row_counts: Floats | None = None) -> Solutions:
        """Rotate each solution to the equally good one whose profiles have the least in common.

        Each profile loses as much of the others as its noise allows. Without a rule for this, the
        start would decide, and a factor would be a different mixture in each fit.
        """
        g, f = solutions.g.copy(), solutions.f.copy()
        noise = 2 / np.sqrt(g**2 @ self._inverse_sigma**2 + _TINY)  # two standard errors of F
        for _ in range(2):  # twice, as each profile's change makes room for the others'
            for factor in range(g.shape[1]):
                _subtract_other_profiles(g, f, noise, factor)
        return self.fit(Solutions(np.maximum(g, 0), np.maximum(f, 0)), row_counts)

    def _scaled_residuals(self, solutions: Solutions) -> Floats:
        """Return |X − GF| / σ. It is computed in place, because the array is large."""
        residuals = solutions.g.swapaxes(1, 2) @ solutions.f
        residuals -= self.x
        residuals *= self._inverse_sigma
        return np.abs(residuals, out=residuals)

    def _weights(self, residuals: Floats) -> Floats:
        distances = np.maximum(residuals, self._outlier_sigmas)
        return np.asarray(self._inverse_sigma**2 * self._outlier_sigmas / distances)

    def _fit_batch(self, start: Solutions, row_counts: Floats) -> Solutions:
        """Minimise Huber's loss by iteratively reweighted least squares."""
        g, f = start.g.copy(), start.f.copy()
        active = np.arange(len(g))  # the solutions that have not yet converged
        last_loss = np.full(len(g), np.inf)
        momentum = np.zeros((len(g), 1, 1))
        for round_number in range(_MAX_ROUNDS):
            current = Solutions(g[active], f[active])
            residuals = self._scaled_residuals(current)
            capped = np.minimum(residuals, self._outlier_sigmas)
            loss = np.einsum("sij,sij,si->s", capped, 2 * residuals - capped, row_counts[active])
            improvement = last_loss[active] - loss
            last_loss[active] = loss
            # The momentum grows over the first rounds, and is halved where it made the fit worse.
            momentum[active, 0, 0] = np.where(
                improvement < 0, momentum[active, 0, 0] / 2, min(0.3 * round_number, 0.85)
            )
            goes_on = np.abs(improvement) > _TOLERANCE * loss + 1e-9
            active = active[goes_on]
            if not len(active):
                break
            weights = self._weights(residuals[goes_on])
            g[active], f[active] = self._alternate(
                current.select(goes_on), weights, row_counts[active], momentum[active]
            )
        return Solutions(g, f)

    def _alternate(
        self, start: Solutions, weights: Floats, row_counts: Floats, momentum: Floats
    ) -> Solutions:
        """Update G and F in turn with fixed weights, extrapolating F along its last change."""
        g, f = start
        weighted_x = weights * self.x
        transposed = weights.swapaxes(1, 2), weighted_x.swapaxes(1, 2)
        extrapolated = f
        for _ in range(_STEPS_PER_ROUND):
            g = _update(g, extrapolated, extrapolated, *transposed)
            last_f = f
            f = _update(extrapolated, g, g * row_counts[:, None], weights, weighted_x)
            extrapolated = np.maximum(f + momentum * (f - last_f), 0)
        return Solutions(_update(g, f, f, *transposed), f)


def correlations(g: Floats, reference_g: Floats) -> Floats:
    """Return Pearson's r of each factor's contributions (a row) with each reference factor's."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a factor may be all zero
        return np.asarray(np.nan_to_num(np.corrcoef(g, reference_g)[: len(g), len(g) :]))


def match_factors(solutions: Solutions, reference: Solutions) -> tuple[Solutions, Floats]:
    """Put each solution's factors in the order of those of the first reference solution.

    Factors are paired by the correlation of their contributions. All those correlations are
    returned too: by solution, its factor in the new order, and the reference factor.
    """
    orders, matrices = [], []
    for g in solutions.g:
        r = correlations(g, reference.g[0])
        _, order = linear_sum_assignment(-r.T)
        orders.append(order)
        matrices.append(r[order])
    indices = np.array(orders)[:, :, None]
    reordered = Solutions(
        np.take_along_axis(solutions.g, indices, 1), np.take_along_axis(solutions.f, indices, 1)
    )
    return reordered, np.array(matrices)


def _best_first(q: Floats, f: Floats) -> list[int]:
    """Order solutions by Q. Of those with equal Q, the one with the most even shares comes first.

    Rotations of one solution have the same Q but other profiles, so rounding would otherwise
    choose among them, and differently on each type of processor. The solution whose sources share
    the species most evenly claims the least separation of them.
    """
    by_q = np.argsort(q, kind="stable")
    is_higher = np.diff(q[by_q], prepend=q.min()) > _ROUNDING * (1 + q.min())
    shares = f[by_q] / (f[by_q].sum(axis=1, keepdims=True) + _TINY)
    unevenness = (shares**2).sum(axis=(1, 2))
    return list(by_q[np.lexsort((unevenness, np.cumsum(is_higher)))])


def _subtract_other_profiles(g: Floats, f: Floats, noise: Floats, factor: int) -> None:
    """Take as much of the other profiles out of one as leaves it above −noise, in place.

    The others' contributions rise to match, so G·F stays as it is. A linear programme finds the
    multiple of each that is taken. The solutions are independent, but share one programme, because
    setting a programme up takes longer than solving it.
    """
    others = np.arange(f.shape[1]) != factor
    totals = f[:, others].sum(axis=2)
    column_scale = np.maximum(f.sum(axis=1), 1e-30)
    # A multiple may be negative, as far as the other's contribution stays positive in 99 % of rows.
    lowest = -np.quantile(g[:, others] / np.maximum(g[:, [factor]], 1e-9), 0.01, axis=2)
    available = np.maximum(f[:, factor] + noise[:, factor], 0)
    result = linprog(
        (-totals / column_scale.sum(axis=1, keepdims=True)).ravel(),
        A_ub=block_diag(list((f[:, others] / column_scale[:, None]).swapaxes(1, 2))),
        b_ub=(available / column_scale).ravel(),
        bounds=np.column_stack((np.minimum(lowest, 0).ravel(), np.full(lowest.size, 1e3))),
    )
    if not result.success:
        return
    multiples = result.x.reshape(totals.shape)
    # A profile that would lose nearly everything is left as it is.
    multiples[(multiples * totals).sum(axis=1) >= 0.99 * f[:, factor].sum(axis=1)] = 0
    f[:, factor] -= np.einsum("sk,skn->sn", multiples, f[:, others])
    g[:, others] += multiples[:, :, None] * g[:, [factor]]


@cache
def _upper_triangle(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Return the triangle's rows and columns, and each element's place in it, by symmetry."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places


def _update(
    free: Floats, fixed: Floats, fixed_counted: Floats, weights: Floats, weighted_x: Floats
) -> Floats:
    """Improve one of G and F with the other held fixed, by non-negative least squares.

    It uses coordinate descent, one factor at a time. `fixed_counted` is `fixed` multiplied by how
    often each of its entries counts.
    """
    factors = fixed.shape[1]
    # The matrix of the normal equations is symmetric, so only its upper triangle is computed.
    first, second, in_triangle = _upper_triangle(factors)
    gram = ((fixed_counted[:, first] * fixed[:, second]) @ weights)[:, in_triangle]
    target = fixed_counted @ weighted_x
    free = free.copy()
    for _ in range(_SWEEPS):
        for k in range(factors):
            residual = target[:, k] - np.einsum("skn,skn->sn", gram[:, k], free)
            free[:, k] = np.maximum(free[:, k] + residual / (gram[:, k, k] + _TINY), 0)
    return free
