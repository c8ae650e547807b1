"""Sends the log to stderr, formatted for a terminal or for systemd's journal."""

import contextlib
import logging
import os
import sys
from typing import TextIO

_SYSLOG_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _StderrHandler(logging.Handler):
    """Looks up `sys.stderr` for each record, because the demo's screen redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk must not stop the station
            print(self.format(record), file=sys.stderr, flush=True)


class _SystemdFormatter(logging.Formatter):
    """Prefixes each line with its syslog priority. systemd adds the time itself."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 7)}>{super().format(record)}"


def _goes_to_systemd(stream: TextIO) -> bool:
    """Return whether the stream is the one that systemd has connected to its journal."""
    journal = os.environ.get("JOURNAL_STREAM")
    if not journal:
        return False
    stat = os.fstat(stream.fileno())
    return journal == f"{stat.st_dev}:{stat.st_ino}"


def log_to_stderr(timed: bool) -> None:
    """Set up kerbwatch's logger. If `timed`, each line also has its time and level."""
    handler = _StderrHandler()
    layout = "%(asctime)s %(levelname)s %(message)s" if timed else "%(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    if timed and _goes_to_systemd(sys.stderr):
        handler.setFormatter(_SystemdFormatter())
    log = logging.getLogger("kerbwatch")
    log.handlers = [handler]
    log.propagate = False  # a library may give the root logger a handler of its own
    log.setLevel(logging.DEBUG if os.environ.get("KERBWATCH_DEBUG") else logging.INFO)
