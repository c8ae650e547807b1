"""Interval means with their coverage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import WIND, Declared, quantity
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.table import Table
from kerbwatch.processing.averaging.pieces import Average, Pieces
from kerbwatch.processing.averaging.samples import Samples
from kerbwatch.processing.averaging.wind_means import wind_means
from kerbwatch.processing.frame import Floats, Frame, Times, union


@dataclass(frozen=True, slots=True)
class IntervalMeans:
    """Every interval that a reading touches."""

    values: Frame  # NaN where the coverage is too low
    averages: dict[str, Average]
    flags: dict[int, list[str]]  # by interval start
    declared: Declared


def interval_means(
    series: Sequence[Series | Table], interval_ms: int, min_coverage: float, origin_ms: int = 0
) -> IntervalMeans:
    """Time-weighted means of the unflagged readings, on intervals aligned to `origin_ms`.

    A reading counts in each interval for the part of its span that lies inside. Coverage is the
    share of the interval that such readings cover. Where readings overlap, the one that starts
    later holds; where they coincide or are imported, the one in the later series. An interval's
    result depends only on the readings that touch it, which is what lets the processor recompute
    one interval at a time.
    """
    imported = all(isinstance(one, Table) or one.instrument == IMPORTED for one in series)
    parts = [_means(own, imported, interval_ms, origin_ms) for own in _unrelated(series)]
    start_ms = parts[0][0] if len(parts) == 1 else reduce(union, (one[0] for one in parts))
    averages = {
        name: _spread(average, own_ms, start_ms)
        for own_ms, own, _ in parts
        for name, average in own.items()
    }
    means = {name: _if_covered(average, min_coverage) for name, average in sorted(averages.items())}
    return IntervalMeans(Frame(start_ms, means), averages, parts[0][2], all_declared(series))


def _if_covered(average: Average, min_coverage: float) -> Floats:
    is_covered = average.coverage >= min_coverage
    return average.mean if is_covered.all() else np.where(is_covered, average.mean, np.nan)


def _unrelated(series: Sequence[Series | Table]) -> list[Sequence[Series | Table]]:
    """Files with no quantity in common are averaged apart, each on its own times alone."""
    if not series or not all(isinstance(one, Table) for one in series):
        return [series]
    groups: list[tuple[set[str], list[int]]] = []
    for at, one in enumerate(series):
        names = {
            "wind" if name.startswith(("wind", "sonic")) or name in WIND else name
            for name in one.values
        }
        related = [group for group in groups if group[0] & names]
        groups = [group for group in groups if not group[0] & names]
        groups.append(
            (names.union(*(g[0] for g in related)), [at, *(n for g in related for n in g[1])])
        )
    return [[series[at] for at in sorted(places)] for _, places in groups]


def _means(
    series: Sequence[Series | Table], imported: bool, interval_ms: int, origin_ms: int
) -> tuple[Times, dict[str, Average], dict[int, list[str]]]:
    samples, names = Samples(series, imported), {name for one in series for name in one.values}
    pieces, vector = Pieces(samples, interval_ms, origin_ms), {"wind_speed", "wind_direction"}
    averages = {
        name: pieces.average(samples.column(name))
        for name in sorted(names - vector)
        if quantity(name, samples.declared)
    }
    if names & vector:
        averages |= wind_means(samples, pieces, "wind_up" in names)
    return pieces.start_ms, averages, pieces.flags(samples)


def _spread(average: Average, own_ms: Times, start_ms: Times) -> Average:
    """Over more intervals than it has."""
    if len(own_ms) == len(start_ms):
        return average
    rows = np.searchsorted(start_ms, own_ms)
    columns: list[Any] = []
    for column, nothing in zip(average, (np.nan, 0, 0, False), strict=True):
        columns.append(np.full(len(start_ms), nothing, column.dtype))
        columns[-1][rows] = column
    return Average(*columns)


def grid_of(tables: Sequence[Table], interval_ms: int | None) -> tuple[int, int]:
    """The interval and its origin: as asked, or else those of the coarsest table.

    So hours that start at half past are not cut in two.
    """
    if interval_ms:
        return interval_ms, 0
    coarsest = max(tables, key=lambda table: table.span_ms)
    phases, counts = np.unique(coarsest.time_ms % coarsest.span_ms, return_counts=True)
    return coarsest.span_ms, int(phases[counts.argmax()])
