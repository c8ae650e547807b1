"""The one loop that runs every instrument: timing, timeouts, reconnecting and health."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, NoReturn

import msgspec

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.links.shared_line import SharedLine
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.protocol import ProtocolError, Sample, Swept, in_standard_units
from kerbwatch.drivers.runtime.checks import Checks
from kerbwatch.drivers.runtime.conversation import Conversation, Raw, RawSink, Silence, as_garbage
from kerbwatch.drivers.runtime.quality import Memory, Quality, State
from kerbwatch.drivers.runtime.stamping import StreamStamps
from kerbwatch.drivers.runtime.valves import Valves
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark
from kerbwatch.model.checks import Check
from kerbwatch.model.faults import Backoff, Fault, Pulse
from kerbwatch.model.readings import Reading
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import HOUR_MS, MINUTE_MS, Clock, floor_to, label

log = logging.getLogger("kerbwatch")

_SILENCES_BEFORE_REOPENING = 3
_FRAMES_MISSED_IN_SILENCE = 5
_LONGEST_WITHOUT_RECORD_MS = 2 * MINUTE_MS


Taken = Reading | Scan | Mark | Check


class Session:
    """`memory` is what it knew before a restart, and `persist` returns once that is on disk."""

    def __init__(
        self,
        instrument: Instrument,
        clock: Clock,
        record: RawSink,
        deliver: Callable[[Taken], None],
        *,
        memory: Memory | None = None,
        persist: Callable[[], Awaitable[None]] | None = None,
        shared: SharedLine | None = None,
    ) -> None:
        self.instrument = instrument
        self.identity = ""
        self.latest: Reading | None = None
        self.heard_ms = -1  # when the latest frame or reply came
        self.delivered = asyncio.Event()  # set with each reading, for whoever waits on one
        self.listening = False  # the link is open, and a reading is all that is awaited
        subject = f'instrument "{instrument.name}" on {instrument.port}'
        self.fault = Fault(subject, "readings are arriving again")
        self.flagged = Fault(subject, "its readings carry no flag now")
        self.hazard = Fault(subject, "its high voltage is off", is_grave=True)
        self.pace = Fault(subject, "it keeps to its interval now")
        self.measured_ms: float | None = None  # between its frames, or that a poll takes
        self.memory = memory or Memory()
        self.latest_at: float | None = None  # on the monotonic clock
        longest_wait_ms = _FRAMES_MISSED_IN_SILENCE * instrument.interval_ms + instrument.timeout_ms
        self.pulse = Pulse(subject, 300 + longest_wait_ms / 1000)
        self._clock, self._sink, self._deliver, self._shared = clock, record, deliver, shared
        self._driver = driver_for(instrument)
        self._quality = Quality(instrument, self.memory, self._driver.streams)
        self._checks = Checks(instrument, self.memory, subject, deliver)
        self.valves = Valves(self._checks, self._driver, self.memory, record, persist)
        self._backoff = Backoff(first_s=0.25, longest_s=30)
        self._is_behind = False  # a question has gone unanswered
        self._state_hour: int | None = None
        self._fresh_ms: int | None = None

    @property
    def side_faults(self) -> list[Fault]:
        """Those that may be there while good readings arrive."""
        return [self.hazard, self.valves.fault, self.pace, *self._checks.faults.values()]

    async def run(self) -> NoReturn:
        while True:
            self.pulse.beat()
            try:
                await self.connect()
            except (LinkError, Silence, ProtocolError) as error:
                self.fault.raise_(str(error), type(error).__name__)
            except Exception as error:
                # A driver's own bug costs its instrument's readings, whose raw bytes are kept.
                self.fault.raise_(f"internal error: {error!r}", "internal")
                log.debug("in the driver of %s", self.instrument.name, exc_info=True)
            await asyncio.sleep(self._backoff.next_s())

    async def connect(self) -> NoReturn:
        """Opens the links, and takes readings until one fails."""
        conversation = Conversation(
            self.instrument, self._driver, self._clock, self._record, self._shared
        )
        self._state_hour = None
        try:
            await _all_then_raise(self._open(conversation, link) for link in self.instrument.plugs)
            identity = await self._greet(conversation)
            if identity != self.identity:
                self.identity = identity
                log.info('instrument "%s": opened, %s', self.instrument.name, identity)
            await self.valves.release(conversation, self._clock.now_ms())
            self.listening = True
            await (self._stream if self._driver.streams else self._poll)(conversation)
        finally:
            self.listening = False
            if swept := self._driver.interrupted():
                self._accept_scan(swept)
            await _uninterrupted(self._leave(conversation))

    async def _greet(self, conversation: Conversation) -> str:
        was_behind, self._is_behind = self._is_behind, True
        identity: str = await conversation.run(self._driver.greet())
        if was_behind and self._driver.replies_alike:
            await conversation.wait_for_quiet()
        self._is_behind = False
        return identity

    async def _open(self, conversation: Conversation, link: str) -> None:
        await conversation.open(link)
        if self._driver.hazard_link:
            await conversation.run(self._driver.secure(link), only=link)
        if link == self._driver.hazard_link:
            self.hazard.clear()

    async def _leave(self, conversation: Conversation) -> None:
        if hazard_link := self._driver.hazard_link:
            links = list(conversation.links)
            securing = (conversation.run(self._driver.secure(link), only=link) for link in links)
            errors = dict(
                zip(links, await asyncio.gather(*securing, return_exceptions=True), strict=True)
            )
            if (why := errors.get(hazard_link, "its port cannot be opened")) is not None:
                self.hazard.raise_(f"THE HIGH VOLTAGE MAY BE ON: {why}", "unsafe")
            else:
                self.hazard.clear()
        await self.valves.leave(conversation, self._clock.now_ms())
        await conversation.close()

    async def _poll(self, conversation: Conversation) -> NoReturn:
        interval_ms = self.instrument.interval_ms
        time_ms = floor_to(self._clock.now_ms(), interval_ms)
        silences = 0
        while True:
            slot_ms = floor_to(self._clock.now_ms(), interval_ms)  # earlier if it was set back
            await self._clock.sleep_until(min(time_ms, slot_ms) + interval_ms)
            # A poll that starts late takes the time of its own slot; one that was missed is a gap.
            time_ms = floor_to(self._clock.now_ms(), interval_ms)
            try:
                if self._is_behind:
                    self._record(time_ms, Raw.GREETED, b"")
                    await self._greet(conversation)
                self._is_behind = True
                self._record_state(time_ms)
                await self.valves.move(conversation, time_ms)
                self._record(time_ms, Raw.POLLED, b"")
                asked_at = time.monotonic()
                sample = await conversation.run(self._driver.poll(time_ms))
                self._is_behind = False
                took_ms = (time.monotonic() - asked_at) * 1000
                self.measured_ms = 0.1 * took_ms + 0.9 * (self.measured_ms or took_ms)
                self._keep_pace(self.measured_ms < 1.1 * interval_ms, "a poll takes")
                if isinstance(sample, Swept):
                    self._accept_scan(sample)
                else:
                    self._accept(time_ms, sample)
                    self._watch_for_records(time_ms)
                silences = 0
            except (Silence, ProtocolError) as error:
                # After a bad frame too the real reply may still be on its way.
                silences += 1
                if silences == _SILENCES_BEFORE_REOPENING or self._driver.hazard_link:
                    raise
                self.fault.raise_(str(error), type(error).__name__)

    async def _stream(self, conversation: Conversation) -> NoReturn:
        interval_ms = self.instrument.interval_ms
        patience_ms = max(_FRAMES_MISSED_IN_SILENCE * interval_ms, self.instrument.timeout_ms)
        stamps = StreamStamps(interval_ms)
        patient_until = time.monotonic() + patience_ms / 1000
        while True:
            frames = await conversation.listen(patience_ms / 1000)
            now_ms = conversation.arrival_ms
            self._record_state(now_ms)
            await self.valves.move(conversation, now_ms)
            timed, errors = stamps.hear(self._driver, frames, now_ms)
            for time_ms, sample in timed:
                self._accept(time_ms, sample)
            for error in errors:
                self.fault.raise_(as_garbage(b"".join(frames)) or str(error), "ProtocolError")
            if measured_ms := stamps.measured_interval_ms:
                self.measured_ms = measured_ms
                self._keep_pace(0.6 < measured_ms / interval_ms < 1.3, "it sends a frame every")
            if timed:
                patient_until = time.monotonic() + patience_ms / 1000
            elif time.monotonic() > patient_until and not errors:
                raise Silence(f"reading for {patience_ms / 1000:g} s", frames[-1])

    def _record(self, time_ms: int, kind: str, data: bytes) -> None:
        self.pulse.beat()
        self._sink(time_ms, kind, data)

    def _record_state(self, time_ms: int) -> None:
        if time_ms // HOUR_MS != self._state_hour:
            self._state_hour = time_ms // HOUR_MS
            state = State(self.instrument.interval_ms, self.memory)
            self._record(time_ms, Raw.STATE, msgspec.json.encode(state))

    def _watch_for_records(self, time_ms: int) -> None:
        """An instrument that has stopped may go on answering with its last record."""
        self._fresh_ms = time_ms if self._fresh_ms is None else self._fresh_ms
        span_ms = (self.latest and self.latest.span_ms) or self.instrument.interval_ms
        if time_ms - self._fresh_ms > max(3 * span_ms, _LONGEST_WITHOUT_RECORD_MS):
            self.fault.raise_("it answers, but has no new record; check that it runs", "stale")

    def _keep_pace(self, keeps: bool, finding: str) -> None:
        if keeps:
            self.pace.clear()
        else:
            self.pace.raise_(
                f"{finding} {self.measured_ms:.0f} ms, but its interval is"
                f" {label(self.instrument.interval_ms)}; make them agree, or its means will fail",
                "pace",
            )

    def _accept(self, time_ms: int, sample: Sample | None) -> None:
        self.heard_ms = time_ms
        self.delivered.set()
        sample = sample and in_standard_units(sample, self.instrument.conversions)
        for taken in self._quality.judge(time_ms, sample):
            self._deliver(taken)
            if sample and isinstance(taken, Reading):
                self._fresh_ms = time_ms
                self._checks.note(time_ms, sample)
                self._report(taken)

    def _accept_scan(self, swept: Swept) -> None:
        raised = tuple(sorted(swept.flags))
        self._deliver(
            Scan(
                self.instrument.name,
                swept.time_ms,
                self.instrument.interval_ms,
                swept.sizer,
                swept.temperature_c,
                swept.pressure_hpa,
                swept.sweep,
                swept.counts,
                raised,
            )
        )
        if flags.BROKEN_SCAN not in raised:
            self._report(Reading(swept.time_ms, {"counts": sum(swept.counts)}, raised))

    def _report(self, reading: Reading) -> None:
        self.latest, self.latest_at = reading, time.monotonic()
        self._backoff.reset()
        self.fault.clear()
        if reading.flags:
            self.flagged.raise_(f"its readings are flagged {', '.join(reading.flags)}")
        else:
            self.flagged.clear()


async def _all_then_raise(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """One link's failure must not keep the other from being made safe."""
    for outcome in await asyncio.gather(*work, return_exceptions=True):
        if outcome is not None:
            raise outcome


async def _uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """Finishes the work even if it is cancelled meanwhile, and only then gives way."""
    task, cancelled = asyncio.create_task(work), False
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            cancelled = True
    if cancelled:
        raise asyncio.CancelledError
    task.result()
