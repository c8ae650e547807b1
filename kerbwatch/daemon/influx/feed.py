"""Writes the store's readings and results to InfluxDB.

A cursor for each table holds the last id that was written. It moves only after the server has
answered, so an outage or a crash loses nothing.

A recomputed point overwrites the old one. A write cannot take a field away, so a point that has
become invalid or lost a field is deleted first. InfluxDB 3 has no DELETE, and a token may lack the
right. The old `value` then stays beside `valid = false`, and a valid point keeps any field that it
has lost. In rare cases a deletion makes InfluxDB 1.6 hide other points of the measurement until it
is restarted.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

from msgspec import structs

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.checkpoints import EXPORTED_TABLES, Checkpoints, cursor_key
from kerbwatch.daemon.influx.client import (
    InfluxHttp,
    Refused,
    Unavailable,
    is_transient,
    lacks_delete,
)
from kerbwatch.daemon.influx.reading_lines import reading_deletions, reading_lines, spectrum_lines
from kerbwatch.daemon.influx.schema import after_deletion, refusal_point, result_lines
from kerbwatch.daemon.store.amendments import Amendments, Rewrite
from kerbwatch.daemon.store.ingester import Ingester
from kerbwatch.daemon.store.results import Revision
from kerbwatch.daemon.store.store import Store, StoredSeries
from kerbwatch.daemon.tasks import run_in_thread, wait_and_clear
from kerbwatch.model.faults import Backoff, Fault, Heartbeat
from kerbwatch.model.readings import Series
from kerbwatch.model.time import DAY_MS, MINUTE_MS, Clock

log = logging.getLogger("kerbwatch")

# A batch has `_BATCH_LINES` lines, or more if the server can take them within `_BATCH_S`. So on a
# slow link, live readings do not wait long behind a backlog.
_BATCH_LINES = 5000
_MAX_BATCH_LINES = 40_000
_BATCH_S = 0.5
_BATCH_RESULTS = 1000
_DELETIONS_PER_QUERY = 50
_CHECKPOINT_S = 60
_FRESH_MS = MINUTE_MS
_WITHDRAWN = ("withdrawn",)


class _Batch(NamedTuple):
    lines: list[str]
    deletions: list[str]  # InfluxQL statements, which run before the lines are written
    withdrawals: list[str]  # lines that are written in their place, if they cannot run
    cursors: dict[str, int]  # by table, the last id that the batch covers
    rewritten: list[Rewrite]  # the part of a rewrite that the batch covers


class InfluxFeed:
    """Keeps InfluxDB in step with the store. Set `changed` when there is something new."""

    def __init__(
        self,
        store: Store,
        station: Station,
        influx: Influx,
        clock: Clock,
        ingester: Ingester,
    ) -> None:
        self._store = store
        self._station = station
        self._influx = influx
        self._clock = clock
        self._amendments = Amendments(store)
        subject = f"InfluxDB {influx}"
        self.pulse = Heartbeat(subject, 600)
        self._http = InfluxHttp(influx, on_request=self.pulse.beat)
        self.checkpoints = Checkpoints(store, station, influx, self._http, clock, ingester)
        self.changed = asyncio.Event()
        self.backlog = 0  # an upper limit on the store's rows that are not yet written
        self.written_at: float | None = None
        self._searched_to: dict[str, int] = {}  # by table, the last id checked for fresh rows
        self._batch_lines = _BATCH_LINES
        self._has_told_of_no_delete = False
        self.fault = Fault(subject, "it is taking data again", is_critical=True)
        self._refusing = Fault(subject, "it has refused no more lines")
        self._undeletable = Fault(subject, "it has refused no more deletions")
        self.expiring_faults = [self._refusing, self._undeletable, self.checkpoints.loss]
        self.faults = [self.fault, self.checkpoints.fault, *self.expiring_faults]

    async def run(self) -> NoReturn:
        backoff = Backoff(first_s=0.5, longest_s=15)
        check_at = 0.0
        try:
            while True:
                self.pulse.beat()
                try:
                    if time.monotonic() >= check_at or self._http.has_created:
                        await self._store.run(self._count_backlog)
                        await self.checkpoints.renew()
                        check_at = time.monotonic() + _CHECKPOINT_S
                        self._http.has_created = False
                    is_idle = not await self._write_pending(check_at)
                except Unavailable as error:
                    self.fault.raise_(f"{error}; the data waits in the store", str(error.status))
                    check_at = 0  # the server may come back empty, so check at once
                    await asyncio.sleep(backoff.next_s())
                else:
                    self.fault.clear()
                    backoff.reset()
                    if is_idle:
                        await wait_and_clear(self.changed, _CHECKPOINT_S)
        finally:
            self._http.close()

    async def _write_pending(self, until: float) -> bool:
        """Write a batch, and return whether there was one.

        During a backlog, go on until the monotonic time `until`, and build each batch while the one
        before it is being sent.
        """
        batch = await self._store.run(self._next_batch, {})
        if not (batch.cursors or batch.rewritten):
            return False
        while len(batch.lines) >= _BATCH_LINES and not batch.rewritten and time.monotonic() < until:
            refused, following = await asyncio.gather(
                run_in_thread(self._send, batch), self._store.run(self._next_batch, batch.cursors)
            )
            await self._on_written(batch, refused)
            batch = following
        await self._on_written(batch, await run_in_thread(self._send, batch))
        return True

    async def _on_written(self, batch: _Batch, refused: list[tuple[str, str]]) -> None:
        self.pulse.beat()
        self.written_at = time.monotonic()
        await self._store.run(self._advance_cursors, batch, refused)

    def is_behind(self) -> bool:
        """Return whether anything remains to be written. Call it as a transaction."""
        return bool(
            next(self._store.readings_after(self._cursor("readings")), None)
            or next(self._store.revisions_after(self._cursor("results"), 1), None)
            or self._amendments.next_rewrite()
        )

    def _cursor(self, table: str) -> int:
        return self._store.get_value(cursor_key(table, self._influx), 0)

    def _count_backlog(self) -> None:
        self.backlog = sum(
            self._store.last_id(table) - self._cursor(table) for table in EXPORTED_TABLES
        )

    def _next_batch(self, in_flight: dict[str, int]) -> _Batch:
        """Build the next batch. `in_flight` holds the cursors of one that is still being sent."""
        store, batch = self._store, _Batch([], [], [], {}, [])
        done = {table: self._cursor(table) for table in EXPORTED_TABLES} | in_flight
        last_id = self._add_readings(store.readings_after(done["readings"]), batch)
        if last_id:
            batch.cursors["readings"] = last_id
        last_id = self._add_results(store.revisions_after(done["results"], _BATCH_RESULTS), batch)
        if last_id:
            batch.cursors["results"] = last_id
        self._add_fresh(done | batch.cursors, batch)
        rewrite = self._amendments.next_rewrite()
        if rewrite:
            self._add_rewrite(rewrite, batch)
        self._count_backlog()
        return batch

    def _add_fresh(self, done: dict[str, int], batch: _Batch) -> None:
        """Add the last minute's data, so that it does not wait behind a backlog.

        The cursors do not move for it, so it is written again when they reach it.
        """
        store, from_ms = self._store, self._clock.now_ms() - _FRESH_MS
        last = {table: store.last_id(table) for table in EXPORTED_TABLES}
        after = {
            table: max(done[table], self._searched_to.get(table, last[table]))
            for table in EXPORTED_TABLES
        }
        self._add_readings(store.readings_after(after["readings"], from_ms), batch)
        from_ms -= self._station.analysis.interval_ms
        revisions = store.revisions_after(after["results"], _BATCH_RESULTS, from_ms=from_ms)
        self._add_results(revisions, batch)
        self._searched_to = last

    def _add_readings(self, rows: Iterable[StoredSeries], batch: _Batch) -> int:
        """Add rows until the batch is full. Return the id of the last one added, or 0."""
        last_id, max_lines = 0, len(batch.lines) + self._batch_lines
        for row in rows:
            for series in self._amendments.flagged([row]):
                batch.lines.extend(reading_lines(self._station, row.site, series))
            last_id = row.id
            if len(batch.lines) >= max_lines:
                break
        return last_id

    def _add_results(self, revisions: Iterable[Revision], batch: _Batch) -> int:
        """Add results until the batch is full. Return the id of the last one added, or 0."""
        last_id, max_lines = 0, len(batch.lines) + self._batch_lines
        for revision in revisions:
            lines, deletion = result_lines(self._station, revision.result, revision.retracted)
            batch.lines.extend(lines)
            if deletion:
                batch.deletions.append(deletion)
            last_id = revision.id
            if len(batch.deletions) >= _DELETIONS_PER_QUERY or len(batch.lines) >= max_lines:
                break
        return last_id

    def _add_rewrite(self, rewrite: Rewrite, batch: _Batch) -> None:
        """Add as much of the start of the period as fits in a batch."""
        _, site, instrument, from_ms, to_ms, has_deletions = rewrite
        from_ms = self._store.first_reading_ms(site, instrument, from_ms, to_ms)
        span_ms = self._store.instruments(site).get(instrument, DAY_MS)
        to_ms = min(to_ms, from_ms + min(span_ms * _BATCH_LINES, DAY_MS))
        stored = []
        for row in self._store.readings(site, instrument, from_ms, to_ms):
            inside = [i for i, ms in enumerate(row.series.time_ms) if from_ms <= ms < to_ms]
            if inside:
                stored.append(row._replace(series=row.series.select_rows(inside)))
        current = list(self._amendments.flagged(stored))
        if has_deletions:
            batch.deletions.extend(
                reading_deletions(self._station, site, instrument, from_ms, to_ms)
            )
            for row in stored:
                withdrawn = structs.replace(row.series, flags=[_WITHDRAWN] * len(row.series.flags))
                batch.withdrawals.extend(spectrum_lines(self._station, site, withdrawn))
            # Readings that are gone are also flagged, in case the server does not allow deleting.
            gone = {time_ms for row in stored for time_ms in row.series.time_ms}
            gone.difference_update(*(series.time_ms for series in current))
            if gone:
                current.append(Series(instrument, 1, sorted(gone), {}, [_WITHDRAWN] * len(gone)))
        for series in current:
            batch.lines.extend(reading_lines(self._station, site, series))
        batch.rewritten.append(rewrite._replace(to_ms=to_ms))

    def _send(self, batch: _Batch) -> list[tuple[str, str]]:
        """Send a batch, and return each line that the server refused, with its reason."""
        lines = batch.lines
        if batch.deletions and self._delete(batch.deletions):
            lines = list(map(after_deletion, lines))
        elif batch.withdrawals:
            self._http.write_accepted(batch.withdrawals)
        batch_line = self.checkpoints.batch_line()
        lines = [*lines, batch_line] if batch_line else lines
        try:
            if lines:
                self._write(lines)
        except Refused as error:
            # A wrong address or setting can also cause a 400, and everything would then be
            # quarantined. So first test that the server accepts a line that is known to be good.
            notice = refusal_point(self._station, self._clock.now_ms(), str(error))
            if self._http.write_accepted([notice.line()]) and "retention" not in str(error):
                raise Unavailable(400, str(error)) from None
            return self._http.write_accepted(lines)
        return []

    def _write(self, lines: list[str]) -> None:
        """Write the lines, and size the next batch by how long that took."""
        began, lines_in_target_time = time.monotonic(), 0
        try:
            self._http.write(lines)
            lines_in_target_time = int(len(lines) * _BATCH_S / max(time.monotonic() - began, 1e-3))
        finally:
            self._batch_lines = min(max(lines_in_target_time, _BATCH_LINES), _MAX_BATCH_LINES)

    def _delete(self, statements: list[str]) -> bool:
        """Delete values that have become invalid, and return whether the server has done so.

        A write cannot remove a field.
        """
        try:
            self._http.query("; ".join(statements))
        except (Refused, Unavailable) as error:
            if is_transient(error):
                raise
            advice = "they are marked, so query with valid = true"
            if not lacks_delete(error):
                text = f"it does not delete values that have become invalid ({error}); {advice}"
                self._undeletable.raise_(text, "refused")
            elif not self._has_told_of_no_delete:
                self._has_told_of_no_delete = True
                text = "it has no DELETE, so values that become invalid stay"
                log.info("InfluxDB %s: %s; %s", self._influx, text, advice)
            return False
        self._undeletable.clear()
        return True

    def _advance_cursors(self, batch: _Batch, refused: list[tuple[str, str]]) -> None:
        """Record that the batch is written, and quarantine the lines that were refused."""
        self.checkpoints.count_batch()
        for table, cursor in batch.cursors.items():
            self._store.set_value(cursor_key(table, self._influx), cursor)
        self._count_backlog()
        for rewrite in batch.rewritten:
            self._amendments.advance_rewrite(rewrite)
        for line, reason in refused:
            self._store.quarantine("lines", self._clock.now_ms(), reason, line.encode())
        if refused:
            text = f"{len(refused)} lines were refused and set aside: {refused[0][1]}"
            self._refusing.raise_(text, "refused")
