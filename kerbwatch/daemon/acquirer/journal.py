"""One site's journal: the raw bytes, and the readings in numbered blocks until they are safe."""

import logging
import secrets
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import HOURS, Database, reading
from kerbwatch.model.amendments import Mark, Replacement
from kerbwatch.model.checks import Check
from kerbwatch.model.readings import Series
from kerbwatch.model.scans import Scan

log = logging.getLogger("kerbwatch")

# Instrument, time, what it is (see `Raw`), bytes.
RawRecord = tuple[str, int, str, bytes]

BLOCK_CELLS = 4000  # about 60 kB of JSON at most
_PRUNED_AT_ONCE = 5000
_SCHEMA = """
CREATE TABLE blocks (number INTEGER PRIMARY KEY AUTOINCREMENT, written_ms INTEGER, content BLOB);
CREATE TABLE raw (id INTEGER PRIMARY KEY, written_ms INTEGER, last_block INTEGER, records BLOB);
"""
STEPS = (_SCHEMA, HOURS)
_READ_AT_ONCE = 500
_MOST_UNREADABLE = 100_000  # blocks in a row, after which a salvage gives up


class Revised(NamedTuple):
    """A period's readings anew. They stay in one block, so there must be few enough."""

    replaces: Replacement
    series: list[Series]
    scans: list[Scan]


Entry = Series | Scan | Check | Mark | Revised


class Packed(NamedTuple):
    """One commit, as small as it will be on disk."""

    blocks: list[bytes]
    raw: bytes
    written_ms: int

    @classmethod
    def of(cls, taken: Iterable[Entry], raw: Sequence[RawRecord], now_ms: int) -> "Packed":
        blocks = [zlib.compress(msgspec.json.encode(block)) for block in _blocks(taken)]
        return cls(blocks, zlib.compress(msgspec.msgpack.encode(raw)) if raw else b"", now_ms)

    @property
    def size(self) -> int:
        return len(self.raw) + sum(map(len, self.blocks))


class Journal(Database):
    """Methods other than the constructor are transactions, for `run`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, STEPS)

    def _begin(self) -> None:
        self.id = self.recall("id", "") or self.rename()

    def _salvage(self, damaged: sqlite3.Connection) -> None:
        """The notes, and each block without a receipt that can still be read."""
        notes: dict[str, int | str] = {}
        with suppress(sqlite3.DatabaseError):
            notes = dict(damaged.execute("SELECT key, value FROM notes WHERE key != 'id'"))
        number = found = receipt = int(notes.get("receipt", 0))
        for key, value in notes.items():
            self.note(key, value)
        self.sql.execute("INSERT INTO sqlite_sequence VALUES ('blocks', ?)", (receipt,))
        query = "SELECT number, written_ms, content FROM blocks WHERE number >= ? LIMIT 1"
        while number - found < _MOST_UNREADABLE:
            try:
                if (row := damaged.execute(query, (number + 1,)).fetchone()) is None:
                    break
                zlib.decompress(row[2])
            except (sqlite3.DatabaseError, zlib.error, TypeError):
                number += 1
            else:
                number = found = max(row[0], number + 1)
                self.write([Packed([row[2]], b"", row[1])])
        log.warning("%s: %d unsent blocks were saved from it", self.path, self.last() - receipt)

    def rename(self) -> str:
        """Takes a new identity, under which no block has a receipt yet."""
        identity = secrets.token_hex(8)
        self.note("id", identity)
        self.note("receipt", 0)
        return identity

    def append(self, taken: Iterable[Entry], raw: Sequence[RawRecord], now_ms: int) -> int:
        return self.write([Packed.of(taken, raw, now_ms)])

    def write(self, commits: Iterable[Packed]) -> int:
        """Returns the number of the last block."""
        for blocks, raw, written_ms in commits:
            self.sql.executemany(
                "INSERT INTO blocks (written_ms, content) VALUES (?, ?)",
                ((written_ms, block) for block in blocks),
            )
            if raw:
                self.sql.execute(
                    "INSERT INTO raw (written_ms, last_block, records) VALUES (?, ?, ?)",
                    (written_ms, self.last(), raw),
                )
        return self.last()

    def last(self) -> int:
        row = self.sql.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
        return int(row[0]) if row else 0

    def oldest(self) -> int:
        return int(
            self.sql.execute("SELECT min(number) FROM blocks").fetchone()[0] or self.last() + 1
        )

    def blocks(self, first: int, last: int) -> list[tuple[int, bytes]]:
        """Each block's number, and what it holds as a JSON object."""
        rows = self.sql.execute(
            "SELECT number, content FROM blocks WHERE number BETWEEN ? AND ?", (first, last)
        )
        return [(number, zlib.decompress(content)) for number, content in rows]

    def raw(self) -> Iterator[RawRecord]:
        for (records,) in self.sql.execute("SELECT records FROM raw ORDER BY id"):
            yield from _records(records)

    def spare_bytes(self) -> int:
        """The room inside the file that pruning has left."""
        query = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
        return int(self.sql.execute(query).fetchone()[0])

    def prune(self, receipt: int, before_ms: int) -> None:
        """Remembers the receipt, and drops some of what is both old and covered by it."""
        self.note("receipt", receipt)
        for table, key, block in (("blocks", "number", "number"), ("raw", "id", "last_block")):
            # Only from the start, so that the blocks that remain have no hole.
            rows = self.sql.execute(
                f"SELECT {key}, {block} <= ? AND written_ms < ? FROM {table} ORDER BY 1 LIMIT ?",
                (receipt, before_ms, _PRUNED_AT_ONCE),
            )
            through = 0
            for row, expired in rows:
                if not expired:
                    break
                through = row
            rows.close()
            self.sql.execute(f"DELETE FROM {table} WHERE {key} <= ?", (through,))


class JournalReader:
    """Reads a journal while its acquirer may be running."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self._sql = sql

    def pruned_until_ms(self) -> int | None:
        """When the first raw bytes that are left were written; None if none were ever pruned."""
        row = self._sql.execute("SELECT id, written_ms FROM raw ORDER BY id LIMIT 1").fetchone()
        return row[1] if row and row[0] > 1 else None

    def raw(self, from_ms: int, to_ms: int) -> Iterator[list[RawRecord]]:
        """Commit by commit, of those that were written in the period."""
        return map(_records, self._written("raw", "id", "records", from_ms, to_ms))

    def scans(self, from_ms: int, to_ms: int) -> Iterator[Scan]:
        for content in self._written("blocks", "number", "content", from_ms, to_ms):
            if (text := zlib.decompress(content)).startswith(b'{"scans"'):
                yield from msgspec.json.decode(text, type=dict[str, list[Scan]])["scans"]

    def _written(
        self, table: str, key: str, blob: str, from_ms: int, to_ms: int
    ) -> Iterator[bytes]:
        # A page at a time: one long read would keep the acquirer's log file from being emptied.
        row, (last,) = 0, self._sql.execute(f"SELECT max({key}) FROM {table}").fetchone()
        while page := self._sql.execute(
            f"SELECT {key}, {blob} FROM {table} WHERE {key} > ? AND {key} <= ?"
            " AND written_ms BETWEEN ? AND ? ORDER BY 1 LIMIT ?",
            (row, last, from_ms, to_ms, _READ_AT_ONCE),
        ).fetchall():
            row = page[-1][0]
            yield from (content for _, content in page)


@contextmanager
def read_journal(path: Path) -> Iterator[JournalReader]:
    with reading(path, len(STEPS)) as sql:
        yield JournalReader(sql)


def journal_path(station: Station, site: str) -> Path:
    return station.data_dir / f"journal-{site}.sqlite"


def _records(blob: bytes) -> list[RawRecord]:
    return msgspec.msgpack.decode(zlib.decompress(blob), type=list[RawRecord])


def _blocks(taken: Iterable[Entry]) -> Iterator[Mapping[str, object]]:
    block: list[Series] = []
    for one in taken:
        if isinstance(one, Revised):
            yield one._asdict()
            continue
        if not isinstance(one, Series):
            yield {{Scan: "scans", Check: "checks", Mark: "marks"}[type(one)]: [one]}
            continue
        for piece in one.pieces(BLOCK_CELLS):
            if block and sum(held.cells for held in block) + piece.cells > BLOCK_CELLS:
                yield {"series": block}
                block = []
            block.append(piece)
    if block:
        yield {"series": block}
