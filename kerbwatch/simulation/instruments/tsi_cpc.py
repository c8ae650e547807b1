"""A TSI 3771, 3772, 3775 or 3776 condensation particle counter."""

import math
from collections.abc import Callable

from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.instruments.lines import Lines
from kerbwatch.simulation.noise import Noise

_MAX_BACKLOG_S = 60
_OUT_OF_RANGE = 0x80
_FIRMWARE = "2.3.1"
# Counted flow in L/min and upper limit per cm³. The 3775's limit is that of its photometric mode.
_MODELS = {"3771": (1.0, 1e4), "3772": (1.0, 1e4), "3775": (0.3, 1e7), "3776": (0.05, 3e5)}


class Tsi377x:
    """Counts particles per actual volume. `error_word` may be set.

    With `streaming` it starts as an earlier run may have left it: sending type 1 records.
    `measure` stands in for the open air where something is plumbed before the counter: it gives
    the concentration per cm³ that is found up to a time, over a number of seconds.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "3775",
        sample_temperature_c: float = 20.0,
        streaming: bool = False,
        noisy: bool = True,
        measure: Callable[[float, float], float] | None = None,
    ) -> None:
        if model not in _MODELS:
            raise ValueError(f'unknown model "{model}"; use one of {", ".join(_MODELS)}')
        self.error_word = 0
        self._air = air
        self._model = model
        flow_lpm, self._limit_cm3 = _MODELS[model]
        self._flow_cm3_s = flow_lpm * 1000 / 60
        self._sample_temperature_k = sample_temperature_c + 273.15
        self._serial_number = str(70514396 + seed % 100_000)
        self._noise = Noise(seed, "tsi cpc")
        self._noisy = noisy
        self._measure = measure
        self._lines = Lines()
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
        counts = ",".join(f"{pn_cm3 * self._flow_cm3_s / 10:.0f}" for pn_cm3 in tenths_cm3)
        concentrations = ",".join(f"{pn_cm3:.2E}" for pn_cm3 in tenths_cm3)
        return f"{counts},{concentrations},0.00,0.00,{self._errors(max(tenths_cm3)):X}"

    def _pn_cm3(self, time_s: float, counting_s: float = 1.0) -> float:
        if self._measure:
            return self._measure(time_s, counting_s)
        air = self._air(time_s)
        pn_cm3 = air.pn_cm3 * (air.pressure_hpa / 1013.25) * (293.15 / self._sample_temperature_k)
        if self._noisy:
            # Counting statistics, and a 1 % flutter of the flow.
            variance = pn_cm3 / (self._flow_cm3_s * counting_s) + (0.01 * pn_cm3) ** 2
            pn_cm3 += math.sqrt(variance) * self._noise.white(time_s)
        return max(pn_cm3, 0.0)

    def _errors(self, pn_cm3: float) -> int:
        return self.error_word | (_OUT_OF_RANGE if pn_cm3 > self._limit_cm3 else 0)
