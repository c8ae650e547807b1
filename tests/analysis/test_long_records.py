"""Files read in tiny chunks, with every array in a temporary file, against the same read whole."""

import csv
import errno
import gc
import io
import mmap
import os
import random
import re
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kerbwatch
from kerbwatch.files.content import Content
from kerbwatch.files.reader import read
from kerbwatch.files.source import Source
from kerbwatch.files.tabular import lines
from kerbwatch.model import large_arrays
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import in_turn, stored, with_temporary_files
from kerbwatch.model.sizes import Grid

CHANNELS = [f"{name} [1/cm3]" for name in Grid.regular(8, 10, 6).names]
HEADINGS = ["time", "nox [ug/m3]", "pm10 [ug/m3]", *CHANNELS, "validity", "note"]
CLOCK_CHANGES = ("2021-03-27T22:00Z", "2021-10-30T22:00Z")  # three hours before each
ROWS = 90


@contextmanager
def in_pieces_of(size):
    with (
        patch.object(lines, "_CHUNK_BYTES", size),
        patch.multiple(large_arrays, MAX_BYTES_IN_MEMORY=0, SMALL_BYTES=1, _FILE_BYTES=2**16),
    ):
        yield


def write_site(path, rng, start, level, bad_cell=None):
    """Write an untidy file, and return the line of the row that got `bad_cell`."""
    times = pd.date_range(start, periods=ROWS, freq="5min").tz_convert("Europe/Berlin")
    stamps = rng.choice([times.tz_convert("UTC").strftime("%FT%TZ"), times.map(str)])
    rows = []
    for stamp in stamps:
        nox = level * rng.uniform(1, 2)
        values = [f"{nox * share * rng.uniform(0.9, 1.1):.2f}" for share in (1, 0.1, *[50] * 6)]
        if rng.random() < 0.08:
            values[rng.randrange(8)] = rng.choice(["", "NA", "-999", "No data"])
        validity = "invalid" if rng.random() < 0.05 else "valid"
        note = rng.choice([""] * 20 + ["Straße", "filter, changed", "two\nlines"])
        rows += [[stamp, *values, validity, note]] * rng.choice([1] * 20 + [0, 2])
    for _ in range(rng.choice([0, 5])):
        rows.insert(rng.randrange(len(rows)), rows.pop(rng.randrange(len(rows))))
    if bad_cell:
        at = rng.randrange(len(rows))
        rows[at] = [rows[at][0], bad_cell, *rows[at][2:]]
    rows.insert(rng.randrange(5, len(rows)), rng.choice([[], ["service visit"], HEADINGS]))
    text = io.StringIO()
    quoting, end = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), rng.choice(["\n", "\r\n"])
    csv.writer(text, quoting=quoting, lineterminator=end).writerows([HEADINGS, *rows])
    path.write_bytes(text.getvalue().encode(rng.choice(["utf-8-sig", "cp1252", "utf-16"])))
    return text.getvalue().partition(bad_cell or "\n")[0].count("\n") + 1


@pytest.mark.parametrize("seed", range(10))
def test_an_analysis_in_pieces_has_the_very_same_numbers_and_remarks(tmp_path, seed):
    rng = random.Random(seed)
    files = {role: tmp_path / f"{role}.csv" for role in ("kerbside", "background")}
    for path, level in zip(files.values(), (200, 20), strict=True):
        write_site(path, rng, CLOCK_CHANGES[seed % 2], level)
    options = {"ef_nox": 1, "interval": rng.choice(["5min", "10min"])}
    whole = kerbwatch.analyse(**files, **options)
    with in_pieces_of(rng.randrange(100, 1500)):
        pieces = kerbwatch.analyse(**files, **options)
    assert pieces.to_dict() == whole.to_dict()
    assert pieces.remarks == whole.remarks
    pm10 = whole.factors.query("quantity == 'pm10'")["value"]
    assert pm10.tolist() == pytest.approx([0.1], rel=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_a_bad_cell_is_named_by_its_line_whichever_chunk_it_is_in(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "a.csv"
    line = write_site(path, rng, CLOCK_CHANGES[0], 100, bad_cell="broken")
    refusal = pytest.raises(InputError, match=f'line {line}: "broken" under "nox')
    with in_pieces_of(rng.randrange(1, 600)), with_temporary_files(), refusal:
        read(Source(path))


CELLS = ["a", "", "1", '"a"', '""', '"1"', '"', '"a,b"', '"a\nb"', '"a""b"', ' "a"', 'a"', '"a"b']


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=4),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(1, 30),
)
def test_quotes_are_removed_as_the_csv_module_does(rows, end, size):
    text = "".join(f"{','.join(row)}\n" for row in [['"x"', "y"]] * 9 + rows)
    reader, wanted, line = csv.reader(io.StringIO(text), skipinitialspace=True), [], 1
    for row in reader:
        if "".join(row).strip():
            wanted.append((line, "\x1f".join(row).replace("\n", " ")))
        line = reader.line_num + 1
    pieces = iter([text.replace("\n", end).encode()])
    with in_pieces_of(size), patch.object(Source, "read_pieces", lambda _: pieces):
        try:
            sheet = Content(Source(Path("a.csv"))).sheet
        except InputError as error:
            assert "a quote is not closed" in str(error)
            assert any(cell.count(",") > 1 for _, row in wanted for cell in row.split("\x1f"))
        else:
            assert list(zip(sheet.line_numbers, sheet.lines, strict=True)) == wanted


@pytest.mark.parametrize(
    ("stamps", "first_utc", "span_min"),
    [
        (["01:00+01:00", "03:00+02:00", "04:00+02:00"], "00:00", 60),
        (["01:00-03:30", "01:30-03:30", "02:00-03:30"], "04:30", 30),
        (["01:00+00:00", "01:00-01:00", "02:00-01:00"], "01:00", 60),
        (["08:00-09:00", "09:00-10:00", "10:00-11:00"], "08:00", 60),  # ranges, and no offsets
    ],
)
def test_each_row_may_have_its_own_offset(tmp_path, stamps, first_utc, span_min):
    rows = [f"2021-03-28 {stamp},5" for stamp in stamps]
    (path := tmp_path / "a.csv").write_text("\n".join(["start,nox [ug/m3]", *rows]))
    with in_pieces_of(1):
        index = kerbwatch.read(path).index
    wanted = pd.date_range(f"2021-03-28 {first_utc}Z", periods=3, freq=f"{span_min}min")
    assert index.tolist() == wanted.tolist()


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le"])
def test_a_named_encoding_needs_no_byte_order_mark(tmp_path, encoding):
    text = "time,nox [µg/m³]\n2021-01-01T00:00Z,5\n2021-01-01T01:00Z,6\n"
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert kerbwatch.read(path, encoding="utf-16")["nox [ug/m3]"].tolist() == [5, 6]


def is_in_file(array):
    return isinstance(array.base, mmap.mmap)


def resident_file_mb():
    return int(re.findall(r"RssFile:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def test_large_arrays_take_memory_only_in_turn_and_leave_no_file_open():
    gc.collect()
    before_mb, open_files = resident_file_mb(), len(os.listdir("/proc/self/fd"))
    with with_temporary_files():
        arrays = [stored(np.full(2**21, float(number))) for number in range(6)]  # of 16 MB
    assert all(map(is_in_file, arrays))
    assert [array.mean() for array in in_turn(arrays)] == [0, 1, 2, 3, 4, 5]
    assert resident_file_mb() < before_mb + 16
    del arrays
    assert len(os.listdir("/proc/self/fd")) <= open_files


def test_arrays_stay_in_memory_if_the_disk_is_full_or_a_station_runs():
    array = np.ones(2**21)
    assert stored(array) is array
    full = OSError(errno.ENOSPC, "No space left on device")
    with with_temporary_files(), patch.object(large_arrays._File, "append", side_effect=full):
        assert stored(array) is array
