"""Readings as samples: one for each distinct time and span, however often it was sent."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kerbwatch.model import flags
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import (
    REFERENCE_CELSIUS,
    REFERENCE_HPA,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    Kind,
    quantity,
    to_reference_state,
)
from kerbwatch.model.readings import Series
from kerbwatch.model.table import Table
from kerbwatch.processing.frame import Floats, Mask, Times, filled


class Column(NamedTuple):
    """One quantity, by sample."""

    values: Floats
    valid: Mask
    rank: Times  # of overlapping samples, the one with the highest holds


class Samples:
    """The readings of several series, with one sample for each distinct time and span."""

    def __init__(self, series: Sequence[Series | Table], imported: bool) -> None:
        self._series, self._imported = series, imported
        self.declared = all_declared(series)
        self._has_state = any({SAMPLE_TEMPERATURE, SAMPLE_PRESSURE} & {*s.values} for s in series)
        time_ms = np.concatenate(
            [np.empty(0, np.int64), *(_array(s.time_ms, np.int64) for s in series)]
        )
        spans = np.array([one.span_ms for one in series], np.int64)
        self.time_ms = time_ms
        self.end_ms = end_ms = time_ms + np.repeat(spans, [len(one.time_ms) for one in series])
        self._rows = np.arange(len(time_ms))
        self._sample_of_row: Times | None = None  # None: each row is one, as is usual
        if not (time_ms[1:] > time_ms[:-1]).all():
            order = np.lexsort((end_ms, time_ms))
            distinct = np.ones(len(order), np.bool_)
            distinct[1:] = (np.diff(time_ms[order]) != 0) | (np.diff(end_ms[order]) != 0)
            self.time_ms, self.end_ms = time_ms[order[distinct]], end_ms[order[distinct]]
            self._sample_of_row = np.empty(len(order), np.int64)
            self._sample_of_row[order] = np.cumsum(distinct) - 1
        self._flags: dict[int, tuple[str, ...]] = {}  # of the rows that have any
        first = 0
        for one in series:
            if isinstance(one, Series) and any(one.flags):
                self._flags |= {row: own for row, own in enumerate(one.flags, first) if own}
            first += len(one.time_ms)
        self._valid = np.ones(len(time_ms), np.bool_)
        self._valid[[row for row, own in self._flags.items() if not flags.is_valid(own)]] = False

    def column(self, name: str) -> Column:
        """Values at the reference state."""
        cells = self._cells(name)
        row = None if self._sample_of_row is None else self._last_rows(~np.isnan(cells))
        if (
            (known := quantity(name, self.declared))
            and known.kind is Kind.PARTICLE
            and self._has_state
        ):
            cells = cells * self._to_reference_state
        if row is None:
            return Column(cells, self._valid, self._rows)
        # Live blocks come in any order, so among them the order must not matter.
        rank = row if self._imported else np.arange(len(row))
        return Column(np.where(row >= 0, cells[row], np.nan), self._valid[row], rank)

    def flags(self) -> dict[int, tuple[str, ...]]:
        """Of the samples that have any."""
        if self._sample_of_row is None or not self._flags:
            return self._flags
        rows = self._last_rows(np.ones(len(self._rows), np.bool_)).tolist()
        return {sample: self._flags[row] for sample, row in enumerate(rows) if row in self._flags}

    def _cells(self, name: str) -> Floats:
        cells = [
            _array(one.values[name], np.float64)
            # A series that does not declare the name has only a diagnostic of no known unit.
            if name in one.values and (name in one.declared or name not in self.declared)
            else np.full(len(one.time_ms), np.nan)
            for one in self._series
        ]
        return cells[0] if len(cells) == 1 else np.concatenate([np.empty(0), *cells])

    def _last_rows(self, among: Mask) -> Times:
        assert self._sample_of_row is not None
        rows = np.full(len(self.time_ms), -1, np.int64)
        np.maximum.at(rows, self._sample_of_row[among], np.flatnonzero(among))
        return rows

    @cached_property
    def _to_reference_state(self) -> Floats:
        celsius = filled(self._cells(SAMPLE_TEMPERATURE), REFERENCE_CELSIUS)
        hpa = filled(self._cells(SAMPLE_PRESSURE), REFERENCE_HPA)
        hpa[hpa < 1] = np.nan
        return np.asarray(to_reference_state(celsius, hpa))


def _array(column: Any, kind: type[np.generic]) -> Any:
    """Told its kind and length, numpy takes a list up to twice as fast. None becomes NaN."""
    if isinstance(column, list):
        return np.fromiter(column, kind, len(column))
    return np.asarray(column, kind)
