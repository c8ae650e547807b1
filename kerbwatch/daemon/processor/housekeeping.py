"""Keeps the store small, by compacting readings, and by pruning old data if the station asks.

`keep_store` prunes readings, raw scans, minute means and factors, and only those that InfluxDB has.
Interval means, increments, plumes, checks, flagged periods, the site log, imports and identities
are never pruned. A flag or correction cannot reach pruned readings: their results stay, and the log
says so.
"""

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.checkpoints import cursor_key
from kerbwatch.daemon.processor.archiving import COMPACTED_KEY
from kerbwatch.daemon.store.compaction import joinable_groups
from kerbwatch.daemon.store.encoding import PACKED, decode_series
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.month_files import is_reference
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store, StoredSeries
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.time import DAY_MS, MINUTE_MS, floor_to

_COMPACT_BATCH_ROWS = 20_000
_COMPACT_BATCH_CELLS = 800_000
_COMPACT_AFTER_MS = 55 * MINUTE_MS  # readings pack better if there are more of them
_PRUNE_BATCH_ROWS = 2000


class Housekeeping:
    """Each public method does one batch, as a transaction, and returns whether more remains."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store = store
        self._station = station
        self._sql = store.sql

    def is_compaction_due(self, now_ms: int) -> bool:
        """Return whether about an hour of readings has gathered."""
        query = "SELECT from_ms FROM readings WHERE id > ? ORDER BY id LIMIT 1"
        row = self._sql.execute(query, (self._store.get_value(COMPACTED_KEY, 0),)).fetchone()
        return bool(row) and abs(now_ms - row[0]) >= _COMPACT_AFTER_MS

    def compact(self) -> bool:
        """Join and pack the rows of readings that InfluxDB already has."""
        store = self._store
        last_id = self._last_exported_id("readings")
        cursor = store.get_value(COMPACTED_KEY, 0)
        by_source: dict[tuple[str, int], list[StoredSeries]] = {}
        cells, first = 0, cursor
        for row_id, site, revision, blob in self._sql.execute(
            "SELECT id, site, revision, series FROM readings WHERE id > ? AND id <= ?"
            " ORDER BY id LIMIT ?",
            (cursor, last_id, _COMPACT_BATCH_ROWS),
        ):
            if cells > _COMPACT_BATCH_CELLS:
                break
            cursor = row_id
            if not (blob.startswith(PACKED) or is_reference(blob)):
                row = StoredSeries(row_id, site, revision, decode_series(blob))
                by_source.setdefault((site, revision), []).append(row)
                cells += row.series.cells
        for (site, revision), rows in by_source.items():
            for group in joinable_groups([row.series for row in rows], for_keeping=True):
                ids = [rows[index].id for index in group]
                self._sql.executemany("DELETE FROM readings WHERE id = ?", [(i,) for i in ids])
                joined = Series.concatenate([rows[index].series for index in group])
                # It takes the id of its last part, so that a cursor which is set back misses none.
                store.add_series(site, joined, revision, max(ids))
        store.set_value(COMPACTED_KEY, cursor)
        return first < cursor < last_id

    def prune(self, now_ms: int) -> bool:
        """Delete readings, scans, minute means and factors that are older than `keep_store`.

        Interval means, increments, plumes, checks, flagged periods and imports stay for ever.
        """
        keep_ms = self._station.keep_store_ms
        # The hour is counted even if all is kept, since a limit may be set later.
        before_ms = floor_to(self._store.prune_before_ms(now_ms, keep_ms or 0), DAY_MS)
        if not keep_ms or not before_ms or not self._station.influx:
            return False
        # Results that are still to be computed may need the old readings.
        query = "SELECT 1 FROM dirty WHERE stage IN (?, ?) AND due_ms < ?"
        if self._sql.execute(query, (Stage.MEANS, Stage.PLUMES, before_ms + 2 * DAY_MS)).fetchone():
            return False
        pruned = sum(self._prune_site(site, before_ms) for site in self._station.sites)
        return pruned > 0

    def _prune_site(self, site: str, before_ms: int) -> int:
        """Prune one batch of a site's data, record the gap, and return the number of rows."""
        # One more day is kept, since the first interval after the gap may need it.
        rows = self._sql.execute(
            "SELECT id, from_ms FROM (SELECT DISTINCT site, instrument, reach FROM sources"
            " WHERE site = ?1 AND instrument != ?2) CROSS JOIN readings"
            " USING (site, instrument, reach) WHERE from_ms < ?3 AND to_ms < ?3 AND id <= ?4"
            " LIMIT ?5",
            (
                site,
                IMPORTED,
                before_ms - DAY_MS,
                self._last_exported_id("readings"),
                _PRUNE_BATCH_ROWS,
            ),
        ).fetchall()
        if not rows:
            return 0
        key = f"first pruned at {site}"
        first_ms = min(from_ms for _, from_ms in rows)
        first_ms = min(floor_to(first_ms, DAY_MS), self._store.get_value(key, before_ms))
        self._store.set_value(key, first_ms)
        Gaps(self._store, self._station).add(site, first_ms, before_ms, before_ms)
        self._sql.executemany("DELETE FROM readings WHERE id = ?", (row[:1] for row in rows))
        period = (first_ms, before_ms - DAY_MS)
        in_period = "time_ms >= ? AND time_ms < ?"
        self._sql.execute(f"DELETE FROM scans WHERE site = ? AND {in_period}", (site, *period))
        results = f"DELETE FROM results WHERE id <= ? AND {in_period} AND stage = ? AND place = ?"
        old = (self._last_exported_id("results"), *period)
        if self._station.analysis.interval_ms != MINUTE_MS:
            minutes = "source != ? AND length_ms = ?"
            self._sql.execute(
                f"{results} AND {minutes}", (*old, Stage.MEANS, site, IMPORTED, MINUTE_MS)
            )
        for street in self._station.streets.values():
            if street.kerbside == site:
                self._sql.execute(results, (*old, Stage.FACTORS, street.name))
        return len(rows)

    def _last_exported_id(self, table: str) -> int:
        """Return the table's last id that InfluxDB has. Without InfluxDB, return its last id."""
        influx = self._station.influx
        if influx is None:
            return self._store.last_id(table)
        return self._store.get_value(cursor_key(table, influx), 0)
