"""Sources of a DMA's voltage. Voltages are magnitudes; the polarity is the hardware's."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable

from kerbwatch.config.ports import MAIN, SUPPLY
from kerbwatch.config.sizer import ANALOG, CONTROL_V, HIGHEST_SAFE_V, SizerSettings
from kerbwatch.drivers.particles.counters import Counter, State
from kerbwatch.drivers.particles.tsi_cpc import command, is_verdict
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Wait, number
from kerbwatch.model.units import convert

_NUMBER = re.compile(rb"\s*[-+]?\d+\.?\d*([eE][-+]?\d+)?\s*")
_FALLEN_V = 50  # the usual limit for a voltage that may be touched
_FALL_S = 20


class Source(ABC):
    link = SUPPLY

    def __init__(self, settings: SizerSettings, counter: Counter) -> None:
        self._supply, self._counter = settings.supply, counter
        self._sheath_lpm = settings.sizer.sheath_lpm

    def set(self, volts: float) -> Dialogue[float]:
        """Every step's voltage passes here. Returns what was set, which is never over the limit."""
        step_v, origin_v = self._supply.step_v, self._supply.offset_v
        most_steps = math.floor(round((self._supply.max_v - origin_v) / step_v, 6))
        set_v = origin_v + step_v * min(round((volts - origin_v) / step_v), most_steps)
        yield from self._send(set_v)
        return set_v

    def secure(self) -> Dialogue[None]:
        """Takes the voltage to its lowest from any state, and raises unless that is confirmed."""
        yield from self._switch_off()
        for _ in range(_FALL_S):
            measured_v = yield from self.measured_v()
            if measured_v is None or measured_v <= _FALLEN_V:
                return
            yield Wait(1000)
        raise ProtocolError(
            f"the DMA is still at {measured_v:g} V, {_FALL_S} s after switching off"
        )

    @abstractmethod
    def greet(self) -> Dialogue[str]: ...

    @abstractmethod
    def _switch_off(self) -> Dialogue[None]: ...

    @abstractmethod
    def _send(self, volts: float) -> Dialogue[None]: ...

    def state(self) -> Dialogue[State]:
        yield from ()
        return State()

    def measured_v(self) -> Dialogue[float | None]:
        yield from ()
        return None

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        yield from ()


class AnalogOutput(Source):
    """The counter's analog output into a supply: DMA volts = offset + gain × control volts."""

    link = MAIN

    def greet(self) -> Dialogue[str]:
        yield from ()
        return "its analog output"

    def _switch_off(self) -> Dialogue[None]:
        # An inverted module is off at a high control voltage, and full on at none.
        yield from self._counter.end_ramp()
        yield from self._send(0)

    def _send(self, volts: float) -> Dialogue[None]:
        control_v = (volts - self._supply.offset_v) / self._supply.gain
        yield from self._counter.set_output(round(min(max(control_v, 0), CONTROL_V) * 1000))


class Tsi3080(Source):
    """9600 7E1. The parameter follows its command with no separator."""

    _NAME = Ask(b"RMN\r", lambda frame: b"3080" in frame and b"," not in frame, to=SUPPLY)

    def greet(self) -> Dialogue[str]:
        name = yield self._NAME
        yield from command(f"SQS{self._sheath_lpm:.1f}", SUPPLY)
        return name.decode("latin-1").strip()

    def _switch_off(self) -> Dialogue[None]:
        yield Ask(b"\r", to=SUPPLY)
        # Unconfirmed: whether SHV acts in analog mode, and whether it takes 0. So both are tried.
        for text in (b"SHV10\r", b"SVMP\r", b"SHV10\r", b"SHV0\r"):
            yield Ask(text, is_verdict, optional=True, to=SUPPLY, timeout_ms=300)
        yield self._NAME
        if (yield Ask(b"SVM\r", bool, to=SUPPLY)).strip() != b"P":
            raise ProtocolError("the classifier stays in analog mode")
        _confirm_safe((yield from _query(b"SHV\r")))

    def _send(self, volts: float) -> Dialogue[None]:
        yield from command(f"SHV{volts:.1f}", SUPPLY)

    def state(self) -> Dialogue[State]:
        fields = yield from self._values()
        good = yield Ask(b"RFL\r", lambda frame: frame.count(b",") == 2, to=SUPPLY)
        raised = frozenset(() if good.strip().startswith(b"1") else ("sheath_flow",))
        return State(raised, number(fields[4]), number(fields[5]), number(fields[2]))

    def measured_v(self) -> Dialogue[float]:
        return abs(number((yield from self._values())[1]))

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        if follow_counter:
            yield from command("SVMA", SUPPLY)

    def _values(self) -> Dialogue[list[str]]:
        """Diameter, voltage, sheath flow, bypass flow, mbar, °C, and fifteen more."""
        reply = yield Ask(b"RMV\r", lambda frame: frame.count(b",") >= 5, to=SUPPLY)
        return reply.decode("latin-1").split(",")


class Tsi3082(Source):
    """TCP port 3602. What it answers to a write is unknown, so each is read back."""

    _NAME = Ask(b"RDMN\r\n", lambda frame: frame.strip() == b"3082", to=SUPPLY)

    def greet(self) -> Dialogue[str]:
        yield self._NAME
        if (yield from _query(b"RSHVPOL\r\n")) != (self._supply.rod_sign > 0):
            raise ProtocolError("the classifier has the other polarity; correct `polarity`")
        yield Ask(f"WSSHFLOW {self._sheath_lpm:.1f}\r\n".encode(), to=SUPPLY)
        yield self._NAME
        return "TSI 3082"

    def _switch_off(self) -> Dialogue[None]:
        for volts in (HIGHEST_SAFE_V, 0):  # in case it refuses 0
            yield self._write(volts)
        yield self._NAME
        _confirm_safe((yield from _query(b"RSHV\r\n")))

    def _send(self, volts: float) -> Dialogue[None]:
        yield self._write(volts)
        reply = yield Ask(b"RSHV\r\n", lambda frame: frame.strip() != b"OK", to=SUPPLY)
        if not (_NUMBER.fullmatch(reply) and math.isclose(float(reply), volts, abs_tol=0.6)):
            raise ProtocolError("the classifier did not take the voltage; check supply_command")

    def state(self) -> Dialogue[State]:
        hpa = convert((yield from _query(b"RMSHAP\r\n")), "kPa", "hPa")
        celsius = yield from _query(b"RMSHTEMP\r\n")
        return State(frozenset(), hpa, celsius, (yield from _query(b"RMSHFLOW\r\n")))

    def measured_v(self) -> Dialogue[float]:
        return abs((yield from _query(b"RMHV\r\n")))

    def _write(self, volts: float) -> Ask:
        return Ask(f"{self._supply.set_command} {volts:.1f}\r\n".encode(), to=SUPPLY)


class SrsPs300(Source):
    """9600 8N1, or GPIB. Only queries are answered."""

    _NAME = Ask(b"*IDN?\n", lambda frame: b"PS3" in frame, to=SUPPLY)

    def greet(self) -> Dialogue[str]:
        return (yield self._NAME).decode("latin-1").strip()

    def _switch_off(self) -> Dialogue[None]:
        yield Ask(b"\n", to=SUPPLY)
        yield Ask(b"HVOF\n", to=SUPPLY)
        yield Ask(b"VSET0\n", to=SUPPLY)
        yield self._NAME
        _confirm_safe((yield from _query(b"VSET?\n")))

    def _send(self, volts: float) -> Dialogue[None]:
        sign = self._supply.rod_sign if self._supply.signed else 1
        yield Ask(f"VSET{sign * volts:.0f}\n".encode(), to=SUPPLY)
        if abs((yield from _query(b"VSET?\n"))) != volts:
            raise ProtocolError("the supply did not take the voltage; check its polarity and limit")

    def measured_v(self) -> Dialogue[float]:
        return abs((yield from _query(b"VOUT?\n")))

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        # A trip is never cleared from here: something arced, and a person should look.
        yield Ask(b"HVON\n", to=SUPPLY)


def source_for(settings: SizerSettings, counter: Counter) -> Source:
    kinds: dict[str, Callable[[SizerSettings, Counter], Source]] = {
        ANALOG: AnalogOutput,
        "tsi-3080": Tsi3080,
        "tsi-3082": Tsi3082,
        "srs-ps300": SrsPs300,
    }
    return kinds[settings.supply.model](settings, counter)


def _query(text: bytes) -> Dialogue[float]:
    reply = yield Ask(text, lambda frame: frame.strip() != b"OK", to=SUPPLY)
    if not _NUMBER.fullmatch(reply):
        raise ProtocolError(f"the supply gave {reply!r} where {text!r} asked for a number")
    return number(reply.decode())


def _confirm_safe(setting_v: float) -> None:
    if abs(setting_v) > HIGHEST_SAFE_V:
        raise ProtocolError(f"the supply is still set to {setting_v:g} V")
