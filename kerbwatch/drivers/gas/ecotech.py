"""Ecotech EC98xx and Serinus analysers, and, unconfirmed, Monitor Labs 98xx: 9600 8N1.

A request is `COMMAND,nnn<CR>`. `DCONC` gives the value, a status word in hex and <CR><LF>.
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
    gas_value,
    read_mass_reference,
    read_order,
    refuse_wrong_order,
)
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.model import flags

_VERDICTS = b"\x06\x15 "  # <ACK> and <NAK>, which come with no line end
_REPLY = re.compile(r"((?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)?[ ,]+)+)([0-9A-Fa-f]{4})")
_VALVES = {"zero": "DZERO", "span": "DSPAN", "sample": "ABORT"}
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
    order: tuple[str, ...]
    id: int = 1
    mass_reference_kelvin: float | None = None


def read_settings(gases: tuple[str, ...], section: Section) -> Settings:
    if gases == NOX:  # the layout of three gases is not in our sources
        section.need("order", '["no", "no2", "nox"]')
        gases = read_order(section, gases)
    return Settings(gases, section.whole("id", 1, 0, 999), read_mass_reference(section))


class Ecotech(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        yield from self.poll(0)
        return f"analyser with ID {self.settings.id:03d}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        return self._sample((yield Ask(self._request("DCONC"), _is_data)))

    def switch(self, gas: str) -> Dialogue[None]:
        yield Ask(self._request(_VALVES[gas]))  # the next status word shows whether it was done

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_data(frame):
            yield self._sample(frame)

    def _request(self, command: str) -> bytes:
        return f"{command},{self.settings.id:03d}\r".encode()

    def _sample(self, frame: bytes) -> Sample:
        settings = self.settings
        reply = _REPLY.fullmatch(frame.strip(_VERDICTS).decode("latin-1"))
        texts = reply[1].replace(",", " ").split() if reply else []
        if not reply or len(texts) != len(settings.order):
            raise ProtocolError(f"{frame!r} is not {', '.join(settings.order)} and a status word")
        word = int(reply[2], 16)
        unit = "ppm" if word & _IN_PPM else "mg/m3"
        values = {
            gas: gas_value(gas, number(text), unit, settings.mass_reference_kelvin)
            for gas, text in zip(settings.order, texts, strict=True)
        }
        if "nox" in values:
            refuse_wrong_order(values)
        return Sample(values, frozenset(flags.of_bits(word & ~(_IN_PPM | _RESERVED), _STATUS_BITS)))


def _is_data(frame: bytes) -> bool:
    return bool(text := frame.strip(_VERDICTS)) and not re.match(rb"[A-Z]+,\d{3}$", text)  # an echo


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
    for digits, serinus, gases in (("9810", 10, ("o3",)), ("9830", 30, ("co",)), ("9841", 40, NOX))
    for name in (f"ecotech-{digits}", f"ecotech-serinus{serinus}", f"monitorlabs-{digits}")
]
