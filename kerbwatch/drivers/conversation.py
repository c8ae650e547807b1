"""Carries a driver's dialogues over one open link."""

import asyncio
import time
from collections.abc import Callable
from enum import StrEnum
from typing import TypeVar

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver
from kerbwatch.drivers.transports import Link
from kerbwatch.model.time import Clock

T = TypeVar("T")


class Raw(StrEnum):
    """What a raw record holds."""

    OPENED = "opened"
    POLLED = "polled"  # its time is that of the reading which follows
    SENT = "sent"
    RECEIVED = "received"


RawSink = Callable[[int, Raw, bytes], None]


class Silence(Exception):
    """Nothing that makes sense came in time."""

    def __init__(self, waited_for: str, heard: bytes) -> None:
        if heard:
            advice = f"got {heard[:40]!r}; check the model, baud rate and framing"
        else:
            advice = "check the power, the cable and the instrument's ID"
        super().__init__(f"no {waited_for}; {advice}")


class Conversation:
    def __init__(
        self, instrument: Instrument, driver: Driver, link: Link, clock: Clock, record: RawSink
    ) -> None:
        self._instrument, self._driver, self._link = instrument, driver, link
        self._clock, self._record = clock, record
        self._framer = driver.framer()
        self._heard = b""

    async def run(self, dialogue: Dialogue[T]) -> T:
        # What came while nobody was asking cannot be a reply.
        if not self._driver.streams:
            for frame in await self._frames(0):
                self._driver.hear(frame, self._clock.now_ms())
            if not self._driver.speaks_unasked:
                self._framer.reset()
        try:
            ask = next(dialogue)
            while True:
                ask = dialogue.send(await self._exchange(ask))
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    async def listen(self, timeout_s: float) -> list[bytes]:
        """The next frames of a stream."""
        self._heard = b""
        deadline = time.monotonic() + timeout_s
        while not (frames := await self._frames(deadline - time.monotonic())):
            if time.monotonic() >= deadline:
                raise Silence(f"frame for {timeout_s:g} s", self._heard)
        return frames

    async def _exchange(self, ask: Ask) -> bytes:
        if self._instrument.command_gap_ms:
            await asyncio.sleep(self._instrument.command_gap_ms / 1000)
        self._record(self._clock.now_ms(), Raw.SENT, ask.command)
        await self._link.write(ask.command)
        if ask.is_reply is None:
            return b""
        self._heard = b""
        deadline = time.monotonic() + self._instrument.timeout_ms / 1000
        while True:
            reply = b""
            for frame in await self._frames(deadline - time.monotonic()):
                if not reply and ask.is_reply(frame):
                    reply = frame
                else:
                    self._driver.hear(frame, self._clock.now_ms())
            if reply:
                return reply
            if time.monotonic() >= deadline:
                if ask.optional:
                    return b""
                raise Silence(f"reply to {ask.command!r}", self._heard)

    async def _frames(self, timeout_s: float) -> list[bytes]:
        data = await self._link.read(max(timeout_s, 0))
        if data:
            self._record(self._clock.now_ms(), Raw.RECEIVED, data)
            self._heard = self._heard or data
        return self._framer.feed(data)
