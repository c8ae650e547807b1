"""The analog output of a TSI counter, and the voltage ramp that its Z commands run on it.

The commands are taken from a working client. Two things are unconfirmed: that each line holds the
count of 0.1 s, and that the first number of ZT is a delay before the ramp.
"""

import re

import numpy as np

from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.voltage import Waveform, constant

_TENTH_MS = 100
_DMA_VOLTS_PER_VOLT = 1000
_VOLTAGES = re.compile(r"ZV([0-9]{1,5}),([0-9]{1,5})")
_TIMES = re.compile(r"ZT([0-9]{1,4}),([0-9]{1,4}),([0-9]{1,4})")


class AnalogOutput:
    """The output, which starts at 0 V. A running ramp refuses a new voltage and a second start."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._waveform = constant(0, 0)
        self._range_v: tuple[int, int] | None = None
        self._tenths: tuple[int, int, int] | None = None  # delay, up and down times in 0.1 s
        self._unsent_ms: range | None = None  # the starts of the periods whose counts are to come

    def set(self, time_s: float, volts: float) -> str:
        """Set the output to a voltage, and return the counter's reply."""
        if self._is_running(time_s) or not 0 <= volts <= 10:
            return "ERROR"
        self._set_waveform(constant(time_s, volts))
        return "OK"

    def answer(self, command: str, time_s: float) -> str:
        """Return the reply to a command that starts with Z."""
        if command == "ZU":
            return "OK"
        if command == "ZE":
            self.stop(time_s)
            return "OK"
        if command == "ZB":
            return self._begin(time_s)
        voltages, times = _VOLTAGES.fullmatch(command), _TIMES.fullmatch(command)
        if voltages:
            first_v, last_v = map(int, voltages.groups())
            if 10 <= first_v < last_v <= 10_000:
                self._range_v = first_v, last_v
                return "OK"
        if times:
            delay, up, down = map(int, times.groups())
            if up:
                self._tenths = delay, up, down
                return "OK"
        return "ERROR"

    def stop(self, time_s: float) -> None:
        """End a ramp and its lines of counts, and leave the output at its present voltage."""
        if self._is_running(time_s):
            self._set_waveform(constant(time_s, self._waveform.remaining(time_s).volts[0]))
        self._unsent_ms = None

    def emit(self, time_s: float) -> bytes:
        """Return the counts that are complete and not yet sent, and -1 after the last."""
        if self._unsent_ms is None:
            return b""
        complete = (round(time_s * 1000) - self._unsent_ms.start) // _TENTH_MS
        if complete <= 0:
            return b""
        lines = self._column.count(self._unsent_ms[:complete]).pulses
        self._unsent_ms = self._unsent_ms[complete:] or None
        if self._unsent_ms is None:
            lines.append(-1)
        return ("\r".join(map(str, lines)) + "\r").encode()

    def _begin(self, time_s: float) -> str:
        """Start an exponential ramp up and down, and return the counter's reply."""
        if self._range_v is None or self._tenths is None or self._is_running(time_s):
            return "ERROR"
        (first_v, last_v), (delay, up, down) = self._range_v, self._tenths
        # With no down time the output drops back within one step.
        down_steps = max(down, 1)
        height = np.interp(
            np.arange(-delay, up + down_steps + 1), (0, up, up + down_steps), (0, 1, 0)
        )
        dma_v = np.minimum(first_v * (last_v / first_v) ** height, last_v)
        self._set_waveform(Waveform(time_s, dma_v / _DMA_VOLTS_PER_VOLT))
        start_ms = round(time_s * 1000) + delay * _TENTH_MS
        self._unsent_ms = range(start_ms, start_ms + (up + down) * _TENTH_MS, _TENTH_MS)
        return "OK"

    def _is_running(self, time_s: float) -> bool:
        return self._unsent_ms is not None and round(time_s * 1000) < self._unsent_ms.stop

    def _set_waveform(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._column.set_analog_output(waveform)
