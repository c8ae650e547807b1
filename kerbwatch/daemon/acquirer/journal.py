"""One site's journal: the instruments' raw bytes, and their readings in numbered blocks.

It is `journal-SITE.sqlite` in `STATE_DIR/STATION/real` (or `simulated`). Data is pruned after
`keep_journal`, and only once it has a receipt. Age is counted in hours of running, so a wrong clock
cannot cause early pruning. With under 64 MiB of free disk, confirmed data is pruned early.

A corrupt journal is renamed to `….corrupt-N`. Each unsent block that can still be read is copied to
the new one, but raw bytes are not. A damaged page usually costs 256 blocks, or three minutes.
"""

import asyncio
import logging
import lzma
import secrets
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import UNSET, Struct, UnsetType

from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer import journal_packs as packs
from kerbwatch.daemon.acquirer.journal_packs import BLOCKS, RAW, decode_records
from kerbwatch.daemon.acquirer.journal_packs import RawRecord as RawRecord
from kerbwatch.daemon.database import HOURS_TABLE, Database, open_read_only
from kerbwatch.model.amendments import PeriodFlag, Replacement
from kerbwatch.model.checks import Check
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import LogEntry
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Identity
from kerbwatch.model.scans import Scan

log = logging.getLogger("kerbwatch")

BLOCK_CELLS = 4000  # about 60 kB of JSON at most
_SCHEMA = """
CREATE TABLE blocks (number INTEGER PRIMARY KEY AUTOINCREMENT, written_ms INTEGER, content BLOB);
CREATE TABLE raw (id INTEGER PRIMARY KEY, written_ms INTEGER, last_block INTEGER, records BLOB);
"""
MIGRATIONS = (_SCHEMA, HOURS_TABLE, packs.PACK_TABLES)
_OLDEST_READABLE_FORMAT = 2
# A commit changes a few bytes on each of several pages, and SQLite writes those pages whole.
_PAGE_BYTES = 512
_CACHE_KIB = 256  # a journal is written and read at its ends; the default is 2000
_CHECKPOINT_BYTES = 4_096_000  # the write-ahead log's size, as with SQLite's usual pages
_MAX_UNPACKED_ROWS_TO_COPY = 10_000
_MAX_UNREADABLE_BLOCKS = 100_000  # a salvage gives up after this many in a row

EARLIER_IDS_KEY = "earlier ids"


class EarlierId(Struct, frozen=True):
    """An id that the journal had before a start of the acquirer, or before a restore.

    At any start, the file may be an old copy. The original then went on to use the numbers after
    `last`, and the processor would discard new blocks with those numbers as repeats. So later
    blocks are sent under a new id, numbered from 1. The blocks up to `last` keep this id, so that
    the processor does not store them twice.
    """

    id: str
    last: int
    copied_ms: int = 0  # when the backup was made, if it was restored from one


class BlockContent(Struct, frozen=True):
    """What one block holds, as it is stored. Fields that are not set are left out of the JSON.

    The sender adds the header that makes it a `Block`. As an `Entry` it is never split, so it must
    be small enough for one block.
    """

    replaces: Replacement | UnsetType = UNSET
    series: list[Series] | UnsetType = UNSET
    scans: list[Scan] | UnsetType = UNSET
    checks: list[Check] | UnsetType = UNSET
    marks: list[PeriodFlag] | UnsetType = UNSET
    identities: list[Identity] | UnsetType = UNSET
    log: list[LogEntry] | UnsetType = UNSET


Entry = Series | Scan | Check | PeriodFlag | Identity | BlockContent


class Commit(NamedTuple):
    """The blocks and raw bytes of one commit, already compressed as they will be on disk."""

    blocks: list[bytes]
    raw: bytes
    written_ms: int

    @classmethod
    def of(cls, entries: Iterable[Entry], raw: Sequence[RawRecord], now_ms: int) -> "Commit":
        """Group the entries into blocks, and compress them and the raw records."""
        blocks = [
            zlib.compress(msgspec.json.encode(block)) for block in _group_into_blocks(entries)
        ]
        return cls(blocks, zlib.compress(msgspec.msgpack.encode(raw)) if raw else b"", now_ms)

    @property
    def size(self) -> int:
        return len(self.raw) + sum(map(len, self.blocks))


class Journal(Database):
    """A journal that is open for writing. Call its methods through `run` or `transact`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, MIGRATIONS, _PAGE_BYTES)

    def _is_ready_for_new_page_size(self) -> bool:
        """An older journal is copied only once it is packed, when little is left to copy."""
        counts = (packs.unpacked_count(self.sql, table) for table in (BLOCKS, RAW))
        return max(counts) <= _MAX_UNPACKED_ROWS_TO_COPY

    def _on_open(self) -> None:
        (page_bytes,) = self.sql.execute("PRAGMA page_size").fetchone()
        self.sql.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_BYTES // page_bytes}")
        self.sql.execute("PRAGMA secure_delete = OFF")  # or each freed page is written once more
        self.sql.execute(f"PRAGMA cache_size = {-_CACHE_KIB}")
        self.id = self.get_value("id", "") or self.assign_new_id()
        self._unsaved_earlier_ids = ""

    def start_new_id(self) -> None:
        """Give the blocks that are written from now on an id of their own. See `EarlierId`.

        It is saved with the first of them, so this works on a full disk.
        """
        earlier, last = self.earlier_ids(), self.last()
        if last > (earlier[-1].last if earlier else 0):
            earlier.append(EarlierId(self.id, last))
        # Of the ids whose blocks are all pruned, the last still tells where the next one begins.
        pruned = sum(one.last < self.oldest() for one in earlier)
        self._unsaved_earlier_ids = msgspec.json.encode(earlier[max(pruned - 1, 0) :]).decode()
        self.id = secrets.token_hex(8)

    def earlier_ids(self) -> list[EarlierId]:
        """Return the ids that the journal had before its present one, the oldest first."""
        text = self._unsaved_earlier_ids or self.get_value(EARLIER_IDS_KEY, "[]")
        return msgspec.json.decode(text, type=list[EarlierId])

    def _salvage(self, corrupt: sqlite3.Connection) -> None:
        """Copy the key-value table, and every block without a receipt that can still be read."""
        notes: dict[str, int | str] = {}
        with suppress(sqlite3.DatabaseError):
            notes = dict(corrupt.execute("SELECT key, value FROM notes WHERE key != 'id'"))
        notes.pop(EARLIER_IDS_KEY, None)  # the blocks are about to be numbered anew
        for key, value in notes.items():
            self.set_value(key, value)
        receipt = int(notes.get("receipt", 0))
        # The new journal's numbers go on from the receipt.
        self.sql.execute("INSERT INTO sqlite_sequence VALUES ('blocks', ?)", (receipt,))
        last_readable = receipt
        # Packs stay packed, as a long backlog might not fit on the disk otherwise.
        for pack in packs.readable_block_packs(corrupt, receipt):
            first = self.last() + 1
            last = first + pack.last - pack.first
            packs.insert_pack(
                self.sql, BLOCKS, pack._replace(first=first, last=last, last_block=last)
            )
            self.sql.execute("UPDATE sqlite_sequence SET seq = ? WHERE name = 'blocks'", (last,))
            last_readable = pack.last
        # Blocks are read one at a time, so that a damaged page costs only the blocks on it.
        query = "SELECT number, written_ms, content FROM blocks WHERE number >= ? LIMIT 1"
        last_tried = last_readable
        while last_tried - last_readable < _MAX_UNREADABLE_BLOCKS:
            try:
                row = corrupt.execute(query, (last_tried + 1,)).fetchone()
                if row is None:
                    break
                number, written_ms, content = row
                zlib.decompress(content)
            except (sqlite3.DatabaseError, zlib.error, TypeError):
                last_tried += 1
            else:
                last_tried = last_readable = max(number, last_tried + 1)
                self.write([Commit([content], b"", written_ms)])
        log.warning("%s: %d unsent blocks were saved from it", self.path, self.last() - receipt)

    def assign_new_id(self) -> str:
        """Store and return a new random id, under which no block has a receipt yet."""
        identity = secrets.token_hex(8)
        self.set_value("id", identity)
        self.set_value("receipt", 0)
        self.delete_value(EARLIER_IDS_KEY)
        self.id, self._unsaved_earlier_ids = identity, ""
        return identity

    def append(self, entries: Iterable[Entry], raw: Sequence[RawRecord], now_ms: int) -> int:
        """Write the entries and raw records as one commit. Return the last block's number."""
        return self.write([Commit.of(entries, raw, now_ms)])

    def write(self, commits: Iterable[Commit]) -> int:
        """Write the commits, and return the last block's number."""
        if self._unsaved_earlier_ids and self.get_value("id", "") != self.id:
            self.set_value("id", self.id)
            self.set_value(EARLIER_IDS_KEY, self._unsaved_earlier_ids)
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
        """Return the number of the last block that was ever written, or 0."""
        row = self.sql.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
        return int(row[0]) if row else 0

    def oldest(self) -> int:
        """Return the number of the first block that is left, or of the next one if none is."""
        return packs.first_key(self.sql, BLOCKS) or self.last() + 1

    def blocks(self, first: int, last: int) -> list[tuple[int, bytes]]:
        """Return the number and the JSON content of each block from `first` to `last`."""
        packed = packs.packed_blocks(self.sql, first, last)
        rows = self.sql.execute(
            "SELECT number, content FROM blocks WHERE number BETWEEN ? AND ?", (first, last)
        )
        return packed + [(number, zlib.decompress(content)) for number, content in rows]

    def raw(self) -> Iterator[RawRecord]:
        """Yield all raw records, in the order in which they were written."""
        for row in packs.read_rows(self.sql, RAW):
            yield from decode_records(row.content)

    async def pack(self) -> bool:
        """Make the next pack of blocks and of raw bytes. Return False if neither was due."""
        was_due = False
        for table in (BLOCKS, RAW):
            if rows := await self.run(packs.rows_to_pack, self.sql, table):
                # Compressing takes a while, so it has another thread, and commits go on meanwhile.
                pack = await asyncio.to_thread(packs.make_pack, table, rows)
                await self.run(packs.replace_rows, self.sql, table, pack)
                was_due = True
        return was_due

    def free_page_bytes(self) -> int:
        """Return the space inside the file that packing and pruning have freed for reuse."""
        query = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
        return int(self.sql.execute(query).fetchone()[0])

    def prune(self, receipt: int, before_ms: int) -> None:
        """Save the receipt, and delete a batch of the old rows that it covers."""
        self.set_value("receipt", receipt)
        for table in (BLOCKS, RAW):
            packs.prune_rows(self.sql, table, receipt, before_ms)


class JournalReader:
    """Reads a journal while its acquirer may be running."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self._sql = sql

    def pruned_until_ms(self) -> int | None:
        """Return when the oldest remaining raw bytes were written, or None if none were pruned."""
        row = packs.next_written(self._sql, RAW, after=0)
        return row[1] if row and row[0] > 1 else None

    def raw(self, from_ms: int, to_ms: int) -> Iterator[list[RawRecord]]:
        """Yield the raw records of each commit that was written in the period."""
        for row in packs.read_rows(self._sql, RAW, written_ms=(from_ms, to_ms)):
            yield decode_records(row.content)

    def scans(self, from_ms: int, to_ms: int) -> Iterator[Scan]:
        """Yield the scans that were written in the period."""
        for row in packs.read_rows(self._sql, BLOCKS, written_ms=(from_ms, to_ms)):
            if row.content.startswith(b'{"scans"'):  # saves decoding all the other blocks
                yield from msgspec.json.decode(row.content, type=BlockContent).scans or ()


@contextmanager
def read_journal(path: Path) -> Iterator[JournalReader]:
    with open_read_only(path, len(MIGRATIONS), _OLDEST_READABLE_FORMAT) as sql:
        try:
            yield JournalReader(sql)
        except (zlib.error, lzma.LZMAError):
            raise InputError(f"{path}: a part of it is damaged; choose another period") from None


def journal_path(station: Station, site: str) -> Path:
    return station.data_dir / f"journal-{site}.sqlite"


def _group_into_blocks(entries: Iterable[Entry]) -> Iterator[BlockContent]:
    """Series share blocks of up to `BLOCK_CELLS` cells. Any other entry gets a block of its own."""
    pending: list[Series] = []
    for entry in entries:
        if isinstance(entry, Series):
            for piece in entry.split_rows(BLOCK_CELLS):
                if pending and sum(series.cells for series in pending) + piece.cells > BLOCK_CELLS:
                    yield BlockContent(series=pending)
                    pending = []
                pending.append(piece)
        elif isinstance(entry, Scan):
            yield BlockContent(scans=[entry])
        elif isinstance(entry, Check):
            yield BlockContent(checks=[entry])
        elif isinstance(entry, PeriodFlag):
            yield BlockContent(marks=[entry])
        elif isinstance(entry, Identity):
            yield BlockContent(identities=[entry])
        else:
            yield entry
    if pending:
        yield BlockContent(series=pending)
