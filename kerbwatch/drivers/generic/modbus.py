"""Any instrument with a Modbus register map, over RTU or TCP. pymodbus codes the frames."""

import math
import struct
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.generic.modbus_maps import HOLDING, TYPES, Settings, read_settings
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample

Words = dict[tuple[int, int], int]  # by function and address

_MOST_AT_ONCE = 120
# Swapped words give a random exponent: a third are absurdly small, and a few look like air.
_DOUBTED_READINGS = 30


class Read(NamedTuple):
    function: int
    address: int
    size: int

    @property
    def reply_bytes(self) -> int:
        return 2 * self.size if self.function >= HOLDING else math.ceil(self.size / 8)


def reads_for(settings: Settings) -> list[Read]:
    """As few as can be. Only in a known map may they span addresses that are not wanted."""
    wanted = {(r.function, r.address + word) for r in settings.registers for word in range(r.words)}
    wanted |= {(bit.function, bit.address) for bit in settings.bits}
    seconds = {(r.function, r.address + 1) for r in settings.registers if r.words == 2}
    reads: list[Read] = []
    for function, address in sorted(wanted, key=lambda one: (-one[0], one[1])):
        if reads and reads[-1].function == function:
            size = address - reads[-1].address + 1
            is_next = settings.preset or size == reads[-1].size + 1
            if is_next and (size <= _MOST_AT_ONCE or (function, address) in seconds):
                reads[-1] = reads[-1]._replace(size=size)
                continue
        reads.append(Read(function, address, 1))
    return reads


class Modbus(Driver[Settings]):
    replies_alike = True

    def __init__(self, model: str, settings: Settings) -> None:
        from kerbwatch.drivers.generic.modbus_frames import (
            Frames,  # only who uses pymodbus imports it
        )

        super().__init__(model, settings)
        self._frames = Frames(settings.rtu, settings.unit_id)
        self._reads = reads_for(settings)
        self._captured: Words = {}
        self._next_captured = 0
        self._absurd: deque[bool] = deque(maxlen=_DOUBTED_READINGS)

    def framer(self) -> Framer:
        return self._frames.framer()

    def greet(self) -> Dialogue[str]:
        yield from self._read(self._reads[0], 1)
        return f"{self.settings.preset or 'Modbus'} unit {self.settings.unit_id}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        words: Words = {}
        # From the time and not from a counter, so that a replay asks the very same.
        for transaction, read in zip(count(time_ms // 50 * 16), self._reads, strict=False):
            words |= yield from self._read(read, transaction % 65_000 + 2)
        return self._sample(words)

    def switch(self, gas: str) -> Dialogue[None]:
        valves = self.settings.valves
        if not valves:
            yield from super().switch(gas)
        for name in sorted(valves, key=lambda name: name == gas):  # off before on
            command = self._frames.write_coil(valves[name], name == gas)
            self._frames.payload((yield Ask(command, self._frames.answers(command))))

    def split(self, capture: bytes) -> list[bytes]:
        return self.framer().feed(capture)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """A reply does not say its address, so a capture must hold this map's reads, in order."""
        for at in (self._next_captured, 0):
            read = self._reads[at]
            if self._frames.holds(frame, read.function, read.reply_bytes):
                self._captured |= self._words(read, frame)
                self._next_captured = (at + 1) % len(self._reads)
                if not self._next_captured:
                    yield self._sample(self._captured)
                return

    def _read(self, read: Read, transaction: int) -> Dialogue[Words]:
        command = self._frames.read(*read, transaction)
        return self._words(read, (yield Ask(command, self._frames.answers(command))))

    def _words(self, read: Read, reply: bytes) -> Words:
        payload = self._frames.payload(reply)
        if not self._frames.holds(reply, read.function, read.reply_bytes):
            raise ProtocolError(f"{reply.hex(' ')} does not hold the {read.size} values asked for")
        return {(read.function, read.address + at): payload[at] for at in range(read.size)}

    def _sample(self, words: Mapping[tuple[int, int], int]) -> Sample:
        settings, found = self.settings, dict[str, float | None]()
        for one in settings.registers:
            parts = [words[one.function, one.address + word] for word in range(one.words)]
            data = struct.pack(f">{one.words}H", *parts[:: -1 if settings.low_word_first else 1])
            (value,) = struct.unpack(f">{TYPES[one.type]}", data)
            # Seven digits are what a single holds, and they let `missing` be written as it reads.
            value = float(f"{value:.7g}" if one.type == "float32" else value)
            found[one.name] = value if abs(value) < 1e20 else None
        values, raised = settings.values.convert(found)
        measured = (found.get(name) or 0 for name in settings.values.measured)
        self._absurd.append(any(0 < abs(value) < 1e-12 for value in measured))
        if self._absurd[-1] or sum(self._absurd) > 1:
            raised.add("wrong_word_order")
        raised |= {
            bit.flag
            for bit in settings.bits
            if bool(words[bit.function, bit.address] & bit.mask) == bit.when
        }
        return Sample(values, frozenset(raised))


MODELS = [Model("generic-modbus", (), Line(9600), "5 s", read_settings, Modbus)]
