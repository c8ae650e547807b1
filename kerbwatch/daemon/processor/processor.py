"""The processor: stores blocks, gives receipts, keeps the results current and passes them on."""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, NoReturn

import aiomqtt
import msgspec

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.database import Damaged
from kerbwatch.daemon.health.beacon import EVERY_S, Beacon
from kerbwatch.daemon.health.health import Health
from kerbwatch.daemon.health.timekeeper import ComputerClock, Kept, Timekeeper
from kerbwatch.daemon.influx.feed import InfluxFeed
from kerbwatch.daemon.influx.status_feed import feed_statuses
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.mqtt.connection import Connection, stay_connected
from kerbwatch.daemon.mqtt.messages import FORMAT, Receipt
from kerbwatch.daemon.processor.cabins import Cabins
from kerbwatch.daemon.processor.housekeeping import Housekeeping
from kerbwatch.daemon.processor.reception import Reception
from kerbwatch.daemon.processor.rolling import GRACE_MS, Rolling
from kerbwatch.daemon.store.store import Revision, Store, store_path
from kerbwatch.daemon.tasks import in_background, together, woken
from kerbwatch.model.amendments import Corrections
from kerbwatch.model.faults import Fault, Pulse
from kerbwatch.model.status import Status, Trust

if TYPE_CHECKING:
    from kerbwatch.daemon.processor.counts import CountsWatcher

log = logging.getLogger("kerbwatch")

_MESSAGES_A_COMMIT = 256
_RESULTS_A_ROUND = 100
_IDLE_S = 0.5
_HOUSEKEEPING_S = 600
_LONGEST_JOB_S = 3600
_SHORT_BACKLOG = 5000
_PUBLISHED, _CLOCK = "results to MQTT", "clock"


class Processor:
    def __init__(self, station: Station, broker: Broker, clock: ComputerClock) -> None:
        self._station, self._broker = station, broker
        self._corrections = station.corrections
        self.store = Store(store_path(station))
        kept = msgspec.json.decode(self.store.recall(_CLOCK, "{}"), type=Kept)
        tolerance_ms = station.clock_tolerance_ms
        self.clock = Timekeeper(clock, kept, "processor", tolerance_ms, station.data_dir)
        self.broker_fault = Fault(f"processor, broker {broker}", "connected", is_grave=True)
        self.other_faults: list[Fault] = []  # of its process, for its status
        self.page_address = ""
        self._unworkable = Fault("processor", "no more scheduled methods have failed")
        self._new_results = asyncio.Event()
        self._health = Health(station, None, self.store, self.clock)
        self._cabins = Cabins(station, self.clock)
        topics = [messages.status_topic(station, "+")]
        self._beacon = Beacon(
            station, None, broker, self._health, self.statuses, topics, self._hear
        )
        self._receiving, self._computing = Pulse("receiving"), Pulse("computing")
        self._scheduling = Pulse("scheduled methods", _LONGEST_JOB_S)
        self._set_aside: dict[str, int] = {}
        self._assemble()

    def _assemble(self) -> None:
        """The parts that know what is in the store, and so go with a corrupt one."""
        store, station = self.store, self._station
        self.rolling = Rolling(store, station)
        intake, influx = self.rolling.intake, station.influx
        self._reception = Reception(store, station, intake)
        self.feed = InfluxFeed(store, station, influx, self.clock, intake) if influx else None
        self._watchers: list[CountsWatcher] = []
        for site in station.sites.values():
            if site.counts:
                from kerbwatch.daemon.processor import (
                    counts,  # the readers need pandas, which is heavy
                )

                watcher = counts.CountsWatcher(site.name, site.counts, intake, store, self.clock)
                self._watchers.append(watcher)

    async def run(self) -> None:
        work = [self._keep_store(), self._beacon.run(), self._each_second()]
        if influx := self._station.influx:
            work.append(
                feed_statuses(
                    self._station,
                    influx,
                    self.clock,
                    self.statuses,
                    lambda: bool(self.feed and self.feed.checkpoints.may_write),
                )
            )
        await together(*work)

    async def _keep_store(self) -> NoReturn:
        while True:
            try:
                await self.store.run(self.rolling.adopt_settings, self._corrections)
                await together(
                    stay_connected(
                        self._broker, "processor", self.broker_fault, self._receiving, self._serve
                    ),
                    self._compute(),
                    self._compute_scheduled(),
                    self._keep_house(),
                    *([self.feed.run()] if self.feed else []),
                    *(watcher.run() for watcher in self._watchers),
                )
            except Damaged as damage:
                await self.store.start_afresh(damage)
                self._assemble()

    def close(self) -> None:
        self.store.close()

    def statuses(self) -> list[Status]:
        """Its own, and then each cabin's."""
        feed, intake = self.feed, self.rolling.intake
        faults = [self.broker_fault, *self._beacon.faults, *self.other_faults]
        faults += [*self._lapsing(), *list(intake.unusable.values())]
        faults += [fault for watcher in self._watchers for fault in watcher.faults]
        written_at = feed and feed.written_at
        own = self._health.status(
            [*faults, *(feed.faults if feed else ())],
            feed.backlog if feed else 0,
            influx_age_s=written_at and round(time.monotonic() - written_at, 1),
            page=self.page_address,
            messages_set_aside=self._set_aside.get("messages"),
            lines_set_aside=self._set_aside.get("lines"),
        )
        return [own, *self._cabins.statuses()]

    def is_stalled(self) -> bool:
        pulses = [self._receiving, self._computing, self._scheduling, self._beacon.pulse]
        return self._health.is_stalled([*pulses, *([self.feed.pulse] if self.feed else [])])

    async def adopt_corrections(self, by_instrument: Mapping[str, Corrections]) -> None:
        self._corrections = dict(by_instrument)
        await self.store.run(self.rolling.intake.adopt_corrections, by_instrument)

    async def has_newest(self) -> bool:
        """Whether nothing is left to work out but the factors of earlier windows."""
        await self._step()  # which also closes the windows that the clock has reached
        return await self.store.run(self.rolling.has_newest, self.clock.now_ms())

    async def is_current(self) -> bool:
        """Whether everything has been worked out, published and written to InfluxDB."""
        return (
            not await self._step()
            and not await self.store.run(self.rolling.scheduled.is_behind, self._due_ms())
            and not await self.store.run(self._unpublished)
            and (self.feed is None or not await self.store.run(self.feed.is_behind))
        )

    def _lapsing(self) -> list[Fault]:
        reception, rolling = self._reception, self.rolling
        faults = [reception.bad, reception.newer, reception.ahead, self._unworkable]
        return [*faults, rolling.fault, rolling.intake.too_late, rolling.intake.gaps.fault]

    async def _each_second(self) -> NoReturn:
        while True:
            self.clock.look()
            self._health.note_backlog(not self.feed or self.feed.backlog < _SHORT_BACKLOG)
            for fault in (*self._lapsing(), *(self.feed.lapsing if self.feed else ())):
                fault.lapse()
            await asyncio.sleep(1)

    async def _hear(self, message: aiomqtt.Message, connection: Connection) -> None:
        site = messages.site_of(message.topic.value) or ""
        if reply := self._cabins.hear(site, message.payload, message.retain):
            topic = messages.time_topic(self._station, site)
            await connection.publish(topic, msgspec.json.encode(reply))

    async def _serve(self, connection: Connection) -> None:
        await connection.subscribe(messages.blocks_topic(self._station, "+"))
        await together(self._receive(connection), self._publish(connection))

    async def _receive(self, connection: Connection) -> NoReturn:
        while True:
            self._receiving.beat()
            if not (arrived := await connection.receive(_MESSAGES_A_COMMIT)):
                continue
            receipts = await self.store.run(
                self._reception.take,
                [(message.topic.value, message.payload) for message in arrived],
                self.clock.now_ms(),
                self.clock.trust >= Trust.CONFIRMED,
            )
            self._wake_feed()
            for (site, journal), number in receipts.items():
                await connection.publish(
                    messages.receipts_topic(self._station, site, journal),
                    msgspec.json.encode(Receipt(FORMAT, number)),
                )

    async def _compute(self) -> NoReturn:
        while True:
            self._computing.beat()
            if not await self._step():
                await asyncio.sleep(_IDLE_S)

    async def _compute_scheduled(self) -> NoReturn:
        scheduled = self.rolling.scheduled
        while True:
            self._scheduling.beat()
            if (job := await self.store.run(scheduled.take, self._due_ms())) is None:
                await asyncio.sleep(_IDLE_S)
                continue
            try:
                result = await in_background(job.work)
            except Exception as error:
                # One window that a method cannot digest must not stop the station.
                what = job.track.source.partition(" ")[0] or "plume"
                self._unworkable.raise_(f"{what} has failed for {job.track.place}: {error!r}", what)
                log.debug("in working out %s", job.track, exc_info=True)
                await self.store.run(scheduled.drop)
                continue
            await self.store.run(scheduled.finish, job, result)
            self._pass_on()

    async def _keep_house(self) -> NoReturn:
        store, house = self.store, Housekeeping(self.store, self._station)
        while True:
            for _ in range(_HOUSEKEEPING_S // EVERY_S):
                await store.run(self._take_notes, msgspec.json.encode(self.clock.kept).decode())
                await asyncio.sleep(EVERY_S)
            while await store.run(house.pack):
                pass
            while self.clock.trust > Trust.WRONG and await store.run(house.prune, self._due_ms()):
                pass

    def _take_notes(self, clock: str) -> None:
        self._set_aside = {what: self.store.count_set_aside(what) for what in ("messages", "lines")}
        self.store.look_at_file()
        self.store.note(_CLOCK, clock)

    def _due_ms(self) -> int:
        return self.clock.now_ms() - GRACE_MS

    async def _step(self) -> bool:
        worked = await self.store.run(self.rolling.step, self.clock.now_ms())
        if worked:
            self._pass_on()
        return worked

    def _pass_on(self) -> None:
        self._new_results.set()
        self._wake_feed()

    def _wake_feed(self) -> None:
        if self.feed:
            self.feed.changed.set()

    def _unpublished(self) -> list[Revision]:
        cursor = self.store.recall(_PUBLISHED, 0)
        return self.store.revisions_after(cursor, _RESULTS_A_ROUND, self.clock.now_ms())

    async def _publish(self, connection: Connection) -> NoReturn:
        while True:
            revisions = await self.store.run(self._unpublished)
            if not revisions:
                await woken(self._new_results, None)
                continue
            await asyncio.gather(
                *(
                    connection.publish(
                        messages.result_topic(self._station, revision.result),
                        messages.result_payload(self._station, revision.result),
                        qos=1,
                        retain=revision.is_newest,  # a corrected past must not replace the present
                    )
                    for revision in revisions
                )
            )
            await self.store.run(self.store.note, _PUBLISHED, revisions[-1].id)
