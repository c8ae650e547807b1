"""A wind sensor streaming NMEA 0183 MWV sentences."""

from functools import reduce
from operator import xor

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.anemometer import KMH_PER_MS, KNOTS_PER_MS, Anemometer

_PER_MS = {"M": 1.0, "N": KNOTS_PER_MS, "K": KMH_PER_MS}


class NmeaWind:
    """The sensor. Its angles are relative to its north mark.

    It writes whole degrees and the speed with two decimals, or with `tenths` one decimal of each.
    Tests may set `valid` to False to get sentences with the status V (void).
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        north_offset_deg: float = 0.0,
        unit: str = "M",
        talker: str = "WI",
        tenths: bool = False,
        noisy: bool = True,
    ) -> None:
        check_choice("unit", unit, _PER_MS)
        if not (len(talker) == 2 and talker.isascii() and talker.isalnum()):
            raise ValueError(f'talker must be two characters such as "WI", not "{talker}"')
        self.valid = True
        self._air = air
        self._anemometer = Anemometer(seed, "nmea", north_offset_deg, noisy)
        self._unit = unit
        self._talker = talker
        self._tenths = tenths

    def receive(self, data: bytes, time_s: float) -> bytes:
        """Ignore the host: an NMEA talker accepts no commands."""
        return b""

    def emit(self, time_s: float) -> bytes:
        """Return exactly one sentence."""
        angle, speed = self._measure(time_s) if self.valid else ("", "")
        status = "A" if self.valid else "V"
        body = f"{self._talker}MWV,{angle},R,{speed},{self._unit},{status}".encode()
        return b"$%s*%02X\r\n" % (body, reduce(xor, body))

    def _measure(self, time_s: float) -> tuple[str, str]:
        wind = self._anemometer.measure(self._air(time_s), time_s)
        speed = wind.speed_ms * _PER_MS[self._unit]
        if self._tenths:
            return f"{wind.direction_deg(1):05.1f}", f"{speed:05.1f}"
        return f"{wind.direction_deg():03.0f}", f"{speed:06.2f}"


def _create(setup: Setup) -> NmeaWind:
    return NmeaWind(setup.air, setup.seed, north_offset_deg=setup.settings.north_offset_deg)


SIMULATORS = {"nmea-mwv": _create}
