"""The voltage on a DMA's rod over time, which lags behind the voltage that is commanded."""

import math
from dataclasses import dataclass

import numpy as np

from kerbwatch.simulation.elementwise import Floats

STEP_S = 0.1
_TIME_CONSTANT_S = 0.2  # chosen
# The fraction of a voltage jump that remains after each step. The last is 20 µV in 10 kV.
_DECAY = np.exp(-np.arange(41) * STEP_S / _TIME_CONSTANT_S)
_MAX_PAST_POINTS = 8192  # a quarter of an hour of ramps, or 200 jumps


@dataclass(frozen=True)
class Waveform:
    """Commanded voltages, `STEP_S` apart and linearly interpolated.

    The last voltage is held, so a waveform with a single value is a step change.
    """

    start_s: float
    volts: Floats

    @property
    def end_s(self) -> float:
        return self.start_s + STEP_S * (len(self.volts) - 1)

    def remaining(self, time_s: float) -> "Waveform":
        """Return the part of the waveform from this time on."""
        steps = np.arange(len(self.volts))
        elapsed_steps = (time_s - self.start_s) / STEP_S
        left = steps[: max(math.ceil(len(steps) - elapsed_steps), 1)]
        return Waveform(time_s, np.interp(elapsed_steps + left, steps, self.volts))


def constant(time_s: float, voltage_v: float) -> Waveform:
    """Return a step to this voltage at this time."""
    return Waveform(time_s, np.array([float(voltage_v)]))


class RodVoltage:
    """The actual voltage in the recent past and the planned future. It is constant beyond both."""

    def __init__(self, voltage_v: float) -> None:
        self._times_s: Floats = np.zeros(1)
        self._volts: Floats = np.array([float(voltage_v)])
        self._integral_vs: Floats = np.zeros(1)

    def follow(self, waveform: Waveform) -> None:
        """Follow a waveform with a first-order lag, replacing all voltages from its start on."""
        start_s = waveform.start_s
        commanded_v = np.concatenate((waveform.volts, np.full(len(_DECAY) - 1, waveform.volts[-1])))
        # The lag is linear, so the first jump and each later change decay independently.
        lag_v = np.empty_like(commanded_v)
        lag_v[0] = commanded_v[0] - self.voltage_v(start_s)
        lag_v[1:] = (commanded_v[1:] - commanded_v[:-1]) * (
            _TIME_CONSTANT_S / STEP_S * (1 - _DECAY[1])
        )
        volts = commanded_v - np.convolve(lag_v, _DECAY)[: len(commanded_v)]
        volts[-1] = commanded_v[-1]
        integral_vs = (volts.cumsum() - (volts + volts[0]) / 2) * STEP_S

        end = int(self._times_s.searchsorted(start_s))
        past = slice(max(end - _MAX_PAST_POINTS, 0), end)
        # The integral is zero at the newest command, which keeps rounding errors small there.
        past_vs = self._integral_vs[past] - self._integral_until(np.array([start_s]))
        times_s = start_s + STEP_S * np.arange(len(volts))
        self._times_s = np.concatenate((self._times_s[past], times_s))
        self._volts = np.concatenate((self._volts[past], volts))
        self._integral_vs = np.concatenate((past_vs, integral_vs))

    def voltage_v(self, time_s: float) -> float:
        return max(float(np.interp(time_s, self._times_s, self._volts)), 0.0)

    def mean_v(self, ends_s: Floats, span_s: float) -> Floats:
        """Return the mean voltage over the `span_s` before each time. The times must ascend."""
        return (self._integral_until(ends_s) - self._integral_until(ends_s - span_s)) / span_s

    def _integral_until(self, times_s: Floats) -> Floats:
        """Return the time integral of the voltage up to each of the ascending times, in V·s."""
        integral_vs: Floats = np.interp(times_s, self._times_s, self._integral_vs)
        if times_s[0] < self._times_s[0]:
            integral_vs += self._volts[0] * np.minimum(times_s - self._times_s[0], 0)
        if times_s[-1] > self._times_s[-1]:
            integral_vs += self._volts[-1] * np.maximum(times_s - self._times_s[-1], 0)
        return integral_vs
