"""Interval means with their coverage."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from kerbwatch.model import flags
from kerbwatch.model.quantities import (
    REFERENCE_HPA,
    REFERENCE_KELVIN,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    ZERO_CELSIUS_KELVIN,
    Kind,
    quantity,
)
from kerbwatch.model.readings import Series
from kerbwatch.processing import wind
from kerbwatch.processing.frame import Floats, Frame, Mask, Times


class Average(NamedTuple):
    """One quantity, by interval."""

    mean: Floats
    coverage: Floats
    n: Times  # readings that went into the mean
    measured: Mask  # whether there was a reading at all, flagged or not


@dataclass(frozen=True, slots=True)
class IntervalMeans:
    """Every interval that a reading touches."""

    values: Frame  # NaN where the coverage is too low
    averages: dict[str, Average]
    flags: dict[int, list[str]]  # by interval start


def interval_means(
    series: Sequence[Series], interval_ms: int, min_coverage: float, origin_ms: int = 0
) -> IntervalMeans:
    """Time-weighted means of the unflagged readings, on intervals aligned to `origin_ms`.

    A reading counts in each interval for the part of its span that lies inside. Coverage is the
    share of the interval that at least one such reading covers. Where a value is given twice for
    the same time and span, the later series has it. An interval's result depends only on the
    readings that touch it, which is what lets the processor recompute one interval at a time.
    """
    samples = _Samples(series)
    pieces = _Pieces(samples, interval_ms, origin_ms)
    averages = {name: pieces.average(*samples.column(name)) for name in samples.quantities}
    if "wind_speed" in averages or "wind_direction" in averages:
        averages |= _vector_wind(samples, pieces)
    means = {
        name: np.where(average.coverage >= min_coverage, average.mean, np.nan)
        for name, average in averages.items()
    }
    return IntervalMeans(Frame(pieces.start_ms, means), averages, pieces.flags(samples))


class _Samples:
    """The readings of several series, with one sample for each distinct time and span."""

    def __init__(self, series: Sequence[Series]) -> None:
        self._series = series
        self.quantities = sorted({name for one in series for name in one.values if quantity(name)})
        time_ms = np.fromiter(chain.from_iterable(one.time_ms for one in series), np.int64)
        spans = np.array([one.span_ms for one in series], np.int64)
        end_ms = time_ms + np.repeat(spans, [len(one.time_ms) for one in series])
        order = np.lexsort((end_ms, time_ms))
        distinct = np.ones(len(order), np.bool_)
        distinct[1:] = (np.diff(time_ms[order]) != 0) | (np.diff(end_ms[order]) != 0)
        self.time_ms, self.end_ms = time_ms[order[distinct]], end_ms[order[distinct]]
        self._sample_of_row = np.empty(len(order), np.int64)
        self._sample_of_row[order] = np.cumsum(distinct) - 1
        self._flags = list(chain.from_iterable(one.flags for one in series))
        self._valid = np.array([not f or flags.is_valid(f) for f in self._flags], np.bool_)

    def column(self, name: str) -> tuple[Floats, Mask]:
        """Each sample's value at the reference state, and whether it may be averaged."""
        cells = self._cells(name)
        row = self._last_rows(~np.isnan(cells))
        if (known := quantity(name)) and known.kind is Kind.PARTICLE:
            cells *= self._to_reference_state()
        return np.where(row >= 0, cells[row], np.nan), self._valid[row]

    def flags(self) -> list[tuple[str, ...]]:
        rows = self._last_rows(np.ones(len(self._flags), np.bool_))
        return [self._flags[row] for row in rows.tolist()]

    def _cells(self, name: str) -> Floats:
        cells = (one.values.get(name) or [None] * len(one.time_ms) for one in self._series)
        return np.array(list(chain.from_iterable(cells)), np.float64)

    def _last_rows(self, among: Mask) -> Times:
        rows = np.full(len(self.time_ms), -1, np.int64)
        np.maximum.at(rows, self._sample_of_row[among], np.flatnonzero(among))
        return rows

    def _to_reference_state(self) -> Floats:
        """(T / T0) · (p0 / p): from per actual volume to the state in which gases are given."""
        kelvin = self._cells(SAMPLE_TEMPERATURE) + ZERO_CELSIUS_KELVIN
        hpa = self._cells(SAMPLE_PRESSURE)
        kelvin[np.isnan(kelvin)] = REFERENCE_KELVIN
        hpa[np.isnan(hpa)] = REFERENCE_HPA
        hpa[hpa < 1] = np.nan
        return kelvin / REFERENCE_KELVIN * (REFERENCE_HPA / hpa)


class _Pieces:
    """The samples cut at interval boundaries, sorted by time."""

    def __init__(self, samples: _Samples, interval_ms: int, origin_ms: int) -> None:
        first = (samples.time_ms - origin_ms) // interval_ms
        parts = (samples.end_ms - 1 - origin_ms) // interval_ms - first + 1
        sample = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(sample)) - np.repeat(np.cumsum(parts) - parts, parts)
        start_ms = (first[sample] + part) * interval_ms + origin_ms
        from_ms = np.maximum(samples.time_ms[sample], start_ms)
        to_ms = np.minimum(samples.end_ms[sample], start_ms + interval_ms)
        order = np.argsort(from_ms, kind="stable")
        self._sample, self._from_ms, self._to_ms = sample[order], from_ms[order], to_ms[order]
        self._interval_ms = interval_ms
        self.start_ms, self._row = np.unique(start_ms[order], return_inverse=True)

    def average(self, values: Floats, valid: Mask) -> Average:
        rows = len(self.start_ms)
        present = ~np.isnan(values)[self._sample]
        used = present & valid[self._sample]
        row, from_ms, to_ms = self._row[used], self._from_ms[used], self._to_ms[used]
        weight = np.bincount(row, to_ms - from_ms, rows)
        # Dividing first keeps an interval's only reading exactly as it came.
        share = (to_ms - from_ms) / weight[row]
        mean = np.bincount(row, values[self._sample[used]] * share, rows)
        reached_ms = np.concatenate((from_ms[:1], np.maximum.accumulate(to_ms)[:-1]))
        fresh_ms = np.maximum(to_ms - np.maximum(from_ms, reached_ms), 0)
        return Average(
            np.where(weight > 0, mean, np.nan),
            np.bincount(row, fresh_ms, rows) / self._interval_ms,
            np.bincount(row, minlength=rows).astype(np.int64),
            np.bincount(self._row[present], minlength=rows) > 0,
        )

    def flags(self, samples: _Samples) -> dict[int, list[str]]:
        by_sample = samples.flags()
        flagged = np.array([bool(raised) for raised in by_sample], np.bool_)[self._sample]
        starts = self.start_ms[self._row[flagged]].tolist()
        seen: dict[int, set[str]] = {}
        for start_ms, sample in zip(starts, self._sample[flagged].tolist(), strict=True):
            seen.setdefault(start_ms, set()).update(by_sample[sample])
        return {start_ms: sorted(raised) for start_ms, raised in seen.items()}


def _vector_wind(samples: _Samples, pieces: _Pieces) -> dict[str, Average]:
    """Speed and direction of the mean vector. A direction without a speed is a unit vector."""
    speed, speed_valid = samples.column("wind_speed")
    bearing, bearing_valid = samples.column("wind_direction")
    has_speed = ~np.isnan(speed)
    valid = (speed_valid | ~has_speed) & (bearing_valid | np.isnan(bearing))
    parts = wind.components(np.where(has_speed, speed, 1.0), bearing)
    east, north = (pieces.average(part, valid) for part in parts)
    east_ms, north_ms = (pieces.average(np.where(has_speed, p, np.nan), valid) for p in parts)
    return {
        "wind_direction": east._replace(mean=wind.direction(east.mean, north.mean)),
        "wind_speed": east_ms._replace(mean=np.hypot(east_ms.mean, north_ms.mean)),
        "wind_speed_scalar": pieces.average(speed, speed_valid),
    }
