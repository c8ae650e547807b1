"""Airmodus A20 and A30 condensation particle counters: 115200 8N1, commands end in <CR><LF>.

A reply starts with its command, and has no checksum. That to `:MEAS:ALL` has 16 fields:

    concentration, pulses, dead time, pulses above the second threshold, averaging time,
    saturator, optics, condenser and cabinet °C, inlet, orifice, nozzle and cabinet kPa,
    one that differs between programs, liquid level, status in hexadecimal

The `:SET` commands, which change settings, are never sent.

Set its averaging time to `interval`, and switch its dead-time correction on; `check --probe` shows
both.

Caution: An Airmodus or Brechtel counter needs `range`, from its data sheet.

Evidence (code): two of the maker's programs; no real reply. The status bits are from one of them.
It has no status for too high a concentration, and the ranges are unknown.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import hexadecimal, number
from kerbwatch.drivers.particles.sample_state import flags_for_pressure, read_sample_temperature_c
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.units import convert

_FIELDS = 16
_CONCENTRATION, _INLET_KPA, _LIQUID_LEVEL, _STATUS = 0, 9, 14, 15
_DIAGNOSTICS = {
    5: "saturator_temperature",
    6: "optics_temperature",
    7: "condenser_temperature",
    8: "cabinet_temperature",
    10: "orifice_pressure",
    11: "nozzle_pressure",
}
_STATUS_BITS = {
    0x001: "optics_temperature",
    0x002: "saturator_temperature",
    0x004: "condenser_temperature",
    0x008: SAMPLE_PRESSURE,
    0x010: "nozzle_pressure",
    0x020: "laser_power",
    0x040: "liquid_level",
    0x080: "box_temperature",
    0x100: "orifice_pressure",
    0x200: "pulse_quality",
}
# Low, right and overfilled. The status has a bit of its own for a level that is a fault.
_LEVEL_FLAGS: dict[float, set[str]] = {0: {"liquid_not_full"}, 1: set(), 2: {"liquid_level"}}
_AVERAGING_S, _DEAD_TIME_CORRECTION = 5, 12  # positions in the reply to :SYST:PRNT


@dataclass(frozen=True, slots=True)
class Settings:
    sample_temperature_c: float


def read_settings(section: Section) -> Settings:
    return Settings(read_sample_temperature_c(section))


class Airmodus(Driver[Settings]):
    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"\r\n")  # ends half a command that an earlier program may have left
        serial = yield Ask(b"*IDN?\r\n", lambda frame: b"*IDN " in frame, optional=True)
        reply = yield Ask(b":SYST:PRNT\r\n", lambda frame: b":SYST:PRNT " in frame)
        parts = [f"Airmodus {self.model.removeprefix('airmodus-').upper()}"]
        if serial:
            parts.append(f"serial number {_split_reply('*IDN', serial)[0]}")
        settings = _split_reply(":SYST:PRNT", reply)
        if len(settings) > _DEAD_TIME_CORRECTION:
            correction = "on" if number(settings[_DEAD_TIME_CORRECTION]) else "OFF"
            parts.append(f"means of {number(settings[_AVERAGING_S]):g} s")
            parts.append(f"dead-time correction {correction}")
        return ", ".join(parts)

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(b":MEAS:ALL\r\n", _is_measurement)
        return self._parse_measurement(reply)

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _is_measurement(frame):
            yield self._parse_measurement(frame)

    def _parse_measurement(self, reply: bytes) -> Sample:
        fields = _split_reply(":MEAS:ALL", reply)
        if len(fields) != _FIELDS:
            raise ProtocolError(f"{reply!r} does not have the {_FIELDS} fields of a counter")
        hpa = convert(number(fields[_INLET_KPA]), "kPa", "hPa")
        values = {
            "pn": number(fields[_CONCENTRATION]),
            SAMPLE_TEMPERATURE: self.settings.sample_temperature_c,
            SAMPLE_PRESSURE: hpa,
        }
        for position, name in _DIAGNOSTICS.items():
            if fields[position].lower() != "nan":  # a sensor that this counter does not have
                value = number(fields[position])
                values[name] = convert(value, "kPa", "hPa") if name.endswith("pressure") else value
        status = hexadecimal(fields[_STATUS].removeprefix("0x"))
        raised = flags.from_status_word(status, _STATUS_BITS) | flags_for_pressure(hpa)
        raised |= _LEVEL_FLAGS.get(number(fields[_LIQUID_LEVEL]), {flags.UNKNOWN_FAULT})
        return Sample(values, frozenset(raised))


def _is_measurement(frame: bytes) -> bool:
    return b":MEAS:ALL " in frame


def _split_reply(command: str, reply: bytes) -> list[str]:
    text = text_from_last(re.escape(command), reply).removeprefix(command)
    return [field.strip() for field in text.split(",")]


MODELS = [
    Model(name, ("pn",), Line(115200), "1 s", read_settings, Airmodus)
    for name in ("airmodus-a20", "airmodus-a30")
]
