"""Feeds InfluxDB from the store, through cursors that move only when the server has answered."""

import asyncio
import time
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.checkpoints import FED_TABLES, Checkpoints, cursor_key
from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable
from kerbwatch.daemon.influx.schema import (
    reading_deletions,
    reading_lines,
    refusal_point,
    result_lines,
)
from kerbwatch.daemon.store.amendments import Amendments, Rewrite
from kerbwatch.daemon.store.intake import Intake
from kerbwatch.daemon.store.store import Revision, Store
from kerbwatch.daemon.tasks import in_background, woken
from kerbwatch.model.faults import Backoff, Fault, Pulse
from kerbwatch.model.readings import Series
from kerbwatch.model.time import DAY_MS, MINUTE_MS, Clock

# A batch grows to what the server takes in that time, so a slow link holds up no live reading.
_BATCH_LINES, _MOST_LINES, _BATCH_S = 5000, 20_000, 0.5
_BATCH_RESULTS = 1000
_DELETIONS_A_QUERY = 50
_CHECKPOINT_S = 60
_FRESH_MS = MINUTE_MS
_WITHDRAWN = ("withdrawn",)


class _Batch(NamedTuple):
    lines: list[str]
    deletions: list[str]
    cursors: dict[str, int]  # by table
    rewritten: list[Rewrite]


class InfluxFeed:
    def __init__(
        self,
        store: Store,
        station: Station,
        influx: Influx,
        clock: Clock,
        intake: Intake,
    ) -> None:
        self._store, self._station, self._influx, self._clock = store, station, influx, clock
        self._amendments = Amendments(store)
        self._http = InfluxHttp(influx)
        self.checkpoints = Checkpoints(store, station, influx, self._http, clock, intake)
        self.changed = asyncio.Event()
        self.backlog = 0  # rows of the store, at most
        self.written_at: float | None = None
        self._seen: dict[str, int] = {}  # how far each table has been searched for fresh rows
        self._batch_lines = _BATCH_LINES
        subject = f"InfluxDB {influx}"
        self.pulse = Pulse(subject, 600)
        self.fault = Fault(subject, "it is taking data again", is_grave=True)
        self._refusing = Fault(subject, "it has refused no more lines")
        self._undeletable = Fault(subject, "it deletes retracted values again")
        self.lapsing = [self._refusing, self.checkpoints.loss]
        self.faults = [self.fault, self._undeletable, self.checkpoints.fault, *self.lapsing]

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
                        check_at, self._http.has_created = time.monotonic() + _CHECKPOINT_S, False
                    is_idle = not await self._write_some(check_at)
                except Unavailable as error:
                    self.fault.raise_(f"{error}; the data waits in the store", str(error.status))
                    check_at = 0  # it may come back without what it had
                    await asyncio.sleep(backoff.next_s())
                else:
                    self.fault.clear()
                    backoff.reset()
                    if is_idle:
                        await woken(self.changed, _CHECKPOINT_S)
        finally:
            self._http.close()

    async def _write_some(self, until: float) -> bool:
        """While InfluxDB takes a batch of a backlog, the next one is made."""
        batch = await self._store.run(self._next_batch, {})
        if not (batch.cursors or batch.rewritten):
            return False
        while len(batch.lines) >= _BATCH_LINES and not batch.rewritten and time.monotonic() < until:
            refused, following = await asyncio.gather(
                in_background(self._send, batch), self._store.run(self._next_batch, batch.cursors)
            )
            await self._note_written(batch, refused)
            batch = following
        await self._note_written(batch, await in_background(self._send, batch))
        return True

    async def _note_written(self, batch: _Batch, refused: list[tuple[str, str]]) -> None:
        self.pulse.beat()
        self.written_at = time.monotonic()
        await self._store.run(self._advance, batch, refused)

    def is_behind(self) -> bool:
        """A transaction, for the store's `run`."""
        return bool(
            next(self._store.readings_after(self._cursor("readings")), None)
            or self._store.revisions_after(self._cursor("results"), 1)
            or self._amendments.next_rewrite()
        )

    def _cursor(self, table: str) -> int:
        return self._store.recall(cursor_key(table, self._influx), 0)

    def _count_backlog(self) -> None:
        self.backlog = sum(self._store.last_id(table) - self._cursor(table) for table in FED_TABLES)

    def _next_batch(self, under_way: dict[str, int]) -> _Batch:
        store, batch = self._store, _Batch([], [], {}, [])
        done = {table: self._cursor(table) for table in FED_TABLES} | under_way
        if row := self._add_readings(store.readings_after(done["readings"]), batch):
            batch.cursors["readings"] = row
        if row := self._add_results(store.revisions_after(done["results"], _BATCH_RESULTS), batch):
            batch.cursors["results"] = row
        self._add_fresh(done | batch.cursors, batch)
        if rewrite := self._amendments.next_rewrite():
            self._rewrite(rewrite, batch)
        self._count_backlog()
        return batch

    def _add_fresh(self, done: dict[str, int], batch: _Batch) -> None:
        """Live data does not queue behind a backlog. The cursors meet it again later."""
        store, from_ms = self._store, self._clock.now_ms() - _FRESH_MS
        last = {table: store.last_id(table) for table in FED_TABLES}
        after = {
            table: max(done[table], self._seen.get(table, last[table])) for table in FED_TABLES
        }
        self._add_readings(store.readings_after(after["readings"], from_ms), batch)
        from_ms -= self._station.analysis.interval_ms
        revisions = store.revisions_after(after["results"], _BATCH_RESULTS, from_ms=from_ms)
        self._add_results(revisions, batch)
        self._seen = last

    def _add_readings(self, rows: Iterable[tuple[int, str, int, Series]], batch: _Batch) -> int:
        """Returns the id of the last that it had room for; 0 if there were none."""
        row, most_lines = 0, len(batch.lines) + self._batch_lines
        for row, site, revision, stored in rows:
            for series in self._amendments.flagged(site, [(revision, stored)]):
                batch.lines.extend(reading_lines(self._station, site, series))
            if len(batch.lines) >= most_lines:
                return row
        return row

    def _add_results(self, revisions: list[Revision], batch: _Batch) -> int:
        row, most_lines = 0, len(batch.lines) + self._batch_lines
        for row, result, retracted, _ in revisions:
            lines, deletion = result_lines(self._station, result, retracted)
            batch.lines.extend(lines)
            batch.deletions.extend(filter(None, [deletion]))
            if len(batch.deletions) >= _DELETIONS_A_QUERY or len(batch.lines) >= most_lines:
                return row
        return row

    def _rewrite(self, rewrite: Rewrite, batch: _Batch) -> None:
        """Adds the first part of the period to the batch."""
        _, site, instrument, from_ms, to_ms, has_lost = rewrite
        from_ms = self._store.first_reading_ms(site, instrument, from_ms, to_ms)
        span_ms = self._store.instruments(site).get(instrument, DAY_MS)
        to_ms = min(to_ms, from_ms + min(span_ms * _BATCH_LINES, DAY_MS))
        stored = [
            (revision, one.rows(rows))
            for revision, one in self._store.readings(site, instrument, from_ms, to_ms)
            if (rows := [row for row, t in enumerate(one.time_ms) if from_ms <= t < to_ms])
        ]
        current = list(self._amendments.flagged(site, stored))
        if has_lost:
            batch.deletions.extend(
                reading_deletions(self._station, site, instrument, from_ms, to_ms)
            )
            # For a server that does not delete.
            gone = {t for _, one in stored for t in one.time_ms}
            if gone := gone.difference(*(one.time_ms for one in current)):
                current.append(Series(instrument, 1, sorted(gone), {}, [_WITHDRAWN] * len(gone)))
        for series in current:
            batch.lines.extend(reading_lines(self._station, site, series))
        batch.rewritten.append(rewrite._replace(to_ms=to_ms))

    def _send(self, batch: _Batch) -> list[tuple[str, str]]:
        if batch.deletions:
            self._delete(batch.deletions)
        try:
            if batch.lines:
                self._write(batch.lines)
        except Refused as error:
            # A wrong address or setting can also cause a 400. Only a server that takes this line
            # is believed about the others; otherwise everything would be set aside.
            notice = refusal_point(self._station, self._clock.now_ms(), str(error))
            if self._http.write_good([notice.line()]) and "retention" not in str(error):
                raise Unavailable(400, str(error)) from None
            return self._http.write_good(batch.lines)
        return []

    def _write(self, lines: list[str]) -> None:
        began, fitting = time.monotonic(), 0
        try:
            self._http.write(lines)
            fitting = int(len(lines) * _BATCH_S / max(time.monotonic() - began, 1e-3))
        finally:
            self._batch_lines = min(max(fitting, _BATCH_LINES), _MOST_LINES)

    def _delete(self, statements: list[str]) -> None:
        """A write cannot take a field away, so a value that has become invalid is deleted."""
        try:
            self._http.query("; ".join(statements))
        except (Refused, Unavailable) as error:
            status = getattr(error, "status", 200)
            if status in (0, 429, 502, 503, 504):
                raise
            self._undeletable.raise_(
                f"it does not delete values that have become invalid ({error});"
                " they are marked, so query with valid = true",
                "refused",
            )
        else:
            self._undeletable.clear()

    def _advance(self, batch: _Batch, refused: list[tuple[str, str]]) -> None:
        for table, cursor in batch.cursors.items():
            self._store.note(cursor_key(table, self._influx), cursor)
        self._count_backlog()
        for rewrite in batch.rewritten:
            self._amendments.advance_rewrite(rewrite)
        for line, reason in refused:
            self._store.set_aside("lines", self._clock.now_ms(), reason, line.encode())
        if refused:
            text = f"{len(refused)} lines were refused and set aside: {refused[0][1]}"
            self._refusing.raise_(text, "refused")
