"""The Bayern-Hessen (Gesytec) protocol, which several makers' analysers can share on one line.

A frame is <STX>, text, and either <ETX> with the XOR of all that in hex, or <CR>. `DA` is answered
by `MD`, a count, and for each channel its ID, value, operating status, error status and a tail.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.parsing import xor
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.drivers.values import Values, describe_tables, read_values, value_tables
from kerbwatch.model import flags
from kerbwatch.model.units import is_mass_unit

_FRAME = rb"\x02[^\x02\x03\r]{0,2000}(?:\x03[^\x02]{2}|\r)"
# The tails differ by maker, so a channel's fields are found by shape, not by counting words.
_CHANNEL = re.compile(
    r" ([ \d]{2}\d) ([+-]\d{4})([+-]\d\d) ([0-9A-Fa-f]{2}) ([0-9A-Fa-f]{2})(?= |$)"
)
_VALVE_COMMANDS = {"zero": "N", "span": "K", "sample": "M"}
_VOLUME_UNITS, _LARGE_UNITS = 0x40, 0x20
_CHECK_BITS = {0x04: flags.ZERO, 0x08: flags.SPAN}


@dataclass(frozen=True, slots=True)
class Profile:
    """What the status bits of one maker mean. The flags are listed by bit mask."""

    operating: Mapping[int, str]
    errors: Mapping[int, str]
    unit_bits: int = 0  # the bits of the operating status that give the unit
    zero_is_invalid: bool = False


PROFILES = {
    # Thermo's bits are unconfirmed. It sends 0 for a value that its present mode does not give.
    "thermo": Profile({0x03: flags.SERVICE, **_CHECK_BITS}, {}, zero_is_invalid=True),
    "teledyne": Profile(
        {0x02: flags.CALIBRATION, **_CHECK_BITS, 0x10: flags.WARM_UP, 0x80: flags.NO_VALUE},
        {
            0x01: flags.SAMPLE_FLOW,
            0x02: "ozone_flow",
            0x04: "cell_pressure",
            0x08: "box_temperature",
            0x10: "cell_temperature",
            0x40: "pmt_temperature",
            0x80: "converter_temperature",
        },
        _VOLUME_UNITS | _LARGE_UNITS,
    ),
    "ecotech": Profile(
        {0x02: flags.SERVICE, **_CHECK_BITS, 0x80: flags.CALIBRATION},
        {0x01: flags.SAMPLE_FLOW, 0x02: "system_failure", 0x08: "lamp", 0x20: "cell_temperature"},
        _VOLUME_UNITS,
    ),
    "other": Profile(_CHECK_BITS, {}),
}


@dataclass(frozen=True, slots=True)
class Settings:
    profile: str
    address: int
    channels: Mapping[int, str]
    values: Values
    checksum: bool = True
    ignored_bits: int = 0

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities

    @property
    def addresses(self) -> set[int]:
        return {self.address, *self.channels}

    @property
    def has_valves(self) -> bool:
        # On other instruments the same letters do other things, such as changing a filter.
        gases = {"nox", "no", "no2", "co", "o3"}.issuperset(self.values.measured)
        return gases and self.profile != "other"


def read_settings(section: Section) -> Settings:
    profile = section.choice("profile", PROFILES, "profile")
    tables = value_tables(section, 'nox = { channel = 211, unit = "ppb" }')
    values = read_values(section, describe_tables(tables))
    channels: dict[int, str] = {}
    for table in tables:
        table.need("channel", "211")
        channel = table.whole("channel", 0, 0, 999)
        if channel in channels:
            table.fail("channel", "another value has that channel")
        channels[channel] = table.name
        table.finish()
    return Settings(
        profile,
        section.whole("address", min(channels), 0, 999),
        channels,
        values,
        section.switch("checksum", True),
        section.whole("ignored_bits", 0, 0, 0xFFFF),
    )


def frame(text: str, checksum: bool = True) -> bytes:
    """Frame a command, with a checksum or else with a carriage return."""
    if not checksum:
        return b"\x02%s\r" % text.encode()
    checked = b"\x02%s\x03" % text.encode()
    return checked + b"%02X" % xor(checked)


def parse_channels(reply: bytes) -> dict[int, tuple[float, int, int]]:
    """Check a reply, and return each channel's value, operating status and error status."""
    if reply[-3:-2] == b"\x03" and reply[-2:].upper() != b"%02X" % xor(reply[:-2]):
        raise ProtocolError(f"wrong checksum in {reply!r}")
    text = reply[1:].decode("latin-1").partition("\x03")[0].rstrip("\r")
    found = _CHANNEL.findall(text)
    if text[:4] != f"MD{len(found):02d}":
        raise ProtocolError(f"{reply!r} does not hold the channels that it announces")
    channels = {}
    for channel, mantissa, exponent, operating, errors in found:
        # The mantissa's decimal point stands after the first of its four digits.
        value = float(f"{mantissa}e{int(exponent) - 3}")
        channels[int(channel.replace(" ", "0"))] = (value, int(operating, 16), int(errors, 16))
    return channels


class Hessen(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return PatternFramer(_FRAME)

    def initialise_and_identify(self) -> Dialogue[str]:
        reply = yield self._data_request()
        channels = ", ".join(map(str, parse_channels(reply)))
        return f"Bayern-Hessen address {self.settings.address:03d}, with channels {channels}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield self._data_request()
        return self._parse_sample(reply)

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        text = f"ST{self.settings.address:03d} {_VALVE_COMMANDS[gas]}"
        yield Ask(frame(text, self.settings.checksum))  # this command is never answered

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if self._has_our_channels(frame):
            yield self._parse_sample(frame)

    def _data_request(self) -> Ask:
        return Ask(
            frame(f"DA{self.settings.address:03d}", self.settings.checksum), self._has_our_channels
        )

    def _has_our_channels(self, reply: bytes) -> bool:
        """Whether the reply is this analyser's, and not a late one from another on the line."""
        matches = _CHANNEL.findall(reply.decode("latin-1"))
        channels = {int(match[0].replace(" ", "0")) for match in matches}
        return reply.startswith(b"\x02MD") and not channels.isdisjoint(self.settings.channels)

    def _parse_sample(self, reply: bytes) -> Sample:
        settings, profile = self.settings, PROFILES[self.settings.profile]
        sent = parse_channels(reply)
        found: dict[str, float | None] = {}
        raised = set()
        units = {value.name: value.unit for value in settings.values.conversions}
        for channel, name in settings.channels.items():
            if channel not in sent:
                raise ProtocolError(f"it sends channels {list(sent)}, and not {channel} for {name}")
            found[name], operating, errors = sent[channel]
            _check_unit(units[name], operating, profile.unit_bits)
            ignored_operating, ignored_errors = divmod(settings.ignored_bits, 0x100)
            operating &= ~(profile.unit_bits | ignored_operating)
            raised |= flags.from_status_word(operating, profile.operating)
            raised |= flags.from_status_word(errors & ~ignored_errors, profile.errors)
        # NO may truly be zero in ambient air, and on zero gas every value may.
        if profile.zero_is_invalid and flags.ZERO not in raised:
            found = {
                name: value if value or name == "no" else None for name, value in found.items()
            }
        values, missing = settings.values.convert(found)
        return Sample(values, frozenset(raised | missing))


def _check_unit(unit: str, operating: int, unit_bits: int) -> None:
    """Raise `ProtocolError` if the operating status contradicts the station file's unit."""
    reported = operating & unit_bits
    is_large_unit = unit.lower() in ("ppm", "mg/m3")
    if not unit or not unit_bits or (unit_bits & _LARGE_UNITS and not reported & _LARGE_UNITS):
        # Teledyne's bits for the small units are unconfirmed, but they are not those of the large.
        is_wrong = bool(unit_bits) and is_large_unit
    else:
        is_wrong = is_mass_unit(unit) == bool(reported & _VOLUME_UNITS)
        is_wrong |= bool(reported & _LARGE_UNITS) and not is_large_unit
    if is_wrong:
        raise ProtocolError(f"its status {operating:02X} says that the unit is not {unit}")


MODELS = [Model("bayern-hessen", (), Line(1200, 7, "E", 2), "10 s", read_settings, Hessen)]
