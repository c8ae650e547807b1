"""The site log in the store: appending to it, and reading what is in force.

Entries are never edited or deleted. An undone entry stays, marked as undone, and the results become
exactly what they would have been without it. Checks that were applied since an undone calibration,
swap or visit are applied again. A flag is undone with `flag --remove`, and a correction from the
station file by editing that.

The kinds of entry are `note`, `maintenance`, `maintenance_end`, `swap`, `calibration`, `discard`,
`scaling`, `colocation`, `ratification`, `held`, `flag`, `correction`, `identity` (a new serial
number or firmware) and `settings` (an instrument's changed keys, without passwords). The flags and
corrections of a store from before the log are entered with no author.
"""

import base64
import zlib
from collections.abc import Iterator
from typing import TypeVar, cast

import msgspec
from msgspec import structs

from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.identities import identity_changes
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import log
from kerbwatch.model.amendments import Corrections, Period, PeriodFlag
from kerbwatch.model.log import LogEntry, Logged, id_for, kind_of
from kerbwatch.model.log_words import describe, describe_corrections, describe_flag
from kerbwatch.model.periods import ALL_TIME, merged
from kerbwatch.model.quantities import NONE_DECLARED, Declared
from kerbwatch.model.results import Identity, LogRecord

A = TypeVar("A", bound=log.Action)

_DECODER = msgspec.json.Decoder(LogEntry)
_IS_UNDONE = "EXISTS (SELECT 1 FROM log AS u WHERE u.undoes = l.id AND u.site = l.site)"
_SELECT = f"SELECT number, site, entry, {_IS_UNDONE} FROM log AS l"


class SiteLog:
    """Call its methods inside a transaction of the store. `Editor` applies what the log says."""

    def __init__(self, store: Store, declared: Declared = NONE_DECLARED) -> None:
        self._store, self._sql, self._declared = store, store.sql, declared

    def append(self, site: str, entry: LogEntry) -> bool:
        """Add the entry and queue it for InfluxDB and MQTT. Return False if the log has it."""
        undoes = entry.action.entry if isinstance(entry.action, log.Undo) else None
        row = (entry.id, site, entry.instrument, entry.kind, undoes, msgspec.json.encode(entry))
        query = "INSERT OR IGNORE INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?)"
        if not self._sql.execute(query, row).rowcount:
            return False
        for logged in self._select("id IN (?, ?)", entry.id, undoes):
            key = ResultKey(Stage.RECORDS, logged.site, f"log entry {logged.entry.id}", 0)
            self._store.put_result(key, self._record(logged))
        return True

    def entries(self, period: Period = ALL_TIME) -> list[Logged]:
        """Return the entries that happened in the period or last into it, as they were made."""
        found = self._select("true")
        if not found:
            found = [Logged(n, *pair) for n, pair in enumerate(self._from_before_the_log(), 1)]
        return [one for one in found if _extent(one.entry).overlaps(period.from_ms, period.to_ms)]

    def latest(self, count: int) -> list[Logged]:
        """Return the entries that were made last, the newest first."""
        return self._select("number > (SELECT max(number) FROM log) - ?", count)[::-1]

    def with_id(self, entry_id: str) -> Logged | None:
        return next(iter(self._select("id = ?", entry_id)), None)

    def with_number(self, number: int) -> Logged | None:
        return next(iter(self._select("number = ?", number)), None)

    def of_kind(self, action: type[log.Action]) -> list[Logged]:
        """Return all sites' entries of one kind that are in force, as they were made."""
        return self._select(f"kind = ? AND NOT {_IS_UNDONE}", kind_of(action))

    def in_force(self, action: type[A], site: str, instrument: str) -> list[tuple[LogEntry, A]]:
        """Return the entries of one kind for the instrument or for its whole site, in order."""
        found = self._select(
            f"kind = ? AND site = ? AND coalesce(instrument, ?3) = ?3 AND NOT {_IS_UNDONE}",
            *(kind_of(action), site, instrument),
        )
        return [(one.entry, cast(A, one.entry.action)) for one in found]

    def ratified(self, site: str, instrument: str) -> list[Period]:
        return merged(period for _, period in self.in_force(log.Ratification, site, instrument))

    def maintenance(self, site: str, instrument: str) -> list[tuple[LogEntry, log.Maintenance]]:
        """Return the instrument's maintenance. What was not ended in time is still `is_open`."""
        ends_ms = [end.time_ms for end, _ in self.in_force(log.MaintenanceEnd, site, instrument)]
        periods = []
        for entry, period in self.in_force(log.Maintenance, site, instrument):
            end_ms = min((ms for ms in ends_ms if ms >= period.from_ms), default=None)
            if period.is_open and end_ms is not None and end_ms <= period.to_ms:
                period = log.Maintenance(period.from_ms, max(end_ms, period.from_ms + 1), False)
            periods.append((entry, period))
        return periods

    def units(self, site: str, instrument: str) -> list[tuple[int, str]]:
        """Return from when which unit measured, by the swaps and by what the units reported."""
        swaps = self.in_force(log.Swap, site, instrument)
        units = [(entry.time_ms, swap.unit) for entry, swap in swaps]
        reported = identity_changes(self._store, site, instrument)
        return sorted([*units, *((identity.time_ms, identity.text) for identity, _ in reported)])

    def begin(self) -> None:
        """Enter the flags, corrections and identities of a store that had no log yet."""
        if not self.latest(1):
            for site, entry in list(self._from_before_the_log()):
                self.append(site, entry)

    def _from_before_the_log(self) -> Iterator[tuple[str, LogEntry]]:
        for row, site, mark in self._sql.execute("SELECT id, site, mark FROM marks ORDER BY id"):
            flag = msgspec.json.decode(mark, type=PeriodFlag)
            yield site, flag_entry(flag, id_for("earlier flag", site, row, flag), 0)
        for site, name in self._sql.execute("SELECT DISTINCT site, instrument FROM sources"):
            corrections = Amendments(self._store).corrections(name)
            for entry in correction_entries(name, Corrections(), corrections, self._declared, 0):
                yield site, entry
            for identity, before in identity_changes(self._store, site, name):
                yield site, identity_entry(identity, before, 0)

    def _select(self, condition: str, *values: object) -> list[Logged]:
        rows = self._sql.execute(f"{_SELECT} WHERE {condition} ORDER BY number", values)
        return [
            Logged(number, site, _DECODER.decode(entry), bool(is_undone))
            for number, site, entry, is_undone in rows
        ]

    def _record(self, logged: Logged) -> LogRecord:
        entry = logged.entry
        return LogRecord(
            site=logged.site,
            instrument=entry.instrument,
            time_ms=entry.time_ms,
            until_ms=entry.action.to_ms if isinstance(entry.action, Period) else None,
            written_ms=entry.written_ms,
            number=logged.number,
            id=entry.id,
            about=entry.kind,
            author=entry.author,
            text=describe(entry, self._declared),
            in_force=not logged.is_undone,
            packed=base64.b64encode(zlib.compress(msgspec.json.encode(entry))).decode(),
        )


def unpack_entry(packed: str) -> LogEntry:
    """Decode the field `packed` of a `LogRecord`. Raises ValueError if it is damaged."""
    try:
        return _DECODER.decode(zlib.decompress(base64.b64decode(packed)))
    except zlib.error as error:
        raise ValueError(str(error)) from None


def flag_entry(flag: PeriodFlag, entry_id: str, now_ms: int) -> LogEntry:
    action = log.Flagging(flag.from_ms, flag.to_ms)
    text = describe_flag(flag)
    return LogEntry(entry_id, flag.from_ms, now_ms, flag.author, flag.instrument, text, action)


def identity_entry(identity: Identity, before: str, now_ms: int) -> LogEntry:
    text = f'it reports itself as "{identity.text}"'
    if before:
        text += f' in place of "{before}"'
    name, action = identity.instrument, log.IdentityChange()
    return LogEntry(id_for(identity), identity.time_ms, now_ms, "", name, text, action)


def correction_entries(
    instrument: str, old: Corrections, new: Corrections, declared: Declared, now_ms: int
) -> Iterator[LogEntry]:
    """Yield an entry for each correction that has left the station file, or is new in it."""
    before, after = (list(describe_corrections(one, declared)) for one in (old, new))
    for verb, own, others in (("removed from", before, after), ("in", after, before)):
        for from_ms, description in own:
            if (from_ms, description) not in others:
                text = f"{verb} the station file: {description}"
                action = log.CorrectionChange()
                entry = LogEntry.by("", action, instrument, text, now_ms, from_ms or now_ms)
                yield entry if now_ms else structs.replace(entry, id=id_for(instrument, text))


def _extent(entry: LogEntry) -> Period:
    action = entry.action
    return action if isinstance(action, Period) else Period(entry.time_ms, entry.time_ms + 1)
