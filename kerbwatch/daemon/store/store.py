"""The processor's store: readings, results, and the list of results that are out of date."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import HOURS, Database
from kerbwatch.daemon.store.decoded import Decoded
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Result, shown
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import LAST_TIME_MS

_MOST_SET_ASIDE = 1000
_SET_ASIDE_BYTES = 2000
_SCHEMA = """
CREATE TABLE receipts (site TEXT, journal TEXT, number INTEGER, PRIMARY KEY (site, journal));
-- Blocks that were stored ahead of the receipt.
CREATE TABLE ahead (
    site TEXT, journal TEXT, number INTEGER, PRIMARY KEY (site, journal, number)) WITHOUT ROWID;
CREATE TABLE readings (
    id INTEGER PRIMARY KEY AUTOINCREMENT, site TEXT, instrument TEXT,
    from_ms INTEGER, to_ms INTEGER, reach INTEGER, series BLOB);
-- `reach` is the bit length of to_ms - from_ms. It bounds how far back a search must start, and one
-- long row does not slow the search for all the short ones.
CREATE INDEX readings_by_time ON readings (site, instrument, reach, from_ms);
-- Raw counts. What they invert to is among the readings.
CREATE TABLE scans (site TEXT, instrument TEXT, time_ms INTEGER, scan BLOB);
CREATE TABLE sources (
    site TEXT, instrument TEXT, reach INTEGER, span_ms INTEGER,
    PRIMARY KEY (site, instrument, reach, span_ms)) WITHOUT ROWID;
-- A changed result gets a new id, so that a cursor on id meets it again.
CREATE TABLE results (
    id INTEGER PRIMARY KEY AUTOINCREMENT, stage INTEGER, place TEXT, source TEXT,
    length_ms INTEGER, time_ms INTEGER, result BLOB, retracted TEXT,
    UNIQUE (stage, place, source, length_ms, time_ms));
CREATE TABLE dirty (
    stage INTEGER, place TEXT, source TEXT, length_ms INTEGER, time_ms INTEGER, due_ms INTEGER,
    PRIMARY KEY (stage, place, source, length_ms, time_ms)) WITHOUT ROWID;
CREATE INDEX dirty_by_due ON dirty (stage, due_ms);
CREATE TABLE set_aside (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER, reason TEXT, item BLOB);
"""
_AMENDMENTS = """
ALTER TABLE readings ADD COLUMN revision INTEGER DEFAULT 0;
-- A replacement's id is the revision of its readings, and hides those of lower ones.
CREATE TABLE replacements (
    id INTEGER PRIMARY KEY AUTOINCREMENT, site TEXT, instrument TEXT,
    from_ms INTEGER, to_ms INTEGER);
CREATE INDEX replacements_by_time ON replacements (site, instrument, from_ms);
CREATE TABLE marks (id INTEGER PRIMARY KEY, site TEXT, from_ms INTEGER, to_ms INTEGER, mark BLOB);
CREATE INDEX marks_by_end ON marks (site, to_ms);
CREATE TABLE rewrites (
    id INTEGER PRIMARY KEY AUTOINCREMENT, site TEXT, instrument TEXT,
    from_ms INTEGER, to_ms INTEGER, has_lost INTEGER);
"""
_STAGING = """
-- The blocks of a command that are to be taken all at once, until the last has come.
CREATE TABLE staged (site TEXT, journal TEXT, number INTEGER, time_ms INTEGER, block BLOB);
CREATE INDEX staged_by_journal ON staged (site, journal, number);
"""
_RETENTION = """
-- Periods whose readings the store has pruned or never got back. See `Gaps`.
CREATE TABLE gaps (
    site TEXT, from_ms INTEGER, to_ms INTEGER, until_ms INTEGER, PRIMARY KEY (site, from_ms));
CREATE INDEX scans_by_time ON scans (site, time_ms);
"""
STEPS = (_SCHEMA, _AMENDMENTS, _STAGING, HOURS + _RETENTION)
_TRACK = "stage = ? AND place = ? AND source = ? AND length_ms = ?"
_REACHES = "(SELECT DISTINCT reach FROM sources WHERE site = ?1 AND instrument = ?2) AS s"
_TOUCHING = (
    "r.site = ?1 AND r.instrument = ?2 AND r.reach = s.reach"
    " AND from_ms > ?3 - (1 << s.reach) AND from_ms < ?4 AND to_ms > ?3"
)
_RESULT = msgspec.msgpack.Decoder(Result)


class Stage(IntEnum):
    MEANS = 1
    INCREMENTS = 2
    FACTORS = 3
    RECORDS = 4  # of checks and marks, which are never worked out again
    PLUMES = 5
    SCHEDULED = 6  # only on the list of those out of date: their results are FACTORS


class Track(NamedTuple):
    """One succession of results, such as the 30-minute means of one instrument."""

    stage: Stage
    place: str  # a site or a street
    source: str
    length_ms: int  # of the interval, or of a factor's window


class Revision(NamedTuple):
    id: int
    result: Result
    retracted: list[str]  # what an earlier revision showed a value for, and this one does not
    is_newest: bool  # in its track


class Store(Database):
    """Methods other than the constructor are transactions or parts of one, for `run`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, STEPS)
        self._series = Decoded()

    @classmethod
    def reading(cls, sql: sqlite3.Connection) -> "Store":
        """For queries alone, on a file that another process may own."""
        store = cls.__new__(cls)
        store.sql, store._series = sql, Decoded()
        return store

    def add_scan(self, site: str, scan: Scan) -> None:
        self.sql.execute(
            "INSERT INTO scans VALUES (?, ?, ?, ?)",
            (site, scan.instrument, scan.time_ms, zlib.compress(msgspec.msgpack.encode(scan))),
        )

    def add_series(
        self, site: str, series: Series, revision: int = 0, row: int | None = None
    ) -> None:
        from_ms, to_ms = min(series.time_ms), max(series.time_ms) + series.span_ms
        source = (site, series.instrument, (to_ms - from_ms).bit_length())
        self.sql.execute(
            "INSERT OR IGNORE INTO sources VALUES (?, ?, ?, ?)", (*source, series.span_ms)
        )
        self.sql.execute(
            "INSERT INTO readings (site, instrument, reach, from_ms, to_ms, series, revision, id)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                *source,
                from_ms,
                to_ms,
                zlib.compress(msgspec.msgpack.encode(series), 1),
                revision,
                row,
            ),
        )

    def instruments(self, site: str) -> dict[str, int]:
        """Every instrument that has readings at the site, with its shortest span."""
        query = "SELECT instrument, min(span_ms) FROM sources WHERE site = ? GROUP BY instrument"
        return dict(self.sql.execute(query, (site,)))

    def longest_span_ms(self, site: str, instrument: str) -> int:
        query = "SELECT max(span_ms) FROM sources WHERE site = ? AND instrument = ?"
        return int(self.sql.execute(query, (site, instrument)).fetchone()[0] or 0)

    def readings(
        self, site: str, instrument: str, from_ms: int, to_ms: int
    ) -> list[tuple[int, Series]]:
        """The series that touch the period, with their revisions, in order of arrival."""
        rows = self.sql.execute(
            f"SELECT id, revision, series FROM {_REACHES} CROSS JOIN readings AS r ON {_TOUCHING}",
            (site, instrument, from_ms, to_ms),
        )
        return [(revision, self._series(series)) for _, revision, series in sorted(rows)]

    def first_reading_ms(self, site: str, instrument: str, from_ms: int, to_ms: int) -> int:
        """No reading of the period is earlier. With none at all, it is the period's end."""
        first = f"SELECT from_ms FROM readings AS r WHERE {_TOUCHING} ORDER BY from_ms LIMIT 1"
        query = f"SELECT min(({first})) FROM {_REACHES}"
        (found,) = self.sql.execute(query, (site, instrument, from_ms, to_ms)).fetchone()
        return to_ms if found is None else max(int(found), from_ms)

    def readings_after(
        self, cursor: int, from_ms: int = 0
    ) -> Iterator[tuple[int, str, int, Series]]:
        """Each one's id, site and revision, and the series; of those that end after `from_ms`."""
        query = "SELECT id, site, revision, series FROM readings WHERE id > ? AND to_ms > ?"
        for row, site, revision, series in self.sql.execute(
            f"{query} ORDER BY id", (cursor, from_ms)
        ):
            yield row, site, revision, self._series(series)

    def last_id(self, table: str) -> int:
        row = self.sql.execute("SELECT seq FROM sqlite_sequence WHERE name = ?", (table,))
        return int((row.fetchone() or [0])[0])

    def put(self, track: Track, result: Result) -> bool:
        """Stores the result, and says whether it differs from what was there."""
        key, encoded = (*track, result.time_ms), msgspec.msgpack.encode(result)
        before = self.sql.execute(
            f"SELECT result, retracted FROM results WHERE {_TRACK} AND time_ms = ?", key
        ).fetchone()
        if before and before[0] == encoded:
            return False
        once_shown = shown(_RESULT.decode(before[0])) | set(before[1].split()) if before else set()
        self.sql.execute(
            "REPLACE INTO results (stage, place, source, length_ms, time_ms, result, retracted)"
            " VALUES (?, ?, ?, ?, ?, ?, ?)",
            (*key, encoded, " ".join(sorted(once_shown - shown(result)))),
        )
        return True

    def results(self, track: Track, from_ms: int, to_ms: int) -> list[Result]:
        rows = self.sql.execute(
            f"SELECT result FROM results WHERE {_TRACK} AND time_ms >= ? AND time_ms < ?"
            " ORDER BY time_ms",
            (*track, from_ms, to_ms),
        )
        return [_RESULT.decode(result) for (result,) in rows]

    def newest(self, track: Track, now_ms: int = LAST_TIME_MS) -> Result | None:
        """A clock that was ahead may have left later ones."""
        row = self.sql.execute(
            f"SELECT result FROM results WHERE {_TRACK} AND time_ms <= ?"
            " ORDER BY time_ms DESC LIMIT 1",
            (*track, now_ms),
        ).fetchone()
        return _RESULT.decode(row[0]) if row else None

    def times(self, track: Track, from_ms: int = 0, to_ms: int = 2**62) -> list[int]:
        """Of the results that are there, or are still to be worked out."""
        among = f"{_TRACK} AND time_ms >= ? AND time_ms < ?"
        query = " UNION ".join(
            f"SELECT time_ms FROM {t} WHERE {among}" for t in ("results", "dirty")
        )
        return [time_ms for (time_ms,) in self.sql.execute(query, (*track, from_ms, to_ms) * 2)]

    def revisions_after(
        self, cursor: int, most: int, now_ms: int = LAST_TIME_MS, from_ms: int = 0
    ) -> list[Revision]:
        rows = self.sql.execute(
            "SELECT id, result, retracted, time_ms <= ?3 AND NOT EXISTS (SELECT 1 FROM results AS l"
            " WHERE (l.stage, l.place, l.source, l.length_ms)"
            " = (r.stage, r.place, r.source, r.length_ms)"
            " AND l.time_ms > r.time_ms AND l.time_ms <= ?3)"
            " FROM results AS r WHERE id > ?1 AND time_ms >= ?4 ORDER BY id LIMIT ?2",
            (cursor, most, now_ms, from_ms),
        )
        return [
            Revision(row, _RESULT.decode(result), retracted.split(), bool(is_newest))
            for row, result, retracted, is_newest in rows
        ]

    def mark(self, track: Track, times_ms: Iterable[int], due_after_ms: int = 0) -> None:
        """Notes results as out of date. None is worked out before its time + `due_after_ms`."""
        self.sql.executemany(
            "INSERT OR IGNORE INTO dirty VALUES (?, ?, ?, ?, ?, ?)",
            ((*track, time_ms, time_ms + due_after_ms) for time_ms in times_ms),
        )

    def next_due(self, now_ms: int, stages: Iterable[Stage]) -> tuple[Track, int] | None:
        """The newest out-of-date result of the earliest stage that has one."""
        for stage in stages:
            row = self.sql.execute(
                "SELECT place, source, length_ms, time_ms FROM dirty"
                " WHERE stage = ? AND due_ms <= ? ORDER BY due_ms DESC LIMIT 1",
                (stage, now_ms),
            ).fetchone()
            if row:
                return Track(stage, *row[:3]), row[3]
        return None

    def take_run(self, track: Track, last_ms: int, step_ms: int, most: int) -> range:
        """Takes the unbroken run of out-of-date results that ends at `last_ms` off the list."""
        first_ms = last_ms
        for (time_ms,) in self.sql.execute(
            f"SELECT time_ms FROM dirty WHERE {_TRACK} AND time_ms < ?"
            " ORDER BY time_ms DESC LIMIT ?",
            (*track, last_ms, most - 1),
        ).fetchall():
            if time_ms != first_ms - step_ms:
                break
            first_ms = time_ms
        self.sql.execute(
            f"DELETE FROM dirty WHERE {_TRACK} AND time_ms BETWEEN ? AND ?",
            (*track, first_ms, last_ms),
        )
        return range(first_ms, last_ms + 1, step_ms)

    def set_aside(self, what: str, now_ms: int, reason: str, item: bytes) -> None:
        """Counts it among `what`, and keeps its start among the latest few."""
        self.note(f"{what} set aside", self.count_set_aside(what) + 1)
        row = self.sql.execute(
            "INSERT INTO set_aside (time_ms, reason, item) VALUES (?, ?, ?)",
            (now_ms, reason[:_SET_ASIDE_BYTES], item[:_SET_ASIDE_BYTES]),
        ).lastrowid
        self.sql.execute("DELETE FROM set_aside WHERE id <= ?", ((row or 0) - _MOST_SET_ASIDE,))

    def count_set_aside(self, what: str) -> int:
        return self.recall(f"{what} set aside", 0)


def store_path(station: Station) -> Path:
    return station.data_dir / "store.sqlite"
