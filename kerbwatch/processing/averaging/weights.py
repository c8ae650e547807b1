"""Time-weighted means: how much each sample counts in the mean of its interval."""

from typing import NamedTuple

import numpy as np

from kerbwatch.model.large_arrays import stored
from kerbwatch.processing.frame import Floats, Mask, Times


class Average(NamedTuple):
    """The averages of one quantity. Each array has an entry for each interval."""

    mean: Floats
    coverage: Floats  # the share of the interval that valid readings cover
    n: Times  # the number of readings that went into the mean
    measured: Mask  # whether there was a reading at all, flagged or not


class Weights:
    """The weights of the samples that are used, which add up to 1 in each interval.

    Sample `used[i]` lies in interval `interval[i]` and counts there for `duration_ms[i]`. `used` is
    a slice if every sample is used. `measured` has an entry for each interval.
    """

    def __init__(
        self,
        used: Times | slice,
        interval: Times,
        duration_ms: Floats,
        measured: Mask,
        interval_ms: int,
    ) -> None:
        covered_ms = np.bincount(interval, duration_ms, len(measured))
        self._used, self._interval = used, stored(interval)
        # Dividing before summing leaves the only reading of an interval exactly as it came.
        self._weight = stored(duration_ms / covered_ms[interval])
        self._zero_or_nan = np.where(covered_ms > 0, 0.0, np.nan)
        self._coverage = stored(covered_ms / interval_ms)
        self._n = stored(np.bincount(interval, minlength=len(measured)).astype(np.int64))
        self._measured = stored(measured)

    @property
    def uses_every_sample(self) -> bool:
        return isinstance(self._used, slice)

    def means(self, values: Floats) -> Floats:
        """Average one value per sample over each interval. An empty interval gets NaN."""
        sums = np.bincount(self._interval, values[self._used] * self._weight, len(self._n))
        return np.asarray(sums + self._zero_or_nan, np.float64)

    def average(self, means: Floats) -> Average:
        """Put the coverage and the counts of these weights beside the intervals' means."""
        return Average(stored(means), self._coverage, self._n, self._measured)


def durations_without_overlap_ms(from_ms: Times, to_ms: Times, priority: Times) -> Floats:
    """Return for how long each period counts, if overlaps go to the highest priority.

    The periods must be sorted by their start.
    """
    if (from_ms[1:] >= to_ms[:-1]).all():
        return (to_ms - from_ms).astype(np.float64)
    # Cut time at every start and end. A segment then lies wholly inside or outside each period.
    edges_ms = np.unique(np.concatenate((from_ms, to_ms)))
    first = np.searchsorted(edges_ms, from_ms)
    period, segment = expand_ranges(first, np.searchsorted(edges_ms, to_ms) - first)
    highest = np.full(len(edges_ms), -1, np.int64)
    np.maximum.at(highest, segment, priority[period])
    counted_ms = np.where(priority[period] == highest[segment], np.diff(edges_ms)[segment], 0)
    return np.bincount(period, counted_ms, len(from_ms)).astype(np.float64)


def expand_ranges(first: Times, counts: Times) -> tuple[Times, Times]:
    """List the members of several ranges of integers, each with the index of its range.

    For `first` [5, 9] and `counts` [2, 1], the indices are [0, 0, 1] and the members [5, 6, 9].
    """
    index = np.repeat(np.arange(len(counts)), counts)
    offsets = np.cumsum(counts) - counts
    return index, np.arange(len(index)) + (first - offsets)[index]
