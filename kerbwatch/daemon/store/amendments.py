"""Later changes to stored readings: flagged periods, replacements and corrections.

A stored series is never edited. These changes are stored beside it, and applied when it is read.

A flagged period covers every reading that overlaps it, even one that arrives later. A flag for a
whole site covers its imports too, and cannot be removed for one instrument.

The corrections apply in the order: scaling by the checks, `calibration`, `diluter`,
`harmonisation`, co-location. Each from the station file holds until its `until`, or the next of its
kind for the same quantity, without interpolation. NO2 is recalculated from the corrected NOx and
NO, unless NO2 itself is corrected, when NOx is. A sizer takes one gain and no offset. An offset to
`wind_direction` corrects a turned mast. If an instrument leaves the station file, its corrections
still apply to its past readings.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.store.store import (
    Store,
    StoredSeries,
    open_store,
    store_path,
)
from kerbwatch.model.amendments import (
    MAX_REPLACEMENT_MS,
    Correction,
    Corrections,
    Period,
    PeriodFlag,
    Replacement,
    active_flags,
    in_order_of_use,
)
from kerbwatch.model.readings import Series
from kerbwatch.model.time import LAST_TIME_MS
from kerbwatch.processing.averaging.corrections import corrected, with_flagged_periods

_PERIOD_DECODER = msgspec.json.Decoder(PeriodFlag)
_MARK_OVERLAPS = "site = ? AND to_ms > ? AND from_ms < ?"
_STEP_DECODER = msgspec.json.Decoder(Correction)


class Rewrite(NamedTuple):
    """A period whose readings have changed since they were written to InfluxDB."""

    id: int
    site: str
    instrument: str
    from_ms: int
    to_ms: int
    has_deletions: bool  # some readings or values are gone, so overwriting is not enough


class Amendments:
    """Stores amendments and applies them. Call its methods inside a transaction of the store."""

    def __init__(self, store: Store) -> None:
        self._store, self._sql = store, store.sql

    def reported(self, site: str, instrument: str, from_ms: int, to_ms: int) -> list[Series]:
        """Return the period's series as the instrument reported them, less what was replaced."""
        rows = self._store.readings(site, instrument, from_ms, to_ms)
        remaining = (self._without_replaced(row, *_time_range(row.series)) for row in rows)
        return [series for series in remaining if series is not None]

    def flagged(self, rows: Iterable[StoredSeries]) -> Iterator[Series]:
        """Yield the series less what was replaced, with the flags of flagged periods added."""
        for row in rows:
            first_ms, last_ms = _time_range(row.series)
            series = self._without_replaced(row, first_ms, last_ms)
            if series is not None:
                periods = self.flagged_periods(row.site, first_ms, last_ms + series.span_ms)
                yield with_flagged_periods(
                    series, [p for p in periods if p.instrument in (None, series.instrument)]
                )

    def corrected_series(
        self, site: str, instrument: str, from_ms: int, to_ms: int
    ) -> list[Series]:
        """Return the series that overlap the period, with flags and corrections applied."""
        # A lag correction moves later readings into the period.
        to_ms += self.corrections(instrument).longest_lag_ms
        series = list(self.flagged(self._store.readings(site, instrument, from_ms, to_ms)))
        if not series:
            return []
        first_ms = min(min(one.time_ms) for one in series)
        last_ms = max(max(one.time_ms) for one in series)
        corrections = self.all_corrections(instrument, first_ms, last_ms + 1)
        return [corrected(one, corrections) for one in series]

    def flagged_periods(self, site: str, from_ms: int, to_ms: int) -> list[PeriodFlag]:
        """Return the flagged periods that are in force between the two times.

        Outside those times they may be too long, since removals there are not read.
        """
        rows = self._sql.execute(
            f"SELECT from_ms, to_ms, id, mark FROM marks WHERE {_MARK_OVERLAPS}",
            (site, from_ms, to_ms),
        )
        # Only marks that overlap affect each other, and `active_flags` compares each with all.
        groups: list[list[tuple[int, bytes]]] = []
        reached_ms = -1
        for start_ms, end_ms, row_id, mark in sorted(rows):
            if start_ms >= reached_ms:
                groups.append([])
            groups[-1].append((row_id, mark))
            reached_ms = max(reached_ms, end_ms)
        return [
            period
            for group in groups
            for period in active_flags(_PERIOD_DECODER.decode(mark) for _, mark in sorted(group))
        ]

    def whole_flagged_periods(self, site: str, period: Period) -> list[PeriodFlag]:
        """Return the flagged periods in force that overlap this one, each in its whole length."""
        query = f"SELECT min(from_ms), max(to_ms) FROM marks WHERE {_MARK_OVERLAPS}"
        first_ms, last_ms = self._sql.execute(
            query, (site, period.from_ms, period.to_ms)
        ).fetchone()
        if first_ms is None:
            return []
        flagged = self.flagged_periods(site, first_ms, last_ms)
        return [one for one in flagged if one.overlaps(period.from_ms, period.to_ms)]

    def add_flagged_period(self, site: str, period: PeriodFlag) -> None:
        """Store the flagging or unflagging of a period."""
        self._sql.execute(
            "INSERT INTO marks (site, from_ms, to_ms, mark) VALUES (?, ?, ?, ?)",
            (site, period.from_ms, period.to_ms, msgspec.json.encode(period)),
        )

    def add_replacement(self, site: str, new: Replacement) -> int:
        """Store a replacement, and return the revision for the series that come with it."""
        cursor = self._sql.execute(
            "INSERT INTO replacements (site, instrument, from_ms, to_ms) VALUES (?, ?, ?, ?)",
            (site, new.instrument, new.from_ms, new.to_ms),
        )
        return cursor.lastrowid or 0

    def corrections(self, instrument: str) -> Corrections:
        """Return the station file's corrections. They stay if the instrument is removed."""
        return _decode_corrections(self._store.get_value(f"corrections of {instrument}", "{}"))

    def set_corrections(self, instrument: str, corrections: Corrections) -> None:
        self._store.set_value(
            f"corrections of {instrument}", msgspec.json.encode(corrections).decode()
        )

    def logged_steps(
        self, instrument: str, from_ms: int = 0, to_ms: int = LAST_TIME_MS
    ) -> list[Correction]:
        """Return the corrections that follow from the site log and overlap the period."""
        rows = self._sql.execute(
            "SELECT step FROM logged_steps WHERE instrument = ? AND to_ms > ? AND from_ms < ?",
            (instrument, from_ms, to_ms),
        )
        steps = (_STEP_DECODER.decode(step) for (step,) in rows)
        return sorted(steps, key=lambda step: (step.quantity, step.from_ms))

    def replace_logged_steps(
        self, instrument: str, old: Iterable[Correction], new: Iterable[Correction]
    ) -> None:
        self._sql.executemany(
            "DELETE FROM logged_steps WHERE instrument = ? AND to_ms = ? AND step = ?",
            ((instrument, step.to_ms, msgspec.json.encode(step)) for step in old),
        )
        self._sql.executemany(
            "INSERT INTO logged_steps VALUES (?, ?, ?, ?)",
            ((instrument, step.from_ms, step.to_ms, msgspec.json.encode(step)) for step in new),
        )

    def all_corrections(self, instrument: str, from_ms: int, to_ms: int) -> Corrections:
        """Return the station file's corrections with the log's for the period, in order of use."""
        typed = self.corrections(instrument)
        logged = self.logged_steps(instrument, from_ms, to_ms)
        return Corrections(in_order_of_use((*typed.steps, *logged)), typed.lags)

    def add_rewrite(
        self, site: str, instrument: str, from_ms: int, to_ms: int, has_deletions: bool
    ) -> None:
        """Queue a period to be written to InfluxDB again."""
        self._sql.execute(
            "INSERT INTO rewrites (site, instrument, from_ms, to_ms, has_lost)"
            " VALUES (?, ?, ?, ?, ?)",
            (site, instrument, from_ms, to_ms, has_deletions),
        )

    def next_rewrite(self) -> Rewrite | None:
        row = self._sql.execute("SELECT * FROM rewrites ORDER BY id LIMIT 1").fetchone()
        return Rewrite(*row) if row else None

    def advance_rewrite(self, done: Rewrite) -> None:
        """Record that a rewrite is done up to `done.to_ms`, and remove it if that is its end."""
        self._sql.execute("UPDATE rewrites SET from_ms = ? WHERE id = ?", (done.to_ms, done.id))
        self._sql.execute("DELETE FROM rewrites WHERE id = ? AND from_ms >= to_ms", (done.id,))

    def _without_replaced(self, row: StoredSeries, first_ms: int, last_ms: int) -> Series | None:
        """Return the series less the readings that a later revision replaces, or None if all are.

        `first_ms` and `last_ms` are its first and last times. Revisions decide, so it makes no
        difference whether the replacement arrived before the series or after it.
        """
        series = row.series
        earliest_ms = first_ms - MAX_REPLACEMENT_MS  # bounds the search of the index
        periods = self._sql.execute(
            "SELECT from_ms, to_ms FROM replacements WHERE site = ? AND instrument = ?"
            " AND from_ms > ? AND from_ms <= ? AND to_ms > ? AND id > ?",
            (row.site, series.instrument, earliest_ms, last_ms, first_ms, row.revision),
        ).fetchall()
        if not periods:
            return series
        remaining = [
            index
            for index, time_ms in enumerate(series.time_ms)
            if not any(start <= time_ms < end for start, end in periods)
        ]
        return series.select_rows(remaining) if remaining else None


def read_flagged_periods(station: Station) -> dict[str, list[PeriodFlag]] | None:
    """Read each site's flagged periods from the store of a processor that may be running.

    Return None if the store is not on this computer.
    """
    if not store_path(station).exists():
        return None
    with open_store(station) as store:
        amendments = Amendments(store)
        return {site: amendments.flagged_periods(site, 0, LAST_TIME_MS) for site in station.sites}


def _time_range(series: Series) -> tuple[int, int]:
    # The times are nearly always in order already, and sorting is then faster than min and max.
    in_order = sorted(series.time_ms)
    return in_order[0], in_order[-1]


@lru_cache(maxsize=256)
def _decode_corrections(text: str) -> Corrections:
    return msgspec.json.decode(text, type=Corrections)
