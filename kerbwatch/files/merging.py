"""The files of one site, together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kerbwatch.files.tabular.columns import is_traffic
from kerbwatch.files.tabular.traffic import added_up
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import quantity
from kerbwatch.model.table import Table
from kerbwatch.model.time import iso, label


def refuse_contradictions(tables: Sequence[Table]) -> None:
    """The files of one site merge on time. They may overlap, but must then agree."""
    declared = all_declared(tables)
    for later, second in enumerate(tables):
        for first in tables[:later]:
            if first.end_ms <= second.time_ms[0] or second.end_ms <= first.time_ms[0]:
                continue
            for name in sorted(first.values.keys() & second.values.keys()):
                if quantity(name, declared) is None:
                    continue
                ours, theirs = second.values[name], first.column_at(name, second.time_ms)
                differs = ~np.isclose(ours, theirs, 1e-4, 0) & ~np.isnan(ours + theirs)
                for row in np.flatnonzero(differs)[:1]:
                    raise InputError(
                        f"{second.path}: {name} at {iso(int(second.time_ms[row]))} is"
                        f" {ours[row]:g}, but {theirs[row]:g} in {first.path}; a site's files"
                        f' must agree, so leave one out, or a column: FILE::column="HEADING="'
                    )


def joined(tables: Sequence[Table]) -> Table:
    """Tables of one resolution as one. Where they overlap, the later holds."""
    for table in (table for table in tables if table.span_ms != tables[0].span_ms):
        raise InputError(
            f"{table.path}: rows of {label(table.span_ms)} cannot be joined with rows of"
            f" {label(tables[0].span_ms)}; give each resolution on its own"
        )
    if len(tables) == 1:
        return tables[0]
    time_ms = np.unique(np.concatenate([table.time_ms for table in tables]))
    values: dict[str, np.ndarray] = {}
    for table in tables:
        rows = np.searchsorted(time_ms, table.time_ms)
        for name, column in table.values.items():
            is_there = ~np.isnan(column)
            values.setdefault(name, np.full(len(time_ms), np.nan))[rows[is_there]] = column[
                is_there
            ]
    return replace(tables[0], time_ms=time_ms, values=values, declared=all_declared(tables))


def by_counter(tables: Sequence[Table]) -> dict[str, list[Table]]:
    """The tables that hold only counts, by the name that they give their site."""
    found: dict[str, list[Table]] = {}
    for table in tables:
        if table.site and all(map(is_traffic, table.values)):
            found.setdefault(table.site, []).append(table)
    return found


def with_counters_added_up(tables: Sequence[Table], latest_holds: bool = False) -> list[Table]:
    """A road's directions often have a counter each, and each counter its own files."""
    tables = _with_lanes_added_up(tables, latest_holds)
    if len(counters := by_counter(tables)) < 2:
        return list(tables)
    for own in () if latest_holds else counters.values():
        refuse_contradictions(own)
    parts = [joined(own) for own in counters.values()]
    joined([part.rows(slice(1)) for part in parts])  # which refuses different resolutions
    counts = [table for own in counters.values() for table in own]
    return [*(t for t in tables if t not in counts), added_up(parts, " + ".join(counters))]


def _with_lanes_added_up(tables: Sequence[Table], latest_holds: bool) -> list[Table]:
    """Of files that count the same site at the same time, each in lanes of its own."""
    found = list(tables)
    for site in dict.fromkeys(table.site for table in tables):
        counts = [
            t for t in tables if t.site == site and t.lanes and all(map(is_traffic, t.values))
        ]
        groups = {t.lanes: [one for one in counts if one.lanes == t.lanes] for t in counts}
        if len(groups) < 2 or sum(map(len, groups)) > len(frozenset().union(*groups)):
            continue
        for own in () if latest_holds else groups.values():
            refuse_contradictions(own)
        parts = [joined(own) for own in groups.values()]
        joined([part.rows(slice(1)) for part in parts])  # which refuses different resolutions
        if max(part.time_ms[0] for part in parts) < min(part.end_ms for part in parts):
            whole = replace(added_up(parts, site), lanes=frozenset().union(*groups))
            found = [*(table for table in found if table not in counts), whole]
    return found
