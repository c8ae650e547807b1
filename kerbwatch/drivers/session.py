"""The one loop that runs every instrument: timing, timeouts, reconnecting and health."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, NoReturn

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.conversation import Conversation, Raw, RawSink, Silence
from kerbwatch.drivers.protocol import ProtocolError, Sample, Swept
from kerbwatch.drivers.stamping import StreamStamps
from kerbwatch.drivers.transports import LinkError
from kerbwatch.model import flags
from kerbwatch.model.faults import Backoff, Fault
from kerbwatch.model.quantities import is_possible
from kerbwatch.model.readings import Reading
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import LAST_TIME_MS, Clock, floor_to, label

log = logging.getLogger("kerbwatch")

_SILENCES_BEFORE_REOPENING = 3
_FRAMES_MISSED_IN_SILENCE = 5


class Session:
    def __init__(
        self,
        instrument: Instrument,
        clock: Clock,
        record: RawSink,
        deliver: Callable[[Reading | Scan], None],
    ) -> None:
        self.instrument = instrument
        self.identity = ""
        self.latest: Reading | None = None
        self.delivered = asyncio.Event()  # set with each reading, for whoever waits on one
        self.listening = False  # the link is open, and a reading is all that is awaited
        subject = f'instrument "{instrument.name}" on {instrument.port}'
        self.fault = Fault(subject, "readings are arriving again")
        self._flagged = Fault(subject, "its readings carry no flag now")
        self.hazard = Fault(subject, "its high voltage is off")
        self.pace = Fault(subject, "it keeps to its interval now")
        self.measured_ms: float | None = None  # between its frames, or that a poll takes
        self.settled_ms = 0  # until when readings are settling; kept across restarts
        self._clock, self._record, self._deliver = clock, record, deliver
        self._driver = driver_for(instrument)
        self._backoff = Backoff(first_s=0.25, longest_s=30)

    async def run(self) -> NoReturn:
        while True:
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
        conversation = Conversation(self.instrument, self._driver, self._clock, self._record)
        try:
            await _all_then_raise(self._open(conversation, link) for link in self.instrument.plugs)
            identity = await conversation.run(self._driver.greet())
            if identity != self.identity:
                self.identity = identity
                log.info('instrument "%s": opened, %s', self.instrument.name, identity)
            self.listening = True
            await (self._stream if self._driver.streams else self._poll)(conversation)
        finally:
            self.listening = False
            if swept := self._driver.interrupted():
                self._accept_scan(swept)
            await _uninterrupted(self._leave(conversation))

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
                if silences:
                    await conversation.run(self._driver.greet())
                self._record(time_ms, Raw.POLLED, b"")
                asked_at = time.monotonic()
                sample = await conversation.run(self._driver.poll(time_ms))
                took_ms = (time.monotonic() - asked_at) * 1000
                self.measured_ms = 0.1 * took_ms + 0.9 * (self.measured_ms or took_ms)
                self._keep_pace(self.measured_ms < 1.1 * interval_ms, "a poll takes")
                if isinstance(sample, Swept):
                    self._accept_scan(sample)
                else:
                    self._accept(time_ms, sample)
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
        while True:
            frames = await conversation.listen(patience_ms / 1000)
            times = stamps.stamp(self._clock.now_ms(), len(frames))
            if measured_ms := stamps.measured_interval_ms:
                self.measured_ms = measured_ms
                self._keep_pace(0.6 < measured_ms / interval_ms < 1.3, "it sends a frame every")
            for time_ms, frame in zip(times, frames, strict=True):
                try:
                    if sample := self._driver.hear(frame, time_ms):
                        self._accept(time_ms, sample)
                except ProtocolError as error:
                    self.fault.raise_(str(error), type(error).__name__)

    def _keep_pace(self, keeps: bool, finding: str) -> None:
        if keeps:
            self.pace.clear()
        else:
            self.pace.raise_(
                f"{finding} {self.measured_ms:.0f} ms, but its interval is"
                f" {label(self.instrument.interval_ms)}; make them agree, or its means will fail",
                "pace",
            )

    def _accept(self, time_ms: int, sample: Sample) -> None:
        raised = sample.flags
        if not all(is_possible(name, value) for name, value in sample.values.items()):
            raised |= {flags.IMPOSSIBLE}
        if raised & flags.NOT_AMBIENT:
            self.settled_ms = LAST_TIME_MS
        else:
            # Counted from the first ambient reading: a check may have gone on through a gap.
            self.settled_ms = min(self.settled_ms, time_ms + self.instrument.settling_ms)
            if time_ms < self.settled_ms:
                raised |= {flags.SETTLING}
        reading = Reading(time_ms, sample.values, tuple(sorted(raised)))
        self._deliver(reading)
        self._report(reading)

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
        self.latest = reading
        self.delivered.set()
        self._backoff.reset()
        self.fault.clear()
        if reading.flags:
            self._flagged.raise_(f"its readings are flagged {', '.join(reading.flags)}")
        else:
            self._flagged.clear()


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
