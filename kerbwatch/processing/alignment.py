"""Detects a time shift between two series, such as a wrong time zone in one of two files."""

import math
from typing import NamedTuple

import numpy as np

from kerbwatch.model.table import Floats, Mask, Times
from kerbwatch.model.time import HOUR_MS, MINUTE_MS

_MIN_PAIRS = 48
_MIN_CORRELATION = 0.25
_MIN_IMPROVEMENT = 0.15  # of the correlation, over that without a shift
_STANDARD_ERRORS = 4.5  # a correlation within so many may be chance, as many shifts are tried
_MAX_POINTS = 15_000  # an even sample of this size shows a shift as well as all the data does
_SUMMER_MONTHS = range(3, 10)  # April to October, with January as 0


class Shift(NamedTuple):
    """The second series fits the first once `by_ms` is added to its times."""

    by_ms: int
    correlation: float
    unshifted_correlation: float  # the correlation without the shift
    season: str  # "summer", "winter", or empty for the whole year


def find_shift(
    first: tuple[Times, Floats], second: tuple[Times, Floats], interval_ms: int
) -> Shift | None:
    """Return the shift at which two series correlate clearly better than as they are, if any.

    It correlates the changes from one interval to the next. The levels would correlate well at
    any small shift, since both follow the daily cycle. Summer and winter are also tried alone, as
    a clock that follows summer time is wrong in only one of them.
    """
    first_ms, first_changes = _changes(*first, interval_ms)
    second_ms, second_changes = _changes(*second, interval_ms)
    if min(len(first_ms), len(second_ms)) < _MIN_PAIRS:
        return None
    shifts_ms = _candidate_shifts_ms(interval_ms)
    overlap_ms = (second_ms[0] + min(shifts_ms), second_ms[-1] + max(shifts_ms) + 1)
    start, stop = np.searchsorted(first_ms, overlap_ms)
    sample = slice(start, stop, (stop - start) // _MAX_POINTS + 1)
    first_ms, first_changes = first_ms[sample], first_changes[sample]

    seasons = _seasons(first_ms)
    # By season and shift: the correlation, and the number of pairs behind it.
    correlations: dict[str, dict[int, tuple[float, int]]] = {season: {} for season in seasons}
    unshifted_row = np.searchsorted(second_ms, first_ms)
    for by_ms in shifts_ms:
        # Without gaps a shift moves all rows alike. Only where that guess fails is there a search.
        row = np.clip(unshifted_row - by_ms // interval_ms, 0, len(second_ms) - 1)
        wrong = np.flatnonzero(second_ms[row] != first_ms - by_ms)
        row[wrong] = np.searchsorted(second_ms[:-1], first_ms[wrong] - by_ms)
        is_paired: Mask = second_ms[row] == first_ms - by_ms
        shifted = second_changes[row]
        for season, in_season in seasons.items():
            used = is_paired & in_season
            pairs = int(np.count_nonzero(used))
            if pairs >= _MIN_PAIRS:
                r = _correlation(first_changes[used], shifted[used])
                correlations[season][by_ms] = r, pairs

    for season, by_shift in correlations.items():
        if 0 not in by_shift:
            continue
        best_ms = max(by_shift, key=lambda by_ms: by_shift[by_ms][0])
        best, pairs = by_shift[best_ms]
        unshifted, _ = by_shift[0]
        chance = _STANDARD_ERRORS / math.sqrt(pairs)
        is_strong = best > max(_MIN_CORRELATION, chance)
        is_better = best - unshifted > max(_MIN_IMPROVEMENT, chance)
        if is_strong and is_better:
            return Shift(best_ms, best, unshifted, season)
    return None


def _changes(time_ms: Times, values: Floats, interval_ms: int) -> tuple[Times, Floats]:
    """Return the changes between adjacent intervals, with their times.

    They are clipped to their 1st and 99th percentiles, so that one spike does not decide.
    """
    changes = np.diff(values)
    is_valid = (np.diff(time_ms) == interval_ms) & ~np.isnan(changes)
    limits = np.percentile(changes[is_valid], (1, 99)) if is_valid.any() else (0, 0)
    return time_ms[1:][is_valid], np.clip(changes[is_valid], *limits)


def _seasons(time_ms: Times) -> dict[str, Mask]:
    """Return which times lie in the whole year, in summer and in winter."""
    month = time_ms.astype("datetime64[ms]").astype("datetime64[M]").astype(np.int64) % 12
    is_summer = np.isin(month, _SUMMER_MONTHS)
    return {"": np.ones(len(time_ms), np.bool_), "summer": is_summer, "winter": ~is_summer}


def _candidate_shifts_ms(interval_ms: int) -> list[int]:
    """Return the shifts worth trying, in both directions.

    A few intervals cover an instrument's lag, or times that label the end of a row. Each time
    zone's offset is tried too, give or take one interval.
    """
    most_intervals = 30 if interval_ms < MINUTE_MS else 3
    zone_shifts_ms: set[int] = set()
    for offset_ms in range(0, 14 * HOUR_MS + 1, HOUR_MS // 2):
        if offset_ms % interval_ms == 0:
            zone_shifts_ms.update((offset_ms - interval_ms, offset_ms, offset_ms + interval_ms))
    shifts_ms: list[int] = []
    for by_ms in zone_shifts_ms.union(range(0, (most_intervals + 1) * interval_ms, interval_ms)):
        shifts_ms.extend({by_ms, -by_ms})
    return shifts_ms


def _correlation(x: Floats, y: Floats) -> float:
    """Return Pearson's r, or 0 if either series is constant."""
    x, y = x - x.mean(), y - y.mean()
    norm = math.sqrt(float(x @ x) * float(y @ y))
    return float(x @ y) / norm if norm else 0.0
