"""Teledyne API 200 (NOx) and 300 (CO) analysers, A, E and T series, by their command line.

8N1 at the rate set on the panel, or TCP port 3000. Every line from the analyser reads
`X DDD:HH:MM IIII MESSAGE<CR><LF>`, where X is its type. There is no checksum. Warnings and
calibration reports arrive unasked, unless the analyser is in quiet mode.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, from_last
from kerbwatch.drivers.gases import NOX, gas_value, read_mass_reference, with_no2
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.model import flags
from kerbwatch.model.time import MINUTE_MS

_COMPUTER_MODE = b"\x03"
_HEAD = r"([A-Z]) +\d{1,3}:\d\d:\d\d +(\d{1,4}) +"
_LINE = re.compile(_HEAD + r"(.*)$")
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
    "SOURCE": "lamp",
    "BENCH TEMP": "bench_temperature",
    "SAMPLE PRES": "cell_pressure",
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


class Teledyne(Driver[Settings]):
    speaks_unasked = True
    replies_alike = True  # the 300 is asked only one thing that it must answer

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._gases = ("no", "nox") if "200" in model else ("co",)
        self._calibrating: set[str] = set()
        self._warned_ms: dict[str, int] = {}

    def framer(self) -> Framer:
        return Framer(b"\n")

    def greet(self) -> Dialogue[str]:
        yield Ask(_COMPUTER_MODE + b"\r\n")
        reply = yield self._test(self._gases[-1])
        gas = "NOx" if "nox" in self._gases else "CO"
        return f"Teledyne API {gas} analyser, ID {self._parts(reply)[1]}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        if self.settings.ask_status:
            # A list has no end mark. Its lines come ahead of the next reply, and go to `hear`.
            yield Ask(self._command("W", "LIST"))
            yield Ask(self._command("V", "MODE"))
        found = {}
        for gas in self._gases:
            found[gas] = self._concentration(gas, (yield self._test(gas)))
        if self._warnings(time_ms) and self.settings.clear_warnings:
            yield Ask(self._command("W", "CLEAR ALL"))
        return self._sample(found, time_ms)

    def switch(self, gas: str) -> Dialogue[None]:
        # Its reports of the change go to `hear`. `C COMPUTE` is what would change the calibration.
        yield Ask(self._command("C", "EXIT" if gas == "sample" else gas.upper()))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        self.hear(frame, time_ms := _minute_of_year(frame) * MINUTE_MS)
        for gas in self._gases:
            if self._is_value(gas, frame):
                sample = self._sample({gas: self._concentration(gas, frame)}, time_ms)
                yield replace(sample, part=gas)

    def _warnings(self, time_ms: int) -> set[str]:
        hold_ms = self.settings.warning_hold_ms
        return {flag for flag, at_ms in self._warned_ms.items() if time_ms - at_ms < hold_ms}

    def _sample(self, found: dict[str, float | None], time_ms: int) -> Sample:
        raised = frozenset(self._warnings(time_ms) | self._calibrating)
        values = {gas: value for gas, value in found.items() if value is not None}
        if len(values) < len(found):
            return Sample({}, raised | {flags.NO_VALUE})
        return Sample(with_no2(values), raised)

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
        address = "" if self.settings.id is None else f" {self.settings.id}"
        return f"{kind}{address} {text}\r\n".encode()

    def _test(self, gas: str) -> Ask:
        return Ask(self._command("T", gas.upper()), partial(self._is_value, gas))

    def _is_value(self, gas: str, frame: bytes) -> bool:
        kind, _, message = self._parts(frame)
        return kind == "T" and message.partition("=")[0].strip() == gas.upper()

    def _parts(self, frame: bytes) -> tuple[str, str, str]:
        """Type, ID and message; all empty for an echo, noise or another analyser's line."""
        line = _LINE.match(from_last(_HEAD, frame))
        if line is None or self.settings.id not in (None, int(line[2])):
            return "", "", ""
        return line[1], line[2], line[3].upper()

    def _concentration(self, name: str, reply: bytes) -> float | None:
        text, _, unit = self._parts(reply)[2].partition("=")[2].strip().partition(" ")
        if text and not text.strip("X."):
            return None
        if not unit:
            raise ProtocolError(f"no unit in {reply!r}")
        unit = {"UGM": "ug/m3", "MGM": "mg/m3"}.get(unit.strip(), unit)
        return gas_value(name, number(text), unit, self.settings.mass_reference_kelvin)


def _calibration(message: str) -> str:
    return next((f for text, f in _CALIBRATIONS.items() if text in message), flags.CALIBRATION)


def _minute_of_year(frame: bytes) -> int:
    day, hour, minute = (re.findall(rb"(\d{1,3}):(\d\d):(\d\d) ", frame) or [(0, 0, 0)])[0]
    return (int(day) * 24 + int(hour)) * 60 + int(minute)


MODELS = [
    Model(f"teledyne-{name}", gases, Line(9600), "5 s", read_settings, Teledyne, has_valves=True)
    for names, gases in ((("200", "200a", "t200"), NOX), (("300", "300e", "t300"), ("co",)))
    for name in names
]
