"""Polls an instrument with a Modbus register map, over RTU or TCP.

With a map from the station file, nothing is ever written to the instrument. Absurdly small values
are a sign of swapped words, so they and the readings after them are flagged `wrong_word_order`.
"""

import math
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.generic.modbus_maps import HOLDING, TYPES, Register, Settings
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
        self._captured: deque[bytes] = deque(maxlen=len(self._reads))
        self._was_tiny: deque[bool] = deque(maxlen=_WORD_ORDER_READINGS)

    def framer(self) -> Framer:
        return self._frames.framer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield from self._read(self._reads[0], 1)
        return f"{self.settings.preset or 'Modbus'} unit {self.settings.unit_id}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        words: Words = {}
        for position, read in enumerate(self._reads):
            words |= yield from self._read(read, transaction_id(time_ms, position))
        return self._make_sample(words)

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        valves = self.settings.valves
        if not valves:
            yield from super().switch_valves_to(gas)
        if self.settings.valve_hazard:
            if gas in valves:
                raise ProtocolError(self.settings.valve_hazard)
            return  # not even a coil is cleared, since that is what ends a recalibration
        for name in sorted(valves, key=lambda name: name == gas):  # close the other valve first
            command = self._frames.write_coil(valves[name], name == gas)
            reply = yield Ask(command, self._frames.reply_test(command))
            self._frames.payload(reply)  # raises if the write was refused

    def split_capture(self, capture: bytes) -> list[bytes]:
        return self.framer().feed(capture)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        """A reply does not say its address, so a capture must hold this map's reads, in order."""
        polls = self._polls_in_captures()
        if not any(self._answers(read, frame) for reads in polls for read in reads):
            return
        self._captured.append(frame)
        for reads in polls:
            if len(reads) == len(self._captured) and all(map(self._answers, reads, self._captured)):
                words: Words = {}
                for read in reads:
                    words |= self._parse_words(read, self._captured.popleft())
                yield self._make_sample(words)

    def _polls_in_captures(self) -> Sequence[Sequence[Read]]:
        """Return each sequence of reads that `decode` takes for a poll."""
        return [self._reads]

    def _ask(self, read: Read, transaction: int, optional: bool = False) -> Ask:
        command = self._frames.read(*read, transaction)
        return Ask(command, self._frames.reply_test(command), optional)

    def _read(self, read: Read, transaction: int) -> Dialogue[Words]:
        reply = yield self._ask(read, transaction)
        return self._parse_words(read, reply)

    def _answers(self, read: Read, reply: bytes) -> bool:
        return self._frames.is_read_reply(reply, read.function, read.reply_bytes)

    def _parse_words(self, read: Read, reply: bytes) -> Words:
        payload = self._frames.payload(reply)
        if not self._answers(read, reply):
            raise ProtocolError(f"{reply.hex(' ')} does not hold the {read.size} values asked for")
        return {(read.function, read.address + at): payload[at] for at in range(read.size)}

    def _parse_numbers(self, words: Words) -> dict[str, float | None]:
        """Return each value in the instrument's own unit."""
        numbers = {}
        for register in self.settings.registers:
            number = _register_value(register, words, self.settings.low_word_first)
            limits = self.settings.housekeeping.get(register.address)
            if limits and (number is None or not limits.lowest <= number <= limits.highest):
                raise ProtocolError(
                    f"its {limits.name} reads {number}; check the model, that sensor, and the unit"
                    " that is set on its panel"
                )
            numbers[register.name] = number
        return numbers

    def _make_sample(self, words: Words) -> Sample:
        settings = self.settings
        numbers = self._parse_numbers(words)
        values, raised = settings.values.convert(numbers)
        measured = (numbers.get(name) or 0 for name in settings.values.measured)
        self._was_tiny.append(any(0 < abs(value) < 1e-12 for value in measured))
        if self._was_tiny[-1] or sum(self._was_tiny) > 1:
            raised.add("wrong_word_order")
        raised |= {
            bit.flag
            for bit in settings.bits
            if bool(words.get((bit.function, bit.address), 0) & bit.mask) == bit.when
        }
        return Sample(values, frozenset(raised))


def transaction_id(time_ms: int, position: int) -> int:
    """Number a poll's request by the time, not by a counter, so that a replay sends the same."""
    return (time_ms // 50 * 16 + position) % 65_000 + 2


def _register_value(register: Register, words: Words, low_word_first: bool) -> float | None:
    """Assemble a register's value from its words."""
    parts = [words[register.function, register.address + at] for at in range(register.words)]
    if low_word_first:
        parts.reverse()
    (value,) = struct.unpack(f">{TYPES[register.type]}", struct.pack(f">{len(parts)}H", *parts))
    return rounded_float32(value) if register.type == "float32" else float(value)


def rounded_float32(value: float) -> float | None:
    """Round to the seven digits that it holds, so that it can equal a number in `missing`.

    Return None for NaN or an absurdly large value.
    """
    return float(f"{value:.7g}") if abs(value) < 1e20 else None
