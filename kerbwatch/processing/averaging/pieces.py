"""How much each sample weighs in each interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.processing.averaging.samples import Column, Samples
from kerbwatch.processing.frame import Floats, Mask, Times


class Average(NamedTuple):
    """One quantity, by interval."""

    mean: Floats
    coverage: Floats
    n: Times  # readings that went into the mean
    measured: Mask  # whether there was a reading at all, flagged or not


class _Weights(NamedTuple):
    """How the samples that have a value go into the intervals."""

    sample: Times | slice
    row: Times
    share: Floats
    average: Average  # with NaN where there is none, and 0 elsewhere


class Pieces:
    """The samples cut at interval boundaries, sorted by time."""

    def __init__(self, samples: Samples, interval_ms: int, origin_ms: int) -> None:
        first = (samples.time_ms - origin_ms) // interval_ms
        parts = (samples.end_ms - 1 - origin_ms) // interval_ms - first + 1
        sample, index = _expand(first, parts)
        start_ms = index * interval_ms + origin_ms
        from_ms = np.maximum(samples.time_ms[sample], start_ms)
        to_ms = np.minimum(samples.end_ms[sample], start_ms + interval_ms)
        order = np.argsort(from_ms, kind="stable")
        self._sample, self._from_ms, self._to_ms = sample[order], from_ms[order], to_ms[order]
        self._interval_ms, start_ms = interval_ms, start_ms[order]
        is_first = np.diff(start_ms, prepend=start_ms[:1] - 1) != 0
        self.start_ms, self._row = start_ms[is_first], np.cumsum(is_first) - 1
        self._latest: tuple[Sequence[Mask | Times], _Weights] | None = None

    def average(self, column: Column) -> Average:
        """A spectrum's channels, or the wind's parts, mostly have the same gaps, and so weights."""
        key = ~np.isnan(column.values), column.valid, column.rank
        if not (self._latest and all(map(_is_same, key, self._latest[0]))):
            self._latest = key, self._weights(*key)
        sample, row, share, blank = self._latest[1]
        if isinstance(sample, slice) and len(row) == len(self.start_ms):  # one in each interval
            return blank._replace(mean=column.values)
        mean = np.bincount(row, column.values[sample] * share, len(self.start_ms))
        return blank._replace(mean=mean + blank.mean)

    def _weights(self, is_known: Mask, valid: Mask, rank: Times) -> _Weights:
        rows, present = len(self.start_ms), np.flatnonzero(is_known[self._sample])
        sample, row = self._sample[present], self._row[present]
        measured = np.bincount(row, minlength=rows) > 0
        held_ms = _held_ms(self._from_ms[present], self._to_ms[present], rank[sample])
        used = valid[sample] & (held_ms > 0)
        sample, row, held_ms = sample[used], row[used], held_ms[used]
        covered_ms = np.bincount(row, held_ms, rows)
        blank = Average(
            np.where(covered_ms > 0, 0.0, np.nan),
            covered_ms / self._interval_ms,
            np.bincount(row, minlength=rows).astype(np.int64),
            measured,
        )
        is_each = len(sample) == len(is_known) == len(self._sample) and (np.diff(sample) == 1).all()
        # Dividing first keeps an interval's only reading exactly as it came.
        return _Weights(slice(None) if is_each else sample, row, held_ms / covered_ms[row], blank)

    def flags(self, samples: Samples) -> dict[int, list[str]]:
        by_sample = samples.flags()
        flagged = np.isin(self._sample, list(by_sample))
        starts = self.start_ms[self._row[flagged]].tolist()
        seen: dict[int, set[str]] = {}
        for start_ms, sample in zip(starts, self._sample[flagged].tolist(), strict=True):
            seen.setdefault(start_ms, set()).update(by_sample[sample])
        return {start_ms: sorted(raised) for start_ms, raised in seen.items()}


def _is_same(one: Mask | Times, other: Mask | Times) -> bool:
    return one is other or bool(np.array_equal(one, other))


def _expand(first: Times, counts: Times) -> tuple[Times, Times]:
    """For runs of `counts` integers from `first`: each member's run, and the member."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) + (first - (np.cumsum(counts) - counts))[run]


def _held_ms(from_ms: Times, to_ms: Times, rank: Times) -> Floats:
    """For how long each of these periods, sorted by start, has the highest rank."""
    if (from_ms[1:] >= to_ms[:-1]).all():
        return (to_ms - from_ms).astype(np.float64)
    edges_ms = np.unique(np.concatenate((from_ms, to_ms)))
    first = np.searchsorted(edges_ms, from_ms)
    period, stretch = _expand(first, np.searchsorted(edges_ms, to_ms) - first)
    highest = np.full(len(edges_ms), -1, np.int64)
    np.maximum.at(highest, stretch, rank[period])
    held_ms = np.diff(edges_ms)[stretch] * (rank[period] == highest[stretch])
    return np.bincount(period, held_ms, len(from_ms)).astype(np.float64)
