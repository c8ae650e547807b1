"""Where a table lies in its sheet: its headings, and which lines are its rows."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import is_serial, is_stamp, is_time_of_day
from kerbwatch.files.tabular.frames import FrameCells, FrameSheet
from kerbwatch.files.tabular.lines import Lines
from kerbwatch.files.tabular.names import key, parse_heading
from kerbwatch.files.tabular.other_pollutants import is_concentration, pollutant_name
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.time_columns import (
    TimeColumns,
    find_time_columns,
    is_airmo,
    is_time_heading,
    numbered_parts,
    stated_timing,
)
from kerbwatch.files.tabular.timing import Timing
from kerbwatch.model.table import Times
from kerbwatch.model.units import is_unit

_HEAD_LINES = 300
_HEADER_ROWS = 14
_TIME_WITHIN = 40  # columns
_SAMPLE_ROWS = 50

Rows = list[list[str]]


@dataclass(frozen=True, slots=True)
class Layout:
    line: int  # of the headings
    headings: list[str]
    units: list[str]
    sites: list[str]  # by column, where a row above the headings names them
    head: str  # all that stands above the data
    first: int  # the first line of data
    time: TimeColumns
    timing: Timing


def find_layout(source: Source, sheet: Sheet | FrameSheet) -> Layout | None:
    """None if no column holds times."""
    if isinstance(sheet, FrameSheet):
        return _layout_of_frame(sheet)
    rows = [sheet.cells(at) for at in range(min(len(sheet.lines), _HEAD_LINES))]
    if (start := _start_by_year(rows, _TIME_WITHIN) or _start_by_date(rows, _TIME_WITHIN)) is None:
        return None
    first, date = start
    if first == 0:
        source.fail(sheet.numbers[0], "no line of headings stands above the data; add one")
    above = range(max(first - _HEADER_ROWS, 0), first)
    at = max(above, key=lambda at: (_likeness_to_headings(source, rows[at]), at))
    headings = _uncommented(rows[at])
    if sheet.is_spaced:
        headings = _aligned(headings, rows[first], date)
    width = max([(date or 0) + 1, *(count for count, cell in enumerate(headings, 1) if cell)])
    header = [_wide(row, width) for row in (headings, *rows[at + 1 : first])]
    head = "\n".join(" ".join(filter(None, row)) for row in rows[:first])
    units = _units(header, head)
    time = find_time_columns(header[0], units, [_wide(r, width) for r in rows[first:][:50]], date)
    if date is None and not _has_date(time.parts):
        return None
    sites = _sites(rows[:at], width, is_airmo(head))
    timing = stated_timing(time, header, head)
    return Layout(sheet.numbers[at], header[0], units, sites, head, first, time, timing)


def _layout_of_frame(sheet: FrameSheet) -> Layout | None:
    """Find a DataFrame's time columns. Its headings are known, and nothing stands above them."""
    headings, width = sheet.headings, len(sheet.headings)
    no_texts = [""] * width
    date = next((position for position in range(width) if sheet.holds_datetimes(position)), None)
    if date is None:
        sample = [sheet.cells(row + 1) for row in sheet.rows_with_cells()[:_SAMPLE_ROWS]]
        rows = [headings, *sample]
        start = _start_by_year(rows, width) or _start_by_date(rows, width)
        if start is None or start[0] == 0:
            return None
        first, date = start
        sample = rows[first:]
    else:
        dated_rows = np.flatnonzero(sheet.columns[date].notna())
        sample = [sheet.cells(row + 1) for row in dated_rows[:_SAMPLE_ROWS]]
        if not sample:
            return None
    time = find_time_columns(headings, no_texts, sample, date)
    if time.date is None and not _has_date(time.parts):
        return None
    if time.date is not None and sheet.holds_datetimes(time.date):
        moments = pd.DatetimeIndex(sheet.columns[time.date]).dropna()
        if moments.tz is not None or not moments.is_normalized:
            # These are whole times, so a column like "hour" was only derived from them.
            time = TimeColumns(time.date, end_date=time.end_date, end_clock=time.end_clock)
    return Layout(
        line=sheet.numbers[0],
        headings=headings,
        units=no_texts,
        sites=no_texts,
        head="",
        first=1,
        time=time,
        timing=stated_timing(time, [headings], ""),
    )


def frame_data_rows(source: Source, sheet: FrameSheet, layout: Layout) -> Times:
    """Return the positions of a DataFrame's rows that have a time, and remark on the others."""
    rows, anchor = sheet.rows_with_cells(), layout.time.anchor
    if sheet.holds_datetimes(anchor):
        has_time = sheet.columns[anchor].notna().to_numpy()[rows]
    else:
        codes, texts = FrameCells(source, sheet, rows, numeric=()).factorized(anchor)
        has_time = np.array([text[:1].isdigit() or is_stamp(text) for text in texts])[codes]
    other_lines = []
    for row in rows[~has_time].tolist():
        cells = sheet.cells(row + 1)
        _refuse_odd_row(source, sheet.numbers[row + 1], cells, cells[anchor])
        other_lines.append(sheet.numbers[row + 1])
    source.note_rows(other_lines, "left out, being no data")
    return np.asarray(rows[has_time])


def data_lines(source: Source, sheet: Sheet, layout: Layout) -> tuple[Lines, Times]:
    """The lines that are rows of data, and their numbers. The others are named."""
    separator, anchor, width = sheet.separator, layout.time.anchor, len(layout.headings)
    head, body = set(sheet.lines[: layout.first]), sheet.part(layout.first)
    is_time = str.isdecimal if layout.time.date is None else _is_any_time
    end = len(body.lines)
    while end and not is_time(_wide(body.cells(end - 1), anchor + 1)[anchor]):
        end -= 1
    other, short, lines = list(range(end, len(body.lines))), [], Lines.of(body.lines)[:end]
    counts, first = lines.outline(separator, anchor)
    is_plain = (counts == width) & (first >= ord("0")) & (first <= ord("9"))
    odd = np.flatnonzero(~is_plain[:end])
    for at, line in zip(odd.tolist(), lines[odd], strict=True):
        count = line.count(separator) + 1
        cell = line.split(separator, anchor + 1)[anchor] if count > anchor else ""
        if not (cell[:1].isdigit() or is_time(cell.strip())):
            if line not in head:
                _refuse_odd_row(source, body.numbers[at], body.cells(at), cell)
            other.append(at)
        elif count > width and "".join(line.split(separator)[width:]).strip():
            source.fail(
                body.numbers[at],
                f"{count} cells under {width} headings; if commas are both decimal marks and"
                " separators, save it with semicolons",
            )
        elif count < width and (sheet.is_spaced or line[-1:].isdigit()):
            short.append(at)
    source.note_rows([body.numbers[at] for at in other], "left out, being no data")
    # Many short rows have lost only their empty cells. A few were cut, perhaps within a number.
    are_cut = sheet.is_spaced or len(short) <= max(1, end // 100)
    outcome = "left out" if are_cut else "filled up with empty ones"
    source.note_rows([body.numbers[at] for at in short], f"with too few cells, {outcome}")
    kept = np.delete(np.arange(end), [at for at in other if at < end] + short * are_cut)
    if not len(kept):
        source.fail(layout.line, "there is no whole row of data under the headings")
    return lines[kept], np.asarray(body.numbers)[kept]


def _refuse_odd_row(source: Source, line: int, cells: list[str], time: str) -> None:
    """A remark or a total may stand among the rows, but nothing that would be lost unseen."""
    if any(map(_is_number, cells)) and not re.search(r"[^\W\d]{3}", time):
        source.fail(line, "this row has values but no time; correct it")
    if _likeness_to_headings(source, cells) > 1.5 or sum(map(is_unit, cells)) * 2 > sum(
        map(bool, cells)
    ):
        source.fail(line, "other headings or units start here; give each table a file of its own")


def _start_by_year(rows: Rows, width: int) -> tuple[int, None] | None:
    """The first row under headings like Year, Month and Day."""
    for at, row in enumerate(rows):
        if _is_all_numbers(row[1:width]):
            continue
        if _has_date(parts := numbered_parts(_uncommented(row[:width]))):
            year = parts["year"]
            for below in range(at + 1, len(rows)):
                if _wide(rows[below], year + 1)[year].isdecimal():
                    return below, None
    return None


def _start_by_date(rows: Rows, width: int) -> tuple[int, int] | None:
    """The first row of data, and its column of dates."""
    spelt: dict[int, list[int]] = {}
    numbered: dict[int, list[int]] = {}
    named = set()
    for at, row in enumerate(rows):
        for position, cell in enumerate(row[:width]):
            if is_stamp(cell):
                spelt.setdefault(position, []).append(at)
            elif position in named and _is_any_time(cell):
                numbered.setdefault(position, []).append(at)
            elif not _is_number(cell) and is_time_heading(cell):
                named.add(position)
    columns = [*sorted(spelt.items()), *sorted(numbered.items())]
    if not columns:
        return None
    most = max(len(dated) for _, dated in columns)
    date, dated = next(column for column in columns if len(column[1]) >= 0.9 * most)
    # A date in a title has no number beside it, or stands in a much narrower row.
    valued = [at for at in dated if any(_is_number(c) for p, c in enumerate(rows[at]) if p != date)]
    usual = Counter(len(rows[at]) for at in valued or dated).most_common(1)[0][0]
    first = next(at for at in valued or dated if len(rows[at]) > usual / 2)
    while first - 1 in dated and len(rows[first - 1]) > 1:  # rows whose values are all missing
        if any(map(is_time_heading, rows[first - 1])):
            break
        first -= 1
    return first, date


def _has_date(parts: dict[str, int]) -> bool:
    return "year" in parts and ("doy" in parts or {"month", "day"} <= parts.keys())


def _likeness_to_headings(source: Source, cells: list[str]) -> float:
    """Known names count most, then a name for time, then cells that differ from each other."""
    told = {key(heading) for heading, _ in source.options.column}
    filled = [cell for cell in cells[:200] if cell and not is_unit(cell)]
    known = sum(_names_a_quantity(cell) or key(cell) in told for cell in filled)
    variety = 0.5 - 1 / (len(set(filled)) + 2)
    return known + 0.6 * any(map(is_time_heading, filled)) + variety if len(filled) > 1 else 0


def _names_a_quantity(cell: str) -> bool:
    heading = parse_heading(cell)
    return bool(
        heading.name or (heading.unit and is_concentration(heading.unit) and pollutant_name(cell))
    )


def _uncommented(cells: list[str]) -> list[str]:
    return [re.sub(r"^[#%]+\s*", "", cells[0]), *cells[1:]]


def _aligned(headings: list[str], row: list[str], date: int | None) -> list[str]:
    """Between blanks, one heading may stand over both a date and a time of day."""
    headings = list(filter(None, headings))
    if (
        date is not None
        and len(row) == len(headings) + 1 > date + 1
        and is_time_of_day(row[date + 1])
    ):
        return [*headings[: date + 1], *headings[date:]]
    return headings


def _units(header: Rows, head: str) -> list[str]:
    """From a row below the headings, or from lines above like the AE51's "BC units = ng/m^3"."""
    below = [[cell.strip("[]()") for cell in row] for row in header[1:]]
    units = max([[""] * len(header[0]), *below], key=lambda row: sum(map(is_unit, row)))
    stated = {
        key(name): unit for name, unit in re.findall(r"(?im)^(.{1,40}?) units? *[=:] *(.+)", head)
    }
    return [stated.get(key(heading), unit) for heading, unit in zip(header[0], units, strict=True)]


def _sites(above: Rows, width: int, in_first_row: bool) -> list[str]:
    """A name stands over the first of its site's columns."""
    named = [row for row in above if key(row[0]) in ("site", "sitename", "station", "stationname")]
    bare = [row for row in above[-1:] if not row[0] and sum(map(bool, row)) > 1]
    rows = above[:1] if in_first_row else named or [r for r in bare if not any(map(is_unit, r))]
    sites = ["", *_wide(rows[0] if rows else [], width)[1:]]
    for position in range(1, width):
        sites[position] = sites[position] or sites[position - 1]
    return sites


def _wide(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", text) is not None


def _is_all_numbers(cells: list[str]) -> bool:
    return not "".join(cells).strip("0123456789+-.,eE")


def _is_any_time(text: str) -> bool:
    return is_stamp(text) or is_serial(text) or bool(re.fullmatch(r"\d\d[01]\d[0-3]\d", text))
