"""Tables of traffic with a row for each class, or for each vehicle."""

import re

import numpy as np

from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular import traffic
from kerbwatch.files.tabular.columns import told_heading
from kerbwatch.files.tabular.names import Heading, key
from kerbwatch.files.tabular.rows import Rows
from kerbwatch.files.tabular.timing import utc_ms
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import MINUTE_MS

_LONGEST_VEHICLE_M = 40
_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}


def by_class(rows: Rows, own: Times) -> list[Table]:
    source, span_ms, classes, lanes = rows.source, rows.span_ms(own), {}, {}
    for text, _ in rows.groups("class", own):
        if (column := rows.columns.value_as(source, text, "")) and column.is_traffic:
            classes[text] = column
        else:
            _refuse_unless_left_out(source, text)
    for name, lane in rows.groups("lane", own):
        parts = {
            text: rows.table(some, {"n": rows.quantity(classes[text], some, span_ms)}, span_ms)
            for text, some in rows.groups("class", lane)
            if text in classes
        }
        if parts:
            time_ms = np.unique(np.concatenate([table.time_ms for table in parts.values()]))
            counts = [(c.heading, t, _or_none(parts.get(t), time_ms)) for t, c in classes.items()]
            lanes[name] = Table(source.path, span_ms, time_ms, traffic.by_class(source, counts))
    return [traffic.over_lanes(source, lanes)] if lanes else []


def by_vehicle(rows: Rows, own: Times) -> list[Table]:
    source, is_heavy = rows.source, np.full(len(rows.cells.line_numbers), np.nan)
    if (length := rows.columns.role("length")) is not None:
        text = rows.layout.headings[length]
        unit = key(rows.layout.units[length] or re.sub(r"[^\[(]*", "", text, count=1)) or "m"
        metres = rows.cells.numbers(length, text) * _METRES.get(unit, np.inf)
        if (metres[own] > _LONGEST_VEHICLE_M).mean() > 0.5:
            source.fail(rows.layout.line, f'{quoted(text)} is not in metres; head it "length [cm]"')
        is_heavy = np.where(metres > 0, metres >= traffic.heavy_from_m(source), np.nan)
    for text, some in rows.groups("class", own) if length is None else ():
        heading = told_heading(source, text)
        if isinstance(heading, Heading) and heading.name.lstrip("+") in ("ldv", "hdv"):
            is_heavy[some] = heading.name.endswith("hdv")
        else:
            _refuse_unless_left_out(source, text)
            own = np.setdiff1d(own, some)
    if not len(own):
        return []
    if not (rows.stamps(own).wall_ms % (5 * MINUTE_MS)).any():
        cure = 'name the column of counts, like --column "HEADING=count"'
        source.fail(rows.layout.line, f"its times are too round for single vehicles; {cure}")
    source.note("it has no column of counts, so each row is taken as one vehicle")
    return [traffic.counted(source, utc_ms(source, rows.stamps(own), rows.timing), is_heavy[own])]


def _or_none(counts: Table | None, time_ms: Times) -> Floats:
    """Where a lane was counted, a class without a row had no vehicle."""
    if counts is None:
        return np.zeros(len(time_ms))
    return np.where(np.isin(time_ms, counts.time_ms), counts.column_at("n", time_ms), 0)


def _refuse_unless_left_out(source: Source, name: str) -> None:
    if not any(key(what) == key(name) and not to for what, to in source.options.column):
        cures = ", ".join(f"--column {quoted(f'{name}={to}')}" for to in ("ldv", "hdv", ""))
        source.fail(None, f"what is the class {quoted(name)}? Give one of {cures}")
