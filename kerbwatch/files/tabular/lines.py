"""The lines of a large text, held as offsets into its bytes.

A Python string for each line would make an analysis half as slow again, and take half as much
memory again. See "Speed and memory" in docs/files.md.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar, overload

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kerbwatch.model.table import Times

T = TypeVar("T")

_CHUNK_BYTES = 4 * 2**20
_MAX_FIRST_CELL_BYTES = 40  # enough for any ISO time
_THREADS = min(os.cpu_count() or 1, 4)
_LINE_FEED = ord("\n")


class CellScan(NamedTuple):
    """What `Lines.scan_cells` finds, with one entry for each line."""

    cell_counts: Times
    first_bytes: Times  # of the cell that was asked for; 0 if the line has no such cell


class Lines(Sequence[str]):
    """A sequence of lines that stay in UTF-8 until one is asked for."""

    def __init__(self, text: bytes, starts: Times, ends: Times) -> None:
        self._text, self._starts, self._ends = text, starts, ends

    @classmethod
    def from_bytes(cls, text: bytes) -> "Lines":
        """Split UTF-8 text at its line feeds."""
        codes = _as_array(text)
        # In chunks, so that the mask is never as large as the file.
        line_feeds = [
            start + np.flatnonzero(codes[start : start + _CHUNK_BYTES] == _LINE_FEED)
            for start in range(0, len(text), _CHUNK_BYTES)
        ]
        ends = np.concatenate([*line_feeds, [len(text)]])
        return cls(text, np.append(0, ends[:-1] + 1), ends)

    @classmethod
    def from_strings(cls, lines: Sequence[str]) -> "Lines":
        """Convert strings, none of which may hold a line feed."""
        if isinstance(lines, Lines):
            return lines
        # The slice matters for no strings at all, whose empty text would split into one line.
        return cls.from_bytes("\n".join(lines).encode("utf-8", "replace"))[: len(lines)]

    def __len__(self) -> int:
        return len(self._starts)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice | Times) -> "Lines": ...
    def __getitem__(self, index: int | slice | Times) -> "str | Lines":
        if isinstance(index, slice | np.ndarray):
            return Lines(self._text, self._starts[index], self._ends[index])
        return self._text[self._starts[index] : self._ends[index]].decode()

    def __iter__(self) -> Iterator[str]:
        spans = zip(self._starts.tolist(), self._ends.tolist(), strict=True)
        return (self._text[start:end].decode() for start, end in spans)

    @property
    def lengths(self) -> Times:
        """The length of each line in bytes."""
        return self._ends - self._starts

    def map_chunks(self, function: Callable[[bytes], T], header: bytes = b"") -> list[T]:
        """Call the function on a few megabytes of whole lines at a time, on several cores.

        Each chunk starts with the `header` line, if there is one, and ends with a line feed.
        """
        chunk_of_line = self._starts // _CHUNK_BYTES
        edges = [0, *(np.flatnonzero(np.diff(chunk_of_line)) + 1).tolist(), len(self)]
        chunks = (self[start:stop] for start, stop in pairwise(edges))
        with ThreadPoolExecutor(_THREADS) as pool:
            return list(pool.map(lambda chunk: function(chunk._to_bytes(header)), chunks))

    def first_bytes(self) -> Times:
        """Return the first byte of each line, which for an empty line is a line feed."""
        first_bytes, is_filled = np.full(len(self), _LINE_FEED), self.lengths > 0
        first_bytes[is_filled] = _as_array(self._text)[self._starts[is_filled]]
        return first_bytes

    def leading_bytes(self, separator: str) -> np.ndarray | None:
        """Return the start of each line as a row of bytes, to parse times without strings.

        A row is as wide as the first line's first cell and its separator. Returns None if that is
        wider than a time can be, or than one of the lines.
        """
        width = self[0].encode().find(separator.encode()) + 1
        if not 0 < width <= min(self.lengths.min(), _MAX_FIRST_CELL_BYTES):
            return None
        return np.asarray(sliding_window_view(_as_array(self._text), width)[self._starts])

    def scan_cells(self, separator: str, position: int) -> CellScan:
        """Count the cells of each line, and find the first byte of the cell at `position`."""

        def scan_chunk(text: bytes) -> CellScan:
            codes = _as_array(text)
            line_starts = np.append(0, np.flatnonzero(codes == _LINE_FEED)[:-1] + 1)
            is_separator = codes == ord(separator)
            separators = np.add.reduceat(is_separator, line_starts, dtype=np.int32)
            has_cell = separators >= position
            cell_starts = line_starts[has_cell]
            if position > 0:
                in_earlier_lines = (np.cumsum(separators) - separators)[has_cell]
                cell_starts = np.flatnonzero(is_separator)[in_earlier_lines + position - 1] + 1
            first_bytes = np.zeros(len(line_starts), np.uint8)
            first_bytes[has_cell] = codes[cell_starts]
            return CellScan(separators + 1, first_bytes)  # type: ignore[arg-type]

        if not len(self):
            return CellScan(np.zeros(0, np.int64), np.zeros(0, np.int64))
        cell_counts, first_bytes = zip(*self.map_chunks(scan_chunk), strict=True)
        return CellScan(np.concatenate(cell_counts), np.concatenate(first_bytes))

    def _to_bytes(self, header: bytes) -> bytes:
        """Join the lines, copying each run of adjacent ones in one piece."""
        gaps = np.flatnonzero(self._starts[1:] != self._ends[:-1] + 1)
        starts = [*self._starts[:1].tolist(), *self._starts[gaps + 1].tolist()]
        ends = [*self._ends[gaps].tolist(), *self._ends[-1:].tolist()]
        view = memoryview(self._text)
        runs = [view[start:end] for start, end in zip(starts, ends, strict=True)]
        return b"\n".join([header, *runs, b""] if header else [*runs, b""])


def _as_array(text: bytes) -> np.ndarray:
    return np.frombuffer(text, np.uint8)
