"""The data rows of a general table: their times, their groups, and their columns as quantities."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.cells import Cells
from kerbwatch.files.tabular.columns import Column, Columns, Shape
from kerbwatch.files.tabular.data_lines import find_data_lines, find_frame_data_rows
from kerbwatch.files.tabular.dates import (
    Timestamps,
    timestamps_from_datetimes,
    timestamps_from_iso_bytes,
)
from kerbwatch.files.tabular.frames import (
    MEDIAN_STEP,
    ROW_INTERVAL,
    FrameCells,
    FrameSheet,
    median_step_ms,
)
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import match_key
from kerbwatch.files.tabular.networks import aqs_site
from kerbwatch.files.tabular.other_pollutants import declare_column, is_concentration
from kerbwatch.files.tabular.row_times import RowTimes
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.statuses import parse_status
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.files.tabular.timing import build_table, find_span_ms
from kerbwatch.files.tabular.values import (
    apply_warnings,
    choose_unit,
    to_standard_unit,
    unit_fits,
    without_missing_codes,
)
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.table import Floats, Table, Times

_COMPASS_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS_DEGREES = {point: 22.5 * index for index, point in enumerate(_COMPASS_POINTS.split())}
_WETNESS_WORDS = dict.fromkeys(("wet", "true", "yes"), 1.0) | dict.fromkeys(
    ("dry", "false", "no"), 0.0
)
_WIND_DIRECTION_WORDS = _COMPASS_DEGREES | {"calm": np.nan}


class DataRows:
    """The data rows of a general table.

    The argument `rows` of its methods selects some of them by their positions, in rising order.
    `selected` are the rows of the sites that were asked for, and is set before times are read.
    """

    def __init__(
        self, source: Source, sheet: Sheet | FrameSheet, layout: Layout, columns: Columns
    ) -> None:
        self.source, self.layout, self.columns = source, layout, columns
        self.timing = layout.timing
        # The timestamps of those columns that could be read without a string for each row.
        self._timestamps_by_position: dict[int, Timestamps] = {}
        self._sheet = sheet
        self._factorized_by_position: dict[int, tuple[Times, list[str]]] = {}
        self._declared: dict[str, Pollutant] = {}
        numeric = columns.numeric | set(layout.time.parts.values())
        if isinstance(sheet, FrameSheet):
            self.cells = self._read_frame(sheet, numeric)
        else:
            self.cells = self._read_text(sheet, numeric)
        self.selected = stored(np.arange(len(self.cells.line_numbers)))

    def _read_text(self, sheet: Sheet, numeric: set[int]) -> Cells:
        time = self.layout.time
        lines, line_numbers = find_data_lines(self.source, sheet, self.layout)
        time_positions = time.positions
        # The commonest case, an ISO time in the first column, is parsed straight from the bytes.
        if time.date == 0 and time.start_positions | time.end_positions == {0}:
            codes = lines.leading_bytes(sheet.separator)
            timestamps = None if codes is None else timestamps_from_iso_bytes(codes, line_numbers)
            if timestamps:
                self._timestamps_by_position[0] = timestamps
                time_positions -= {0}
        textual = (time_positions | self.columns.textual) - numeric
        return TextCells(self.source, lines, line_numbers, sheet.separator, numeric, textual)

    def _read_frame(self, sheet: FrameSheet, numeric: set[int]) -> Cells:
        source, time = self.source, self.layout.time
        cells = FrameCells(source, sheet, find_frame_data_rows(source, sheet, self.layout), numeric)
        for position in (time.date, time.end_date):
            if position is not None and sheet.holds_datetimes(position):
                self._timestamps_by_position[position] = timestamps_from_datetimes(
                    source, cells.datetimes(position), cells.line_numbers
                )
        # pandas hands `attrs` on to a resampled frame, whose rows have another length.
        if ROW_INTERVAL in sheet.attrs and time.date in self._timestamps_by_position:
            step_ms = median_step_ms(self._timestamps_by_position[time.date].wall_ms)
            if step_ms == sheet.attrs.get(MEDIAN_STEP):
                self.timing = replace(self.timing, span_ms=int(sheet.attrs[ROW_INTERVAL]))
        return cells

    def group_by(self, role: str, rows: Times) -> Iterator[tuple[str, Times]]:
        """Yield each text in the columns of a role, with the rows that have it.

        Texts of several columns are joined like "name / code", and those that differ only in letter
        case are one. Without such a column, all rows are one group with an empty text.
        """
        positions = self.columns.roles.get(role, [])
        if not positions:
            yield "", rows
            return
        site_code = self.columns.aqs_site if role == "site" else ()
        positions = [*site_code, *(at for at in positions if at not in site_code)]
        factorized = [self._factorized(position) for position in positions]
        frame = pd.DataFrame({index: codes[rows] for index, (codes, _) in enumerate(factorized)})
        groups: dict[str, tuple[str, Times]] = {}
        for codes, group in frame.groupby(list(frame), sort=False):
            texts = [distinct[code] for code, (_, distinct) in zip(codes, factorized, strict=True)]
            if site_code:
                texts[:3] = [aqs_site(*texts[:3])]
            text, group_rows = " / ".join(dict.fromkeys(filter(None, texts))), rows[group.index]
            if text.casefold() in groups:
                text, earlier_rows = groups[text.casefold()]
                group_rows = np.union1d(earlier_rows, group_rows)
            groups[text.casefold()] = text, group_rows
        yield from groups.values()

    def _factorized(self, position: int) -> tuple[Times, list[str]]:
        """Return `cells.factorized`, which is kept since each species and lane asks for it."""
        if position not in self._factorized_by_position:
            self._factorized_by_position[position] = self.cells.factorized(position)
        return self._factorized_by_position[position]

    def texts(self, position: int, rows: Times) -> list[str]:
        column = self.cells.texts(position)
        return column if len(rows) == len(column) else [column[row] for row in rows.tolist()]

    @cached_property
    def times(self) -> RowTimes:
        """The times of the selected rows."""
        parsed = self._timestamps_by_position
        return RowTimes(
            self.source, self._sheet, self.layout, self.cells, parsed, self.timing, self.selected
        )

    def timestamps(self, rows: Times) -> Timestamps:
        return self.times.timestamps(rows)

    def span_ms(self, rows: Times) -> int:
        """Return the length of each of these rows."""
        return find_span_ms(self.source, self.timestamps(rows), self.times.timing(rows))

    def table(self, rows: Times, values: dict[str, Floats], span_ms: int) -> Table:
        """Return the table of these rows, with values that `read_quantity` has returned."""
        timestamps = self.timestamps(rows)
        table = build_table(self.source, timestamps, values, self.times.timing(rows), span_ms)
        declared = {name: self._declared[name] for name in values if name in self._declared}
        return replace(table, declared=declared)

    def is_row_number(self, column: Column) -> bool:
        """Whether a column headed "No" counts the rows, and so is not nitric oxide."""
        is_bare_no = match_key(column.text) == "no" and not column.heading.unit
        if not is_bare_no or self.columns.shape is not Shape.WIDE:
            return False
        return bool((np.diff(self.cells.numbers(column.position, column.text)) == 1).all())

    def read_quantity(self, column: Column, rows: Times, span_ms: int) -> Floats:
        """Return a column's values in the standard unit, with NaN for missing and invalid ones."""
        source, line_numbers = self.source, self.cells.line_numbers
        if len(rows) != len(line_numbers):
            line_numbers = line_numbers[rows]
        name = "traffic" if column.is_traffic else column.heading.name
        words = {"wind_direction": _WIND_DIRECTION_WORDS, "road_wetness": _WETNESS_WORDS}.get(name)
        numbers = self.cells.numbers(column.position, column.text, rows, words)
        numbers = without_missing_codes(source, numbers, name)
        rows_by_unit = self._rows_by_unit(column, name, rows)
        for status_position in self.columns.statuses.get(column.position, ()):
            rows_by_unit = self._apply_status(status_position, rows, numbers) or rows_by_unit
        for stated_unit, part in rows_by_unit.items():
            if np.isnan(numbers[part]).all():
                continue
            if re.search(r"(?i)(25 ?C|\bSC|STP)\)?$", stated_unit) and not source.options.volume_at:
                source.note(f"{name} refers to 25 °C; --volume-at 25degC takes that into account")
            if column.needs_declaration:
                unit = self._declare(column, stated_unit)
            else:
                line = self.layout.heading_line
                unit = choose_unit(source, name, column.text, stated_unit, line, span_ms)
            numbers[part] = to_standard_unit(
                source, name, unit, numbers[part], line_numbers[part], span_ms, self._declared
            )
        if column.needs_declaration and name not in self._declared:  # since it has no values
            self._declare(column, next(filter(None, rows_by_unit), ""))
        return stored(numbers)

    def _rows_by_unit(self, column: Column, name: str, rows: Times) -> Mapping[str, Times | slice]:
        """Return the heading's unit for all rows, or else the units from a column of units."""
        positions = self.columns.roles.get("unit", [])
        if column.heading.unit or not positions or self.columns.shape is not Shape.WIDE:
            return {column.heading.unit: slice(None)}
        # Of several columns of units, the next one to the right belongs to this column.
        position = next((at for at in positions if at > column.position), positions[0])
        texts = self.texts(position, rows)
        if column.needs_declaration:
            fitting = {text for text in set(texts) if is_concentration(text)}
        else:
            fitting = {text for text in set(texts) if unit_fits(name, text)}
        units = np.array([text if text in fitting else "" for text in texts], object)
        return {unit: np.flatnonzero(units == unit) for unit in dict.fromkeys(units)}

    def _declare(self, column: Column, stated_unit: str) -> str:
        """Record the declaration of the column's pollutant, and return the unit of its numbers."""
        name, line = column.heading.name, self.layout.heading_line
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
        """Empty the numbers that a status column marks as invalid, and return its units' rows."""
        codes, texts = self._factorized(position)
        heading = self.layout.headings[position]
        meanings = np.array([parse_status(heading, text) for text in texts], object)
        invalid, warnings, units = meanings[codes[rows]].T
        is_invalid, line_numbers = invalid.astype(bool), self.cells.line_numbers[rows]
        self.source.note_rows(
            line_numbers[is_invalid & ~np.isnan(numbers)], "with a value left out for its status"
        )
        numbers[is_invalid] = np.nan
        warnings = np.where(np.isnan(numbers), "", warnings).tolist()
        apply_warnings(self.source, {"": numbers}, line_numbers, warnings)
        known_units = [unit for unit in dict.fromkeys(units) if unit]
        if not known_units:
            return {}
        units = np.where(np.isin(units, known_units), units, known_units[0])
        return {unit: np.flatnonzero(units == unit) for unit in known_units}
