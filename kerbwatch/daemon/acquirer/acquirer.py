"""The acquirer: one site's instruments, their journal, and its delivery."""

import asyncio
import logging
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import aiomqtt
import msgspec
from msgspec import structs

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.acquirer.clock_comparison import Comparison
from kerbwatch.daemon.acquirer.journal import Entry, Journal, Packed, RawRecord, journal_path
from kerbwatch.daemon.acquirer.recorder import Recorder
from kerbwatch.daemon.acquirer.sender import WINDOW, Sender
from kerbwatch.daemon.acquirer.total_counter import TotalCounter
from kerbwatch.daemon.database import Damaged
from kerbwatch.daemon.health.beacon import Beacon
from kerbwatch.daemon.health.health import FULL_BYTES, Health
from kerbwatch.daemon.health.timekeeper import ComputerClock, Kept, Timekeeper
from kerbwatch.daemon.mqtt.connection import Connection
from kerbwatch.daemon.mqtt.messages import time_topic
from kerbwatch.daemon.tasks import together
from kerbwatch.drivers.links.shared_line import shared_lines
from kerbwatch.drivers.runtime.checks import place_of
from kerbwatch.drivers.runtime.quality import Memory
from kerbwatch.drivers.runtime.session import Session, Taken
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark
from kerbwatch.model.faults import Pulse
from kerbwatch.model.readings import Reading, series_of
from kerbwatch.model.scans import Scan
from kerbwatch.model.status import Status, Trust, role_name
from kerbwatch.model.time import HOUR_MS

log = logging.getLogger("kerbwatch")

_COMMIT_S = 0.8  # so that with the time for the writing, a kill loses under a second
_LOOK_S, _PRUNE_S = 3, 60
_LAST_COMMIT_S = 5
_SPARE_BYTES = 8 * 2**20
_CLOCK = "clock"


class Acquirer:
    def __init__(self, station: Station, site: str, broker: Broker, clock: ComputerClock) -> None:
        self.site, name = site, role_name(site)
        self._station, self._broker = station, broker
        self.journal = Journal(journal_path(station, site))
        self.sender = Sender(self.journal, station, site, broker)
        self._recorder = Recorder(self.journal, name, lambda last: self.sender.appended(last))
        self._raw: list[RawRecord] = []
        self._readings: dict[str, list[Reading]] = {}
        self._others: list[Entry] = []
        self._total = TotalCounter()
        self._has_sizer = any(
            isinstance(one.settings, SizerSettings) for one in station.instruments_at(site)
        )
        kept = msgspec.json.decode(self.journal.recall(_CLOCK, "{}"), type=Kept)
        self.clock = Timekeeper(
            clock, kept, name, station.clock_tolerance_ms, station.data_dir, self._mark_times
        )
        self._health, self._pulse = Health(station, site, self.journal, self.clock), Pulse(name)
        self._comparison = Comparison(self.clock, name, self._health.instance)
        topics = [time_topic(station, site)]
        self._beacon = Beacon(
            station, site, broker, self._health, lambda: [self.status()], topics, self._hear
        )
        lines = shared_lines(station.instruments_at(site))
        memories = self.journal.transact(self._memories)
        self.sessions = [
            Session(
                one,
                self.clock,
                partial(self._record, one.name),
                partial(self._take, one.name),
                memory=memories.get(one.name),
                persist=self.commit,
                shared=lines.get(one.name),
            )
            for one in station.instruments_at(site)
        ]

    def _memories(self) -> dict[str, Memory]:
        """A valve that was left on check gas goes to the instrument that now has its port."""
        instruments = self._station.instruments_at(self.site)
        memories = {
            key.removeprefix(_key("")): msgspec.json.decode(text, type=Memory)
            for key, text in self.journal.notes(_key("")).items()
        }
        heirs = {place_of(one): one.name for one in instruments}
        for name in memories.keys() - {one.name for one in instruments}:
            if (place := memories[name].moved_at) in heirs:
                memories[heirs[place]] = memories[name]
                self.journal.note(_key(heirs[place]), msgspec.json.encode(memories[name]).decode())
            elif place:
                log.error(
                    'instrument "%s" on %s MAY STILL BE ON CHECK GAS, and has left the station'
                    " file; set it to sample on its panel",
                    *(name, place),
                )
            self.journal.note(_key(name), "{}")
        return memories

    async def run(self) -> None:
        try:
            await together(
                self._each_second(),
                self._keep_journal(),
                self._beacon.run(),
                *(session.run() for session in self.sessions),
            )
        finally:
            self._hand_over()
            try:
                async with asyncio.timeout(_LAST_COMMIT_S):
                    await self._recorder.flush()
                    await self.journal.run(self._prune)
            except (TimeoutError, Damaged):
                log.error('site "%s": the last readings could not be journalled', self.site)

    def close(self) -> None:
        self.journal.close()

    def status(self) -> Status:
        sender = self.sender
        faults = [sender.broker_fault, sender.overdue, self._recorder.fault, self._comparison.fault]
        faults += [self._recorder.holding, *self._beacon.faults]
        return self._health.status(faults, sender.backlog, self.sessions, self._comparison.offset)

    def is_stalled(self) -> bool:
        pulses = [self._pulse, self._recorder.pulse, self.sender.pulse, self._beacon.pulse]
        return self._health.is_stalled([*pulses, *(session.pulse for session in self.sessions)])

    async def commit(self) -> None:
        """Returns once everything taken so far is on disk."""
        self._hand_over()
        await self._recorder.flushed()

    async def append(self, taken: Sequence[Entry], raw: list[RawRecord]) -> None:
        """For entries that come from no instrument."""
        commit = Packed.of(taken, raw, self.clock.now_ms())
        self.sender.appended(await self.journal.run(self.journal.write, [commit]))

    def _hand_over(self) -> None:
        if not (self._raw or self._readings or self._others):
            return
        instruments, others = self._station.instruments, self._others
        taken: list[Entry] = [
            series
            for name, readings in self._readings.items()
            for series in series_of(name, instruments[name].interval_ms, readings)
        ]
        commit = Packed.of([*taken, *others], self._raw, self.clock.now_ms())
        self._raw, self._readings, self._others = [], {}, []
        kept: dict[str, Memory | Kept] = {_key(s.instrument.name): s.memory for s in self.sessions}
        kept[_CLOCK] = self.clock.kept
        notes = {key: msgspec.json.encode(one).decode() for key, one in kept.items()}
        self._recorder.give(commit, notes, not any(isinstance(one, Mark) for one in others))

    def _record(self, instrument: str, time_ms: int, kind: str, data: bytes) -> None:
        self._raw.append((instrument, time_ms, kind, data))

    def _take(self, name: str, taken: Taken) -> None:
        instrument = self._station.instruments[name]
        if self.clock.trust is Trust.WRONG and isinstance(taken, Reading | Scan):
            taken = structs.replace(taken, flags=tuple(sorted({*taken.flags, flags.CLOCK})))
        if isinstance(taken, Reading):
            self._readings.setdefault(name, []).append(taken)
            if self._has_sizer and "pn" in instrument.analysed:
                self._total.note(name, taken)
        elif isinstance(taken, Scan):
            self._others.append(self._total.judge(taken, instrument.settings))
        else:
            self._others.append(taken)

    def _mark_times(self, from_ms: int, to_ms: int, reason: str) -> None:
        self._others.append(Mark(from_ms, to_ms, None, flags.CLOCK, reason))

    async def _hear(self, message: aiomqtt.Message, _: Connection) -> None:
        self._comparison.hear(message.payload)

    async def _each_second(self) -> NoReturn:
        while True:
            self._pulse.beat()
            self.clock.look()
            self._health.note_backlog(self.sender.backlog < WINDOW)
            self._hand_over()
            await asyncio.sleep(_COMMIT_S)

    async def _keep_journal(self) -> NoReturn:
        journal = self.journal
        while True:
            try:
                await together(self._recorder.run(), self.sender.run(), self._look_after())
            except Damaged as damage:
                await journal.start_afresh(damage)
                self.sender = await journal.run(
                    Sender, journal, self._station, self.site, self._broker
                )

    async def _look_after(self) -> NoReturn:
        while True:
            for _ in range(_PRUNE_S // _LOOK_S):
                await asyncio.sleep(_LOOK_S)
                await self.journal.run(self.journal.look_at_file)
            await self.journal.run(self._prune)

    def _prune(self) -> None:
        """On a full disk, what has a receipt makes way for what has none."""
        journal = self.journal
        is_tight = self._health.free_bytes() < FULL_BYTES and journal.spare_bytes() < _SPARE_BYTES
        keep_ms = HOUR_MS if is_tight else self._station.keep_journal_ms
        journal.prune(self.sender.receipt, journal.horizon_ms(self.clock.now_ms(), keep_ms))


def _key(instrument: str) -> str:
    return f"memory of {instrument}"
