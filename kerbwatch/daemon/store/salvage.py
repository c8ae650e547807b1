"""Fills a new store from a damaged one, and records what was lost. `Repair` then mends that.

The rows keep their ids, so the cursors of InfluxDB and MQTT stay right. The work is committed in
batches, and goes on from the last of them after a kill.

It needs as much free room as the store takes. If nothing can be read, a new store is filled from
the journals, and gets its flagged periods and site log back from InfluxDB. Until it has a window's
length of data, new factors rest on fewer intervals.
"""

import json
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from kerbwatch.daemon.database import Database
from kerbwatch.daemon.store import encoding
from kerbwatch.daemon.store.leaf_pages import rows_in_leaves
from kerbwatch.daemon.store.month_files import MonthFiles, is_reference
from kerbwatch.daemon.store.rescue import DAMAGE, LAST_ID, DamagedTable, Row, from_both_ends
from kerbwatch.daemon.store.usual_texts import decompress

UNFINISHED_KEY = "salvage unfinished"
DAMAGED_TABLES_KEY = "salvage, damaged tables"  # it is there until `Repair` has run
SOURCE_KEY = "salvage, source"  # the name of the damaged file
_LOST_IDS_KEY = "salvage, lost ids of "
_BATCH_ROWS = 2000
# An index says what each lost row was about.
_INDEXES = {
    "readings": ("readings_by_time", ("site", "instrument", "reach", "from_ms")),
    "results": ("sqlite_autoindex_results_1", ("stage", "place", "source", "length_ms", "time_ms")),
    "scans": ("scans_by_time", ("site", "time_ms")),
}
UNKNOWN_READINGS, UNKNOWN_RESULTS = "index of readings", "index of results"


def _check_compressed(blob: bytes) -> None:
    if not is_reference(blob):
        decompress(blob.removeprefix(encoding.PACKED))


# By column, a function that raises if the blob is damaged.
_BLOB_CHECKS: dict[str, Callable[[bytes], object]] = {
    **dict.fromkeys(("readings.series", "scans.scan"), _check_compressed),
    **dict.fromkeys(("staged.block", "held.item"), zlib.decompress),
    **dict.fromkeys(("marks.mark", "log.entry", "logged_steps.step"), msgspec.json.decode),
    "results.result": encoding.decode_result,
}
_TYPES = {"TEXT": str, "INTEGER": int, "BLOB": bytes}
_MAY_BE_NULL = ("log.instrument", "log.undoes")


class Salvage:
    def __init__(self, store: Database, damaged: sqlite3.Connection, archive: MonthFiles) -> None:
        self._store, self._sql, self._old, self._archive = store, store.sql, damaged, archive
        self._path = Path(damaged.execute("PRAGMA database_list").fetchone()[2])
        self._uncommitted = 0
        self._damaged: set[str] = set()

    def run(self) -> None:
        store = self._store
        store.set_value(SOURCE_KEY, self._path.name)
        try:
            tables = dict(self._old.execute("SELECT name, sql FROM sqlite_master"))
        except DAMAGE:
            tables = {}
        if "readings" not in tables:  # nothing can be read, so the store starts as a new one
            if store.get_value(UNFINISHED_KEY, 0):
                self._forget_a_part()
            return
        store.set_value(UNFINISHED_KEY, 1)
        self._sql.commit()
        query = "SELECT name, sql FROM sqlite_master WHERE type = 'table' ORDER BY name = 'notes'"
        for name, definition in self._sql.execute(query).fetchall():
            if name in tables and not name.startswith("sqlite_"):
                self._copy(name, has_ids="WITHOUT ROWID" not in definition)
        self._keep_sequences()
        self._damaged.update(json.loads(store.get_value(DAMAGED_TABLES_KEY, "[]")))
        store.set_value(DAMAGED_TABLES_KEY, json.dumps(sorted(self._damaged)))
        store.set_value(SOURCE_KEY, self._path.name)
        for key in (UNFINISHED_KEY, *store.values_with_prefix(_LOST_IDS_KEY)):
            store.delete_value(key)

    def _forget_a_part(self) -> None:
        """The damaged file has gone during the salvage. Half a store must not pass for a whole."""
        for table in ("readings", "scans", "sources", "results", "dirty", "receipts", "ahead"):
            self._sql.execute(f"DELETE FROM {table}")
        self._store.delete_value(UNFINISHED_KEY)

    def _copy(self, table: str, has_ids: bool) -> None:
        in_old = {row[1] for row in self._old.execute(f"PRAGMA table_info({table})")}
        info = [row for row in self._sql.execute(f"PRAGMA table_info({table})") if row[1] in in_old]
        names = [row[1] for row in info]
        checks = [
            (_TYPES.get(kind, object), _BLOB_CHECKS.get(f"{table}.{name}"), f"{table}.{name}")
            for _, name, kind, *_ in info
        ]

        def is_intact(values: Row) -> bool:
            for value, (kind, check, column) in zip(values, checks, strict=True):
                if not (isinstance(value, kind) or (value is None and column in _MAY_BE_NULL)):
                    return False
                try:
                    if check and isinstance(value, bytes):
                        check(value)
                except (zlib.error, ValueError, msgspec.MsgspecError):
                    return False
            return True

        if has_ids:
            self._copy_by_id(table, names, is_intact)
            return
        key = [row[1] for row in sorted(info, key=lambda row: row[5]) if row[5]]

        def take(row: Row) -> None:
            if is_intact(row):
                self._sql.execute(_insertion(table, names), row)
            else:
                self._damaged.add(table)

        if not from_both_ends(self._old, f"SELECT {', '.join(names)} FROM {table}", key, take):
            self._damaged.add(table)

    def _copy_by_id(self, table: str, names: list[str], is_intact: Callable[[Row], bool]) -> None:
        store, old = self._store, DamagedTable(self._old, table, names)
        insertion, key = _insertion(table, ["rowid", *names]), f"{_LOST_IDS_KEY}{table}"
        after, lost = json.loads(store.get_value(key, "[0, []]"))

        def on_loss(first: int, last: int) -> None:
            if lost and lost[-1][1] + 1 >= first:
                lost[-1][1] = last
            else:
                lost.append([first, last])

        for count, row in enumerate(old.rows(after, on_loss), 1):
            if not (is_intact(row[1:]) and self._sql.execute(insertion, row).rowcount):
                on_loss(after + 1, row[0])
            after = row[0]
            if count % _BATCH_ROWS == 0:
                store.set_value(key, json.dumps([after, lost]))
                self._sql.commit()
                store.busy_at = time.monotonic()
        store.set_value(key, json.dumps([LAST_ID, lost]))
        if not lost:
            return
        self._damaged.add(table)
        if table not in _INDEXES:
            return
        self._list_lost_rows(table, lost)
        positions = [names.index(name) + 1 for name in _INDEXES[table][1]]
        for row in self._second_chances(table, old, names, lost):
            # The index tells whether it is the very row that was lost.
            listed = table, row[0], _as_text([row[position] for position in positions])
            matches = "FROM lost_rows WHERE from_table = ? AND row_id = ? AND about = ?"
            if self._sql.execute(f"SELECT 1 {matches}", listed).fetchone() and is_intact(row[1:]):
                self._sql.execute(insertion, row)
                self._sql.execute(f"DELETE {matches}", listed)
                self._commit_now_and_then()
        if not (self._lost_ids(table, 0) or f"index of {table}" in self._damaged):
            self._damaged.remove(table)

    def _commit_now_and_then(self) -> None:
        self._uncommitted += 1
        if self._uncommitted % _BATCH_ROWS == 0:
            self._sql.commit()
            self._store.busy_at = time.monotonic()

    def _list_lost_rows(self, table: str, lost: list[list[int]]) -> None:
        """Enter in `lost_rows` what the index has within the lost ranges of ids."""
        index, columns = _INDEXES[table]
        ranges = lost if len(lost) < 200 else [[lost[0][0], lost[-1][1]]]  # SQL has a limit
        within = " OR ".join(f"+rowid BETWEEN {first} AND {last}" for first, last in ranges)
        select = f"SELECT rowid, {', '.join(columns)} FROM {table} INDEXED BY {index}"

        def take(row: Row) -> None:
            self._sql.execute(
                "INSERT OR IGNORE INTO lost_rows SELECT ?1, ?2, ?3"
                f" WHERE NOT EXISTS (SELECT 1 FROM {table} WHERE rowid = ?2)",
                (table, row[0], _as_text(row[1:])),
            )
            self._commit_now_and_then()

        if not from_both_ends(self._old, f"{select} WHERE {within}", columns, take):
            self._damaged.add(f"index of {table}")

    def _lost_ids(self, table: str, after: int) -> list[int]:
        query = "SELECT row_id FROM lost_rows WHERE from_table = ? AND row_id > ? LIMIT ?"
        return [row_id for (row_id,) in self._sql.execute(query, (table, after, _BATCH_ROWS))]

    def _second_chances(
        self, table: str, old: DamagedTable, names: list[str], lost: list[list[int]]
    ) -> Iterator[Row]:
        """Yield rows that may be lost ones: from the tree, from loose pages and the archive."""
        ids = [0]
        while ids := self._lost_ids(table, ids[-1]):  # the search may have leapt over good rows
            self._store.busy_at = time.monotonic()
            yield from filter(None, map(old.row, ids))

        def has_wanted(first: int, last: int) -> bool:
            self._store.busy_at = time.monotonic()
            return any(first <= end and start <= last for start, end in lost)

        if self._path.is_file() and self._lost_ids(table, 0):
            (page_bytes,) = self._old.execute("PRAGMA page_size").fetchone()
            for row_id, *values in rows_in_leaves(self._path, page_bytes, has_wanted):
                if len(values) == len(names):  # a record leaves its column `id` empty
                    yield row_id, *([row_id, *values[1:]] if names[0] == "id" else values)
        if table != "results" and self._lost_ids(table, 0):
            for item in self._archive.listed(table, has_wanted):
                yield item["id"], *(item[name] for name in names)

    def _keep_sequences(self) -> None:
        """New rows must get ids beyond every cursor, even if the last rows are lost."""
        last_ids = {
            table: max(self._store.values_with_prefix(f"{table} to ").values(), default=0)
            for table in ("readings", "results")
        }
        with suppress(*DAMAGE):
            last_ids |= dict(self._old.execute("SELECT name, seq FROM sqlite_sequence"))
        present = dict(self._sql.execute("SELECT name, seq FROM sqlite_sequence"))
        for table, last_id in last_ids.items():
            if isinstance(last_id, int) and last_id > present.get(table, 0):
                self._sql.execute("DELETE FROM sqlite_sequence WHERE name = ?", (table,))
                self._sql.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, last_id))


def _as_text(values: Sequence[object]) -> str:
    return json.dumps(values, default=repr)


def _insertion(table: str, names: list[str]) -> str:
    places = ", ".join("?" * len(names))
    return f"INSERT OR IGNORE INTO {table} ({', '.join(names)}) VALUES ({places})"
