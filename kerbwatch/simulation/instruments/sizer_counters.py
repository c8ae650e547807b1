"""A TSI condensation particle counter behind a DMA."""

import re
from collections.abc import Callable

from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.instruments import AirSource, check_choice
from kerbwatch.simulation.instruments.lines import LineBuffer
from kerbwatch.simulation.instruments.ramp import AnalogOutput
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.instruments.tsi_older import status_reply
from kerbwatch.simulation.noise import Noise

_OLDER_MODELS = ("3010", "3022a", "3025a")
_MODELS = (*_OLDER_MODELS, "3771", "3772", "3775", "3776")
_TICK_MS = 100
_MILLIVOLTS = re.compile(r"V[0-9]+")
_VOLTS = re.compile(r"[0-9]+\.?[0-9]*")


class SizerCounter:
    """A counter for the particles that leave the column.

    Tests may set `error_word` on a 377x and `ready` on an older model. `analog` stands for a supply
    that is wired to the analog output, and converts control volts to rod volts. Without it, the
    output has an effect only if a classifier follows it.
    """

    def __init__(
        self,
        column: Column,
        air: AirSource,
        seed: int = 0,
        *,
        model: str,
        analog: Callable[[float], float] | None = None,
    ) -> None:
        check_choice("model", model, _MODELS)
        self.error_word = 0
        self.ready = True
        self._column = column
        self._model = model
        self._lines = LineBuffer()
        self._output = AnalogOutput(column)
        self._tsi_377x = (
            None
            if model in _OLDER_MODELS
            else Tsi377x(air, seed, model=model, measure=self._corrected_cm3)
        )
        self._noise = Noise(seed, "sizer counter")
        self._accumulating_since_ms: int | None = None
        if analog:
            column.power_on(analog(0.0), analog)

    def receive(self, data: bytes, time_s: float) -> bytes:
        self._advance(time_s)
        return "".join(
            f"{self._answer(line, time_s)}\r" for line in self._lines.feed(data)
        ).encode()

    def emit(self, time_s: float) -> bytes:
        self._advance(time_s)
        return self._output.emit(time_s) + (self._tsi_377x.emit(time_s) if self._tsi_377x else b"")

    def _advance(self, time_s: float) -> None:
        self._column.advance(time_s)
        if self._tsi_377x:
            self._tsi_377x.error_word = self.error_word

    def _answer(self, command: str, time_s: float) -> str:
        if self._tsi_377x:
            return self._answer_377x(self._tsi_377x, command, time_s)
        return self._answer_older(command, time_s)

    def _answer_377x(self, counter: Tsi377x, command: str, time_s: float) -> str:
        if command.startswith("Z") and counter.mode == "2":
            return self._output.answer(command, time_s)
        match command.split(","):
            case ["RCOUNT1"]:
                pulses, live_fraction = self._last_period(time_s)
                return f"{pulses / live_fraction:.0f}"
            case ["RCOUNT2"]:
                return str(self._last_period(time_s)[0])
            case ["SVO", volts] if _VOLTS.fullmatch(volts):
                return self._output.set(time_s, float(volts))
            case ["SCM", "0" | "1"]:
                self._output.stop(time_s)
        return counter.answer(command, time_s)

    def _answer_older(self, command: str, time_s: float) -> str:
        # Unconfirmed: that these models take the Z commands of the 377x, with no mode to enter.
        if command.startswith("Z"):
            return self._output.answer(command, time_s)
        match command, self._model:
            case "DC", _:
                return self._accumulated(time_s)
            case "RD", "3010":
                return f"{self._last_period(time_s)[0] / self._column.hardware.counted_cm3_s:.2f}"
            case "RD", _:
                return f"{self._corrected_cm3(time_s, 1.0):.2f}"
            case "RB", "3010" | "3025a":
                return str(self._last_period(time_s)[0])
            case _, "3010" if _MILLIVOLTS.fullmatch(command):
                return self._output.set(time_s, int(command[1:]) / 1000)
        return status_reply(command, self._model, ready=self.ready)

    def _accumulated(self, time_s: float) -> str:
        """Return the seconds and the counts since the last call, both to the same whole tenth."""
        now_ms = round(time_s * 1000) // _TICK_MS * _TICK_MS
        since_ms = self._accumulating_since_ms
        if since_ms is None:
            # The counter has been accumulating for some time before the first request.
            since_ms = now_ms - _TICK_MS * round(400 + 100 * self._noise.white(time_s))
        self._accumulating_since_ms = now_ms
        if now_ms <= since_ms:
            return "0.0,0"
        pulses = self._column.count(range(since_ms, now_ms, now_ms - since_ms)).pulses[0]
        return f"{(now_ms - since_ms) / 1000:.1f},{pulses}"

    def _corrected_cm3(self, time_s: float, counting_s: float) -> float:
        """Return the concentration behind the DMA, corrected for coincidence."""
        pulses, live_fraction = self._last_period(time_s, round(counting_s * 1000))
        return pulses / (live_fraction * counting_s * self._column.hardware.counted_cm3_s)

    def _last_period(self, time_s: float, period_ms: int = 1000) -> tuple[int, float]:
        """Return the pulses and the live fraction of the counter's last complete period."""
        end_ms = round(time_s * 1000) // period_ms * period_ms
        counted = self._column.count(range(end_ms - period_ms, end_ms, period_ms))
        return counted.pulses[0], counted.live_fractions[0]
