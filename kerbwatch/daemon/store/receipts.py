"""Tracks which blocks of each journal have been stored."""

import zlib
from collections.abc import Iterable, Iterator

import msgspec

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.time import DAY_MS

_KEEP_STAGED_MS = 7 * DAY_MS
_OF_JOURNAL = "site = ? AND journal = ?"


class Receipts:
    """A journal's receipt is the number up to which all of its blocks are stored.

    Blocks that arrive beyond a missing one are listed in the table `ahead` until the receipt
    reaches them. Call the methods inside a transaction of the store.
    """

    def __init__(self, store: Store) -> None:
        self._sql = store.sql

    def filter_new(
        self, blocks: Iterable[Block], receipts: dict[tuple[str, str], int]
    ) -> Iterator[tuple[Block, int]]:
        """Yield each block that is not a repeat, with its journal's receipt after that block.

        Once the iterator is exhausted, the receipts are saved, and `receipts` holds them by site
        and journal.
        """
        # The lowest number in `ahead` above each receipt, cached to save a query for each block.
        first_ahead: dict[tuple[str, str], int | None] = {}
        for block in blocks:
            journal = (block.site, block.journal)
            if journal not in receipts:
                receipts[journal] = self._select_number("number FROM receipts", journal) or 0
                first_ahead[journal] = self._first_ahead(journal, receipts[journal])
            # Blocks that the journal has pruned will never come, so the receipt skips them.
            receipt = max(receipts[journal], min(block.oldest, block.number) - 1)
            if block.number > receipt + 1:
                query = "INSERT OR IGNORE INTO ahead VALUES (?, ?, ?)"
                is_new = bool(self._sql.execute(query, (*journal, block.number)).rowcount)
                first_ahead[journal] = min(first_ahead[journal] or block.number, block.number)
            else:
                if (first_ahead[journal] or receipt + 1) <= receipt:
                    first_ahead[journal] = self._first_ahead(journal, receipt)
                is_new = block.number == receipt + 1 and block.number != first_ahead[journal]
                if is_new:
                    receipt += 1
            # Move the receipt on over the blocks that had arrived early.
            while (first := first_ahead[journal]) is not None and first <= receipt + 1:
                receipt = max(receipt, first)
                first_ahead[journal] = self._first_ahead(journal, receipt)
            receipts[journal] = receipt
            if is_new:
                yield block, receipt
        for journal, receipt in receipts.items():
            key = (*journal, receipt)
            self._sql.execute(f"DELETE FROM ahead WHERE {_OF_JOURNAL} AND number <= ?", key)
            self._sql.execute("REPLACE INTO receipts VALUES (?, ?, ?)", key)

    def _first_ahead(self, journal: tuple[str, str], receipt: int) -> int | None:
        return self._select_number("min(number) FROM ahead", journal, receipt)

    def _select_number(
        self, selection: str, journal: tuple[str, str], above: int = -1
    ) -> int | None:
        query = f"SELECT {selection} WHERE {_OF_JOURNAL} AND number > ?"
        row = self._sql.execute(query, (*journal, above)).fetchone()
        return row[0] if row else None

    def stage(self, block: Block, now_ms: int) -> None:
        """Hold a block back until the rest of its command's blocks have arrived.

        The first block of a command also clears out those of commands that were abandoned.
        """
        if block.number == 1:
            self._sql.execute("DELETE FROM staged WHERE time_ms < ?", (now_ms - _KEEP_STAGED_MS,))
        content = zlib.compress(msgspec.msgpack.encode(block), 1)
        self._sql.execute(
            "INSERT INTO staged VALUES (?, ?, ?, ?, ?)",
            (block.site, block.journal, block.number, now_ms, content),
        )

    def pop_staged(self, site: str, journal: str) -> Iterator[Block]:
        """Yield a journal's staged blocks in order, and then delete them."""
        rows = f"FROM staged WHERE {_OF_JOURNAL}"
        for (block,) in self._sql.execute(f"SELECT block {rows} ORDER BY number", (site, journal)):
            yield msgspec.msgpack.decode(zlib.decompress(block), type=Block)
        self._sql.execute(f"DELETE {rows}", (site, journal))
