"""A TSI condensation particle counter of the 377x or the 3750 family, on its serial port."""

import math
from collections.abc import Callable
from statistics import fmean

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.lines import LineBuffer
from kerbwatch.simulation.noise import Noise

_MAX_BACKLOG_S = 60
_OUT_OF_RANGE = 0x80
_FIRMWARE = "2.3.1"
# Counted flow in L/min and upper limit per cm³. A limit of 1e7 is that of the photometric mode.
_377X = {"3771": (1.0, 1e4), "3772": (1.0, 1e4), "3775": (0.3, 1e7), "3776": (0.05, 3e5)}
# Only the flow of the 3750 is confirmed.
_375X = {"3750": (1.0, 1e5), "3752": (0.3, 1e7), "3756": (0.05, 3e5), "3789": (0.3, 2e5)}
_MODELS = _377X | _375X
_NOT_KNOWN_ON_375X = ("RFV", "SCM", "SSTART")
DEAD_TIME_S = 0.4e-6  # of a 3010; unconfirmed for the other models


class Optics:
    """The particles that pass a counter's laser, per volume at its temperature and pressure."""

    def __init__(
        self,
        air: AirSource,
        noise: Noise | None,
        flow_lpm: float,
        temperature_c: float,
        dead_time_s: float,
    ) -> None:
        self.flow_cm3_s = flow_lpm * 1000 / 60
        self._air = air
        self._noise = noise
        self._temperature_k = temperature_c + 273.15
        self._dead_time_s = dead_time_s
        self._read_tenth: int | None = None

    def pn_cm3(self, time_s: float, counting_s: float = 1.0) -> float:
        """Return the mean concentration in the `counting_s` before a time, without coincidence."""
        points = min(math.ceil(counting_s), 10)
        pn_cm3 = fmean(self._true_cm3(time_s - counting_s * i / points) for i in range(points))
        if self._noise:
            # Counting statistics, and a 1 % variation of the flow.
            variance = pn_cm3 / (self.flow_cm3_s * counting_s) + (0.01 * pn_cm3) ** 2
            pn_cm3 += math.sqrt(variance) * self._noise.white(time_s)
        return max(pn_cm3, 0.0)

    def live_fraction(self, pn_cm3: float) -> float:
        """Return the fraction of the particles that are not lost to coincidence."""
        return math.exp(-pn_cm3 * self.flow_cm3_s * self._dead_time_s)

    def counts(self, time_s: float, counting_s: float, corrected: bool = False) -> int:
        """Return the count in the `counting_s` before a time, optionally coincidence-corrected."""
        pn_cm3 = self.pn_cm3(time_s, counting_s)
        fraction = 1.0 if corrected else self.live_fraction(pn_cm3)
        return round(pn_cm3 * fraction * self.flow_cm3_s * counting_s)

    def read_and_reset(self, time_s: float, corrected: bool = False) -> tuple[float, int]:
        """Return the seconds and the counts since the last call, both to the same whole tenth."""
        tenth = round(time_s * 1000) // 100
        # The counter has been accumulating for some time before the first request.
        seconds = 43.7 if self._read_tenth is None else max(tenth - self._read_tenth, 0) / 10
        self._read_tenth = tenth
        return seconds, self.counts(tenth / 10, seconds, corrected) if seconds else 0

    def dump(self, time_s: float, corrected: bool = False) -> str:
        """Return the 17 lines that answer `D`, without the last terminator."""
        seconds, counts = self.read_and_reset(time_s, corrected)
        return f"{seconds:.1f}\r{counts},0" + 15 * "\r0,0"

    def _true_cm3(self, time_s: float) -> float:
        air = self._air(time_s)
        return air.pn_cm3 * (air.pressure_hpa / 1013.25) * (293.15 / self._temperature_k)


class Tsi377x:
    """A counter that reports particles per actual volume.

    Tests may set `error_word` and `coincidence_corrected`. With `streaming` it starts out sending
    type 1 records, as an earlier run may have left it. For a counter behind a DMA, `measure`
    replaces the ambient air: it takes a time and a duration in seconds, and returns the
    concentration per cm³.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "3775",
        sample_temperature_c: float = 20.0,
        streaming: bool = False,
        dead_time_s: float = DEAD_TIME_S,
        noisy: bool = True,
        measure: Callable[[float, float], float] | None = None,
    ) -> None:
        check_choice("model", model, _MODELS)
        if streaming and model in _375X:
            raise ValueError(f"streaming is not known to work on a {model}")
        self.error_word = 0
        self.coincidence_corrected = True
        self.overwrites: list[str] = []
        self._air = air
        self._model = model
        flow_lpm, self._limit_cm3 = _MODELS[model]
        noise = Noise(seed, "tsi cpc") if noisy else None
        self._optics = Optics(air, noise, flow_lpm, sample_temperature_c, dead_time_s)
        self._serial_number = str(70514396 + seed % 100_000)
        self._measure = measure
        # `measure` has dealt with coincidence already, so there is nothing left to switch.
        self._can_switch_correction = model not in ("3775", "3776") and measure is None
        self._lines = LineBuffer()
        self.mode = "0"
        self._streaming = streaming
        self._stream_start_s: float | None = None
        self._records_sent = 0

    def receive(self, data: bytes, time_s: float) -> bytes:
        return "".join(f"{self.answer(line, time_s)}\r" for line in self._lines.feed(data)).encode()

    def emit(self, time_s: float) -> bytes:
        """Return a record for each second streamed since the last call, up to the latest 60."""
        if not self._streaming:
            return b""
        if self._stream_start_s is None:
            self._stream_start_s = time_s - 1
        elapsed_s = math.floor(time_s - self._stream_start_s)
        due = range(self._records_sent + 1, elapsed_s + 1)[-_MAX_BACKLOG_S:]
        self._records_sent = max(self._records_sent, elapsed_s)
        return "".join(
            f"U{second},{self._record(self._stream_start_s + second)}\r" for second in due
        ).encode()

    def answer(self, command: str, time_s: float) -> str:
        """Return the reply to one command in capitals, both without their terminators."""
        # SCM,0 and SCC,1 are left out: they restore the ordinary measurement.
        if command in ("SCM,1", "SCM,2", "SCC,0"):
            self.overwrites.append(command)
        if self._model in _375X and command.startswith(_NOT_KNOWN_ON_375X):
            return "ERROR"
        match command.split(","):
            case ["RALL"]:
                pn_cm3 = self._pn_cm3(time_s)
                pressure_kpa = self._air(time_s).pressure_hpa / 10
                # The other fields are those of a real 3775, whatever the model.
                return (
                    f"{pn_cm3:.2E},{self._errors(pn_cm3):04X},39.0,14.0,40.0,33.0,"
                    f"{pressure_kpa:.1f},54.9,0.054,31,FULL (2475)"
                )
            case ["RD"]:
                return f"{self._pn_cm3(time_s):.2E}"
            case ["RIE"]:
                return f"{self._errors(self._pn_cm3(time_s)):X}"
            case ["RMN"]:
                return self._model
            case ["RSN"]:
                return self._serial_number
            case ["RFV"]:
                return _FIRMWARE
            case ["RV"]:
                return f"Model {self._model} Ver {_FIRMWARE} S/N {self._serial_number}"
            case ["D"] if self._model in _375X and self._can_switch_correction:
                # Unconfirmed: that these counts follow the SCC setting.
                return self._optics.dump(time_s, self.coincidence_corrected)
            case ["RIF"] if self._model in ("3750", "3752"):
                return f"{self._optics.flow_cm3_s * 60:.1f}"
            case ["SCC"] if self._can_switch_correction:
                return "1" if self.coincidence_corrected else "0"
            case ["SCC", ("0" | "1") as setting] if self._can_switch_correction:
                self.coincidence_corrected = setting == "1"
                return "OK"
            case ["SCM"]:
                return self.mode
            case ["SCM", ("0" | "1" | "2") as mode]:
                self.mode = mode
                return "OK"
            case ["SSTART"]:
                return "1" if self._streaming else "0"
            case ["SSTART", ("0" | "1") as record_type]:
                self._streaming = record_type == "1"
                self._stream_start_s = time_s
                self._records_sent = 0
                return "OK"
        return "ERROR"

    def _record(self, end_s: float) -> str:
        tenths_cm3 = [self._pn_cm3(end_s - tenth / 10, 0.1) for tenth in range(9, -1, -1)]
        counts = ",".join(f"{pn_cm3 * self._optics.flow_cm3_s / 10:.0f}" for pn_cm3 in tenths_cm3)
        concentrations = ",".join(f"{pn_cm3:.2E}" for pn_cm3 in tenths_cm3)
        return f"{counts},{concentrations},0.00,0.00,{self._errors(max(tenths_cm3)):X}"

    def _pn_cm3(self, time_s: float, counting_s: float = 1.0) -> float:
        if self._measure:
            return self._measure(time_s, counting_s)
        pn_cm3 = self._optics.pn_cm3(time_s, counting_s)
        return pn_cm3 if self.coincidence_corrected else pn_cm3 * self._optics.live_fraction(pn_cm3)

    def _errors(self, pn_cm3: float) -> int:
        return self.error_word | (_OUT_OF_RANGE if pn_cm3 > self._limit_cm3 else 0)


def _create(setup: Setup) -> Tsi377x:
    celsius = setup.settings.sample_temperature_c
    return Tsi377x(setup.air, setup.seed, model=setup.variant, sample_temperature_c=celsius)


SIMULATORS = {f"tsi-{model}": _create for model in _MODELS}
