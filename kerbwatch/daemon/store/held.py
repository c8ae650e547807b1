"""Changes to ratified periods. They are reported in the site log and kept, but not applied.

That covers late readings, imports, reprocessing, flags and corrections. A flag for a whole site is
held back for all its instruments if any of them is ratified then. If a restored store lacks
readings of a ratified period, the cabins' copies are held back too.
"""

import zlib
from collections.abc import Callable, Iterator

import msgspec
from msgspec import Struct

from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Period, PeriodFlag, Replacement
from kerbwatch.model.log import LogEntry, Logged, Ratification, Withholding, id_for
from kerbwatch.model.log_words import describe_flag
from kerbwatch.model.periods import inside, outside
from kerbwatch.model.readings import Series
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import DAY_MS, floor_to, format_iso


class HeldChange(Struct, frozen=True):
    """Late readings, readings that would replace others, or a flag."""

    series: list[Series] = []
    scans: list[Scan] = []
    replaces: Replacement | None = None
    flag: PeriodFlag | None = None


class Held:
    """Call its methods inside a transaction of the store."""

    def __init__(self, store: Store, now_ms: Callable[[], int]) -> None:
        self._sql, self._log, self._now_ms = store.sql, SiteLog(store), now_ms

    def hold(self, site: str, instrument: str, period: Period, change: HeldChange) -> None:
        """Keep a change until the ratification is undone, and report it."""
        item = zlib.compress(msgspec.msgpack.encode(change))
        self._sql.execute(
            "INSERT INTO held VALUES (NULL, ?, ?, ?, ?)", (site, period.from_ms, period.to_ms, item)
        )
        if change.flag:
            self.report(site, instrument, period, describe_flag(change.flag), change.flag)
            return
        # A backlog arrives in many small parts, and gets one entry for each day.
        what = "readings that would replace others" if change.replaces else "late readings"
        days = Period(floor_to(period.from_ms, DAY_MS), -floor_to(-period.to_ms, DAY_MS))
        for part in inside([days], self._log.ratified(site, instrument)):
            self.report(site, instrument, part, f"{what}, until {format_iso(part.to_ms)}", None)

    def report(self, site: str, instrument: str, period: Period, what: str, change: object) -> None:
        """Enter in the log that a change was not applied, once for each ratification."""
        ratifications = [
            entry.id
            for entry, ratified in self._log.in_force(Ratification, site, instrument)
            if ratified.overlaps(period.from_ms, period.to_ms)
        ]
        entry_id = id_for(ratifications[:1], instrument, period, what, change)
        text = f"not applied, since the period is ratified: {what}"
        action = Withholding(period.from_ms, period.to_ms)
        entry = LogEntry(entry_id, period.from_ms, self._now_ms(), "", instrument, text, action)
        self._log.append(site, entry)

    def release(self, site: str) -> Iterator[HeldChange]:
        """Remove and yield the site's changes in order. Applying one may hold it again."""
        rows = self._sql.execute("SELECT id FROM held WHERE site = ? ORDER BY id", (site,))
        for (row,) in rows.fetchall():
            (item,) = self._sql.execute("SELECT item FROM held WHERE id = ?", (row,)).fetchone()
            yield _decode(item)
            self._sql.execute("DELETE FROM held WHERE id = ?", (row,))


def flags_held(store: Store, site: str, period: Period) -> bool:
    """Return whether a flag is held back for any of the period, so that it may be withdrawn."""
    query = "SELECT item FROM held WHERE site = ? AND from_ms < ? AND to_ms > ?"
    rows = store.sql.execute(query, (site, period.to_ms, period.from_ms))
    return any(_decode(item).flag for (item,) in rows)


def _decode(item: bytes) -> HeldChange:
    return msgspec.msgpack.decode(zlib.decompress(item), type=HeldChange)


def unanswered(log: SiteLog) -> list[Logged]:
    """Return the reports of held changes whose period is ratified, but was not ratified again."""
    ratifications = log.of_kind(Ratification)
    found = []
    for report in log.of_kind(Withholding):
        earlier: list[Period] = []
        later: list[Period] = []
        for one in ratifications:
            applies = one.entry.instrument in (None, report.entry.instrument)
            if one.site == report.site and applies and isinstance(one.entry.action, Period):
                (earlier if one.number < report.number else later).append(one.entry.action)
        period = report.entry.action
        if isinstance(period, Period) and outside(inside([period], earlier), later):
            found.append(report)
    return found
