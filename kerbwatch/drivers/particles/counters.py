"""The counter behind a DMA: a TSI 3010, 3022A or 3025A (9600 7E1), or a 377x.

Besides counting, it has an analog output that can steer the DMA's supply, and can ramp it.
"""

import re
from dataclasses import dataclass

from kerbwatch.drivers.particles import tsi_cpc
from kerbwatch.drivers.particles.tsi_cpc import command, is_verdict
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError, Wait
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE
from kerbwatch.model.time import SECOND_MS

_SINCE_LAST = re.compile(rb"\s*(\d+\.?\d*)\s*,\s*(\d+)\s*")


@dataclass(frozen=True, slots=True)
class State:
    """What a counter or a supply knows about the sizer; None is what it does not measure."""

    flags: frozenset[str] = frozenset()
    pressure_hpa: float | None = None
    temperature_c: float | None = None
    sheath_lpm: float | None = None


class Counter:
    """The older models, which have no identity, no error word and no modes."""

    def __init__(self, model: str) -> None:
        self.model = model

    def greet(self) -> Dialogue[str]:
        yield Ask(b"\r")
        yield from self.catch_up()
        yield Ask(
            b"R0\r", lambda frame: frame.strip().endswith(b"FULL")
        )  # R5's may be the late one
        has_vacuum = (yield Ask(b"RV\r", bool)).strip() != b"ERROR"
        if has_vacuum != (self.model == "tsi-3010"):  # the one that answers RV
            raise ProtocolError(f"the counter is no {self.model}; correct it in the station file")
        return f"TSI {self.model.removeprefix('tsi-').upper()}"

    def catch_up(self) -> Dialogue[bytes]:
        """Asks for something with an unmistakable reply, after which no other is on its way."""
        return (yield Ask(b"R5\r", lambda frame: frame.strip().endswith(b"READY")))

    def state(self) -> Dialogue[State]:
        raised = set()
        if (yield from self.catch_up()).strip() != b"READY":
            raised.add(flags.WARM_UP)
        if (yield Ask(b"R0\r", bool)).strip() != b"FULL":
            raised.add("liquid_not_full")
        if self.model == "tsi-3010" and (yield Ask(b"RV\r", bool)).strip() != b"VAC":
            raised.add("vacuum")
        return State(frozenset(raised))

    def count(self, duration_ms: int) -> Dialogue[tuple[float, float]]:
        """Counts, and the seconds that they took."""
        yield Ask(b"DC\r", bool)  # what was counted while the voltage settled
        yield Wait(duration_ms)
        reply = yield Ask(b"DC\r", bool)
        match = _SINCE_LAST.fullmatch(reply)
        if not match or not 0.5 < float(match[1]) * SECOND_MS / duration_ms < 2:
            raise ProtocolError(f"{reply!r} is not the count of the last {duration_ms / 1000:g} s")
        return parse_count(match[2]), float(match[1])

    def set_output(self, millivolts: int) -> Dialogue[None]:
        yield from command(f"V{millivolts}")

    def begin_ramp(self, low_mv: int, high_mv: int, up_ms: int, down_ms: int) -> Dialogue[None]:
        """Confirmed, by one client, for the 377x only. `start_ramp` then sets it going."""
        yield from command("ZU")
        yield from command(f"ZV{low_mv},{high_mv}")
        yield from command(f"ZT0,{up_ms // 100},{down_ms // 100}")

    def start_ramp(self) -> Dialogue[None]:
        yield from command("ZB")

    def end_ramp(self) -> Dialogue[None]:
        """Stops a ramp, if there is one."""
        yield Ask(b"\r")
        yield Ask(b"ZE\r", is_verdict, optional=True)
        yield from self.catch_up()


class Counter377x(Counter):
    def greet(self) -> Dialogue[str]:
        return (yield from tsi_cpc.greet(self.model))

    def catch_up(self) -> Dialogue[bytes]:
        return (yield tsi_cpc.VERSION)

    def state(self) -> Dialogue[State]:
        sample = tsi_cpc.parse_rall((yield tsi_cpc.READ_ALL), tsi_cpc.Settings())
        trusted = SAMPLE_PRESSURE not in sample.flags
        return State(sample.flags, sample.values[SAMPLE_PRESSURE] if trusted else None)

    def count(self, duration_ms: int) -> Dialogue[tuple[float, float]]:
        # RCOUNT2 is the last whole second, so the first could still hold some of the settling.
        yield Wait(SECOND_MS)
        counts = 0.0
        for _ in range(duration_ms // SECOND_MS):
            yield Wait(SECOND_MS)
            counts += parse_count((yield Ask(b"RCOUNT2\r", bool)))
        return counts, duration_ms / SECOND_MS

    def set_output(self, millivolts: int) -> Dialogue[None]:
        yield from command(f"SVO,{millivolts / 1000:.3f}")

    def begin_ramp(self, low_mv: int, high_mv: int, up_ms: int, down_ms: int) -> Dialogue[None]:
        yield from command("SCM,2")
        yield from super().begin_ramp(low_mv, high_mv, up_ms, down_ms)

    def end_ramp(self) -> Dialogue[None]:
        yield from super().end_ramp()
        yield from command("SCM,0")


def parse_count(text: bytes) -> float:
    digits = text.strip()
    if not (digits.isdigit() and len(digits) < 10):
        raise ProtocolError(f"{text!r} is not a count")
    return float(digits)


def counter_for(model: str) -> Counter:
    return Counter377x(model) if model.startswith("tsi-377") else Counter(model)
