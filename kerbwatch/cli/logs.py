"""Logs go to stderr, in a form for people or for systemd's journal."""

import contextlib
import logging
import os
import sys
from typing import TextIO

_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up each time, since the demo's screen redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk must not stop the station
            print(self.format(record), file=sys.stderr, flush=True)


class _ForJournal(logging.Formatter):
    """systemd adds the time, and takes the priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_PRIORITIES.get(record.levelno, 7)}>{super().format(record)}"


def _is_journal(stream: TextIO) -> bool:
    if not (journal := os.environ.get("JOURNAL_STREAM")):
        return False
    stat = os.fstat(stream.fileno())
    return journal == f"{stat.st_dev}:{stat.st_ino}"


def log_to_stderr(timed: bool) -> None:
    handler = _Stderr()
    layout = "%(asctime)s %(levelname)s %(message)s" if timed else "%(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    if timed and _is_journal(sys.stderr):
        handler.setFormatter(_ForJournal())
    log = logging.getLogger("kerbwatch")
    log.handlers = [handler]
    log.propagate = False  # a library may give the root logger a handler of its own
    log.setLevel(logging.DEBUG if os.environ.get("KERBWATCH_DEBUG") else logging.INFO)
