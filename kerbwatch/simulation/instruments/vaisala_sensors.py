"""What a Vaisala WXT measures, under its own keys, in m/s, °C, hPa and mm."""

import math

from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.instruments.anemometer import Anemometer
from kerbwatch.simulation.noise import Noise

_RAIN_STEP_S = 10
# After a long jump of the clock the steps get longer, so that there are never more than this.
_MAX_RAIN_STEPS = 1000
_EXTREMES_S = 3
# It never hails and the heater is off. The voltages are those of a real line.
_CONSTANT = {"Hc": 0.0, "Hd": 0.0, "Hi": 0.0, "Hp": 0.0, "Vh": 0.0, "Vs": 15.2, "Vr": 3.498}


class WxtSensors:
    """The sensors of a WXT, with its running totals of rain."""

    def __init__(self, air: AirSource, seed: int, north_offset_deg: float, noisy: bool) -> None:
        self._air = air
        self._anemometer = Anemometer(seed, "wxt", north_offset_deg, noisy)
        self._noise = [Noise(seed, f"wxt {key}") for key in ("Ta", "Ua", "Pa")]
        self._noisy = noisy
        self._collected_until_s: float | None = None
        self._rain_mm = self._rain_s = self._peak_mm_h = 0.0

    def reset_rain(self) -> None:
        self._rain_mm = self._rain_s = 0.0

    def reset_peak(self) -> None:
        self._peak_mm_h = 0.0

    def collect_rain(self, time_s: float) -> None:
        """Add the rain that fell since the last call."""
        start_s, self._collected_until_s = self._collected_until_s, time_s
        if start_s is None or time_s <= start_s:
            return
        steps = min(math.ceil((time_s - start_s) / _RAIN_STEP_S), _MAX_RAIN_STEPS)
        step_s = (time_s - start_s) / steps
        for step in range(steps):
            rain_mm_h = self._air(start_s + (step + 0.5) * step_s).rain_mm_h
            if rain_mm_h > 0:
                self._rain_mm += rain_mm_h * step_s / 3600
                self._rain_s += step_s
                self._peak_mm_h = max(self._peak_mm_h, rain_mm_h)

    def read(self, time_s: float) -> dict[str, float]:
        """Return every value, under the WXT's two-letter key."""
        air = self._air(time_s)
        ta, ua, pa = [noise.white(time_s) if self._noisy else 0.0 for noise in self._noise]
        self._peak_mm_h = max(self._peak_mm_h, air.rain_mm_h)
        return {
            **self._wind(time_s),
            "Ta": air.temperature_c + 0.05 * ta,
            "Ua": min(max(air.rh_percent + 0.2 * ua, 0.0), 100.0),
            "Pa": air.pressure_hpa + 0.05 * pa,
            "Rc": self._rain_mm,
            "Rd": self._rain_s,
            "Ri": air.rain_mm_h,
            "Rp": self._peak_mm_h,
            "Th": air.temperature_c + 0.2,
            **_CONSTANT,
        }

    def _wind(self, time_s: float) -> dict[str, float]:
        """Return the present wind as the mean, so that it can be compared with the street's."""
        times_s = [time_s - ago_s for ago_s in range(_EXTREMES_S)]
        winds = [self._anemometer.measure(self._air(t), t) for t in times_s]
        speeds_ms = [wind.speed_ms for wind in winds]
        mean_deg = winds[0].direction_deg()
        turns_deg = [(wind.direction_deg() - mean_deg + 180) % 360 - 180 for wind in winds]
        return {
            "Dn": (mean_deg + min(turns_deg)) % 360,
            "Dm": mean_deg,
            "Dx": (mean_deg + max(turns_deg)) % 360,
            "Sn": min(speeds_ms),
            "Sm": speeds_ms[0],
            "Sx": max(speeds_ms),
        }
