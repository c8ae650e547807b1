"""Thermo 42 (NOx), 48 (CO) and 49 (O3) analysers of the i- and C-series, using C-Link."""

from datetime import UTC, datetime

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.gas_bench import UNITS, GasBench

_CR = 0x0D
_MAX_LINE_BYTES = 128
_MMHG_PER_HPA = 760 / 1013.25
# The 42's commands are unconfirmed: they are the names of its record fields.
_GASES = {42: ("no", "no2", "nox"), 48: ("co",), 49: ("o3",)}
# The layouts are the 49's; the version numbers are made up.
_PROGRAM = {"i": "iSeries {0}i 01.00.01.074", "c": "processor {0} 00000100 link {0}L 00000100"}
# As captured from a 49i: both compensations on, and two bits that no source explains.
_HEALTHY_49 = 0x0D800000
_SERVICE, _FLOWS_LOW, _FLOWS_HIGH = 1 << 29, 0x500, 0xA00
_MIN_FLOW_LPM, _MAX_FLOW_LPM = 0.4, 1.4  # chosen


class ThermoAnalyser:
    """The analyser, which starts in local mode and sampling. Its clock keeps UTC.

    Tests may set `gas_mode`, `mode`, `unit`, `flow_lpm` (for both cells of a 49) and `alarms`,
    whose bits are added to the flags. `cubed` is the last byte of a mass unit, which may be FC
    instead of "3".
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        instrument_id: int = 48,
        number: int = 48,
        series: str = "i",
        cubed: bytes = b"3",
        noisy: bool = True,
    ) -> None:
        check_choice("number", number, _GASES)
        check_choice("series", series, _PROGRAM)
        if not 0 <= instrument_id <= 127:
            raise ValueError(f"instrument_id must be 0 to 127, not {instrument_id}")
        self.bench = GasBench(air, seed, lambda gas: f"thermo {gas}", noisy=noisy)
        self.mode = "local"
        self.unit = "ppm" if number == 48 else "ppb"
        self.flow_lpm = 1.0
        self.alarms = 0
        self._air = air
        self._id = instrument_id
        self._address = bytes([128 + instrument_id]) if instrument_id else b""
        self._number = number
        self._series = series
        self._cubed = cubed.decode("latin-1")
        self._sends_checksum = series == "i"
        self._line = bytearray()

    @property
    def gas_mode(self) -> str:
        return self.bench.mode

    @gas_mode.setter
    def gas_mode(self, mode: str) -> None:
        self.bench.mode = mode

    def receive(self, data: bytes, time_s: float) -> bytes:
        self.bench.advance(time_s)
        reply = bytearray()
        for byte in data:
            if byte == _CR:
                reply += self._execute(bytes(self._line), time_s)
                self._line.clear()
            elif len(self._line) < _MAX_LINE_BYTES:
                self._line.append(byte)
        return bytes(reply)

    def emit(self, time_s: float) -> bytes:
        self.bench.advance(time_s)
        return b""

    def _execute(self, line: bytes, time_s: float) -> bytes:
        address = line[:1] if line[:1] >= b"\x80" else b""
        command = line[len(address) :]
        if address != self._address or not command:
            return b""
        answer = self._answer(command.decode("latin-1").lower(), time_s)
        text = command + b" " + answer.encode("latin-1") + (b"*" if self._series == "i" else b"")
        if self._sends_checksum:
            text += b"\nsum %04x" % sum(text)
        return text + b"\r"

    def _answer(self, command: str, time_s: float) -> str:
        match command.split(" "), self._number:
            case [gas], number if gas in _GASES[number]:
                return self._reading(gas, time_s)
            case ["high", "co"], 48 if self._series == "i":
                return self._reading("co", time_s)
            case ["flags"], _:
                return f"{self._flags():08X}"
            case ["mode"], _:
                return self.mode
            case ["gas", "mode"], _:
                return self.gas_mode
            case ["gas", "unit"], _:
                return self._unit_text()
            case (["flow"], 48) | (["flow", "a" | "b"], 49):
                return f"{self.flow_lpm:.3f} l/m"
            case ["pres"], _:
                # Known from the 48i and the 49C, and taken to hold for the rest of each series.
                mmhg = f"{self._air(time_s).pressure_hpa * _MMHG_PER_HPA:.1f}"
                return f"{mmhg} mmHg" if self._series == "i" else f"{mmhg} mm Hg, actual {mmhg}"
            case ["bench", "temp"], 48 | 49:
                return "032.3 deg C, actual 032.3"
            case ["o3", "bkg"], 49:
                return " 0.0 ppb"
            case ["o3", "coef"], 49:
                return "1.004"
            case ["avg", "time"], _:
                return "060 sec"
            case ["time"], _:
                return f"{datetime.fromtimestamp(time_s, UTC):%H:%M:%S}"
            case ["date"], _:
                return f"{datetime.fromtimestamp(time_s, UTC):%m-%d-%y}"
            case ["instrument", "id"], _:
                return str(self._id)
            case ["program", "no"], number:
                return _PROGRAM[self._series].format(number)
            case ["set", *words], _:
                return self._set(words, time_s)
        return "bad cmd"

    def _set(self, words: list[str], time_s: float) -> str:
        """Carry out a `set` command, given its remaining words, and return the reply."""
        if words == ["save", "params"]:
            self.bench.record_overwrite("set save params")
        if self.mode == "service":
            return "can't, mode is service"
        match words:
            case ["mode", ("local" | "remote") as mode]:
                self.mode = mode
            case (
                ["sample" | "zero" | "span"]
                | ["format", "00" | "01"]
                | ["gas", "unit", _]
                | ["save", "params"]
            ) if self.mode != "remote":
                return "can't, wrong settings"
            case [("sample" | "zero" | "span") as gas_mode]:
                if not self.bench.switch(gas_mode, time_s):
                    # Which of the documented refusals stands for missing valves is unconfirmed.
                    return "feature not enabled"
            case ["format", ("00" | "01") as code]:
                # A captured i-series unit went on sending sums after accepting format 00.
                self._sends_checksum = code == "01" or self._series == "i"
            case ["gas", "unit", unit] if unit in UNITS:
                self.unit = unit
            case ["save", "params"]:
                pass
            case _:
                return "bad cmd"
        return "ok"

    def _flags(self) -> int:
        if self._number != 49:
            return self.alarms  # the other bit maps are unpublished, so no state is shown
        flags = _HEALTHY_49 | self.alarms
        if self.mode == "service":
            flags |= _SERVICE
        if self.flow_lpm < _MIN_FLOW_LPM:
            flags |= _FLOWS_LOW
        if self.flow_lpm > _MAX_FLOW_LPM:
            flags |= _FLOWS_HIGH
        return flags

    def _reading(self, gas: str, time_s: float) -> str:
        return f"{self._format_number(self.bench.read(gas, self.unit, time_s))} {self._unit_text()}"

    def _unit_text(self) -> str:
        # The "u" for micro is unconfirmed.
        return self.unit.replace("3", self._cubed)

    def _format_number(self, value: float) -> str:
        """Format a value as 1.234E+01 on the i-series, and as 1234E-2 on the C-series."""
        if self._series == "i":
            return f"{value:.3E}"
        exponent = -3
        while abs(round(value / 10**exponent)) > 9999:
            exponent += 1
        mantissa = round(value / 10**exponent)
        return f"{'-' if mantissa < 0 else ''}{abs(mantissa):04d}E{exponent:+d}"


def _create(setup: Setup) -> ThermoAnalyser:
    number, series = int(setup.variant[:2]), setup.variant[-1]
    return ThermoAnalyser(
        setup.air, setup.seed, number=number, series=series, instrument_id=setup.settings.id
    )


SIMULATORS = {f"thermo-{model}": _create for model in ("42i", "42c", "48i", "48c", "49i", "49c")}
