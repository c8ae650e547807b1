"""Traffic counts: from classes or lengths to light and heavy vehicles, and from lanes to a road.

A number without a unit is the count in its row. With a total and one class, the other class is
their difference. --heavy-from must be a boundary between the file's classes of length; if 6.6 m is
one, it is the default. A total beside its parts is counted once. If one of several lanes or
counters has no row for a time, that time has no count, since the sum would be too low.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbwatch.files.source import Source, listed
from kerbwatch.files.tabular.names import FILLER_WORDS, Heading, match_key, words_of
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import HOUR_MS, MINUTE_MS

_USUAL_HEAVY_FROM_M = 6.6  # as British road authorities have it
_BOUND_TOLERANCE_M = 0.11  # since "0 - 520 cm" is followed by "521 - 660 cm"
_MAX_TIME_WITHOUT_VEHICLES_MS = HOUR_MS
# A row is left empty if more vehicles are expected in the part of it that the record misses.
_MAX_MISSED_VEHICLES = 5
_MAX_LANES = 24
NAMES_OF_TOTALS = {
    *("total", "sum", "all", "both", "combined", "twoway", "alllanes", "bothdirections"),
    *("alldirections", "gesamt", "summe", "beide", "querschnitt", "totaal", "totalt"),
}


class ClassCounts(NamedTuple):
    """The counts of one class of vehicles in one lane."""

    heading: Heading
    text: str  # the class as the file writes it
    per_hour: Floats


def heavy_from_m(source: Source, classes: Sequence[Heading] = ()) -> float:
    """Return the length from which a vehicle is heavy, which must be a bound of any length classes.

    Studies put it anywhere from 5.8 to 12.5 m, so the user is asked unless 6.6 m is such a bound.
    """
    bounds_m = sorted({heading.length_range_m[0] for heading in classes} - {0})
    from_user = source.options.heavy_from
    source.mark_used("heavy_from")
    for bound_m in bounds_m:
        if abs(bound_m - (from_user or _USUAL_HEAVY_FROM_M)) < _BOUND_TOLERANCE_M:
            if not from_user:
                source.note(
                    f"vehicles over {_USUAL_HEAVY_FROM_M} m are taken as heavy; see --heavy-from"
                )
            return bound_m
    if from_user and not bounds_m:
        return from_user
    choices = " or ".join(f"--heavy-from {bound:g}m" for bound in bounds_m or [_USUAL_HEAVY_FROM_M])
    source.fail(None, f"from which length is a vehicle heavy? Give {choices}")


def combine_classes(source: Source, classes: Sequence[ClassCounts]) -> dict[str, Floats]:
    """Return as many of `ldv`, `hdv` and `traffic` as the classes determine."""
    classes = _without_double_counts(source, classes)
    headings = [counts.heading for counts in classes]
    has_lengths = any(heading.name == "length" for heading in headings)
    heavy_m = heavy_from_m(source, headings) if has_lengths else 0
    by_name: dict[str, list[ClassCounts]] = {}
    for counts in classes:
        name = counts.heading.name
        if name == "length":
            name = "+hdv" if counts.heading.length_range_m[0] >= heavy_m else "+ldv"
        by_name.setdefault(name, []).append(counts)
    values = {}
    for name in ("ldv", "hdv", "traffic"):
        # A column for all light or all heavy vehicles is preferred to the sum of their classes.
        whole, parts = by_name.get(name, []), by_name.get(f"+{name}", [])
        part_names = ", ".join(counts.text for counts in parts)
        if whole and parts:
            source.note(f"not added to {name}, which already includes them: {part_names}")
        elif len(parts) > 1:
            source.note(f"{name} is the sum of {part_names}")
        if len(whole) > 1:
            source.note(f"{name} is the sum of {', '.join(counts.text for counts in whole)}")
        if whole or parts:
            values[name] = np.sum([counts.per_hour for counts in whole or parts], axis=0)
    if len(values) == 3:
        _compare_with_total(source, values)
    elif len(values) == 2 and "traffic" in values:
        known, missing = ("ldv", "hdv") if "ldv" in values else ("hdv", "ldv")
        if known == "hdv" or "ldv" in by_name:  # cars alone are not all the light vehicles
            values[missing] = np.maximum(values["traffic"] - values[known], 0)
            source.note(f"{missing} is taken as the total less {known}")
    return values


def _without_double_counts(source: Source, classes: Sequence[ClassCounts]) -> list[ClassCounts]:
    """Where a class has a column for each lane and one for their total, keep only the total."""
    by_class: dict[tuple[object, ...], list[ClassCounts]] = {}
    for counts in classes:
        heading = counts.heading
        not_of_class = FILLER_WORDS.union(words_of(f"{heading.qualifier} {heading.unit}"))
        words = [word for word in words_of(counts.text) if word not in not_of_class]
        kind = "".join(words) if heading.name.startswith("+") else ""
        by_class.setdefault((heading.name, heading.length_range_m, kind), []).append(counts)
    kept = []
    for lanes in by_class.values():
        names = [lane.heading.qualifier for lane in lanes]
        totals = [at for at, name in enumerate(names) if not name or _is_named_total(name)]
        if not totals and len(lanes) > 2:
            per_hour = np.array([lane.per_hour for lane in lanes])
            per_hour = per_hour[:, per_hour.sum(axis=0) > 0]  # zeros and gaps prove nothing
            is_half = np.isclose(per_hour, per_hour.sum(axis=0) / 2, rtol=0.005)
            totals = np.flatnonzero(is_half.all(axis=1) & (per_hour.shape[1] > 1)).tolist()
        if totals and len(lanes) > 1 and any(names):
            total = lanes[totals[0]]
            others = [lane.text for lane in lanes if lane is not total]
            source.note(f"not added to {listed([total.text])}, their total: {listed(others)}")
            lanes = [total]
        kept += lanes
    return kept


def _compare_with_total(source: Source, values: dict[str, Floats]) -> None:
    """Remark if light and heavy vehicles together differ from the total by more than 3 %."""
    classified = values["ldv"] + values["hdv"]
    is_complete = ~np.isnan(classified + values["traffic"])
    classified_sum, total = classified[is_complete].sum(), values["traffic"][is_complete].sum()
    if abs(classified_sum - total) > 0.03 * total:
        share = classified_sum / (total or 1)
        source.note(f"its classes add up to {share:.0%} of its total; see --column")


def find_totals(lanes: Mapping[str, Table]) -> list[str]:
    """Return the lanes or counters that their names or numbers show to be the others' total."""
    named = [name for name in lanes if _is_named_total(name)]
    return named or [name for name in lanes if _is_sum_of_others(name, lanes)]


def add_lanes(source: Source, lanes: Mapping[str, Table]) -> Table:
    """Add up the lanes, except one that is the total of the others."""
    if len(lanes) > _MAX_LANES:
        source.fail(
            None,
            f"it holds {len(lanes)} lanes, too many for one road: {listed(list(lanes))}; choose"
            " with --select",
        )
    totals = find_totals(lanes)
    parts = {name: table for name, table in lanes.items() if name not in totals} or dict(lanes)
    if len(parts) < len(lanes):
        source.note(f"not added, since it is the total of the other lanes: {listed(totals)}")
    table = add_counts(list(parts.values()))
    if len(parts) > 1:
        source.note(f"the counts of {listed(list(parts))} are added up")
        incomplete = len(table.time_ms) - min(len(part.time_ms) for part in parts.values())
        if incomplete:
            source.note(f"{incomplete} or more times have no count, as a lane has no row then")
    return replace(table, lanes=frozenset(name.casefold() for name in parts if name))


def _is_named_total(lane: str) -> bool:
    return any(match_key(part) in NAMES_OF_TOTALS for part in lane.split(" / "))


def _is_sum_of_others(name: str, lanes: Mapping[str, Table]) -> bool:
    if len(lanes) < 3:
        return False
    lane, others = lanes[name], add_counts([lanes[other] for other in lanes if other != name])
    counts = np.array(list(lane.values.values()))
    sums = np.array([others.column_at(column, lane.time_ms) for column in lane.values])
    has_vehicles = counts + sums > 0  # zeros and missing counts prove nothing
    if has_vehicles.sum() <= 3:
        return False
    return bool(np.allclose(counts[has_vehicles], sums[has_vehicles], rtol=0.01))


def add_counts(tables: Sequence[Table], site: str = "") -> Table:
    """Add up lanes, directions or counters. A time that one of them lacks has no count."""
    time_ms = np.unique(np.concatenate([table.time_ms for table in tables]))
    values = {}
    for name in dict.fromkeys(name for table in tables for name in table.values):
        values[name] = np.sum([table.column_at(name, time_ms) for table in tables], axis=0)
    return replace(tables[0], time_ms=time_ms, values=values, site=site)


def count_vehicles(source: Source, time_ms: Times, is_heavy: Floats, site: str = "") -> Table:
    """Count single vehicles by the minute, or by --row-interval.

    `time_ms` and `is_heavy` have an entry for each vehicle. The latter is 1, 0, or NaN for a
    vehicle that has no class.
    """
    span_ms = source.options.row_interval or MINUTE_MS
    # Intervals are numbered from 1970. A few without a vehicle have a count of zero, but a long run
    # of them is more likely an outage, and gets no rows.
    occupied, occupied_index = np.unique(time_ms // span_ms, return_inverse=True)
    to_next = np.diff(occupied, append=occupied[-1] + 1)
    precedes_outage = (to_next - 1) * span_ms > _MAX_TIME_WITHOUT_VEHICLES_MS
    if precedes_outage.any():
        source.note(
            f"{precedes_outage.sum()} periods of over an hour without a vehicle are taken as gaps"
        )
    # Each occupied interval gives its own row, and one for each empty interval after it.
    row_counts = np.where(precedes_outage, 1, to_next)
    first_rows = np.cumsum(row_counts) - row_counts
    intervals = np.repeat(occupied - first_rows, row_counts) + np.arange(row_counts.sum())
    row_of_vehicle = first_rows[occupied_index]
    weights = {"ldv": is_heavy == 0, "hdv": is_heavy == 1, "traffic": np.ones(len(time_ms))}
    values = {}
    for name, weight in weights.items():
        counts = np.bincount(row_of_vehicle, weight, minlength=len(intervals)).astype(np.float64)
        values[name] = counts * (HOUR_MS / span_ms)
    for interval in _partly_recorded(np.sort(time_ms), occupied[precedes_outage], span_ms):
        source.note("rows that its record covers only in part are left empty")
        for column in values.values():
            column[np.searchsorted(intervals, interval)] = np.nan
    return Table(source.path, span_ms, intervals * span_ms, values, site)


def _partly_recorded(time_ms: Times, before_outages: Times, span_ms: int) -> list[int]:
    """Return the intervals in which a record starts or stops, if their counts are much too low."""
    intervals = []
    for record_ms in np.split(
        time_ms, np.searchsorted(time_ms // span_ms, before_outages, "right")
    ):
        first_ms, last_ms = record_ms[0], record_ms[-1]
        duration_ms = max(last_ms - first_ms, span_ms)
        for edge_ms, missed_ms in ((first_ms, first_ms % span_ms), (last_ms, -last_ms % span_ms)):
            if missed_ms * len(record_ms) > _MAX_MISSED_VEHICLES * duration_ms:
                intervals.append(int(edge_ms // span_ms))
    return intervals
