"""Follows the files that another program writes, as if they were a live instrument.

- Appended rows are sent within about 15 s. A changed file is read whole, and a long read is
  followed by a pause nine times as long, of up to a minute. Rows that are written and deleted
  between two reads are lost.
- A last line without an end is left out, unless the file has not changed for a minute, the line has
  all its cells, and that file was never seen to end a line.
- A renamed file's last rows are read under its new name. If a file is deleted, emptied or cut
  short, its rows are kept: a file counts only for the time from its first row to its last.
- If a file is rewritten, the days that differ are replaced, and a row that is gone from its middle
  is withdrawn, in InfluxDB too.
- The columns of overlapping files are joined. Where they differ, the file changed last holds.
- A file that cannot be read, or has rows from the future, is reported as `NOT USED` after a minute
  and two intervals. The other files are still used.
- After a kill it goes on from where it was, and after a lost journal it reads everything again. No
  row is doubled. When its keys change, it withdraws what the files gave and reads them again.
- The files are never changed. With `--simulate`, kerbwatch writes and follows files of its own.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

import msgspec

from kerbwatch.config.followed import FollowedFiles
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.acquirer.file_reader import (
    READING_TIMEOUT_S,
    ReaderFailed,
    newest_reading,
    read_in_process,
    request_for,
)
from kerbwatch.daemon.acquirer.journal import BlockContent, Commit, Journal
from kerbwatch.daemon.tasks import run_in_thread
from kerbwatch.model.faults import Fault, Heartbeat
from kerbwatch.model.followed import FileRead, FileRefused, Rows, SentFile, Version
from kerbwatch.model.reading_log import ReadingLog
from kerbwatch.model.readings import Reading
from kerbwatch.model.time import Clock

log = logging.getLogger("kerbwatch")

POLL_S = 2.0
AT_REST_S = 60.0  # a file that has not changed for this long is not being written just now
_MAX_WAIT_FOR_PAUSE_S = 30.0  # a file that never stops changing is read after this
_PAUSE_PER_READING_TIME = 9  # so reading takes at most a tenth of the time
_RETRY_S = 3600
_LISTING_TIMEOUT_S = 60
_MAX_REFUSALS_SHOWN = 5


@dataclass(slots=True)
class _Seen:
    """What has become of one file since the acquirer started. The times are monotonic."""

    version: Version
    changed_at: float
    fault: Fault
    has_paused: bool = False  # it is as it was at the last look
    current_at: float = field(default_factory=time.monotonic)  # when nothing in it was waiting
    attempt: tuple[Version, bool] | None = None  # as it was last read, and whether it was at rest
    attempted_at: float = 0.0
    refusal: str = ""
    refused_since: float = 0.0

    @property
    def is_due_again(self) -> bool:
        """The cause of a refusal may lie outside the file, as with its permissions."""
        return bool(self.refusal) and time.monotonic() - self.attempted_at > _RETRY_S

    def note_attempt(self, is_at_rest: bool) -> None:
        self.attempt = self.version, is_at_rest
        self.attempted_at = self.current_at = time.monotonic()

    def refuse(self, reason: str) -> None:
        if not self.refusal:
            self.refused_since = time.monotonic()
        self.refusal = reason

    def accept(self) -> None:
        self.refusal = ""
        self.fault.clear()


class Follower:
    """Journals the new and the revised rows of one instrument's files, which it never changes.

    What was sent of a file is noted after its rows. A kill between the two only repeats those rows.
    """

    def __init__(
        self,
        instrument: Instrument,
        journal: Journal,
        clock: Clock,
        on_written: Callable[[int], None],
        is_simulated: bool = False,
    ) -> None:
        self.instrument = instrument
        self.settings: FollowedFiles = instrument.settings
        self.latest: Reading | None = None
        self.latest_at: float | None = None  # when that reading ended, on the monotonic clock
        subject = f'instrument "{instrument.name}" in {self.settings.path}'
        self.fault = Fault(subject, "its files can be read again")
        self.flags_fault = Fault(subject, "")  # a file's rows have no flags
        self.pulse = Heartbeat(subject, READING_TIMEOUT_S + 300)
        self._journal, self._clock, self._on_written = journal, clock, on_written
        self._is_simulated = is_simulated
        self._prefix = f"file of {instrument.name} "
        self._sent = {
            key.removeprefix(self._prefix): msgspec.json.decode(text, type=SentFile)
            for key, text in journal.transact(journal.values_with_prefix, self._prefix).items()
        }
        self._files: dict[str, _Seen] = {}
        self._reading_log = ReadingLog()
        # A restart must not make an instrument that fell silent look as if it were starting.
        newest_ms = max((sent.extent_ms[1] for sent in self._sent.values()), default=0)
        if newest_ms:
            self._note_reading(Reading(newest_ms, {}, span_ms=instrument.interval_ms))

    @property
    def other_faults(self) -> list[Fault]:
        refused = [seen.fault for seen in self._files.values() if seen.fault.text]
        return refused[:_MAX_REFUSALS_SHOWN]

    async def run(self) -> NoReturn:
        while True:
            self.pulse.beat()
            began = time.monotonic()
            await self.poll()
            took_s = time.monotonic() - began
            await asyncio.sleep(min(POLL_S + _PAUSE_PER_READING_TIME * took_s, AT_REST_S))

    async def poll(self) -> None:
        """Look at the files once, and journal what has changed."""
        try:
            async with asyncio.timeout(_LISTING_TIMEOUT_S):
                inodes = {sent.version.inode for sent in self._sent.values() if sent.days}
                versions = await run_in_thread(self.settings.list_files, inodes)
            self._note_versions(versions)
            changed = [name for name in self._files if self._is_due(name)]
            # The newest come first, so that a backlog of old files does not delay them.
            changed.sort(key=lambda name: -versions[name].modified_ns)
            if changed:
                await self._read(changed)
            await self._forget_missing(versions)
        except TimeoutError:
            self.fault.raise_("its folder does not answer; check the network share")
        except OSError as error:
            self.fault.raise_(f"{error.strerror}; check the path and its permissions")
        except ReaderFailed as error:
            self.fault.raise_(str(error))
        else:
            self.fault.clear()
        self._report_lasting_refusals()

    def _note_versions(self, versions: dict[str, Version]) -> None:
        now, before = time.monotonic(), self._files
        self._files = {}
        for name, version in versions.items():
            fault = Fault(str(self.settings.folder / name), "it can be read now")
            seen = self._files[name] = before.get(name) or _Seen(version, now, fault)
            seen.has_paused = name in before and seen.version == version
            if seen.version != version:
                seen.version, seen.changed_at = version, now

    def _is_at_rest(self, name: str) -> bool:
        return time.monotonic() - self._files[name].changed_at >= AT_REST_S

    def _is_due(self, name: str) -> bool:
        seen, sent = self._files[name], self._sent.get(name)
        attempt = seen.version, self._is_at_rest(name)
        if sent and (sent.version, sent.settings) == (seen.version, self.settings.checksum):
            is_due = sent.has_open_line and attempt[1] and seen.attempt != attempt
        else:
            is_due = seen.attempt != attempt or seen.is_due_again
        if not is_due:
            seen.current_at = time.monotonic()
        has_waited = time.monotonic() - seen.current_at > _MAX_WAIT_FOR_PAUSE_S
        return is_due and (seen.has_paused or has_waited)

    async def _read(self, changed: list[str]) -> None:
        request = request_for(
            self.instrument,
            now_ms=self._clock.now_ms(),
            versions={name: seen.version for name, seen in self._files.items()},
            changed=changed,
            at_rest=frozenset(filter(self._is_at_rest, self._files)),
            sent=dict(self._sent),
            is_simulated=self._is_simulated,
        )
        async with contextlib.aclosing(read_in_process(request)) as messages:
            async for message in messages:
                self.pulse.beat()
                if isinstance(message, Rows):
                    await self._journal_rows(message)
                    continue
                seen = self._files[message.name]
                seen.note_attempt(message.name in request.at_rest)
                if isinstance(message, FileRefused):
                    seen.refuse(message.reason)
                else:
                    await self._note_read(message)
        self._reading_log.finish_round()

    async def _journal_rows(self, rows: Rows) -> None:
        block = BlockContent(replaces=rows.period, series=rows.series, scans=[])
        commit = Commit.of([block], [], self._clock.now_ms())
        self._on_written(await self._journal.run(self._journal.write, [commit]))
        for series in rows.series:
            self._note_reading(newest_reading(series))

    def _note_reading(self, reading: Reading) -> None:
        if self.latest is None or reading.time_ms >= self.latest.time_ms:
            age_ms = max(self._clock.now_ms() - reading.time_ms - reading.span_ms, 0)
            self.latest, self.latest_at = reading, time.monotonic() - age_ms / 1000

    async def _note_read(self, read: FileRead) -> None:
        text = msgspec.json.encode(read.sent).decode()
        await self._journal.run(self._journal.set_value, self._prefix + read.name, text)
        self._sent[read.name] = read.sent
        self._files[read.name].accept()
        self._reading_log.add(self.settings.folder / read.name, read.notes, read.warnings)

    async def _forget_missing(self, versions: dict[str, Version]) -> None:
        """An empty folder may be a share that is not mounted, and so changes nothing."""
        if versions and not any(map(self._is_unread, versions)):
            for name in self._sent.keys() - versions.keys():
                await self._journal.run(self._journal.delete_value, self._prefix + name)
                del self._sent[name]

    def _is_unread(self, name: str) -> bool:
        return name not in self._sent and self._files[name].attempt is None

    def _report_lasting_refusals(self) -> None:
        """A file that has just been begun has no whole row yet, and is no fault."""
        patience_s = AT_REST_S + 2 * self.instrument.interval_ms / 1000
        for seen in self._files.values():
            if seen.refusal and time.monotonic() - seen.refused_since >= patience_s:
                seen.fault.raise_(f"NOT USED: {seen.refusal}", "refused")
