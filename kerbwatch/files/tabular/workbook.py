"""Excel workbooks, .xls and .xlsx, as sheets of text. They are parsed by calamine."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta
from typing import IO

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from kerbwatch.files.source import MB, Source
from kerbwatch.files.tabular.dates import duration_as_clock
from kerbwatch.files.tabular.sheet import INTERNAL_SEPARATOR, Sheet, join_cells
from kerbwatch.model.errors import InputError

MAX_CELLS = 50_000_000  # of all sheets, each from A1 to its last row and column

_XLSX_SIGNATURE, _XLS_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The column and row of a cell in a sheet's XML. One that is only formatted ends with "/>".
_FILLED_CELL = re.compile(rb"""[<:]c [^>]*?\br=["']([A-Z]+)(\d+)["'][^>/]*>""")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def read_sheets(source: Source, data: bytes) -> list[Sheet]:
    """Return the sheets that are not empty. A formula gives the value that Excel last computed."""
    sheets, cell_count = [], 0
    try:
        if data.startswith(_XLSX_SIGNATURE):
            _check_xlsx(source, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for metadata in book.sheets_metadata:
            if metadata.typ != SheetTypeEnum.WorkSheet:
                continue
            worksheet = book.get_sheet_by_name(metadata.name)
            if worksheet.end is not None:
                cell_count += (worksheet.end[0] + 1) * (worksheet.end[1] + 1)
                _check_cell_count(source, cell_count)
                sheets.append(_to_sheet(worksheet))
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # calamine is written in Rust, whose panic is no Exception
        source.fail(None, f"not an Excel workbook that can be read ({error}); save it as CSV")
    return [sheet for sheet in sheets if sheet.lines]


def _check_xlsx(source: Source, data: bytes) -> None:
    """Check the limits before calamine unpacks anything.

    It allocates a sheet's whole rectangle at once, and aborts the process if it cannot. One stray
    value in a far corner would ask for hundreds of gigabytes.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        source.check_size(sum(part.file_size for part in archive.infolist()), len(data))
        if "xl/workbook.xml" not in archive.namelist():
            source.fail(None, "this is a zip file but no .xlsx workbook; unpack it or save as CSV")
        for name in archive.namelist():
            if name.lower().startswith("xl/worksheets/"):
                with archive.open(name) as xml:
                    _check_cell_count(source, _rectangle_size(xml))


def _rectangle_size(xml: IO[bytes]) -> int:
    """Return the number of cells from A1 to the last row and column that hold a value."""
    last_row, columns, overlap = 0, set(), b""
    while chunk := xml.read(MB):
        cells = _FILLED_CELL.findall(overlap + chunk)
        columns |= {letters for letters, _ in cells}
        last_row = max([last_row, *(int(row) for _, row in cells)])
        overlap = chunk[-200:]  # so that a tag across two chunks is seen
    return last_row * max(map(_column_number, columns), default=0)


def _column_number(letters: bytes) -> int:
    """Return 1 for A, 26 for Z and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _check_cell_count(source: Source, count: int) -> None:
    if count > MAX_CELLS:
        source.fail(
            None,
            f"it has over {MAX_CELLS:,} cells; delete any stray ones far from the table, or save"
            " it as CSV",
        )


def _to_sheet(worksheet: CalamineSheet) -> Sheet:
    lines, line_numbers = [], []
    for number, row in enumerate(worksheet.to_python(skip_empty_area=False), 1):
        if row.count("") == len(row):
            continue
        line = join_cells([_as_text(cell) for cell in row])
        if line.strip(f" {INTERNAL_SEPARATOR}"):
            lines.append(line)
            line_numbers.append(number)
    return Sheet(lines, line_numbers, name=worksheet.name)


def _as_text(cell: object) -> str:
    """Write a cell as a CSV file would have it. An error such as #N/A arrives as an empty cell."""
    if isinstance(cell, float):
        return str(int(cell) if cell.is_integer() else cell)
    if isinstance(cell, time):
        seconds = cell.second + cell.microsecond / 1e6
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=seconds)
    if isinstance(cell, date) and not isinstance(cell, datetime):  # calamine's form of a midnight
        cell = datetime.combine(cell, time())
    if isinstance(cell, datetime) and cell.year <= 1904:  # Excel holds 24:00 as its day number 1
        cell = timedelta(days=1, hours=cell.hour, minutes=cell.minute)
    if isinstance(cell, timedelta):
        return duration_as_clock(_without_drift(cell.total_seconds()))
    if isinstance(cell, datetime):
        fraction = timedelta(seconds=_without_drift(cell.microsecond / 1e6))
        return (cell.replace(microsecond=0) + fraction).isoformat(" ", "milliseconds")
    return str(cell)


def _without_drift(seconds: float) -> float:
    """Round away the few milliseconds by which times drift when they are filled down a column."""
    return round(seconds) if abs(seconds - round(seconds)) < 0.02 else round(seconds, 3)
