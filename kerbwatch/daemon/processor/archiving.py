"""Moves old readings and scans from the store into the archive, a whole month at a time.

A file is written under another name, read back from the disk, and renamed. Only then does the store
give up the rows, each after a last comparison. So a kill at any step leaves every reading in the
store or in a finished file, and the work is taken up again.

A month is moved `archive_after` after its end, once InfluxDB has it, to a file like
`archive/2026-03-5f0c91ab.sqlite`. Late readings get another file. Results and imports stay in the
store, whose file does not shrink but uses the room again.
"""

import logging
import os
import secrets
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TypeVar

from kerbwatch.config.station import Station
from kerbwatch.daemon.store import encoding, month_files
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.month_files import REFERENCE_BYTES, Reference, Unreadable
from kerbwatch.daemon.store.stale_means import StaleMeans
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Period
from kerbwatch.model.faults import Fault
from kerbwatch.model.periods import by_month
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import DAY_MS, to_ms

log = logging.getLogger("kerbwatch")

T = TypeVar("T")

COMPACTED_KEY = "readings packed"  # rows up to this id are in InfluxDB, and will not be joined
_SEARCHED_KEY = "archive, searched to"
_WAITING_KEY = "archive, waiting "  # with a month after it
_IN_PROGRESS_KEY = "archive, writing"
_SEARCH_ROWS = 20_000
_BATCH_ROWS = 100


class _Table(NamedTuple):
    blob: str
    about: str  # the columns that the archive has too, so that a file says what it holds
    decode: Callable[[bytes], Series | Scan]


_TABLES = {
    "readings": _Table(
        "series", "site, instrument, from_ms, to_ms, revision", encoding.decode_series
    ),
    "scans": _Table("scan", "site, instrument, time_ms, time_ms, 0", encoding.decode_scan),
}


class _FileFailed(Exception):
    """The archive's file has failed, and not the store."""


class Archiving:
    """Each public method does one batch, as a transaction, and returns whether more remains."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._sql, self._station = store, store.sql, station
        self._folder = store.archive.folder
        self._steps: Iterator[bool] = iter(())
        self.fault = Fault(str(self._folder), "it can be written again")

    def archive(self, now_ms: int) -> bool:
        """Archive the months that ended at least `archive_after` ago."""
        after_ms = self._station.archive_after_ms
        if not after_ms:
            return False
        try:
            if next(self._steps, False) or self._search():
                return True
        except _FileFailed as error:
            self.fault.raise_(
                f"old readings cannot be archived ({error}), and stay in the store; check that"
                " folder and the room on its disk",
                "failed",
            )
            return False
        name = self._store.get_value(_IN_PROGRESS_KEY, "") or self._next_file(now_ms, after_ms)
        if name:
            self._steps = self._move(self._folder / name)
        return bool(name)

    def catch_up(self) -> bool:
        """Queue the work that was skipped for want of a file, if that file is back."""
        store, stale = self._store, StaleMeans(self._store, self._station)
        for *key, from_ms, last_ms in self._sql.execute("SELECT * FROM awaited").fetchall():
            (_, site, instrument), end_ms = key, min(last_ms, from_ms + DAY_MS)
            try:
                store.check_archived(site, instrument, from_ms, end_ms)
            except Unreadable:
                continue
            self._sql.execute(
                "REPLACE INTO awaited VALUES (?, ?, ?, ?, ?)", (*key, end_ms, last_ms)
            )
            self._sql.execute("DELETE FROM awaited WHERE from_ms >= to_ms")
            for row in store.readings(site, instrument, from_ms, end_ms):
                stale.mark_series(site, row.series)
            Amendments(store).add_rewrite(site, instrument, from_ms, end_ms, has_deletions=False)
            return True
        return False

    def _search(self) -> bool:
        """Note the months of the next rows. So late readings are found without a search of all."""
        first = self._store.get_value(_SEARCHED_KEY, 0)
        rows = self._sql.execute(
            "SELECT id, from_ms FROM readings WHERE id > ? AND id <= ? ORDER BY id LIMIT ?",
            (first, self._store.get_value(COMPACTED_KEY, 0), _SEARCH_ROWS),
        ).fetchall()
        for day in {from_ms // DAY_MS for _, from_ms in rows}:
            self._store.set_value(_WAITING_KEY + month_files.month_of(day * DAY_MS), 1)
        if rows:
            self._store.set_value(_SEARCHED_KEY, rows[-1][0])
        return bool(rows)

    def _next_file(self, now_ms: int, after_ms: int) -> str:
        before_ms = self._store.prune_before_ms(now_ms, after_ms)
        key = min(self._store.values_with_prefix(_WAITING_KEY), default="")
        month = key.removeprefix(_WAITING_KEY)
        if not key or _period_of(month).to_ms > before_ms:
            return ""
        name = month_files.file_name(month, secrets.token_bytes(4))
        self._store.delete_value(key)
        self._store.set_value(_IN_PROGRESS_KEY, name)
        return name

    def _move(self, path: Path) -> Iterator[bool]:
        """Yield wherever the store's transaction may end."""
        rows = [] if _on_file(path.exists) else self._rows_of(_period_of(path.name))
        is_listed = bool(self._store.values_with_prefix(month_files.LISTED_KEY + path.name))
        if rows and is_listed:
            # It was moved away after a kill. Another file must not get the same name.
            self._store.set_value(_WAITING_KEY + path.name[:7], 1)
            rows = []
        if rows:
            partial = path.with_suffix(".partial")
            try:
                yield from self._write(partial, rows)
                yield from _read_back(partial, len(rows))
                _on_file(lambda: partial.rename(path))
            finally:
                with suppress(OSError):
                    partial.unlink()
        if _on_file(path.exists):
            for folder in (self._folder, self._folder.parent):
                _on_file(_sync, folder)
            self._store.set_value(month_files.LISTED_KEY + path.name, 1)
            yield from self._give_up_rows(path)
            log.info("archived the readings of %s in %s", path.name[:7], path)
        self._store.delete_value(_IN_PROGRESS_KEY)
        self.fault.clear()
        yield True

    def _rows_of(self, month: Period) -> list[tuple[str, int]]:
        """Return the table and the id of each row of the month that the store still holds."""
        values = (month.from_ms, month.to_ms, REFERENCE_BYTES)
        readings = self._sql.execute(
            "SELECT 'readings', id FROM (SELECT DISTINCT site, instrument, reach FROM sources)"
            " CROSS JOIN readings USING (site, instrument, reach) WHERE from_ms >= ?"
            " AND from_ms < ? AND length(series) > ? AND instrument != ? AND id <= ?",
            (*values, IMPORTED, self._store.get_value(COMPACTED_KEY, 0)),
        )
        scans = self._sql.execute(
            "SELECT 'scans', scans.rowid FROM (SELECT DISTINCT site FROM sources)"
            " CROSS JOIN scans USING (site) WHERE time_ms >= ? AND time_ms < ?"
            " AND length(scan) > ?",
            values,
        )
        return [*sorted(readings), *sorted(scans)]

    def _write(self, path: Path, rows: list[tuple[str, int]]) -> Iterator[bool]:
        _on_file(lambda: self._folder.mkdir(exist_ok=True))
        _on_file(lambda: path.unlink(missing_ok=True))
        with closing(_on_file(lambda: sqlite3.connect(path, check_same_thread=False))) as file:
            _on_file(lambda: file.executescript(f"PRAGMA journal_mode = OFF; {month_files.SCHEMA}"))
            for first in range(0, len(rows), _BATCH_ROWS):
                items = [self._item(*row) for row in rows[first : first + _BATCH_ROWS]]
                query = "INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
                _on_file(file.executemany, query, items)
                yield True
            _on_file(file.commit)
        _on_file(_sync, path)

    def _item(self, table: str, row_id: int) -> tuple[object, ...]:
        column, about, decode = _TABLES[table]
        query = f"SELECT {about}, {column} FROM {table} WHERE rowid = ?"
        *values, blob = self._sql.execute(query, (row_id,)).fetchone()
        item = decode(blob)  # which also shows that the store's copy is intact
        content = blob if blob.startswith(encoding.PACKED) else encoding.pack(item)
        return table, row_id, *values, zlib.crc32(content), content

    def _give_up_rows(self, path: Path) -> Iterator[bool]:
        tag = month_files.tag_of(path)
        with closing(_on_file(month_files.connect, path)) as file:
            query = "SELECT number, from_table, row_id, checksum, content FROM items"
            items = _on_file(file.execute, query)
            while batch := _on_file(items.fetchmany, _BATCH_ROWS):
                for number, table, row_id, checksum, content in batch:
                    if zlib.crc32(content) == checksum:
                        self._give_up(table, row_id, content, Reference(tag, number, checksum))
                yield True

    def _give_up(self, table: str, row_id: int, content: bytes, reference: Reference) -> None:
        """Put the reference in place of the row's blob, if the archive has the same readings."""
        column, _, decode = _TABLES[table]
        found = self._sql.execute(f"SELECT rowid, * FROM {table} WHERE rowid = ?", (row_id,))
        names = ["rowid", *(name for name, *_ in found.description[1:])]
        row, position = list(found.fetchone() or ()), names.index(column)
        if not row or month_files.is_reference(row[position]):
            return
        if row[position] == content or decode(row[position]) == decode(content):
            row[position] = reference.as_blob()
            # Unlike an update, deleting the row lets SQLite merge the pages that become empty.
            self._sql.execute(f"DELETE FROM {table} WHERE rowid = ?", (row_id,))
            places = ", ".join("?" * len(row))
            self._sql.execute(f"INSERT INTO {table} ({', '.join(names)}) VALUES ({places})", row)


def _read_back(path: Path, expected: int) -> Iterator[bool]:
    intact = 0
    with closing(_on_file(month_files.connect, path)) as file:
        items = _on_file(file.execute, "SELECT checksum, content FROM items")
        while batch := _on_file(items.fetchmany, _BATCH_ROWS):
            intact += sum(zlib.crc32(content) == checksum for checksum, content in batch)
            yield True
    if intact != expected:
        raise _FileFailed(f"{path.name} did not read back as it was written")


def _on_file(work: Callable[..., T], *arguments: object) -> T:
    """Do something to the archive, whose errors must not be taken for those of the store."""
    try:
        return work(*arguments)
    except (OSError, sqlite3.Error) as error:
        raise _FileFailed(str(error)) from None


def _sync(path: Path) -> None:
    """Write it to the disk and drop it from memory, so that it is next read from the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)


def _period_of(month: str) -> Period:
    """Return the month with which a text like 2026-03 begins."""
    from_ms = to_ms(datetime(int(month[:4]), int(month[5:7]), 1, tzinfo=UTC))
    return next(by_month(Period(from_ms, from_ms + 32 * DAY_MS)))[1]
