"""The charger, DMA and tubing of a simulated sizer, between its voltage supply and its counter."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kerbwatch.simulation.elementwise import Floats
from kerbwatch.simulation.hardware import Hardware
from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.particles import MODES
from kerbwatch.simulation.poisson import poisson
from kerbwatch.simulation.response import interpolated_shares
from kerbwatch.simulation.voltage import RodVoltage, Waveform, constant

_SLICE_MS = 100
# Longer periods use longer slices, so that a count over a whole day is still quick to compute.
_FINELY_SAMPLED_MS = 300_000
_SAMPLES_AT_ONCE = 600  # of the air; so many take hardly longer to compute than one


class Counts(NamedTuple):
    """The counter's results for successive periods."""

    pulses: list[int]
    live_fractions: list[float]  # the fraction of the particles not lost to coincidence


class Column:
    """A DMA column, which turns the street's air and the rod's voltage into counter pulses.

    Voltages are magnitudes. `highest_v` is the highest that was ever reached or commanded.
    """

    def __init__(self, air: AirSource, hardware: Hardware, seed: int = 0) -> None:
        self.hardware = hardware
        self.highest_v = 0.0
        self.now_s = 0.0  # the latest time at which an instrument was active
        self._air = air
        self._samples = lru_cache(maxsize=4)(self._sample_air)
        self._seed = seed
        self._waveform = constant(0, 0)
        self._rod = RodVoltage(0)
        self._analog = constant(0, 0)
        self._amplifier: Callable[[float], float] | None = None

    @property
    def commanded_v(self) -> float:
        """The voltage that is commanded at `now_s`, or the top of the ramp while one is running."""
        volts = self._waveform.volts
        return float(volts.max() if self.now_s < self._waveform.end_s else volts[-1])

    def voltage_v(self, time_s: float) -> float:
        """Return the actual voltage on the rod."""
        return self._rod.voltage_v(time_s)

    def advance(self, time_s: float) -> None:
        """Record that an instrument was active at this time."""
        self.now_s = max(self.now_s, time_s)

    def power_on(self, voltage_v: float, amplifier: Callable[[float], float] | None = None) -> None:
        """Start at a steady voltage. With an `amplifier`, follow the counter's analog output."""
        self._waveform = constant(0, abs(voltage_v))
        self._rod = RodVoltage(abs(voltage_v))
        self._amplifier = amplifier
        self.highest_v = max(self.highest_v, abs(voltage_v))

    def set_voltage(self, time_s: float, voltage_v: float) -> None:
        """Command a voltage, and ignore the counter's analog output from now on."""
        self._amplifier = None
        self._follow(constant(time_s, abs(voltage_v)))

    def follow_analog(self, time_s: float, amplifier: Callable[[float], float]) -> None:
        """Follow the counter's analog output. `amplifier` converts control volts to rod volts."""
        self._amplifier = amplifier
        self.set_analog_output(self._analog.remaining(time_s))

    def set_analog_output(self, waveform: Waveform) -> None:
        """Record the counter's new analog output, and follow it if the supply is set to."""
        self._analog = waveform
        if self._amplifier:
            rod_v = np.array([self._amplifier(volts) for volts in waveform.volts.tolist()], float)
            self._follow(Waveform(waveform.start_s, np.abs(rod_v)))

    def count(self, starts_ms: range) -> Counts:
        """Count in periods that start at these Unix times and last for the range's step."""
        particles, pulses = self.expected(starts_ms)
        live = np.divide(pulses, particles, out=np.ones_like(pulses), where=pulses > 0)
        return Counts(poisson(pulses, self._seed, starts_ms).tolist(), live.tolist())

    def expected(self, starts_ms: range) -> tuple[Floats, Floats]:
        """Return the expected numbers of detectable particles and of pulses, in each period."""
        hardware = self.hardware
        thinning = math.ceil(starts_ms.step / _FINELY_SAMPLED_MS)
        slices = math.ceil(starts_ms.step / (_SLICE_MS * thinning))
        slice_ms = starts_ms.step / slices
        middles_ms = starts_ms.start + slice_ms * np.arange(0.5, slices * len(starts_ms))
        exit_s = middles_ms / 1000 - hardware.delay_s
        residence_s = hardware.residence_s
        modes_cm3, pressure_hpa = self._inlet(exit_s - residence_s, thinning)
        shares = interpolated_shares(hardware, self._rod.mean_v(exit_s, residence_s), pressure_hpa)
        # The street's numbers are per volume at 20 °C and 1013.25 hPa; the optics take actual air.
        standard_cm3_s = pressure_hpa * (
            hardware.counted_cm3_s * 293.15 / (1013.25 * hardware.temperature_k)
        )
        per_s = (modes_cm3 * shares).sum(axis=1) * standard_cm3_s
        # The dead time is paralysable: every particle restarts it, whether counted or not.
        rates = np.array((per_s, per_s * np.exp(per_s * -hardware.dead_time_s)))
        particles, pulses = rates.reshape(2, -1, slices).sum(axis=2) * (slice_ms / 1000)
        return particles, pulses

    def _inlet(self, times_s: Floats, every_s: int) -> tuple[Floats, Floats]:
        """Return the modes' concentrations and the pressure at ascending times.

        The street is sampled at multiples of `every_s` and interpolated, so the result does not
        depend on how the times are split between calls.
        """
        positions = times_s / every_s
        first, last = (math.floor(positions[end] / _SAMPLES_AT_ONCE) for end in (0, -1))
        samples = self._samples(first, last, every_s)
        fraction, whole = np.modf(positions - first * _SAMPLES_AT_ONCE)
        rows = whole.astype(np.intp)
        before, after = samples.take(rows, axis=0), samples.take(rows + 1, axis=0)
        between = before + (after - before) * fraction[:, None]
        return between[:, 1:], between[:, 0]

    def _sample_air(self, first: int, last: int, every_s: int) -> Floats:
        """Return the pressure and the modes, with a row for each sample in a range of batches."""
        numbers = np.arange(first * _SAMPLES_AT_ONCE, (last + 1) * _SAMPLES_AT_ONCE + 1.0)
        air = self._air(every_s * numbers)
        samples = np.zeros((len(numbers), 1 + len(MODES)))
        for column, values in enumerate((air.pressure_hpa, *air.modes_cm3)):
            samples[:, column] = values
        return samples

    def _follow(self, waveform: Waveform) -> None:
        self.advance(waveform.start_s)
        self._waveform = waveform
        self._rod.follow(waveform)
        self.highest_v = max(self.highest_v, float(waveform.volts.max()))
