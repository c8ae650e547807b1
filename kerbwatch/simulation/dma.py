"""A charger, a DMA and their tubing: what a supply and a counter share in a particle sizer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kerbwatch.simulation.aerosol import Floats
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.particles import MODES
from kerbwatch.simulation.poisson import poisson
from kerbwatch.simulation.response import seen_shares
from kerbwatch.simulation.voltage import Course, History, held

__all__ = ["Column", "Counted", "Hardware"]

_SLICE_MS = 100
# A longer period is sampled more thinly, so that a reply after a day's silence is still quick.
_FINELY_SAMPLED_MS = 300_000


class Counted(NamedTuple):
    """What a counter's optics found in successive periods."""

    pulses: list[int]
    live_shares: list[float]  # of the particles, those not hidden behind another


class Column:
    """Turns the street's air and the voltage that the rod really had into pulses.

    Voltages are magnitudes. `highest_v` is the highest ever reached or commanded.
    """

    def __init__(self, air: AirSource, hardware: Hardware, seed: int = 0) -> None:
        self.hardware = hardware
        self.highest_v = 0.0
        self.now_s = 0.0  # the latest time at which an instrument was active
        self._air = air
        self._seed = seed
        self._course = held(0, 0)
        self._history = History(0)
        self._analog = held(0, 0)
        self._amplifier: Callable[[float], float] | None = None

    @property
    def commanded_v(self) -> float:
        """Where the voltage is heading at `now_s`; for a running ramp, its top."""
        volts = self._course.volts
        return float(volts.max() if self.now_s < self._course.end_s else volts[-1])

    def voltage_v(self, time_s: float) -> float:
        return self._history.voltage_v(time_s)

    def advance(self, time_s: float) -> None:
        self.now_s = max(self.now_s, time_s)

    def power_on(self, voltage_v: float, amplifier: Callable[[float], float] | None = None) -> None:
        """Start with a voltage that has always been there, and perhaps on the analog output."""
        self._course = held(0, abs(voltage_v))
        self._history = History(abs(voltage_v))
        self._amplifier = amplifier
        self.highest_v = max(self.highest_v, abs(voltage_v))

    def set_voltage(self, time_s: float, voltage_v: float) -> None:
        """Head for a voltage, and ignore the counter's analog output from now on."""
        self._amplifier = None
        self._follow(held(time_s, abs(voltage_v)))

    def follow_analog(self, time_s: float, amplifier: Callable[[float], float]) -> None:
        """Follow the counter's analog output, through a map from control volts to rod volts."""
        self._amplifier = amplifier
        self.publish_analog(self._analog.since(time_s))

    def publish_analog(self, course: Course) -> None:
        """Take what the counter's analog output does from now on."""
        self._analog = course
        if self._amplifier:
            rod_v = np.array([self._amplifier(volts) for volts in course.volts.tolist()], float)
            self._follow(Course(course.start_s, np.abs(rod_v)))

    def count(self, starts_ms: range) -> Counted:
        """Count in periods that start at these Unix times and last for the range's step."""
        arriving, shown = self.expected(starts_ms)
        live = np.divide(shown, arriving, out=np.ones_like(shown), where=shown > 0)
        return Counted(poisson(shown, self._seed, starts_ms).tolist(), live.tolist())

    def expected(self, starts_ms: range) -> tuple[Floats, Floats]:
        """Return the mean numbers of particles that the optics could see, and of their pulses."""
        hardware = self.hardware
        thinning = math.ceil(starts_ms.step / _FINELY_SAMPLED_MS)
        slices = math.ceil(starts_ms.step / (_SLICE_MS * thinning))
        slice_ms = starts_ms.step / slices
        middles_ms = starts_ms.start + slice_ms * np.arange(0.5, slices * len(starts_ms))
        left_s = middles_ms / 1000 - hardware.delay_s
        residence_s = hardware.residence_s
        modes_cm3, pressure_hpa = self._inlet(left_s - residence_s, thinning)
        shares = seen_shares(hardware, self._history.mean_v(left_s, residence_s), pressure_hpa)
        # The street's numbers are per volume at 20 °C and 1013.25 hPa; the optics take actual air.
        standard_cm3_s = pressure_hpa * (
            hardware.counted_cm3_s * 293.15 / (1013.25 * hardware.temperature_k)
        )
        per_s = (modes_cm3 * shares).sum(axis=1) * standard_cm3_s
        # Every particle blinds the optics anew, whether or not it was counted itself.
        rates = np.array((per_s, per_s * np.exp(per_s * -hardware.dead_time_s)))
        arriving, shown = rates.reshape(2, -1, slices).sum(axis=2) * (slice_ms / 1000)
        return arriving, shown

    def _inlet(self, times_s: Floats, every_s: int) -> tuple[Floats, Floats]:
        """Return the modes and the pressure at rising times, from samples on a fixed lattice."""
        lattice = times_s / every_s
        first = math.floor(lattice[0])
        airs = [self._air(index * every_s) for index in range(first, math.floor(lattice[-1]) + 2)]
        empty = (0.0,) * len(MODES)
        samples = np.array(
            [(air.pressure_hpa, *air.modes_cm3, *empty[len(air.modes_cm3) :]) for air in airs]
        )
        fraction, whole = np.modf(lattice - first)
        rows = whole.astype(np.intp)
        changes = (samples[1:] - samples[:-1]).take(rows, axis=0)
        between = samples.take(rows, axis=0) + changes * fraction[:, None]
        return between[:, 1:], between[:, 0]

    def _follow(self, course: Course) -> None:
        self.advance(course.start_s)
        self._course = course
        self._history.follow(course)
        self.highest_v = max(self.highest_v, float(course.volts.max()))
