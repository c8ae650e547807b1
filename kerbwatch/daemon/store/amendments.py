"""The part of the store that amends readings: marks, replacements and corrections."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import reading
from kerbwatch.daemon.store.store import STEPS, Store, store_path
from kerbwatch.model.amendments import (
    LONGEST_REPLACEMENT_MS,
    Corrections,
    Mark,
    Replacement,
    in_force,
)
from kerbwatch.model.readings import Series
from kerbwatch.processing.averaging.corrections import corrected, marked

_MARK = msgspec.json.Decoder(Mark)


class Rewrite(NamedTuple):
    """A period whose readings InfluxDB has in an outdated form."""

    id: int
    site: str
    instrument: str
    from_ms: int
    to_ms: int
    has_lost: bool  # some readings or values are gone, which a write cannot bring about


class Amendments:
    """Its methods are parts of the store's transactions."""

    def __init__(self, store: Store) -> None:
        self._store, self._sql = store, store.sql

    def reported(self, site: str, instrument: str, from_ms: int, to_ms: int) -> list[Series]:
        """The series that touch the period and have not been replaced, without marks."""
        stored = self._store.readings(site, instrument, from_ms, to_ms)
        return [series for series, _, _ in self._unreplaced(site, stored)]

    def flagged(self, site: str, stored: Iterable[tuple[int, Series]]) -> Iterator[Series]:
        """What is left of series, given with their revisions, with the marks as flags."""
        for series, first_ms, last_ms in self._unreplaced(site, stored):
            marks = self.marks(site, first_ms, last_ms + series.span_ms)
            yield marked(series, [m for m in marks if m.instrument in (None, series.instrument)])

    def analysed(self, site: str, instrument: str, from_ms: int, to_ms: int) -> list[Series]:
        """The series that touch the period once they are flagged and corrected."""
        corrections = self.corrections(instrument)
        to_ms += corrections.longest_lag_ms
        series = self.flagged(site, self._store.readings(site, instrument, from_ms, to_ms))
        return [corrected(one, corrections) for one in series]

    def marks(self, site: str, from_ms: int, to_ms: int) -> list[Mark]:
        """Those in force. They are right inside the period; beyond it, later ones may cut them."""
        rows = self._sql.execute(
            "SELECT id, mark FROM marks WHERE site = ? AND to_ms > ? AND from_ms < ?",
            (site, from_ms, to_ms),
        )
        return in_force(_MARK.decode(mark) for _, mark in sorted(rows))

    def add_mark(self, site: str, mark: Mark) -> None:
        self._sql.execute(
            "INSERT INTO marks (site, from_ms, to_ms, mark) VALUES (?, ?, ?, ?)",
            (site, mark.from_ms, mark.to_ms, msgspec.json.encode(mark)),
        )

    def add_replacement(self, site: str, new: Replacement) -> int:
        """Returns the revision of the series that come with it. Those as first sent have 0."""
        cursor = self._sql.execute(
            "INSERT INTO replacements (site, instrument, from_ms, to_ms) VALUES (?, ?, ?, ?)",
            (site, new.instrument, new.from_ms, new.to_ms),
        )
        return cursor.lastrowid or 0

    def corrections(self, instrument: str) -> Corrections:
        """They are kept here so that they outlast the instrument's place in the station file."""
        return _decoded(self._store.recall(f"corrections of {instrument}", "{}"))

    def set_corrections(self, instrument: str, corrections: Corrections) -> None:
        self._store.note(f"corrections of {instrument}", msgspec.json.encode(corrections).decode())

    def add_rewrite(self, site: str, instrument: str, from_ms: int, to_ms: int, lost: bool) -> None:
        self._sql.execute(
            "INSERT INTO rewrites (site, instrument, from_ms, to_ms, has_lost)"
            " VALUES (?, ?, ?, ?, ?)",
            (site, instrument, from_ms, to_ms, lost),
        )

    def next_rewrite(self) -> Rewrite | None:
        row = self._sql.execute("SELECT * FROM rewrites ORDER BY id LIMIT 1").fetchone()
        return Rewrite(*row) if row else None

    def advance_rewrite(self, done: Rewrite) -> None:
        self._sql.execute("UPDATE rewrites SET from_ms = ? WHERE id = ?", (done.to_ms, done.id))
        self._sql.execute("DELETE FROM rewrites WHERE id = ? AND from_ms >= to_ms", (done.id,))

    def _unreplaced(
        self, site: str, stored: Iterable[tuple[int, Series]]
    ) -> Iterator[tuple[Series, int, int]]:
        """What is left of each series, and two times between which its readings start.

        Whether the replacement or the replaced arrived first makes no difference.
        """
        for revision, series in stored:
            in_order = sorted(series.time_ms)  # as they nearly always are; faster than min and max
            first_ms, last_ms = in_order[0], in_order[-1]
            periods: Sequence[tuple[int, int]] = self._sql.execute(
                "SELECT from_ms, to_ms FROM replacements WHERE site = ? AND instrument = ?"
                " AND from_ms > ? AND from_ms <= ? AND to_ms > ? AND id > ?",
                (
                    *(site, series.instrument, first_ms - LONGEST_REPLACEMENT_MS),
                    *(last_ms, first_ms, revision),
                ),
            ).fetchall()
            if not periods:
                yield series, first_ms, last_ms
            elif rows := [
                row
                for row, time_ms in enumerate(series.time_ms)
                if not any(start <= time_ms < end for start, end in periods)
            ]:
                yield series.rows(rows), first_ms, last_ms


def read_flagged_periods(station: Station) -> dict[str, list[Mark]] | None:
    """Read each site's flagged periods from the store of a processor that may be running.

    Return None if the store is not on this computer.
    """
    path = store_path(station)
    if not path.exists():
        return None
    history: dict[str, list[Mark]] = defaultdict(list)
    with reading(path, len(STEPS)) as sql:
        for site, encoded in sql.execute("SELECT site, mark FROM marks ORDER BY id"):
            history[site].append(_MARK.decode(encoded))
    return {site: in_force(history[site]) for site in station.sites}


@lru_cache(maxsize=256)
def _decoded(text: str) -> Corrections:
    return msgspec.json.decode(text, type=Corrections)
