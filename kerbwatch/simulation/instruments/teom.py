"""A TEOM 1400a or 1400ab that is set to the AK protocol."""

import math
import re
from operator import attrgetter
from statistics import fmean

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.noise import Noise

_SIZES = ("pm10", "pm25", "pm1")
_MAX_FRAME_BYTES = 64
_REQUEST = re.compile(r"([A-Z]{4})(.*)", re.DOTALL)
_REGISTER = re.compile(r" K0 ([1-9][0-9]*)")
_POINTS = 10
# The seconds that each concentration covers. Registers 59 and 60 are unconfirmed.
_AVERAGING_S = {8: 300, 57: 1800, 58: 3600, 59: 8 * 3600, 60: 24 * 3600}
_MAIN_M3_H = 0.18
_K0_G_S2 = 13_000
_CLEAN_HZ = 250.0
# Registers 25 and 27 and the values of both flows are unconfirmed; the other values are chosen.
_CONSTANT_REGISTERS = {
    13: "0.030",
    25: "50.00",
    26: "50.00",
    27: "50.00",
    35: "25",
    39: "3.00",
    40: "13.67",
}


class Teom1400:
    """A monitor for the PM fraction `size`. Tests may set `status` and `mode`.

    Neither of those changes the mass. It reports per volume at `reference_c` and `reference_hpa`,
    or per ambient volume if `reference_c` is None. With `factory_adjusted` it reports 1.03 × value
    + 3 µg/m³.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        size: str = "pm10",
        station: str = "4",
        reference_c: float | None = 25.0,
        reference_hpa: float = 1013.25,
        factory_adjusted: bool = False,
        line_end: bytes = b"\r\n",
        noisy: bool = True,
    ) -> None:
        check_choice("size", size, _SIZES)
        if len(station) != 1 or not station.isascii():
            raise ValueError(f'station must be one ASCII character, not "{station}"')
        self.status = 0
        self.mode = 4
        self.overwrites: list[str] = []
        self._air = air
        self._mass_of = attrgetter(f"{size}_ug_m3")
        self._station = station
        self._reference = None if reference_c is None else (reference_c, reference_hpa)
        self._factory_adjusted = factory_adjusted
        self._line_end = line_end
        self._serial_number = 20_000 + seed % 10_000
        self._noise = Noise(seed, "teom") if noisy else None
        self._pending = b""
        self._mass_ug = 0.0
        self._weighed_s: float | None = None

    def receive(self, data: bytes, time_s: float) -> bytes:
        *frames, self._pending = map(_from_last_start, (self._pending + data).split(b"\x03"))
        return b"".join(self._answer(frame[1:].decode("latin-1"), time_s) for frame in frames)

    def emit(self, time_s: float) -> bytes:
        return b""

    def _answer(self, frame: str, time_s: float) -> bytes:
        request = _REQUEST.fullmatch(frame[1:])
        if not request or frame[0] != self._station:
            return b""
        function, rest = request.groups()
        if not function.startswith("A"):  # unconfirmed: only the A functions are read-only
            self.overwrites.append(frame)
        register = _REGISTER.fullmatch(rest) if function == "AREG" else None
        value = self._read(int(register[1]), time_s) if register else None
        body = f"{register[1]} {value}" if register and value else "SE"  # syntax error
        conditions = min(self.status.bit_count(), 9)  # unconfirmed: one bit for each condition
        return f"\x02{self._station}{function} {conditions} {body}\x03".encode() + self._line_end

    def _read(self, register: int, time_s: float) -> str | None:
        """Return the text of a register, or None if there is no such register."""
        match register:
            case _ if register in _AVERAGING_S:
                return f"{self._reported_ug_m3(time_s, _AVERAGING_S[register]):.1f}"
            case 7:  # mass rate
                return f"{self._mean_ug_m3(time_s, _AVERAGING_S[8], None) * _MAIN_M3_H:.2f}"
            case 9:
                return f"{self._weigh_ug(time_s):.2f}"
            case 12:  # the frequency of the tapered element
                return f"{(_CLEAN_HZ**-2 + self._weigh_ug(time_s) / 1e6 / _K0_G_S2) ** -0.5:.5f}"
            case 14:  # unconfirmed
                return str(self.mode)
            case 41:
                return str(self.status)
            case 42:
                return str(_K0_G_S2)
            case 63:
                return str(self._serial_number)
            case 130:
                return f"{self._air(time_s).temperature_c:.1f}"
            case 131:
                return f"{self._air(time_s).pressure_hpa / 1013.25:.3f}"
        return _CONSTANT_REGISTERS.get(register)

    def _reported_ug_m3(self, time_s: float, span_s: float) -> float:
        value = self._mean_ug_m3(time_s, span_s, self._reference)
        if self._noise:
            # Smoothed like the signal, so that quick polls do not average it away.
            value += math.sqrt(_AVERAGING_S[8] / span_s) * self._noise.smooth(time_s, span_s)
        return 1.03 * value + 3 if self._factory_adjusted else value  # unconfirmed

    def _weigh_ug(self, time_s: float) -> float:
        """Return the mass collected since it was first asked for."""
        span_s = 0.0 if self._weighed_s is None else max(time_s - self._weighed_s, 0.0)
        self._mass_ug += self._mean_ug_m3(time_s, span_s, None) * _MAIN_M3_H * span_s / 3600
        self._weighed_s = time_s
        return self._mass_ug

    def _mean_ug_m3(self, end_s: float, span_s: float, state: tuple[float, float] | None) -> float:
        """Return the mean per volume at a temperature and pressure, or at the ambient ones."""
        values = []
        for point in range(_POINTS):
            air = self._air(end_s - span_s * (point + 0.5) / _POINTS)
            celsius, hpa = state or (air.temperature_c, air.pressure_hpa)
            values.append(self._mass_of(air) * hpa / 1013.25 * 293.15 / (celsius + 273.15))
        return fmean(values)


def _from_last_start(data: bytes) -> bytes:
    """Return the last STX and as much after it as the buffer holds, or nothing without one."""
    start = data.rfind(b"\x02")
    return data[start : start + _MAX_FRAME_BYTES] if start >= 0 else b""


def _create(setup: Setup) -> Teom1400:
    settings = setup.settings
    return Teom1400(
        setup.air,
        setup.seed,
        size=settings.quantities[0],
        station=settings.station,
        reference_c=settings.reference.get("sample_temperature"),
        reference_hpa=settings.reference.get("sample_pressure", 1013.25),
    )


SIMULATORS = {"thermo-teom1400": _create}
