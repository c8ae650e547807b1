"""A Gill WindSonic, WindObserver or WindMaster streaming polar frames in m/s."""

import math
from functools import reduce
from operator import xor

from kerbwatch.simulation.instruments import AirSource
from kerbwatch.simulation.noise import Noise

# Node letter, and the status when all is well: the WindObserver has its heating enabled.
_MODELS = {"windsonic": ("Q", "00"), "windobserver": ("A", "60"), "windmaster": ("Q", "00")}
# 03 and 05 to 07 occur only on the WindMaster, and their meaning is unconfirmed.
_FAILING = frozenset({"01", "02", "03", "04", "05", "06", "07", "08", "09", "10"})
_CALM_MS = 0.05
# Speed of sound squared over sonic temperature, as real frames have it.
_SOUND_M2_S2_K = 402.8


class GillSonic:
    """Its north mark points to `north_offset_deg`. `status` may be set; None means healthy."""

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "windsonic",
        north_offset_deg: float = 0.0,
        noisy: bool = True,
    ) -> None:
        if model not in _MODELS:
            raise ValueError(f'unknown model "{model}"; use one of {", ".join(_MODELS)}')
        self.status: str | None = None
        self._air = air
        self._model = model
        self._north_offset_deg = north_offset_deg
        self._noise = [Noise(seed, f"gill {name}") for name in ("east", "north", "up", "sound")]
        self._noisy = noisy

    def receive(self, data: bytes, time_s: float) -> bytes:
        """Ignore the host: neither polling nor the configuration mode is simulated."""
        return b""

    def emit(self, time_s: float) -> bytes:
        """Return exactly one frame."""
        node, healthy = _MODELS[self._model]
        status = self.status or healthy
        wind, sound = self._measure(time_s)
        if status in _FAILING:
            wind, sound = [""] * len(wind), [""] * len(sound)
        body = "".join(f"{field}," for field in (node, *wind, "M", *sound, status)).encode()
        return b"\x02%s\x03%02X\r\n" % (body, reduce(xor, body))

    def _measure(self, time_s: float) -> tuple[list[str], list[str]]:
        """Return the fields that stand before the unit, and those after it."""
        air = self._air(time_s)
        east, north, up, sound = [
            noise.white(time_s) if self._noisy else 0.0 for noise in self._noise
        ]
        # The noise belongs to the axes, so the direction gets less certain as the wind drops.
        angle_rad = math.radians(air.wind_direction_deg - self._north_offset_deg)
        east_ms = air.wind_speed_ms * math.sin(angle_rad) + 0.01 * east
        north_ms = air.wind_speed_ms * math.cos(angle_rad) + 0.01 * north
        speed_ms = round(math.hypot(east_ms, north_ms), 2)
        direction_deg = round(math.degrees(math.atan2(east_ms, north_ms))) % 360
        wind = [f"{direction_deg:03d}" if speed_ms >= _CALM_MS else "", f"{speed_ms:06.2f}"]
        if self._model == "windmaster":
            wind.append(f"{air.wind_up_ms + 0.01 * up:+07.2f}")
        if self._model != "windobserver":
            return wind, []
        # The simulated air is dry, so its sonic temperature is its temperature.
        sonic_c = air.temperature_c + 0.03 * sound
        sound_ms = math.sqrt(_SOUND_M2_S2_K * (sonic_c + 273.15))
        return wind, [f"{sound_ms:+07.2f}", f"{sonic_c:+07.2f}"]
