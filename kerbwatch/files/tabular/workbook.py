"""Excel workbooks, old and new, as sheets of text."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.dates import duration_as_clock
from kerbwatch.files.tabular.sheet import OWN_SEPARATOR, Sheet, joined
from kerbwatch.model.errors import InputError

MOST_CELLS = 50_000_000  # in all, counting the empty ones ahead of a row's last value

Rows = Iterable[Iterable[object]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets_of(source: Source, data: bytes) -> list[Sheet]:
    """Those that hold anything. A formula gives the value that was last worked out for it."""
    sheets, cells = [], 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it does not know
            for name, rows in _new(source, data) if data.startswith(b"PK") else _old(data):
                lines, numbers = [], []
                for number, row in enumerate(rows, 1):
                    texts = ["" if cell is None else _text(cell) for cell in row]
                    if (cells := cells + max(len(texts), 40)) > MOST_CELLS:
                        source.fail(None, f"it has over {MOST_CELLS:,} cells; save it as CSV")
                    if line := joined(texts).rstrip(f" {OWN_SEPARATOR}"):
                        lines.append(line)
                        numbers.append(number)
                sheets += [_padded(source, Sheet(lines, numbers, name=name))] if lines else []
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever their parsers meet
        source.fail(None, f"not an Excel workbook that can be read ({error}); save it as CSV")
    return sheets


def _padded(source: Source, sheet: Sheet) -> Sheet:
    counts = [line.count(OWN_SEPARATOR) for line in sheet.lines]
    if (widest := max(counts)) * len(counts) > MOST_CELLS:
        source.fail(None, f"it has over {MOST_CELLS:,} cells; save it as CSV")
    pairs = zip(sheet.lines, counts, strict=True)
    lines = [line + OWN_SEPARATOR * (widest - count) for line, count in pairs]
    return Sheet(lines, sheet.numbers, name=sheet.name)


def _new(source: Source, data: bytes) -> Iterator[tuple[str, Rows]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile gives no more of a part than its entry declares.
        source.refuse_size(sum(part.file_size for part in archive.infolist()), len(data))
        if "xl/workbook.xml" not in archive.namelist():
            source.fail(None, "this is a zip file but no .xlsx workbook; unpack it or save as CSV")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare them wrongly, which would cut the table
        yield sheet.title, sheet.iter_rows(values_only=True)


def _old(data: bytes) -> Iterator[tuple[str, Rows]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), ragged_rows=True, on_demand=True
    )

    def value(cell: "xlrd.sheet.Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for name in book.sheet_names():
        yield name, (map(value, row) for row in book.sheet_by_name(name).get_rows())


def _text(cell: object) -> str:
    if isinstance(cell, time):
        cell = timedelta(
            hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6
        )
    if isinstance(cell, datetime) and cell.year <= 1904:  # 24:00, as a day after Excel's first
        cell = timedelta(days=1, hours=cell.hour, minutes=cell.minute)
    if isinstance(cell, timedelta):
        return duration_as_clock(_rounded(cell.total_seconds()))
    if isinstance(cell, datetime):
        second = timedelta(seconds=_rounded(cell.microsecond / 1e6))
        return (cell.replace(microsecond=0) + second).isoformat(" ", "milliseconds")
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _rounded(seconds: float) -> float:
    """Times that were filled down a column drift by some milliseconds from the second."""
    return round(seconds) if abs(seconds - round(seconds)) < 0.02 else round(seconds, 3)
