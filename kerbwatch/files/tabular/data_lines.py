"""Separating a table's rows of data from the remarks, totals and cut lines among them."""

import re

import numpy as np

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import is_timestamp
from kerbwatch.files.tabular.frames import FrameCells, FrameSheet
from kerbwatch.files.tabular.layout import Layout, heading_score, is_any_time, is_number, pad_to
from kerbwatch.files.tabular.lines import Lines
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.table import Times
from kerbwatch.model.units import is_unit

_NOT_DATA = "without data, left out"


def find_data_lines(source: Source, sheet: Sheet, layout: Layout) -> tuple[Lines, Times]:
    """Return the lines that are rows of data and their numbers, and remark on the others."""
    separator, width = sheet.separator, len(layout.headings)
    time_position = layout.time.main_position
    is_time = str.isdecimal if layout.time.date is None else is_any_time
    header_lines = set(sheet.lines[: layout.first_data_index])  # which joined files repeat
    body = sheet.from_line(layout.first_data_index)
    footer_start = len(body.lines)
    while footer_start:
        cells = pad_to(body.cells(footer_start - 1), time_position + 1)
        if is_time(cells[time_position]):
            break
        footer_start -= 1
    lines = Lines.from_strings(body.lines)[:footer_start]
    # Nearly all lines have every cell and a time that starts with a digit. Only the rest are split.
    cell_counts, first_bytes = lines.scan_cells(separator, time_position)
    is_regular = (cell_counts == width) & (first_bytes >= ord("0")) & (first_bytes <= ord("9"))
    irregular = np.flatnonzero(~is_regular)
    not_data, short, with_notes = [], [], []
    for index, line in zip(irregular.tolist(), lines[irregular], strict=True):
        count = line.count(separator) + 1
        time = (
            line.split(separator, time_position + 1)[time_position] if count > time_position else ""
        )
        if not (time[:1].isdigit() or is_time(time.strip())):
            # A logger leaves zero bytes where the power failed, and the row after them is damaged.
            if line not in header_lines and not line.startswith("\ufffd"):
                _check_can_be_skipped(source, body.line_numbers[index], body.cells(index), time)
            not_data.append(index)
        elif count > width and "".join(line.split(separator)[width:]).strip():
            if not _are_notes(sheet, line.split(separator)[width:]):
                source.fail(
                    body.line_numbers[index],
                    f"{count} cells under {width} headings; if commas are both decimal marks and"
                    " separators, save it with semicolons",
                )
            with_notes.append(index)
        elif count < width and (sheet.is_blank_separated or line[-1:].isdigit()):
            short.append(index)
    line_numbers = np.asarray(body.line_numbers)
    source.note_rows(np.append(line_numbers[not_data], line_numbers[footer_start:]), _NOT_DATA)
    source.note_rows(line_numbers[with_notes], "with cells beside the table, which are not used")
    # If many rows are short, they have lost only their empty cells. If few are, they were cut off,
    # perhaps within a number.
    if sheet.is_blank_separated or len(short) <= max(1, footer_start // 100):
        source.note_rows(line_numbers[short], "with too few cells, left out")
        not_data += short
    else:
        source.note_rows(line_numbers[short], "with too few cells, filled up with empty ones")
    if len(not_data) == footer_start:
        source.fail(layout.heading_line, "there is no complete row of data under the headings")
    if not not_data:
        return lines, line_numbers[:footer_start]
    data = np.delete(np.arange(footer_start), not_data)
    return lines[data], stored(line_numbers[data])


def _are_notes(sheet: Sheet, extra_cells: list[str]) -> bool:
    """Whether cells beyond the headings stand beside the table, and were not pushed out of it."""
    if sheet.name:  # a workbook's cells cannot slip
        return True
    is_apart = not extra_cells[0].strip() or sheet.separator in ";\t|"
    return is_apart and not any(is_number(cell.strip()) for cell in extra_cells)


def find_frame_data_rows(source: Source, sheet: FrameSheet, layout: Layout) -> Times:
    """Return the positions of a DataFrame's rows that have a time, and remark on the others."""
    rows, time_position = sheet.rows_with_cells(), layout.time.main_position
    if sheet.holds_datetimes(time_position):
        has_time = sheet.columns[time_position].notna().to_numpy()[rows]
    else:
        codes, texts = FrameCells(source, sheet, rows, numeric=()).factorized(time_position)
        has_time = np.array([text[:1].isdigit() or is_timestamp(text) for text in texts])[codes]
    not_data = []
    for row in rows[~has_time].tolist():
        cells, line = sheet.cells(row + 1), sheet.line_numbers[row + 1]
        _check_can_be_skipped(source, line, cells, cells[time_position])
        not_data.append(line)
    source.note_rows(not_data, _NOT_DATA)
    return np.asarray(rows[has_time])


def _check_can_be_skipped(source: Source, line: int, cells: list[str], time: str) -> None:
    """Refuse a row without a time, unless it is only a remark or a total like "Mean"."""
    has_word_for_time = re.search(r"[^\W\d]{3}", time)
    if any(map(is_number, cells)) and not has_word_for_time:
        source.fail(line, "this row has values but no time; correct it")
    are_mostly_units = 2 * sum(map(is_unit, cells)) > sum(map(bool, cells))
    if heading_score(source, cells) > 1.5 or are_mostly_units:
        source.fail(line, "other headings or units start here; give each table a file of its own")
