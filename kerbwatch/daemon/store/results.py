"""The store's results, and the list of those that are stale."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

import msgspec

from kerbwatch.daemon.database import Database
from kerbwatch.daemon.store import encoding
from kerbwatch.model.results import Result, value_keys
from kerbwatch.model.time import LAST_TIME_MS

_KEY_MATCHES = "stage = ? AND place = ? AND source = ? AND length_ms = ?"
_NEWEST = f"FROM results WHERE {_KEY_MATCHES} AND time_ms <= ? ORDER BY time_ms DESC LIMIT 1"


class Stage(IntEnum):
    """The kinds of result. The numbers are stored in the database."""

    MEANS = 1
    INCREMENTS = 2
    FACTORS = 3
    RECORDS = 4  # checks, flagged periods and the log, which are never recomputed
    PLUMES = 5
    SCHEDULED = 6  # slow methods, on the stale list only; their results are stored as FACTORS
    CHANGES = 7


class ResultKey(NamedTuple):
    """Identifies one time series of results, such as the 30-minute means of one instrument."""

    stage: Stage
    place: str  # a site or a street
    source: str  # an instrument or a method, if the stage has several
    length_ms: int  # of the interval, or of a factor's window


class Revision(NamedTuple):
    """The current version of a result. Its id changes whenever the result does."""

    id: int
    result: Result
    retracted: list[str]  # names that had a value in an earlier version, and now have none
    is_newest: bool  # whether it is the latest of its time series


class ResultTables(Database):
    """The tables `results` and `dirty`. It is the base of `Store`."""

    def put_result(self, key: ResultKey, result: Result) -> bool:
        """Store the result, and return whether it differs from the one that was there."""
        row_key = (*key, result.time_ms)
        encoded = msgspec.msgpack.encode(result)
        previous = self.sql.execute(
            f"SELECT result, retracted FROM results WHERE {_KEY_MATCHES} AND time_ms = ?", row_key
        ).fetchone()
        ever_shown: set[str] = set()
        if previous:
            previous_result, previous_retracted = previous
            if encoding.plain_result(previous_result) == encoded:
                return False
            ever_shown.update(value_keys(encoding.decode_result(previous_result)))
            ever_shown.update(previous_retracted.split())
        # InfluxDB may still hold values that this version lacks, so their names are stored with it.
        retracted = " ".join(sorted(ever_shown - value_keys(result)))
        self.sql.execute(
            "REPLACE INTO results (stage, place, source, length_ms, time_ms, result, retracted)"
            " VALUES (?, ?, ?, ?, ?, ?, ?)",
            (*row_key, encoding.compress_result(result, encoded), retracted),
        )
        return True

    def results(self, key: ResultKey, from_ms: int, to_ms: int) -> list[Result]:
        """Return the results whose time is in the period, in order of time."""
        rows = self.sql.execute(
            f"SELECT result FROM results WHERE {_KEY_MATCHES} AND time_ms >= ? AND time_ms < ?"
            " ORDER BY time_ms",
            (*key, from_ms, to_ms),
        )
        return [encoding.decode_result(result) for (result,) in rows]

    def newest_result(self, key: ResultKey, now_ms: int = LAST_TIME_MS) -> Result | None:
        """Return the latest result up to `now_ms`.

        A clock that was ahead may have left later ones.
        """
        row = self.sql.execute(f"SELECT result {_NEWEST}", (*key, now_ms)).fetchone()
        return encoding.decode_result(row[0]) if row else None

    def newest_id(self, key: ResultKey, now_ms: int) -> int | None:
        """Return the id of what `newest_result` gives. It changes whenever that result does."""
        row = self.sql.execute(f"SELECT id {_NEWEST}", (*key, now_ms)).fetchone()
        return row[0] if row else None

    def result_extent(self, key: ResultKey) -> tuple[int, int] | None:
        """Return the times of the first and the last result, or None if there is none."""
        ends = (
            f"(SELECT {end}(time_ms) FROM results WHERE {_KEY_MATCHES})" for end in ("min", "max")
        )
        first_ms, last_ms = self.sql.execute(f"SELECT {', '.join(ends)}", key * 2).fetchone()
        return None if first_ms is None else (first_ms, last_ms)

    def result_times(self, key: ResultKey, from_ms: int = 0, to_ms: int = 2**62) -> list[int]:
        """Return the times in the period that have a result, or for which one is to be computed."""
        condition = f"{_KEY_MATCHES} AND time_ms >= ? AND time_ms < ?"
        query = " UNION ".join(
            f"SELECT time_ms FROM {table} WHERE {condition}" for table in ("results", "dirty")
        )
        return [time_ms for (time_ms,) in self.sql.execute(query, (*key, from_ms, to_ms) * 2)]

    def revisions_after(
        self, cursor: int, limit: int, now_ms: int = LAST_TIME_MS, from_ms: int = 0
    ) -> Iterator[Revision]:
        """Yield up to `limit` results that were stored or changed after the id `cursor`.

        Results before `from_ms` are left out, and those after `now_ms` never count as the newest.
        Each is decoded only when it is asked for, since a window's can take megabytes.
        """
        rows = self.sql.execute(
            "SELECT id, result, retracted, time_ms <= ?3 AND NOT EXISTS (SELECT 1 FROM results AS l"
            " WHERE (l.stage, l.place, l.source, l.length_ms)"
            " = (r.stage, r.place, r.source, r.length_ms)"
            " AND l.time_ms > r.time_ms AND l.time_ms <= ?3)"
            " FROM results AS r WHERE id > ?1 AND time_ms >= ?4 ORDER BY id LIMIT ?2",
            (cursor, limit, now_ms, from_ms),
        )
        for row, result, retracted, is_newest in rows:
            yield Revision(row, encoding.decode_result(result), retracted.split(), bool(is_newest))

    def mark_stale(self, key: ResultKey, times_ms: Iterable[int], due_after_ms: int = 0) -> None:
        """Mark results as stale. Each becomes due for computing at its time plus `due_after_ms`."""
        self.sql.executemany(
            "INSERT OR IGNORE INTO dirty VALUES (?, ?, ?, ?, ?, ?)",
            ((*key, time_ms, time_ms + due_after_ms) for time_ms in times_ms),
        )

    def next_due(self, now_ms: int, stages: Iterable[Stage]) -> tuple[ResultKey, int] | None:
        """Return the key and time of the newest due result, in the first stage that has one."""
        for stage in stages:
            row = self.sql.execute(
                "SELECT place, source, length_ms, time_ms FROM dirty"
                " WHERE stage = ? AND due_ms <= ? ORDER BY due_ms DESC LIMIT 1",
                (stage, now_ms),
            ).fetchone()
            if row:
                return ResultKey(stage, *row[:3]), row[3]
        return None

    def pop_stale_run(self, key: ResultKey, last_ms: int, step_ms: int, limit: int) -> range:
        """Remove consecutive stale results from the list, and return their times.

        They are `step_ms` apart, end at `last_ms`, and are at most `limit` in number.
        """
        first_ms = last_ms
        for (time_ms,) in self.sql.execute(
            f"SELECT time_ms FROM dirty WHERE {_KEY_MATCHES} AND time_ms < ?"
            " ORDER BY time_ms DESC LIMIT ?",
            (*key, last_ms, limit - 1),
        ).fetchall():
            if time_ms != first_ms - step_ms:
                break
            first_ms = time_ms
        self.sql.execute(
            f"DELETE FROM dirty WHERE {_KEY_MATCHES} AND time_ms BETWEEN ? AND ?",
            (*key, first_ms, last_ms),
        )
        return range(first_ms, last_ms + 1, step_ms)
