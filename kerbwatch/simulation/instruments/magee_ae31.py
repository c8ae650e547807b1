"""A Magee AE31 Aethalometer in dataline mode."""

import math
from datetime import UTC, datetime
from statistics import fmean

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.noise import Noise

WAVELENGTHS_NM = (370, 470, 520, 590, 660, 880, 950)
_POINTS = 6
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNITS = ("ng/m3", "ug/m3")
_ADVANCE_AT_ATN = 100  # at 370 nm
# These three are chosen.
_FLOW_LPM = 4.0
_SPOT_M2 = 1.67e-4
_NOISE_UG_M3 = 0.03  # over five minutes


def mean_bc_ug_m3(air: AirSource, end_s: float, span_s: float, reference_c: float) -> float:
    """Return the mean black carbon of a period, per volume at `reference_c` and 1013.25 hPa."""
    times_s = (end_s - span_s * (point + 0.5) / _POINTS for point in range(_POINTS))
    return fmean(air(time_s).bc_ug_m3 for time_s in times_s) * 293.15 / (reference_c + 273.15)


class Ae31:
    """The Aethalometer. Each channel shows the true BC / (1 + `loading_k` × attenuation).

    Three things are unconfirmed: that loading is not compensated, that no lines are sent during the
    `advance_s` of a tape advance, and the `line_end`.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        timebase_s: int = 300,
        unit: str = "ng/m3",
        instrument_number: int | None = 337,
        reference_c: float = 20.0,
        loading_k: float = 0.005,
        advance_s: float = 600.0,
        line_end: bytes = b"\r\n",
        noisy: bool = True,
    ) -> None:
        check_choice("unit", unit, _UNITS)
        if timebase_s <= 0:
            raise ValueError(f"timebase_s must be positive, not {timebase_s}")
        if loading_k < 0:
            raise ValueError(f"loading_k must not be negative, as {loading_k} is")
        self.overwrites: list[str] = []  # stays empty, since it takes no commands
        self._air = air
        self._timebase_s = timebase_s
        self._unit = unit
        self._number = [] if instrument_number is None else [f"{instrument_number:4d}"]
        self._reference_c = reference_c
        self._loading_k = loading_k
        self._advance_s = advance_s
        self._line_end = line_end
        self._noise = [Noise(seed, f"ae31 {nm}") for nm in WAVELENGTHS_NM]
        self._noise_ug_m3 = _NOISE_UG_M3 * math.sqrt(300 / timebase_s) if noisy else 0.0
        self._full_ug = _ADVANCE_AT_ATN * (1 + loading_k * _ADVANCE_AT_ATN / 2) / _atn_per_ug(370)
        self._spot_ug = 0.0
        self._sampled_until_s: float | None = None

    def receive(self, data: bytes, time_s: float) -> bytes:
        return b""

    def emit(self, time_s: float) -> bytes:
        """Return the line of the time base that ended last, once."""
        end_s = time_s // self._timebase_s * self._timebase_s
        start_s = end_s - self._timebase_s
        since_s = start_s if self._sampled_until_s is None else self._sampled_until_s
        if start_s < since_s:
            return b""
        if start_s > since_s:
            # The lines in between were not asked for, but the tape kept loading and advancing.
            self._deposit(start_s, start_s - since_s)
            self._spot_ug %= self._full_ug
        line = self._line(start_s, self._deposit(end_s, self._timebase_s))
        self._sampled_until_s = end_s
        if self._spot_ug >= self._full_ug:
            self._spot_ug = 0.0
            self._sampled_until_s += self._advance_s
        return line.encode() + self._line_end

    def _deposit(self, end_s: float, span_s: float) -> float:
        """Load the spot with a period's black carbon, and return its concentration."""
        bc_ug_m3 = mean_bc_ug_m3(self._air, end_s, span_s, self._reference_c)
        self._spot_ug += max(bc_ug_m3, 0.0) * _FLOW_LPM / 60_000 * span_s
        return bc_ug_m3

    def _attenuation(self, wavelength_nm: int) -> float:
        """Return the spot's attenuation, by solving d(ATN) = d(unloaded ATN) / (1 + k ATN)."""
        unloaded = self._spot_ug * _atn_per_ug(wavelength_nm)
        return 2 * unloaded / (1 + math.sqrt(1 + 2 * self._loading_k * unloaded))

    def _line(self, start_s: float, bc_ug_m3: float) -> str:
        values, signals = [], []
        for wavelength_nm, noise in zip(WAVELENGTHS_NM, self._noise, strict=True):
            atn = self._attenuation(wavelength_nm)
            shown = bc_ug_m3 / (1 + self._loading_k * atn)
            shown += self._noise_ug_m3 * noise.white(start_s)
            values.append(f"{round(shown * 1000):6d}" if self._unit == "ng/m3" else f"{shown:6.3f}")
            # A real line drops the leading zero of the beam, but not that of the zero signal.
            beam = f"{0.0213 + 1.25 * math.exp(-atn / 100):.4f}".removeprefix("0")
            signals.append(f" 0.0213,{beam:>7}, 0.0213, 2.4572, 1.00,{atn:7.3f}")
        start = datetime.fromtimestamp(start_s, UTC)
        stamp = f'"{start:%d}-{_MONTHS[start.month - 1]}-{start:%y}","{start:%H:%M}"'
        return ",".join([*self._number, stamp, *values, f"{_FLOW_LPM:5.1f}", *signals])


def _atn_per_ug(wavelength_nm: int) -> float:
    """Return the attenuation that a microgram gives on a clean spot."""
    return 100 * 14625 / wavelength_nm * 1e-6 / _SPOT_M2


def _create(setup: Setup) -> Ae31:
    return Ae31(
        setup.air,
        setup.seed,
        timebase_s=round(setup.interval_s),
        unit=setup.settings.unit,
        reference_c=setup.settings.reference["sample_temperature"],
        loading_k=setup.settings.loading_k,
    )


SIMULATORS = {"magee-ae31": _create}
