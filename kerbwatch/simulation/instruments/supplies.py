"""Classifiers and high-voltage supplies that put a voltage on a DMA's rod.

Each starts with `start_v` on the rod, as an earlier program may have left it. A sheath flow can be
set and read back, but the flow that is measured, and that classifies, is the hardware's.
"""

import re

from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.instruments.lines import Lines

_FULL_SCALE_V = 10_000
_MOST_SHEATH_LPM = 30  # chosen
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(E[+-]?[0-9]+)?")


class Tsi3080:
    """A TSI 3080 classifier, starting in panel mode. `sheath_stable` may be set."""

    def __init__(self, column: Column, air: AirSource, *, start_v: float = 10.0) -> None:
        self.sheath_stable = True
        self._column = column
        self._air = air
        self._lines = Lines()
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
            case "SHV", text if (volts := _within(text, 10, _FULL_SCALE_V)) is not None:
                self._panel_v = volts
                if self._mode == "P":
                    self._column.set_voltage(time_s, volts)
            case "SQS", "":
                return f"{self._sheath_lpm:.1f}"
            case "SQS", text if (flow_lpm := _within(text, 0, _MOST_SHEATH_LPM)) is not None:
                self._sheath_lpm = flow_lpm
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
        # There is no bypass flow to be stable.
        return f"{self.sheath_stable:d},0,1"

    def _measured(self, time_s: float) -> str:
        """Return the 21 values. Those whose form no real reply has shown are 0."""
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
        self._lines = Lines()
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
            case ["WSHV", text] if (volts := _within(text, 0, _FULL_SCALE_V)) is not None:
                self._set_v = volts
                self._column.set_voltage(time_s, volts)
                return "OK"
            case ["RSHV"]:
                return f"{self._set_v:.2f}"
            case ["WSSHFLOW", text] if (flow_lpm := _within(text, 0, _MOST_SHEATH_LPM)) is not None:
                self._sheath_lpm = flow_lpm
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
    """An SRS PS355 for a negative rod, or a PS365 for a positive one. `tripped` may be set.

    The output starts switched on only if `start_v` is not zero. What is refused is met with
    silence. Unconfirmed: the models' polarities, that voltages carry the sign, and the 1 V steps.
    """

    def __init__(self, column: Column, air: AirSource, *, start_v: float = 0.0) -> None:
        self._column = column
        self._sign = column.hardware.rod_polarity
        self._lines = Lines(ends=b"\r\n")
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
            case "VSET", text if (volts := self._magnitude_v(text, self._limit_v)) is not None:
                self._set_v = volts
            case "VLIM", text if (volts := self._magnitude_v(text, _FULL_SCALE_V)) is not None:
                self._limit_v = volts
                self._set_v = min(self._set_v, volts)
            case "HVON", "":
                self._on = not self._tripped
            case "HVOF", "":
                self._on = False
            case _:
                return ""
        self._column.set_voltage(time_s, self._set_v if self._on else 0)
        return ""

    def _magnitude_v(self, text: str, most_v: int) -> int | None:
        volts = _within(text, *sorted((0, self._sign * most_v)))
        return None if volts is None else round(abs(volts))


def _within(text: str, low: float, high: float) -> float | None:
    """Return the number in a parameter, unless there is none or it is out of range."""
    return float(text) if _NUMBER.fullmatch(text) and low <= float(text) <= high else None
