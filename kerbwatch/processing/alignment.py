"""Whether two series belong together at another time than their stamps say."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerbwatch.model.table import Floats, Mask, Times
from kerbwatch.model.time import HOUR_MS, MINUTE_MS

_FEWEST_PAIRS = 48
_LEAST_CORRELATION, _LEAST_GAIN = 0.25, 0.15
_MOST_POINTS = 15_000  # an even sample of them shows a shift as well as all do
_SUMMER_MONTHS = range(3, 10)  # April to October, from 0


class Shift(NamedTuple):
    """The second series fits the first once `by_ms` is added to its times."""

    by_ms: int
    correlation: float
    as_it_is: float
    season: str  # empty for the whole year


def find_shift(
    first: tuple[Times, Floats], second: tuple[Times, Floats], interval_ms: int
) -> Shift | None:
    """It compares the changes from one interval to the next.

    The levels would correlate well at any small shift, since both follow the day. Summer and
    winter are also tried alone, as a clock that follows summer time is wrong in only one.
    """
    (time_ms, ours), (their_ms, theirs) = (_changes(*one, interval_ms) for one in (first, second))
    if min(len(ours), len(theirs)) < _FEWEST_PAIRS:
        return None
    shifts_ms = list(_shifts_ms(interval_ms))
    reach_ms = (their_ms[0] + min(shifts_ms), their_ms[-1] + max(shifts_ms) + 1)
    start, stop = np.searchsorted(time_ms, reach_ms)
    sample = slice(start, stop, (stop - start) // _MOST_POINTS + 1)
    time_ms, ours = time_ms[sample], ours[sample]
    month = time_ms.astype("datetime64[ms]").astype("datetime64[M]").astype(np.int64) % 12
    is_summer = np.isin(month, _SUMMER_MONTHS)
    seasons = {"": np.ones(len(ours), np.bool_), "summer": is_summer, "winter": ~is_summer}
    found: dict[str, dict[int, tuple[float, int]]] = {season: {} for season in seasons}
    nearest = np.searchsorted(their_ms, time_ms)
    for by_ms in shifts_ms:
        row = np.clip(nearest - by_ms // interval_ms, 0, len(their_ms) - 1)  # if there is no gap
        other = np.flatnonzero(their_ms[row] != time_ms - by_ms)
        row[other] = np.searchsorted(their_ms[:-1], time_ms[other] - by_ms)
        is_paired: Mask = their_ms[row] == time_ms - by_ms
        shifted = theirs[row]
        for season, within in seasons.items():
            if (count := int(np.count_nonzero(pairs := is_paired & within))) >= _FEWEST_PAIRS:
                found[season][by_ms] = _correlation(ours[pairs], shifted[pairs]), count
    for season, by_shift in found.items():
        if 0 in by_shift:
            by_ms = max(by_shift, key=lambda by_ms: by_shift[by_ms][0])
            (best, count), (unshifted, _) = by_shift[by_ms], by_shift[0]
            chance = 4.5 / math.sqrt(count)
            if best > max(_LEAST_CORRELATION, chance) and best - unshifted > max(
                _LEAST_GAIN, chance
            ):
                return Shift(by_ms, best, unshifted, season)
    return None


def _changes(time_ms: Times, values: Floats, interval_ms: int) -> tuple[Times, Floats]:
    """With the largest cut down to size, so that one spike does not decide."""
    changes = np.diff(values)
    kept = (np.diff(time_ms) == interval_ms) & ~np.isnan(changes)
    limits = np.percentile(changes[kept], (1, 99)) if kept.any() else (0, 0)
    return time_ms[1:][kept], np.clip(changes[kept], *limits)


def _shifts_ms(interval_ms: int) -> Iterator[int]:
    """A few intervals, for a lag or the other end of a row, and each zone's offset."""
    near = 30 if interval_ms < MINUTE_MS else 3
    zones = range(0, 14 * HOUR_MS + 1, HOUR_MS // 2)
    whole = {
        zone + step * interval_ms
        for zone in zones
        if zone % interval_ms == 0
        for step in (-1, 0, 1)
    }
    for by_ms in whole.union(range(0, (near + 1) * interval_ms, interval_ms)):
        yield from {by_ms, -by_ms}


def _correlation(x: Floats, y: Floats) -> float:
    x, y = x - x.mean(), y - y.mean()
    spread = math.sqrt(float(x @ x) * float(y @ y))
    return float(x @ y) / spread if spread else 0.0
