"""Millions of lines, without a string for each."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar, overload

import numpy as np

from kerbwatch.model.table import Mask, Times

T = TypeVar("T")

_PIECE_CHARACTERS = 4 * 2**20
_THREADS = min(os.cpu_count() or 1, 4)


class Outline(NamedTuple):
    """By line."""

    cells: Times
    first_character: Times  # of the cell that was asked for; 0 if there is no such cell


class Lines(Sequence[str]):
    def __init__(self, text: str, starts: Times, ends: Times) -> None:
        self._text, self._starts, self._ends = text, starts, ends

    @classmethod
    def split(cls, text: str) -> "Lines":
        def ends_in(start: int) -> Times:
            return start + np.flatnonzero(_codes(text[start : start + _PIECE_CHARACTERS]) == 10)

        ends = np.concatenate([*map(ends_in, range(0, len(text), _PIECE_CHARACTERS)), [len(text)]])
        return cls(text, np.append(0, ends[:-1] + 1), ends)

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Lines":
        if isinstance(lines, Lines):
            return lines
        lengths = np.array([len(line) for line in lines], np.int64)
        ends = np.cumsum(lengths + 1) - 1
        return cls("\n".join(lines), ends - lengths, ends)

    def __len__(self) -> int:
        return len(self._starts)

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice | Times) -> "Lines": ...
    def __getitem__(self, at: int | slice | Times) -> "str | Lines":
        if isinstance(at, slice | np.ndarray):
            return Lines(self._text, self._starts[at], self._ends[at])
        return self._text[self._starts[at] : self._ends[at]]

    def __iter__(self) -> Iterator[str]:
        spans = zip(self._starts.tolist(), self._ends.tolist(), strict=True)
        return (self._text[start:end] for start, end in spans)

    @property
    def lengths(self) -> Times:
        return self._ends - self._starts

    def by_piece(self, work: Callable[[str], T]) -> list[T]:
        """Does the work on the lines of a few megabytes at a time, joined, on several cores."""
        piece = self._starts // _PIECE_CHARACTERS
        edges = [0, *(np.flatnonzero(np.diff(piece)) + 1).tolist(), len(self)]
        with ThreadPoolExecutor(_THREADS) as pool:
            return list(pool.map(lambda ends: work(self[slice(*ends)]._joined()), pairwise(edges)))

    def first_characters(self) -> Times:
        """A line feed for an empty line, and a question mark for what is not in Latin-1."""
        found = np.full(len(self), 10)
        for start in range(0, len(self._text), _PIECE_CHARACTERS):
            stop = min(start + _PIECE_CHARACTERS, len(self._text))
            rows = slice(*np.searchsorted(self._starts, (start, stop)))
            found[rows] = _codes(self._text[start:stop])[self._starts[rows] - start]
        return found

    def outline(self, separator: str, position: int) -> Outline:
        def of_piece(text: str) -> Outline:
            codes = _codes(f"{text}\n")
            starts, is_edge = np.append(0, np.flatnonzero(codes == 10) + 1), codes == ord(separator)
            before = _counts_before(is_edge, starts)
            cells, starts = np.diff(before) + 1, starts[:-1]
            if position:
                edges = np.append(np.flatnonzero(is_edge) + 1, 0)
                starts = edges[np.minimum(before[:-1] + position - 1, len(edges) - 1)]
            return Outline(cells, np.where(cells > position, codes[starts], 0))

        return Outline(*map(np.concatenate, zip(*self.by_piece(of_piece), strict=True)))

    def _joined(self) -> str:
        gaps = np.flatnonzero(self._starts[1:] != self._ends[:-1] + 1)
        starts = [*self._starts[:1].tolist(), *self._starts[gaps + 1].tolist()]
        ends = [*self._ends[gaps].tolist(), *self._ends[-1:].tolist()]
        return "\n".join(self._text[start:end] for start, end in zip(starts, ends, strict=True))


def _counts_before(is_counted: Mask, places: Times) -> Times:
    """A running count, taken 64 at a time."""
    words = np.append(np.packbits(is_counted, bitorder="little"), np.zeros(16, np.uint8))
    words = words[: len(words) // 8 * 8].view("<u8")
    word, bit = np.divmod(places, 64)
    from_there = np.bitwise_count(words[word] >> bit.astype(np.uint64))
    return np.asarray(np.cumsum(np.bitwise_count(words), dtype=np.int64)[word] - from_there)


def _codes(text: str) -> np.ndarray:
    """One byte for each character."""
    return np.frombuffer(text.encode("latin-1", "replace"), np.uint8)
