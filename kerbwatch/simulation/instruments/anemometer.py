"""The measurement of a sonic anemometer, relative to its own north mark."""

import math
from typing import NamedTuple

from kerbwatch.simulation.noise import Noise
from kerbwatch.simulation.street import Air

KNOTS_PER_MS = 3600 / 1852
MPH_PER_MS = 3600 / 1609.344
KMH_PER_MS = 3.6


class Wind(NamedTuple):
    """The measured wind components and the sonic temperature."""

    from_east_ms: float
    from_north_ms: float
    up_ms: float
    sonic_c: float

    @property
    def speed_ms(self) -> float:
        return math.hypot(self.from_east_ms, self.from_north_ms)

    def direction_deg(self, decimals: int = 0) -> float:
        """Return the direction that the wind comes from, rounded so that 360 becomes 0."""
        angle_rad = math.atan2(self.from_east_ms, self.from_north_ms)
        return round(math.degrees(angle_rad), decimals) % 360

    def towards_ms(self, point: str) -> float:
        """Return how fast the air moves towards "north", "east", "south" or "west"."""
        from_ms = self.from_north_ms if point in ("north", "south") else self.from_east_ms
        return -from_ms if point in ("north", "east") else from_ms


class Anemometer:
    """A sensor whose north mark points to `north_offset_deg`. `name` selects its noise."""

    def __init__(self, seed: int, name: str, north_offset_deg: float, noisy: bool) -> None:
        self._noise = [Noise(seed, f"{name} {part}") for part in ("east", "north", "up", "sound")]
        self._north_offset_deg = north_offset_deg
        self._noisy = noisy

    def measure(self, air: Air, time_s: float) -> Wind:
        """Return the wind in the sensor's own axes, with noise."""
        east, north, up, sound = [
            noise.white(time_s) if self._noisy else 0.0 for noise in self._noise
        ]
        # Noise is added to each component, so the direction is less certain in a light wind.
        angle_rad = math.radians(air.wind_direction_deg - self._north_offset_deg)
        return Wind(
            from_east_ms=air.wind_speed_ms * math.sin(angle_rad) + 0.01 * east,
            from_north_ms=air.wind_speed_ms * math.cos(angle_rad) + 0.01 * north,
            up_ms=air.wind_up_ms + 0.01 * up,
            # Water vapour would add about 1 K to a real sonic temperature. That is left out.
            sonic_c=air.temperature_c + 0.03 * sound,
        )
