"""Keeps the time that a role uses, which is its computer's for as long as that is plausible.

The time is counted on the steady clock, which cannot be set. So a wrong step of the computer's
clock costs no readings, and no bad reading gets the time of a good one. This package's docstring
has the rules.
"""

import logging
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from msgspec import Struct, field

from kerbwatch.model.faults import Fault
from kerbwatch.model.status import ClockTrust
from kerbwatch.model.time import (
    HOUR_MS,
    LAST_TIME_MS,
    MINUTE_MS,
    YEAR_MS,
    Clock,
    format_iso,
    format_rough_duration,
)

log = logging.getLogger("kerbwatch")

CONFIRMATION_FILE = "clock-is-right"  # an operator touches it to confirm the computer's clock
_EARLIEST_TIME_MS = 1_009_843_200_000  # 2002: clocks without a battery start in 1970, 2000 or 2001
_NOISE_MS = 2
_MIN_STEP_MS = 1000
_MAX_DRIFT = 200e-6  # four times that of a poor crystal
_SLEW_RATE = 1e-3  # a sizer's counting times are off by this fraction during a slew


class ComputerClock(Clock, Protocol):
    """A computer's time of day, together with a steady clock that counts from its boot."""

    @property
    def computer(self) -> str:
        """An id that changes at each boot, when `steady_ms` starts again."""

    def steady_ms(self) -> int: ...

    def is_synchronised(self) -> bool: ...


class ClockState(Struct):
    """What the timekeeper saves across restarts. Each `name` is the key in the saved JSON."""

    computer: str = ""
    # Our time minus the steady clock's, and the same for the computer's time.
    offset_ms: int = field(default=0, name="anchor_ms")
    system_offset_ms: int = field(default=0, name="system_anchor_ms")
    # The latest time that we have used, and a time that the true time is known to be later than.
    newest_ms: int = 0
    lower_bound_ms: int = field(default=0, name="safe_ms")
    # When our time last jumped, or the computer booted.
    continuous_since_ms: int = field(default=0, name="began_ms")
    # When our time was last confirmed: by anything, and by a time server or an operator (on this
    # computer or another). Until that happens, each is equal to `continuous_since_ms`.
    confirmed_ms: int = field(default=0, name="since_ms")
    synchronised_ms: int = field(default=0, name="vouched_ms")
    is_confirmed: bool = False
    # Why our time is taken to be wrong, if it is, and how far the wrong times have been flagged.
    why_wrong: str = field(default="", name="doubt")
    flagged_until_ms: int = field(default=0, name="marked_ms")


class Timekeeper:
    """A clock that follows the computer's, and knows how far it can be trusted.

    `on_wrong_period` is called with the start, the end and the reason of each period whose times
    turn out to be wrong.
    """

    def __init__(
        self,
        clock: ComputerClock,
        state: ClockState,
        subject: str,
        tolerance_ms: int,
        folder: Path,
        on_wrong_period: Callable[[int, int, str], None] = lambda *_: None,
    ) -> None:
        self.state = state
        self.computer = clock.computer
        self.steady_ms = clock.steady_ms
        self.era = secrets.token_hex(4)  # changes when the time jumps
        self.system_ahead_ms = 0
        self._clock = clock
        self._tolerance_ms = tolerance_ms
        self._on_wrong_period = on_wrong_period
        self._subject = f"{subject}, clock"
        self._confirmation_file = folder / CONFIRMATION_FILE
        self._wrong = Fault(self._subject, "its time can be believed again", is_critical=True)
        self._system_differs = Fault(self._subject, "the computer's clock is in step again")
        self._stepped = Fault(self._subject, "it has not been set again")
        self.faults = [self._wrong, self._system_differs, self._stepped]
        self._is_synchronised = False
        self._floor_ms: int | None = None  # keeps the time from running backwards during a slew
        self._slewed_ms = clock.steady_ms()
        self._disputed_until_ms = 0  # until this steady time, a time server confirms nothing
        if state.computer != self.computer:
            self._on_boot()
        self.update()

    @property
    def trust(self) -> ClockTrust:
        if self.state.why_wrong:
            return ClockTrust.WRONG
        if self._is_synchronised:
            return ClockTrust.SYNCHRONISED
        return ClockTrust.CONFIRMED if self.state.is_confirmed else ClockTrust.UNCONFIRMED

    def now_ms(self) -> int:
        time_ms = self.steady_ms() + self.state.offset_ms
        return time_ms if self._floor_ms is None else max(time_ms, self._floor_ms)

    async def sleep_until(self, time_ms: int) -> None:
        """Sleep until our time is `time_ms`, or return on waking if it has jumped meanwhile."""
        era = self.era
        while True:
            await self._clock.sleep_until(self._clock.now_ms() + time_ms - self.now_ms())
            if self.now_ms() >= time_ms or era != self.era:
                return

    async def pause(self, duration_ms: int) -> None:
        await self._clock.pause(duration_ms)

    def update(self) -> None:
        """Compare our time with the computer's, and follow that if it is plausible.

        Call this every second.
        """
        state, system_offset_ms = self.state, self._system_offset_ms()
        step_ms = system_offset_ms - state.system_offset_ms
        state.system_offset_ms = system_offset_ms
        ahead_ms = system_offset_ms - state.offset_ms
        system_ms = self.now_ms() + ahead_ms
        is_stepped = abs(step_ms) >= _MIN_STEP_MS
        is_confirmed_externally = _is_possible(system_ms) and self._is_confirmed_externally(
            system_ms
        )
        if is_stepped:
            direction = "forward" if step_ms > 0 else "back"
            self._stepped.raise_(
                f"the computer's clock was set {direction} by {format_rough_duration(abs(step_ms))}"
            )
        if abs(ahead_ms) <= self._tolerance_ms:
            self._follow(ahead_ms)
        elif is_confirmed_externally or (
            is_stepped and self._is_plausible_step(system_ms, ahead_ms)
        ):
            self._jump(ahead_ms)
        self._is_synchronised = (
            is_confirmed_externally and self.steady_ms() >= self._disputed_until_ms
        )
        if self._is_synchronised:
            self._confirm(ClockTrust.SYNCHRONISED)
        self._update_faults()

    def compare(self, low_ms: int, high_ms: int, trust: ClockTrust, outranks: bool) -> None:
        """Compare our time with another computer's, which is `low_ms` to `high_ms` ahead of it.

        Agreement always confirms our time. Disagreement counts only if the other clock `outranks`
        ours.
        """
        tolerance_ms = self._tolerance_ms
        ahead_ms = self.system_ahead_ms
        if -tolerance_ms <= low_ms and high_ms <= tolerance_ms:
            self._disputed_until_ms = 0
            self._confirm(trust)
        elif outranks and (low_ms > tolerance_ms or high_ms < -tolerance_ms):
            if -tolerance_ms <= low_ms - ahead_ms and high_ms - ahead_ms <= tolerance_ms:
                # The other computer agrees with our computer's clock, which we had not followed.
                self._jump(ahead_ms)
                self._confirm(trust)
            else:
                self._disputed_until_ms = self.steady_ms() + MINUTE_MS
                error_ms = (low_ms + high_ms) // 2
                from_ms = self.state.confirmed_ms
                if trust is ClockTrust.SYNCHRONISED:
                    from_ms = self._wrong_since(error_ms)
                self._declare_wrong(
                    f"its time was {_describe_offset(error_ms)} the station's", from_ms
                )
        self._update_faults()

    def _on_boot(self) -> None:
        """Choose the time to start from after a reboot, which is never before the last one used."""
        state, system_offset_ms = self.state, self._system_offset_ms()
        steady_ms = self.steady_ms()
        system_ms = steady_ms + system_offset_ms
        state.computer = self.computer
        state.system_offset_ms = system_offset_ms
        state.is_confirmed = False
        state.offset_ms = state.newest_ms + 1 - steady_ms
        if not state.why_wrong:
            state.lower_bound_ms = state.newest_ms
        if _is_possible(system_ms) and system_ms >= state.newest_ms - self._tolerance_ms:
            self._clear_wrong()
            state.offset_ms = max(state.offset_ms, system_offset_ms)
            state.continuous_since_ms = state.confirmed_ms = state.synchronised_ms = self.now_ms()
        else:
            # Our time goes on from the last reading, into the gap that the outage has left.
            self._declare_wrong(
                f"the computer started with the time {_format_time(system_ms)}", self.now_ms()
            )

    def _system_offset_ms(self) -> int:
        """Return the computer's time minus the steady clock's."""
        while True:
            before_ms = self.steady_ms()
            system_ms = self._clock.now_ms()
            if self.steady_ms() - before_ms <= 1:  # else the thread was paused between the reads
                return system_ms - before_ms

    def _is_confirmed_externally(self, system_ms: int) -> bool:
        """Return whether a time server or, in the last minute, an operator confirms the clock."""
        try:
            is_touched = 0 <= system_ms - self._confirmation_file.stat().st_mtime * 1000 < MINUTE_MS
        except OSError:
            is_touched = False
        return is_touched or self._clock.is_synchronised()

    def _is_plausible_step(self, system_ms: int, ahead_ms: int) -> bool:
        """Return whether to follow a large step of the computer's clock that nothing confirms."""
        state = self.state
        drift_ms = self._tolerance_ms + _MAX_DRIFT * (self.now_ms() - state.confirmed_ms)
        is_beyond_drift = state.is_confirmed and not state.why_wrong and abs(ahead_ms) > drift_ms
        is_past = system_ms < state.lower_bound_ms - self._tolerance_ms
        return _is_possible(system_ms) and not (is_beyond_drift or is_past)

    def _follow(self, ahead_ms: int) -> None:
        """Follow a small difference: forward at once, and back by running slow (slewing)."""
        steady_ms = self.steady_ms()
        if ahead_ms >= -_NOISE_MS:
            if ahead_ms > _NOISE_MS:
                self.state.offset_ms += ahead_ms
            self._slewed_ms = steady_ms
            return
        slew_ms = min(-ahead_ms, int((steady_ms - self._slewed_ms) * _SLEW_RATE))
        if slew_ms:
            self._floor_ms = self.now_ms()
            self.state.offset_ms -= slew_ms
            self._slewed_ms += round(slew_ms / _SLEW_RATE)

    def _jump(self, ahead_ms: int) -> None:
        """Set our time to the computer's, and flag the period in which it was wrong."""
        state, old_ms = self.state, self.now_ms()
        new_ms = old_ms + ahead_ms
        reason = f"its time was {_describe_offset(ahead_ms)} the right one"
        wrong_since_ms = self._wrong_since(ahead_ms)
        if ahead_ms < 0:
            # This also flags the times that are about to be used a second time.
            self._flag(
                max(state.continuous_since_ms, min(wrong_since_ms, new_ms)), old_ms + 1, reason
            )
        elif not state.why_wrong:
            self._flag(wrong_since_ms, old_ms + 1, reason)
        self._clear_wrong()
        log.warning(
            "%s: going on from %s, in place of %s",
            self._subject,
            format_iso(new_ms),
            format_iso(old_ms),
        )
        state.offset_ms += ahead_ms
        state.continuous_since_ms = state.confirmed_ms = state.synchronised_ms = state.newest_ms = (
            new_ms
        )
        state.lower_bound_ms, state.is_confirmed = min(state.lower_bound_ms, new_ms), False
        self.era = secrets.token_hex(4)
        self._floor_ms = None
        self._disputed_until_ms = 0
        self._slewed_ms = self.steady_ms()

    def _wrong_since(self, error_ms: int) -> int:
        """Return since when our time must be taken as wrong, given that it is now `error_ms` off.

        That is its last confirmation, or earlier: two wrong clocks can confirm each other, so the
        period is at least as long as it takes to drift that far.
        """
        drifting_ms = int((abs(error_ms) - self._tolerance_ms) / _MAX_DRIFT)
        return min(
            self.state.confirmed_ms, max(self.state.synchronised_ms, self.now_ms() - drifting_ms)
        )

    def _confirm(self, by: ClockTrust) -> None:
        state = self.state
        self._clear_wrong()
        state.confirmed_ms = state.lower_bound_ms = self.now_ms()
        state.is_confirmed = True
        if by is ClockTrust.SYNCHRONISED:
            state.synchronised_ms = state.confirmed_ms

    def _declare_wrong(self, reason: str, from_ms: int) -> None:
        """Take our time to be wrong from `from_ms` on, unless it is taken so already."""
        self._is_synchronised = False
        if not self.state.why_wrong:
            self.state.why_wrong = reason
            self.state.flagged_until_ms = from_ms
            self._flag_up_to_now()

    def _clear_wrong(self) -> None:
        if self.state.why_wrong:
            self._flag_up_to_now()
            self.state.why_wrong = ""

    def _flag_up_to_now(self) -> None:
        """Flag the wrong times that have not been flagged yet."""
        from_ms, self.state.flagged_until_ms = self.state.flagged_until_ms, self.now_ms() + 1
        self._flag(from_ms, self.state.flagged_until_ms, self.state.why_wrong)

    def _flag(self, from_ms: int, to_ms: int, reason: str) -> None:
        if from_ms < to_ms:
            self._on_wrong_period(from_ms, to_ms, reason)

    def _update_faults(self) -> None:
        """Record the newest time, and raise or clear the clock's faults."""
        state = self.state
        state.newest_ms = self.now_ms()
        self.system_ahead_ms = state.system_offset_ms - state.offset_ms
        self._stepped.clear_if_quiet()
        if state.why_wrong:
            self._wrong.raise_(f"{state.why_wrong}; synchronise the clocks", "wrong")
            if state.newest_ms - state.flagged_until_ms >= HOUR_MS:
                self._flag_up_to_now()
        else:
            self._wrong.clear()
        if abs(self.system_ahead_ms) > self._tolerance_ms and not state.why_wrong:
            offset = _describe_offset(-self.system_ahead_ms)
            text = f"the computer's clock is {offset} the time that is kept; synchronise it"
            self._system_differs.raise_(text, "astray")
        else:
            self._system_differs.clear()


def _is_possible(time_ms: int) -> bool:
    return _EARLIEST_TIME_MS <= time_ms < LAST_TIME_MS - 10 * YEAR_MS


def _format_time(time_ms: int) -> str:
    return format_iso(min(max(time_ms, 0), LAST_TIME_MS) // 1000 * 1000)


def _describe_offset(by_ms: int) -> str:
    """Return a text such as "5 min behind", or "5 min ahead of" if `by_ms` is negative."""
    return f"{format_rough_duration(abs(by_ms))} {'behind' if by_ms > 0 else 'ahead of'}"
