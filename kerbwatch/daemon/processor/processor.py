"""The processor: it stores blocks, sends receipts, and computes and passes on the results."""

import asyncio
import logging
import secrets
import time
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any, NoReturn

import aiomqtt
import msgspec

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.alarms.alarms import Alarms
from kerbwatch.daemon.database import CorruptDatabase
from kerbwatch.daemon.health.health import Health
from kerbwatch.daemon.health.status_reporter import STATUS_INTERVAL_S, StatusReporter
from kerbwatch.daemon.health.timekeeper import ClockState, ComputerClock, Timekeeper
from kerbwatch.daemon.influx.feed import InfluxFeed
from kerbwatch.daemon.influx.status_feed import write_statuses
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.mqtt.connection import Connection, stay_connected
from kerbwatch.daemon.mqtt.messages import FORMAT, Receipt
from kerbwatch.daemon.processor.archiving import Archiving
from kerbwatch.daemon.processor.cabins import CabinMonitor
from kerbwatch.daemon.processor.housekeeping import Housekeeping
from kerbwatch.daemon.processor.problem_history import ProblemHistory
from kerbwatch.daemon.processor.publisher import Publisher
from kerbwatch.daemon.processor.receiver import Receiver
from kerbwatch.daemon.processor.reminders import Reminders
from kerbwatch.daemon.processor.rolling import GRACE_MS, Rolling
from kerbwatch.daemon.store.store import Store, store_path
from kerbwatch.daemon.tasks import run_in_thread, run_until_first_ends
from kerbwatch.model.cautions import group_cautions
from kerbwatch.model.faults import Fault, Heartbeat
from kerbwatch.model.log import LogEntry
from kerbwatch.model.status import ClockTrust, Status

if TYPE_CHECKING:
    from kerbwatch.daemon.processor.counts import CountsWatcher

log = logging.getLogger("kerbwatch")

_MESSAGES_PER_COMMIT = 1024  # four seconds of 100 streets, which a slow computation may hold up
# A commit and its write to InfluxDB cost about as much for one block as for fifty. So the more
# sites there are, the longer their blocks are left to gather.
_COMMIT_PAUSE_PER_SITE_S = 0.0025
_BACKLOG_BYTES = 2**18  # after a commit of this size there is no pause
_IDLE_S = 0.5
_HOUSEKEEPING_S = 600
_LONGEST_JOB_S = 3600
_SHORT_BACKLOG = 5000
_CLOCK_KEY = "clock"
_PROBLEMS_KEY = "problems"


class Processor:
    """Receives the acquirers' blocks, and keeps the results on MQTT and in InfluxDB current."""

    def __init__(self, station: Station, broker: Broker, clock: ComputerClock) -> None:
        self._station, self._broker = station, broker
        self._saved = station  # as its file was last saved
        self.store = Store(store_path(station))
        clock_state = msgspec.json.decode(self.store.get_value(_CLOCK_KEY, "{}"), type=ClockState)
        tolerance_ms, last_ran_ms = station.clock_tolerance_ms, clock_state.newest_ms
        is_restored = not clock_state.computer  # a restore keeps only the latest time
        self.clock = Timekeeper(clock, clock_state, "processor", tolerance_ms, station.data_dir)
        self.history = ProblemHistory(station, self.store.get_value(_PROBLEMS_KEY, "{}"))
        if self.clock.trust > ClockTrust.WRONG:
            self.history.add_stop(last_ran_ms, self.clock.now_ms(), is_restored)
        self.broker_fault = Fault(f"processor, broker {broker}", "connected", is_critical=True)
        self.other_faults: list[Fault] = []  # from elsewhere in the process, for the status
        self.page_address = ""
        self._method_fault = Fault("processor", "no more scheduled methods have failed")
        self.publisher = Publisher(self.store, station, self.clock)
        self._health = Health(station, None, self.store, self.clock)
        self._cabins = CabinMonitor(station, self.clock)
        topics = [messages.status_topic(station, "+")]
        self._reporter = StatusReporter(
            station, None, broker, self._health, self.statuses, topics, self._on_cabin_status
        )
        self._receiving = Heartbeat("receiving")
        self._computing = Heartbeat("computing")
        self._scheduling = Heartbeat("scheduled methods", _LONGEST_JOB_S)
        self._quarantined_counts: dict[str, int] = {}
        self._caution_count = 0
        self._create_components()
        self.alarms: Alarms | None = None
        if station.alarms and (station.alarms.send_simulated or not station.simulated):
            self.alarms = Alarms(
                station,
                station.alarms,
                self.store,
                self.clock,
                self.statuses,
                self.is_stalled,
                self.broker_fault,
                self.in_maintenance,
            )
            self.other_faults += self.alarms.faults

    def _create_components(self) -> None:
        """Create the parts that depend on the store's contents. A new store needs new ones."""
        store, station = self.store, self._station
        self._store_opening = secrets.token_hex(4)
        self._cautions_counted_at: int | None = None  # the id of the latest result then
        self.rolling = Rolling(store, station, self.clock.now_ms)
        ingester, influx = self.rolling.ingester, station.influx
        self._receiver = Receiver(store, station, ingester)
        self.feed = InfluxFeed(store, station, influx, self.clock, ingester) if influx else None
        self._reminders = Reminders(store, ingester.editor)
        self._archiving = Archiving(store, station)
        self._watchers: list[CountsWatcher] = []
        for site in station.sites.values():
            if site.counts:
                # Imported here because the file readers load pandas.
                from kerbwatch.daemon.processor import counts

                watcher = counts.CountsWatcher(site.name, site.counts, ingester, store, self.clock)
                self._watchers.append(watcher)

    async def run(self) -> None:
        work = self._health.duplicates.while_working(self._work)
        await run_until_first_ends(work, self._reporter.run(), self._tick())

    async def _work(self) -> None:
        """Run all that a second processor of the station must not do."""
        tasks: list[Coroutine[Any, Any, Any]] = [self._run_store_tasks()]
        station = self._station
        if station.influx:
            tasks.append(
                write_statuses(
                    station, station.influx, self.clock, self.statuses, self._may_write_to_influx
                )
            )
        if self.alarms:
            tasks.append(self.alarms.run())
        await run_until_first_ends(*tasks)

    def _may_write_to_influx(self) -> bool:
        return self.feed is not None and self.feed.checkpoints.may_write

    async def _run_store_tasks(self) -> NoReturn:
        """Run everything that uses the store. If it is corrupt, start again with a new one."""
        while True:
            try:
                await self.store.run(self.rolling.adopt_settings, self._saved)
                await run_until_first_ends(
                    stay_connected(
                        self._broker,
                        "processor",
                        self.broker_fault,
                        self._receiving,
                        self._use_connection,
                    ),
                    self._compute(),
                    self._compute_scheduled(),
                    self._do_housekeeping(),
                    *([self.feed.run()] if self.feed else []),
                    *(watcher.run() for watcher in self._watchers),
                )
            except CorruptDatabase as error:
                await self.store.replace_corrupt_file(error)
                self._create_components()

    def close(self) -> None:
        self.store.close()

    def statuses(self) -> list[Status]:
        """Return the processor's own status, followed by each cabin's."""
        feed, ingester = self.feed, self.rolling.ingester
        faults = [
            self.broker_fault,
            self.publisher.fault,
            *self._reporter.faults,
            *self.other_faults,
        ]
        faults += [*self._expiring_faults(), *self._cabins.faults]
        faults += [self._archiving.fault, *self._reminders.faults()]
        faults += list(ingester.scan_faults.values())  # a copy, as the store's thread adds to them
        faults += [fault for watcher in self._watchers for fault in watcher.faults]
        written_at = feed and feed.written_at
        own_status = self._health.status(
            [*faults, *(feed.faults if feed else ())],
            feed.backlog if feed else 0,
            influx_age_s=written_at and round(time.monotonic() - written_at, 1),
            page=self.page_address,
            maintenance=sorted(self.in_maintenance()),
            cautions=self._caution_count,
            messages_set_aside=self._quarantined_counts.get("messages"),
            lines_set_aside=self._quarantined_counts.get("lines"),
        )
        now_ms = self.clock.now_ms() if self.clock.trust > ClockTrust.WRONG else None
        return self.history.update([own_status, *self._cabins.statuses()], now_ms)

    def is_stalled(self) -> bool:
        pulses = [self._receiving, self._computing, self._scheduling, self._reporter.pulse]
        pulses += [self.feed.pulse] if self.feed else []
        if self._health.duplicates.standing != "working":
            for pulse in pulses:
                pulse.beat()
        return self._health.is_stalled(pulses)

    async def adopt_saved_file(self, saved: Station) -> None:
        """Take the corrections, cylinders and limits of a station file that was saved anew."""
        self._saved = saved
        await self.store.run(self.rolling.ingester.editor.adopt, saved)
        self._announce_results()

    @property
    def saved_station(self) -> Station:
        """The station as its file was last saved, whose cylinders and limits are in force."""
        return self._saved

    async def ask_for_raw_lines(self, site: str, instrument: str, last_reading_ms: int) -> None:
        """Ask a cabin to send an instrument's last raw lines with its next statuses."""
        self._cabins.ask_for_raw_lines(site, instrument, last_reading_ms)

    async def add_entry(self, site: str, entry: LogEntry) -> None:
        """Add an entry to the site log, and apply it."""
        await self.store.run(self.rolling.ingester.add_entry, site, entry)
        await self.store.run(self._reminders.refresh, self.clock.now_ms())
        self._announce_results()

    def in_maintenance(self) -> set[str]:
        """Return the instruments that are under maintenance, as of the last ten seconds."""
        return self._reminders.in_maintenance

    async def has_latest_results(self) -> bool:
        """Return whether everything is computed, except perhaps the factors of earlier windows."""
        await self._step()  # which also closes the windows that the clock has reached
        return await self.store.run(self.rolling.has_newest, self.clock.now_ms())

    async def is_current(self) -> bool:
        """Return whether everything is computed, published and written to InfluxDB."""
        return (
            not await self._step()
            and not await self.store.run(self.rolling.scheduled.is_behind, self._due_ms())
            and not await self.store.run(self.publisher.unpublished)
            and (self.feed is None or not await self.store.run(self.feed.is_behind))
        )

    def _expiring_faults(self) -> list[Fault]:
        """Return the faults that no event clears. Each ends after a quiet spell."""
        receiver, rolling = self._receiver, self.rolling
        faults = [
            receiver.bad_message,
            receiver.newer_format,
            receiver.future_time,
            self._method_fault,
        ]
        return [
            *faults,
            self.store.archive_fault,
            rolling.fault,
            rolling.ingester.stale.late_change_fault,
            rolling.ingester.gaps.fault,
        ]

    async def _tick(self) -> NoReturn:
        while True:
            self.clock.update()
            is_listening = (
                self._health.duplicates.standing == "working" and not self.store.fault.text
            )
            self._cabins.check_blocks(is_listening and not self.broker_fault.text)
            self._health.update_backlog(not self.feed or self.feed.backlog < _SHORT_BACKLOG)
            for fault in (
                *self._expiring_faults(),
                *(self.feed.expiring_faults if self.feed else ()),
            ):
                fault.clear_if_quiet()
            await asyncio.sleep(1)

    async def _on_cabin_status(self, message: aiomqtt.Message, connection: Connection) -> None:
        site = messages.site_of(message.topic.value) or ""
        reply = self._cabins.handle_status(site, message.payload, message.retain)
        if reply and self._health.duplicates.standing != "standing back":
            reply = msgspec.structs.replace(reply, store=self._store_opening)
            topic = messages.time_topic(self._station, site)
            await connection.publish(topic, msgspec.json.encode(reply))

    async def _use_connection(self, connection: Connection) -> None:
        await connection.subscribe(messages.blocks_topic(self._station, "+"))
        await run_until_first_ends(self._receive(connection), self.publisher.run(connection))

    async def _receive(self, connection: Connection) -> NoReturn:
        """Store the blocks that arrive, and send receipts once they are on disk."""
        commit_pause_s = min(_COMMIT_PAUSE_PER_SITE_S * len(self._station.sites), _IDLE_S)
        while True:
            self._receiving.beat()
            arrived = await connection.receive(_MESSAGES_PER_COMMIT)
            if not arrived:
                continue
            next_commit_at = time.monotonic() + commit_pause_s
            self._cabins.note_blocks(messages.site_of(one.topic.value) for one in arrived)
            is_time_confirmed = self.clock.trust >= ClockTrust.CONFIRMED
            receipts = await self.store.run(
                self._receiver.store_messages, arrived, self.clock.now_ms(), is_time_confirmed
            )
            self._announce_results()  # checks, flags and log entries need no computing
            payloads = {}
            for (site, journal), number in receipts.items():
                topic = messages.receipts_topic(self._station, site, journal)
                payloads[topic] = msgspec.json.encode(Receipt(FORMAT, number))
            await connection.publish_all(payloads)
            size = sum(len(one.payload) for one in arrived)
            if len(arrived) < _MESSAGES_PER_COMMIT and size < _BACKLOG_BYTES:
                await asyncio.sleep(next_commit_at - time.monotonic())

    async def _compute(self) -> NoReturn:
        while True:
            self._computing.beat()
            if not await self._step():
                await asyncio.sleep(_IDLE_S)

    async def _compute_scheduled(self) -> NoReturn:
        """Run the slow methods one job at a time, on a thread that does not hold up the store."""
        scheduled = self.rolling.scheduled
        while True:
            self._scheduling.beat()
            job = await self.store.run(scheduled.start_next, self._due_ms())
            if job is None:
                await asyncio.sleep(_IDLE_S)
                continue
            try:
                result = await run_in_thread(job.work)
            except Exception as error:
                # A method that fails on one window must not stop the station.
                method = job.key.source.partition(" ")[0] or "plume"
                self._method_fault.raise_(
                    f"{method} has failed for {job.key.place}: {error!r}", method
                )
                log.debug("in working out %s", job.key, exc_info=True)
                await self.store.run(scheduled.clear_job)
                continue
            await self.store.run(scheduled.finish, job, result)
            self._announce_results()

    async def _do_housekeeping(self) -> NoReturn:
        """Check the store every ten seconds, and keep it small every ten minutes."""
        store = self.store
        housekeeping = Housekeeping(self.store, self._station)
        while True:
            for _ in range(_HOUSEKEEPING_S // STATUS_INTERVAL_S):
                await self.check_and_save()
                await asyncio.sleep(STATUS_INTERVAL_S)
            if await store.run(housekeeping.is_compaction_due, self._due_ms()):
                while await store.run(housekeeping.compact):
                    pass
            while await store.run(self._archiving.catch_up):
                self._wake_feed()
            for thin in (housekeeping.prune, self._archiving.archive):
                while self.clock.trust > ClockTrust.WRONG and await store.run(thin, self._due_ms()):
                    pass

    async def check_and_save(self) -> None:
        """Refresh the status's counts, check the store, and save the clock and the problems."""
        clock_state = msgspec.json.encode(self.clock.state).decode()
        await self.store.run(self._check_store, clock_state, self.history.encoded())

    def _check_store(self, clock_state: str, problems: str) -> None:
        self._quarantined_counts = {
            kind: self.store.count_quarantined(kind) for kind in ("messages", "lines")
        }
        self.store.check_file()
        self._reminders.refresh(self.clock.now_ms())
        self._count_cautions()
        self.store.set_value(_CLOCK_KEY, clock_state)
        self.store.set_value(_PROBLEMS_KEY, problems)

    def _count_cautions(self) -> None:
        last_result = self.store.last_id("results")
        if last_result != self._cautions_counted_at:
            windows = self.rolling.campaigns.newest_summaries(self.clock.now_ms())
            self._caution_count = len(group_cautions(windows))
            self._cautions_counted_at = last_result

    def _due_ms(self) -> int:
        """Return the time up to which readings have had long enough to arrive."""
        return self.clock.now_ms() - GRACE_MS

    async def _step(self) -> bool:
        """Compute a batch of stale results, and return whether there were any."""
        worked = await self.store.run(self.rolling.step, self.clock.now_ms())
        if worked:
            self._announce_results()
        return worked

    def _announce_results(self) -> None:
        self.publisher.changed.set()
        self._wake_feed()

    def _wake_feed(self) -> None:
        if self.feed:
            self.feed.changed.set()
