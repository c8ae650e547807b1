"""Reads the archive: files that each hold readings and scans of one month, and never change.

An archived row stays in the store, with a short `Reference` in place of its blob. So the store
finds archived readings as it does any others, and knows what it lacks while a file is away.

The folder may be a link to another disk, and files may be moved away. A command that needs one then
names it. A flag or calibration waits, with a warning, and is applied within ten minutes of the
file's return. A file can only be read together with its store, or a backup of that.
"""

import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from kerbwatch.model.errors import InputError
from kerbwatch.model.time import format_date

FOLDER = "archive"  # beside the store
LISTED_KEY = "archive file "  # with a name after it, the store has a note for each file
SCHEMA = """
CREATE TABLE items (
    number INTEGER PRIMARY KEY, from_table TEXT, row_id INTEGER, site TEXT, instrument TEXT,
    from_ms INTEGER, to_ms INTEGER, revision INTEGER, checksum INTEGER, content BLOB);
PRAGMA user_version = 1;
"""
_MARK = b"@"
_LAYOUT = struct.Struct(">c4sII")
REFERENCE_BYTES = _LAYOUT.size  # shorter than any blob of readings


class Reference(NamedTuple):
    tag: bytes  # tells the files of one month apart
    number: int
    checksum: int

    def as_blob(self) -> bytes:
        return _LAYOUT.pack(_MARK, *self)


def is_reference(blob: bytes) -> bool:
    return len(blob) == REFERENCE_BYTES and blob[:1] == _MARK


def month_of(time_ms: int) -> str:
    return format_date(time_ms)[:7]


def file_name(month: str, tag: bytes) -> str:
    return f"{month}-{tag.hex()}.sqlite"


def tag_of(path: Path) -> bytes:
    return bytes.fromhex(path.stem.rpartition("-")[2])


def connect(path: Path) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    return sqlite3.connect(uri, uri=True, check_same_thread=False)


class Unreadable(InputError):
    """A file of the archive is missing or damaged."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(
            f"{path}: this file of the archive {problem}, and has readings of {path.name[:7]};"
            " put it back, or a copy of it"
        )
        self.name = path.name


class MonthFiles:
    """Fetches archived blobs. No file is kept open, so each may be moved away at any time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def content(self, blob: bytes, from_ms: int) -> bytes:
        """Return the blob of a row that starts at `from_ms`, from the archive if it is there."""
        if not is_reference(blob):
            return blob
        reference = Reference(*_LAYOUT.unpack(blob)[1:])
        path = self.folder / file_name(month_of(from_ms), reference.tag)
        with _opened(path) as sql:
            query = "SELECT CAST(content AS BLOB) FROM items WHERE number = ?"
            (content,) = sql.execute(query, (reference.number,)).fetchone() or (None,)
        if content is None or zlib.crc32(content) != reference.checksum:
            raise Unreadable(path, "is damaged")
        return bytes(content)

    def listed(
        self, table: str, has_wanted: Callable[[int, int], bool]
    ) -> Iterator[dict[str, Any]]:
        """Yield by column the store's rows for what the files hold, if their ids are wanted."""
        query = (
            "SELECT number, checksum, row_id, site, instrument, from_ms, to_ms, revision FROM items"
            " WHERE from_table = ?"
        )
        for path in sorted(self.folder.glob(f"????-??-{'[0-9a-f]' * 8}.sqlite")):
            items = []
            with suppress(Unreadable), _opened(path) as sql:
                items = sql.execute(query, (table,)).fetchall()
            for number, checksum, row_id, site, instrument, from_ms, to_ms, revision in items:
                if has_wanted(row_id, row_id):
                    blob = Reference(tag_of(path), number, checksum).as_blob()
                    row = {"id": row_id, "site": site, "instrument": instrument}
                    row |= {"time_ms": from_ms, "from_ms": from_ms, "to_ms": to_ms}
                    row |= {"reach": (to_ms - from_ms).bit_length(), "revision": revision}
                    yield row | {"series": blob, "scan": blob}


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """SQLite's errors must not get out, or they would be taken for damage to the store."""
    try:
        if not path.exists():
            raise Unreadable(path, "is missing")
        with closing(connect(path)) as sql:
            yield sql
    except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
        raise Unreadable(path, f"cannot be read ({error})") from None
