"""A table of interval values: the form in which every processing step takes and gives its data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kerbwatch.model.table import Floats as Floats
from kerbwatch.model.table import Mask as Mask
from kerbwatch.model.table import Times as Times


@dataclass(frozen=True, slots=True)
class Frame:
    """Columns by interval start, which rises. NaN is a missing or invalid value.

    Frames share their columns, so none is changed in place.
    """

    start_ms: Times = field(default_factory=lambda: np.empty(0, np.int64))
    columns: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, rows: Mapping[int, Mapping[str, float]]) -> "Frame":
        starts = sorted(rows)
        names = dict.fromkeys(name for start in starts for name in rows[start])
        return cls(
            np.array(starts, np.int64),
            {name: np.array([rows[s].get(name, math.nan) for s in starts]) for name in names},
        )

    def column(self, name: str) -> Floats:
        """The column, all missing where the frame has none of that name."""
        found = self.columns.get(name)
        return np.full(len(self.start_ms), np.nan) if found is None else found

    def rows(self, which: Mask | slice) -> "Frame":
        return Frame(self.start_ms[which], {k: v[which] for k, v in self.columns.items()})

    def stacked(self, names: Sequence[str], used: Mask) -> Floats:
        """A row for each of these columns."""
        return np.array([among(self.column(name), used) for name in names])

    def only(self, kept: Mask) -> "Frame":
        """With the other rows missing."""
        return Frame(self.start_ms, {k: np.where(kept, v, np.nan) for k, v in self.columns.items()})

    def rows_between(self, from_ms: int, to_ms: int) -> slice:
        return slice(*np.searchsorted(self.start_ms, (from_ms, to_ms)))

    def at(self, start_ms: Times) -> "Frame":
        """The same data on other interval starts."""
        if np.array_equal(start_ms, self.start_ms):
            return self
        _, theirs, ours = np.intersect1d(
            start_ms, self.start_ms, assume_unique=True, return_indices=True
        )
        columns = {name: np.full(len(start_ms), np.nan) for name in self.columns}
        for name, column in columns.items():
            column[theirs] = self.columns[name][ours]
        return Frame(start_ms, columns)


def filled(values: Floats, otherwise: Floats | float) -> Floats:
    """With those that are missing taken from `otherwise`."""
    return np.where(np.isnan(values), otherwise, values)


def among(values: Floats, used: Mask) -> Floats:
    """Those that are used; if that is all, without a copy."""
    return values if used.all() else values[used]


def union(one_ms: Times, other_ms: Times) -> Times:
    """Of two rising sets of times."""
    is_within = not len(other_ms) or np.array_equal(one_ms, other_ms)
    return one_ms if is_within else np.union1d(one_ms, other_ms)
