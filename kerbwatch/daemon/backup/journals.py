"""Readies a journal from a backup for use. Its format is left as it is.

A restored journal sends new readings under a new id, so none is taken for a repeat. It moves no
valve and no high voltage because of what it remembers.

A plain copy or an SD-card image of a cabin can simply be started too. A virtual machine that is
resumed from a snapshot of its memory needs its acquirer restarted before it goes online.
"""

import logging
import secrets
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import msgspec

from kerbwatch.daemon.acquirer.journal import EARLIER_IDS_KEY, EarlierId
from kerbwatch.daemon.acquirer.journal_packs import BLOCKS, RAW, Table, next_written, read_rows
from kerbwatch.daemon.backup.databases import connect_read_only, damage_in, has_newer_format
from kerbwatch.daemon.database import is_corruption
from kerbwatch.daemon.health.timekeeper import ClockState
from kerbwatch.drivers.runtime.quality import Memory
from kerbwatch.model.time import LAST_TIME_MS

log = logging.getLogger("kerbwatch")

_IS_MEMORY = "key LIKE 'memory of %'"


def ready_journal(copy: Path, copied_ms: int, present: Path) -> bool:
    """Ready the copy to take the place of the journal `present`, which need not exist.

    Returns False if that one is to stay instead, as it is the same journal and has gone further.
    """
    with closing(sqlite3.connect(copy)) as sql, sql, ExitStack() as opened:
        newer = None
        if _is_usable(present):
            newer = opened.enter_context(closing(connect_read_only(present)))
            last_blocks = {earlier.id: earlier.last for earlier in _earlier_ids(newer)}
            last_blocks[_value(newer, "id", "")] = _last(newer)
            if last_blocks.get(_value(sql, "id", ""), -1) >= _last(sql):
                return False
        _start_new_id(sql, copied_ms)
        _forget_instruments(sql)
        reset_clock(sql)
        if newer:
            _carry_over(newer, sql, copied_ms)
    return True


def lost_periods(path: Path) -> Iterator[tuple[int, int]]:
    """Yield, for each restore of a journal, the period from the backup to its next block."""
    with closing(connect_read_only(path)) as sql:
        for earlier in (one for one in _earlier_ids(sql) if one.copied_ms):
            row = next_written(sql, BLOCKS, earlier.last)
            yield earlier.copied_ms, row[1] if row else LAST_TIME_MS


def reset_clock(sql: sqlite3.Connection) -> None:
    """Keep of a journal's or store's clock only that the time cannot be earlier than it was.

    A clock that was wrong at the backup would otherwise flag every reading since.
    """
    old = msgspec.json.decode(_value(sql, "clock", "{}"), type=ClockState)
    new = ClockState(newest_ms=old.lower_bound_ms if old.why_wrong else old.newest_ms)
    _set_value(sql, "clock", msgspec.json.encode(new).decode())


def _is_usable(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        with closing(connect_read_only(path)) as sql:
            is_empty = not sql.execute("PRAGMA user_version").fetchone()[0]
            return not (is_empty or has_newer_format(sql, path.name) or damage_in(sql))
    except sqlite3.DatabaseError as error:
        if not is_corruption(error):
            raise
        return False


def _start_new_id(sql: sqlite3.Connection, copied_ms: int) -> None:
    """Give the blocks that are still to be written an id of their own. See `EarlierId`."""
    last, new_id = _last(sql), secrets.token_hex(8)
    earlier = [*_earlier_ids(sql), EarlierId(_value(sql, "id", new_id), last, copied_ms)]
    _set_value(sql, EARLIER_IDS_KEY, msgspec.json.encode(earlier).decode())
    _set_value(sql, "id", new_id)
    # The store may be older than the saved receipt. Sending the last block draws the true one.
    _set_value(sql, "receipt", max(min(_value(sql, "receipt", 0), last - 1), 0))


def _forget_instruments(sql: sqlite3.Connection) -> None:
    """Delete what was remembered of the instruments, which is out of date.

    It would move a valve for a check that is long over, and report checks as missed that were made.
    """
    for key, text in sql.execute(f"SELECT key, value FROM notes WHERE {_IS_MEMORY}"):
        if msgspec.json.decode(text, type=Memory).moved_at:
            log.warning(
                'instrument "%s" was on check gas when the backup was made; see on its panel that'
                " it is sampling",
                key.removeprefix("memory of "),
            )
    sql.execute(f"DELETE FROM notes WHERE {_IS_MEMORY}")


def _carry_over(newer: sqlite3.Connection, sql: sqlite3.Connection, after_ms: int) -> None:
    """Append what another journal of the site has recorded since the backup.

    A new computer has such a journal if its acquirer was started before the restore.
    """
    query = "INSERT INTO blocks (written_ms, content) VALUES (?, ?)"
    count = sql.executemany(query, _written_after(newer, BLOCKS, after_ms)).rowcount
    query = f"INSERT INTO raw (written_ms, last_block, records) VALUES (?, {_last(sql)}, ?)"
    sql.executemany(query, _written_after(newer, RAW, after_ms))
    if count > 0:
        # Its memory is the present one, and knows of any valve that has yet to return.
        memories = newer.execute(f"SELECT key, value FROM notes WHERE {_IS_MEMORY}")
        sql.executemany("REPLACE INTO notes VALUES (?, ?)", memories)
        log.info("%d blocks that were recorded here since the backup are carried over", count)


def _written_after(
    sql: sqlite3.Connection, table: Table, after_ms: int
) -> Iterator[tuple[int, bytes]]:
    """Yield the time and the compressed content of each later row that can be read."""
    for row in read_rows(sql, table, (after_ms + 1, LAST_TIME_MS), skip_damaged=True):
        yield row.written_ms, zlib.compress(row.content)


def _earlier_ids(sql: sqlite3.Connection) -> list[EarlierId]:
    return msgspec.json.decode(_value(sql, EARLIER_IDS_KEY, "[]"), type=list[EarlierId])


def _last(sql: sqlite3.Connection) -> int:
    row = sql.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
    return int(row[0]) if row else 0


def _value(sql: sqlite3.Connection, key: str, default: Any) -> Any:
    row = sql.execute("SELECT value FROM notes WHERE key = ?", (key,)).fetchone()
    return row[0] if row else default


def _set_value(sql: sqlite3.Connection, key: str, value: int | str) -> None:
    sql.execute("REPLACE INTO notes VALUES (?, ?)", (key, value))
