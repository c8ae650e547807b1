"""Logging of lasting faults, back-off between retries, and heartbeats for the watchdog."""

import logging
import time

log = logging.getLogger("kerbwatch")

QUIET_S = 300  # a fault that has not recurred for this long counts as over
_INTERMITTENT_AFTER = 3  # a fault that has cleared this often counts as intermittent
_MAX_KINDS_LOGGED = 20


class Fault:
    """One thing that can go wrong. It is logged when it starts and ends, not each time it occurs.

    An intermittent fault counts as one long fault. `subject` starts each log message, and
    `recovery` is the message for its end. A fault is grave if it loses data or holds data up.
    """

    def __init__(self, subject: str, recovery: str, is_critical: bool = False) -> None:
        self.subject = subject
        self.is_critical = is_critical
        self.text = ""  # what is wrong now; empty if nothing is
        self._recovery = recovery
        self._logged_kinds: set[str] = set()
        self._times_cleared = 0
        self._changed_at = 0.0
        self._latest_text = ""

    @property
    def intermittent_text(self) -> str:
        """The latest text if the fault is intermittent, even while clear; otherwise empty."""
        return self._latest_text if self._times_cleared >= _INTERMITTENT_AFTER else ""

    def raise_(self, text: str, kind: str = "") -> None:
        """Set the fault. Each `kind` (by default, each text) is logged once until it clears."""
        self.forget_if_quiet()
        self._latest_text = self.text = text
        self._changed_at = time.monotonic()
        if (kind or text) not in self._logged_kinds and len(self._logged_kinds) < _MAX_KINDS_LOGGED:
            self._logged_kinds.add(kind or text)
            log.warning("%s: %s", self.subject, text)

    def clear(self) -> None:
        """End the fault, if it is set. This is cheap enough to call after every success."""
        if not self.text:
            self.forget_if_quiet()
            return
        self.text, self._changed_at = "", time.monotonic()
        self._times_cleared += 1
        if self._times_cleared < _INTERMITTENT_AFTER:
            log.info("%s: %s", self.subject, self._recovery)
            self._logged_kinds.clear()
        elif self._times_cleared == _INTERMITTENT_AFTER:
            log.warning("%s: that comes and goes; its end will be logged", self.subject)

    def clear_if_quiet(self) -> None:
        """Clear the fault if it has not recurred for `QUIET_S`. For faults with no visible end."""
        if self.text and time.monotonic() - self._changed_at > QUIET_S:
            self.clear()

    def forget_if_quiet(self) -> None:
        """Forget the fault's history once it has stayed clear for `QUIET_S`."""
        if self._times_cleared and not self.text and time.monotonic() - self._changed_at > QUIET_S:
            if self.intermittent_text:
                log.info(
                    "%s: %s, after %d spells", self.subject, self._recovery, self._times_cleared
                )
            self._times_cleared = 0
            self._logged_kinds.clear()


class Backoff:
    """The waits between retries, which double up to a limit."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self.wait_s = first_s

    def next_s(self) -> float:
        """Return the time to wait now, and double the next one."""
        wait_s = self.wait_s
        self.wait_s = min(2 * wait_s, self._longest_s)
        return wait_s

    def reset(self) -> None:
        self.wait_s = self._first_s


class Heartbeat:
    """A heartbeat, by which the watchdog sees that a loop is still running.

    The loop calls `beat` on every pass, even one that failed. A restart helps only a loop that
    hangs, and does nothing for a dead instrument or server.
    """

    def __init__(self, name: str, limit_s: float = 120) -> None:
        self.name, self._limit_s = name, limit_s
        self.last_beat_at = time.monotonic()

    def beat(self) -> None:
        self.last_beat_at = time.monotonic()

    def is_overdue(self, excused_at: float = 0) -> bool:
        """Whether the limit has passed since both the last beat and `excused_at`."""
        return time.monotonic() - max(self.last_beat_at, excused_at) > self._limit_s
