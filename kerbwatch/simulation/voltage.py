"""The voltage on a DMA's rod through time, as a supply follows what it is told."""

import math
from dataclasses import dataclass

import numpy as np

from kerbwatch.simulation.aerosol import Floats

STEP_S = 0.1
_SLEW_S = 0.2  # chosen
# What is left of a jump after each step. At the end it is 20 µV of 10 kV.
_DECAY = np.exp(-np.arange(41) * STEP_S / _SLEW_S)
_MOST_PAST_KNOTS = 8192  # a quarter of an hour of ramps, or 200 jumps


@dataclass(frozen=True)
class Course:
    """Voltages `STEP_S` apart, joined by lines. The last is held, so one alone is a jump."""

    start_s: float
    volts: Floats

    @property
    def end_s(self) -> float:
        return self.start_s + STEP_S * (len(self.volts) - 1)

    def since(self, time_s: float) -> "Course":
        """Return what is left of the course at a time."""
        steps = np.arange(len(self.volts))
        done = (time_s - self.start_s) / STEP_S
        left = steps[: max(math.ceil(len(steps) - done), 1)]
        return Course(time_s, np.interp(done + left, steps, self.volts))


def held(time_s: float, voltage_v: float) -> Course:
    return Course(time_s, np.array([float(voltage_v)]))


class History:
    """The recent past and the planned future. Beyond both ends the voltage is steady."""

    def __init__(self, voltage_v: float) -> None:
        self._times_s: Floats = np.zeros(1)
        self._volts: Floats = np.array([float(voltage_v)])
        self._integral_vs: Floats = np.zeros(1)

    def follow(self, course: Course) -> None:
        """Replace all that comes after the start of a course by a first-order lag behind it."""
        start_s = course.start_s
        wanted_v = np.concatenate((course.volts, np.full(len(_DECAY) - 1, course.volts[-1])))
        # The lag is linear: the first jump and each later change of the course fade on their own.
        behind_v = np.empty_like(wanted_v)
        behind_v[0] = wanted_v[0] - self.voltage_v(start_s)
        behind_v[1:] = (wanted_v[1:] - wanted_v[:-1]) * (_SLEW_S / STEP_S * (1 - _DECAY[1]))
        volts = wanted_v - np.convolve(behind_v, _DECAY)[: len(wanted_v)]
        volts[-1] = wanted_v[-1]
        integral_vs = (volts.cumsum() - (volts + volts[0]) / 2) * STEP_S

        end = int(self._times_s.searchsorted(start_s))
        past = slice(max(end - _MOST_PAST_KNOTS, 0), end)
        # Counting from the newest command keeps the integral small where it is read.
        past_vs = self._integral_vs[past] - self._integral_until(np.array([start_s]))
        times_s = start_s + STEP_S * np.arange(len(volts))
        self._times_s = np.concatenate((self._times_s[past], times_s))
        self._volts = np.concatenate((self._volts[past], volts))
        self._integral_vs = np.concatenate((past_vs, integral_vs))

    def voltage_v(self, time_s: float) -> float:
        return max(float(np.interp(time_s, self._times_s, self._volts)), 0.0)

    def mean_v(self, ends_s: Floats, span_s: float) -> Floats:
        """Return the mean over the span before each of some rising times."""
        return (self._integral_until(ends_s) - self._integral_until(ends_s - span_s)) / span_s

    def _integral_until(self, times_s: Floats) -> Floats:
        integral_vs: Floats = np.interp(times_s, self._times_s, self._integral_vs)
        if times_s[0] < self._times_s[0]:
            integral_vs += self._volts[0] * np.minimum(times_s - self._times_s[0], 0)
        if times_s[-1] > self._times_s[-1]:
            integral_vs += self._volts[-1] * np.maximum(times_s - self._times_s[-1], 0)
        return integral_vs
