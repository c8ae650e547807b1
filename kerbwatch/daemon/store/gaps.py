"""Periods whose readings the store has pruned, or never got back after it was lost.

Results that were once worked out from those readings must not be replaced by ones without them.
"""

from collections.abc import Iterable

from kerbwatch.config.station import Station
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.store import Stage, Store
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import MINUTE_MS, iso


class Gaps:
    """Its methods are parts of the store's transactions."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station, self._sql = store, station, store.sql
        self.fault = Fault("processor", "no more journals have fallen short")

    def note_journal(self, first: Block, now_ms: int) -> None:
        """Of one of its first blocks. If it has pruned, an earlier store has had the rest."""
        starts_ms = [*(min(one.time_ms) for one in first.series), *(s.time_ms for s in first.scans)]
        site, to_ms = first.site, max(starts_ms, default=0)
        from_ms, interval_ms = (
            self._last_reading_ms(site, to_ms),
            self._station.analysis.interval_ms,
        )
        if to_ms - from_ms > interval_ms and first.oldest > 1:
            self._lose(site, from_ms, to_ms, now_ms - interval_ms)
        elif to_ms and not from_ms:
            self._store.note(f"journal of {site} from", to_ms)
            self._store.note(f"journal of {site} came", now_ms - interval_ms)
            self._compare(site)

    def note_earlier(self, site: str, first_ms: int) -> None:
        """InfluxDB has means of the site from then on, by an earlier store."""
        self._store.note(f"earlier means of {site} from", first_ms)
        self._compare(site)

    def _compare(self, site: str) -> None:
        to_ms = self._store.recall(f"journal of {site} from", 0)
        if self._store.recall(f"earlier means of {site} from", to_ms) + MINUTE_MS < to_ms:
            self._lose(site, 0, to_ms, self._store.recall(f"journal of {site} came", 0))

    def _lose(self, site: str, from_ms: int, to_ms: int, until_ms: int) -> None:
        self.add(site, from_ms, to_ms, until_ms)
        if not (from_ms or self._store.notes("results to ")):
            # What was worked out before this was known, and has not yet been written to InfluxDB.
            streets = [s.name for s in self._station.streets.values() if site in s.sites]
            self._sql.execute(
                "DELETE FROM results WHERE stage = ? AND place = ? AND source != ? AND time_ms < ?",
                (Stage.MEANS, site, IMPORTED, to_ms),
            )
            self._sql.executemany(
                "DELETE FROM results WHERE place = ?1 AND (stage = ?2 AND time_ms < ?4"
                " OR stage = ?3 AND time_ms - length_ms < ?4 AND time_ms <= ?5)",
                ((name, Stage.INCREMENTS, Stage.FACTORS, to_ms, until_ms) for name in streets),
            )
        self.fault.raise_(
            f'the journal of site "{site}" refills the store only from {iso(to_ms)} on; earlier'
            " results stay in InfluxDB as they are",
            site,
        )

    def add(self, site: str, from_ms: int, to_ms: int, until_ms: int) -> None:
        """Windows that end after `until_ms` have no earlier factors to lose."""
        self._sql.execute("REPLACE INTO gaps VALUES (?, ?, ?, ?)", (site, from_ms, to_ms, until_ms))

    def lacks_readings(
        self, sites: Iterable[str], from_ms: int, to_ms: int, end_ms: int = 0
    ) -> bool:
        query = "SELECT 1 FROM gaps WHERE site = ? AND from_ms < ? AND to_ms > ? AND until_ms >= ?"
        return any(
            self._sql.execute(query, (site, to_ms, from_ms, end_ms)).fetchone() for site in sites
        )

    def _last_reading_ms(self, site: str, before_ms: int) -> int:
        """Of the site's instruments; 0 if there is none."""
        (found,) = self._sql.execute(
            "SELECT max((SELECT to_ms FROM readings AS r WHERE (r.site, r.instrument, r.reach)"
            " = (s.site, s.instrument, s.reach) AND from_ms < ? ORDER BY from_ms DESC LIMIT 1))"
            " FROM sources AS s WHERE site = ? AND instrument != ?",
            (before_ms, site, IMPORTED),
        ).fetchone()
        return int(found or 0)
