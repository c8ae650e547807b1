"""Thermo 42i, 48i and 49i over Modbus.

One request reads the concentrations together with the temperatures and the pressure that show the
register layout. So each poll is decoded by itself, whether live, in a replay or in a capture.

Journals from releases that did not detect the layout hold no temperatures, so `reprocess` leaves
their readings alone unless `first_register` and `word_order` are stated. Zero and span then get
their right flags, but alarms whose bits were not read stay unseen. If the station ran with
`first_register = 1`, the default then, and the probe shows 0, one word was never read. With
"high-first", CO, O3 and NOx are then within 0.4 %. With "low-first", CO and O3 are lost and flagged
`no_value`, and NOx is NO + NO2.
"""

from collections.abc import Sequence
from statistics import fmean

from kerbwatch.drivers.generic.modbus_driver import (
    Modbus,
    Read,
    Words,
    rounded_float32,
    transaction_id,
)
from kerbwatch.drivers.generic.modbus_layouts import Layout, Registers, choose_layouts
from kerbwatch.drivers.generic.modbus_maps import COILS, INPUT_REGISTERS, Settings
from kerbwatch.drivers.protocol import Dialogue, ProtocolError, Sample
from kerbwatch.model.quantities import NO_AS_NO2

# The lowest number and the count of the status bits that earlier versions read.
_EARLIER_BITS = {"thermo-42i": (3, 35), "thermo-48i": (3, 20), "thermo-49i": (2, 20)}


class ThermoModbus(Modbus):
    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        last_address = max(settings.housekeeping) + 1
        self._from_zero = Read(INPUT_REGISTERS, 0, last_address + 1)
        # The manual calls register 0 invalid. Whether reading it is refused is unconfirmed.
        self._from_one = Read(INPUT_REGISTERS, 1, last_address)
        self._bits = self._reads[-1]
        # A station initialises before it polls. So while this is false, a poll is being replayed,
        # and the journal may hold the requests of an earlier version.
        self._is_initialised = False

    def initialise_and_identify(self) -> Dialogue[str]:
        self._is_initialised = False
        reply = yield self._ask(self._from_zero, 1)
        words = yield from self._finish_register_read(reply, 0)
        self._is_initialised = True
        identity = f"{self.settings.preset} unit {self.settings.unit_id}"
        try:
            layouts = self._choose_layouts(_registers_among(words))
        except ProtocolError:
            return identity  # each poll says what is wrong, and the valves can still be returned
        return f"{identity}, with {', or '.join(map(str, layouts))}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        transaction = transaction_id(time_ms, 0)
        reply = yield self._ask(self._from_zero, transaction, optional=not self._is_initialised)
        if not reply:
            return (yield from self._replay_earlier_poll(time_ms))
        words = yield from self._finish_register_read(reply, transaction_id(time_ms, 2))
        words |= yield from self._read(self._bits, transaction_id(time_ms, 1))
        return self._make_sample(words)

    def _finish_register_read(self, reply: bytes, transaction: int) -> Dialogue[Words]:
        """Parse the reply to the read from address 0, or if that was refused, read from 1."""
        if self._frames.is_refusal(reply):
            return (yield from self._read(self._from_one, transaction))
        return self._parse_words(self._from_zero, reply)

    def _earlier_reads(self, first_register: int) -> tuple[Read, Read]:
        """Return the requests of earlier versions, which shifted the status bits too."""
        lowest_bit, bit_count = _EARLIER_BITS[self.settings.preset]
        return (
            Read(INPUT_REGISTERS, 1 - first_register, 2 * len(self.settings.registers)),
            Read(COILS, lowest_bit - first_register, bit_count),
        )

    def _replay_earlier_poll(self, time_ms: int) -> Dialogue[Sample]:
        """Find the earlier requests in the journal, with either value of `first_register`."""
        transaction = transaction_id(time_ms, 0)
        registers, bits = self._earlier_reads(0)
        reply = yield self._ask(registers, transaction, optional=True)
        if not reply:
            registers, bits = self._earlier_reads(1)
            reply = yield self._ask(registers, transaction)
        words = self._parse_words(registers, reply)
        words |= yield from self._read(bits, transaction_id(time_ms, 1))
        return self._make_sample(words)

    def _polls_in_captures(self) -> Sequence[Sequence[Read]]:
        earlier = self._earlier_reads(self.settings.layouts[0].first_register)
        return [(self._from_zero, self._bits), (self._from_one, self._bits), earlier]

    def _choose_layouts(self, registers: Registers) -> Sequence[Layout]:
        allowed, housekeeping = self.settings.layouts, self.settings.housekeeping
        if max(housekeeping) in registers:
            return choose_layouts(allowed, housekeeping, registers)
        if len(allowed) > 1:
            raise ProtocolError(
                "these replies hold no temperature from which to tell the register layout; give"
                " the first_register and word_order that `kerbwatch check --probe` shows"
            )
        return allowed

    def _parse_numbers(self, words: Words) -> dict[str, float | None]:
        registers = _registers_among(words)
        layouts = self._choose_layouts(registers)
        numbers: dict[str, float] = {}
        for register in self.settings.registers:
            # If two layouts fit, one is right, and their mean is within 0.4 % of it.
            values = [layout.value(register.address, registers) for layout in layouts]
            usable = [value for value in values if value is not None and abs(value) < 1e20]
            if usable:
                numbers[register.name] = fmean(usable)
        # An earlier request may have ended before the high word of NOx.
        if {"no", "no2"} == numbers.keys() and layouts[0].addresses(5)[0] not in registers:
            numbers["nox"] = self._sum_as_nox(numbers)
        return {name: rounded_float32(number) for name, number in numbers.items()}

    def _sum_as_nox(self, numbers: dict[str, float]) -> float:
        """Add NO and NO2 in the panel's unit. In a mass unit, NOx counts its NO as NO2."""
        gains = {value.name: value.gain for value in self.settings.values.conversions}
        return numbers["no"] * gains["no"] * NO_AS_NO2 / gains["nox"] + numbers["no2"]


def _registers_among(words: Words) -> Registers:
    return {address: word for (function, address), word in words.items() if function != COILS}
