"""Sources of a DMA's voltage. Voltages are magnitudes; the polarity is the hardware's."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable

from kerbwatch.config.ports import MAIN, SUPPLY
from kerbwatch.config.sizer import ANALOG, CONTROL_V, HIGHEST_SAFE_V, SizerSettings
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.particles.counters import Conditions, Counter
from kerbwatch.drivers.particles.tsi_cpc import is_ok_or_error, read_line, send_setting
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Wait
from kerbwatch.model.units import convert

_NUMBER = re.compile(rb"\s*[-+]?\d+\.?\d*([eE][-+]?\d+)?\s*")
_TOUCH_SAFE_V = 50  # the usual limit for a voltage that may be touched
_DISCHARGE_S = 20


class VoltageSource(ABC):
    """What a sizer's driver needs from any high-voltage supply."""

    link = SUPPLY  # the name of the link that controls it

    def __init__(self, settings: SizerSettings, counter: Counter) -> None:
        self._supply, self._counter = settings.supply, counter
        self._sheath_lpm = settings.sizer.sheath_lpm

    def set_voltage(self, volts: float) -> Dialogue[float]:
        """Set the nearest possible voltage that is not above max_voltage, and return it."""
        step_v, origin_v = self._supply.step_v, self._supply.offset_v
        most_steps = math.floor(round((self._supply.max_v - origin_v) / step_v, 6))
        set_v = origin_v + step_v * min(round((volts - origin_v) / step_v), most_steps)
        yield from self._send_voltage(set_v)
        return set_v

    def make_safe(self) -> Dialogue[None]:
        """Bring the voltage to its lowest from any state, and raise unless that is confirmed."""
        yield from self._switch_off()
        for _ in range(_DISCHARGE_S):
            measured_v = yield from self.measure_voltage()
            if measured_v is None or measured_v <= _TOUCH_SAFE_V:
                return
            yield Wait(1000)
        raise ProtocolError(
            f"the DMA is still at {measured_v:g} V, {_DISCHARGE_S} s after switching off"
        )

    @abstractmethod
    def initialise_and_identify(self) -> Dialogue[str]: ...

    @abstractmethod
    def _switch_off(self) -> Dialogue[None]: ...

    @abstractmethod
    def _send_voltage(self, volts: float) -> Dialogue[None]: ...

    def read_conditions(self) -> Dialogue[Conditions]:
        """Return the DMA's temperature, pressure and sheath flow, as far as it measures them."""
        yield from ()
        return Conditions()

    def measure_voltage(self) -> Dialogue[float | None]:
        """Return the actual voltage, or None if this source cannot measure it."""
        yield from ()
        return None

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        """Prepare for a scan. With `follow_counter`, the counter's output sets the voltage."""
        yield from ()


class AnalogOutput(VoltageSource):
    """The counter's analog output, wired to a supply: DMA volts = offset + gain × control volts."""

    link = MAIN

    def initialise_and_identify(self) -> Dialogue[str]:
        yield from ()
        return "its analog output"

    def _switch_off(self) -> Dialogue[None]:
        # An inverted module is off at a high control voltage and fully on at zero, so the
        # control voltage for 0 V is worked out, and never assumed to be zero.
        yield from self._counter.end_ramp()
        yield from self._send_voltage(0)

    def _send_voltage(self, volts: float) -> Dialogue[None]:
        control_v = (volts - self._supply.offset_v) / self._supply.gain
        yield from self._counter.set_output(round(min(max(control_v, 0), CONTROL_V) * 1000))


class Tsi3080(VoltageSource):
    """A TSI 3080 classifier, at 9600 7E1. A parameter follows its command with no separator."""

    _ASK_MODEL = Ask(b"RMN\r", lambda frame: b"3080" in frame and b"," not in frame, to=SUPPLY)

    def initialise_and_identify(self) -> Dialogue[str]:
        name = yield self._ASK_MODEL
        yield from send_setting(f"SQS{self._sheath_lpm:.1f}", SUPPLY)
        return name.decode("latin-1").strip()

    def _switch_off(self) -> Dialogue[None]:
        yield Ask(b"\r", to=SUPPLY)
        # Unconfirmed: whether SHV acts in analog mode, and whether it takes 0. So both are tried.
        for text in (b"SHV10\r", b"SVMP\r", b"SHV10\r", b"SHV0\r"):
            yield Ask(text, is_ok_or_error, optional=True, to=SUPPLY, timeout_ms=300)
        yield self._ASK_MODEL
        if (yield from read_line(b"SVM\r", SUPPLY)) != b"P":
            raise ProtocolError("the classifier stays in analog mode")
        _check_setting_is_safe((yield from _query_number(b"SHV\r")))

    def _send_voltage(self, volts: float) -> Dialogue[None]:
        yield from send_setting(f"SHV{volts:.1f}", SUPPLY)

    def read_conditions(self) -> Dialogue[Conditions]:
        fields = yield from self._read_values()
        flow_status = yield Ask(b"RFL\r", lambda frame: frame.count(b",") == 2, to=SUPPLY)
        raised = set() if flow_status.strip().startswith(b"1") else {"sheath_flow"}
        return Conditions(
            frozenset(raised),
            pressure_hpa=number(fields[4]),
            temperature_c=number(fields[5]),
            sheath_lpm=number(fields[2]),
        )

    def measure_voltage(self) -> Dialogue[float]:
        fields = yield from self._read_values()
        return abs(number(fields[1]))

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        if follow_counter:
            yield from send_setting("SVMA", SUPPLY)

    def _read_values(self) -> Dialogue[list[str]]:
        """Return the diameter, voltage, sheath flow, bypass flow, mbar, °C and 15 more fields."""
        reply = yield Ask(b"RMV\r", lambda frame: frame.count(b",") >= 5, to=SUPPLY)
        return reply.decode("latin-1").split(",")


class Tsi3082(VoltageSource):
    """A TSI 3082 classifier, on TCP port 3602. Its reply to a write is unknown, so we read back."""

    _ASK_MODEL = Ask(b"RDMN\r\n", lambda frame: frame.strip() == b"3082", to=SUPPLY)

    def initialise_and_identify(self) -> Dialogue[str]:
        yield self._ASK_MODEL
        polarity = yield from _query_number(b"RSHVPOL\r\n")
        if polarity != (1 if self._supply.rod_sign > 0 else 0):
            raise ProtocolError("the classifier has the other polarity; correct `polarity`")
        yield Ask(f"WSSHFLOW {self._sheath_lpm:.1f}\r\n".encode(), to=SUPPLY)
        yield self._ASK_MODEL
        return "TSI 3082"

    def _switch_off(self) -> Dialogue[None]:
        for volts in (HIGHEST_SAFE_V, 0):  # in case it refuses 0
            yield self._voltage_command(volts)
        yield self._ASK_MODEL
        _check_setting_is_safe((yield from _query_number(b"RSHV\r\n")))

    def _send_voltage(self, volts: float) -> Dialogue[None]:
        yield self._voltage_command(volts)
        reply = yield Ask(b"RSHV\r\n", lambda frame: frame.strip() != b"OK", to=SUPPLY)
        if not (_NUMBER.fullmatch(reply) and math.isclose(float(reply), volts, abs_tol=0.6)):
            raise ProtocolError("the classifier did not take the voltage; check supply_command")

    def read_conditions(self) -> Dialogue[Conditions]:
        kpa = yield from _query_number(b"RMSHAP\r\n")
        celsius = yield from _query_number(b"RMSHTEMP\r\n")
        sheath_lpm = yield from _query_number(b"RMSHFLOW\r\n")
        return Conditions(frozenset(), convert(kpa, "kPa", "hPa"), celsius, sheath_lpm)

    def measure_voltage(self) -> Dialogue[float]:
        return abs((yield from _query_number(b"RMHV\r\n")))

    def _voltage_command(self, volts: float) -> Ask:
        return Ask(f"{self._supply.set_command} {volts:.1f}\r\n".encode(), to=SUPPLY)


class SrsPs300(VoltageSource):
    """A Stanford Research PS300 supply, at 9600 8N1 or on GPIB. It answers only queries."""

    _ASK_MODEL = Ask(b"*IDN?\n", lambda frame: b"PS3" in frame, to=SUPPLY)

    def initialise_and_identify(self) -> Dialogue[str]:
        return (yield self._ASK_MODEL).decode("latin-1").strip()

    def _switch_off(self) -> Dialogue[None]:
        yield Ask(b"\n", to=SUPPLY)
        yield Ask(b"HVOF\n", to=SUPPLY)
        yield Ask(b"VSET0\n", to=SUPPLY)
        yield self._ASK_MODEL
        _check_setting_is_safe((yield from _query_number(b"VSET?\n")))

    def _send_voltage(self, volts: float) -> Dialogue[None]:
        sign = self._supply.rod_sign if self._supply.signed else 1
        yield Ask(f"VSET{sign * volts:.0f}\n".encode(), to=SUPPLY)
        if abs((yield from _query_number(b"VSET?\n"))) != volts:
            raise ProtocolError("the supply did not take the voltage; check its polarity and limit")

    def measure_voltage(self) -> Dialogue[float]:
        return abs((yield from _query_number(b"VOUT?\n")))

    def switch_on(self, follow_counter: bool) -> Dialogue[None]:
        # A trip is never cleared from here: something arced, and a person should look.
        yield Ask(b"HVON\n", to=SUPPLY)


def source_for(settings: SizerSettings, counter: Counter) -> VoltageSource:
    kinds: dict[str, Callable[[SizerSettings, Counter], VoltageSource]] = {
        ANALOG: AnalogOutput,
        "tsi-3080": Tsi3080,
        "tsi-3082": Tsi3082,
        "srs-ps300": SrsPs300,
    }
    return kinds[settings.supply.model](settings, counter)


def _query_number(text: bytes) -> Dialogue[float]:
    """Ask the supply for a number. An OK from an earlier command is passed over."""
    reply = yield Ask(text, lambda frame: frame.strip() != b"OK", to=SUPPLY)
    if not _NUMBER.fullmatch(reply):
        raise ProtocolError(f"the supply gave {reply!r} where {text!r} asked for a number")
    return number(reply.decode())


def _check_setting_is_safe(setting_v: float) -> None:
    if abs(setting_v) > HIGHEST_SAFE_V:
        raise ProtocolError(f"the supply is still set to {setting_v:g} V")
