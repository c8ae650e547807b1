"""A user's file: its bytes as text within stated limits, and what is to be said about it."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NoReturn

import numpy as np
import pandas as pd

from kerbwatch.config.reading import ReadOptions
from kerbwatch.model.errors import InputError
from kerbwatch.model.table import Times

log = logging.getLogger("kerbwatch")

MB = 2**20
LARGEST_BYTES = 2048 * MB  # unpacked; ten years of five-minute spectra take under half of it
LONGEST_LINE_BYTES = 4 * MB
MOST_LINES = 30_000_000
MOST_COLUMNS = 50_000
MOST_EXPANSION = 100  # tables shrink 3 to 30 times
SMALL_BYTES = 32 * MB  # up to here a file may expand as it likes, and is read without a word

# A DataFrame's rows get the line numbers that they would have in a CSV file, under the headings.
FRAME_FIRST_LINE = 2

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(slots=True)
class Source:
    """A file or a DataFrame to read, with the user's options and the remarks made on it.

    With a `frame`, nothing is opened, and `path` is only its name in messages.
    """

    path: Path
    options: ReadOptions = field(default_factory=ReadOptions)
    notes: list[str] = field(default_factory=list)  # what was assumed, or went unused
    period_ms: tuple[int, int] | None = None  # over which a weekly profile is laid
    frame: pd.DataFrame | None = field(default=None, compare=False, repr=False)

    def fail(self, line: int | None, message: str) -> NoReturn:
        """Raise an `InputError` that names the source and, if there is one, the line."""
        if not line or (self.frame is not None and line < FRAME_FIRST_LINE):
            raise InputError(f"{self.path}: {message}")
        raise InputError(f"{self.path}, {self.place([line])}: {message}")

    def place(self, lines: Sequence[int] | Times) -> str:
        """Name the first few lines. A DataFrame has rows, which count from 0 as in `iloc`."""
        numbers = sorted(map(int, lines))
        if self.frame is None:
            return f"line {listed(numbers, 3)}"
        return f"row {listed([number - FRAME_FIRST_LINE for number in numbers], 3)}"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_rows(self, lines: Sequence[int] | Times, what: str) -> None:
        if len(lines):
            count = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
            self.note(f"{count} {what} ({self.place(lines)})")

    def data(self) -> bytes:
        """Unpacked, if it is gzipped."""
        try:
            if not self.path.is_file() and self.path.exists() and not self.path.is_fifo():
                self.fail(None, "this is not a file")
            with self.path.open("rb") as file:
                size = self.path.stat().st_size
                self.refuse_size(size, size)
                if size > SMALL_BYTES:
                    log.info("%s: reading %d MB", self.path, size // MB)
                if not file.peek(2).startswith(b"\x1f\x8b"):
                    return self._within_limits(file, LARGEST_BYTES)
                with gzip.open(file) as unpacked:
                    return self._within_limits(unpacked, size or LARGEST_BYTES)  # type: ignore[arg-type]
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self.fail(None, f"its gzip packing is damaged ({error}); fetch it again")
        except OSError as error:
            self.fail(None, f"{error.strerror}; check the path and its permissions")

    def refuse_size(self, unpacked: int, packed: int) -> None:
        if unpacked > LARGEST_BYTES:
            self.fail(None, f"it holds more than {LARGEST_BYTES // MB} MB; split it")
        if unpacked > max(SMALL_BYTES, MOST_EXPANSION * packed):
            self.fail(
                None,
                f"it expands more than {MOST_EXPANSION} times, which no table of measurements does;"
                " if it is one, unpack it or save it as CSV",
            )

    def text(self, data: bytes) -> bytes:
        """In UTF-8, with Unix line ends."""
        encoding = self.options.encoding or _marked_encoding(data)
        if encoding or not data.isascii():
            data = self._decoded(data, encoding).lstrip("\ufeff").encode("utf-8", "replace")
        text = data.rstrip(b"\0\x1a")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in text[:4096]:
            self.fail(None, "this is neither a table of text nor an Excel workbook; save it as CSV")
        # As a logger leaves after a power cut.
        return text.replace(b"\0", "\ufffd".encode()) if b"\0" in text else text

    def _decoded(self, data: bytes, encoding: str) -> str:
        try:
            return data.decode(encoding or "utf-8")
        except UnicodeError:
            if encoding:
                self.fail(None, f"it is not {encoding} text; name its encoding with --encoding")
            self.note("not UTF-8, so read as Windows-1252; --encoding names another")
            return data.decode("cp1252", "replace")

    def _within_limits(self, file: IO[bytes], packed: int) -> bytes:
        """The limits are met while reading, so that a refusal is quick and takes little memory."""
        data, lines, line_bytes = io.BytesIO(), 0, 0
        while chunk := file.read(MB):
            is_workbook = (data.getbuffer()[:2].tobytes() or chunk[:2]) in (b"PK", b"\xd0\xcf")
            data.write(chunk)
            self.refuse_size(data.tell(), packed)
            if is_workbook:
                continue
            ends = [at for end in b"\n\r" if (at := chunk.find(end)) >= 0]
            if line_bytes + min(ends, default=len(chunk)) > LONGEST_LINE_BYTES:
                limit = f"{LONGEST_LINE_BYTES // MB} MB"
                self.fail(lines + 1, f"the line is longer than {limit}; is this a table?")
            last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line_bytes = len(chunk) - last - 1 if ends else line_bytes + len(chunk)
            if (lines := lines + _count_lines(chunk)) > MOST_LINES:
                self.fail(None, f"it has more than {MOST_LINES:,} lines; split it")
        return data.getvalue()


def _count_lines(chunk: bytes) -> int:
    codes = np.frombuffer(chunk, np.uint8)  # which counts ten times as fast as bytes do
    return max(int(np.count_nonzero(codes == end)) for end in b"\n\r")


def listed(items: Sequence[object], most: int = 12) -> str:
    """The first few, fit for a terminal."""
    texts = [str(item) if isinstance(item, int) else quoted(str(item)) for item in items[:most]]
    return ", ".join(texts) + (f" and {len(items) - most} more" if len(items) > most else "")


def quoted(text: str) -> str:
    shown = "".join(c if c.isprintable() else "?" for c in text[:80])
    return f'"{shown}{"…" * (len(text) > 80)}"'


def _marked_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:400]) / 4 and min(even, odd) < len(data[:400]) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return ""


def files_in(folder: Path) -> list[Path]:
    """Not those that are hidden, or that an editor or a transfer has in hand."""
    return sorted(
        path
        for path in folder.iterdir()
        if path.is_file()
        and not path.name.startswith((".", "~"))
        and not path.name.lower().endswith(("~", ".part", ".tmp", ".filepart", ".crdownload"))
    )
