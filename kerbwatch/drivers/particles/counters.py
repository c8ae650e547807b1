"""The counter behind a DMA: a TSI 3010, 3022A or 3025A (9600 7E1), or a 377x.

Besides counting, it has an analog output that can set or ramp the voltage of the DMA's supply.
"""

import re
from dataclasses import dataclass

from kerbwatch.drivers.particles import tsi_cpc
from kerbwatch.drivers.particles.tsi_cpc import is_ok_or_error, read_line, send_setting
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Wait
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE
from kerbwatch.model.time import SECOND_MS

_SINCE_LAST = re.compile(rb"\s*(\d+\.?\d*)\s*,\s*(\d+)\s*")


@dataclass(frozen=True, slots=True)
class Conditions:
    """The flags and the air's state from a counter or a supply. None: it is not measured."""

    flags: frozenset[str] = frozenset()
    pressure_hpa: float | None = None
    temperature_c: float | None = None
    sheath_lpm: float | None = None


class Counter:
    """The older models, which have no identity string, no error word and no modes."""

    def __init__(self, model: str) -> None:
        self.model = model

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"\r")
        yield from self.synchronise()
        # The late reply may itself have been one to R5, so ask something else as well.
        yield Ask(b"R0\r", lambda frame: frame.strip().endswith(b"FULL"))
        has_vacuum = (yield from read_line(b"RV\r")) != b"ERROR"
        if has_vacuum != (self.model == "tsi-3010"):  # only the 3010 answers RV
            raise ProtocolError(f"the counter is no {self.model}; correct it in the station file")
        return f"TSI {self.model.removeprefix('tsi-').upper()}"

    def synchronise(self) -> Dialogue[bytes]:
        """Send a command with an unmistakable reply. After that reply, no other is on its way."""
        return (yield Ask(b"R5\r", lambda frame: frame.strip().endswith(b"READY")))

    def read_conditions(self) -> Dialogue[Conditions]:
        raised = set()
        if (yield from self.synchronise()).strip() != b"READY":
            raised.add(flags.WARM_UP)
        if (yield from read_line(b"R0\r")) != b"FULL":
            raised.add("liquid_not_full")
        if self.model == "tsi-3010" and (yield from read_line(b"RV\r")) != b"VAC":
            raised.add("vacuum")
        return Conditions(frozenset(raised))

    def count(self, duration_ms: int) -> Dialogue[tuple[float, float]]:
        """Count particles for about that long. Return the count and the seconds that it took."""
        yield from read_line(b"DC\r")  # discards what was counted while the voltage settled
        yield Wait(duration_ms)
        reply = yield from read_line(b"DC\r")
        match = _SINCE_LAST.fullmatch(reply)
        if not match or not 0.5 < float(match[1]) * SECOND_MS / duration_ms < 2:
            raise ProtocolError(f"{reply!r} is not the count of the last {duration_ms / 1000:g} s")
        return parse_count(match[2]), float(match[1])

    def set_output(self, millivolts: int) -> Dialogue[None]:
        """Set the analog output."""
        yield from send_setting(f"V{millivolts}")

    def prepare_ramp(self, low_mv: int, high_mv: int, up_ms: int, down_ms: int) -> Dialogue[None]:
        """Set up a ramp for `start_ramp`. Only one program confirms this, and only for the 377x."""
        yield from send_setting("ZU")
        yield from send_setting(f"ZV{low_mv},{high_mv}")
        yield from send_setting(f"ZT0,{up_ms // 100},{down_ms // 100}")

    def start_ramp(self) -> Dialogue[None]:
        yield from send_setting("ZB")

    def end_ramp(self) -> Dialogue[None]:
        """Stop a ramp, if there is one."""
        yield Ask(b"\r")
        yield Ask(b"ZE\r", is_ok_or_error, optional=True)
        yield from self.synchronise()


class Counter377x(Counter):
    def initialise_and_identify(self) -> Dialogue[str]:
        return (yield from tsi_cpc.initialise_and_identify(self.model))

    def synchronise(self) -> Dialogue[bytes]:
        return (yield tsi_cpc.VERSION)

    def read_conditions(self) -> Dialogue[Conditions]:
        reply = yield tsi_cpc.READ_ALL
        sample = tsi_cpc.parse_rall(reply, tsi_cpc.Settings())
        trusted = SAMPLE_PRESSURE not in sample.flags
        return Conditions(sample.flags, sample.values[SAMPLE_PRESSURE] if trusted else None)

    def count(self, duration_ms: int) -> Dialogue[tuple[float, float]]:
        # RCOUNT2 covers the last whole second, so wait until that is free of the settling time.
        yield Wait(SECOND_MS)
        counts = 0.0
        for _ in range(duration_ms // SECOND_MS):
            yield Wait(SECOND_MS)
            reply = yield from read_line(b"RCOUNT2\r")
            counts += parse_count(reply)
        return counts, duration_ms / SECOND_MS

    def set_output(self, millivolts: int) -> Dialogue[None]:
        yield from send_setting(f"SVO,{millivolts / 1000:.3f}")

    def prepare_ramp(self, low_mv: int, high_mv: int, up_ms: int, down_ms: int) -> Dialogue[None]:
        yield from send_setting("SCM,2")
        yield from super().prepare_ramp(low_mv, high_mv, up_ms, down_ms)

    def end_ramp(self) -> Dialogue[None]:
        yield from super().end_ramp()
        yield from send_setting("SCM,0")


def parse_count(text: bytes) -> float:
    digits = text.strip()
    if not (digits.isdigit() and len(digits) < 10):
        raise ProtocolError(f"{text!r} is not a count")
    return float(digits)


def counter_for(model: str) -> Counter:
    return Counter377x(model) if model.startswith("tsi-377") else Counter(model)
