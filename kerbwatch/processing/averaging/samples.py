"""Readings prepared for averaging: repeats merged, and cut at the boundaries of the intervals.

Three things are counted here. A *row* is a line of the input series, all joined end to end. Rows
with the same time and span are one *reading*, which was sent more than once or comes from several
files. A *sample* is the part of a reading that lies in one interval. Usually all three coincide.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kerbwatch.model import flags
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import (
    REFERENCE_CELSIUS,
    REFERENCE_HPA,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    Kind,
    quantity,
    reference_state_factor,
)
from kerbwatch.model.readings import Series
from kerbwatch.model.table import Table
from kerbwatch.processing.averaging.weights import (
    Average,
    Weights,
    durations_without_overlap_ms,
    expand_ranges,
)
from kerbwatch.processing.frame import Floats, Mask, Times, fill_missing


class Column(NamedTuple):
    """One quantity. Each array has an entry for each sample."""

    values: Floats
    valid: Mask  # false where a flag invalidates the reading
    priority: Times  # where samples overlap, the one with the highest counts


class Samples:
    """The samples of several series, sorted by time. `start_ms` lists the intervals they touch."""

    def __init__(
        self, series: Sequence[Series | Table], imported: bool, interval_ms: int, origin_ms: int
    ) -> None:
        self.declared = all_declared(series)
        self._series, self._imported, self._interval_ms = series, imported, interval_ms
        self._has_sample_state = any(
            SAMPLE_TEMPERATURE in one.values or SAMPLE_PRESSURE in one.values for one in series
        )
        time_ms, end_ms, self._reading_of_row = _distinct_readings(series)
        self._reading_count = len(time_ms)
        self._reading_span_ms = stored(end_ms - time_ms)
        self._reading, self._from_ms, self._to_ms = _cut(time_ms, end_ms, interval_ms, origin_ms)
        self._is_cut = len(self._reading) > self._reading_count

        start_ms = (self._from_ms - origin_ms) // interval_ms * interval_ms + origin_ms
        opens_interval = np.diff(start_ms, prepend=start_ms[:1] - 1) != 0
        self.start_ms: Times = stored(start_ms[opens_interval])
        self._interval = stored(np.cumsum(opens_interval) - 1)  # each sample's index in `start_ms`

        self._flags_of_row = _flags_by_row(series)
        invalid_rows = [row for row, own in self._flags_of_row.items() if not flags.is_valid(own)]
        self._row_is_valid = np.ones(sum(len(one.time_ms) for one in series), np.bool_)
        self._row_is_valid[invalid_rows] = False
        self._cached_weights: tuple[Mask, Column, Weights] | None = None

    @property
    def span_ms(self) -> Times:
        """The span of the whole reading that each sample is a part of."""
        return self._reading_span_ms[self._reading]

    def column(self, name: str) -> Column:
        """Return a quantity's values, with particles converted to the reference state."""
        by_row = self._values_by_row(name)
        values = by_row
        known = quantity(name, self.declared)
        if known and known.kind is Kind.PARTICLE and self._has_sample_state:
            values = by_row * self._reference_state_factor
        if self._reading_of_row is None:
            by_sample = values[self._reading] if self._is_cut else values
            return Column(by_sample, self._valid_without_repeats, self._reading)
        row = self._last_row_of_each_reading(~np.isnan(by_row))[self._reading]
        # Of imported files the later one wins. Live blocks arrive in any order, so their order
        # must not matter: there the reading that starts later wins.
        priority = row if self._imported else self._reading
        return Column(np.where(row >= 0, values[row], np.nan), self._row_is_valid[row], priority)

    def average(self, column: Column) -> Average:
        """Return the time-weighted mean of the column's valid samples in each interval."""
        weights = self._weights(column)
        if (
            weights.uses_every_sample
            and not self._is_cut
            and len(self.start_ms) == len(column.values)
        ):
            # Each interval has a single reading, as with hourly files. That needs no arithmetic,
            # and no copy of what may be years of size distributions.
            return weights.average(column.values)
        return weights.average(weights.means(column.values))

    def flags_by_interval(self) -> dict[int, list[str]]:
        """Return the flags raised in each interval that has any, by the interval's start."""
        by_reading = self._flags_of_row
        if by_reading and self._reading_of_row is not None:
            rows = self._last_row_of_each_reading(np.ones_like(self._row_is_valid)).tolist()
            by_reading = {
                reading: self._flags_of_row[row]
                for reading, row in enumerate(rows)
                if row in self._flags_of_row
            }
        is_flagged = np.isin(self._reading, list(by_reading))
        starts_ms = self.start_ms[self._interval[is_flagged]].tolist()
        raised: dict[int, set[str]] = {}
        for start_ms, reading in zip(starts_ms, self._reading[is_flagged].tolist(), strict=True):
            raised.setdefault(start_ms, set()).update(by_reading[reading])
        return {start_ms: sorted(names) for start_ms, names in raised.items()}

    def _weights(self, column: Column) -> Weights:
        """Return the column's weights, which are those of the last column if its gaps are.

        That is usual for the channels of a size distribution and the components of the wind.
        """
        has_value = ~np.isnan(column.values)
        if self._cached_weights:
            last_has_value, last_column, weights = self._cached_weights
            if (
                _are_equal(has_value, last_has_value)
                and _are_equal(column.valid, last_column.valid)
                and _are_equal(column.priority, last_column.priority)
            ):
                return weights
        present = slice(None) if has_value.all() else np.flatnonzero(has_value)
        interval = self._interval[present]
        measured = np.bincount(interval, minlength=len(self.start_ms)) > 0
        duration_ms = durations_without_overlap_ms(
            self._from_ms[present], self._to_ms[present], column.priority[present]
        )
        is_used = column.valid[present] & (duration_ms > 0)
        if is_used.all():
            used = present
        else:
            used = np.flatnonzero(has_value)[is_used]
            interval, duration_ms = interval[is_used], duration_ms[is_used]
        weights = Weights(used, interval, duration_ms, measured, self._interval_ms)
        self._cached_weights = has_value, column, weights
        return weights

    def _values_by_row(self, name: str) -> Floats:
        """Join a column of all the series. It is NaN in those that lack it."""
        parts = []
        for one in self._series:
            # If another series declares the name and this one does not, then here it is only a
            # diagnostic of no known unit.
            is_diagnostic = name in self.declared and name not in one.declared
            if name in one.values and not is_diagnostic:
                parts.append(_as_array(one.values[name], np.float64))
            else:
                parts.append(np.full(len(one.time_ms), np.nan))
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])

    def _last_row_of_each_reading(self, eligible: Mask) -> Times:
        """Return each reading's last row among the eligible rows, or -1 if it has none."""
        assert self._reading_of_row is not None
        rows = np.full(self._reading_count, -1, np.int64)
        np.maximum.at(rows, self._reading_of_row[eligible], np.flatnonzero(eligible))
        return rows

    @cached_property
    def _valid_without_repeats(self) -> Mask:
        """Whether each sample is valid. With no repeated rows, all columns share this."""
        return self._row_is_valid[self._reading]

    @cached_property
    def _reference_state_factor(self) -> Floats:
        """For each row, the factor from per actual volume to 20 °C and 1013.25 hPa."""
        celsius = fill_missing(self._values_by_row(SAMPLE_TEMPERATURE), REFERENCE_CELSIUS)
        hpa = fill_missing(self._values_by_row(SAMPLE_PRESSURE), REFERENCE_HPA)
        hpa[hpa < 1] = np.nan  # a dead sensor, which would otherwise give an enormous factor
        return np.asarray(reference_state_factor(celsius, hpa))


def _distinct_readings(series: Sequence[Series | Table]) -> tuple[Times, Times, Times | None]:
    """Return the readings' starts and ends in order of time, and the reading of each row.

    The last is None in the usual case that the rows are distinct and already in order.
    """
    times = [_as_array(one.time_ms, np.int64) for one in series]
    time_ms = np.concatenate([np.empty(0, np.int64), *times])
    spans_ms = np.array([one.span_ms for one in series], np.int64)
    end_ms = time_ms + np.repeat(spans_ms, [len(one.time_ms) for one in series])
    if (time_ms[1:] > time_ms[:-1]).all():
        return time_ms, end_ms, None
    order = np.lexsort((end_ms, time_ms))
    is_new = np.ones(len(order), np.bool_)
    is_new[1:] = (np.diff(time_ms[order]) != 0) | (np.diff(end_ms[order]) != 0)
    reading_of_row = np.empty(len(order), np.int64)
    reading_of_row[order] = np.cumsum(is_new) - 1
    return time_ms[order[is_new]], end_ms[order[is_new]], reading_of_row


def _cut(
    time_ms: Times, end_ms: Times, interval_ms: int, origin_ms: int
) -> tuple[Times, Times, Times]:
    """Cut each reading into one sample for each interval that it touches.

    Returns the reading, the start and the end of each sample, in order of their starts.
    """
    first = (time_ms - origin_ms) // interval_ms
    counts = (end_ms - 1 - origin_ms) // interval_ms - first + 1
    if (counts == 1).all():
        return stored(np.arange(len(time_ms))), stored(time_ms), stored(end_ms)
    reading, interval_number = expand_ranges(first, counts)
    start_ms = interval_number * interval_ms + origin_ms
    del first, counts, interval_number  # each is 40 MB for ten years of minutes
    from_ms = np.maximum(time_ms[reading], start_ms)
    to_ms = np.minimum(end_ms[reading], start_ms + interval_ms)
    order = np.argsort(from_ms, kind="stable")
    return stored(reading[order]), stored(from_ms[order]), stored(to_ms[order])


def _flags_by_row(series: Sequence[Series | Table]) -> dict[int, tuple[str, ...]]:
    """Return the flags of those rows that have any."""
    by_row: dict[int, tuple[str, ...]] = {}
    first_row = 0
    for one in series:
        if isinstance(one, Series) and any(one.flags):
            by_row |= {row: own for row, own in enumerate(one.flags, first_row) if own}
        first_row += len(one.time_ms)
    return by_row


def _are_equal(one: Mask | Times, other: Mask | Times) -> bool:
    return one is other or bool(np.array_equal(one, other))


def _as_array(column: Any, dtype: type[np.generic]) -> Any:
    """Convert a list or an array to an array of that type. None becomes NaN."""
    if isinstance(column, list):
        return np.fromiter(column, dtype, len(column))  # up to twice as fast as np.array
    return np.asarray(column, dtype)
