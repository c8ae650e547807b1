"""Tables of traffic with a row for each class, or for each vehicle.

Single vehicles are counted by the minute, or by --row-interval. Over an hour without any is taken
as a gap, and a row that the record covers only in part is empty.
"""

import re

import numpy as np

from kerbwatch.files.source import Source, as_argument, quoted
from kerbwatch.files.tabular import traffic
from kerbwatch.files.tabular.columns import meaning_of
from kerbwatch.files.tabular.names import Heading, match_key
from kerbwatch.files.tabular.rows import DataRows
from kerbwatch.files.tabular.timing import event_times_ms
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import MINUTE_MS

_MAX_VEHICLE_LENGTH_M = 40
_METRES_PER_UNIT = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}


def read_by_class(data: DataRows, rows: Times) -> list[Table]:
    """Read rows that each hold the count of one class in one lane."""
    source, span_ms = data.source, data.span_ms(rows)
    classes = {}
    for text, _ in data.group_by("class", rows):
        column = data.columns.column_for(source, text, "")
        if column and column.is_traffic:
            classes[text.casefold()] = column
            source.understood.used[text or column.text] = column.heading.name.lstrip("+")
        else:
            _refuse_unless_left_out(source, text)
    lanes = {}
    for lane, lane_rows in data.group_by("lane", rows):
        tables = {}
        for text, class_rows in data.group_by("class", lane_rows):
            key = text.casefold()
            if key in classes:
                per_hour = data.read_quantity(classes[key], class_rows, span_ms)
                tables[key] = data.table(class_rows, {"count": per_hour}, span_ms)
        if not tables:
            continue
        time_ms = np.unique(np.concatenate([table.time_ms for table in tables.values()]))
        counts = [
            traffic.ClassCounts(column.heading, column.text, _counts_at(tables.get(key), time_ms))
            for key, column in classes.items()
        ]
        lanes[lane] = Table(source.path, span_ms, time_ms, traffic.combine_classes(source, counts))
    return [traffic.add_lanes(source, lanes)] if lanes else []


def _counts_at(table: Table | None, time_ms: Times) -> Floats:
    """Return a class's counts at the times when its lane was counted. No row means no vehicle."""
    if table is None:
        return np.zeros(len(time_ms))
    return np.where(np.isin(time_ms, table.time_ms), table.column_at("count", time_ms), 0)


def read_by_vehicle(data: DataRows, rows: Times) -> list[Table]:
    """Read rows that each hold one vehicle, with its length or its class."""
    source = data.source
    length_position = data.columns.position_of("length")
    if length_position is not None:
        length_m = _lengths_m(data, length_position, rows)
        is_heavy = np.where(length_m > 0, length_m >= traffic.heavy_from_m(source), np.nan)
    else:
        is_heavy = np.full(len(data.cells.line_numbers), np.nan)
        for text, class_rows in list(data.group_by("class", rows)):
            heading = meaning_of(source, text)
            if isinstance(heading, Heading) and heading.name.lstrip("+") in ("ldv", "hdv"):
                is_heavy[class_rows] = heading.name.endswith("hdv")
            else:
                _refuse_unless_left_out(source, text)
                rows = np.setdiff1d(rows, class_rows)
    if not len(rows):
        return []
    timestamps = data.timestamps(rows)
    if not (timestamps.wall_ms % (5 * MINUTE_MS)).any():
        cure = 'name the column of counts, like --column "HEADING=count"'
        source.fail(
            data.layout.heading_line, f"its times are too round for single vehicles; {cure}"
        )
    source.note("it has no column of counts, so each row is taken as one vehicle")
    time_ms = event_times_ms(source, timestamps, data.timing)
    return [traffic.count_vehicles(source, time_ms, is_heavy[rows])]


def _lengths_m(data: DataRows, position: int, rows: Times) -> Floats:
    """Return the length of every vehicle in the file, and refuse implausible ones among `rows`."""
    heading = data.layout.headings[position]
    from_bracket_on = re.sub(r"^[^\[(]*", "", heading)
    unit = match_key(data.layout.units[position] or from_bracket_on) or "m"
    # An unknown unit makes all lengths infinite, and so is refused below.
    length_m = data.cells.numbers(position, heading) * _METRES_PER_UNIT.get(unit, np.inf)
    if (length_m[rows] > _MAX_VEHICLE_LENGTH_M).mean() > 0.5:
        message = f'{quoted(heading)} is not in metres; give it a heading like "length [cm]"'
        data.source.fail(data.layout.heading_line, message)
    return length_m


def _refuse_unless_left_out(source: Source, class_name: str) -> None:
    """Refuse an unknown class of vehicles, unless --column leaves it out."""
    left_out = {match_key(heading) for heading, name in source.options.column if not name}
    if match_key(class_name) not in left_out:
        choices = (f"{class_name}=ldv", f"{class_name}=hdv", f"{class_name}=")
        cures = ", ".join(f"--column {as_argument(choice)}" for choice in choices)
        source.fail(None, f"what is the class {quoted(class_name)}? Give one of {cures}")
