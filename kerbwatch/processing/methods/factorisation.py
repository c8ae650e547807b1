"""Positive matrix factorisation (Paatero and Tapper 1994): X ≈ G·F with G, F ≥ 0.

It minimises Q = Σ((X − GF)/σ)². A cell more than 4 σ off counts only in proportion to that
distance. Many solutions are worked on at once: they are the first axis of G and F.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, linprog

from kerbwatch.processing.frame import Floats

_OUTLIER = 4.0
_SEED = 1994
_MOST_ROUNDS, _STEPS_A_ROUND, _SWEEPS = 150, 10, 4
_SETTLED = 2e-6  # the gain in Q of a round, relative
_CELLS_AT_ONCE = 1_500_000
_TINY = 1e-300


class Solutions(NamedTuple):
    g: Floats  # solution, factor, row
    f: Floats  # solution, factor, column

    def only(self, which: slice | Floats | list[int]) -> "Solutions":
        return Solutions(self.g[which], self.f[which])  # type: ignore[index]


class Problem:
    """A cell that is NaN has no weight."""

    def __init__(self, values: Floats, sigma: Floats) -> None:
        is_known = np.isfinite(values + sigma)
        self.x, self._per_sigma = np.where(is_known, values, 0), np.where(is_known, 1 / sigma, 0)
        self._cells = int(is_known.sum())

    def expected_q(self, factors: int) -> int:
        return self._cells - factors * sum(self.x.shape)

    def q(self, solutions: Solutions) -> tuple[Floats, Floats]:
        """The true Q of each, and the robust one."""
        each = (self._distances(solutions.only([at]))[0] for at in range(len(solutions.g)))
        sums = [((r**2).sum(), (r * np.minimum(r, _OUTLIER)).sum()) for r in each]
        return np.array(sums)[:, 0], np.array(sums)[:, 1]

    def from_starts(self, factors: int, starts: int) -> Solutions:
        """From seeded random starts, the best first. Each factor's G has a mean of 1."""
        random, (rows, columns) = np.random.default_rng(_SEED), self.x.shape
        level = np.abs(self.x).mean(axis=0) / factors
        f = level * random.gamma(0.7, 1.4, (starts, factors, columns))
        found = self.settled(Solutions(np.ones((starts, factors, rows)), f))
        return found.only(np.argsort(self.q(found)[1], kind="stable").tolist())

    def settled(self, start: Solutions, draws: Floats | None = None) -> Solutions:
        """`draws` says how often each solution counts each row."""
        draws = np.ones(start.g[:, 0].shape) if draws is None else draws
        size = max(1, _CELLS_AT_ONCE // self.x.size)
        parts = [slice(first, first + size) for first in range(0, len(draws), size)]
        found = [self._settled(start.only(part), draws[part]) for part in parts]
        return _scaled(Solutions(*(np.concatenate(side) for side in zip(*found, strict=True))))

    def most_distinct(self, solutions: Solutions, draws: Floats | None = None) -> Solutions:
        """Of the rotations that fit equally well, the one whose profiles have the least in common.

        Each profile loses as much of the others as its noise allows. Without a rule for this, the
        start would decide, and a factor would be a different mixture in each fit.
        """
        g, f = (side.copy() for side in solutions)
        noise = 2 / np.sqrt(g**2 @ self._per_sigma**2 + _TINY)
        for own in zip(g, f, noise, strict=True):
            for at in list(range(g.shape[1])) * 2:
                _strip(*own, at)
        return self.settled(Solutions(np.maximum(g, 0), np.maximum(f, 0)), draws)

    def _distances(self, solutions: Solutions) -> Floats:
        distances = solutions.g.swapaxes(1, 2) @ solutions.f
        distances -= self.x
        distances *= self._per_sigma
        return np.abs(distances, out=distances)

    def _settled(self, start: Solutions, draws: Floats) -> Solutions:
        g, f = (side.copy() for side in start)
        moving, before = np.arange(len(g)), np.full(len(g), np.inf)
        pace = np.zeros((len(g), 1, 1))
        for round_ in range(_MOST_ROUNDS):
            own = Solutions(g[moving], f[moving])
            distances = self._distances(own)
            capped = np.minimum(distances, _OUTLIER)
            loss = np.einsum("sij,sij,si->s", capped, 2 * distances - capped, draws[moving])
            gain, before[moving] = before[moving] - loss, loss
            # Steps overshoot along their last direction, which is halved if that made it worse.
            pace[moving, 0, 0] = np.where(gain < 0, pace[moving, 0, 0] / 2, min(0.3 * round_, 0.85))
            is_moving = np.abs(gain) > _SETTLED * loss + 1e-9
            if not len(moving := moving[is_moving]):
                break
            weights = self._per_sigma**2 * _OUTLIER / np.maximum(distances[is_moving], _OUTLIER)
            g[moving], f[moving] = self._round(
                own.only(is_moving), weights, draws[moving], pace[moving]
            )
        return Solutions(g, f)

    def _round(self, start: Solutions, weights: Floats, draws: Floats, pace: Floats) -> Solutions:
        weighted, (g, f) = weights * self.x, start
        by_row, counted = (weights.swapaxes(1, 2), weighted.swapaxes(1, 2)), draws[:, None]
        ahead = f
        for _ in range(_STEPS_A_ROUND):
            g = _improved(g, ahead, ahead, *by_row)
            before, f = f, _improved(ahead, g, g * counted, weights, weighted)
            ahead = np.maximum(f + pace * (f - before), 0)
        return Solutions(_improved(g, f, f, *by_row), f)


def matched(solutions: Solutions, to: Solutions) -> tuple[Solutions, Floats]:
    """With their factors in the order of `to`'s, and how well each one's G correlates with it."""
    orders, likeness, count = [], [], to.g.shape[1]
    for g in solutions.g:
        with np.errstate(invalid="ignore", divide="ignore"):
            r = np.nan_to_num(np.corrcoef(to.g[0], g)[:count, count:])
        orders.append(order := linear_sum_assignment(-r)[1])
        likeness.append(r[np.arange(count), order])
    places = np.array(orders)[:, :, None]
    return Solutions(*(np.take_along_axis(side, places, 1) for side in solutions)), np.array(
        likeness
    )


def _strip(g: Floats, f: Floats, noise: Floats, at: int) -> None:
    """Takes shares of the others out of one profile, which leaves G·F as it is."""
    others = np.arange(len(f)) != at
    sums, level = f[others].sum(axis=1), np.maximum(f.sum(axis=0), 1e-30)
    # A share may be negative, as far as the other's strength stays positive.
    least = -np.quantile(g[others] / np.maximum(g[at], 1e-9), 0.01, axis=1)
    room = np.maximum(f[at] + noise[at], 0)
    bounds = [(min(one, 0), 1e3) for one in least]
    found = linprog(-sums / level.sum(), f[others].T / level[:, None], room / level, bounds=bounds)
    if found.success and found.x @ sums < 0.99 * f[at].sum():
        f[at] -= found.x @ f[others]
        g[others] += np.outer(found.x, g[at])


def _improved(
    ours: Floats, other: Floats, counted: Floats, weights: Floats, weighted: Floats
) -> Floats:
    """Non-negative least squares for one side, a factor at a time, with the other side held."""
    count = other.shape[1]
    first, second = np.triu_indices(count)
    places = np.empty((count, count), np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    gram = ((counted[:, first] * other[:, second]) @ weights)[:, places]
    target, ours = counted @ weighted, ours.copy()
    for at in list(range(count)) * _SWEEPS:
        missing = target[:, at] - np.einsum("skn,skn->sn", gram[:, at], ours)
        ours[:, at] = np.maximum(ours[:, at] + missing / (gram[:, at, at] + _TINY), 0)
    return ours


def _scaled(solutions: Solutions) -> Solutions:
    means = solutions.g.mean(axis=2, keepdims=True)
    return Solutions(solutions.g / np.where(means > 0, means, 1), solutions.f * means)
