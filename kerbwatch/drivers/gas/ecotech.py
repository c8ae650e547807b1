"""Ecotech EC98xx and Serinus analysers, and, unconfirmed, Monitor Labs 98xx: 9600 8N1.

A request is `COMMAND,nnn<CR>`. `DCONC` gives the value, a status word in hex and <CR><LF>.

Values are taken as ppm or mg/m³, as the status word says.

Evidence (manual): Ecotech's manuals. That Monitor Labs' are the same is unconfirmed, and so is the
reply for three gases.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.gases import (
    NOX,
    check_nox_sum,
    convert_gas,
    read_mass_reference,
    read_order,
)
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags

_ACK_AND_NAK = b"\x06\x15 "  # these have no line end, so they end up ahead of the next reply
_REPLY = re.compile(r"((?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)?[ ,]+)+)([0-9A-Fa-f]{4})")
_VALVE_COMMANDS = {"zero": "DZERO", "span": "DSPAN", "sample": "ABORT"}
_IN_PPM, _RESERVED = 0x0002, 0x0001
_STATUS_BITS = {
    0x8000: "system_failure",
    0x4000: flags.SAMPLE_FLOW,
    0x2000: "lamp",
    0x1000: "chopper",
    0x0800: "converter_temperature",
    0x0400: "cooler",
    0x0200: "cell_temperature",
    0x0100: "reference",
    0x0080: "power_supply",
    0x0040: "high_voltage",
    0x0020: flags.SERVICE,
    0x0010: flags.ZERO,
    0x0008: flags.SPAN,
    0x0004: flags.CALIBRATION,  # a background cycle
}


@dataclass(frozen=True, slots=True)
class Settings:
    order: tuple[str, ...]  # the gases, as the analyser sends them
    id: int = 1
    mass_reference_kelvin: float | None = None


def read_settings(gases: tuple[str, ...], section: Section) -> Settings:
    if gases == NOX:  # the layout of three gases is not in our sources
        section.need("order", '["no", "no2", "nox"]')
        gases = read_order(section, gases)
    #: id: Its instrument ID.
    return Settings(gases, section.whole("id", 1, 0, 999), read_mass_reference(section))


class Ecotech(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield from self.poll(0)
        return f"analyser with ID {self.settings.id:03d}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(self._request("DCONC"), _is_data)
        return self._parse_sample(reply)

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        yield Ask(
            self._request(_VALVE_COMMANDS[gas])
        )  # the next status word shows whether it was done

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_data(frame):
            yield self._parse_sample(frame)

    def _request(self, command: str) -> bytes:
        return f"{command},{self.settings.id:03d}\r".encode()

    def _parse_sample(self, frame: bytes) -> Sample:
        settings = self.settings
        reply = _REPLY.fullmatch(frame.strip(_ACK_AND_NAK).decode("latin-1"))
        texts = reply[1].replace(",", " ").split() if reply else []
        if not reply or len(texts) != len(settings.order):
            raise ProtocolError(f"{frame!r} is not {', '.join(settings.order)} and a status word")
        word = int(reply[2], 16)
        unit = "ppm" if word & _IN_PPM else "mg/m3"
        values = {
            gas: convert_gas(gas, number(text), unit, settings.mass_reference_kelvin)
            for gas, text in zip(settings.order, texts, strict=True)
        }
        if "nox" in values:
            check_nox_sum(values)
        raised = flags.from_status_word(word & ~(_IN_PPM | _RESERVED), _STATUS_BITS)
        return Sample(values, frozenset(raised))


def _is_data(frame: bytes) -> bool:
    """Whether the frame is more than an acknowledgement or the echo of a command."""
    text = frame.strip(_ACK_AND_NAK)
    return bool(text) and not re.match(rb"[A-Z]+,\d{3}$", text)


_GASES_BY_MODEL: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ecotech-9810", "ecotech-serinus10", "monitorlabs-9810"), ("o3",)),
    **dict.fromkeys(("ecotech-9830", "ecotech-serinus30", "monitorlabs-9830"), ("co",)),
    **dict.fromkeys(("ecotech-9841", "ecotech-serinus40", "monitorlabs-9841"), NOX),
}
MODELS = [
    Model(
        name,
        gases,
        Line(9600),
        "5 s",
        partial(read_settings, gases),
        Ecotech,
        has_valves=True,
        assumed={"order": ["no", "no2", "nox"]} if gases == NOX else {},
    )
    for name, gases in _GASES_BY_MODEL.items()
]
