"""The processor's store: its file, and the readings and scans in it."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import (
    CorruptDatabase,
    is_corruption,
    open_read_only,
)
from kerbwatch.daemon.store import encoding, month_files, salvage
from kerbwatch.daemon.store.month_files import MonthFiles, Unreadable
from kerbwatch.daemon.store.results import ResultTables
from kerbwatch.daemon.store.schema import LOG_TABLES, MIGRATIONS, OLDEST_READABLE_FORMAT
from kerbwatch.daemon.store.series_cache import SeriesCache
from kerbwatch.model.errors import InputError
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import Series
from kerbwatch.model.scans import Scan

_MAX_QUARANTINED = 1000
_QUARANTINED_BYTES = 2000
_REACHES = "(SELECT DISTINCT reach FROM sources WHERE site = ?1 AND instrument = ?2) AS s"
_OVERLAPS_PERIOD = (
    "r.site = ?1 AND r.instrument = ?2 AND r.reach = s.reach"
    " AND from_ms > ?3 - (1 << s.reach) AND from_ms < ?4 AND to_ms > ?3"
)
_READING_COLUMNS = "r.id, r.site, r.revision, r.series, r.instrument, r.from_ms, r.to_ms"


class StoredSeries(NamedTuple):
    """A row of the table `readings`."""

    id: int
    site: str
    revision: int  # 0 as first sent, or else the id of the replacement that it came with
    series: Series


class Store(ResultTables):
    """The store's tables. Call its methods inside `run` or `transact`."""

    def __init__(self, path: Path) -> None:
        self._cache, self.archive = SeriesCache(), MonthFiles(path.parent / month_files.FOLDER)
        self.archive_fault = Fault("processor", "no more archived readings have been needed")
        self._is_read_only = False
        self._skipped: list[tuple[int, int]] | None = None
        super().__init__(path, MIGRATIONS)
        try:
            self._finish_salvage()
        except (OSError, sqlite3.Error, CorruptDatabase) as error:
            self.close()
            raise InputError(f"{path}: {error}; check the disk, and the room on it") from None

    def _finish_salvage(self) -> None:
        """Go on with a salvage that was killed, perhaps before it had written anything."""
        damaged = self._damaged_file()
        if self.get_value(salvage.UNFINISHED_KEY, 0) or (damaged and self._is_empty()):
            uri = f"{damaged.absolute().as_uri()}?mode=ro" if damaged else ":memory:"
            with closing(sqlite3.connect(uri, uri=True)) as corrupt:
                self.transact(self._salvage, corrupt)

    def _is_empty(self) -> bool:
        return not (self.last_id("readings") or self.values_with_prefix(""))

    def _damaged_file(self) -> Path | None:
        """Return the file that is being salvaged, or else the one that was last in use."""
        name = self.get_value(salvage.SOURCE_KEY, "")
        files = [path for path in self.corrupt_files() if name in ("", path.name)]
        return max(files, key=lambda path: path.stat().st_mtime_ns, default=None)

    def _salvage(self, corrupt: sqlite3.Connection) -> None:
        salvage.Salvage(self, corrupt, self.archive).run()

    @classmethod
    def read_only(cls, sql: sqlite3.Connection) -> "Store":
        """Wrap a read-only connection to a store that another process may own."""
        store = cls.__new__(cls)
        store.sql, store._cache, store._is_read_only = sql, SeriesCache(), True
        store._skipped = None
        path = Path(sql.execute("PRAGMA database_list").fetchone()[2])
        store.archive = MonthFiles(path.parent / month_files.FOLDER)
        if sql.execute("PRAGMA user_version").fetchone()[0] == OLDEST_READABLE_FORMAT:
            sql.executescript(LOG_TABLES.replace("CREATE TABLE", "CREATE TEMP TABLE"))
        return store

    def add_scan(self, site: str, scan: Scan) -> None:
        """Insert a scan, unless it repeats the latest version of itself."""
        self.sql.execute(
            "INSERT INTO scans SELECT ?1, ?2, ?3, ?4 WHERE ?4 IS NOT (SELECT scan FROM scans"
            " WHERE site = ?1 AND time_ms = ?3 AND instrument = ?2 ORDER BY rowid DESC)",
            (site, scan.instrument, scan.time_ms, encoding.pack(scan)),
        )

    def has_scan(self, site: str, scan: Scan) -> bool:
        query = "SELECT 1 FROM scans WHERE site = ? AND time_ms = ? AND instrument = ?"
        return bool(self.sql.execute(query, (site, scan.time_ms, scan.instrument)).fetchone())

    def scans(self, site: str, instrument: str, from_ms: int, to_ms: int) -> dict[int, Scan]:
        """Return a sizer's raw scans by time. A reprocessed one replaces its earlier version."""
        rows = self.sql.execute(
            "SELECT time_ms, scan FROM scans WHERE site = ? AND time_ms >= ? AND time_ms < ?"
            " AND instrument = ? ORDER BY time_ms, rowid",
            (site, from_ms, to_ms, instrument),
        )
        return {ms: encoding.decode_scan(self.archive.content(blob, ms)) for ms, blob in rows}

    def add_series(
        self, site: str, series: Series, revision: int = 0, row_id: int | None = None
    ) -> None:
        """Insert a series as one row, with the next free id unless `row_id` is given.

        With `row_id` it takes the place of rows that InfluxDB has, and is packed for keeping.
        """
        from_ms = min(series.time_ms)
        to_ms = max(series.time_ms) + series.span_ms
        source = (site, series.instrument, (to_ms - from_ms).bit_length())
        self.sql.execute(
            "INSERT OR IGNORE INTO sources VALUES (?, ?, ?, ?)", (*source, series.span_ms)
        )
        blob = encoding.encode_quickly(series) if row_id is None else encoding.pack(series)
        if row_id is None:
            self._cache.add(blob, series)  # the feed and the means are about to read it
        self.sql.execute(
            "INSERT INTO readings (site, instrument, reach, from_ms, to_ms, series, revision, id)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (*source, from_ms, to_ms, blob, revision, row_id),
        )

    def list_sources_again(self) -> None:
        """Fill the table `sources` from the first and the last row of each kind of readings."""
        for end in ("min", "max"):
            query = f"SELECT reach, {end}(id) FROM readings GROUP BY site, instrument, reach"
            for reach, row_id in self.sql.execute(query).fetchall():
                for _, site, _, series in islice(self.readings_after(row_id - 1), 1):
                    source = site, series.instrument, reach, series.span_ms
                    self.sql.execute("INSERT OR IGNORE INTO sources VALUES (?, ?, ?, ?)", source)

    def instruments(self, site: str) -> dict[str, int]:
        """Return each instrument that has readings at the site, with its shortest span in ms."""
        query = "SELECT instrument, min(span_ms) FROM sources WHERE site = ? GROUP BY instrument"
        return dict(self.sql.execute(query, (site,)))

    def longest_span_ms(self, site: str, instrument: str) -> int:
        query = "SELECT max(span_ms) FROM sources WHERE site = ? AND instrument = ?"
        return int(self.sql.execute(query, (site, instrument)).fetchone()[0] or 0)

    def readings(self, site: str, instrument: str, from_ms: int, to_ms: int) -> list[StoredSeries]:
        """Return the series that overlap the period, in order of arrival."""
        return list(self._decoded(sorted(self._rows(site, instrument, from_ms, to_ms))))

    def _rows(self, site: str, instrument: str, from_ms: int, to_ms: int) -> sqlite3.Cursor:
        return self.sql.execute(
            f"SELECT {_READING_COLUMNS} FROM {_REACHES}"
            f" CROSS JOIN readings AS r ON {_OVERLAPS_PERIOD}",
            (site, instrument, from_ms, to_ms),
        )

    def _decoded(self, rows: Iterable[Any]) -> Iterator[StoredSeries]:
        """If the archive lacks a row, the processor notes that and goes on.

        Any other reader stops, unless it is `noting_skipped`.
        """
        for row_id, site, revision, blob, instrument, from_ms, to_ms in rows:
            try:
                content = self.archive.content(blob, from_ms)
            except Unreadable as error:
                if self._skipped is not None:
                    self._skipped.append((from_ms, to_ms))
                elif self._is_read_only:
                    raise
                if not self._is_read_only:
                    self._note_awaited(error, site, instrument, from_ms, to_ms)
            else:
                yield StoredSeries(row_id, site, revision, self._cache.decode(content))

    def _note_awaited(
        self, error: Unreadable, site: str, instrument: str, from_ms: int, to_ms: int
    ) -> None:
        self.sql.execute(
            "INSERT INTO awaited VALUES (?, ?, ?, ?, ?) ON CONFLICT (file, site, instrument) DO"
            " UPDATE SET from_ms = min(from_ms, ?4), to_ms = max(to_ms, ?5)",
            (error.name, site, instrument, from_ms, to_ms),
        )
        self.archive_fault.raise_(
            f"{error}. Until then their results stay as they were, without later flags and"
            " corrections, and InfluxDB is not given these readings again"
        )

    @contextmanager
    def noting_skipped(self) -> Iterator[list[tuple[int, int]]]:
        """Yield a list that gets the period of each archived row that cannot be read meanwhile."""
        self._skipped = []
        try:
            yield self._skipped
        finally:
            self._skipped = None

    def check_archived(self, site: str, instrument: str, from_ms: int, to_ms: int) -> None:
        """Raise `Unreadable` unless all readings of the period are at hand."""
        for _, _, _, blob, _, start_ms, _ in self._rows(site, instrument, from_ms, to_ms):
            self.archive.content(blob, start_ms)

    def first_reading_ms(self, site: str, instrument: str, from_ms: int, to_ms: int) -> int:
        """Return a time that no reading of the period precedes, or `to_ms` if there is none."""
        first = (
            f"SELECT from_ms FROM readings AS r WHERE {_OVERLAPS_PERIOD} ORDER BY from_ms LIMIT 1"
        )
        query = f"SELECT min(({first})) FROM {_REACHES}"
        (found,) = self.sql.execute(query, (site, instrument, from_ms, to_ms)).fetchone()
        return to_ms if found is None else max(int(found), from_ms)

    def end_of_readings_ms(self, site: str, instrument: str) -> int:
        """Return the time at which the instrument's last reading ends, or 0 if it has none."""
        (found,) = self.sql.execute(
            "SELECT max((SELECT to_ms FROM readings AS r WHERE (r.site, r.instrument, r.reach)"
            f" = (?1, ?2, s.reach) ORDER BY from_ms DESC LIMIT 1)) FROM {_REACHES}",
            (site, instrument),
        ).fetchone()
        return int(found or 0)

    def missing_archive_files(self, from_ms: int, to_ms: int) -> list[str]:
        """Return the names of the period's archive files that are not in their folder."""
        listed = self.values_with_prefix(month_files.LISTED_KEY)
        names = (key.removeprefix(month_files.LISTED_KEY) for key in sorted(listed))
        first, last = (month_files.month_of(ms) for ms in (from_ms, to_ms - 1))
        return [
            name
            for name in names
            if first <= name[:7] <= last and not os.path.exists(self.archive.folder / name)
        ]

    def readings_after(self, cursor: int, from_ms: int = 0) -> Iterator[StoredSeries]:
        """Yield the series with an id above `cursor` that end after `from_ms`, in order of id."""
        rows = self.sql.execute(
            f"SELECT {_READING_COLUMNS} FROM readings AS r WHERE id > ? AND to_ms > ? ORDER BY id",
            (cursor, from_ms),
        )
        return self._decoded(rows)

    def last_id(self, table: str) -> int:
        """Return the highest id that the table has ever had, or 0."""
        query = "SELECT seq FROM sqlite_sequence WHERE name = ?"
        row = self.sql.execute(query, (table,)).fetchone()
        return int(row[0]) if row else 0

    def quarantine(self, kind: str, now_ms: int, reason: str, item: bytes) -> None:
        """Count an unusable item, and store its first bytes.

        Only the latest items are kept. `kind` is "messages" or "lines".
        """
        self.set_value(f"{kind} set aside", self.count_quarantined(kind) + 1)
        row = self.sql.execute(
            "INSERT INTO set_aside (time_ms, reason, item) VALUES (?, ?, ?)",
            (now_ms, reason[:_QUARANTINED_BYTES], item[:_QUARANTINED_BYTES]),
        ).lastrowid
        self.sql.execute("DELETE FROM set_aside WHERE id <= ?", ((row or 0) - _MAX_QUARANTINED,))

    def count_quarantined(self, kind: str) -> int:
        return self.get_value(f"{kind} set aside", 0)


def store_path(station: Station) -> Path:
    return station.data_dir / "store.sqlite"


def salvage_advice(path: Path) -> str:
    """The processor does not read old rows, so damage to them may be met only by a command."""
    names = (f"{path.name}.corrupt-{number}" for number in count(1))
    free = next(name for name in names if not path.with_name(name).exists())
    return (
        f"stop the processor, rename the file to {free}, and start it again: it then copies all"
        " that can be read"
    )


@contextmanager
def open_store(station: Station) -> Iterator[Store]:
    """Open the station's store for reading only."""
    path = store_path(station)
    if not path.exists():
        cure = "" if station.simulated else ", or add --simulate"
        raise InputError(f"{path}: not found; run this on the processor's computer{cure}")
    with open_read_only(path, len(MIGRATIONS), OLDEST_READABLE_FORMAT) as sql:
        store = Store.read_only(sql)
        if store.get_value(salvage.UNFINISHED_KEY, 0):
            raise InputError(f"{path}: it was damaged; let the processor finish copying it")
        try:
            yield store
        except Exception as error:
            if not is_corruption(error):
                raise
            raise InputError(f"{path}: it is damaged ({error}); {salvage_advice(path)}") from None
