"""Readings in numpy arrays, which is how files are read: they have too many rows for lists."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kerbwatch.model.errors import InputError
from kerbwatch.model.flags import is_valid
from kerbwatch.model.large_arrays import stored_rows
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import Declared
from kerbwatch.model.readings import IMPORTED, Series

Floats = NDArray[np.float64]
Times = NDArray[np.int64]
Mask = NDArray[np.bool_]

SIMULATED_SUFFIX = "(simulated)"  # ends the site's name in a file of simulated data


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """The columns of one file or site, with the rows in order of time.

    Each row covers the `span_ms` that start at its time. NaN is a missing value.
    """

    path: Path
    span_ms: int
    time_ms: Times
    values: dict[str, Floats]  # in standard units
    site: str = ""  # as the file calls it
    lanes: frozenset[str] = frozenset()  # the lanes or directions whose counts were added up
    declared: Declared = field(default_factory=dict)  # its pollutants that are not built in

    @property
    def end_ms(self) -> int:
        return int(self.time_ms[-1]) + self.span_ms

    @property
    def is_simulated(self) -> bool:
        return self.site.endswith(SIMULATED_SUFFIX)

    def select_rows(self, which: Mask | slice) -> "Table":
        """Return a table with only the selected rows."""
        values = {name: stored_rows(column, which) for name, column in self.values.items()}
        return replace(self, time_ms=self.time_ms[which], values=values)

    def between(self, from_ms: int, to_ms: int) -> "Table":
        """Return the rows that start in the period. Raises `InputError` if there are none."""
        first, last = np.searchsorted(self.time_ms, (from_ms, to_ms))
        if first == last:
            raise InputError(f"{self.path}: it has no row between --from and --to")
        return self.select_rows(slice(first, last))

    def column_at(self, name: str, time_ms: Times) -> Floats:
        """Return a column's values at those times, with NaN for a missing row or column."""
        if name not in self.values:
            return np.full(len(time_ms), np.nan)
        row = np.minimum(np.searchsorted(self.time_ms, time_ms), len(self.time_ms) - 1)
        return np.where(self.time_ms[row] == time_ms, self.values[name][row], np.nan)

    def to_series(self) -> Series:
        """Convert the table to a `Series` of imported, unflagged readings."""
        values = {
            name: np.where(np.isnan(column), None, column).tolist()  # type: ignore[call-overload]
            for name, column in self.values.items()
        }
        rows = len(self.time_ms)
        return Series(
            IMPORTED, self.span_ms, self.time_ms.tolist(), values, [()] * rows, dict(self.declared)
        )

    @classmethod
    def from_series(cls, path: Path, series: Sequence[Series]) -> list["Table"]:
        """Combine series into one table for each span that occurs.

        Flagged readings become missing values. Of readings with the same time, the last is used.
        """
        tables = []
        for span_ms in dict.fromkeys(part.span_ms for part in series):
            parts = [part for part in series if part.span_ms == span_ms]
            time_ms = np.concatenate([np.array(part.time_ms, np.int64) for part in parts])
            valid = np.array([is_valid(flags) for part in parts for flags in part.flags])
            # np.unique finds the first of equal times, so the search runs from the end.
            distinct_ms, from_end = np.unique(time_ms[::-1], return_index=True)
            rows = len(time_ms) - 1 - from_end
            values = {}
            for name in dict.fromkeys(name for part in parts for name in part.values):
                values[name] = np.where(valid, _concatenate_column(parts, name), np.nan)[rows]
            tables.append(cls(path, span_ms, distinct_ms, values, declared=all_declared(parts)))
        return tables


def _concatenate_column(parts: Sequence[Series], name: str) -> Floats:
    """Join one column of several series, with NaN for those that do not have it."""
    cells: list[float | None] = []
    for part in parts:
        cells += part.values.get(name) or [None] * len(part.time_ms)
    return np.array(cells, np.float64)


@dataclass(frozen=True, slots=True, eq=False)
class HourlyStatistics:
    """Hourly statistics for an export to EBAS.

    Particle concentrations are at 0 °C and 1013.25 hPa. `means` also has the temperature and the
    pressure at which they were measured.
    """

    time_ms: Times
    means: dict[str, Floats]
    low: dict[str, Floats]  # the 15.87th percentile
    high: dict[str, Floats]  # the 84.13th percentile
    coverage: Floats
    sample_ms: int
