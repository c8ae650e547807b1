"""Keeps the store small: packs the readings, and prunes what is old and that InfluxDB has."""

from itertools import islice

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.checkpoints import cursor_key
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.packing import groups
from kerbwatch.daemon.store.store import Stage, Store
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.time import DAY_MS, MINUTE_MS, floor_to

_PACKED = "readings packed"
_ROWS_AT_ONCE = 5000
_CELLS_AT_ONCE = 500_000
_PRUNED_AT_ONCE = 2000


class Housekeeping:
    """Its public methods are transactions, which say whether there is more to do."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station, self._sql = store, station, store.sql

    def pack(self) -> bool:
        """A joined row takes the id of its last part, so a cursor that is set back misses none."""
        store, last = self._store, self._passed_on("readings")
        by_source: dict[tuple[str, int], list[tuple[int, Series]]] = {}
        done, cells = store.recall(_PACKED, 0), 0
        for row, site, revision, series in islice(store.readings_after(done), _ROWS_AT_ONCE):
            if row > last or cells > _CELLS_AT_ONCE:
                break
            by_source.setdefault((site, revision), []).append((row, series))
            done, cells = row, cells + series.cells
        for (site, revision), rows in by_source.items():
            for group in (group for group in groups([one for _, one in rows]) if len(group) > 1):
                ids, parts = zip(*(rows[at] for at in group), strict=True)
                self._sql.executemany("DELETE FROM readings WHERE id = ?", zip(ids, strict=True))
                store.add_series(site, Series.joined(parts), revision, max(ids))
        store.note(_PACKED, done)
        return bool(by_source) and done < last

    def prune(self, now_ms: int) -> bool:
        """Interval means, increments, plumes, checks, flags and imports stay for ever."""
        before_ms = floor_to(self._store.horizon_ms(now_ms, self._station.keep_store_ms), DAY_MS)
        waiting = "SELECT 1 FROM dirty WHERE stage IN (?, ?) AND due_ms < ? + 2 * ?"
        stages = (Stage.MEANS, Stage.PLUMES)
        if not (before_ms and self._station.influx) or (
            self._sql.execute(waiting, (*stages, before_ms, DAY_MS)).fetchone()
        ):
            return False
        pruned = sum(self._prune_site(site, before_ms) for site in self._station.sites)
        return pruned > 0

    def _prune_site(self, site: str, before_ms: int) -> int:
        # A day's margin, for what the first interval after the gap may need.
        rows = self._sql.execute(
            "SELECT id, from_ms FROM (SELECT DISTINCT site, instrument, reach FROM sources"
            " WHERE site = ?1 AND instrument != ?2) CROSS JOIN readings"
            " USING (site, instrument, reach) WHERE from_ms < ?3 AND to_ms < ?3 AND id <= ?4"
            " LIMIT ?5",
            (site, IMPORTED, before_ms - DAY_MS, self._passed_on("readings"), _PRUNED_AT_ONCE),
        ).fetchall()
        if not rows:
            return 0
        key, first_ms = f"first pruned at {site}", min(from_ms for _, from_ms in rows)
        first_ms = min(floor_to(first_ms, DAY_MS), self._store.recall(key, before_ms))
        self._store.note(key, first_ms)
        Gaps(self._store, self._station).add(site, first_ms, before_ms, before_ms)
        self._sql.executemany("DELETE FROM readings WHERE id = ?", (row[:1] for row in rows))
        period = (first_ms, before_ms - DAY_MS)
        in_period = "time_ms >= ? AND time_ms < ?"
        self._sql.execute(f"DELETE FROM scans WHERE site = ? AND {in_period}", (site, *period))
        results = f"DELETE FROM results WHERE id <= ? AND {in_period} AND stage = ? AND place = ?"
        old = (self._passed_on("results"), *period)
        if self._station.analysis.interval_ms != MINUTE_MS:
            minutes = "source != ? AND length_ms = ?"
            self._sql.execute(
                f"{results} AND {minutes}", (*old, Stage.MEANS, site, IMPORTED, MINUTE_MS)
            )
        for street in self._station.streets.values():
            if street.kerbside == site:
                self._sql.execute(results, (*old, Stage.FACTORS, street.name))
        return len(rows)

    def _passed_on(self, table: str) -> int:
        influx = self._station.influx
        if influx is None:
            return self._store.last_id(table)
        return self._store.recall(cursor_key(table, influx), 0)
