"""The valves and the measuring cell of a gas analyser, which all the protocols share."""

import math
import unicodedata
from collections.abc import Callable
from dataclasses import replace

from kerbwatch.simulation.instruments import AirSource, check_choice
from kerbwatch.simulation.noise import Noise
from kerbwatch.simulation.street import Air

MODES = ("sample", "zero", "span")
GASES = ("no", "no2", "nox", "co", "o3")
UNITS = ("ppb", "ppm", "ug/m3", "mg/m3")

_FLUSH_S = 10.0
_FLUSHED_AFTER_S = 20 * _FLUSH_S
_MAX_OVERWRITES = 1000
_ZERO_AIR = Air(0.0, 0.0, 0.0, 0.0, 20.0, 1013.25, 0.0, 0.0, 0.0)
# The span gas of a NOx analyser is pure NO.
_CHECK_GASES = {
    "zero": _ZERO_AIR,
    "span": replace(_ZERO_AIR, no_ppb=400.0, co_ppm=8.0, o3_ppb=200.0),
}
# In ppb, and in ppm for CO.
_NOISE_FLOOR = {"no": 0.2, "nox": 0.2, "co": 0.02, "o3": 0.3}
_G_MOL = {"no": 30.0061, "no2": 46.0055, "nox": 46.0055, "co": 28.0101, "o3": 47.9982}
_L_MOL = 24.0551  # at 20 °C and 1013.25 hPa


def plain_unit(text: str) -> str:
    """Return a unit of the station file in the spelling of `UNITS`: "µg/m³" becomes "ug/m3"."""
    return unicodedata.normalize("NFKC", text).lower().replace("\u03bc", "u")


class GasBench:
    """A cell that is fed with sample air, zero air or span gas, and starts on sample air.

    Tests may set `mode`, `has_valves`, `gain` and `zero_drift`. `zero_drift` is in ppb, or in ppm
    for CO. `overwrites` lists the commands that would change the stored calibration or save
    settings, even those that were refused.

    `air` already has the errors that the station file gives the analyser. `measured_gas` applies
    the same errors to zero air and span gas at a given time, so that a check sees them.
    """

    def __init__(
        self, air: AirSource, seed: int, noise_name: Callable[[str], str], *, noisy: bool = True
    ) -> None:
        self.gain = 1.0
        self.zero_drift = 0.0
        self.measured_gas: Callable[[Air, float], Air] = lambda gas, time_s: gas
        self.has_valves = True
        self.overwrites: list[str] = []
        self._air = air
        self._noise = {gas: Noise(seed, noise_name(gas)) for gas in _NOISE_FLOOR}
        self._noisy = noisy
        self._mode = "sample"
        self._inflow = "sample"  # follows `mode` at the next call of `advance`
        self._switched_s = -math.inf
        self._mixture_at_switch = dict.fromkeys(MODES, 0.0)

    @property
    def mode(self) -> str:
        return self._mode

    @mode.setter
    def mode(self, mode: str) -> None:
        check_choice("mode", mode, MODES)
        self._mode = mode

    def advance(self, time_s: float) -> None:
        """Start flushing the cell at this time, if `mode` has changed since the last call."""
        if self._inflow != self._mode:
            self._mixture_at_switch = self._mixture(time_s)
            self._inflow, self._switched_s = self._mode, time_s

    def switch(self, mode: str, time_s: float) -> bool:
        """Carry out a remote valve command. Return False if the analyser has no valves."""
        if self.has_valves:
            self.mode = mode
            self.advance(time_s)
        return self.has_valves

    def record_overwrite(self, command: str) -> None:
        if len(self.overwrites) < _MAX_OVERWRITES:
            self.overwrites.append(command)

    def read(self, gas: str, unit: str, time_s: float) -> float:
        """Return what the analyser shows. Masses are at 20 °C, and NOx counts as NO2."""
        check_choice("unit", unit, UNITS)
        self.advance(time_s)
        if gas == "no2":
            # Chemiluminescence finds NO2 by difference, so a zero drift cancels in it.
            value = self._measure("nox", time_s) - self._measure("no", time_s)
        else:
            value = self._measure(gas, time_s)
        if unit.endswith("/m3"):
            value *= _G_MOL[gas] / _L_MOL
        if gas == "co":
            return value * 1000 if unit in ("ppb", "ug/m3") else value
        return value / 1000 if unit in ("ppm", "mg/m3") else value

    def _mixture(self, time_s: float) -> dict[str, float]:
        """Return the fractions of sample air, zero air and span gas in the cell."""
        since_s = max(time_s - self._switched_s, 0)
        remaining = math.exp(-since_s / _FLUSH_S) if since_s < _FLUSHED_AFTER_S else 0.0
        mixture = {mode: remaining * share for mode, share in self._mixture_at_switch.items()}
        mixture[self._inflow] += 1 - remaining
        return mixture

    def _measure(self, gas: str, time_s: float) -> float:
        """Return the response to a gas in ppb, or in ppm for CO, with gain, drift and noise."""
        mixture = self._mixture(time_s)
        in_cell = mixture["sample"] * _concentration(self._air(time_s), gas)
        for mode, check_gas in _CHECK_GASES.items():
            if mixture[mode]:
                in_cell += mixture[mode] * _concentration(self.measured_gas(check_gas, time_s), gas)
        value = self.gain * in_cell + self.zero_drift
        if self._noisy:
            value += math.hypot(_NOISE_FLOOR[gas], 0.005 * value) * self._noise[gas].white(time_s)
        return value


def _concentration(air: Air, gas: str) -> float:
    """Return a gas's concentration in ppb, or in ppm for CO."""
    nox_ppb = air.no_ppb + air.no2_ppb
    return {"no": air.no_ppb, "nox": nox_ppb, "co": air.co_ppm, "o3": air.o3_ppb}[gas]
