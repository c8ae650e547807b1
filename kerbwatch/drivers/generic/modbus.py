"""Any instrument with a Modbus register map, over RTU or TCP. pymodbus encodes the frames."""

import math
import struct
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.generic.modbus_maps import HOLDING, TYPES, Register, Settings, read_settings
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample

Words = dict[tuple[int, int], int]  # register or bit values, by function code and address

_MAX_WORDS_PER_READ = 120
# With its words swapped, a float gets a random exponent. A third of such values are absurdly small,
# but a few look like real air. So two tiny values among this many readings flag them all.
_WORD_ORDER_READINGS = 30


class Read(NamedTuple):
    """One request, for `size` consecutive registers or bits."""

    function: int
    address: int
    size: int

    @property
    def reply_bytes(self) -> int:
        return 2 * self.size if self.function >= HOLDING else math.ceil(self.size / 8)


def plan_reads(settings: Settings) -> list[Read]:
    """Combine the wanted addresses into as few requests as possible.

    Only with a preset may a request span unwanted addresses, since elsewhere they may not exist.
    """
    wanted = {(bit.function, bit.address) for bit in settings.bits}
    second_words = set()  # of 32-bit values, which must not be split between two requests
    for register in settings.registers:
        wanted.add((register.function, register.address))
        if register.words == 2:
            second_words.add((register.function, register.address + 1))
    wanted |= second_words
    reads: list[Read] = []
    for function, address in sorted(wanted, key=lambda place: (-place[0], place[1])):
        if reads and reads[-1].function == function:
            size = address - reads[-1].address + 1
            can_extend = settings.preset or size == reads[-1].size + 1
            if can_extend and (size <= _MAX_WORDS_PER_READ or (function, address) in second_words):
                reads[-1] = reads[-1]._replace(size=size)
                continue
        reads.append(Read(function, address, 1))
    return reads


class Modbus(Driver[Settings]):
    replies_alike = True

    def __init__(self, model: str, settings: Settings) -> None:
        # Imported here, so that pymodbus is loaded only by a station that uses it.
        from kerbwatch.drivers.generic.modbus_frames import Frames

        super().__init__(model, settings)
        self._frames = Frames(settings.rtu, settings.unit_id)
        self._reads = plan_reads(settings)
        self._captured_words: Words = {}
        self._next_captured_read = 0
        self._was_tiny: deque[bool] = deque(maxlen=_WORD_ORDER_READINGS)

    def framer(self) -> Framer:
        return self._frames.framer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield from self._read(self._reads[0], 1)
        return f"{self.settings.preset or 'Modbus'} unit {self.settings.unit_id}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        words: Words = {}
        # Transaction IDs come from the time, not a counter, so that a replay sends the same bytes.
        for transaction, read in zip(count(time_ms // 50 * 16), self._reads, strict=False):
            words |= yield from self._read(read, transaction % 65_000 + 2)
        return self._make_sample(words)

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        valves = self.settings.valves
        if not valves:
            yield from super().switch_valves_to(gas)
        for name in sorted(valves, key=lambda name: name == gas):  # close the other valve first
            command = self._frames.write_coil(valves[name], name == gas)
            reply = yield Ask(command, self._frames.reply_test(command))
            self._frames.payload(reply)  # raises if the write was refused

    def split_capture(self, capture: bytes) -> list[bytes]:
        return self.framer().feed(capture)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """A reply does not say its address, so a capture must hold this map's reads, in order."""
        for at in (self._next_captured_read, 0):  # the next read of this poll, or a new poll
            read = self._reads[at]
            if self._frames.is_read_reply(frame, read.function, read.reply_bytes):
                self._captured_words |= self._parse_words(read, frame)
                self._next_captured_read = (at + 1) % len(self._reads)
                if not self._next_captured_read:
                    yield self._make_sample(self._captured_words)
                return

    def _read(self, read: Read, transaction: int) -> Dialogue[Words]:
        command = self._frames.read(*read, transaction)
        reply = yield Ask(command, self._frames.reply_test(command))
        return self._parse_words(read, reply)

    def _parse_words(self, read: Read, reply: bytes) -> Words:
        payload = self._frames.payload(reply)
        if not self._frames.is_read_reply(reply, read.function, read.reply_bytes):
            raise ProtocolError(f"{reply.hex(' ')} does not hold the {read.size} values asked for")
        return {(read.function, read.address + at): payload[at] for at in range(read.size)}

    def _make_sample(self, words: Mapping[tuple[int, int], int]) -> Sample:
        settings = self.settings
        numbers = {
            register.name: _register_value(register, words, settings.low_word_first)
            for register in settings.registers
        }
        values, raised = settings.values.convert(numbers)
        measured = (numbers.get(name) or 0 for name in settings.values.measured)
        self._was_tiny.append(any(0 < abs(value) < 1e-12 for value in measured))
        if self._was_tiny[-1] or sum(self._was_tiny) > 1:
            raised.add("wrong_word_order")
        raised |= {
            bit.flag
            for bit in settings.bits
            if bool(words[bit.function, bit.address] & bit.mask) == bit.when
        }
        return Sample(values, frozenset(raised))


def _register_value(
    register: Register, words: Mapping[tuple[int, int], int], low_word_first: bool
) -> float | None:
    """Assemble a register's value from its words. Return None for NaN or an absurdly large one."""
    parts = [words[register.function, register.address + at] for at in range(register.words)]
    if low_word_first:
        parts.reverse()
    (value,) = struct.unpack(f">{TYPES[register.type]}", struct.pack(f">{len(parts)}H", *parts))
    if register.type == "float32":
        # Round to the seven digits that it holds, so that it can equal a number in `missing`.
        value = float(f"{value:.7g}")
    return float(value) if abs(value) < 1e20 else None


MODELS = [Model("generic-modbus", (), Line(9600), "5 s", read_settings, Modbus)]
