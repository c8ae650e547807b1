"""Removing the quotes of CSV, a chunk at a time. Cells then have `INTERNAL_SEPARATOR` between."""

import csv
import io
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from kerbwatch.files.source import Source
from kerbwatch.files.tabular.lines import LINE_FEED, Chunk, Lines, as_chunk
from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.table import Mask, Times

# ASCII's "unit separator", which no cell holds.
INTERNAL_SEPARATOR = "\x1f"
_QUOTE = ord('"')
_MAX_LINES_IN_QUOTES = 20


def join_cells(cells: list[str]) -> str:
    """Return the cells as one line of a `Sheet`."""
    return INTERNAL_SEPARATOR.join(cells).replace("\n", " ")


def has_quotes(chunks: Sequence[Chunk]) -> bool:
    return any(b'"' in chunk.tobytes() for chunk in in_turn(chunks))


def remove_quotes(source: Source, chunks: Sequence[Chunk], separator: str) -> tuple[Lines, Times]:
    """Return the rows of CSV as lines without quotes, and the line on which each row starts."""
    to_internal = bytes.maketrans(separator.encode(), INTERNAL_SEPARATOR.encode())
    remaining, unquoted, line_numbers = in_turn(chunks), [], []
    line = 1
    for chunk in remaining:
        if _has_only_plain_quotes(chunk, separator):
            text = chunk.tobytes().translate(to_internal, b'"')
            starts = np.arange(line, line + np.count_nonzero(chunk == LINE_FEED) + 1)
        else:
            text, starts = _parse_rows(source, chunk, remaining, separator, line)
        unquoted.append(as_chunk(text))
        line_numbers.append(starts[:-1])
        line = int(starts[-1])
    return Lines.from_chunks(unquoted), np.concatenate([*line_numbers, [line]])


def _has_only_plain_quotes(chunk: Chunk, separator: str) -> bool:
    """Whether the quotes can just be deleted, as each pair encloses all that is between two marks.

    The marks are separators and line feeds, so no such cell holds one of them, or a further quote.
    """
    if not len(chunk) or chunk[-1] != LINE_FEED:
        return False
    # Each of these has a bit for each byte, so that a shift by one gives the neighbouring bytes.
    quotes, blanks = _as_bits(chunk == _QUOTE), _as_bits(chunk == ord(" "))
    marks = _as_bits((chunk == ord(separator)) | (chunk == LINE_FEED))
    cell_starts = marks << 1 | 1
    opening, closing = quotes & cell_starts, quotes & marks >> 1
    if opening ^ closing != quotes or blanks & cell_starts:  # the csv module skips such blanks
        return False
    # Subtracting a bit borrows from the next one that is set, and so finds and clears it.
    stops = quotes | marks
    next_after_opening = stops & ~(stops - (opening << 1))
    return next_after_opening == closing


def _as_bits(mask: Mask) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _parse_rows(
    source: Source, chunk: Chunk, later_chunks: Iterator[Chunk], separator: str, first_line: int
) -> tuple[bytes, Times]:
    """Parse a chunk as CSV, and later ones too while a quoted cell runs on into them.

    Returns a line of text for each row, and the line on which each row and the next one start.
    """
    waiting = deque(io.StringIO(chunk.tobytes().decode()))

    def lines() -> Iterator[str]:
        while True:
            while waiting:
                yield waiting.popleft()
            later = next(later_chunks, None)
            if later is None:
                return
            waiting.extend(io.StringIO(later.tobytes().decode()))

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=separator != "\t")
    rows, starts = [], [first_line]
    try:
        while waiting:
            row, next_line = next(reader), first_line + reader.line_num
            # A quoted cell may have several lines, but one that swallows whole rows is a mistake.
            extra_lines = next_line - starts[-1] - 1
            if extra_lines > _MAX_LINES_IN_QUOTES or (
                extra_lines and any(cell.count(separator) > 1 for cell in row)
            ):
                raise csv.Error("a quote is not closed")
            rows.append(join_cells(row))
            starts.append(next_line)
    except csv.Error as error:
        source.fail(starts[-1], f"not CSV ({error}); check the quotes")
    return "\n".join([*rows, ""]).encode(), np.array(starts)
