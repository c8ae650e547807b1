"""Vaisala WXT510, 520 and 530 weather transmitters, in the polled ASCII protocol: 19200 8N1.

A reply is the address, the command and `,Key=valueU` items, where U is a unit letter, or `#` after
a number that is not valid. A command in lower case carries a CRC, and so does its reply.

The rain rate is worked out from the rise of its rain total between polls.

Evidence (capture, manual): three real lines, and the manual's CRCs.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import methodcaller

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import flags_for_missing, number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.time import HOUR_MS, MINUTE_MS
from kerbwatch.model.units import convert

_RAIN = "rain_total"  # in mm
# For each key, the value's name and its unit letters. A letter's meaning depends on the key.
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
    #: address, parts: Its address, and the sensors that are read.
    address, parts = section.text("address", "0"), section.texts("parts", list(_PARTS))
    if not re.fullmatch("[0-9A-Za-z]", address):
        section.fail("address", 'address is one digit or letter, like "0"')
    if not parts or not set(parts) <= set(_PARTS):
        section.fail("parts", 'parts lists some of "wind", "air" and "rain"')
    messages = tuple(sorted({_PARTS[part] for part in parts}))
    #: crc: Whether to ask for checksums.
    return Settings(read_mounting(section), address, section.switch("crc", True), messages)


def crc(text: str) -> str:
    """Return the CRC-16 (reflected polynomial A001, initial value 0) as three characters."""
    value = 0
    for byte in text.encode("latin-1"):
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return "".join(chr(0x40 | ((value >> shift) & 0x3F)) for shift in (12, 6, 0))


class Wxt(Driver[Settings]):
    _previous_rain: tuple[int, float] | None = None  # the last poll's time and rain total

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        start = f"{self.settings.address}XU".encode()
        reply = yield Ask(start + b"\r\n", lambda frame: frame.startswith(start + b","))
        items = dict(item.partition("=")[::2] for item in reply.decode("latin-1").split(","))
        return f"Vaisala {items.get('N', 'WXT')} {items.get('V', '')}".strip()

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        settings = self.settings
        values: dict[str, float] = {}
        for message in settings.messages:
            start = f"{settings.address}{'r' if settings.crc else 'R'}{message}"
            reply = yield Ask(
                f"{start}{crc(start) if settings.crc else ''}\r\n".encode(),
                methodcaller("startswith", f"{start},".encode()),
            )
            values |= self._parse_line(reply.decode("latin-1"))
        expected = [_RAIN if name == "precipitation" else name for name in settings.quantities]
        if _RAIN in values:
            rate_mm_h = self._rain_rate(time_ms, values[_RAIN])
            if rate_mm_h is not None:
                values["precipitation"] = rate_mm_h
        # Its values are means of the time since the last poll, or of its own averaging time.
        return Sample(values, frozenset(flags_for_missing(values, expected)), has_ended=True)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        text = text_from_last(r"[0-9A-Za-z][Rr][0-3],", frame)
        if re.match(r".[Rr][0-3],", text):
            values = self._parse_line(text)
            sent = [name for key, (name, _) in _KEYS.items() if f",{key}=" in text]
            yield Sample(values, frozenset(flags_for_missing(values, sent)))

    def _rain_rate(self, time_ms: int, total_mm: float) -> float | None:
        """Return the rain since the last poll in mm/h, or None if that cannot be known."""
        previous, self._previous_rain = self._previous_rain, (time_ms, total_mm)
        if previous is None:
            return None
        previous_ms, previous_mm = previous
        # A total that falls has been reset, and says nothing about this interval.
        if total_mm < previous_mm or not 0 < time_ms - previous_ms <= _LONGEST_RAIN_GAP_MS:
            return None
        return (total_mm - previous_mm) * HOUR_MS / (time_ms - previous_ms)

    def _parse_line(self, line: str) -> dict[str, float]:
        """Check a reply, and return its valid values in standard units."""
        if line[1] == "r":
            line, stated = line[:-3], line[-3:]
            if crc(line) != stated:
                raise ProtocolError(f"wrong checksum in {line + stated!r}")
        _, *items = line.split(",")
        has_repeated_key = len({item[:2] for item in items}) < len(items)
        if has_repeated_key or not all(map(_ITEM.fullmatch, items)):
            raise ProtocolError(f"{line!r} is damaged")
        values = {}
        for item in items:
            key, text, letter = item[:2], item[3:-1], item[-1]
            if key in _KEYS and letter != "#":
                name, units = _KEYS[key]
                if letter not in units:
                    raise ProtocolError(f"unknown unit in {item!r}")
                values[name] = convert(number(text), units[letter], unit_of(name) or "mm/h")
        if "wind_direction" in values:
            values["wind_direction"] = self.settings.mounting.bearing(values["wind_direction"])
        return values


MODELS = [Model("vaisala-wxt", (), Line(19200), "10 s", read_settings, Wxt)]
