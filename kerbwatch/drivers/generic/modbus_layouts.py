"""Finds where a Thermo i-series analyser keeps the two words of each value.

Its manual and a working logger disagree, so the analyser's own temperatures and pressure decide.

If no layout makes them plausible, the poll gives an error. Stating both `first_register` and
`word_order` keeps an analyser with a broken sensor running, but is refused if only another layout
fits. Two layouts agree within 0.8 %: 0 with "high-first", and 1 with "low-first". Unused registers
tell them apart, unless either key is stated. Failing that, the reading is the mean of both.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kerbwatch.drivers.generic.modbus_presets import Limits
from kerbwatch.drivers.protocol import ProtocolError

Registers = Mapping[int, int]  # 16-bit words, by their address on the wire


class Layout(NamedTuple):
    """One pair of values of the keys `first_register` and `word_order`."""

    first_register: int
    low_word_first: bool

    def __str__(self) -> str:
        order = "low-first" if self.low_word_first else "high-first"
        return f'first_register = {self.first_register} and word_order = "{order}"'

    def addresses(self, number: int) -> tuple[int, int]:
        """Return the addresses of the high and the low word of the value with that number."""
        start = number - self.first_register
        return (start + 1, start) if self.low_word_first else (start, start + 1)

    def value(self, number: int, registers: Registers) -> float | None:
        """Return None if the high word was not read. Without the low one, it is within 0.4 %."""
        high, low = self.addresses(number)
        if high not in registers:
            return None
        middle = 0x8000 if registers[high] else 0
        data = struct.pack(">HH", registers[high], registers.get(low, middle))
        return float(struct.unpack(">f", data)[0])


# The first is the manual's, and the second that of karateboy/Datalogger2.
LAYOUTS = (Layout(0, True), Layout(0, False), Layout(1, True), Layout(1, False))


def choose_layouts(
    allowed: Sequence[Layout], housekeeping: Mapping[int, Limits], registers: Registers
) -> list[Layout]:
    """Return the layout that the registers have, of those that the station file allows.

    Two layouts take the same high words, and differ in whether the low word comes before or after.
    The wrong one is then within 0.8 % of every value. If nothing tells them apart, both are
    returned. Raises `ProtocolError` if none fits.
    """
    plausible = [layout for layout in LAYOUTS if _is_plausible(layout, housekeeping, registers)]
    fitting = [layout for layout in plausible if layout in allowed]
    if plausible and not fitting:
        raise ProtocolError(
            f"its temperatures and pressure are plausible only with {plausible[0]}; remove those"
            " two keys from the station file, or correct them"
        )
    if len(allowed) == 1:
        return list(allowed)  # so that a broken sensor need not stop the readings
    if len(fitting) > 1:
        fitting = [one for one in fitting if not _has_stray_word(one, registers)] or fitting
    if len({layout.addresses(1)[0] for layout in fitting}) != 1:
        found = ", ".join(
            f"{limits.name} {allowed[0].value(number, registers):.4g}"
            for number, limits in housekeeping.items()
        )
        raise ProtocolError(
            f"{'more than one' if fitting else 'no'} register layout gives plausible temperatures"
            f" and pressure ({allowed[0]} give {found}); check the preset, or if a sensor is"
            " broken, state both keys and compare a reading with the display"
        )
    return fitting


def _is_plausible(layout: Layout, housekeeping: Mapping[int, Limits], registers: Registers) -> bool:
    if 1 - layout.first_register not in registers:
        return False  # the analyser lacks the address at which this layout starts
    for number, limits in housekeeping.items():
        value = layout.value(number, registers)
        if value is None or not limits.lowest <= value <= limits.highest:
            return False
    return True


def _has_stray_word(layout: Layout, registers: Registers) -> bool:
    """Whether a high word of zero is joined to a low word that is not zero.

    That would be a number below 1e-40. It arises when an unused register is given the low word of
    its neighbour.
    """
    pairs = (layout.addresses(number) for number in range(1, max(registers), 2))
    return any(registers[high] == 0 and registers[low] != 0 for high, low in pairs)
