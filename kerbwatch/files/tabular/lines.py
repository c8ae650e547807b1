"""Millions of lines, without a string for each."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar, overload

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kerbwatch.model.table import Mask, Times

T = TypeVar("T")

_PIECE_BYTES = 4 * 2**20
_WIDEST_BEGINNING = 40
_THREADS = min(os.cpu_count() or 1, 4)


class Outline(NamedTuple):
    """By line."""

    cells: Times
    first_byte: Times  # of the cell that was asked for; 0 if there is no such cell


class Lines(Sequence[str]):
    """They stay in UTF-8 until one is asked for."""

    def __init__(self, text: bytes, starts: Times, ends: Times) -> None:
        self._text, self._starts, self._ends = text, starts, ends

    @classmethod
    def split(cls, text: bytes) -> "Lines":
        def ends_in(start: int) -> Times:
            return start + np.flatnonzero(_codes(text)[start : start + _PIECE_BYTES] == 10)

        ends = np.concatenate([*map(ends_in, range(0, len(text), _PIECE_BYTES)), [len(text)]])
        return cls(text, np.append(0, ends[:-1] + 1), ends)

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Lines":
        """None of them may hold a line feed."""
        if isinstance(lines, Lines):
            return lines
        return cls.split("\n".join(lines).encode("utf-8", "replace"))[: len(lines)]

    def __len__(self) -> int:
        return len(self._starts)

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice | Times) -> "Lines": ...
    def __getitem__(self, at: int | slice | Times) -> "str | Lines":
        if isinstance(at, slice | np.ndarray):
            return Lines(self._text, self._starts[at], self._ends[at])
        return self._text[self._starts[at] : self._ends[at]].decode()

    def __iter__(self) -> Iterator[str]:
        spans = zip(self._starts.tolist(), self._ends.tolist(), strict=True)
        return (self._text[start:end].decode() for start, end in spans)

    @property
    def lengths(self) -> Times:
        return self._ends - self._starts

    def by_piece(self, work: Callable[[bytes], T], head: bytes = b"") -> list[T]:
        """Does the work on a few megabytes at a time, on several cores. Each line has its end."""
        piece = self._starts // _PIECE_BYTES
        edges = [0, *(np.flatnonzero(np.diff(piece)) + 1).tolist(), len(self)]
        with ThreadPoolExecutor(_THREADS) as pool:
            parts = (self[slice(*ends)] for ends in pairwise(edges))
            return list(pool.map(lambda part: work(part._joined(head)), parts))

    def first_bytes(self) -> Times:
        """A line feed for an empty line."""
        found, has_one = np.full(len(self), 10), self.lengths > 0
        found[has_one] = _codes(self._text)[self._starts[has_one]]
        return found

    def beginnings(self, separator: str) -> np.ndarray | None:
        """A row of bytes for each line, as many as the first line's first cell and separator."""
        width = self[0].encode().find(separator.encode()) + 1
        if not 0 < width <= min(self.lengths.min(), _WIDEST_BEGINNING):
            return None
        return np.asarray(sliding_window_view(_codes(self._text), width)[self._starts])

    def outline(self, separator: str, position: int) -> Outline:
        def of_piece(text: bytes) -> Outline:
            codes = _codes(text)
            starts, is_edge = np.append(0, np.flatnonzero(codes == 10) + 1), codes == ord(separator)
            before = _counts_before(is_edge, starts)
            cells, starts = np.diff(before) + 1, starts[:-1]
            if position:
                edges = np.append(np.flatnonzero(is_edge) + 1, 0)
                starts = edges[np.minimum(before[:-1] + position - 1, len(edges) - 1)]
            return Outline(cells, np.where(cells > position, codes[starts], 0))

        return Outline(*map(np.concatenate, zip(*self.by_piece(of_piece), strict=True)))

    def _joined(self, head: bytes) -> bytes:
        gaps = np.flatnonzero(self._starts[1:] != self._ends[:-1] + 1)
        starts = [*self._starts[:1].tolist(), *self._starts[gaps + 1].tolist()]
        ends = [*self._ends[gaps].tolist(), *self._ends[-1:].tolist()]
        view = memoryview(self._text)
        runs = [view[start:end] for start, end in zip(starts, ends, strict=True)]
        return b"\n".join([*[head] * bool(head), *runs, b""])


def _counts_before(is_counted: Mask, places: Times) -> Times:
    """A running count, taken 64 at a time."""
    words = np.append(np.packbits(is_counted, bitorder="little"), np.zeros(16, np.uint8))
    words = words[: len(words) // 8 * 8].view("<u8")
    word, bit = np.divmod(places, 64)
    from_there = np.bitwise_count(words[word] >> bit.astype(np.uint64))
    return np.asarray(np.cumsum(np.bitwise_count(words), dtype=np.int64)[word] - from_there)


def _codes(text: bytes) -> np.ndarray:
    return np.frombuffer(text, np.uint8)
