"""Teledyne API 200 (NOx) and 300 (CO) analysers, A, E and T series, by their command line.

8N1 at the rate set on the panel, or TCP port 3000. Every line from the analyser reads
`X DDD:HH:MM IIII MESSAGE<CR><LF>`, where X is its type. There is no checksum. Warnings and
calibration reports are unsolicited, and are not sent in quiet mode.

Caution: Switch off a Teledyne's quiet mode, password, `DYN_ZERO` and `DYN_SPAN`.

The manuals tie `DYN_ZERO` and `DYN_SPAN`, which recalibrate the analyser, to the contact inputs and
to Modbus, and not to the commands that a check sends. None rules that out. NO2 is NOx − NO, as in
the analyser. Warnings about the internal span source (`IZS TEMP`), the analogue outputs, the front
panel or a refused dynamic zero or span give the advisory flag `warning_pending`.

`ask_status` sends `W LIST` and `V MODE` with each poll. Both are unconfirmed, and no reply is
required. Without them, a calibration or warning that began before kerbwatch started goes unseen.
`clear_warnings` sends `W CLEAR ALL`, also unconfirmed. Without it, a listed warning flags the data
until someone clears it on the panel.

Evidence (manual, code): manuals and one logger; no capture.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, text_from_last
from kerbwatch.drivers.gases import NOX, convert_gas, read_mass_reference, with_no2
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.time import MINUTE_MS

_COMPUTER_MODE = b"\x03"
_LINE_START = r"([A-Z]) +\d{1,3}:\d\d:\d\d +(\d{1,4}) +"
_LINE = re.compile(_LINE_START + r"(.*)$")
_CALIBRATIONS = {"ZERO": flags.ZERO, "SPAN": flags.SPAN, "HOLD": flags.SETTLING}
# The first entry that occurs in a warning names its flag.
_WARNINGS = {
    "SYSTEM RESET": "system_reset",
    "BOX TEMP": "box_temperature",
    "CONC ALARM": "concentration_alarm",
    # Ambient readings do not depend on the internal span source, the analogue outputs or the
    # display. A dynamic zero or span that was refused has left the calibration as it was.
    **dict.fromkeys(("IZS TEMP", "ANALOG CAL", "FRONT PANEL", "CANNOT DYN"), "warning_pending"),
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
        #: id: Its instrument ID.
        section.whole("id", 0, 0, 9999) if section.has("id") else None,
        #: ask_status: Also poll its mode and warnings.
        section.switch("ask_status", True),
        #: clear_warnings, warning_hold: Whether to clear warnings, and how long one flags readings.
        section.switch("clear_warnings", False),
        section.duration_ms("warning_hold", "5 min"),
        read_mass_reference(section),
    )


class Teledyne(Driver[Settings]):
    sends_unsolicited = True
    replies_alike = True  # a poll of the 300 has only one command that must be answered

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._gases = ("no", "nox") if "200" in model else ("co",)
        self._mode_flags: set[str] = set()  # of the calibration or service that is under way
        self._warned_ms: dict[str, int] = {}  # when each flag's warning was last seen

    def framer(self) -> Framer:
        return Framer(b"\n")

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(_COMPUTER_MODE + b"\r\n")
        reply = yield self._ask_concentration(self._gases[-1])
        gas = "NOx" if "nox" in self._gases else "CO"
        _, analyser_id, _ = self._split_line(reply)
        return f"Teledyne API {gas} analyser, ID {analyser_id}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        if self.settings.ask_status:
            # A list has no end mark, so its lines are not awaited, but handled as unsolicited.
            yield Ask(self._command("W", "LIST"))
            yield Ask(self._command("V", "MODE"))
        concentrations = {}
        for gas in self._gases:
            reply = yield self._ask_concentration(gas)
            concentrations[gas] = self._parse_concentration(gas, reply)
        if self._active_warnings(time_ms) and self.settings.clear_warnings:
            yield Ask(self._command("W", "CLEAR ALL"))
        return self._make_sample(concentrations, time_ms)

    def switch_valves_to(self, gas: str) -> Dialogue[None]:
        # It reports the change unsolicited. Only `C COMPUTE` would change the calibration: the
        # manuals tie DYN_ZERO and DYN_SPAN to the contact inputs and the Modbus coils.
        yield Ask(self._command("C", "EXIT" if gas == "sample" else gas.upper()))

    def decode(self, frame: bytes) -> Iterator[Sample]:
        time_ms = _minute_of_year(frame) * MINUTE_MS  # needed only to let warnings expire
        self.handle_unsolicited_frame(frame, time_ms)
        for gas in self._gases:
            if self._is_concentration(gas, frame):
                sample = self._make_sample({gas: self._parse_concentration(gas, frame)}, time_ms)
                yield replace(sample, part=gas)

    def _active_warnings(self, time_ms: int) -> set[str]:
        hold_ms = self.settings.warning_hold_ms
        return {flag for flag, at_ms in self._warned_ms.items() if time_ms - at_ms < hold_ms}

    def _make_sample(self, concentrations: dict[str, float | None], time_ms: int) -> Sample:
        raised = frozenset(self._active_warnings(time_ms) | self._mode_flags)
        values = {gas: value for gas, value in concentrations.items() if value is not None}
        if len(values) < len(concentrations):
            return Sample({}, raised | {flags.NO_VALUE})
        return Sample(with_no2(values), raised)

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> None:
        """Track warnings (W), calibrations (C), diagnostics (D) and the mode (V)."""
        kind, _, message = self._split_line(frame)
        if kind == "W":
            named = (flag for text, flag in _WARNINGS.items() if text in message)
            self._warned_ms[next(named, flags.UNKNOWN_FAULT)] = time_ms
        elif kind == "C" and message.startswith("START"):
            self._mode_flags = {_calibration_flag(message)}
        elif kind == "C" and message.startswith("FINISH"):
            self._mode_flags.discard(_calibration_flag(message))
        elif kind == "D" and "DIAGNOSTIC MODE" in message:
            self._mode_flags = {flags.SERVICE} if message.startswith("ENTER") else set()
        elif kind == "V" and re.search("ZERO|SPAN|CAL|HOLD|DIAG", message):
            self._mode_flags = {_calibration_flag(message)}
        elif kind == "V" and "SAMPLE" in message:
            self._mode_flags = set()

    def _command(self, kind: str, text: str) -> bytes:
        address = "" if self.settings.id is None else f" {self.settings.id}"
        return f"{kind}{address} {text}\r\n".encode()

    def _ask_concentration(self, gas: str) -> Ask:
        return Ask(self._command("T", gas.upper()), partial(self._is_concentration, gas))

    def _is_concentration(self, gas: str, frame: bytes) -> bool:
        kind, _, message = self._split_line(frame)
        return kind == "T" and message.partition("=")[0].strip() == gas.upper()

    def _split_line(self, frame: bytes) -> tuple[str, str, str]:
        """Return type, ID and message; all empty for an echo, noise or another analyser's line."""
        line = _LINE.match(text_from_last(_LINE_START, frame))
        if line is None or self.settings.id not in (None, int(line[2])):
            return "", "", ""
        return line[1], line[2], line[3].upper()

    def _parse_concentration(self, name: str, reply: bytes) -> float | None:
        """Parse a message like "NOX=41.7 PPB". Return None for "XXXX", which means no value."""
        _, _, message = self._split_line(reply)
        text, _, unit = message.partition("=")[2].strip().partition(" ")
        if text and not text.strip("X."):
            return None
        if not unit:
            raise ProtocolError(f"no unit in {reply!r}")
        unit = {"UGM": "ug/m3", "MGM": "mg/m3"}.get(unit.strip(), unit)
        return convert_gas(name, number(text), unit, self.settings.mass_reference_kelvin)


def _calibration_flag(message: str) -> str:
    for text, flag in _CALIBRATIONS.items():
        if text in message:
            return flag
    return flags.CALIBRATION


def _minute_of_year(frame: bytes) -> int:
    """Return the line's time stamp in minutes, or 0 if it has none."""
    stamp = re.search(rb"(\d{1,3}):(\d\d):(\d\d) ", frame)
    if stamp is None:
        return 0
    day, hour, minute = map(int, stamp.groups())
    return (day * 24 + hour) * 60 + minute


_GASES_BY_MODEL: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("teledyne-200", "teledyne-200a", "teledyne-t200"), NOX),
    **dict.fromkeys(("teledyne-300", "teledyne-300e", "teledyne-t300"), ("co",)),
}
MODELS = [
    Model(name, gases, Line(9600), "5 s", read_settings, Teledyne, has_valves=True)
    for name, gases in _GASES_BY_MODEL.items()
]
