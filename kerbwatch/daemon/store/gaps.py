"""Periods whose readings the store has pruned, or did not get back after the store was lost.

InfluxDB holds results that were computed from those readings. They must not be overwritten by
results that are computed without them.
"""

from collections.abc import Iterable

from kerbwatch.config.station import Station
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Period
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import MINUTE_MS, format_iso


class Gaps:
    """Records and looks up such periods. Call its methods inside a transaction of the store."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store = store
        self._station = station
        self._sql = store.sql
        self.fault = Fault("processor", "no more journals have fallen short")

    def check_journal_start(self, first: Block, now_ms: int) -> None:
        """Record a gap if a journal's oldest block starts later than the store's readings end.

        `first` is one of the first two blocks that the journal still holds. If the journal has
        pruned earlier blocks, they had a receipt, so they went to a store that has since been lost.
        """
        site = first.site
        interval_ms = self._station.analysis.interval_ms
        starts_ms = [min(series.time_ms) for series in first.series]
        starts_ms += [scan.time_ms for scan in first.scans]
        to_ms = max(starts_ms, default=0)
        from_ms = self._last_reading_ms(site, to_ms)
        if to_ms - from_ms > interval_ms and first.oldest > 1:
            self._record_loss(site, from_ms, to_ms, now_ms - interval_ms)
        elif to_ms and not from_ms:
            # The site's first readings. Only InfluxDB can tell whether there were earlier ones.
            self._store.set_value(f"journal of {site} from", to_ms)
            self._store.set_value(f"journal of {site} came", now_ms - interval_ms)
            self._check_against_influx(site)

    def record_earlier_means(self, site: str, first_ms: int) -> None:
        """Record that InfluxDB has means of the site from `first_ms` on, from an earlier store."""
        self._store.set_value(f"earlier means of {site} from", first_ms)
        self._check_against_influx(site)

    def _check_against_influx(self, site: str) -> None:
        """Record a gap if InfluxDB's means start before the site's journal does."""
        to_ms = self._store.get_value(f"journal of {site} from", 0)
        if self._store.get_value(f"earlier means of {site} from", to_ms) + MINUTE_MS < to_ms:
            self._record_loss(site, 0, to_ms, self._store.get_value(f"journal of {site} came", 0))

    def _record_loss(self, site: str, from_ms: int, to_ms: int, until_ms: int) -> None:
        """Add a gap that the journal cannot refill, and warn the operator."""
        self.add(site, from_ms, to_ms, until_ms)
        has_passed_on_results = bool(self._store.values_with_prefix("results to "))
        if not from_ms and not has_passed_on_results:
            # Delete what was computed before the gap was known, before it reaches InfluxDB.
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
            f'the journal of site "{site}" refills the store only from {format_iso(to_ms)}'
            f" on; earlier"
            " results stay in InfluxDB as they are",
            site,
        )

    def add(self, site: str, from_ms: int, to_ms: int, until_ms: int) -> None:
        """Store a gap.

        Windows that end after `until_ms` had no factors before, so may be computed.
        """
        self._sql.execute("REPLACE INTO gaps VALUES (?, ?, ?, ?)", (site, from_ms, to_ms, until_ms))

    def lacks_readings(
        self, sites: Iterable[str], from_ms: int, to_ms: int, end_ms: int = 0
    ) -> bool:
        """Return whether any of the sites has a gap in the period.

        For a factor's window, pass its end as `end_ms`, so that `until_ms` is respected.
        """
        query = "SELECT 1 FROM gaps WHERE site = ? AND from_ms < ? AND to_ms > ? AND until_ms >= ?"
        return any(
            self._sql.execute(query, (site, to_ms, from_ms, end_ms)).fetchone() for site in sites
        )

    def add_damage(self, site: str, instrument: str, period: Period) -> None:
        """Store a period in which a damaged store has lost readings. `Refill` may close it."""
        row = (site, instrument, period.from_ms, period.to_ms)
        self._sql.execute("INSERT INTO damage VALUES (?, ?, ?, ?, false)", row)

    def has_damage(self, site: str, from_ms: int, to_ms: int) -> bool:
        query = "SELECT 1 FROM damage WHERE site = ? AND from_ms < ? AND to_ms > ?"
        return bool(self._sql.execute(query, (site, to_ms, from_ms)).fetchone())

    def of_instrument(
        self, site: str, instrument: str, from_ms: int, to_ms: int
    ) -> list[tuple[int, int]]:
        """Return the gaps of either kind in which the instrument may lack readings."""
        overlapping = "site = ?1 AND from_ms < ?4 AND to_ms > ?3"
        return self._sql.execute(
            f"SELECT from_ms, to_ms FROM gaps WHERE {overlapping} AND ?2 != ?5 UNION ALL"
            f" SELECT from_ms, to_ms FROM damage WHERE {overlapping} AND instrument = ?2",
            (site, instrument, from_ms, to_ms, IMPORTED),
        ).fetchall()

    def add_lost_mean(self, site: str, instrument: str, time_ms: int, until_ms: int) -> None:
        """Store an interval whose mean is lost. What was computed from it stays until it is back.

        `until_ms` is as for `add`.
        """
        row = (site, time_ms, instrument, until_ms)
        self._sql.execute("REPLACE INTO lost_means VALUES (?, ?, ?, ?)", row)

    def remove_lost_means(self, site: str, instrument: str, times_ms: Iterable[int]) -> None:
        self._sql.executemany(
            "DELETE FROM lost_means WHERE site = ? AND time_ms = ? AND instrument = ?",
            ((site, time_ms, instrument) for time_ms in times_ms),
        )

    def lost_means(
        self, sites: Iterable[str], from_ms: int, to_ms: int, end_ms: int = 0
    ) -> set[int]:
        """Return the starts of the intervals in the period for which a site has lost a mean."""
        query = (
            "SELECT time_ms FROM lost_means WHERE site = ? AND time_ms >= ? AND time_ms < ?"
            " AND until_ms >= ?"
        )
        found = (self._sql.execute(query, (site, from_ms, to_ms, end_ms)) for site in sites)
        return {time_ms for rows in found for (time_ms,) in rows}

    def _last_reading_ms(self, site: str, before_ms: int) -> int:
        """Return the end of the site's last series that starts before the time, or 0."""
        (found,) = self._sql.execute(
            "SELECT max((SELECT to_ms FROM readings AS r WHERE (r.site, r.instrument, r.reach)"
            " = (s.site, s.instrument, s.reach) AND from_ms < ? ORDER BY from_ms DESC LIMIT 1))"
            " FROM sources AS s WHERE site = ? AND instrument != ?",
            (before_ms, site, IMPORTED),
        ).fetchone()
        return int(found or 0)
