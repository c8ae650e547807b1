"""Readings in arrays, as files give them: too many for lists."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kerbwatch.model.errors import InputError
from kerbwatch.model.flags import is_valid
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import Declared
from kerbwatch.model.readings import IMPORTED, Series

Floats = NDArray[np.float64]
Times = NDArray[np.int64]
Mask = NDArray[np.bool_]

SIMULATED = "(simulated)"  # ends the site's name in a file of simulated data


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """Each row stands for the `span_ms` after its time, which rises. NaN is a missing value."""

    path: Path
    span_ms: int
    time_ms: Times
    values: dict[str, Floats]  # in our units
    site: str = ""  # as the file calls it
    lanes: frozenset[str] = frozenset()  # or directions, that its counts are the sum of
    declared: Declared = field(default_factory=dict)  # the pollutants of no built-in name

    @property
    def end_ms(self) -> int:
        return int(self.time_ms[-1]) + self.span_ms

    @property
    def is_simulated(self) -> bool:
        return self.site.endswith(SIMULATED)

    def rows(self, which: Mask | slice) -> "Table":
        values = {name: column[which] for name, column in self.values.items()}
        return replace(self, time_ms=self.time_ms[which], values=values)

    def between(self, from_ms: int, to_ms: int) -> "Table":
        """Its rows that start in the period, of which there must be some."""
        first, last = np.searchsorted(self.time_ms, (from_ms, to_ms))
        if first == last:
            raise InputError(f"{self.path}: it has no row between --from and --to")
        return self.rows(slice(first, last))

    def column_at(self, name: str, time_ms: Times) -> Floats:
        """Missing where the table has no such row, or no such column."""
        if name not in self.values:
            return np.full(len(time_ms), np.nan)
        row = np.minimum(np.searchsorted(self.time_ms, time_ms), len(self.time_ms) - 1)
        return np.where(self.time_ms[row] == time_ms, self.values[name][row], np.nan)

    def series(self) -> Series:
        values = {
            name: np.where(np.isnan(column), None, column).tolist()  # type: ignore[call-overload]
            for name, column in self.values.items()
        }
        rows = len(self.time_ms)
        return Series(
            IMPORTED, self.span_ms, self.time_ms.tolist(), values, [()] * rows, dict(self.declared)
        )

    @classmethod
    def of(cls, path: Path, series: Sequence[Series]) -> list["Table"]:
        """One for each span. Flagged readings have no values; of equal times the later holds."""
        tables = []
        for span_ms in dict.fromkeys(one.span_ms for one in series):
            own = [one for one in series if one.span_ms == span_ms]
            time_ms = np.concatenate([np.array(one.time_ms, np.int64) for one in own])
            is_good = np.array([is_valid(flags) for one in own for flags in one.flags])
            distinct_ms, from_end = np.unique(time_ms[::-1], return_index=True)
            values = {}
            for name in dict.fromkeys(name for one in own for name in one.values):
                cells = [
                    c for one in own for c in one.values.get(name) or [None] * len(one.time_ms)
                ]
                values[name] = np.where(is_good, np.array(cells, np.float64), np.nan)[::-1][
                    from_end
                ]
            tables.append(cls(path, span_ms, distinct_ms, values, declared=all_declared(own)))
        return tables


@dataclass(frozen=True, slots=True, eq=False)
class Hourly:
    """Particles at 0 °C and 1013.25 hPa, and the mean state at which they were measured."""

    time_ms: Times
    means: dict[str, Floats]
    low: dict[str, Floats]  # the 15.87th percentile
    high: dict[str, Floats]  # the 84.13th
    coverage: Floats
    sample_ms: int
