"""Classifiers and high-voltage supplies that put a voltage on a DMA's rod.

Each starts with `start_v` on the rod, as an earlier program may have left it. A sheath flow can be
set and read back, but the measured flow and the size selection always use that of the `Hardware`.
"""

import re

from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.instruments.lines import LineBuffer

_FULL_SCALE_V = 10_000
_MAX_SHEATH_LPM = 30  # chosen
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(E[+-]?[0-9]+)?")


class Tsi3080:
    """A TSI 3080 classifier, starting in panel mode. `sheath_stable` may be set."""

    def __init__(self, column: Column, air: AirSource, *, start_v: float = 10.0) -> None:
        self.sheath_stable = True
        self._column = column
        self._air = air
        self._lines = LineBuffer()
        self._panel_v = abs(start_v)
        self._sheath_lpm = column.hardware.sheath_lpm
        self._mode = "P"
        column.power_on(start_v)

    def receive(self, data: bytes, time_s: float) -> bytes:
        self._column.advance(time_s)
        lines = self._lines.feed(data.replace(b"\n", b""))
        return "".join(f"{self._answer(line, time_s)}\r" for line in lines).encode()

    def emit(self, time_s: float) -> bytes:
        self._column.advance(time_s)
        return b""

    def _answer(self, command: str, time_s: float) -> str:
        match command[:3], command[3:]:
            case "SHV", "":
                return f"{self._panel_v:.1f}"
            # Unconfirmed: the range, and that analog mode only stores the value.
            case "SHV", text if _is_within(text, 10, _FULL_SCALE_V):
                self._panel_v = float(text)
                if self._mode == "P":
                    self._column.set_voltage(time_s, self._panel_v)
            case "SQS", "":
                return f"{self._sheath_lpm:.1f}"
            case "SQS", text if _is_within(text, 0, _MAX_SHEATH_LPM):
                self._sheath_lpm = float(text)
            case "SVM", "":
                return self._mode
            case "SVM", "P":
                self._mode = "P"
                self._column.set_voltage(time_s, self._panel_v)
            case "SVM", "A":
                self._mode = "A"
                # Unconfirmed: 1000 V per volt.
                self._column.follow_analog(time_s, lambda volts: 1000 * volts)
            case "RFL", "":
                return self._flags()
            case "RMN", "":
                return "Electrostatic Classifier 3080"
            case "RMV", "":
                return self._measured(time_s)
            case _:
                return "ERROR"
        return "OK"

    def _flags(self) -> str:
        # The second flag is for the bypass flow, which is not in use.
        return f"{self.sheath_stable:d},0,1"

    def _measured(self, time_s: float) -> str:
        """Return the 21 values of RMV. Those whose format is not known from a real reply are 0."""
        hardware = self._column.hardware
        return (
            f"0,{self._column.voltage_v(time_s):.2f},{hardware.sheath_lpm:.2f},0,"
            f"{self._air(time_s).pressure_hpa:.1f},{hardware.temperature_c:.1f},0,0,0,0,0,"
            f"{self._flags()},0,0,0,0,0,0,0"
        )


class Tsi3082:
    """A TSI 3082 classifier.

    Whether a real one answers a successful write is not established; `acknowledges` decides.
    """

    def __init__(
        self, column: Column, air: AirSource, *, start_v: float = 0.0, acknowledges: bool = True
    ) -> None:
        self._column = column
        self._air = air
        self._acknowledges = acknowledges
        self._lines = LineBuffer()
        self._set_v = abs(start_v)
        self._sheath_lpm = column.hardware.sheath_lpm
        column.power_on(start_v)

    def receive(self, data: bytes, time_s: float) -> bytes:
        self._column.advance(time_s)
        replies = [
            self._answer(line, time_s) for line in self._lines.feed(data.replace(b"\n", b""))
        ]
        return "".join(
            f"{reply}\r\n" for reply in replies if self._acknowledges or reply != "OK"
        ).encode()

    def emit(self, time_s: float) -> bytes:
        self._column.advance(time_s)
        return b""

    def _answer(self, command: str, time_s: float) -> str:
        hardware = self._column.hardware
        match command.split(" "):
            case ["RDMN"]:
                return "3082"
            case ["RDSN"]:
                return "3082001234567"
            # Unconfirmed: the name is by analogy with RSHV.
            case ["WSHV", text] if _is_within(text, 0, _FULL_SCALE_V):
                self._set_v = float(text)
                self._column.set_voltage(time_s, self._set_v)
                return "OK"
            case ["RSHV"]:
                return f"{self._set_v:.2f}"
            case ["WSSHFLOW", text] if _is_within(text, 0, _MAX_SHEATH_LPM):
                self._sheath_lpm = float(text)
                return "OK"
            case ["RSSHFLOW"]:
                return f"{self._sheath_lpm:.2f}"
            case ["RMHV"]:
                return f"{self._column.voltage_v(time_s):.2f}"
            case ["RMSHFLOW"]:
                return f"{hardware.sheath_lpm:.2f}"
            case ["RMSHTEMP"]:
                return f"{hardware.temperature_c:.1f}"
            case ["RMSHAP"]:
                return f"{self._air(time_s).pressure_hpa / 10:.2f}"
            case ["RSHVPOL"]:
                return "1" if hardware.rod_polarity > 0 else "0"
        return "ERROR"


class SrsPs300:
    """An SRS PS355 for a negative rod, or a PS365 for a positive one. Tests may set `tripped`.

    The output starts switched on only if `start_v` is not zero. A refused command gets no reply.
    The models' polarities, the sign on voltages and the 1 V steps are unconfirmed.
    """

    def __init__(self, column: Column, air: AirSource, *, start_v: float = 0.0) -> None:
        self._column = column
        self._sign = column.hardware.rod_polarity
        self._lines = LineBuffer(ends=b"\r\n")
        self._set_v = round(abs(start_v))
        self._limit_v = _FULL_SCALE_V
        self._on = self._set_v > 0
        self._tripped = False
        column.power_on(self._set_v)

    @property
    def tripped(self) -> bool:
        """A trip switches the output off. It stays off until HVON follows the trip's end."""
        return self._tripped

    @tripped.setter
    def tripped(self, tripped: bool) -> None:
        self._tripped = tripped
        if tripped:
            self._on = False
            self._column.set_voltage(self._column.now_s, 0)

    def receive(self, data: bytes, time_s: float) -> bytes:
        self._column.advance(time_s)
        reply = ""
        for line in self._lines.feed(data):
            answers = [self._answer(part, time_s) for part in line.replace(" ", "").split(";")]
            if any(answers):
                reply += ";".join(filter(None, answers)) + "\r\n"
        return reply.encode()

    def emit(self, time_s: float) -> bytes:
        self._column.advance(time_s)
        return b""

    def _answer(self, command: str, time_s: float) -> str:
        match command[:4], command[4:]:
            case "*IDN", "?":
                return f"StanfordResearchSystems,PS{355 if self._sign < 0 else 365},100234,1.00"
            case "VSET", "?":
                return str(self._sign * self._set_v)
            case "VLIM", "?":
                return str(self._sign * self._limit_v)
            case "VOUT", "?":
                return str(self._sign * round(self._column.voltage_v(time_s)))
            case "VSET", text if self._is_allowed(text, self._limit_v):
                self._set_v = round(abs(float(text)))
            case "VLIM", text if self._is_allowed(text, _FULL_SCALE_V):
                self._limit_v = round(abs(float(text)))
                self._set_v = min(self._set_v, self._limit_v)
            case "HVON", "":
                self._on = not self._tripped
            case "HVOF", "":
                self._on = False
            case _:
                return ""
        self._column.set_voltage(time_s, self._set_v if self._on else 0)
        return ""

    def _is_allowed(self, text: str, max_v: int) -> bool:
        """Return whether the text is a voltage of this supply's polarity, up to `max_v`."""
        return _is_within(text, 0, max_v) if self._sign > 0 else _is_within(text, -max_v, 0)


def _is_within(text: str, low: float, high: float) -> bool:
    """Return whether a command's parameter is a number in this range."""
    return _NUMBER.fullmatch(text) is not None and low <= float(text) <= high
