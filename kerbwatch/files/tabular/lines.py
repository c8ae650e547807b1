"""The lines of a large text, held as offsets into chunks of its bytes.

A Python string for each line would make an analysis half as slow again, and years of data would
not fit in memory.
"""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar, overload

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kerbwatch.model.large_arrays import in_turn, stored
from kerbwatch.model.table import Mask, Times

T = TypeVar("T")
Chunk = NDArray[np.uint8]  # a few megabytes of whole lines

LINE_FEED = ord("\n")
_CHUNK_BYTES = 4 * 2**20
_MAX_FIRST_CELL_BYTES = 40  # enough for any ISO time
_THREADS = min(os.cpu_count() or 1, 4)


def whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Cut a text anew, at line ends. The last part is what follows the last line end."""
    rest = b""
    held: list[bytes] = []
    for piece in pieces:
        held.append(piece)
        if len(rest) + sum(map(len, held)) <= _CHUNK_BYTES:
            continue
        text, start = b"".join([rest, *held]), 0
        held.clear()
        for stop in range(_CHUNK_BYTES, len(text), _CHUNK_BYTES):
            # A carriage return just before `stop` may belong to a line feed after it.
            end = text.rfind(b"\n", start, stop) + 1 or text.rfind(b"\r", start, stop - 1) + 1
            if end:
                yield text[start:end]
                start = end
        rest = text[start:]
        del text
    rest = b"".join([rest, *held])
    end = max(rest.rfind(b"\n"), rest.rfind(b"\r")) + 1
    if end:
        yield rest[:end]
    yield rest[end:]


def as_chunk(text: bytes) -> Chunk:
    return stored(np.frombuffer(text, np.uint8))


class CellScan(NamedTuple):
    """What `Lines.scan_cells` finds, with one entry for each line."""

    cell_counts: NDArray[np.int32]
    first_bytes: NDArray[np.uint8]  # of the cell that was asked for; 0 if the line has no such cell


class _Part(NamedTuple):
    """The lines that lie in one chunk, as offsets into it."""

    chunk: Chunk
    starts: Times
    ends: Times


class Lines(Sequence[str]):
    """A sequence of lines that stay in UTF-8 until one is asked for.

    `starts` and `ends` count through all chunks, and rise.
    """

    def __init__(self, chunks: Sequence[Chunk], starts: Times, ends: Times) -> None:
        self._chunks, self._starts, self._ends = chunks, starts, ends
        self._offsets = [0, *accumulate(map(len, chunks))]

    @classmethod
    def from_chunks(cls, chunks: Sequence[Chunk]) -> "Lines":
        """Split UTF-8 text at its line feeds. Each chunk but the last must end with one."""
        line_feeds, length = [], 0
        for chunk in in_turn(chunks):
            line_feeds.append(length + np.flatnonzero(chunk == LINE_FEED))
            length += len(chunk)
        ends = np.concatenate([*line_feeds, [length]])
        starts = np.append(0, ends[:-1] + 1)
        last = np.append(chunks[-1], np.uint8(LINE_FEED))
        return cls([*chunks[:-1], last], stored(starts), stored(ends))

    @classmethod
    def from_bytes(cls, text: bytes) -> "Lines":
        """Split UTF-8 text at its line feeds."""
        chunks, start = [], 0
        while end := text.find(b"\n", start + _CHUNK_BYTES) + 1:
            chunks.append(as_chunk(text[start:end]))
            start = end
        return cls.from_chunks([*chunks, as_chunk(text[start:])])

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
        if isinstance(index, slice):
            return Lines(self._chunks, self._starts[index], self._ends[index])
        if isinstance(index, np.ndarray):
            return Lines(self._chunks, stored(self._starts[index]), stored(self._ends[index]))
        start, end = int(self._starts[index]), int(self._ends[index])
        at = bisect_right(self._offsets, start) - 1
        offset = self._offsets[at]
        return str(self._chunks[at].data[start - offset : end - offset], "utf-8")

    def __iter__(self) -> Iterator[str]:
        for chunk, starts, ends in self._parts():
            view = chunk.data
            for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
                yield str(view[start:end], "utf-8")

    @property
    def lengths(self) -> Times:
        """The length of each line in bytes."""
        return self._ends - self._starts

    def map_chunks(self, function: Callable[[bytes], T], header: bytes = b"") -> list[T]:
        """Call the function on a few megabytes of whole lines at a time, on several cores.

        Each chunk starts with the `header` line, if there is one, and ends with a line feed.
        """
        edges = np.searchsorted(self._starts, self._offsets).tolist()
        with_lines = [self[first:stop] for first, stop in pairwise(edges) if first < stop]
        with ThreadPoolExecutor(_THREADS) as pool:
            results = pool.map(
                lambda lines: function(lines._to_bytes(header)), with_lines or [self]
            )
            return list(results)

    def first_bytes(self) -> NDArray[np.uint8]:
        """Return the first byte of each line, which for an empty line is a line feed."""
        parts = [chunk[starts] for chunk, starts, _ in self._parts()]
        return np.concatenate([np.zeros(0, np.uint8), *parts])

    def leading_bytes(self, separator: str) -> Iterator[np.ndarray] | None:
        """Return for each chunk the starts of its lines as rows of bytes, to parse times from.

        A row is as wide as the first line's first cell and its separator. Returns None if that is
        wider than a time can be, or than one of the lines.
        """
        width = self[0].encode().find(separator.encode()) + 1
        if not 0 < width <= min(self.lengths.min(), _MAX_FIRST_CELL_BYTES):
            return None
        return (sliding_window_view(chunk, width)[starts] for chunk, starts, _ in self._parts())

    def scan_cells(self, separator: str, position: int) -> CellScan:
        """Count the cells of each line, and find the first byte of the cell at `position`."""
        cell_counts, first_bytes = [np.zeros(0, np.int32)], [np.zeros(0, np.uint8)]
        for chunk, starts, ends in self._parts():
            is_separator = chunk == ord(separator)
            first, stop = _count_before(is_separator, np.array([starts, ends]))
            counts = stop - first + 1
            has_cell, cell_starts = counts > position, starts
            if position > 0:
                cell_starts = np.flatnonzero(is_separator)[first[has_cell] + position - 1] + 1
            cell_counts.append(counts.astype(np.int32))
            first_bytes.append(np.zeros(len(starts), np.uint8))
            first_bytes[-1][has_cell] = chunk[cell_starts]
        return CellScan(np.concatenate(cell_counts), np.concatenate(first_bytes))

    def _to_bytes(self, header: bytes) -> bytes:
        """Join the lines, copying each run of adjacent ones in one piece."""
        runs = []
        for chunk, starts, ends in self._parts():
            gaps = np.flatnonzero(starts[1:] != ends[:-1] + 1)
            firsts, lasts = [starts[0], *starts[gaps + 1]], [*ends[gaps], ends[-1]]
            runs += [chunk.data[start:end] for start, end in zip(firsts, lasts, strict=True)]
        return b"\n".join([header, *runs, b""] if header else [*runs, b""])

    def _parts(self) -> Iterator[_Part]:
        edges = np.searchsorted(self._starts, self._offsets)
        for at in in_turn(np.flatnonzero(np.diff(edges)).tolist()):
            rows, offset = slice(edges[at], edges[at + 1]), self._offsets[at]
            yield _Part(self._chunks[at], self._starts[rows] - offset, self._ends[rows] - offset)


def _count_before(mask: Mask, positions: Times) -> Times:
    """Return `mask[:position].sum()` for each position, by counting 64 entries at a time."""
    packed = np.packbits(mask, bitorder="little")
    words = np.append(packed, np.zeros(8 - len(packed) % 8, np.uint8)).view("<u8")
    up_to_end_of_word = np.cumsum(np.bitwise_count(words), dtype=np.int64)
    word, bit = positions >> 6, (positions & 63).astype(np.uint64)
    return np.asarray(up_to_end_of_word[word] - np.bitwise_count(words[word] >> bit))
