"""The time that a role goes by: its computer's, for as long as that can be believed.

It is counted on a clock that is never set, so a wrong step of the computer's clock costs nothing,
and no reading gets a time that a good one has. docs/clocks.md has the rules.
"""

import logging
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from msgspec import Struct

from kerbwatch.model.faults import Fault
from kerbwatch.model.status import Trust
from kerbwatch.model.time import HOUR_MS, LAST_TIME_MS, MINUTE_MS, YEAR_MS, Clock, iso, roughly

log = logging.getLogger("kerbwatch")

VOUCHER = "clock-is-right"  # a file that an operator touches
_FIRST_TIME_MS = 1_009_843_200_000  # 2002: clocks without a battery start in 1970, 2000 or 2001
_NOISE_MS = 2
_STEP_MS = 1000
_DRIFT = 200e-6  # four times that of a poor crystal
_SLEW = 1e-3  # a sizer that counts by our time is that much off meanwhile


class ComputerClock(Clock, Protocol):
    @property
    def computer(self) -> str:
        """Changes at each boot, as `steady_ms` then starts anew."""

    def steady_ms(self) -> int: ...

    def is_synchronised(self) -> bool: ...


class Kept(Struct):
    """What outlasts a restart."""

    computer: str = ""
    anchor_ms: int = 0  # our time, less the steady clock's
    system_anchor_ms: int = 0  # the same for the computer's
    newest_ms: int = 0
    safe_ms: int = 0  # the true time is later than this
    began_ms: int = 0  # our time has run on without a jump since
    since_ms: int = 0  # when it was last confirmed, or else began
    vouched_ms: int = 0  # the same, counting only a time server or an operator, here or elsewhere
    is_confirmed: bool = False
    doubt: str = ""  # why it is held to be wrong
    marked_ms: int = 0  # up to which that has been reported


class Timekeeper:
    """`mark` is told each period whose times are wrong, and why."""

    def __init__(
        self,
        clock: ComputerClock,
        kept: Kept,
        subject: str,
        tolerance_ms: int,
        folder: Path,
        mark: Callable[[int, int, str], None] = lambda *_: None,
    ) -> None:
        self.kept, self.computer, self.steady_ms = kept, clock.computer, clock.steady_ms
        self.era = secrets.token_hex(4)  # changes when the time jumps
        self.system_ahead_ms = 0
        self._clock, self._tolerance_ms, self._mark = clock, tolerance_ms, mark
        self._subject, self._voucher = f"{subject}, clock", folder / VOUCHER
        self._wrong = Fault(self._subject, "its time can be believed again", is_grave=True)
        self._astray = Fault(self._subject, "the computer's clock is in step again")
        self._stepped = Fault(self._subject, "it has not been set again")
        self.faults = [self._wrong, self._astray, self._stepped]
        self._is_synchronised = False
        self._least_ms: int | None = None
        self._slewed_ms = clock.steady_ms()
        self._disputed_until_ms = 0
        if kept.computer != self.computer:
            self._boot()
        self.look()

    @property
    def trust(self) -> Trust:
        if self.kept.doubt:
            return Trust.WRONG
        if self._is_synchronised:
            return Trust.SYNCHRONISED
        return Trust.CONFIRMED if self.kept.is_confirmed else Trust.UNCONFIRMED

    def now_ms(self) -> int:
        time_ms = self.steady_ms() + self.kept.anchor_ms
        return time_ms if self._least_ms is None else max(time_ms, self._least_ms)

    async def sleep_until(self, time_ms: int) -> None:
        era = self.era
        while True:
            await self._clock.sleep_until(self._clock.now_ms() + time_ms - self.now_ms())
            if self.now_ms() >= time_ms or era != self.era:
                return

    async def pause(self, duration_ms: int) -> None:
        await self._clock.pause(duration_ms)

    def look(self) -> None:
        """Compares our time with the computer's. Call it every second."""
        kept, system_anchor_ms = self.kept, self._system_anchor_ms()
        step_ms, kept.system_anchor_ms = system_anchor_ms - kept.system_anchor_ms, system_anchor_ms
        ahead_ms = system_anchor_ms - kept.anchor_ms
        system_ms, is_stepped = self.now_ms() + ahead_ms, abs(step_ms) >= _STEP_MS
        is_vouched = _is_possible(system_ms) and self._is_vouched_for(system_ms)
        if is_stepped:
            way = "forward" if step_ms > 0 else "back"
            self._stepped.raise_(f"the computer's clock was set {way} by {roughly(abs(step_ms))}")
        if abs(ahead_ms) <= self._tolerance_ms:
            self._follow(ahead_ms)
        elif is_vouched or (is_stepped and self._is_believable(system_ms, ahead_ms)):
            self._jump(ahead_ms)
        self._is_synchronised = is_vouched and self.steady_ms() >= self._disputed_until_ms
        if self._is_synchronised:
            self._confirm(Trust.SYNCHRONISED)
        self._report()

    def compare(self, low_ms: int, high_ms: int, trust: Trust, outranks: bool) -> None:
        """Another computer's time is ahead of ours by something between the two.

        Its agreement always counts, and its disagreement only if it `outranks` us.
        """
        tolerance_ms, ahead_ms = self._tolerance_ms, self.system_ahead_ms
        if -tolerance_ms <= low_ms and high_ms <= tolerance_ms:
            self._disputed_until_ms = 0
            self._confirm(trust)
        elif outranks and (low_ms > tolerance_ms or high_ms < -tolerance_ms):
            if -tolerance_ms <= low_ms - ahead_ms and high_ms - ahead_ms <= tolerance_ms:
                self._jump(ahead_ms)
                self._confirm(trust)
            else:
                self._disputed_until_ms = self.steady_ms() + MINUTE_MS
                off_ms, from_ms = (low_ms + high_ms) // 2, self.kept.since_ms
                if trust is Trust.SYNCHRONISED:
                    from_ms = self._wrong_since(off_ms)
                self._doubt(f"its time was {_behind(off_ms)} the station's", from_ms)
        self._report()

    def _boot(self) -> None:
        kept, system_anchor_ms = self.kept, self._system_anchor_ms()
        steady_ms = self.steady_ms()
        system_ms = steady_ms + system_anchor_ms
        kept.computer, kept.system_anchor_ms = self.computer, system_anchor_ms
        kept.is_confirmed = False
        kept.anchor_ms = kept.newest_ms + 1 - steady_ms
        if not kept.doubt:
            kept.safe_ms = kept.newest_ms
        if _is_possible(system_ms) and system_ms >= kept.newest_ms - self._tolerance_ms:
            self._end_doubt()
            kept.anchor_ms = max(kept.anchor_ms, system_anchor_ms)
            kept.began_ms = kept.since_ms = kept.vouched_ms = self.now_ms()
        else:
            # It goes on from the last reading, into the gap that the outage has left.
            self._doubt(f"the computer started with the time {_shown(system_ms)}", self.now_ms())

    def _system_anchor_ms(self) -> int:
        while True:
            before_ms, system_ms = self.steady_ms(), self._clock.now_ms()
            if self.steady_ms() - before_ms <= 1:  # or this thread was held up in between
                return system_ms - before_ms

    def _is_vouched_for(self, system_ms: int) -> bool:
        try:
            is_touched = 0 <= system_ms - self._voucher.stat().st_mtime * 1000 < MINUTE_MS
        except OSError:
            is_touched = False
        return is_touched or self._clock.is_synchronised()

    def _is_believable(self, system_ms: int, ahead_ms: int) -> bool:
        kept = self.kept
        drift_ms = self._tolerance_ms + _DRIFT * (self.now_ms() - kept.since_ms)
        knows_better = kept.is_confirmed and not kept.doubt and abs(ahead_ms) > drift_ms
        is_past = system_ms < kept.safe_ms - self._tolerance_ms
        return _is_possible(system_ms) and not (knows_better or is_past)

    def _follow(self, ahead_ms: int) -> None:
        """Forward at once, and back by running slow."""
        steady_ms = self.steady_ms()
        if ahead_ms >= -_NOISE_MS:
            self.kept.anchor_ms += ahead_ms * (ahead_ms > _NOISE_MS)
            self._slewed_ms = steady_ms
        elif slew_ms := min(-ahead_ms, int((steady_ms - self._slewed_ms) * _SLEW)):
            self._least_ms = self.now_ms()
            self.kept.anchor_ms -= slew_ms
            self._slewed_ms += round(slew_ms / _SLEW)

    def _jump(self, ahead_ms: int) -> None:
        kept, old_ms = self.kept, self.now_ms()
        new_ms, reason = old_ms + ahead_ms, f"its time was {_behind(ahead_ms)} the right one"
        since_ms = self._wrong_since(ahead_ms)
        if ahead_ms < 0:
            # Also the times that are about to be given out again.
            self._flag(max(kept.began_ms, min(since_ms, new_ms)), old_ms + 1, reason)
        elif not kept.doubt:
            self._flag(since_ms, old_ms + 1, reason)
        self._end_doubt()
        log.warning("%s: going on from %s, in place of %s", self._subject, iso(new_ms), iso(old_ms))
        kept.anchor_ms += ahead_ms
        kept.began_ms = kept.since_ms = kept.vouched_ms = kept.newest_ms = new_ms
        kept.safe_ms, kept.is_confirmed = min(kept.safe_ms, new_ms), False
        self.era, self._least_ms, self._disputed_until_ms = secrets.token_hex(4), None, 0
        self._slewed_ms = self.steady_ms()

    def _wrong_since(self, off_ms: int) -> int:
        """Two wrong clocks can agree, so it is at least as long as the drift would have taken."""
        drifting_ms = int((abs(off_ms) - self._tolerance_ms) / _DRIFT)
        return min(self.kept.since_ms, max(self.kept.vouched_ms, self.now_ms() - drifting_ms))

    def _confirm(self, by: Trust) -> None:
        kept = self.kept
        self._end_doubt()
        kept.since_ms = kept.safe_ms = self.now_ms()
        kept.is_confirmed = True
        if by is Trust.SYNCHRONISED:
            kept.vouched_ms = kept.since_ms

    def _doubt(self, reason: str, from_ms: int) -> None:
        self._is_synchronised = False
        if not self.kept.doubt:
            self.kept.doubt, self.kept.marked_ms = reason, from_ms
            self._flag_doubted()

    def _end_doubt(self) -> None:
        if self.kept.doubt:
            self._flag_doubted()
            self.kept.doubt = ""

    def _flag_doubted(self) -> None:
        from_ms, self.kept.marked_ms = self.kept.marked_ms, self.now_ms() + 1
        self._flag(from_ms, self.kept.marked_ms, self.kept.doubt)

    def _flag(self, from_ms: int, to_ms: int, reason: str) -> None:
        if from_ms < to_ms:
            self._mark(from_ms, to_ms, reason)

    def _report(self) -> None:
        kept = self.kept
        kept.newest_ms = self.now_ms()
        self.system_ahead_ms = kept.system_anchor_ms - kept.anchor_ms
        self._stepped.lapse()
        if kept.doubt:
            self._wrong.raise_(f"{kept.doubt}; synchronise the clocks", "wrong")
            if kept.newest_ms - kept.marked_ms >= HOUR_MS:
                self._flag_doubted()
        else:
            self._wrong.clear()
        if abs(self.system_ahead_ms) > self._tolerance_ms and not kept.doubt:
            how = _behind(-self.system_ahead_ms)
            text = f"the computer's clock is {how} the time that is kept; synchronise it"
            self._astray.raise_(text, "astray")
        else:
            self._astray.clear()


def _is_possible(time_ms: int) -> bool:
    return _FIRST_TIME_MS <= time_ms < LAST_TIME_MS - 10 * YEAR_MS


def _shown(time_ms: int) -> str:
    return iso(min(max(time_ms, 0), LAST_TIME_MS) // 1000 * 1000)


def _behind(by_ms: int) -> str:
    return f"{roughly(abs(by_ms))} {'behind' if by_ms > 0 else 'ahead of'}"
