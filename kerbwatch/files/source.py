"""A user's file or DataFrame: its options, its bytes, and the remarks and errors about it."""

import gzip
import io
import logging
import shlex
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from kerbwatch.config.reading import ReadOptions
from kerbwatch.model.errors import InputError
from kerbwatch.model.table import Times

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("kerbwatch")

MB = 2**20
MAX_BYTES = 2048 * MB  # unpacked; ten years of five-minute spectra take under half of it
MAX_LINE_BYTES = 4 * MB
MAX_LINES = 30_000_000
MAX_COLUMNS = 50_000
MAX_EXPANSION = 100  # real tables compress 3 to 30 times
SMALL_FILE_BYTES = 32 * MB  # up to this size, any expansion is allowed and no progress is logged

# A DataFrame's rows get the line numbers that they would have in a CSV file, under the headings.
FRAME_FIRST_LINE = 2

_GZIP_SIGNATURE = b"\x1f\x8b"
_SIGNATURES_WITHOUT_LINES = (b"PK", b"\xd0\xcf", b"PAR1\x15")  # .xlsx, .xls and Parquet


@dataclass(slots=True)
class Interpretation:
    """How a file was understood, in words for the user. Its reader fills this in."""

    format: str = ""  # like "TSI NanoScan export"
    zone: str = ""  # with its evidence, like "UTC+1 (from the title)" or "UTC (assumed)"
    stamp: str = ""  # likewise, like "end (from --stamp)"
    used: dict[str, str] = field(default_factory=dict)  # the quantity under each heading
    ignored: list[str] = field(default_factory=list)  # headings
    has_times: bool = True


@dataclass(slots=True)
class Source:
    """A file or a DataFrame to read, with the user's options and the remarks made on it.

    With a `frame`, nothing is opened, and `path` is only its name in messages.
    """

    path: Path
    options: ReadOptions = field(default_factory=ReadOptions)
    notes: list[str] = field(default_factory=list)  # what was assumed, or went unused
    period_ms: tuple[int, int] | None = None  # the period over which a weekly profile repeats
    frame: "pd.DataFrame | None" = field(default=None, compare=False, repr=False)
    understood: Interpretation = field(default_factory=Interpretation, compare=False)
    used_options: set[tuple[str, object]] = field(default_factory=set, compare=False)

    def fail(self, line: int | None, message: str) -> NoReturn:
        """Raise an `InputError` that names the source and, if there is one, the line."""
        if not line or (self.frame is not None and line < FRAME_FIRST_LINE):
            raise InputError(f"{self.path}: {message}")
        raise InputError(f"{self.path}, {self.describe_lines([line])}: {message}")

    def describe_lines(self, lines: Sequence[int] | Times) -> str:
        """Name the first few lines. A DataFrame has rows, which count from 0 as in `iloc`."""
        numbers = sorted(map(int, lines))
        if self.frame is None:
            return f"line {listed(numbers, 3)}"
        return f"row {listed([number - FRAME_FIRST_LINE for number in numbers], 3)}"

    def note(self, text: str) -> None:
        """Add a remark for the user, unless it has been made already."""
        if text not in self.notes:
            self.notes.append(text)

    def note_rows(self, lines: Sequence[int] | Times, what: str) -> None:
        """Add a remark like "3 rows left out (line 4, 7, 9)", if there are any lines."""
        if len(lines):
            count = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
            self.note(f"{count} {what} ({self.describe_lines(lines)})")

    def mark_used(self, option: str, entry: object = None) -> None:
        """Record that an option, if it was given, was applied or agrees with the file.

        `option` is a field of `ReadOptions`. For one that may be repeated, `entry` is the item of
        that field that was used.
        """
        self.used_options.add((option, entry))

    def read_pieces(self) -> Iterator[bytes]:
        """Yield the file's bytes, unpacked if it is gzipped, a megabyte at a time."""
        try:
            if not self.path.is_file() and self.path.exists() and not self.path.is_fifo():
                self.fail(None, "this is not a file")
            with self.path.open("rb") as file:
                size = self.path.stat().st_size
                self.check_size(size, size)
                if size > SMALL_FILE_BYTES:
                    log.info("%s: reading %d MB", self.path, size // MB)
                if file.peek(2).startswith(_GZIP_SIGNATURE):
                    with gzip.open(file) as unpacked:  # a pipe has size 0
                        yield from self._read_within_limits(unpacked, size or MAX_BYTES)
                else:
                    yield from self._read_within_limits(file, MAX_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self.fail(None, f"its gzip packing is damaged ({error}); fetch it again")
        except OSError as error:
            self.fail(None, f"{error.strerror}; check the path and its permissions")

    def check_size(self, unpacked_bytes: int, packed_bytes: int) -> None:
        """Refuse a file that is too large, or that expands more than a real table does."""
        if unpacked_bytes > MAX_BYTES:
            self.fail(None, f"it holds more than {MAX_BYTES // MB} MB; split it")
        if unpacked_bytes > max(SMALL_FILE_BYTES, MAX_EXPANSION * packed_bytes):
            self.fail(
                None,
                f"it expands more than {MAX_EXPANSION} times, which no table of measurements does;"
                " if it is one, unpack it or save it as CSV",
            )

    def _read_within_limits(self, file: io.BufferedIOBase, packed_bytes: int) -> Iterator[bytes]:
        """Read in chunks and check the limits after each, so that a refusal takes little memory."""
        length = 0
        has_lines = True
        line_count = 0
        open_line_bytes = 0  # the length so far of the line in which the last chunk ended
        while chunk := file.read(MB):
            if length == 0:
                has_lines = not chunk.startswith(_SIGNATURES_WITHOUT_LINES)
            length += len(chunk)
            self.check_size(length, packed_bytes)
            yield chunk
            if not has_lines:
                continue
            first_ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
            open_line_bytes += min(first_ends, default=len(chunk))
            if open_line_bytes > MAX_LINE_BYTES:
                limit = f"{MAX_LINE_BYTES // MB} MB"
                self.fail(line_count + 1, f"the line is longer than {limit}; is this a table?")
            if first_ends:
                open_line_bytes = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line_count += _count_lines(chunk)
            if line_count > MAX_LINES:
                self.fail(None, f"it has more than {MAX_LINES:,} lines; split it")


def _count_lines(chunk: bytes) -> int:
    codes = np.frombuffer(chunk, np.uint8)  # numpy counts ten times as fast as bytes.count
    return max((int(np.count_nonzero(codes == end)) for end in b"\n\r" if end in chunk), default=0)


def listed(items: Sequence[object], limit: int = 12) -> str:
    """Join the first few items for a message, and say how many more there are."""
    texts = [str(item) if isinstance(item, int) else quoted(str(item)) for item in items[:limit]]
    if len(items) > limit:
        return f"{', '.join(texts)} and {len(items) - limit} more"
    return ", ".join(texts)


def as_argument(text: str) -> str:
    """Quote a value in a suggested option, whole, so that a shell passes it on unchanged."""
    shown = "".join(character if character.isprintable() else " " for character in text)
    return shlex.quote(shown) if set(shown) & set('"$`\\!') else f'"{shown}"'


def quoted(text: str) -> str:
    """Quote a file's text for a message, shortened and without control characters."""
    shown = "".join(character if character.isprintable() else "?" for character in text[:80])
    return f'"{shown}…"' if len(text) > 80 else f'"{shown}"'
