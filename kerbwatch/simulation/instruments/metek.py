"""A Metek USA-1 streaming x, y, z and the sonic temperature."""

from kerbwatch.simulation.instruments import AirSource, Setup
from kerbwatch.simulation.instruments.anemometer import Anemometer

_POINTS = ("north", "east", "south", "west")


class MetekUsa1:
    """The anemometer. `axes` gives the directions of positive x and y, from its north mark.

    Tests may set `heater`: "M" is off, "H" is on, and "D" is switched on but faulty.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        north_offset_deg: float = 0.0,
        axes: tuple[str, str] = ("north", "east"),  # The real axes are unconfirmed.
        noisy: bool = True,
    ) -> None:
        if len(axes) != 2 or not (set(axes) & {"north", "south"} and set(axes) & {"east", "west"}):
            raise ValueError(
                f"axes must be two of {', '.join(_POINTS)} at a right angle, not {axes}"
            )
        self.heater = "M"
        self._air = air
        self._anemometer = Anemometer(seed, "metek", north_offset_deg, noisy)
        self._axes = axes

    def receive(self, data: bytes, time_s: float) -> bytes:
        """Ignore the host: no source gives the commands."""
        return b""

    def emit(self, time_s: float) -> bytes:
        """Return exactly one line, in cm/s and hundredths of a degree Celsius."""
        wind = self._anemometer.measure(self._air(time_s), time_s)
        values = (*map(wind.towards_ms, self._axes), wind.up_ms, wind.sonic_c)
        x, y, z, t = (round(100 * value) for value in values)
        return f"{self.heater}:x ={x:6d} y ={y:6d} z ={z:6d} t ={t:6d}\r\n".encode()


def _create(setup: Setup) -> MetekUsa1:
    axes, offset_deg = setup.settings.axes, setup.settings.north_offset_deg
    return MetekUsa1(setup.air, setup.seed, axes=axes, north_offset_deg=offset_deg)


SIMULATORS = {"metek-usa1": _create}
