"""A Thermo MAAP 5012 absorption photometer."""

import math
import re
from datetime import UTC, datetime

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.magee_ae31 import mean_bc_ug_m3
from kerbwatch.simulation.noise import Noise

_MAX_LINE_BYTES = 128
_UNITS = ("ug/m3", "ng/m3")
_ADDRESS = 1
_ADDRESSED = re.compile(r"([0-9]+):(.*)", re.DOTALL)
_SETTING = re.compile(r"(KM|KN|K1|K2) ([0-9]{1,3})")
_FLOW_L_H = 1000
_NOISE_UG_M3 = 0.05  # over a minute
_DEPTH_PER_UG = 6.6e-6 / 2e-4  # 6.6 m²/g on a spot of 2 cm², whose size is chosen
_FULL_UG = -math.log(0.7) / _DEPTH_PER_UG  # the filter advances at 70 % transmission
_CLEAN_SIGNALS = (1121.0, 1122.0, 1124.0, 1120.0)  # forward, 135°, 165°, reference
_CONSTANT_REPLIES = {"J1": 25.0, "J2": 30.0, "J3": 45.0, "J4": 120.0, "JK": _FLOW_L_H}  # chosen


class Maap:
    """The photometer, which prints no records until it receives `D 12`.

    Tests may set `status` and the four words of `errors`. With `run_together` there is no space
    between fields 13 and 14 of a record.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        period_s: int = 60,
        reference_c: float = 0.0,
        unit: str = "ug/m3",
        run_together: bool = False,
        noisy: bool = True,
    ) -> None:
        check_choice("unit", unit, _UNITS)
        if period_s <= 0:
            raise ValueError(f"period_s must be positive, not {period_s}")
        self.status = 0  # unconfirmed: that "mains on", 0x80, is clear in normal operation
        self.errors = (0, 0, 0, 0)
        self.overwrites: list[str] = []
        self._air = air
        self._period_s = period_s
        self._reference_c = reference_c
        self._unit = unit
        self._gap = "" if run_together else " "
        self._serial_number = 100 + seed % 900
        self._noise = Noise(seed, "maap")
        self._noise_ug_m3 = _NOISE_UG_M3 * math.sqrt(60 / period_s) if noisy else 0.0
        self._pending = b""
        self._rejected_commands = 0
        self._format = 0
        self._printed_s = 0.0
        self._rest_of_record = ""
        self._spot_ug = 0.0

    def receive(self, data: bytes, time_s: float) -> bytes:
        # `LineBuffer` converts to capitals, and these commands are case-sensitive.
        pieces = re.split(rb"[\r\n]", self._pending + data)
        *lines, self._pending = (piece[:_MAX_LINE_BYTES] for piece in pieces)
        replies = (self._answer(line.decode("latin-1"), time_s) for line in lines if line)
        return "".join(f"{reply}\r\n" for reply in replies if reply).encode()

    def emit(self, time_s: float) -> bytes:
        """Return the end of the previous record, and the start of a new one if one is due.

        A record is sent in two parts, so that a reply can arrive in the middle of it.
        """
        text, self._rest_of_record = self._rest_of_record, ""
        end_s = self._last_end_s(time_s)
        if self._format == 12 and end_s > self._printed_s:
            span_s, self._printed_s = end_s - self._printed_s, end_s
            bc_ug_m3 = mean_bc_ug_m3(self._air, end_s, span_s, self._reference_c)
            self._spot_ug = (self._spot_ug + max(bc_ug_m3, 0.0) * _volume_m3(span_s)) % _FULL_UG
            text += self._signals(end_s)
            self._rest_of_record = f"{self._results(end_s)}\r\n"
        return text.encode()

    def _answer(self, command: str, time_s: float) -> str | None:
        addressed = _ADDRESSED.fullmatch(command)
        if addressed:
            if int(addressed[1]) != _ADDRESS:
                return None
            command = addressed[2]
        if command == "F" or command.startswith("K"):
            self.overwrites.append(command)
        setting = _SETTING.fullmatch(command)
        match command:
            case "#":
                return "".join(f" {word:04X}" for word in self.errors) + f" {self.status:06X}"
            case "v":  # the wording is unconfirmed
                return f"MAAP 5012 v1.33\r\nSERIAL NUMBER {self._serial_number}"
            case "?":
                return f"{_ADDRESS:4d}"
            case "N":
                rejected, self._rejected_commands = self._rejected_commands, 0
                return f"{rejected:4d}"
            case "J0":
                return f"{self._air(time_s).temperature_c:7.1f}"
            case "J5":
                return f"{self._air(time_s).pressure_hpa:7.1f}"
            case _ if command in _CONSTANT_REPLIES:
                return f"{_CONSTANT_REPLIES[command]:7.1f}"
            case "P":
                return self._print(self._last_end_s(time_s))
            case "D 0" | "D 8" | "D 12":
                self._format = int(command[2:])
                self._printed_s = self._last_end_s(time_s)
            case "F":
                self._spot_ug = 0.0
            case _ if setting:
                if setting[1] == "KN":
                    self._reference_c = int(setting[2])
            case _:
                self._rejected_commands += 1
        return None

    def _last_end_s(self, time_s: float) -> float:
        """Return the end of the last complete averaging period."""
        return time_s // self._period_s * self._period_s

    def _print(self, end_s: float) -> str | None:
        """Return the reply to `P` in the selected print format."""
        if self._format == 12:
            return self._signals(end_s) + self._results(end_s)
        return "END" if self._format == 8 else None  # the rest of the parameter list is not known

    def _signals(self, end_s: float) -> str:
        """Return the first 11 fields. Unconfirmed: that the time is the end of the period."""
        *clean, reference = _CLEAN_SIGNALS
        loaded = (signal * math.exp(-self._spot_ug * _DEPTH_PER_UG) for signal in clean)
        signals = " ".join(f"{signal:7.2f}" for signal in (*loaded, reference, *_CLEAN_SIGNALS))
        end = datetime.fromtimestamp(end_s, UTC)
        return f"{end:%y-%m-%d %H:%M:%S} {signals} {_volume_m3(self._period_s):.3f}"

    def _results(self, end_s: float) -> str:
        """Return the last 6 fields."""
        bc_ug_m3 = mean_bc_ug_m3(self._air, end_s, self._period_s, self._reference_c)
        bc_ug_m3 += self._noise_ug_m3 * self._noise.white(end_s)
        # The BC from transmission alone differs, so tests notice if a driver reads that field.
        both = " ".join(
            f"{value:.2f}" if self._unit == "ug/m3" else str(round(value * 1000))
            for value in (bc_ug_m3, 0.924 * bc_ug_m3)
        )
        depth = 100 * self._spot_ug * _DEPTH_PER_UG
        return f"   17 0.994000{self._gap}-{depth:.3f} {self._spot_ug:.2f} {both}"


def _volume_m3(span_s: float) -> float:
    return _FLOW_L_H / 1000 * span_s / 3600


def _create(setup: Setup) -> Maap:
    return Maap(
        setup.air,
        setup.seed,
        period_s=setup.settings.period_ms // 1000,
        reference_c=setup.settings.reference["sample_temperature"],
    )


SIMULATORS = {"thermo-maap": _create}
