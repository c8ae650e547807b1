"""Carries a driver's dialogues over its open links."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from enum import StrEnum
from typing import Any, TypeVar

from kerbwatch.config.ports import MAIN
from kerbwatch.config.station import Instrument
from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.links.shared_line import SharedLine
from kerbwatch.drivers.links.transports import Link, LinkError, open_link
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, Listen, ProtocolError, Wait
from kerbwatch.model.time import Clock

T = TypeVar("T")

_MOST_WHILE_WAITING = 2000  # reads, which on a slow line hold a byte each
_HEARD_BYTES = 200
_OWN_STALL_S, _LAST_LOOK_S = 0.2, 0.01
_IN_MID_LINE_MS, _LONGEST_PAUSE_IN_LINE_MS = 100, 2000


class Raw(StrEnum):
    """What a raw record holds. On a sizer's second link, it is preceded by that link's name."""

    OPENED = "opened"
    GREETED = "greeted"  # again, after a timeout
    STATE = "state"  # what a replay needs in order to start here
    VALVE = "valve"  # the gas that a check has called for from now on
    POLLED = "polled"  # its time is that of the reading which follows
    SENT = "sent"
    RECEIVED = "received"


RawSink = Callable[[int, str, bytes], None]


class Silence(Exception):
    """Nothing that makes sense came in time."""

    def __init__(self, waited_for: str, heard: bytes) -> None:
        if heard:
            advice = f"got {heard[:40]!r}; check the model, and then the baud rate and framing"
        else:
            advice = "check the power, the cable and the instrument's ID"
        super().__init__(f"no {waited_for}; {as_garbage(heard) or advice}")


def as_garbage(heard: bytes) -> str:
    """The advice for bytes that are no text; empty for those that are."""
    if sum(byte >= 0x7F or byte == 0 for byte in heard) <= len(heard) / 4:
        return ""
    return f"got garbage, {heard[:20]!r}, which suggests another baud rate or framing"


class Conversation:
    def __init__(
        self,
        instrument: Instrument,
        driver: Driver[Any],
        clock: Clock,
        record: RawSink,
        shared: SharedLine | None = None,
    ) -> None:
        self._instrument, self._driver, self._clock = instrument, driver, clock
        self._record, self._shared = record, shared
        self.arrival_ms = 0  # of the latest bytes, as it is journalled
        self.links: dict[str, Link] = {}
        self._framers: dict[str, Framer] = {}
        self._heard, self._is_new = b"", True

    async def open(self, name: str) -> None:
        plug = self._instrument.plugs[name]
        with _naming(name, self._instrument):
            self.links[name] = await (self._shared.open if self._shared else open_link)(
                plug.port, plug.line
            )
        self._framers[name] = self._driver.framer()
        self.arrival_ms = self._note(name, Raw.OPENED, b"")

    async def close(self) -> None:
        await asyncio.gather(*(link.close() for link in self.links.values()))

    async def run(self, dialogue: Dialogue[T], only: str | None = None) -> T:
        """With `only`, no other link is touched, so that a dead one cannot get in the way."""
        async with self._turn():
            return await self._run(dialogue, only)

    async def wait_for_quiet(self) -> None:
        """Lets whatever is still on its way go by."""
        timeout_s = self._instrument.timeout_ms / 1000
        async with self._turn():
            for _ in range(_MOST_WHILE_WAITING):
                self._heard = b""
                self._pass_on(MAIN, await self._frames(MAIN, timeout_s))
                if not self._heard:
                    return
        raise ProtocolError("it never stops sending, so its replies cannot be told apart")

    def _turn(self) -> AbstractAsyncContextManager[object]:
        return self._shared.turn if self._shared else nullcontext()

    async def _run(self, dialogue: Dialogue[T], only: str | None) -> T:
        # What came while nobody was asking cannot be a reply.
        for name in () if self._driver.streams else self.links if only is None else (only,):
            self._pass_on(name, await self._frames(name, 0))
            if not self._driver.speaks_unasked:
                self._framers[name].reset()
        try:
            step = next(dialogue)
            while True:
                step = dialogue.send(await self._take(step, alone=only is not None))
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    async def listen(self, timeout_s: float) -> list[bytes]:
        """The next frames of a stream."""
        self._heard = b""
        for left_s in _waits(timeout_s):
            if frames := await self._frames(MAIN, left_s):
                return frames
        raise Silence(f"frame for {timeout_s:g} s", self._heard)

    async def _take(self, step: Ask | Wait | Listen, alone: bool) -> bytes:
        if isinstance(step, Ask):
            return await self._exchange(step)
        if isinstance(step, Wait) and alone:
            await self._clock.pause(step.duration_ms)  # the station may be stopping
        elif isinstance(step, Wait):
            await self._clock.sleep_until(self._clock.now_ms() + step.duration_ms)
        else:
            self._pass_on(MAIN, await self.listen(self._instrument.timeout_ms / 1000))
        return b""

    async def _exchange(self, ask: Ask) -> bytes:
        if self._instrument.command_gap_ms:
            await asyncio.sleep(self._instrument.command_gap_ms / 1000)
        self._note(ask.to, Raw.SENT, ask.command)
        with _naming(ask.to, self._instrument):
            await self.links[ask.to].write(ask.command)
        if ask.is_reply is None:
            return b""
        self._heard = b""
        for left_s in _waits((ask.timeout_ms or self._instrument.timeout_ms) / 1000):
            frames = await self._frames(ask.to, left_s)
            if reply := pick_reply(self._driver, ask, frames, self.arrival_ms):
                return reply
        if ask.optional:
            return b""
        source = f" from the {ask.to}" if ask.to != MAIN else ""
        raise Silence(f"reply to {ask.command!r}{source}", self._heard)

    async def _frames(self, name: str, timeout_s: float) -> list[bytes]:
        with _naming(name, self._instrument):
            data = await self.links[name].read(max(timeout_s, 0))
        if data:
            before_ms, self.arrival_ms = self.arrival_ms, self._note(name, Raw.RECEIVED, data)
            pace = self._instrument.interval_ms, self.arrival_ms - before_ms
            drop_cut_line(self._driver, self._framers[name], *pace, self._is_new)
            self._is_new = False
            self._heard = (self._heard + data)[:_HEARD_BYTES]
        return self._framers[name].feed(data)

    def _pass_on(self, name: str, frames: list[bytes]) -> None:
        for frame in frames if name == MAIN else ():
            self._driver.hear(frame, self.arrival_ms)

    def _note(self, name: str, kind: Raw, data: bytes) -> int:
        time_ms = self._clock.now_ms()
        self._record(time_ms, kind if name == MAIN else f"{name} {kind}", data)
        return time_ms


def _waits(timeout_s: float) -> Iterator[float]:
    """The time that is left before each read, and then a little more: it may have been this
    computer that stood still, with the bytes waiting.
    """
    deadline = time.monotonic() + timeout_s
    yield timeout_s
    while (left_s := deadline - time.monotonic()) > 0:
        yield left_s
    left_s = _OWN_STALL_S if -left_s > _OWN_STALL_S else _LAST_LOOK_S
    deadline = time.monotonic() + left_s
    while left_s > 0:
        yield left_s
        left_s = deadline - time.monotonic()


def drop_cut_line(
    driver: Driver[Any], framer: Framer, interval_ms: int, quiet_ms: int, is_first: bool
) -> None:
    """Before more of a stream is framed: a line that was going when the port opened has lost its
    start, and one in which the instrument fell silent may have lost its end.
    """
    if not driver.streams:
        return
    if is_first and quiet_ms < _IN_MID_LINE_MS and driver.start_unmarked:
        framer.spoil(even_unbegun=True)
    elif quiet_ms > _LONGEST_PAUSE_IN_LINE_MS and driver.end_unmarked:
        # What comes now is the rest of that line, unless the next one is due.
        is_rest = driver.start_unmarked and not 0.7 < quiet_ms / interval_ms < 1.3
        (framer.spoil if is_rest else framer.reset)()


def pick_reply(driver: Driver[Any], ask: Ask, frames: list[bytes], time_ms: int) -> bytes:
    """The first frame that answers the question, if any. The driver hears the others."""
    reply = b""
    for frame in frames:
        if not reply and ask.is_reply and ask.is_reply(frame):
            reply = frame
        elif ask.to == MAIN:
            driver.hear(frame, time_ms)
    return reply


@contextmanager
def _naming(name: str, instrument: Instrument) -> Iterator[None]:
    """Messages name an instrument's main port, so trouble on another must say so."""
    try:
        yield
    except LinkError as error:
        if name == MAIN:
            raise
        raise LinkError(f"its {name} on {instrument.plugs[name].port}: {error}") from error
