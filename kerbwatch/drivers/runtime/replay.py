"""Takes a journal's raw bytes through today's driver, as if they were arriving now."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import msgspec

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Sample, in_standard_units
from kerbwatch.drivers.runtime.conversation import Raw, drop_cut_line, pick_reply
from kerbwatch.drivers.runtime.quality import Memory, Quality, State
from kerbwatch.drivers.runtime.stamping import StreamStamps
from kerbwatch.model.amendments import Mark
from kerbwatch.model.readings import Reading
from kerbwatch.model.time import LAST_TIME_MS

T = TypeVar("T")
Record = tuple[int, str, bytes]  # time, what it is (see `Raw`), bytes


class Unread(NamedTuple):
    """A poll or a frame that gives no reading today."""

    time_ms: int
    reason: str
    is_unasked: bool = False  # so nothing is known against the reading that it gave then


Replayed = Reading | Mark | Unread


class _NotSent(Exception):
    pass


class _NoReply(Exception):
    pass


class Replay:
    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._driver = driver_for(instrument)
        self._framer = self._driver.framer()
        self._memory = Memory()
        self._use_interval(instrument.interval_ms)
        self._is_restored = False
        self._arrival = (0, False)  # when the last bytes came, or else the port was opened
        self._heading: Record = (0, "", b"")
        self._traffic: list[Record] = []  # the bytes that follow the heading, latest first

    def feed(self, records: Iterable[Record]) -> Iterator[Replayed]:
        """The last poll is held back, as more of it may follow; see `finish`."""
        for record in records:
            time_ms, kind, data = record
            if kind == Raw.RECEIVED and self._driver.streams:
                yield from self.finish()
                self._traffic = [record]
            elif kind in (Raw.SENT, Raw.RECEIVED):
                self._traffic.append(record)
            elif self._driver.streams and kind != Raw.OPENED:
                self._note(kind, data)  # it was recorded between a frame and its reading
            else:
                yield from self.finish()
                self._heading = time_ms, kind, data

    def finish(self) -> Iterator[Replayed]:
        (time_ms, kind, data), self._heading = self._heading, (0, "", b"")
        self._traffic.reverse()
        if kind == Raw.OPENED:
            self._framer.reset()
            self._stamps = StreamStamps(self._instrument.interval_ms)
            self._is_restored, self._arrival = False, (time_ms, True)
        self._note(kind, data)
        if self._driver.streams:
            yield from self._stream()
        elif kind in (Raw.OPENED, Raw.GREETED):
            with suppress(ProtocolError, _NoReply, _NotSent):
                self._run(self._driver.greet())
        elif kind == Raw.POLLED:
            yield from self._poll(time_ms)
        self._hear_through(0)

    def _note(self, kind: str, data: bytes) -> None:
        if kind == Raw.STATE and not self._is_restored:
            self._restore(msgspec.json.decode(data, type=State))
            self._is_restored = True
        elif kind == Raw.VALVE:
            self._memory.valve = data.decode()
            if data:
                self._memory.settled_ms = LAST_TIME_MS

    def _use_interval(self, interval_ms: int) -> None:
        self._instrument = replace(self._instrument, interval_ms=interval_ms)
        self._quality = Quality(self._instrument, self._memory, self._driver.streams)
        self._stamps = StreamStamps(interval_ms)

    def _restore(self, state: State) -> None:
        """Takes up the interval that was in use, and what was known at the time."""
        if state.interval_ms != self._instrument.interval_ms:
            self._use_interval(state.interval_ms)
        for name, value in msgspec.structs.asdict(state.memory).items():
            setattr(self._memory, name, value)

    def _stream(self) -> Iterator[Replayed]:
        while self._traffic:
            arrival_ms, kind, data = self._traffic.pop()
            if kind != Raw.RECEIVED:
                continue
            (before_ms, is_first), self._arrival = self._arrival, (arrival_ms, False)
            pace = self._instrument.interval_ms, arrival_ms - before_ms
            drop_cut_line(self._driver, self._framer, *pace, is_first)
            timed, errors = self._stamps.hear(self._driver, self._framer.feed(data), arrival_ms)
            yield from (Unread(arrival_ms, str(error)) for error in errors)
            for time_ms, sample in timed:
                yield from self._judge(time_ms, sample)

    def _poll(self, time_ms: int) -> Iterator[Replayed]:
        try:
            sample = self._run(self._driver.poll(time_ms))
        except _NotSent as missing:
            # With nothing sent in its place, the link was lost or the poll given up.
            if any(kind == Raw.SENT for _, kind, _ in self._traffic):
                why = f"today's driver sends {missing.args[0]!r}, which was not sent then"
                yield Unread(time_ms, why, is_unasked=True)
        except ProtocolError as error:
            yield Unread(time_ms, str(error))
        except _NoReply:
            pass
        else:
            yield from self._judge(time_ms, sample if isinstance(sample, Sample) else None)

    def _judge(self, time_ms: int, sample: Sample | None) -> Iterator[Reading | Mark]:
        sample = sample and in_standard_units(sample, self._instrument.conversions)
        for taken in self._quality.judge(time_ms, sample):
            if isinstance(taken, Reading) and not taken.span_ms:
                taken = msgspec.structs.replace(taken, span_ms=self._instrument.interval_ms)
            yield taken

    def _run(self, dialogue: Dialogue[T]) -> T:
        while self._traffic and self._traffic[-1][1] == Raw.RECEIVED:
            self._hear_through(len(self._traffic) - 1)
        if not self._driver.speaks_unasked:
            self._framer.reset()
        try:
            step = next(dialogue)
            while True:
                step = dialogue.send(self._answer(step) if isinstance(step, Ask) else b"")
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    def _answer(self, ask: Ask) -> bytes:
        sent = [at for at, one in enumerate(self._traffic) if one[1:] == (Raw.SENT, ask.command)]
        if not sent and (ask.optional or ask.is_reply is None):
            return b""
        if not sent:
            raise _NotSent(ask.command)
        self._hear_through(sent[-1])
        while ask.is_reply and self._traffic and self._traffic[-1][1] == Raw.RECEIVED:
            time_ms, _, data = self._traffic.pop()
            if reply := pick_reply(self._driver, ask, self._framer.feed(data), time_ms):
                return reply
        if ask.optional or ask.is_reply is None:
            return b""
        raise _NoReply

    def _hear_through(self, position: int) -> None:
        while len(self._traffic) > position:
            time_ms, kind, data = self._traffic.pop()
            for frame in self._framer.feed(data) if kind == Raw.RECEIVED else ():
                with suppress(ProtocolError):
                    self._driver.hear(frame, time_ms)
