"""Saves the feed's cursors in InfluxDB too, to notice when it or the store has lost data.

A checkpoint is a point with the store's id and its cursors. If InfluxDB lacks the last one written,
it has lost data. If it has a later one than the store knows of, the store has. The batches since
the last checkpoint are counted in one more point, so that a loss of those alone is noticed too.

The measurement `checkpoint` has the tag `store` and the fields `format`, `readings`, `results`,
`marks` and `replacements`. One with `valid = false` only tests whether the database is there.
`batch` has the tag `store` and the field `number`.

The last checkpoint is read at the start, after an outage and every minute. If it has a newer
format, nothing is written. After a loss, everything is written again from the last checkpoint that
is left, except what is older than `keep_store`.
"""

import itertools
import secrets
from contextlib import suppress
from typing import NamedTuple

import msgspec

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.client import (
    InfluxHttp,
    Refused,
    Unavailable,
    is_transient,
    lacks_database,
    reading_advice,
)
from kerbwatch.daemon.influx.points import Point, measurement_of
from kerbwatch.daemon.influx.reading_back import Row, rows_by_period
from kerbwatch.daemon.influx.schema import FORMAT
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.ingester import Ingester
from kerbwatch.daemon.store.log import unpack_entry
from kerbwatch.daemon.store.store import Store
from kerbwatch.daemon.tasks import run_in_thread
from kerbwatch.model import flags
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import LAST_TIME_MS, Clock

EXPORTED_TABLES = ("readings", "results")
# A row of these changes readings that InfluxDB may already have. Their cursors hold the last id
# whose readings have been written again.
_AMENDMENT_TABLES = ("marks", "replacements")


def cursor_key(table: str, influx: Influx) -> str:
    """Return the key of a table's cursor. It names the database, so a new one gets everything."""
    return f"{table} to {influx}"


class _Known(NamedTuple):
    """What the store knows of its last checkpoint."""

    store_id: str
    written_ms: int  # 0 if it has written none
    batches: int  # how many were written after it
    is_unread: bool  # it was written while InfluxDB could not be read


class Checkpoints:
    def __init__(
        self,
        store: Store,
        station: Station,
        influx: Influx,
        http: InfluxHttp,
        clock: Clock,
        ingester: Ingester,
    ) -> None:
        self._store = store
        self._station = station
        self._influx = influx
        self._http, self._clock, self._ingester = http, clock, ingester
        self._key = f"checkpoint in {influx}"
        self.fault = Fault(f"InfluxDB {influx}", "it can be read now")
        self.loss = Fault(f"InfluxDB {influx}", "it and the store agree again")
        # True once the database is known not to have a newer format, or cannot be read to check.
        self.may_write = False
        self._next_batch: Point | None = None  # None while batches are not being counted

    async def renew(self) -> None:
        """Compare the last checkpoints with the store, repair any loss, and write a new one.

        Raises `Unavailable` if nothing should be written now.
        """
        self._next_batch = None
        known = await self._store.run(self._known)
        try:
            checkpoints = await run_in_thread(self._latest, known)
            newest = max((row.get("format") or 0 for row in checkpoints), default=0)
            if newest > FORMAT:
                self.may_write = False
                raise Unavailable(0, f"it has format {newest:g}, from a newer kerbwatch; upgrade")
            lacks_batches = await run_in_thread(self._lacks_batches, known)
            if await self._store.run(self._is_store_behind, checkpoints):
                exclusions = await run_in_thread(self._select_all, "exclusion")
                first_means = await run_in_thread(self._first_means)
                log = await run_in_thread(self._select_all, "log")
                await self._store.run(self._recover_from_influx, exclusions, first_means, log)
                latest_ms = max(row["time"] for row in checkpoints)
                await self._store.run(self._store.set_value, f"{self._key}, recovered", latest_ms)
        except (Refused, Unavailable) as error:
            if is_transient(error):
                raise
            # A further checkpoint would hide a loss, which can still be noticed once reading works.
            if not known.written_ms:
                await self._store.run(self._store.set_value, f"{self._key}, unread", 1)
                await self._write(await self._store.run(self._next_checkpoint, []))
            self.may_write = True
            text = f"it cannot be read ({error}), so a loss of its data would go unnoticed"
            self.fault.raise_(f"{text}; {reading_advice(self._influx, error)}", "unreadable")
        else:
            self.fault.clear()
            await self._store.run(self._rewind_if_data_is_lost, known, checkpoints, lacks_batches)
            checkpoint = await self._store.run(self._next_checkpoint, checkpoints)
            if await self._write(checkpoint):
                measurement = measurement_of(self._station, "batch")
                fields = {"number": 1, "valid": True}
                self._next_batch = checkpoint._replace(measurement=measurement, fields=fields)
                if known.written_ms:
                    await self._read_again(known, checkpoint.time_ms, checkpoints, lacks_batches)
            self.may_write = True

    async def _read_again(
        self, known: _Known, new_ms: int, checkpoints: list[Row], lacked_batches: bool
    ) -> None:
        """Look for a loss between the reading and the new checkpoint, which would hide it."""
        with suppress(Refused):  # the next renewal tells of that
            earlier = await run_in_thread(self._search_back, known, new_ms)
            lacks_batches = await run_in_thread(self._lacks_batches, known)
            if (earlier, lacks_batches) != (checkpoints, lacked_batches):
                await self._store.run(self._rewind_if_data_is_lost, known, earlier, lacks_batches)

    def batch_line(self) -> str:
        """Return the line that numbers the next batch, or "" if it needs none."""
        return self._next_batch.line() if self._next_batch else ""

    def count_batch(self) -> None:
        """Record that a batch was written with `batch_line`. Call it inside a transaction."""
        if self._next_batch:
            number = int(self._next_batch.fields["number"])
            self._store.set_value(f"{self._key}, batches", number)
            fields = {**self._next_batch.fields, "number": number + 1}
            self._next_batch = self._next_batch._replace(fields=fields)

    async def _write(self, point: Point) -> bool:
        """Write a checkpoint, and return whether the server has kept it."""
        try:
            await run_in_thread(self._http.write, [point.line()])
        except Refused as error:
            if "retention" not in str(error):  # a wrong clock must not stop the feed
                raise Unavailable(400, str(error)) from None
            return False
        await self._store.run(self._record_written, point.time_ms)
        return True

    def _record_written(self, time_ms: int) -> None:
        self._store.set_value(f"{self._key}, written", time_ms)
        self._store.set_value(f"{self._key}, batches", 0)

    def _known(self) -> _Known:
        numbers = [
            self._store.get_value(f"{self._key}, {name}", 0)
            for name in ("written", "batches", "unread")
        ]
        return _Known(self._store_id(), numbers[0], numbers[1], bool(numbers[2]))

    def _latest(self, known: _Known) -> list[Row]:
        """Return the latest checkpoints, newest first, back to this store's last one."""
        try:
            return self._search_back(known)
        except (Refused, Unavailable) as error:
            if not lacks_database(error):
                raise
        # InfluxDB 2 also says so to a token that may only write. A write tells the two apart,
        # and makes InfluxDB 3 create the database.
        self._http.write([self._point("none", self._clock.now_ms(), {"valid": False}).line()])
        return self._search_back(known)

    def _search_back(self, known: _Known, before_ms: int = LAST_TIME_MS) -> list[Row]:
        # Normally the first period holds the checkpoint, and so one small query is enough.
        periods = [(known.written_ms, before_ms), (0, known.written_ms)]
        found: list[Row] = []
        for period in periods if known.written_ms else periods[:1]:
            for rows in rows_by_period(self._http, self._station, "checkpoint", "last", *period):
                found += [row for row in rows if row.get("valid") is not False]
                stores = {row.get("store") for row in found}
                if known.written_ms and not known.is_unread:
                    is_enough = known.store_id in stores
                else:  # this store may be the successor of a lost one
                    is_enough = bool(stores - {known.store_id})
                if is_enough:
                    return found
        return found

    def _lacks_batches(self, known: _Known) -> bool:
        """Return whether InfluxDB lacks a batch that it was given after the last checkpoint."""
        if not known.batches:
            return False
        period = (known.written_ms, known.written_ms + 1)
        return not any(
            row.get("store") == known.store_id and (row.get("number") or 0) >= known.batches
            for rows in rows_by_period(self._http, self._station, "batch", "all", *period)
            for row in rows
        )

    def _select_all(self, kind: str) -> list[Row]:
        periods = rows_by_period(self._http, self._station, kind, "all")
        return [row for rows in periods for row in rows]

    def _first_means(self) -> list[Row]:
        """Return means that include each site's first, and its first minute mean."""
        found: list[Row] = []
        waiting = set(self._station.sites)
        for rows in rows_by_period(self._http, self._station, "mean", "first"):
            measured = [row for row in rows if row.get("instrument") != IMPORTED]
            found += [row for row in measured if row.get("site") in waiting]
            waiting -= {row.get("site") for row in measured if row.get("interval") == "1min"}
            if not waiting:
                break
        return found

    def _store_id(self) -> str:
        store_id = self._store.get_value("id", "")
        if not store_id:
            store_id = secrets.token_hex(8)
            self._store.set_value("id", store_id)
        return store_id

    def _is_store_behind(self, checkpoints: list[Row]) -> bool:
        """Return whether InfluxDB has a later checkpoint, as with a new or restored store."""
        known = self._known()
        if known.is_unread and any(row.get("store") != known.store_id for row in checkpoints):
            return True
        return any(row["time"] > self._store.get_value(self._key, 0) for row in checkpoints)

    def _recover_from_influx(
        self, exclusions: list[Row], first_means: list[Row], log: list[Row]
    ) -> None:
        """Read back what no journal has: when each site's data began, the flags and the log."""
        for site in self._station.sites:
            means = [row for row in first_means if row.get("site") == site]
            # Minute means tell the start more exactly, if there are any.
            minute_means = [row for row in means if row.get("interval") == "1min"]
            if means:
                first_ms = min(row["time"] for row in minute_means or means)
                self._ingester.gaps.record_earlier_means(site, first_ms)
        manual = [row for row in exclusions if row.get("flag") == flags.EXCLUDED]
        # Removals go first, so that they cannot cut into a period that is in force.
        for row in sorted(manual, key=lambda row: bool(row.get("valid"))):
            fields = {
                "from_ms": row["time"],
                "to_ms": row.get("until"),
                "instrument": row.get("instrument") or None,
                "reason": row.get("reason") or "",
                "remove": not row.get("valid"),
            }
            try:
                period = msgspec.convert(fields, PeriodFlag, strict=False)
            except msgspec.ValidationError:
                continue
            if row.get("site") in self._station.sites:
                self._ingester.editor.apply_flag(row["site"], period)
        for row in sorted(log, key=lambda row: (row.get("written") or 0, row.get("number") or 0)):
            parts = itertools.takewhile(
                bool, (row.get(f"packed_{part}") for part in itertools.count())
            )
            with suppress(ValueError):
                if row.get("site") in self._station.sites:
                    self._ingester.editor.restore_entry(
                        row["site"], unpack_entry("".join(map(str, parts)))
                    )
        count = sum(bool(row.get("valid")) for row in manual)
        self.loss.raise_(
            "it is ahead of the store, which is new or restored, and is being refilled from the"
            f" journals; {count} flagged periods were recovered, and the site log. Repeat any"
            " `import` and `reprocess`"
        )

    def _next_checkpoint(self, checkpoints: list[Row]) -> Point:
        store = self._store
        # It must be later than every earlier checkpoint, even if the clock has gone back.
        times_ms = [store.get_value(self._key, 0), *(row["time"] for row in checkpoints)]
        time_ms = max(self._clock.now_ms(), max(times_ms) + 1)
        store.set_value(self._key, time_ms)
        if not Amendments(store).next_rewrite():
            for table in _AMENDMENT_TABLES:
                (last_id,) = store.sql.execute(f"SELECT max(id) FROM {table}").fetchone()
                store.set_value(cursor_key(table, self._influx), last_id or 0)
        cursors = {
            table: store.get_value(cursor_key(table, self._influx), 0)
            for table in (*EXPORTED_TABLES, *_AMENDMENT_TABLES)
        }
        return self._point(self._store_id(), time_ms, {**cursors, "valid": True})

    def _rewind_if_data_is_lost(
        self, known: _Known, checkpoints: list[Row], lacks_batches: bool
    ) -> None:
        """Set the cursors back to InfluxDB's last checkpoint, if it lacks what it was given.

        If InfluxDB has an older format, they are set to 0, so that everything is written again.
        """
        store = self._store
        store.set_value(f"{self._key}, unread", 0)
        last = next((row for row in checkpoints if row.get("store") == known.store_id), {"time": 0})
        has_older_format = (last.get("format") or FORMAT) < FORMAT
        if not (has_older_format or lacks_batches or last["time"] < known.written_ms):
            return
        self.loss.raise_(
            "it lacks some of what it was given, and is being refilled with all that the store"
            " still holds"
        )
        # A restored store uses ids again, so those of checkpoints from before that say nothing.
        if has_older_format or last["time"] <= store.get_value(f"{self._key}, recovered", 0):
            last = {}
        for table in (*EXPORTED_TABLES, *_AMENDMENT_TABLES):
            key = cursor_key(table, self._influx)
            store.set_value(key, min(store.get_value(key, 0), int(last.get(table) or 0)))
        if checkpoints:  # without any, it has no readings that could be out of date
            self._queue_rewrites()

    def _queue_rewrites(self) -> None:
        """Queue the periods that were flagged, unflagged or reprocessed after the cursors."""
        store, amendments = self._store, Amendments(self._store)
        marks_id, replacements_id = (
            store.get_value(cursor_key(table, self._influx), 0) for table in _AMENDMENT_TABLES
        )
        query = "SELECT site, mark FROM marks WHERE id > ?"
        for site, mark in store.sql.execute(query, (marks_id,)).fetchall():
            period = msgspec.json.decode(mark, type=PeriodFlag)
            for name in store.instruments(site):
                if period.instrument in (None, name):
                    from_ms = period.from_ms - store.longest_span_ms(site, name)
                    amendments.add_rewrite(site, name, from_ms, period.to_ms, has_deletions=False)
        query = "SELECT site, instrument, from_ms, to_ms FROM replacements WHERE id > ?"
        for site, name, from_ms, to_ms in store.sql.execute(query, (replacements_id,)).fetchall():
            amendments.add_rewrite(site, name, from_ms, to_ms, has_deletions=True)

    def _point(self, store_id: str, time_ms: int, fields: Row) -> Point:
        tags = {"station": self._station.name, "store": store_id}
        fields = {"format": FORMAT, **fields}
        return Point(measurement_of(self._station, "checkpoint"), tags, time_ms, fields)
