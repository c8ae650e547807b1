"""Finds a second process in the same role, and makes the later of the two stand back.

The two see each other's statuses. One stands back only when the other has answered it by name, so
the last status of a process that has just died cannot be taken for a duplicate.

An acquirer that stands back records its readings but sends none, and a processor does nothing. It
stays so after a restart, and when the other has gone, since it may be in the wrong cabin or have an
empty store. Once its `….stands-back` file is deleted, it sends all that it has. After a power cut,
a role waits up to 12 s for an answer before it sends.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from kerbwatch.config.station import Station
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.faults import Fault
from kerbwatch.model.status import Duplicate, Standing, Status, role_name

ANSWER_S = 12  # how long a starting process waits for the answer of one that may be running
_HEARD_S = 60


class Duplicates:
    """A process that stands back stays so, also after a restart, until its marker is deleted.

    It must not take over by itself. It may be a copy in the wrong cabin, or have an empty store.
    """

    def __init__(self, station: Station, site: str | None, instance: str, now_ms: int) -> None:
        self._site, self._instance, self._started_ms = site, instance, now_ms
        self.marker = station.data_dir / f"{f'journal-{site}' if site else 'store'}.stands-back"
        self.fault = Fault(role_name(site), "there is only one of it again", is_critical=True)
        self.has_news = asyncio.Event()  # set when a status should go out at once
        self._changed = asyncio.Event()
        self._has_marker = self.marker.exists()
        self.standing: Standing = "starting"
        self._starting_until = time.monotonic() + ANSWER_S
        self._expects_answer = False
        self._other: tuple[str, Standing] = ("", "working")
        self._other_heard_at = -float(_HEARD_S)
        if self._has_marker:
            self._stand_back()

    def status_fields(self) -> dict[str, Any]:
        is_heard = time.monotonic() - self._other_heard_at < _HEARD_S
        duplicate = Duplicate(self._other[0], self._started_ms) if is_heard else None
        return {"standing": self.standing, "duplicate": duplicate}

    def on_status(self, status: Status, is_retained: bool) -> None:
        """Handle a status from the role's own topic."""
        if status.instance == self._instance:
            # The broker sends a retained status before this echo, so there is nobody else.
            if not (is_retained or self._expects_answer):
                self.stop_waiting()
        elif not status.running:
            if not is_retained:  # a last will has taken the place of our retained status
                self.has_news.set()
        else:
            self._expects_answer = True
            if not is_retained:
                self._on_other(status)

    def stop_waiting(self) -> None:
        """Start to work, as there is no other, or no broker through which to hear of one."""
        if self.standing == "starting":
            self._become("working")

    def check(self) -> None:
        """End the wait for an answer, and notice if the marker is gone. Call it each second."""
        now = time.monotonic()
        if self.standing == "standing back" and self._has_marker and not self.marker.exists():
            self._starting_until, self._expects_answer = now + ANSWER_S, True
            self._become("starting")
        elif now > self._starting_until:
            self.stop_waiting()
        if self.standing == "working" and now - self._other_heard_at > _HEARD_S:
            self.fault.clear()

    async def while_working(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> NoReturn:
        """Run `work` once there is no other process in this role, and stop it if there is."""
        while True:
            await self._until(is_working=True)
            await run_until_first_ends(work(), self._until(is_working=False))

    async def _until(self, is_working: bool) -> None:
        while (self.standing == "working") != is_working:
            await self._changed.wait()

    def _on_other(self, other: Status) -> None:
        now, heard = time.monotonic(), (other.instance, other.standing)
        is_repeat = heard == self._other and now - self._other_heard_at < _HEARD_S
        self._other, self._other_heard_at = heard, now
        if not is_repeat:
            self.has_news.set()
        if self.standing == "standing back":
            return
        if other.standing == "standing back":
            self.fault.raise_(
                "another one runs under the same name, and has stood back; stop it. If it had sent"
                " anything first, flag that period"
            )
        elif other.duplicate and other.duplicate.instance == self._instance:
            ours = self.standing != "working", self._started_ms, self._instance
            theirs = other.standing != "working", other.duplicate.started_ms, other.instance
            if theirs < ours:
                self._stand_back()
        elif is_repeat:  # it is of a version that does not answer
            self.fault.raise_("another one runs under the same name, and shares the data; stop one")

    def _stand_back(self) -> None:
        what = "records its readings but sends none" if self._site else "does nothing"
        text = (
            f"another one was running under the same name, so this one stands back and {what}."
            " Stop it, or give it its own name. If it is the right one, stop the other and delete"
            f" {self.marker}"
        )
        with contextlib.suppress(OSError):  # on a full disk, it stands back until its next start
            self.marker.write_text(f"{text}\n")
        self._has_marker = self.marker.exists()
        self.fault.raise_(text)
        self._become("standing back")

    def _become(self, standing: Standing) -> None:
        self.standing = standing
        if standing == "starting":
            self.fault.clear()
        self.has_news.set()
        self._changed.set()
        self._changed = asyncio.Event()
