"""A Thermo 48i or 48C carbon monoxide analyser speaking C-Link."""

import math

from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.noise import Noise

_CR = 0x0D
_MAX_LINE_BYTES = 128
_CALIBRATION_GAS_PPM = {"zero": 0.0, "span": 8.0}
_MMHG_PER_HPA = 760 / 1013.25
# The layouts are the 49's; the version numbers are made up.
_PROGRAM = {"i": "iSeries 48i 01.00.01.074", "c": "processor 48 00000100 link 48L 00000100"}


class Thermo48:
    """Starts in local mode, sampling. `gas_mode`, `mode` and `flow_lpm` may be set."""

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        instrument_id: int = 48,
        series: str = "i",
        noisy: bool = True,
    ) -> None:
        if series not in _PROGRAM:
            raise ValueError(f'unknown series "{series}"; use "i" or "c"')
        if not 0 <= instrument_id <= 127:
            raise ValueError(f"instrument_id must be 0 to 127, not {instrument_id}")
        self.gas_mode = "sample"
        self.mode = "local"
        self.flow_lpm = 1.0
        self._air = air
        self._address = bytes([128 + instrument_id]) if instrument_id else b""
        self._series = series
        self._with_sum = series == "i"
        self._noise = Noise(seed, "thermo co")
        self._noisy = noisy
        self._line = bytearray()

    def receive(self, data: bytes, time_s: float) -> bytes:
        reply = bytearray()
        for byte in data:
            if byte == _CR:
                reply += self._execute(bytes(self._line), time_s)
                self._line.clear()
            elif len(self._line) < _MAX_LINE_BYTES:
                self._line.append(byte)
        return bytes(reply)

    def emit(self, time_s: float) -> bytes:
        return b""

    def _execute(self, line: bytes, time_s: float) -> bytes:
        address = line[:1] if line[:1] >= b"\x80" else b""
        command = line[len(address) :]
        if address != self._address or not command:
            return b""
        answer = self._answer(command.decode("latin-1").lower(), time_s)
        text = command + b" " + answer.encode() + (b"*" if self._series == "i" else b"")
        if self._with_sum:
            text += b"\nsum %04x" % sum(text)
        return text + b"\r"

    def _answer(self, command: str, time_s: float) -> str:
        match command.split(" "):
            case ["co"]:
                return f"{self._number(self._co_ppm(time_s))} ppm"
            case ["flags"]:
                # The 48's bit map is unpublished, so no state is shown in it.
                return "00000000"
            case ["mode"]:
                return self.mode
            case ["gas", "mode"]:
                return self.gas_mode
            case ["flow"]:
                return f"{self.flow_lpm:.3f} l/m"
            case ["pres"]:
                mmhg = f"{self._air(time_s).pressure_hpa * _MMHG_PER_HPA:.1f}"
                return f"{mmhg} mmHg" if self._series == "i" else f"{mmhg} mm Hg, actual {mmhg}"
            case ["program", "no"]:
                return _PROGRAM[self._series]
            case ["set", *words]:
                return self._set(words)
        return "bad cmd"

    def _set(self, words: list[str]) -> str:
        if self.mode == "service":
            return "can't, mode is service"
        match words:
            case ["mode", ("local" | "remote") as mode]:
                self.mode = mode
            case ["sample" | "zero" | "span"] | ["format", "00" | "01"] if self.mode != "remote":
                return "can't, wrong settings"
            case [("sample" | "zero" | "span") as gas_mode]:
                self.gas_mode = gas_mode
            case ["format", ("00" | "01") as code]:
                # A captured i-series unit went on sending sums after accepting format 00.
                self._with_sum = code == "01" or self._series == "i"
            case _:
                return "bad cmd"
        return "ok"

    def _co_ppm(self, time_s: float) -> float:
        co_ppm = _CALIBRATION_GAS_PPM.get(self.gas_mode, self._air(time_s).co_ppm)
        if self._noisy:
            co_ppm += math.hypot(0.02, 0.005 * co_ppm) * self._noise.white(time_s)
        return co_ppm

    def _number(self, value: float) -> str:
        if self._series == "i":
            return f"{value:.3E}"
        exponent = -3
        while abs(mantissa := round(value / 10**exponent)) > 9999:
            exponent += 1
        return f"{'-' if mantissa < 0 else ''}{abs(mantissa):04d}E{exponent:+d}"
