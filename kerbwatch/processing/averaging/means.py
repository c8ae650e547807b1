"""Interval means with their coverage.

An interval is [start, start + length) in UTC. Means are at 20 °C and 1013.25 hPa, where 1 ppb of
NO2 is 1.9125 µg/m³. A particle counter reports per actual volume, so each reading is first
multiplied by (T / 293.15 K) · (1013.25 hPa / p). So is a mass concentration that is given at
another state, and a declared pollutant that has no molar mass and so is not taken for a gas. Flags
and corrections come before this step, and the readings themselves are stored unconverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from kerbwatch.model.large_arrays import in_turn, stored
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import WIND, Declared, quantity
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.table import Table
from kerbwatch.processing.averaging.samples import Samples
from kerbwatch.processing.averaging.weights import Average
from kerbwatch.processing.averaging.wind_means import wind_means
from kerbwatch.processing.frame import Frame, Times, union

_WIND_VECTOR = {"wind_speed", "wind_direction"}


@dataclass(frozen=True)
class IntervalMeans:
    """The averages of each quantity over every interval that a reading touches."""

    start_ms: Times
    averages: dict[str, Average]
    flags: dict[int, list[str]]  # by interval start
    declared: Declared
    min_coverage: float

    @cached_property
    def values(self) -> Frame:
        """The valid means. They are NaN where the coverage is below `min_coverage`."""
        columns = {}
        for name, average in in_turn(sorted(self.averages.items())):
            is_covered = average.coverage >= self.min_coverage
            if is_covered.all():
                columns[name] = average.mean
            else:
                columns[name] = stored(np.where(is_covered, average.mean, np.nan))
        return Frame(self.start_ms, columns)


def interval_means(
    series: Sequence[Series | Table], interval_ms: int, min_coverage: float, origin_ms: int = 0
) -> IntervalMeans:
    """Return time-weighted means of the unflagged readings, on intervals aligned to `origin_ms`.

    A reading counts in each interval for the part of its span that lies inside. Coverage is the
    share of the interval that such readings cover. Where readings overlap, the one that starts
    later wins; where they coincide or are imported, the one in the later series wins. An interval's
    result depends only on the readings that touch it, which is what lets the processor recompute
    one interval at a time.
    """
    imported = all(isinstance(one, Table) or one.instrument == IMPORTED for one in series)
    groups = [
        _means_of_group(group, imported, interval_ms, origin_ms, min_coverage)
        for group in _independent_groups(series)
    ]
    if len(groups) == 1:
        return groups[0]
    start_ms = reduce(union, (group.start_ms for group in groups))
    averages: dict[str, Average] = {}
    for group in groups:
        averages |= _reindexed(group, start_ms)
    # Only tables form several groups, and tables have no flags.
    return IntervalMeans(start_ms, averages, {}, all_declared(series), min_coverage)


def interval_and_origin(tables: Sequence[Table], interval_ms: int | None) -> tuple[int, int]:
    """Return the length and the origin of the intervals on which to average these tables.

    Unless a length is asked for, both are those of the coarsest table, so that hours which start
    at half past are not cut in two.
    """
    if interval_ms:
        return interval_ms, 0
    coarsest = max(tables, key=lambda table: table.span_ms)
    offsets_ms, counts = np.unique(coarsest.time_ms % coarsest.span_ms, return_counts=True)
    return coarsest.span_ms, int(offsets_ms[counts.argmax()])


def _independent_groups(series: Sequence[Series | Table]) -> list[Sequence[Series | Table]]:
    """Split tables into groups that have no quantity in common. Live series stay together.

    Each group is averaged on its own times alone, which is much faster than on the times of all.
    """
    if not series or not all(isinstance(one, Table) for one in series):
        return [series]
    groups: list[tuple[set[str], list[int]]] = []  # the quantities, and the indices of the tables
    for index, table in enumerate(series):
        # The wind's components are averaged together, so they count as one quantity.
        names = {"wind" if _is_wind(name) else name for name in table.values}
        members = [index]
        unrelated = []
        for group_names, group_members in groups:
            if group_names & names:
                names |= group_names
                members += group_members
            else:
                unrelated.append((group_names, group_members))
        groups = [*unrelated, (names, members)]
    return [[series[index] for index in sorted(members)] for _, members in groups]


def _is_wind(name: str) -> bool:
    return name.startswith(("wind", "sonic")) or name in WIND


def _means_of_group(
    series: Sequence[Series | Table],
    imported: bool,
    interval_ms: int,
    origin_ms: int,
    min_coverage: float,
) -> IntervalMeans:
    samples = Samples(series, imported, interval_ms, origin_ms)
    names = {name for one in series for name in one.values}
    averages = {
        name: samples.average(samples.column(name))
        for name in in_turn(sorted(names - _WIND_VECTOR))
        if quantity(name, samples.declared)  # diagnostics are not averaged
    }
    if names & _WIND_VECTOR:
        averages |= wind_means(samples, has_vertical="wind_up" in names)
    flags = samples.flags_by_interval()
    return IntervalMeans(samples.start_ms, averages, flags, samples.declared, min_coverage)


def _reindexed(means: IntervalMeans, start_ms: Times) -> dict[str, Average]:
    """Extend the averages to more intervals, in which they have no readings."""
    if len(means.start_ms) == len(start_ms):
        return means.averages
    rows = np.searchsorted(start_ms, means.start_ms)
    extended_by_id: dict[int, Any] = {}  # quantities with the same gaps share coverage and counts

    def extended(column: Any, empty: float) -> Any:
        if id(column) not in extended_by_id:
            whole = np.full(len(start_ms), empty, column.dtype)
            whole[rows] = column
            extended_by_id[id(column)] = stored(whole)
        return extended_by_id[id(column)]

    return {
        name: Average(
            extended(average.mean, np.nan),
            extended(average.coverage, 0),
            extended(average.n, 0),
            extended(average.measured, False),
        )
        for name, average in means.averages.items()
    }
