"""Teledyne API 200A, 200E and T200 NOx analysers, by their command line.

8N1 at the rate set on the panel, or TCP port 3000. Every line from the analyser reads
`X DDD:HH:MM IIII MESSAGE<CR><LF>`, where X is its type. There is no checksum. Warnings and
calibration reports arrive unasked, unless the analyser is in quiet mode.
"""

import re
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.protocol import (
    Ask,
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    gas_value,
    number,
    read_mass_reference,
)
from kerbwatch.model import flags
from kerbwatch.model.quantities import NO_AS_NO2

_COMPUTER_MODE = b"\x03"
_LINE = re.compile(r"([A-Z]) +\d{1,3}:\d\d:\d\d +(\d{1,4}) +(.*?)\s*$")
_CALIBRATIONS = {"ZERO": flags.ZERO, "SPAN": flags.SPAN, "HOLD": flags.SETTLING}
# The first entry that occurs in a warning names its flag.
_WARNINGS = {
    "SYSTEM RESET": "system_reset",
    "BOX TEMP": "box_temperature",
    "CONC ALARM": "concentration_alarm",
    "SAMPLE FL": flags.SAMPLE_FLOW,
    "OZONE FL": "ozone_flow",
    "OZONE GEN": "ozone_generator",
    "RCELL PRES": "cell_pressure",
    "RCELL TEMP": "cell_temperature",
    "PMT TEMP": "pmt_temperature",
    "CONV": "converter_temperature",
    "MOLY": "converter_temperature",
    "HVPS": "high_voltage",
    "ZERO W": "auto_zero",
}


@dataclass(frozen=True, slots=True)
class Settings:
    id: int | None = None
    # Unconfirmed: `W LIST`, `W CLEAR ALL`, and the form of the reply to `V MODE`.
    ask_status: bool = True
    clear_warnings: bool = False
    warning_hold_ms: int = 300_000
    mass_reference_kelvin: float | None = None


def read_settings(section: Section) -> Settings:
    return Settings(
        section.whole("id", 0, 0, 9999) if section.has("id") else None,
        section.switch("ask_status", True),
        section.switch("clear_warnings", False),
        section.duration_ms("warning_hold", "5 min"),
        read_mass_reference(section),
    )


MODELS = [
    Model(name, ("nox", "no", "no2"), Line(9600), "5 s", read_settings)
    for name in ("teledyne-200", "teledyne-200a", "teledyne-t200")
]


class Teledyne200(Driver):
    speaks_unasked = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._settings = settings
        self._calibrating: set[str] = set()
        self._warned_ms: dict[str, int] = {}

    def framer(self) -> Framer:
        return Framer(b"\n")

    def greet(self) -> Dialogue[str]:
        yield Ask(_COMPUTER_MODE + b"\r\n")
        reply = yield self._test("NOX")
        return f"Teledyne API NOx analyser, ID {self._parts(reply)[1]}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        if self._settings.ask_status:
            # A list has no end mark. Its lines come ahead of the next reply, and go to `hear`.
            yield Ask(self._command("W", "LIST"))
            yield Ask(self._command("V", "MODE"))
        no = self._concentration("no", (yield self._test("NO")))
        nox = self._concentration("nox", (yield self._test("NOX")))
        hold_ms = self._settings.warning_hold_ms
        warnings = {flag for flag, at_ms in self._warned_ms.items() if time_ms - at_ms < hold_ms}
        if warnings and self._settings.clear_warnings:
            yield Ask(self._command("W", "CLEAR ALL"))
        raised = frozenset(warnings | self._calibrating)
        if no is None or nox is None:
            return Sample({}, raised | {flags.NO_VALUE})
        # The analyser itself has NO2 only as this difference.
        return Sample({"nox": nox, "no": no, "no2": nox - no * NO_AS_NO2}, raised)

    def hear(self, frame: bytes, time_ms: int) -> None:
        kind, _, message = self._parts(frame)
        if kind == "W":
            named = (flag for text, flag in _WARNINGS.items() if text in message)
            self._warned_ms[next(named, flags.UNKNOWN_FAULT)] = time_ms
        elif kind == "C" and message.startswith("START"):
            self._calibrating = {_calibration(message)}
        elif kind == "C" and message.startswith("FINISH"):
            self._calibrating.discard(_calibration(message))
        elif kind == "D" and "DIAGNOSTIC MODE" in message:
            self._calibrating = {flags.SERVICE} if message.startswith("ENTER") else set()
        elif kind == "V" and re.search("ZERO|SPAN|CAL|HOLD|DIAG", message):
            self._calibrating = {_calibration(message)}
        elif kind == "V" and "SAMPLE" in message:
            self._calibrating = set()

    def _command(self, kind: str, text: str) -> bytes:
        address = "" if self._settings.id is None else f" {self._settings.id}"
        return f"{kind}{address} {text}\r\n".encode()

    def _test(self, label: str) -> Ask:
        def is_reply(frame: bytes) -> bool:
            kind, _, message = self._parts(frame)
            return kind == "T" and message.partition("=")[0].strip() == label

        return Ask(self._command("T", label), is_reply)

    def _parts(self, frame: bytes) -> tuple[str, str, str]:
        """Type, ID and message; all empty for an echo, noise or another analyser's line."""
        line = _LINE.search(frame.decode("latin-1"))
        if line is None or self._settings.id not in (None, int(line[2])):
            return "", "", ""
        return line[1], line[2], line[3].upper()

    def _concentration(self, name: str, reply: bytes) -> float | None:
        text, _, unit = self._parts(reply)[2].partition("=")[2].strip().partition(" ")
        if text and not text.strip("X."):
            return None
        if not unit:
            raise ProtocolError(f"no unit in {reply!r}")
        unit = {"UGM": "ug/m3", "MGM": "mg/m3"}.get(unit.strip(), unit)
        return gas_value(name, number(text), unit, self._settings.mass_reference_kelvin)


def _calibration(message: str) -> str:
    return next((f for text, f in _CALIBRATIONS.items() if text in message), flags.CALIBRATION)
