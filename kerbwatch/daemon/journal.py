"""One site's journal: the raw bytes, and the readings in numbered blocks until they are safe."""

import secrets
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from kerbwatch.daemon.database import Database
from kerbwatch.model.readings import Series
from kerbwatch.model.scans import Scan

# Instrument, time, what it is (see `Raw`), bytes.
RawRecord = tuple[str, int, str, bytes]

_BLOCK_CELLS = 4000  # about 60 kB of JSON at most
_PRUNED_AT_ONCE = 5000
_SCHEMA = """
CREATE TABLE blocks (number INTEGER PRIMARY KEY AUTOINCREMENT, written_ms INTEGER, content BLOB);
CREATE TABLE raw (id INTEGER PRIMARY KEY, written_ms INTEGER, last_block INTEGER, records BLOB);
"""


class Journal(Database):
    """Methods other than the constructor are transactions, for `run`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, _SCHEMA)
        self.id = self.recall("id", "") or self.transact(self.rename)

    def rename(self) -> str:
        """Takes a new identity, under which no block has a receipt yet."""
        identity = secrets.token_hex(8)
        self.note("id", identity)
        self.note("receipt", 0)
        return identity

    def append(self, taken: Iterable[Series | Scan], raw: Sequence[RawRecord], now_ms: int) -> int:
        """Returns the number of the last block."""
        self.sql.executemany(
            "INSERT INTO blocks (written_ms, content) VALUES (?, ?)",
            ((now_ms, zlib.compress(msgspec.json.encode(block))) for block in _blocks(taken)),
        )
        last = self.last()
        if raw:
            self.sql.execute(
                "INSERT INTO raw (written_ms, last_block, records) VALUES (?, ?, ?)",
                (now_ms, last, zlib.compress(msgspec.msgpack.encode(raw))),
            )
        return last

    def last(self) -> int:
        row = self.sql.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
        return int(row[0]) if row else 0

    def oldest(self) -> int:
        return int(
            self.sql.execute("SELECT min(number) FROM blocks").fetchone()[0] or self.last() + 1
        )

    def blocks(self, first: int, last: int) -> list[tuple[int, bytes]]:
        """Each block's number, and its series or scans as a JSON object."""
        rows = self.sql.execute(
            "SELECT number, content FROM blocks WHERE number BETWEEN ? AND ?", (first, last)
        )
        return [(number, zlib.decompress(content)) for number, content in rows]

    def raw(self) -> Iterator[RawRecord]:
        for (records,) in self.sql.execute("SELECT records FROM raw ORDER BY id"):
            yield from msgspec.msgpack.decode(zlib.decompress(records), type=list[RawRecord])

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


def _blocks(taken: Iterable[Series | Scan]) -> Iterator[dict[str, Sequence[Series | Scan]]]:
    block: list[Series] = []
    for one in taken:
        if isinstance(one, Scan):
            yield {"scans": [one]}
            continue
        for piece in one.pieces(_BLOCK_CELLS):
            if block and sum(held.cells for held in block) + piece.cells > _BLOCK_CELLS:
                yield {"series": block}
                block = []
            block.append(piece)
    if block:
        yield {"series": block}
