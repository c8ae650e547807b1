"""A TSI 3010, 3022A or 3025A condensation particle counter that samples ambient air."""

import math
import re

from kerbwatch.simulation.instruments import AirSource, Setup, check_choice
from kerbwatch.simulation.instruments.lines import LineBuffer
from kerbwatch.simulation.instruments.tsi_cpc import DEAD_TIME_S, Optics
from kerbwatch.simulation.noise import Noise

# Counted flow in L/min, then the condenser, saturator and optics in °C, which are chosen.
_MODELS = {
    "3010": (1.0, {"R1": 18.0, "R2": 35.0}),
    "3022a": (0.3, {"R1": 10.0, "R2": 35.0, "R3": 36.0}),
    "3025a": (0.03, {"R1": 10.0, "R2": 37.0, "R3": 39.0}),
}
_MILLIVOLTS = re.compile(r"V[0-9]+")


def status_reply(
    command: str, model: str, *, ready: bool, full: bool = True, vacuum: bool = True
) -> str:
    """Return the reply to a status command, or "ERROR" for any other command."""
    match command, model:
        case "R0", _:
            return "FULL" if full else "NOTFULL"
        case "R5", _:
            return "READY" if ready else "NOTREADY"
        case "RV", "3010":
            return "VAC" if vacuum else "LOVAC"
        case "I", "3022a" | "3025a":
            return "SIMULATED CALIBRATION"  # no real label is known
    return "ERROR"


class OlderCpc:
    """A counter that reports particles per actual volume.

    Tests may set `ready`, `full` and `vacuum`. The concentration of a 3022A or 3025A is corrected
    for coincidence. That of a 3010 is not, and counts never are.
    """

    def __init__(
        self,
        air: AirSource,
        seed: int = 0,
        *,
        model: str = "3010",
        sample_temperature_c: float = 20.0,
        dead_time_s: float = DEAD_TIME_S,
        noisy: bool = True,
    ) -> None:
        check_choice("model", model, _MODELS)
        self.ready = True
        self.full = True
        self.vacuum = True
        self.overwrites: list[str] = []
        self._model = model
        flow_lpm, self._temperatures_c = _MODELS[model]
        noise = Noise(seed, "older cpc") if noisy else None
        self._optics = Optics(air, noise, flow_lpm, sample_temperature_c, dead_time_s)
        self._lines = LineBuffer()

    def receive(self, data: bytes, time_s: float) -> bytes:
        return "".join(
            f"{self._answer(line, time_s)}\r" for line in self._lines.feed(data)
        ).encode()

    def emit(self, time_s: float) -> bytes:
        return b""

    def _answer(self, command: str, time_s: float) -> str:
        optics = self._optics
        second = math.floor(time_s)  # the display and RB change once a second
        match command, self._model:
            case "RD", "3010":
                return f"{optics.counts(second, 1.0) / optics.flow_cm3_s:.2f}"
            case "RD", _:
                return f"{optics.pn_cm3(second):.2f}"
            case "RB", "3010" | "3025a":
                return str(optics.counts(second, 1.0))
            case "RA", "3010":  # unconfirmed
                return str(optics.counts(second, 6.0))
            case "DC", _:
                seconds, counts = optics.read_and_reset(time_s)
                return f"{seconds:.1f},{counts}"
            case "D", "3022a":
                return optics.dump(time_s)
            case "RC", "3022a":
                return "0"  # all that is known of the reply is that it is not "ERROR"
            case "R4", "3022a" | "3025a":
                return f"{optics.flow_cm3_s:.2f}"
            case _ if command in self._temperatures_c:
                return f"{self._temperatures_c[command]:.1f}"
            case "X5", _:
                self.overwrites.append(command)
                return "OK"
            case _, "3010" if _MILLIVOLTS.fullmatch(command) and int(command[1:]) <= 10_000:
                return "OK"
        return status_reply(
            command, self._model, ready=self.ready, full=self.full, vacuum=self.vacuum
        )


def _create(setup: Setup) -> OlderCpc:
    celsius = setup.settings.sample_temperature_c
    return OlderCpc(setup.air, setup.seed, model=setup.variant, sample_temperature_c=celsius)


SIMULATORS = {f"tsi-{model}": _create for model in _MODELS}
