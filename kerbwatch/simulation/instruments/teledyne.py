"""A Teledyne API 200 (NOx) or 300 (CO) analyser on its command line. Its clock keeps UTC."""

import re
from collections import deque
from datetime import UTC, datetime

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.gas_bench import GasBench

_CTRL_C, _BACKSPACE, _LF, _CR, _CTRL_T = 0x03, 0x08, 0x0A, 0x0D, 0x14
_MAX_LINE_BYTES = 128
_MAX_QUEUED_LINES = 256
_REQUEST = re.compile(r"([A-Z]) +(?:([0-9]{1,4}) +)?(.+)")
_GASES = {200: ("NOX", "NO"), 300: ("CO",)}
_HOUSEKEEPING = {
    200: (
        "RANGE=2000.0 PPB",
        "STABIL=0.3 PPB",
        "SAMPLE FL=500 CC/M",
        "BOX TEMP=30.2 C",
        "PMT TEMP=7.0 C",
        "CONV TEMP=315.1 C",
        "SLOPE=1.000",
        "OFFSET=0.0 MV",
    ),
    300: (
        "RANGE=50.0 PPM",
        "STABIL=0.02 PPM",
        "CO MEAS=4200.0 MV",
        "CO REF=3500.0 MV",
        "MR RATIO=1.200",
        "PRES=29.5 IN-HG-A",
        "SAMPLE FL=800 CC/M",
        "SAMPLE TEMP=46.0 C",
        "BOX TEMP=30.2 C",
        "SLOPE=1.000",
        "OFFSET=0.0 MV",
    ),
}


class TeledyneAnalyser:
    """The analyser, which starts in terminal mode and sampling.

    A command whose reply is undocumented gets no reply. The length of the hold after a calibration
    and the echo in terminal mode are unconfirmed, so both are options.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        instrument_id: int = 200,
        series: int = 200,
        hold_s: float = 60.0,
        terminal_echo: bool = False,
        noisy: bool = True,
    ) -> None:
        if not 0 <= instrument_id <= 9999:
            raise ValueError(f"instrument_id must be 0 to 9999, not {instrument_id}")
        check_choice("series", series, _GASES)
        self.bench = GasBench(air, seed, lambda gas: f"teledyne {gas.upper()}", noisy=noisy)
        self._series = series
        self._id = instrument_id
        self._hold_s = hold_s
        self._terminal_echo = terminal_echo
        self._terminal = True
        self._line = bytearray()
        self._queue: deque[tuple[str, str]] = deque(maxlen=_MAX_QUEUED_LINES)
        self._reported_mode = "sample"
        self._holding = False
        self._hold_start_s: float | None = None

    def receive(self, data: bytes, time_s: float) -> bytes:
        self.bench.advance(time_s)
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
        self._advance(time_s)
        if not self._queue:
            return b""
        head = f"{datetime.fromtimestamp(time_s, UTC):%j:%H:%M} {self._id:04d}"
        lines = "".join(f"{letter} {head} {text}\r\n" for letter, text in self._queue)
        self._queue.clear()
        return lines.encode("ascii", "replace")

    def warn(self, text: str) -> None:
        """Queue a warning, which is sent unsolicited or ahead of the next reply."""
        self._queue.append(("W", text))

    def calibrate(self, mode: str) -> None:
        """Switch to "zero", "span" or "sample" as from the front panel, and queue the reports."""
        self.bench.mode = mode
        self._report_mode()

    def _report_mode(self) -> None:
        """Queue the messages that announce a change of mode, if there has been one."""
        old, new = self._reported_mode, self.bench.mode
        if new == old:
            return
        if self._holding:
            self._finish_hold()
        if old != "sample":
            self._queue.append(("C", f"FINISH {old.upper()} CALIBRATION"))
        if new == "sample":
            self._queue.append(("C", "START CALIBRATION HOLD"))
            self._holding = True
        else:
            self._queue.append(("C", f"START {new.upper()} CALIBRATION"))
        self._reported_mode = new

    def _execute(self, line: str, time_s: float) -> bytes:
        request = _REQUEST.fullmatch(line)
        if request is None or (request[2] is not None and int(request[2]) != self._id):
            return b""
        self._advance(time_s)
        values: list[str] = []
        match request[1], request[3], self.bench.mode:
            case "T", gas, _ if gas in _GASES[self._series]:
                values = [self._reading(gas, time_s)]
            case "T", "LIST", _:
                clock = f"TIME={datetime.fromtimestamp(time_s, UTC):%H:%M:%S}"
                gases = [self._reading(gas, time_s) for gas in _GASES[self._series]]
                values = [*_HOUSEKEEPING[self._series], *gases, clock]
            case "C", ("ZERO" | "SPAN") as gas, _:
                self.bench.switch(gas.lower(), time_s)
            case ("C", "EXIT", _) | ("C", "EXITZ", "zero") | ("C", "EXITS", "span"):
                self.bench.switch("sample", time_s)
            case "C", ("COMPUTE ZERO" | "COMPUTE SPAN"), _:
                self.bench.record_overwrite(line)
            case _:
                return b""
        self._queue.extend(("T", value) for value in values)
        return self.emit(time_s)

    def _advance(self, time_s: float) -> None:
        """Bring the cell, the mode messages and the calibration hold up to this time."""
        self.bench.advance(time_s)
        self._report_mode()
        if not self._holding:
            return
        # `calibrate` has no time argument, so the hold starts at the next call that has one.
        if self._hold_start_s is None:
            self._hold_start_s = time_s
        if time_s - self._hold_start_s >= self._hold_s:
            self._finish_hold()

    def _finish_hold(self) -> None:
        self._queue.append(("C", "FINISH CALIBRATION HOLD"))
        self._holding, self._hold_start_s = False, None

    def _reading(self, gas: str, time_s: float) -> str:
        if gas == "CO":
            return f"CO={self.bench.read('co', 'ppm', time_s):.3f} PPM"
        return f"{gas}={self.bench.read(gas.lower(), 'ppb', time_s):.1f} PPB"


def _create(setup: Setup) -> TeledyneAnalyser:
    series = 200 if "200" in setup.variant else 300
    instrument_id = series if setup.settings.id is None else setup.settings.id
    return TeledyneAnalyser(setup.air, setup.seed, series=series, instrument_id=instrument_id)


SIMULATORS = {
    f"teledyne-{model}": _create for model in ("200", "200a", "t200", "300", "300e", "t300")
}
