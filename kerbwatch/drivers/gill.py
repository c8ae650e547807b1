"""Gill WindSonic, WindObserver and WindMaster anemometers, streaming in polar form (`M2`).

A frame is <STX>, fields that each end in a comma, <ETX>, and the XOR of the bytes between those
two in hex: node, direction, speed, [W], unit, [speed of sound], [sonic temperature], status.
"""

import re
from dataclasses import dataclass
from functools import reduce
from operator import xor

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, MarkedFramer
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample, number
from kerbwatch.model import flags
from kerbwatch.model.units import conversion

_UNITS = {"M": "m/s", "N": "knots", "P": "mph", "K": "km/h", "F": "ft/min"}
_TO_MS = {letter: conversion(unit, "m/s")[0] for letter, unit in _UNITS.items()}
# A code, not a bit mask. The WindMaster's other codes are unconfirmed, so they spoil the reading.
_STATUS = {
    "00": None,
    "60": None,  # heating is enabled
    **dict.fromkeys(("01", "02", "04"), "path_blocked"),
    **dict.fromkeys(("08", "09"), "memory_fault"),
    "10": "gain_at_maximum",
    "50": "gain_marginal",
    "51": "average_building",
    **dict.fromkeys(("62", "63", "65"), "heater_fault"),
}
_CODE = re.compile("[0-9A-F]{2}")
_FAILED = re.compile(r"([+-]?999(\.9+)?)?")  # empty, or all nines in fixed-width mode
_SLOWEST_SOUND_MS = 200  # tells a lone speed of sound from a lone temperature


@dataclass(frozen=True, slots=True)
class Settings:
    north_offset_deg: float = 0.0


def read_settings(section: Section) -> Settings:
    return Settings(section.amount("north_offset", "deg", "0 deg", -360, 360))


MODELS = [
    Model(f"gill-{name}", ("wind_speed", "wind_direction"), Line(baud), "1 s", read_settings)
    # The WindMaster's factory rate is unconfirmed.
    for name, baud in (("windsonic", 9600), ("windobserver", 9600), ("windmaster", 19200))
]


class GillSonic(Driver):
    streams = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._settings = settings

    def framer(self) -> Framer:
        return MarkedFramer(b"\x02", b"\x03", trailer=2)

    def hear(self, frame: bytes, time_ms: int) -> Sample:
        body = frame[1:-3]
        if frame[-2:].upper() != b"%02X" % reduce(xor, body, 0):
            raise ProtocolError(f"wrong checksum in {frame!r}")
        _, *fields = body.decode("latin-1").split(",")
        unit_at = next((at for at in (2, 3) if fields[at : at + 1] and fields[at] in _UNITS), 0)
        rest = fields[unit_at + 1 :]
        status_at = next((at for at, text in enumerate(rest[:3]) if _CODE.fullmatch(text)), -1)
        if not unit_at or status_at < 0:
            raise ProtocolError(f"{frame!r} is not a wind frame")
        if fields[0].startswith(("+", "-")):
            raise ProtocolError("the anemometer sends U and V; set it to polar output (M2)")

        values = {}
        names = ("wind_direction", "wind_speed", "wind_up")
        for name, text in zip(names, fields[:unit_at], strict=False):
            if not _FAILED.fullmatch(text):
                values[name] = number(text)
                if name == "wind_direction":
                    values[name] = (values[name] + self._settings.north_offset_deg) % 360
                else:
                    values[name] *= _TO_MS[fields[unit_at]]
        for value in (number(text) for text in rest[:status_at] if not _FAILED.fullmatch(text)):
            values["sound_speed" if value > _SLOWEST_SOUND_MS else "sonic_temperature"] = value
        raised = {_STATUS.get(rest[status_at], flags.UNKNOWN_FAULT)}
        if "wind_speed" not in values:
            raised.add(flags.NO_VALUE)
        return Sample(values, frozenset(flag for flag in raised if flag))
