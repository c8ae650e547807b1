"""The rows of a general table: their times, their groups, and a column of them as a quantity."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.cells import Cells
from kerbwatch.files.tabular.columns import Column, Columns, Shape
from kerbwatch.files.tabular.dates import (
    Stamps,
    from_datetimes,
    from_parts,
    iso_stamps,
    read_stamps,
    times_of_day_ms,
)
from kerbwatch.files.tabular.frames import (
    MEDIAN_STEP,
    ROW_INTERVAL,
    FrameCells,
    FrameSheet,
    median_step_ms,
)
from kerbwatch.files.tabular.layout import Layout, data_lines, frame_data_rows
from kerbwatch.files.tabular.names import key
from kerbwatch.files.tabular.other_pollutants import declare_column, is_concentration
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import span_of, table_of
from kerbwatch.files.tabular.values import drop_flagged, fits, in_our_unit, unit_for, without_marks
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS, SECOND_MS
from kerbwatch.model.units import is_unit

# The first word of a status: UK-AIR's capitals, and BASt's small letters.
_SOUND = {"", "V", "P", "P*", "N", "R", "-", "z", "0", "ok", "OK", "valid", "Valid"}
_SPOILED = {"S", "a", "d", "x", "invalid", "Invalid"}
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * n for n, point in enumerate(_POINTS.split())} | {"calm": np.nan}
_WEBTRIS_MS = 15 * MINUTE_MS


class Rows:
    """Rows are given by their places among the table's rows of data, rising."""

    def __init__(
        self, source: Source, sheet: Sheet | FrameSheet, layout: Layout, columns: Columns
    ) -> None:
        self.source, self.layout, self.columns = source, layout, columns
        self.timing, time = layout.timing, layout.time
        numeric = columns.numeric | set(time.parts.values())
        textual = (time.of_start | time.of_end | columns.textual) - numeric
        # The stamps in the columns that could be read without a string for each row.
        self._stamps_by_column: dict[int, Stamps] = {}
        self.cells: Cells
        if isinstance(sheet, FrameSheet):
            self.cells = self._read_frame(sheet, numeric)
        else:
            self.cells = self._read_text(sheet, numeric, textual)
        self.used = np.arange(len(self.cells.line_numbers))
        self._stamps: Stamps | None = None
        self._declared: dict[str, Pollutant] = {}

    def _read_text(self, sheet: Sheet, numeric: set[int], textual: set[int]) -> Cells:
        time = self.layout.time
        lines, numbers = data_lines(self.source, sheet, self.layout)
        if time.date == 0 and time.of_start | time.of_end == {0}:
            codes = lines.beginnings(sheet.separator)
            stamps = None if codes is None else iso_stamps(codes, numbers)
            if stamps:
                self._stamps_by_column[0] = stamps
                textual = (textual - {0}) | (self.columns.textual - numeric)
        return TextCells(self.source, lines, numbers, sheet.separator, numeric, textual)

    def _read_frame(self, sheet: FrameSheet, numeric: set[int]) -> Cells:
        source, time = self.source, self.layout.time
        cells = FrameCells(source, sheet, frame_data_rows(source, sheet, self.layout), numeric)
        for position in (time.date, time.end_date):
            if position is not None and sheet.holds_datetimes(position):
                stamps = from_datetimes(source, cells.datetimes(position), cells.line_numbers)
                self._stamps_by_column[position] = stamps
        # pandas hands `attrs` on to a resampled frame, whose rows have another length.
        if ROW_INTERVAL in sheet.attrs and time.date in self._stamps_by_column:
            step_ms = median_step_ms(self._stamps_by_column[time.date].wall_ms)
            if step_ms == sheet.attrs.get(MEDIAN_STEP):
                self.timing = replace(self.timing, span_ms=int(sheet.attrs[ROW_INTERVAL]))
        return cells

    def groups(self, role: str, rows: Times) -> Iterator[tuple[str, Times]]:
        """The rows by what they hold in that role's columns."""
        found = [self.cells.factorized(p) for p in self.columns.roles.get(role, ())]
        if not found:
            yield "", rows
            return
        frame = pd.DataFrame({at: codes[rows] for at, (codes, _) in enumerate(found)})
        for codes, own in frame.groupby(list(frame), sort=False):
            texts = (texts[code] for code, (_, texts) in zip(codes, found, strict=True))
            yield " / ".join(dict.fromkeys(filter(None, texts))), rows[own.index]

    def texts(self, position: int, rows: Times) -> list[str]:
        column = self.cells.texts(position)
        return column if len(rows) == len(column) else [column[row] for row in rows.tolist()]

    def stamps(self, rows: Times) -> Stamps:
        """Those of all rows in use are read together, as they share an order of day and month."""
        self._stamps = self._stamps or self._read_stamps(self.used)
        is_all = len(rows) == len(self.used)
        own = self._stamps if is_all else self._stamps.rows(np.searchsorted(self.used, rows))
        return _with_late_midnights(self.source, own)

    def span_ms(self, rows: Times) -> int:
        return span_of(self.source, self.stamps(rows), self.timing)

    def table(self, rows: Times, values: dict[str, Floats], span_ms: int) -> Table:
        table = table_of(self.source, self.stamps(rows), values, self.timing, span_ms)
        declared = {name: self._declared[name] for name in values if name in self._declared}
        return replace(table, declared=declared)

    def is_numbering(self, column: Column) -> bool:
        """Whether a column "No" counts the rows, and is no nitric oxide."""
        if key(column.text) != "no" or column.heading.unit or self.columns.shape is not Shape.WIDE:
            return False
        return bool((np.diff(self.cells.numbers(column.position, column.text)) == 1).all())

    def quantity(self, column: Column, rows: Times, span_ms: int) -> Floats:
        source, lines = self.source, self.cells.line_numbers
        lines = lines if len(rows) == len(lines) else lines[rows]
        name = "traffic" if column.is_traffic else column.heading.name
        words = _COMPASS if name == "wind_direction" else {}
        numbers = self.cells.numbers(column.position, column.text, rows, words)
        numbers = without_marks(source, numbers, name)
        by_unit: Mapping[str, Times | slice] = {column.heading.unit: slice(None)}
        units = [p for p in self.columns.roles.get("unit", ()) if p > column.position]
        if self.columns.shape is Shape.WIDE and not column.heading.unit:
            for position in (units or self.columns.roles.get("unit", []))[:1]:
                is_fit = is_concentration if column.needs_declaration else partial(fits, name)
                stated = np.array([t * is_fit(t) for t in self.texts(position, rows)], object)
                by_unit = {unit: np.flatnonzero(stated == unit) for unit in dict.fromkeys(stated)}
        if (status := self.columns.statuses.get(column.position)) is not None:
            by_unit = self._apply_status(status, rows, numbers) or by_unit
        for told, own in by_unit.items():
            if np.isnan(numbers[own]).all():
                continue
            if column.needs_declaration:
                unit = self._declare(column, told)
            else:
                unit = unit_for(source, name, column.text, told, self.layout.line, span_ms)
            numbers[own] = in_our_unit(
                source, name, unit, numbers[own], lines[own], span_ms, self._declared
            )
        if column.needs_declaration and name not in self._declared:  # it has no values
            self._declare(column, max(by_unit))
        return numbers

    def _declare(self, column: Column, stated_unit: str) -> str:
        """Record the declaration of the column's pollutant, and return the unit of its numbers."""
        name, line = column.heading.name, self.layout.line
        unit, pollutant = declare_column(self.source, name, column.text, stated_unit, line)
        earlier = self._declared.setdefault(name, pollutant)
        if earlier != pollutant:
            self.source.fail(
                line,
                f"{name} is given both in {earlier.unit} and in {unit}, which measure different"
                " things; give one of them another name",
            )
        return unit

    def _apply_status(self, position: int, rows: Times, numbers: Floats) -> dict[str, Times]:
        """Returns the rows by unit, which UK-AIR writes after the status in each of them."""
        codes, texts = self.cells.factorized(position)
        words = np.array([[*text.split(), "", ""][:2] for text in texts], object)
        (statuses, units), lines = words[codes[rows]].T, self.cells.line_numbers[rows]
        is_spoiled = np.isin(statuses, list(_SPOILED))
        self.source.note_rows(
            lines[is_spoiled & ~np.isnan(numbers)], "with a value left out for its status"
        )
        numbers[is_spoiled] = np.nan
        is_sound = np.isin(statuses, list(_SOUND)) | np.isnan(numbers)
        drop_flagged(self.source, {"": numbers}, lines, np.where(is_sound, "", statuses).tolist())
        found = list(filter(is_unit, dict.fromkeys(units)))
        units = np.where(np.isin(units, found), units, "".join(found[:1]))
        return {unit: np.flatnonzero(units == unit) for unit in found}

    def _read_stamps(self, rows: Times) -> Stamps:
        source, layout, lines = self.source, self.layout, self.cells.line_numbers[rows]
        time = layout.time
        if time.date is not None and time.of_start | time.of_end <= self._stamps_by_column.keys():
            stamps = self._stamps_by_column[time.date].rows(rows)
            if time.end_date is None:
                return self._noting_clean(stamps, layout.headings[time.date])
            ends = self._stamps_by_column[time.end_date].rows(rows)
            if (ends.offset_ms is None) != (stamps.offset_ms is None):
                source.fail(None, "only one of its start and end has a time zone; give both one")
            self.timing = replace(self.timing, span_ms=_usual_ms(ends.wall_ms - stamps.wall_ms))
            return stamps
        parts = {n: self.cells.numbers(p, layout.headings[p], rows) for n, p in time.parts.items()}
        clocks = None if time.clock is None else _as_clocks(self.texts(time.clock, rows))
        if clocks and time.half is not None:
            clocks = [
                " ".join(both) for both in zip(clocks, self.texts(time.half, rows), strict=True)
            ]
        if time.date is None:
            parts |= {"hour": times_of_day_ms(source, clocks, lines) / HOUR_MS} if clocks else {}
            return from_parts(source, parts, lines)
        if parts:
            every = (parts.get(name, np.zeros(len(rows))) for name in ("hour", "minute", "second"))
            clocks = [f"{h:g}:{m:02g}:{s:06.3f}" for h, m, s in zip(*every, strict=True)]
        dates = self.texts(time.date, rows)
        if re.fullmatch(r"\d{6}", dates[0]):  # BASt's yymmdd
            dates = [f"20{text}" for text in dates]
        stamps = read_stamps(source, dates, lines, clocks, layout.head)
        if time.clock is not None and key(layout.headings[time.clock]) == "timeperiodending":
            # WebTRIS stamps a quarter of an hour with its last minute.
            self.timing = replace(self.timing, span_ms=_WEBTRIS_MS)
            return replace(stamps, wall_ms=(stamps.wall_ms // _WEBTRIS_MS + 1) * _WEBTRIS_MS)
        if time.of_end:
            dates = dates if time.end_date is None else self.texts(time.end_date, rows)
            clocks = None if time.end_clock is None else self.texts(time.end_clock, rows)
            ends = read_stamps(source, dates, lines, clocks, layout.head)
            self.timing = replace(self.timing, span_ms=_usual_ms(ends.wall_ms - stamps.wall_ms))
            return stamps
        return self._noting_clean(stamps, layout.headings[time.date])

    def _noting_clean(self, stamps: Stamps, heading: str) -> Stamps:
        if stamps.offset_ms is not None and key(heading) == "time":
            self.timing = replace(self.timing, is_clean=True)
        return stamps


def _with_late_midnights(source: Source, stamps: Stamps) -> Stamps:
    """Some files end a day with 00:00 under that same day's date."""
    wall_ms = stamps.wall_ms
    before_ms, after_ms = np.append(0, wall_ms[:-1]), np.append(wall_ms[1:], LAST_TIME_MS)
    is_late = (wall_ms % DAY_MS == 0) & ((before_ms - wall_ms) // HOUR_MS == 23)
    is_late &= (after_ms > wall_ms + DAY_MS) & (np.append(0, before_ms[:-1]) < before_ms)
    # Among shuffled rows, a midnight follows its day's last hour by chance.
    is_shuffled = ((wall_ms < before_ms) & ~is_late).mean() > 0.25
    if is_shuffled or not is_late.any():
        return stamps
    source.note("00:00 after a day's last hour is taken as 24:00 of that day")
    return replace(stamps, wall_ms=wall_ms + DAY_MS * is_late, has_midnight_as_24=True)


def _as_clocks(texts: list[str]) -> list[str]:
    """Bare numbers are hours, or if any is above 24, hours and minutes like 930."""
    are_numbers = all(text.isdecimal() for text in texts)
    return [text.zfill(4) for text in texts] if are_numbers and max(map(int, texts)) > 24 else texts


def _usual_ms(spans_ms: Times) -> int | None:
    """An end may be written as the last second or minute that belongs to the row."""
    usual_ms = int(np.median(np.where(spans_ms < 0, spans_ms + DAY_MS, spans_ms)))
    if usual_ms % MINUTE_MS == MINUTE_MS - SECOND_MS:
        return usual_ms + SECOND_MS
    if usual_ms % (5 * MINUTE_MS) == 4 * MINUTE_MS and usual_ms > 5 * MINUTE_MS:
        return usual_ms + MINUTE_MS
    return usual_ms if usual_ms > 0 else None
