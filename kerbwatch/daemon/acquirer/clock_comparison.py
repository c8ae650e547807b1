"""A cabin's side of the comparing of clocks: it times the processor's answer to its status."""

import msgspec

from kerbwatch.daemon.health.beacon import STALE_S
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.mqtt.messages import TimeReply
from kerbwatch.model.faults import Fault
from kerbwatch.model.status import Offset, Trust
from kerbwatch.model.time import roughly

_NOTICEABLE_MS = 2000


class Comparison:
    def __init__(self, clock: Timekeeper, subject: str, instance: str) -> None:
        self._clock, self._instance = clock, instance
        self.fault = Fault(f"{subject}, clock", "it agrees with the processor's again")
        self._latest: tuple[Offset, str, int] | None = None  # with our era and steady time

    @property
    def offset(self) -> Offset | None:
        if self._latest is None:
            return None
        offset, era, steady_ms = self._latest
        is_fresh = self._clock.steady_ms() - steady_ms < STALE_S * 1000
        return offset if is_fresh and era == self._clock.era else None

    def hear(self, payload: bytes) -> None:
        """The processor read its clock between our asking and now, however slow the link."""
        try:
            reply = msgspec.json.decode(payload, type=TimeReply)
        except (ValueError, RecursionError):
            return
        clock = self._clock
        trip_ms = clock.steady_ms() - reply.steady_ms
        if reply.instance != self._instance or trip_ms < 0:
            return
        high_ms = clock.now_ms() - reply.time_ms
        low_ms = high_ms - trip_ms
        self._latest = Offset(low_ms, high_ms, reply.era), clock.era, clock.steady_ms()
        if reply.best != clock.computer and reply.trust > Trust.WRONG:
            ahead_ms, outranks = reply.best_ahead_ms, reply.trust >= clock.trust
            clock.compare(ahead_ms - high_ms, ahead_ms - low_ms, reply.trust, outranks)
        if self.offset and max(low_ms, -high_ms) > _NOTICEABLE_MS:
            how = f"{roughly(abs(self.offset.middle_ms))} {'ahead of' if low_ms > 0 else 'behind'}"
            self.fault.raise_(f"its time is {how} the processor's", "offset")
        elif trip_ms < _NOTICEABLE_MS:
            self.fault.clear()
