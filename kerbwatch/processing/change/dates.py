"""Tests a given date, or searches for the dates of steps and allows for the search."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from kerbwatch.model.time import DAY_MS, WEEK_MS
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.change.steps import Fits, WeeklyModel
from kerbwatch.processing.change.weeks import Weeks
from kerbwatch.processing.frame import Floats, Times

ALPHA = 0.05
MIN_WEEKS = 4
MIN_WEEKS_TO_SEARCH = 6
_MIN_SIDE_WEEKS = 3  # between a date that is searched for and the record's end, or another date
_MAX_STEPS = 4
_WEEKS_PER_STEP = 8  # that a record needs for each step that is looked for


class Step(NamedTuple):
    time_ms: int
    size: Estimate  # the logarithm of after / before
    detectable: float  # the size, as a logarithm, that would be found four times in five
    between_ms: tuple[int, int] | None = None  # the interval of a date that was searched for

    @property
    def is_clear(self) -> bool:
        return self.size.low > 0 or self.size.high < 0

    def may_be_at(self, time_ms: int) -> bool:
        earliest_ms, latest_ms = self.between_ms or (self.time_ms, self.time_ms)
        return earliest_ms <= time_ms <= latest_ms


def step_at(weeks: Weeks, model: WeeklyModel, time_ms: int) -> Step:
    return _step(time_ms, model.fit(weeks.share_from(time_ms)[:, None], []), ALPHA)


def search(weeks: Weeks, model: WeeklyModel) -> list[Step]:
    """Return as many steps as are all clear beside each other, or else the likeliest single one.

    A step that is not yet in the model looks like wander, and can hide another. So the dates are
    first chosen by least squares alone, and the sets of them are then tested, the largest first.
    """
    sets_ms: list[list[int]] = [[]]
    while len(sets_ms) <= min(_MAX_STEPS, max(1, len(weeks.n) // _WEEKS_PER_STEP)):
        further_ms = _best_date(weeks, model, sets_ms[-1])
        if further_ms is None:
            break
        times_ms = [*sets_ms[-1], further_ms]
        for _ in times_ms[1:]:  # the new date may move the earlier ones
            earlier_ms = times_ms.pop(0)
            times_ms.append(_best_date(weeks, model, times_ms) or earlier_ms)
        sets_ms.append(sorted(times_ms))
    steps: list[Step] = []
    for times_ms in reversed(sets_ms[1:]):
        steps = []
        for time_ms in times_ms:
            others_ms = [other for other in times_ms if other != time_ms]
            steps.append(_test_found_date(weeks, model, time_ms, others_ms))
            if not steps[-1].is_clear:
                break
        else:
            break
    return steps


def other_dates(weeks: Weeks, times_ms: list[int]) -> tuple[Times, Floats]:
    """Return the weeks that may start a further step, and a column with the step of each."""
    position = np.arange(len(weeks.n))
    is_possible = np.ones(len(position), np.bool_)
    for taken in (0, len(position), *np.searchsorted(weeks.start_ms, times_ms)):
        is_possible &= np.abs(position - taken) >= _MIN_SIDE_WEEKS
    return position[is_possible], (position[:, None] >= position[is_possible]).astype(np.float64)


def _best_date(weeks: Weeks, model: WeeklyModel, others_ms: list[int]) -> int | None:
    known = [weeks.share_from(time_ms) for time_ms in others_ms]
    firsts, candidates = other_dates(weeks, others_ms)
    if not len(firsts):
        return None
    first = firsts[model.remaining_squares(candidates, known).argmin()]
    # The step may lie inside the week before or the week after, which then has a level between.
    days_ms = (weeks.start_ms[first - 1 : first + 1, None] + DAY_MS * np.arange(7)).ravel()[1:]
    by_day = np.column_stack([weeks.share_from(time_ms) for time_ms in days_ms.tolist()])
    # Of days that fit alike, as those of a gap do, the last is the first with data after the step.
    return int(days_ms[::-1][model.remaining_squares(by_day, known)[::-1].round(12).argmin()])


def _test_found_date(weeks: Weeks, model: WeeklyModel, time_ms: int, others_ms: list[int]) -> Step:
    step, known = weeks.share_from(time_ms), [weeks.share_from(other) for other in others_ms]
    fit = model.fit(step[:, None], known)
    firsts, candidates = other_dates(weeks, others_ms)
    if not len(firsts):  # the other dates have moved too close
        return Step(time_ms, Estimate(0, -np.inf, np.inf), np.inf)
    length = model.path_length(candidates, known, int(fit.weights.argmax()))
    # Two steps can frame any chance excursion, so each further one must pass a stricter test.
    alpha = _alpha_of_one_date(ALPHA / 10 ** len(others_ms), length, fit.degrees)

    # Each week's likelihood of being the first after the step, as if there were fewer weeks.
    squares = model.remaining_squares(candidates, known) + 1e-12
    shares = (squares / squares.min()) ** (-fit.degrees / 2 / model.widening(step, known))
    first, last = np.searchsorted(np.cumsum(shares) / shares.sum(), (ALPHA / 2, 1 - ALPHA / 2))
    between_ms = (
        min(time_ms, int(weeks.start_ms[firsts[first] - 1])),
        max(time_ms, int(weeks.start_ms[firsts[last]]) + WEEK_MS),
    )
    return _step(time_ms, fit, alpha)._replace(between_ms=between_ms)


def _alpha_of_one_date(alpha: float, path_length: float, degrees: int) -> float:
    """Return the level at which to test each date, so that the whole search has the level alpha.

    By Hotelling's (1939) tube formula, the chance that any |t| along the path exceeds c is at most
    P(|t| > c) + length / π × (1 + c² / df)^(−df / 2).
    """
    limits = np.geomspace(1.9, 1e4, 2000)
    of_one = 2 * stdtr(degrees, -limits)
    of_any = of_one + path_length / np.pi * (1 + limits**2 / degrees) ** (-degrees / 2)
    return float(of_one[np.argmax(of_any <= alpha)])


def _step(time_ms: int, fit: Fits, alpha: float) -> Step:
    (size,) = fit.estimates(alpha)
    detectable = size.high - float(fit.quantile(0.2)[0])
    return Step(time_ms, size, detectable)
