"""A Teledyne API 200-series NOx analyser on its command line. Its clock keeps UTC."""

import math
import re
from collections import deque
from datetime import UTC, datetime

from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.noise import Noise

_CTRL_C, _BACKSPACE, _LF, _CR, _CTRL_T = 0x03, 0x08, 0x0A, 0x0D, 0x14
_MAX_LINE_BYTES = 128
_MAX_QUEUED_LINES = 256
_REQUEST = re.compile(r"([A-Z]) +(?:([0-9]{1,4}) +)?(.+)")
_CALIBRATION_GAS_PPB = {"zero": 0.0, "span": 400.0}  # the span gas is pure NO
_HOUSEKEEPING = (
    "RANGE=2000.0 PPB",
    "STABIL=0.3 PPB",
    "SAMPLE FL=500 CC/M",
    "BOX TEMP=30.2 C",
    "PMT TEMP=7.0 C",
    "CONV TEMP=315.1 C",
    "SLOPE=1.000",
    "OFFSET=0.0 MV",
)


class Teledyne200:
    """Starts in terminal mode, sampling. A command whose reply is undocumented gets silence.

    The length of the hold after a calibration and the echo in terminal mode are unconfirmed, so
    both are settings.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        instrument_id: int = 200,
        hold_s: float = 60.0,
        terminal_echo: bool = False,
        noisy: bool = True,
    ) -> None:
        if not 0 <= instrument_id <= 9999:
            raise ValueError(f"instrument_id must be 0 to 9999, not {instrument_id}")
        self._air = air
        self._id = instrument_id
        self._hold_s = hold_s
        self._terminal_echo = terminal_echo
        self._noise = {gas: Noise(seed, f"teledyne {gas}") for gas in ("NO", "NOX")}
        self._noisy = noisy
        self._terminal = True
        self._line = bytearray()
        self._queue: deque[tuple[str, str]] = deque(maxlen=_MAX_QUEUED_LINES)
        self._mode = "sample"
        self._hold_after: str | None = None  # the calibration whose gas is being flushed out
        self._hold_start_s: float | None = None

    def receive(self, data: bytes, time_s: float) -> bytes:
        reply = bytearray()
        for byte in data:
            if byte in (_CTRL_C, _CTRL_T):
                self._terminal = byte == _CTRL_T
                self._line.clear()
                continue
            if self._terminal and self._terminal_echo:
                reply.append(byte)
            if byte == (_CR if self._terminal else _LF):
                reply += self._execute(self._line.decode("latin-1").strip(), time_s)
                self._line.clear()
            elif byte == _BACKSPACE and self._terminal:
                del self._line[-1:]
            elif byte not in (_CR, _LF) and len(self._line) < _MAX_LINE_BYTES:
                self._line.append(byte)
        return bytes(reply)

    def emit(self, time_s: float) -> bytes:
        self._run_hold(time_s)
        if not self._queue:
            return b""
        head = f"{datetime.fromtimestamp(time_s, UTC):%j:%H:%M} {self._id:04d}"
        lines = "".join(f"{letter} {head} {text}\r\n" for letter, text in self._queue)
        self._queue.clear()
        return lines.encode("ascii", "replace")

    def warn(self, text: str) -> None:
        """Queue an unasked warning."""
        self._queue.append(("W", text))

    def calibrate(self, mode: str) -> None:
        """Switch to "zero", "span" or "sample" as from the front panel, and queue the reports."""
        if mode not in ("zero", "span", "sample"):
            raise ValueError(f'unknown mode "{mode}"; use "zero", "span" or "sample"')
        if mode == self._mode:
            return
        if self._hold_after is not None:
            self._finish_hold()
        if self._mode != "sample":
            self._queue.append(("C", f"FINISH {self._mode.upper()} CALIBRATION"))
        if mode == "sample":
            self._queue.append(("C", "START CALIBRATION HOLD"))
            self._hold_after = self._mode
        else:
            self._queue.append(("C", f"START {mode.upper()} CALIBRATION"))
        self._mode = mode

    def _execute(self, line: str, time_s: float) -> bytes:
        request = _REQUEST.fullmatch(line)
        if request is None or (request[2] is not None and int(request[2]) != self._id):
            return b""
        self._run_hold(time_s)
        values: list[str] = []
        match request[1], request[3], self._mode:
            case "T", ("NO" | "NOX") as gas, _:
                values = [self._reading(gas, time_s)]
            case "T", "LIST", _:
                clock = f"TIME={datetime.fromtimestamp(time_s, UTC):%H:%M:%S}"
                gases = [self._reading(gas, time_s) for gas in ("NOX", "NO")]
                values = [*_HOUSEKEEPING, *gases, clock]
            case "C", ("ZERO" | "SPAN") as gas, _:
                self.calibrate(gas.lower())
            case ("C", "EXIT", _) | ("C", "EXITZ", "zero") | ("C", "EXITS", "span"):
                self.calibrate("sample")
            case _:
                return b""
        self._queue.extend(("T", value) for value in values)
        return self.emit(time_s)

    def _run_hold(self, time_s: float) -> None:
        if self._hold_after is None:
            return
        # calibrate() is told no time, so the hold starts at the first one seen after it.
        if self._hold_start_s is None:
            self._hold_start_s = time_s
        if time_s - self._hold_start_s >= self._hold_s:
            self._finish_hold()

    def _finish_hold(self) -> None:
        self._queue.append(("C", "FINISH CALIBRATION HOLD"))
        self._hold_after = self._hold_start_s = None

    def _reading(self, gas: str, time_s: float) -> str:
        air = self._air(time_s)
        value_ppb = air.no_ppb + (air.no2_ppb if gas == "NOX" else 0)
        if self._mode != "sample":
            value_ppb = _CALIBRATION_GAS_PPB[self._mode]
        elif self._hold_after is not None and self._hold_start_s is not None:
            left = math.exp(-5 * max(time_s - self._hold_start_s, 0) / self._hold_s)
            value_ppb += left * (_CALIBRATION_GAS_PPB[self._hold_after] - value_ppb)
        if self._noisy:
            value_ppb += math.hypot(0.2, 0.005 * value_ppb) * self._noise[gas].white(time_s)
        return f"{gas}={value_ppb:.1f} PPB"
