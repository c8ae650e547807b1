"""Gill WindSonic, WindObserver and WindMaster anemometers, streaming in polar or UV(W) form.

A frame is <STX>, fields that each end in a comma, <ETX>, and the XOR of the bytes between those
two in hex: node, direction and speed or U and V, [W], unit, [speed of sound], [sonic temperature],
status. U and V are the ones with a sign.

Set `interval` to its rate. A WindMaster's status 0A (flagged `gain_marginal`) and 0B are good data.
They are faults under any other model, `nmea-mwv` included.

Evidence for gill-windmaster (capture, code): one real UVW frame, and status codes from two
programs. The baud rate is unconfirmed.

Evidence (capture, manual): for the others, 1200 captured polar frames. The sign of V is
unconfirmed.
"""

import re
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, PatternFramer
from kerbwatch.drivers.parsing import number, xor
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.weather.mounting import WIND, Mounting, read_mounting
from kerbwatch.model import flags
from kerbwatch.model.units import conversion

_UNITS = {"M": "m/s", "N": "knots", "P": "mph", "K": "km/h", "F": "ft/min"}
# The factor from each unit letter to m/s.
TO_MS = {letter: conversion(unit, "m/s")[0] for letter, unit in _UNITS.items()}
# The status is a code, not a bit mask. Any other code makes the reading invalid.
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
# These hold only for the WindMaster. On Gill's weather stations, 0B means that the sensor failed.
_WINDMASTER_STATUS = {
    **_STATUS,
    **dict.fromkeys(("03", "05", "06", "07"), "path_blocked"),  # those with the third path
    "0A": "gain_marginal",  # the gain is at its maximum, but the results are good
    "0B": None,  # the measurement succeeded after retries
}
_AXES = ("north", "west")  # that +V blows to the west is unconfirmed
_STATUS_CODE = re.compile("[0-9A-F]{2}")
_NO_VALUE = re.compile(r"([+-]?999(\.9+)?)?")  # empty, or all nines in fixed-width mode
_SLOWEST_SOUND_MS = 200  # tells a lone speed of sound from a lone temperature


def status_flags(code: str, model: str = "") -> set[str]:
    """Return the flags for a status code. Without a model, only the common codes are known."""
    known = _WINDMASTER_STATUS if model == "gill-windmaster" else _STATUS
    flag = known.get(code, flags.UNKNOWN_FAULT)
    return {flag} if flag else set()


class GillSonic(Driver[Mounting]):
    streams = True

    def framer(self) -> Framer:
        return PatternFramer(rb"\x02[^\x02\x03]{0,200}\x03[^\x02]{2}")

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample:
        body = frame[1:-3]
        if frame[-2:].upper() != b"%02X" % xor(body):
            raise ProtocolError(f"wrong checksum in {frame!r}")
        _, *fields = body.decode("latin-1").split(",")
        # Which fields are sent depends on the set-up, so the unit and the status are searched for.
        unit_at = next((at for at in (2, 3) if at < len(fields) and fields[at] in _UNITS), 0)
        rest = fields[unit_at + 1 :]
        status_at = next(
            (at for at, text in enumerate(rest[:3]) if _STATUS_CODE.fullmatch(text)), -1
        )
        if not unit_at or status_at < 0:
            raise ProtocolError(f"{frame!r} is not a wind frame")

        # The first two are direction and speed, or U and V. Only a 3-D sonic sends W.
        first, second, up = (
            None if _NO_VALUE.fullmatch(text) else number(text)
            for text in [*fields[:unit_at], ""][:3]
        )
        to_ms = TO_MS[fields[unit_at]]
        values = {}
        if any(text.startswith(("+", "-")) for text in fields[:2]):
            if first is not None and second is not None:
                values = self.settings.polar(first * to_ms, second * to_ms)
        elif second is not None:
            values["wind_speed"] = second * to_ms
            if first is not None:
                values["wind_direction"] = self.settings.bearing(first)
        if up is not None:
            values["wind_up"] = up * to_ms
        for text in rest[:status_at]:
            if not _NO_VALUE.fullmatch(text):
                value = number(text)
                values["sound_speed" if value > _SLOWEST_SOUND_MS else "sonic_temperature"] = value
        raised = status_flags(rest[status_at], self.model)
        if "wind_speed" not in values:
            raised.add(flags.NO_VALUE)
        return Sample(values, frozenset(raised))

    def split_capture(self, capture: bytes) -> list[bytes]:
        if b"\x02" not in capture:  # some loggers keep only the printable bytes
            capture = re.sub(rb"(?m)^(.*,)([0-9A-F]{2})\r?$", b"\x02\\1\x03\\2", capture)
        return super().split_capture(capture)


MODELS = [
    Model(
        f"gill-{name}",
        WIND,
        Line(baud),
        "1 s",
        partial(read_mounting, default_axes=_AXES),
        GillSonic,
    )
    # The WindMaster's factory rate is unconfirmed.
    for name, baud in (("windsonic", 9600), ("windobserver", 9600), ("windmaster", 19200))
]
