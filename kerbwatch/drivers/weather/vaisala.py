"""Vaisala WXT510, 520 and 530 weather transmitters, in the polled ASCII protocol: 19200 8N1.

A reply is the address, the command and `,Key=valueU` items, where U is a unit letter, or `#` after
a number that is not valid. A command in lower case carries a CRC, and so does its reply.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import methodcaller

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, from_last
from kerbwatch.drivers.protocol import (
    Ask,
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    number,
    with_gaps,
)
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.time import HOUR_MS, MINUTE_MS
from kerbwatch.model.units import convert

_RAIN = "rain_total"  # in mm
# The same letter is another unit under another key.
_KEYS = {
    "Dm": ("wind_direction", {"D": "deg"}),
    "Sm": ("wind_speed", {"M": "m/s", "K": "km/h", "S": "mph", "N": "knots"}),
    "Ta": ("temperature", {"C": "degC", "F": "degF"}),
    "Ua": ("rh", {"P": "%"}),
    "Pa": ("pressure", {"H": "hPa", "P": "Pa", "B": "bar", "M": "mmHg", "I": "inHg"}),
    "Rc": (_RAIN, {"M": "mm/h", "I": "in/h"}),  # lengths, which convert as their rates do
}
_MESSAGES = {"1": WIND, "2": ("temperature", "rh", "pressure"), "3": ("precipitation",)}
_PARTS = {"wind": "1", "air": "2", "rain": "3"}
_ITEM = re.compile(r"[A-Z][a-z]=(?:[-+]?\d+\.?\d*[A-Za-z#])|Id=[^=]*")
_LONGEST_RAIN_GAP_MS = 10 * MINUTE_MS


@dataclass(frozen=True, slots=True)
class Settings:
    mounting: Mounting = field(default_factory=Mounting)
    address: str = "0"
    crc: bool = True
    messages: tuple[str, ...] = tuple(_MESSAGES)

    @property
    def quantities(self) -> tuple[str, ...]:
        return tuple(name for message in self.messages for name in _MESSAGES[message])


def read_settings(section: Section) -> Settings:
    address, parts = section.text("address", "0"), section.texts("parts", list(_PARTS))
    if not re.fullmatch("[0-9A-Za-z]", address):
        section.fail("address", 'address is one digit or letter, like "0"')
    if not parts or not set(parts) <= set(_PARTS):
        section.fail("parts", 'parts lists some of "wind", "air" and "rain"')
    messages = tuple(sorted({_PARTS[part] for part in parts}))
    return Settings(read_mounting(section), address, section.switch("crc", True), messages)


def crc(text: str) -> str:
    """CRC-16 with the reflected polynomial A001 from 0, as three characters."""
    value = 0
    for byte in text.encode("latin-1"):
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return "".join(chr(0x40 | value >> shift & 0x3F) for shift in (12, 6, 0))


class Wxt(Driver[Settings]):
    _rain: tuple[int, float] | None = None  # the last time and total

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        start = f"{self.settings.address}XU".encode()
        reply = yield Ask(start + b"\r\n", lambda frame: frame.startswith(start + b","))
        items = dict(item.partition("=")[::2] for item in reply.decode("latin-1").split(","))
        return f"Vaisala {items.get('N', 'WXT')} {items.get('V', '')}".strip()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        settings, values = self.settings, dict[str, float]()
        for message in settings.messages:
            start = f"{settings.address}{'r' if settings.crc else 'R'}{message}"
            reply = yield Ask(
                f"{start}{crc(start) if settings.crc else ''}\r\n".encode(),
                methodcaller("startswith", f"{start},".encode()),
            )
            values |= self._values(reply.decode("latin-1"))
        wanted = [_RAIN if name == "precipitation" else name for name in settings.quantities]
        if (total_mm := values.get(_RAIN)) is not None:
            before, self._rain = self._rain, (time_ms, total_mm)
            # A total that falls has been reset, and says nothing about this interval.
            if before and 0 < time_ms - before[0] <= _LONGEST_RAIN_GAP_MS and total_mm >= before[1]:
                values["precipitation"] = (total_mm - before[1]) * HOUR_MS / (time_ms - before[0])
        # Its values are means of the time since the last poll, or of its own averaging time.
        return Sample(values, frozenset(with_gaps(values, wanted)), has_ended=True)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        text = from_last(r"[0-9A-Za-z][Rr][0-3],", frame)
        if re.match(r".[Rr][0-3],", text):
            values = self._values(text)
            sent = [name for key, (name, _) in _KEYS.items() if f",{key}=" in text]
            yield Sample(values, frozenset(with_gaps(values, sent)))

    def _values(self, line: str) -> dict[str, float]:
        if line[1] == "r":
            line, stated = line[:-3], line[-3:]
            if crc(line) != stated:
                raise ProtocolError(f"wrong checksum in {line + stated!r}")
        _, *items = line.split(",")
        if not all(map(_ITEM.fullmatch, items)) or len({item[:2] for item in items}) < len(items):
            raise ProtocolError(f"{line!r} is damaged")
        values = {}
        for item in items:
            if item[:2] in _KEYS and item[-1] != "#":
                name, units = _KEYS[item[:2]]
                if item[-1] not in units:
                    raise ProtocolError(f"unknown unit in {item!r}")
                values[name] = convert(number(item[3:-1]), units[item[-1]], unit_of(name) or "mm/h")
        if "wind_direction" in values:
            values["wind_direction"] = self.settings.mounting.bearing(values["wind_direction"])
        return values


MODELS = [Model("vaisala-wxt", (), Line(19200), "10 s", read_settings, Wxt)]
