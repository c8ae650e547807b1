"""The Bayern-Hessen (Gesytec) protocol, which several makers' analysers can share on one line.

A frame is <STX>, text, and either <ETX> with the XOR of all that in hex, or <CR>. `DA` is answered
by `MD`, a count, and for each channel its ID, value, operating status, error status and a tail.

A telegram names neither the gas nor the unit, so list each under `values` with its `channel` and
`unit`. Other channels are ignored. Where several channels have one ID, as on today's Serinus, the
reply is refused until each has its `gas_id`, or its `position` among them, from 1. The profile
`grimm` is an EDM 180, in `ng/m3`. With `other`, only zero and span are recognised, any other bit is
a fault, and no valves are moved. Valves are moved only on an analyser of NOx, CO or O3. On a
Teledyne, turn dynamic zero and span off before you schedule a check.

A Teledyne T500U's manual describes this protocol, but no real telegram was found, and its default
gas ID and status bits are unknown. So set its unit to ppb, its COM port to HESSEN and 1200 7E2, and
its Instrument ID (Setup, Vars) to the gas ID in its Hessen gas list. Under Setup, Comm, Hessen,
assign 0x0400 to zero calibration, 0x0800 to span, 0x0200 to any other calibration, and 0x0020 to
each warning that is to make readings invalid (`unknown_fault`). A flag left at 0x0000 is never
sent.

    [instruments.no2-t500u]
    site = "kerb"
    model = "bayern-hessen"
    port = "/dev/serial/by-id/usb-no2"
    profile = "teledyne"
    values.no2 = { channel = 500, unit = "ppb" }  # replace 500 with its gas ID

Evidence (manual, code): four makers' manuals, with example telegrams, and one logger. Thermo's
status bits and Grimm's decimal point are unconfirmed.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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
# The tails differ by maker, so a channel's fields are found by shape, not by counting words. An
# older Serinus joins "000" to the error status, and may omit the ID. A newer one gives every gas
# the analyser's ID, and starts the tail with the gas's own.
_CHANNEL = re.compile(
    r"(?: ([ \d]{2}\d))? ([+-]\d{4})([+-]\d\d) ([0-9A-Fa-f]{2}) ([0-9A-Fa-f]{2})(?:000)?(?= |$)"
    r"(?: (\d{3}) \d{6})?"
)
_VALVE_COMMANDS = {"zero": "N", "span": "K", "sample": "M"}
_TELL_APART = "give each value its gas_id, or its position in the reply"
_VOLUME_UNITS, _LARGE_UNITS = 0x40, 0x20
_CHECK_BITS = {0x04: flags.ZERO, 0x08: flags.SPAN}


@dataclass(frozen=True, slots=True)
class Profile:
    """What the status bits of one maker mean. The flags are listed by bit mask."""

    operating: Mapping[int, str]
    errors: Mapping[int, str]
    unit_bits: int = 0  # the bits of the operating status that give the unit
    zero_is_invalid: bool = False
    harmless_bits: int = 0  # of the operating status
    sends_address: bool = True  # the default of the key send_address
    errors_by_gas: Mapping[str, Mapping[int, str]] = field(default_factory=dict)  # exceptions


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
        errors_by_gas={"o3": {0x08: "sample_temperature"}},
    ),
    "ecotech": Profile(
        {0x02: flags.SERVICE, **_CHECK_BITS, 0x80: flags.CALIBRATION},
        {0x01: flags.SAMPLE_FLOW, 0x02: "system_failure", 0x08: "lamp", 0x20: "cell_temperature"},
        _VOLUME_UNITS,
    ),
    # The EDM 180's 0x08 is its dryer, which is often on, and no span check. Its 0x01 marks a value
    # that was fetched before, and the high bits give the averaging time.
    "grimm": Profile(
        {0x02: flags.SERVICE, 0x04: flags.CALIBRATION},
        {0x03: flags.SAMPLE_FLOW, 0x04: "pump", 0x08: "dryer_vacuum", 0x10: "system_reset"}
        | {0x80: flags.INSTRUMENT_FAULT},
        harmless_bits=0xF9,
        sends_address=False,
    ),
    "other": Profile(_CHECK_BITS, {}),
}


class Group(NamedTuple):
    """What a reply holds of one channel."""

    id: int | None
    value: float
    operating: int
    errors: int
    gas_id: int | None


class Channel(NamedTuple):
    """Which group of a reply holds a value. Several may have one ID."""

    id: int
    gas_id: int | None = None
    position: int | None = None  # among the groups with this ID, from 1

    def find_in(self, groups: Sequence[Group]) -> list[Group]:
        found = [group for group in groups if group.id in (self.id, None)]
        if self.position:
            found = found[self.position - 1 : self.position]
        return [group for group in found if self.gas_id in (None, group.gas_id)]


@dataclass(frozen=True, slots=True)
class Settings:
    profile: str
    address: int
    channels: Mapping[Channel, str]
    values: Values
    checksum: bool = True
    ignored_bits: int = 0
    sends_address: bool = True  # or else a bare DA, which every instrument on a line would answer

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities

    @property
    def addresses(self) -> set[int]:
        return {self.address, *(one.id for one in self.channels)} if self.sends_address else set()

    @property
    def has_valves(self) -> bool:
        # On other instruments the same letters do other things, such as changing a filter.
        gases = {"nox", "no", "no2", "co", "o3"}.issuperset(self.values.measured)
        return gases and self.profile not in ("other", "grimm")


def read_settings(section: Section) -> Settings:
    #: profile: The maker whose status bits it sends.
    profile = section.choice("profile", PROFILES, "profile")
    tables = value_tables(section, 'nox = { channel = 211, unit = "ppb" }')
    values = read_values(section, describe_tables(tables))
    channels: dict[Channel, str] = {}
    for table in tables:
        #: channel: A value's channel ID.
        table.need("channel", "211")
        channel = Channel(
            table.whole("channel", 0, 0, 999),
            #: gas_id, position: Either tells apart channels with one ID.
            table.whole("gas_id", 0, 0, 999) if table.has("gas_id") else None,
            table.whole("position", 0, 1, 99) if table.has("position") else None,
        )
        if channel in channels:
            table.fail("channel", f"another value has that channel; {_TELL_APART}")
        channels[channel] = table.name
        table.finish()
    return Settings(
        profile,
        #: address [the lowest channel]: The address to poll.
        section.whole("address", min(channel.id for channel in channels), 0, 999),
        channels,
        values,
        #: checksum: With `false`, frames end in a carriage return.
        section.switch("checksum", True),
        #: ignored_bits: Harmless bits, as operating status × 256 + error status.
        section.whole("ignored_bits", 0, 0, 0xFFFF),
        #: send_address [`true`; Grimm `false`]: With `false`, it needs its own port.
        section.switch("send_address", PROFILES[profile].sends_address),
    )


def frame(text: str, checksum: bool = True) -> bytes:
    """Frame a command, with a checksum or else with a carriage return."""
    if not checksum:
        return b"\x02%s\r" % text.encode()
    checked = b"\x02%s\x03" % text.encode()
    return checked + b"%02X" % xor(checked)


def parse_groups(reply: bytes) -> list[Group]:
    """Check a reply, and return its channels in their order."""
    if reply[-3:-2] == b"\x03" and reply[-2:].upper() != b"%02X" % xor(reply[:-2]):
        raise ProtocolError(f"wrong checksum in {reply!r}")
    groups = _find_groups(reply)
    lacks_id = len(groups) > 1 and any(group.id is None for group in groups)
    if lacks_id or not reply.startswith(b"\x02MD%02d" % len(groups)):
        raise ProtocolError(f"{reply!r} does not hold the channels that it announces")
    return groups


def _find_groups(reply: bytes) -> list[Group]:
    text = reply[1:].decode("latin-1").partition("\x03")[0].rstrip("\r")
    return [
        Group(
            int(channel.replace(" ", "0")) if channel else None,
            # The mantissa's decimal point stands after the first of its four digits.
            float(f"{mantissa}e{int(exponent) - 3}"),
            int(operating, 16),
            int(errors, 16),
            int(gas_id) if gas_id else None,
        )
        for channel, mantissa, exponent, operating, errors, gas_id in _CHANNEL.findall(text)
    ]


def _listed(groups: Sequence[Group]) -> str:
    """Name the channels. Those that share an ID are named with their gas IDs too."""
    ids = [group.id for group in groups]
    return ", ".join(
        f"{group.id} (gas_id {group.gas_id})"
        if ids.count(group.id) > 1 and group.gas_id is not None
        else str("without an ID" if group.id is None else group.id)
        for group in groups
    )


class Hessen(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return PatternFramer(_FRAME)

    def initialise_and_identify(self) -> Dialogue[str]:
        reply = yield self._data_request()
        channels = _listed(parse_groups(reply))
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
        settings = self.settings
        text = f"DA{settings.address:03d}" if settings.sends_address else "DA"
        return Ask(frame(text, settings.checksum), self._has_our_channels)

    def _has_our_channels(self, reply: bytes) -> bool:
        """Whether the reply is this analyser's, and not a late one from another on the line."""
        ours = {channel.id for channel in self.settings.channels}
        is_ours = any(group.id in ours for group in _find_groups(reply))
        return reply.startswith(b"\x02MD") and (is_ours or not self.settings.sends_address)

    def _parse_sample(self, reply: bytes) -> Sample:
        settings, profile = self.settings, PROFILES[self.settings.profile]
        sent = parse_groups(reply)
        used: list[Group] = []
        found: dict[str, float | None] = {}
        raised = set()
        units = {value.name: value.unit for value in settings.values.conversions}
        for channel, name in settings.channels.items():
            group = _only_group(channel, name, sent)
            if any(group is other for other in used):
                raise ProtocolError(f"{name} would be read from another value's channel")
            used.append(group)
            _, found[name], operating, errors, _ = group
            _check_unit(units[name], operating, profile.unit_bits)
            ignored_operating, ignored_errors = divmod(settings.ignored_bits, 0x100)
            operating &= ~(profile.unit_bits | profile.harmless_bits | ignored_operating)
            raised |= flags.from_status_word(operating, profile.operating)
            error_names = {**profile.errors, **profile.errors_by_gas.get(name, {})}
            raised |= flags.from_status_word(errors & ~ignored_errors, error_names)
        # NO may truly be zero in ambient air, and on zero gas every value may.
        if profile.zero_is_invalid and flags.ZERO not in raised:
            found = {
                name: value if value or name == "no" else None for name, value in found.items()
            }
        values, missing = settings.values.convert(found)
        return Sample(values, frozenset(raised | missing))


def _only_group(channel: Channel, name: str, sent: Sequence[Group]) -> Group:
    matches = channel.find_in(sent)
    if not matches:
        raise ProtocolError(f"it sends channels {_listed(sent)}, and not {channel.id} for {name}")
    if len(matches) > 1:
        raise ProtocolError(f"it sends channels {_listed(sent)}; {_TELL_APART}")
    return matches[0]


def _check_unit(unit: str, operating: int, unit_bits: int) -> None:
    """Raise `ProtocolError` if the operating status contradicts the station file's unit."""
    if not unit or not unit_bits:
        return
    is_wrong = is_mass_unit(unit) == bool(operating & _VOLUME_UNITS)
    if unit_bits & _LARGE_UNITS:
        is_wrong |= bool(operating & _LARGE_UNITS) != (unit.lower() in ("ppm", "mg/m3"))
    if is_wrong:
        raise ProtocolError(f"its status {operating:02X} says that the unit is not {unit}")


MODELS = [Model("bayern-hessen", (), Line(1200, 7, "E", 2), "10 s", read_settings, Hessen)]
