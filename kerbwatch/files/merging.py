"""Combining the tables of one site: joining them on time, and adding up traffic counts."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from kerbwatch.files.tabular.columns import is_traffic
from kerbwatch.files.tabular.traffic import add_counts
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import quantity
from kerbwatch.model.table import Floats, Table
from kerbwatch.model.time import format_duration, format_iso


def refuse_contradictions(tables: Sequence[Table]) -> None:
    """Raise `InputError` if two tables of one site give different values for the same time."""
    declared = all_declared(tables)
    for index, second in enumerate(tables):
        for first in tables[:index]:
            if first.end_ms <= second.time_ms[0] or second.end_ms <= first.time_ms[0]:
                continue
            for name in in_turn(sorted(first.values.keys() & second.values.keys())):
                if quantity(name, declared) is not None:
                    _check_agreement(first, second, name)


def _check_agreement(first: Table, second: Table, name: str) -> None:
    values, earlier = second.values[name], first.column_at(name, second.time_ms)
    differs = ~np.isclose(values, earlier, rtol=1e-4, atol=0) & ~np.isnan(values + earlier)
    if differs.any():
        row = differs.argmax()
        raise InputError(
            f"{second.path}: {name} at {format_iso(int(second.time_ms[row]))} is"
            f" {values[row]:g}, but {earlier[row]:g} in {first.path}; a site's files"
            f' must agree, so leave one out, or a column: FILE::column="HEADING="'
        )


def join_tables(tables: Sequence[Table]) -> Table:
    """Join tables of one resolution on time. Where they overlap, the later value is used."""
    _check_same_resolution(tables)
    if len(tables) == 1:
        return tables[0]
    time_ms = np.unique(np.concatenate([table.time_ms for table in tables]))
    values: dict[str, Floats] = {}
    for table in tables:
        rows = np.searchsorted(time_ms, table.time_ms)
        for name, column in table.values.items():
            if name not in values:
                values[name] = np.full(len(time_ms), np.nan)
            has_value = ~np.isnan(column)
            values[name][rows[has_value]] = column[has_value]
    return replace(tables[0], time_ms=time_ms, values=values, declared=all_declared(tables))


def _check_same_resolution(tables: Sequence[Table]) -> None:
    for table in tables:
        if table.span_ms != tables[0].span_ms:
            raise InputError(
                f"{table.path}: rows of {format_duration(table.span_ms)} cannot be joined with"
                f" rows of {format_duration(tables[0].span_ms)}; give each resolution on its own"
            )


def group_by_counter(tables: Sequence[Table]) -> dict[str, list[Table]]:
    """Group the tables that hold only traffic counts by the name of their site."""
    counters: dict[str, list[Table]] = {}
    spellings: dict[str, str] = {}  # names that differ only in letter case are one site
    for table in tables:
        if table.site and _holds_only_counts(table):
            site = spellings.setdefault(table.site.casefold(), table.site)
            counters.setdefault(site, []).append(table)
    return counters


def with_counters_added_up(tables: Sequence[Table], latest_overrides: bool = False) -> list[Table]:
    """Replace the tables of several traffic counters with one table of their sum.

    A road's directions often have a counter each, and each counter its own files. The files of one
    counter must agree where they overlap, unless `latest_overrides` lets the later one override.
    """
    tables = _with_lanes_added_up(tables, latest_overrides)
    counters = group_by_counter(tables)
    if len(counters) < 2:
        return list(tables)
    total = add_counts(_join_each(counters.values(), latest_overrides), " + ".join(counters))
    others = [table for table in tables if not (table.site and _holds_only_counts(table))]
    return [*others, total]


def _with_lanes_added_up(tables: Sequence[Table], latest_overrides: bool) -> list[Table]:
    """Add up the files that count different lanes of the same site at the same time."""
    result = list(tables)
    for folded, site in {table.site.casefold(): table.site for table in tables}.items():
        by_lanes: dict[frozenset[str], list[Table]] = {}
        for table in tables:
            if table.site.casefold() == folded and table.lanes and _holds_only_counts(table):
                by_lanes.setdefault(table.lanes, []).append(table)
        all_lanes = frozenset[str]().union(*by_lanes)
        share_a_lane = sum(len(lanes) for lanes in by_lanes) > len(all_lanes)
        if len(by_lanes) < 2 or share_a_lane:
            continue
        parts = _join_each(by_lanes.values(), latest_overrides)
        overlap_in_time = max(part.time_ms[0] for part in parts) < min(
            part.end_ms for part in parts
        )
        if overlap_in_time:
            result = [table for table in result if table not in by_lanes.get(table.lanes, ())]
            result.append(replace(add_counts(parts, site), lanes=all_lanes))
    return result


def _join_each(groups: Collection[list[Table]], latest_overrides: bool) -> list[Table]:
    """Join each group of tables into one, and check that the results can be added up."""
    if not latest_overrides:
        for group in groups:
            refuse_contradictions(group)
    parts = [join_tables(group) for group in groups]
    _check_same_resolution(parts)
    return parts


def _holds_only_counts(table: Table) -> bool:
    return all(is_traffic(name) for name in table.values)
