"""The part of the store that knows which blocks have come."""

import zlib
from collections.abc import Iterable, Iterator

import msgspec

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.time import DAY_MS

_STAGED_MS = 7 * DAY_MS
_OF_JOURNAL = "site = ? AND journal = ?"


class Receipts:
    """Its methods are parts of the store's transactions."""

    def __init__(self, store: Store) -> None:
        self._sql = store.sql

    def new_among(
        self, blocks: Iterable[Block], receipts: dict[tuple[str, str], int]
    ) -> Iterator[tuple[Block, int]]:
        """Those that are no repeats, each with its journal's receipt once it is counted.

        When they are through, `receipts` has the receipt of each site and journal.
        """
        following: dict[tuple[str, str], int | None] = {}  # the first that was stored ahead
        for block in blocks:
            journal = (block.site, block.journal)
            if journal not in receipts:
                receipts[journal] = self._number("number FROM receipts", journal) or 0
                following[journal] = self._first_ahead(journal, receipts[journal])
            receipt = max(receipts[journal], min(block.oldest, block.number) - 1)
            if block.number > receipt + 1:
                query = "INSERT OR IGNORE INTO ahead VALUES (?, ?, ?)"
                is_new = bool(self._sql.execute(query, (*journal, block.number)).rowcount)
                following[journal] = min(following[journal] or block.number, block.number)
            else:
                if (following[journal] or receipt + 1) <= receipt:
                    following[journal] = self._first_ahead(journal, receipt)
                is_new = block.number == receipt + 1 and block.number != following[journal]
                receipt += is_new
            while (first := following[journal]) is not None and first <= receipt + 1:
                receipt = max(receipt, first)
                following[journal] = self._first_ahead(journal, receipt)
            receipts[journal] = receipt
            if is_new:
                yield block, receipt
        for journal, receipt in receipts.items():
            key = (*journal, receipt)
            self._sql.execute(f"DELETE FROM ahead WHERE {_OF_JOURNAL} AND number <= ?", key)
            self._sql.execute("REPLACE INTO receipts VALUES (?, ?, ?)", key)

    def _first_ahead(self, journal: tuple[str, str], receipt: int) -> int | None:
        return self._number("min(number) FROM ahead", journal, receipt)

    def _number(self, what: str, journal: tuple[str, str], above: int = -1) -> int | None:
        query = f"SELECT {what} WHERE {_OF_JOURNAL} AND number > ?"
        row = self._sql.execute(query, (*journal, above)).fetchone()
        return row[0] if row else None

    def stage(self, block: Block, now_ms: int) -> None:
        """Also forgets the blocks of commands that were given up long ago."""
        if block.number == 1:
            self._sql.execute("DELETE FROM staged WHERE time_ms < ?", (now_ms - _STAGED_MS,))
        content = zlib.compress(msgspec.msgpack.encode(block), 1)
        self._sql.execute(
            "INSERT INTO staged VALUES (?, ?, ?, ?, ?)",
            (block.site, block.journal, block.number, now_ms, content),
        )

    def take_staged(self, site: str, journal: str) -> Iterator[Block]:
        own = f"FROM staged WHERE {_OF_JOURNAL}"
        for (block,) in self._sql.execute(f"SELECT block {own} ORDER BY number", (site, journal)):
            yield msgspec.msgpack.decode(zlib.decompress(block), type=Block)
        self._sql.execute(f"DELETE {own}", (site, journal))
