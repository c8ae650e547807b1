"""The limits at their stated sizes. A refusal takes far less memory than the file would."""

import gzip
import io
import tracemalloc
import zipfile

import openpyxl
import pytest

from kerbwatch.model.errors import InputError
from tests.support.files import Read

MB = 2**20
ROWS = b"2009-01-31 13:00,1\n" * 55_000


def refusal(path, most_mb):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=path.name) as error:
            Read(path)
        assert tracemalloc.get_traced_memory()[1] < most_mb * MB
    finally:
        tracemalloc.stop()
    return str(error.value)


def test_a_file_that_is_too_large_is_not_read_at_all(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(2049 * MB)
    assert "more than 2048 MB; split it" in refusal(tmp_path / "large.csv", 1)


def test_a_gzip_file_is_given_up_when_it_has_expanded_too_far(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(ROWS) * 200)
    assert "expands more than 100 times" in refusal(tmp_path / "bomb.gz", 80)


def test_a_workbook_that_would_expand_too_far_is_not_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", b" " * 100 * MB)
    assert "expands more than 100 times" in refusal(tmp_path / "bomb.xlsx", 5)


def test_a_small_workbook_with_a_vast_empty_range_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 1
    book.save(tmp_path / "vast.xlsx")
    assert "over 50,000,000 cells" in refusal(tmp_path / "vast.xlsx", 20)


def test_cells_that_are_only_formatted_do_not_count(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "pn [1/cm3]"], ["2009-01-31T13:00Z", 1], ["2009-01-31T14:00Z", 2]):
        book.active.append(row)
    book.active["XFD9999"].number_format = "0.00"
    book.save(tmp_path / "formatted.xlsx")
    assert Read(tmp_path / "formatted.xlsx")["pn"] == [1, 2]


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        (b"1", 30 * MB, "line 2: the line is longer than 4 MB"),
        (b"1,", 50_000, "line 2: it has more than 50,000 columns"),
        (b"\n", 30_000_001, "more than 30,000,000 lines"),
    ],
)
def test_lines_and_columns_have_limits(tmp_path, piece, times, message):
    (tmp_path / "odd.csv").write_bytes(b"time,pn\n" + piece * times)
    assert message in refusal(tmp_path / "odd.csv", 45)


def zipped():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("table.csv", "time,pn\n")
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (gzip.compress(ROWS, mtime=0)[:-20], "gzip packing is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither a table of text nor an Excel workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "not an Excel workbook that can be read"),
        (zipped(), "a zip file but no .xlsx workbook"),
    ],
    ids=range(5),
)
def test_a_file_that_is_not_a_table_is_refused_as_what_it_is(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
