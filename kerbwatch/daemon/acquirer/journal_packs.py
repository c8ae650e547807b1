"""Packs a journal's older rows, and reads rows whether or not they are packed.

A commit is too small to compress well. So some minutes of rows are later compressed together, and
become one row of `block_packs` or `raw_packs`. A table's packs always come before its other rows.

The newest rows are in the tables `blocks` (JSON) and `raw` (MessagePack), each compressed with
zlib. A pack has up to 256 rows. Its `content` is MessagePack compressed with xz: a map of columns,
in which a `steps` column holds each number minus the one before. Its last row has the key `last`,
and any before `first` have been pruned. tests/support/journals.py is a short reader.

A journal from a release that did not pack is packed while the acquirer runs, which takes a day and
a half for a month of data. The next start copies the file once, before measuring, which gives the
free space back and halves the writing. That needs twice the packed size free, or it waits for a
later start.
"""

import lzma
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import msgspec

# The instrument, the time, the kind of record (see `Raw`), and the bytes.
RawRecord = tuple[str, int, str, bytes]

# One damaged byte spoils a whole pack, and larger packs would save little more.
PACK_ROWS = 256
_PACK_BYTES = 256 * 2**10  # before compression
UNPACKED_ROWS = 64  # the newest are about to be sent, and the next raw id follows from them
# The compressor needs twelve times its dictionary in memory. Four times this one would save 4 %.
_XZ_FILTERS = ({"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 64 * 2**10, "pb": 0},)
_PAGE_ROWS = 500
_PRUNE_BATCH_ROWS = 5000
_ANY_MS = (-(2**63), 2**63 - 1)
_MAX_UNREADABLE_KEYS = 500_000  # a salvage gives up after this many in a row
_DAMAGED_BLOB = (zlib.error, lzma.LZMAError, msgspec.DecodeError, TypeError)


class Table(NamedTuple):
    """The names of a table, of its columns, and of the table of its packs."""

    name: str
    key: str
    last_block: str
    content: str
    packs: str

    @property
    def select(self) -> str:
        return f"SELECT {self.key}, written_ms, {self.last_block}, {self.content} FROM {self.name}"


BLOCKS = Table("blocks", "number", "number", "content", "block_packs")
RAW = Table("raw", "id", "last_block", "records", "raw_packs")
PACK_TABLES = "".join(
    f"CREATE TABLE {table.packs} (last INTEGER PRIMARY KEY, first INTEGER, from_ms INTEGER,"
    " to_ms INTEGER, last_block INTEGER, content BLOB);"
    for table in (BLOCKS, RAW)
)


class Row(NamedTuple):
    """A block, or the raw records of one commit."""

    key: int
    written_ms: int
    last_block: int  # the receipt that allows it to be pruned
    content: bytes  # a block's JSON, or the records' MessagePack


class Pack(NamedTuple):
    """The rows with the keys `first` to `last`. `content` may begin with some that were pruned."""

    last: int
    first: int
    from_ms: int  # the earliest and the latest time at which one of them was written
    to_ms: int
    last_block: int
    content: bytes


class _BlockColumns(msgspec.Struct):
    written_steps_ms: list[int]  # each time minus the one before, which compresses better
    blocks: list[bytes]


class _RawColumns(msgspec.Struct):
    # For each commit.
    written_steps_ms: list[int]
    last_block_steps: list[int]
    record_counts: list[int]
    # For each record.
    instruments: list[str]
    time_steps_ms: list[int]
    kinds: list[str]
    data: list[bytes]


def read_rows(
    sql: sqlite3.Connection,
    table: Table,
    written_ms: tuple[int, int] = _ANY_MS,
    skip_damaged: bool = False,
) -> Iterator[Row]:
    """Yield the rows that were written in a period, which includes both its ends.

    The journal may have any format, and its acquirer may be packing it meanwhile.
    """
    from_ms, to_ms = written_ms
    skipped = _DAMAGED_BLOB if skip_damaged else ()
    after = 0
    # Rows that are written from now on are left out. Only a salvage leaves nothing but packs.
    (last,) = sql.execute(f"SELECT max({table.key}) FROM {table.name}").fetchone()
    if last is None:
        last = _last_packed(sql, table)
    # One long read would keep the acquirer's write-ahead log from being emptied, so use pages.
    while after < last:
        if pack := _next_pack(sql, table, after, written_ms):
            with suppress(*skipped):
                rows = [row for row in unpack(table, pack) if after < row.key <= last]
                yield from (row for row in rows if from_ms <= row.written_ms <= to_ms)
            after = pack.last
            continue
        page = sql.execute(
            f"{table.select} WHERE {table.key} > ? AND {table.key} <= ?"
            " AND written_ms BETWEEN ? AND ? ORDER BY 1 LIMIT ?",
            (after, last, from_ms, to_ms, _PAGE_ROWS),
        ).fetchall()
        if _next_pack(sql, table, after, written_ms):  # rows were packed between the two reads
            continue
        if not page:
            return
        for row in page:
            with suppress(*skipped):
                yield _decompressed(Row(*row))
        after = page[-1][0]


def next_written(sql: sqlite3.Connection, table: Table, after: int) -> tuple[int, int] | None:
    """Return the key of the first row after a key, and when it was written, or None.

    If that row is in a damaged pack, the time is the latest that it can have.
    """
    # The rows are read before the packs, so that none is missed if it is packed meanwhile.
    query = f"SELECT {table.key}, written_ms FROM {table.name} WHERE {table.key} > ? ORDER BY 1"
    found: tuple[int, int] | None = sql.execute(f"{query} LIMIT 1", (after,)).fetchone()
    if pack := _next_pack(sql, table, after):
        found = max(pack.first, after + 1), pack.to_ms
        with suppress(*_DAMAGED_BLOB):
            found = next(row[:2] for row in unpack(table, pack) if row.key > after)
    return found


def packed_blocks(sql: sqlite3.Connection, first: int, last: int) -> list[tuple[int, bytes]]:
    """Return the number and the JSON of each packed block from `first` to `last`."""
    blocks: list[tuple[int, bytes]] = []
    while first <= last and (pack := _next_pack(sql, BLOCKS, first - 1)) and pack.first <= last:
        rows = unpack(BLOCKS, pack)
        blocks += [(row.key, row.content) for row in rows if first <= row.key <= last]
        first = pack.last + 1
    return blocks


def first_key(sql: sqlite3.Connection, table: Table) -> int | None:
    """Return the key of the oldest row, or None if there is none."""
    (key,) = sql.execute(
        f"SELECT coalesce((SELECT first FROM {table.packs} ORDER BY last LIMIT 1),"
        f" (SELECT min({table.key}) FROM {table.name}))"
    ).fetchone()
    return None if key is None else int(key)


def unpacked_count(sql: sqlite3.Connection, table: Table) -> int:
    """Return the number of rows that are not packed, without reading them."""
    highest, lowest = (f"(SELECT {end}({table.key}) FROM {table.name})" for end in ("max", "min"))
    return int(sql.execute(f"SELECT coalesce({highest} - {lowest} + 1, 0)").fetchone()[0])


def rows_to_pack(sql: sqlite3.Connection, table: Table) -> list[Row]:
    """Return the rows for the next pack, or none if there are too few to fill it."""
    is_due = unpacked_count(sql, table) >= PACK_ROWS + UNPACKED_ROWS
    return oldest_unpacked(sql, table) if is_due else []


def oldest_unpacked(sql: sqlite3.Connection, table: Table) -> list[Row]:
    """Return the rows for the next pack, still compressed."""
    rows: list[Row] = []
    size = 0
    with closing(sql.execute(f"{table.select} ORDER BY 1 LIMIT ?", (PACK_ROWS,))) as cursor:
        for row in map(Row._make, cursor):
            if rows and (row.key != rows[-1].key + 1 or size >= _PACK_BYTES):
                break
            rows.append(row)
            size += len(row.content) if isinstance(row.content, bytes) else 0
    return rows


def make_pack(table: Table, compressed_rows: Sequence[Row]) -> Pack:
    """Pack the first of the rows, and as many after it as fit. This needs no database."""
    rows: list[Row] = []
    commits: list[list[RawRecord]] = []
    size = 0
    with suppress(*_DAMAGED_BLOB):
        for row in map(_decompressed, compressed_rows):
            if table is RAW:
                commits.append(decode_records(row.content))
            rows.append(row)
            size += len(row.content)
            if size >= _PACK_BYTES:
                break
    if not rows:
        # A damaged row becomes a damaged pack, so that it stops only those who need to read it.
        key, written_ms, last_block, content = compressed_rows[0]
        return Pack(key, key, written_ms, written_ms, last_block, content)

    times_ms = [row.written_ms for row in rows]
    columns: _BlockColumns | _RawColumns
    if table is RAW:
        records = [record for commit in commits for record in commit]
        columns = _RawColumns(
            _steps(times_ms),
            _steps([row.last_block for row in rows]),
            [len(commit) for commit in commits],
            [instrument for instrument, _, _, _ in records],
            _steps([time_ms for _, time_ms, _, _ in records]),
            [kind for _, _, kind, _ in records],
            [data for _, _, _, data in records],
        )
    else:
        columns = _BlockColumns(_steps(times_ms), [row.content for row in rows])
    content = lzma.compress(msgspec.msgpack.encode(columns), filters=_XZ_FILTERS)
    last_block = max(row.last_block for row in rows)
    return Pack(rows[-1].key, rows[0].key, min(times_ms), max(times_ms), last_block, content)


def replace_rows(sql: sqlite3.Connection, table: Table, pack: Pack) -> None:
    """Put a pack in the place of its rows, unless some were pruned since they were read."""
    (oldest,) = sql.execute(f"SELECT min({table.key}) FROM {table.name}").fetchone()
    if oldest == pack.first:
        # Deleting comes first, so that the pack fits even if the file cannot grow.
        sql.execute(f"DELETE FROM {table.name} WHERE {table.key} <= ?", (pack.last,))
        insert_pack(sql, table, pack)


def insert_pack(sql: sqlite3.Connection, table: Table, pack: Pack) -> None:
    sql.execute(f"INSERT INTO {table.packs} VALUES (?, ?, ?, ?, ?, ?)", pack)


@lru_cache(maxsize=1)  # a backlog is sent in reads that are smaller than a pack
def unpack(table: Table, pack: Pack) -> tuple[Row, ...]:
    """Return a pack's rows. Raise `LZMAError` if it is damaged."""
    plain = lzma.decompress(pack.content, lzma.FORMAT_XZ)
    if table is RAW:
        raw = msgspec.msgpack.decode(plain, type=_RawColumns)
        times_ms = accumulate(raw.time_steps_ms)
        records = zip(raw.instruments, times_ms, raw.kinds, raw.data, strict=True)
        contents = [msgspec.msgpack.encode(list(islice(records, n))) for n in raw.record_counts]
        steps_ms, last_blocks = raw.written_steps_ms, list(accumulate(raw.last_block_steps))
    else:
        blocks = msgspec.msgpack.decode(plain, type=_BlockColumns)
        contents, steps_ms, last_blocks = blocks.blocks, blocks.written_steps_ms, []
    keys = range(pack.last + 1 - len(contents), pack.last + 1)
    rows = map(Row, keys, accumulate(steps_ms), last_blocks or keys, contents)
    return tuple(row for row in rows if row.key >= pack.first)


def prune_rows(sql: sqlite3.Connection, table: Table, receipt: int, before_ms: int) -> None:
    """Delete a batch of the rows that have a receipt and were written before a time.

    Rows are deleted only from the start, so that those that remain have no hole.
    """
    deleted = 0
    while pack := _next_pack(sql, table, 0):
        if deleted >= _PRUNE_BATCH_ROWS:
            return
        if pack.last_block > receipt or pack.to_ms >= before_ms:
            _prune_within(sql, table, pack, receipt, before_ms)
            return
        sql.execute(f"DELETE FROM {table.packs} WHERE last = ?", (pack.last,))
        deleted += pack.last + 1 - pack.first
    last_expired = 0
    query = (
        f"SELECT {table.key}, {table.last_block} <= ? AND written_ms < ? FROM {table.name}"
        " ORDER BY 1 LIMIT ?"
    )
    with closing(sql.execute(query, (receipt, before_ms, _PRUNE_BATCH_ROWS))) as rows:
        for key, is_expired in rows:
            if not is_expired:
                break
            last_expired = key
    sql.execute(f"DELETE FROM {table.name} WHERE {table.key} <= ?", (last_expired,))


def readable_block_packs(corrupt: sqlite3.Connection, after: int) -> Iterator[Pack]:
    """Yield the packs that can still be read from a corrupt file, cut to those after a block."""
    try:
        if not _has_packs(corrupt):
            return
    except sqlite3.DatabaseError:
        return
    last_tried = last_readable = after
    while last_tried - last_readable < _MAX_UNREADABLE_KEYS:
        last_tried += 1
        with suppress(sqlite3.DatabaseError, *_DAMAGED_BLOB):
            query = "SELECT * FROM block_packs WHERE last >= ? LIMIT 1"
            row = corrupt.execute(query, (last_tried,)).fetchone()
            if row is None:
                return
            pack = Pack(*row)
            if keys := [row.key for row in unpack(BLOCKS, pack) if row.key > last_readable]:
                last_tried = last_readable = max(pack.last, last_tried)
                yield pack._replace(first=keys[0])


def decode_records(content: bytes) -> list[RawRecord]:
    return msgspec.msgpack.decode(content, type=list[RawRecord])


def _prune_within(
    sql: sqlite3.Connection, table: Table, pack: Pack, receipt: int, before_ms: int
) -> None:
    """Move a pack's start past its expired rows. Their space is freed with the whole pack."""
    if pack.from_ms >= before_ms:
        return
    with suppress(*_DAMAGED_BLOB):  # a damaged pack waits until all of it has expired
        rows = unpack(table, pack)
        kept = next(row for row in rows if row.last_block > receipt or row.written_ms >= before_ms)
        if kept.key > pack.first:
            from_ms = min(row.written_ms for row in rows if row.key >= kept.key)
            to_ms = max(row.written_ms for row in rows if row.key >= kept.key)
            sql.execute(
                f"UPDATE {table.packs} SET first = ?, from_ms = ?, to_ms = ? WHERE last = ?",
                (kept.key, from_ms, to_ms, pack.last),
            )


def _next_pack(
    sql: sqlite3.Connection, table: Table, after: int, written_ms: tuple[int, int] = _ANY_MS
) -> Pack | None:
    """Return the first pack that has rows after a key, and may have some from the period."""
    if not _has_packs(sql):
        return None
    row = sql.execute(
        f"SELECT * FROM {table.packs} WHERE last > ? AND to_ms >= ? AND from_ms <= ?"
        " ORDER BY last LIMIT 1",
        (after, *written_ms),
    ).fetchone()
    return Pack(*row) if row else None


def _last_packed(sql: sqlite3.Connection, table: Table) -> int:
    if not _has_packs(sql):
        return 0
    return int(sql.execute(f"SELECT max(last) FROM {table.packs}").fetchone()[0] or 0)


def _has_packs(sql: sqlite3.Connection) -> bool:
    """Return whether the journal's format has the tables of packs."""
    query = "SELECT 1 FROM sqlite_master WHERE name = ?"
    return sql.execute(query, (BLOCKS.packs,)).fetchone() is not None


def _decompressed(row: Row) -> Row:
    return row._replace(content=zlib.decompress(row.content))


def _steps(numbers: list[int]) -> list[int]:
    return [number - previous for previous, number in pairwise([0, *numbers])]
