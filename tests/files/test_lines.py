"""Lines and cells in chunks, against Python's own splitting of the same text."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.files.reader import read
from kerbwatch.files.source import Source
from kerbwatch.files.tabular import lines as module
from kerbwatch.files.tabular.lines import Lines
from kerbwatch.files.tabular.text_cells import TextCells
from kerbwatch.model.errors import InputError


def in_chunks_of(size):
    return patch.object(module, "_CHUNK_BYTES", size)


@given(st.text("1a ,,\n\né€😀", max_size=200), st.integers(1, 90), st.integers(0, 3), st.data())
def test_any_choice_of_lines_has_the_cells_that_splitting_gives(text, size, position, data):
    every = text.split("\n")
    chosen = sorted(data.draw(st.sets(st.integers(0, len(every) - 1), min_size=1)))
    wanted = [every[at] for at in chosen]
    with in_chunks_of(size):
        lines = Lines.from_bytes(text.encode())[np.array(chosen)]
        cells, first = lines.scan_cells(",", position)
        assert "".join(lines.map_chunks(bytes.decode)) == "\n".join([*wanted, ""])
        assert (lines.first_bytes() == ord("1")).tolist() == [w[:1] == "1" for w in wanted]
    assert list(lines) == list(Lines.from_strings(wanted)) == wanted
    assert cells.tolist() == [line.count(",") + 1 for line in wanted]
    starts = ["".join(line.split(",")[position : position + 1])[:1] for line in wanted]
    assert (first == ord("1")).tolist() == [start == "1" for start in starts]


@given(st.lists(st.text("1é,", max_size=5), min_size=1, max_size=4))
def test_the_leading_bytes_are_as_wide_as_the_first_cell_or_there_are_none(lines):
    cell, comma, _ = lines[0].encode().partition(b",")
    width = len(cell) + 1
    wanted = [list(line.encode()[:width]) for line in lines]
    found = Lines.from_strings(lines).leading_bytes(",")
    is_possible = comma and all(len(one) == width for one in wanted)
    assert (found and np.concatenate(list(found)).tolist()) == (wanted if is_possible else None)


@pytest.mark.parametrize(
    ("last", "minutes"),
    [("00:02", 2), ("00:02:00", 2), ("00:02 ", 2), ("24:00", 1440), ("00:61", None)],
)
def test_a_timestamp_unlike_the_first_is_still_read_or_refused(tmp_path, last, minutes):
    rows = [f"1971-01-01 {clock},1" for clock in ("00:00", "00:01", last)]
    (path := tmp_path / "a.csv").write_text("\n".join(["start,nox [ug/m3]", *rows, ""]))
    if minutes is None:
        with pytest.raises(InputError, match="line 4"):
            read(Source(path))
    else:
        time_ms = read(Source(path))[0].time_ms
        assert (time_ms[-1] - time_ms[0]) / 60_000 == minutes


@pytest.mark.parametrize("size", [1, 12, 1000])
def test_what_one_chunk_shows_holds_for_the_whole_column(size):
    def cells(*lines):
        with in_chunks_of(size):
            return TextCells(Source(Path("a.csv")), lines, range(2, 6), "\t", [1], [0])

    mixed = cells("NA\t1", " b \t2.5", "\tNoData", "c")
    assert mixed.texts(0) == ["NA", "b", "", "c"]
    np.testing.assert_equal(mixed.numbers(1, "x"), [1, 2.5, np.nan, np.nan])
    assert cells("a\t1.200", "a\t7", "a\t8", "a\t2,5").numbers(1, "x").tolist() == [1200, 7, 8, 2.5]
    with pytest.raises(InputError, match='line 5: "True"'):
        cells("a\t1", "a\t2", "a\t3", "a\tTrue").numbers(1, "x")
