"""Writes commits to the journal, and queues them in memory while the disk cannot be written.

The queue holds 32 MiB, which is about 11 hours of a usual cabin. Beyond that, readings are lost
with an alarm. What is in the queue is lost if the process is killed.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from typing import NoReturn

from kerbwatch.daemon.acquirer.journal import Commit, Journal
from kerbwatch.daemon.tasks import wait_and_clear
from kerbwatch.model.faults import Fault, Heartbeat
from kerbwatch.model.time import format_iso

MAX_QUEUED_BYTES = 32 * 2**20
_COMMITS_PER_TRANSACTION = 600


class JournalWriter:
    """After each write, `on_written` is called with the number of the journal's last block."""

    def __init__(self, journal: Journal, subject: str, on_written: Callable[[int], None]) -> None:
        self._journal, self._on_written = journal, on_written
        self.fault = Fault(subject, "no more readings are lost", is_critical=True)
        self.queued_in_memory = Fault(subject, "its readings are on disk again", is_critical=True)
        self.pulse = Heartbeat(f"{subject}, journal")
        self._queue: deque[Commit] = deque()
        # Running totals. Each pair is changed by one thread only, so they need no lock.
        self._enqueued = self._enqueued_bytes = 0
        self._written = self._written_bytes = 0
        self._states: Mapping[str, str] = {}
        self._has_work = asyncio.Event()
        self._progress = asyncio.Condition()

    def enqueue(self, commit: Commit, states: Mapping[str, str], may_drop: bool) -> None:
        """Queue a commit, together with the latest states to save in the key-value table.

        If the queue is over `MAX_QUEUED_BYTES` and `may_drop` is true, the commit is lost and an
        alarm is raised.
        """
        self._states = states
        if may_drop and self._enqueued_bytes - self._written_bytes > MAX_QUEUED_BYTES:
            if not self.fault.text:
                since = format_iso(commit.written_ms)
                self.fault.raise_(f"READINGS ARE BEING LOST since {since}: memory is full too")
            return
        self.fault.clear()
        if self._journal.fault.text and self._queue:
            self.queued_in_memory.raise_(
                "readings wait in memory, so DO NOT RESTART it; make room first"
            )
        else:
            self.queued_in_memory.clear()
        self._queue.append(commit)
        self._enqueued_bytes += commit.size
        self._enqueued += 1
        self._has_work.set()

    async def wait_until_written(self) -> None:
        """Return once every commit that has been queued so far is on disk."""
        enqueued = self._enqueued
        async with self._progress:
            await self._progress.wait_for(lambda: self._written >= enqueued)

    async def run(self) -> NoReturn:
        while True:
            self.pulse.beat()
            await self.flush()
            await wait_and_clear(self._has_work, 10)

    async def flush(self) -> None:
        """Write until the queue is empty."""
        while self._queue:
            self._on_written(await self._journal.run(self._write_batch))
            async with self._progress:
                self._progress.notify_all()

    def _write_batch(self) -> int:
        """Write the oldest commits, and return the number of the journal's last block.

        The commit and the removal from the queue both happen here, on the journal's thread, so that
        no cancellation can come between them.
        """
        # By index, since iterating would fail if the event loop appended to the queue meanwhile.
        count = min(len(self._queue), _COMMITS_PER_TRANSACTION)
        commits = [self._queue[index] for index in range(count)]
        for key, text in self._states.items():
            self._journal.set_value(key, text)
        last = self._journal.write(commits)
        self._journal.sql.commit()
        for _ in commits:
            self._queue.popleft()
        self._written += len(commits)
        self._written_bytes += sum(commit.size for commit in commits)
        return last
