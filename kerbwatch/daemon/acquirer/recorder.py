"""Gets each second's commit into the journal, and holds it while the disk will not take it."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from typing import NoReturn

from kerbwatch.daemon.acquirer.journal import Journal, Packed
from kerbwatch.daemon.tasks import woken
from kerbwatch.model.faults import Fault, Pulse
from kerbwatch.model.time import iso

MOST_HELD_BYTES = 32 * 2**20
_AT_ONCE = 600


class Recorder:
    """`written` is told the number of the journal's last block."""

    def __init__(self, journal: Journal, subject: str, written: Callable[[int], None]) -> None:
        self._journal, self._written = journal, written
        self.fault = Fault(subject, "no more readings are lost", is_grave=True)
        self.holding = Fault(subject, "its readings are on disk again", is_grave=True)
        self.pulse = Pulse(f"{subject}, journal")
        self._held: deque[Packed] = deque()
        self._given = self._given_bytes = self._done = self._done_bytes = 0
        self._notes: Mapping[str, str] = {}
        self._more = asyncio.Event()
        self._progress = asyncio.Condition()

    def give(self, commit: Packed, notes: Mapping[str, str], is_dispensable: bool) -> None:
        self._notes = notes
        if is_dispensable and self._given_bytes - self._done_bytes > MOST_HELD_BYTES:
            if not self.fault.text:
                since = iso(commit.written_ms)
                self.fault.raise_(f"READINGS ARE BEING LOST since {since}: memory is full too")
            return
        self.fault.clear()
        if self._journal.fault.text and self._held:
            self.holding.raise_("readings wait in memory, so DO NOT RESTART it; make room first")
        else:
            self.holding.clear()
        self._held.append(commit)
        self._given_bytes += commit.size
        self._given += 1
        self._more.set()

    async def flushed(self) -> None:
        """Returns once all that was given so far is on disk."""
        given = self._given
        async with self._progress:
            await self._progress.wait_for(lambda: self._done >= given)

    async def run(self) -> NoReturn:
        while True:
            self.pulse.beat()
            await self.flush()
            await woken(self._more, 10)

    async def flush(self) -> None:
        while self._held:
            self._written(await self._journal.run(self._write))
            async with self._progress:
                self._progress.notify_all()

    def _write(self) -> int:
        """It commits and counts on the journal's thread, where no cancellation can come between."""
        commits = [self._held[at] for at in range(min(len(self._held), _AT_ONCE))]
        for key, text in self._notes.items():
            self._journal.note(key, text)
        last = self._journal.write(commits)
        self._journal.sql.commit()
        for _ in commits:
            self._held.popleft()
        self._done += len(commits)
        self._done_bytes += sum(one.size for one in commits)
        return last
