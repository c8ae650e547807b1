"""A TSI 3783 or 3786 water-based condensation particle counter."""

import re
from datetime import UTC, datetime

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.lines import LineBuffer
from kerbwatch.simulation.instruments.tsi_cpc import Optics
from kerbwatch.simulation.noise import Noise

# Counted flow in L/min, the command that reads a D record, and the modes that SM is known to take.
_MODELS = {"3783": (0.12, "RDD", "0"), "3786": (0.3, "RRD", "01234")}
_DEAD_TIME_S = 1.852e-6  # gives the live time of the example in the 3786's manual
_OVER_RANGE = 0x80  # on the 3783; the bits of the 3786 are not known
_LIMIT_CM3 = 1e6  # of the 3783, unconfirmed
_MAX_TENTHS = 36_000
_MAX_BACKLOG = 60
_INTEGER = re.compile(r"[0-9]+")


class WaterCpc:
    """A counter that reports particles per actual volume. Tests may set `flags`.

    It starts out sending a D record every second, as an earlier program may have left it. The
    sources differ on whether `record_command` is "RRD" or "RDD", and the one that is not chosen is
    refused.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "3783",
        sample_temperature_c: float = 20.0,
        record_command: str | None = None,
        noisy: bool = True,
    ) -> None:
        check_choice("model", model, _MODELS)
        if record_command not in (None, "RRD", "RDD"):
            raise ValueError(f'record_command must be "RRD" or "RDD", not "{record_command}"')
        self.flags = 0
        self.overwrites: list[str] = []
        self._air = air
        self._model = model
        flow_lpm, usual_command, modes = _MODELS[model]
        self._record_command = record_command or usual_command
        self._modes = set(modes)
        noise = Noise(seed, "water cpc") if noisy else None
        self._optics = Optics(air, noise, flow_lpm, sample_temperature_c, _DEAD_TIME_S)
        self._lines = LineBuffer()
        self._mode = 2
        self._period_tenths = 10
        self._last_reported_period: int | None = None
        self._clock_offset_s = 0.0

    def receive(self, data: bytes, time_s: float) -> bytes:
        return "".join(
            f"{self._answer(line, time_s)}\r" for line in self._lines.feed(data)
        ).encode()

    def emit(self, time_s: float) -> bytes:
        """Return the records of the periods that ended since the last call, up to the latest 60."""
        latest = self._period(time_s)
        first = latest if self._last_reported_period is None else self._last_reported_period + 1
        if self._mode == 0 or latest < first:
            return b""
        self._last_reported_period = latest
        # Modes 1 and 3 report one period and then stop. Modes 3 and 4 add a status record.
        once = self._mode in (1, 3)
        due = range(first, latest + 1)
        status = f"{self._status(time_s)}\r" if self._mode >= 3 else ""
        periods = due[:1] if once else due[-_MAX_BACKLOG:]
        text = "".join(f"{self._record(period)}\r{status}" for period in periods)
        if once:
            self._mode = 0
        return text.encode()

    def _answer(self, command: str, time_s: float) -> str:
        name, *values = command.split(",")
        scanning = name == "SM" and values[:1] in (["5"], ["6"])
        if scanning or (name.startswith("S") and name != "SM"):
            self.overwrites.append(command)
        match [name, *values], self._model:
            case _ if command == self._record_command:
                return self._record(self._period(time_s))
            case ["RRS"], _:  # unconfirmed for the 3783
                return self._status(time_s)
            case ["RD"], "3786":
                return _scientific(self._pn_cm3(self._period(time_s))).upper()
            case ["RV"], "3786":
                return "Model 3786 Ver 1.00 S/N 86000001"  # unconfirmed: the layout of a 377x
            case ["RIE"], "3783":
                return f"{self._flags(self._pn_cm3(self._period(time_s))):X}"
            case ["SM", mode, tenths], _ if mode in self._modes and _INTEGER.fullmatch(tenths):
                if 1 <= int(tenths) <= _MAX_TENTHS:
                    self._mode, self._period_tenths = int(mode), int(tenths)
                    self._last_reported_period = self._period(time_s)
                    return "OK"
            case ["SR", *_], "3783":
                return self._set_clock(command, time_s)
        return "ERROR"

    def _set_clock(self, command: str, time_s: float) -> str:
        try:
            moment = datetime.strptime(command, "SR,%Y,%m,%d,%H,%M,%S").replace(tzinfo=UTC)
        except ValueError:
            return "ERROR"
        if not 2000 <= moment.year < 2100:  # near the year 9999 `datetime` would overflow
            return "ERROR"
        self._clock_offset_s = moment.timestamp() - time_s
        return "OK"

    def _period(self, time_s: float) -> int:
        """Return the number of the last averaging period that has ended."""
        return round(time_s * 1000) // (100 * self._period_tenths)

    def _pn_cm3(self, period: int) -> float:
        return self._optics.pn_cm3(period * self._period_tenths / 10, self._period_tenths / 10)

    def _flags(self, pn_cm3: float) -> int:
        return self.flags | (_OVER_RANGE if self._model == "3783" and pn_cm3 > _LIMIT_CM3 else 0)

    def _record(self, period: int) -> str:
        pn_cm3, elapsed_s = self._pn_cm3(period), self._period_tenths / 10
        live_s = round(elapsed_s * self._optics.live_fraction(pn_cm3), 3)
        counts = pn_cm3 * self._optics.flow_cm3_s * live_s
        counted = (
            f"{self._flags(pn_cm3):X},{_scientific(pn_cm3)},{elapsed_s:.1f},{live_s:.3f},"
            f"{counts:.0f}"
        )
        if self._model == "3786":
            return f"D,{self._mode},{counted},0,308"
        end = datetime.fromtimestamp(period * self._period_tenths / 10 + self._clock_offset_s, UTC)
        return f"D,{end:%Y/%m/%d,%H:%M:%S},{counted},140,,850,60"  # the millivolts are chosen

    def _status(self, time_s: float) -> str:
        pressure_hpa = self._air(time_s).pressure_hpa
        if self._model == "3786":
            return f"S,300,{pressure_hpa:.0f},12.0,75.0,75.0"
        return f"S,{pressure_hpa:.0f},20.0,60.0,60.0,20.0,124.0"


def _scientific(value: float) -> str:
    """Return three digits and a bare exponent, as in 2.27e3."""
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"


def _create(setup: Setup) -> WaterCpc:
    celsius = setup.settings.sample_temperature_c
    return WaterCpc(setup.air, setup.seed, model=setup.variant, sample_temperature_c=celsius)


SIMULATORS = {f"tsi-{model}": _create for model in _MODELS}
