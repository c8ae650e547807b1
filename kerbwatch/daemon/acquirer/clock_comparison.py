"""Measures how far a cabin's clock is from the processor's."""

import msgspec

from kerbwatch.daemon.health.status_reporter import STALE_S
from kerbwatch.daemon.health.timekeeper import Timekeeper
from kerbwatch.daemon.mqtt.messages import TimeReply
from kerbwatch.model.faults import Fault
from kerbwatch.model.status import ClockOffset, ClockTrust
from kerbwatch.model.time import format_rough_duration

_WARN_ABOVE_MS = 2000


class ClockComparison:
    """Times the round trip from the cabin's status to the processor's reply."""

    def __init__(self, clock: Timekeeper, subject: str, instance: str) -> None:
        self._clock, self._instance = clock, instance
        self.fault = Fault(f"{subject}, clock", "it agrees with the processor's again")
        # The last measured offset, with our clock's era and steady time when it was measured.
        self._latest: tuple[ClockOffset, str, int] | None = None

    @property
    def offset(self) -> ClockOffset | None:
        """The last measured offset, or None if it is stale or our time has jumped since."""
        if self._latest is None:
            return None
        offset, era, steady_ms = self._latest
        is_fresh = self._clock.steady_ms() - steady_ms < STALE_S * 1000
        return offset if is_fresh and era == self._clock.era else None

    def handle_reply(self, payload: bytes) -> None:
        """Measure the offset from a `TimeReply`, and pass it on to the timekeeper."""
        try:
            reply = msgspec.json.decode(payload, type=TimeReply)
        except (ValueError, RecursionError):
            return
        clock = self._clock
        round_trip_ms = clock.steady_ms() - reply.steady_ms
        if reply.instance != self._instance or round_trip_ms < 0:
            return
        # The processor read its clock at some moment of the round trip. So however slow the link
        # is, our clock is ahead of it by at least `low_ms` and at most `high_ms`.
        high_ms = clock.now_ms() - reply.time_ms
        low_ms = high_ms - round_trip_ms
        self._latest = ClockOffset(low_ms, high_ms, reply.era), clock.era, clock.steady_ms()
        if reply.best != clock.computer and reply.trust > ClockTrust.WRONG:
            ahead_ms = reply.best_ahead_ms
            outranks = reply.trust >= clock.trust
            clock.compare(ahead_ms - high_ms, ahead_ms - low_ms, reply.trust, outranks)
        if self.offset and max(low_ms, -high_ms) > _WARN_ABOVE_MS:
            amount = format_rough_duration(abs(self.offset.middle_ms))
            direction = "ahead of" if low_ms > 0 else "behind"
            self.fault.raise_(f"its time is {amount} {direction} the processor's", "offset")
        elif round_trip_ms < _WARN_ABOVE_MS:
            self.fault.clear()
