"""`Frame`, the table of interval values that the processing steps pass to each other."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kerbwatch.model.large_arrays import in_turn, stored, stored_rows
from kerbwatch.model.table import Floats as Floats
from kerbwatch.model.table import Mask as Mask
from kerbwatch.model.table import Times as Times


@dataclass(frozen=True, slots=True)
class Frame:
    """A minimal DataFrame: columns of floats, indexed by interval start in ascending order.

    NaN is a missing or invalid value. Frames share their columns, so never change one in place.
    """

    start_ms: Times = field(default_factory=lambda: np.empty(0, np.int64))
    columns: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: Mapping[int, Mapping[str, float]]) -> "Frame":
        """Build a frame from each interval's values, keyed by the interval's start."""
        starts = sorted(rows)
        names = dict.fromkeys(name for start in starts for name in rows[start])
        columns = {}
        for name in names:
            columns[name] = np.array([rows[start].get(name, math.nan) for start in starts])
        return cls(np.array(starts, np.int64), columns)

    def column(self, name: str) -> Floats:
        """Return the column, or one that is all NaN if the frame has none of that name."""
        column = self.columns.get(name)
        return np.full(len(self.start_ms), np.nan) if column is None else column

    def has_data(self) -> Mask:
        """Return whether each row has a value in any column."""
        has_data = np.zeros(len(self.start_ms), np.bool_)
        for column in in_turn(self.columns.values()):
            has_data |= np.isfinite(column)
        return has_data

    def rows(self, which: Mask | slice) -> "Frame":
        """Select rows, like `DataFrame.iloc`."""
        columns = {name: stored_rows(column, which) for name, column in self.columns.items()}
        return Frame(self.start_ms[which], columns)

    def stacked(self, names: Sequence[str], used: Mask) -> Floats:
        """Return a matrix with a row for each name and a column for each interval that is used."""
        return np.array([selected(self.column(name), used) for name in names])

    def where(self, keep: Mask) -> "Frame":
        """Set the other rows to NaN, like `DataFrame.where`."""
        columns = {
            name: stored(np.where(keep, column, np.nan)) for name, column in self.columns.items()
        }
        return Frame(self.start_ms, columns)

    def rows_between(self, from_ms: int, to_ms: int) -> slice:
        """Return the positions of the intervals that start in [from_ms, to_ms)."""
        return slice(*np.searchsorted(self.start_ms, (from_ms, to_ms)))

    def reindex(self, start_ms: Times) -> "Frame":
        """Put the data on other interval starts, like `DataFrame.reindex`."""
        if np.array_equal(start_ms, self.start_ms):
            return self
        _, new_rows, old_rows = np.intersect1d(
            start_ms, self.start_ms, assume_unique=True, return_indices=True
        )
        columns = {}
        for name, old in self.columns.items():
            new = np.full(len(start_ms), np.nan)
            new[new_rows] = old[old_rows]
            columns[name] = stored(new)
        return Frame(start_ms, columns)


def fill_missing(values: Floats, otherwise: Floats | float) -> Floats:
    """Take the missing values from `otherwise`, like `Series.fillna`."""
    return np.where(np.isnan(values), otherwise, values)


def selected(values: Floats, used: Mask) -> Floats:
    """Return `values[used]`, without making a copy if all are used."""
    return values if used.all() else values[used]


def union(one_ms: Times, other_ms: Times) -> Times:
    """Return the sorted union of two sorted arrays of times."""
    if not len(other_ms) or np.array_equal(one_ms, other_ms):
        return one_ms
    return np.union1d(one_ms, other_ms)
