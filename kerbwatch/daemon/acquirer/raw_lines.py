"""The last lines that passed between a cabin and an instrument, from the cabin's journal.

Only the journal has them, so a cabin on another computer sends them with its status while the
instrument's page is open. They can take up to a minute to appear.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from kerbwatch.daemon.acquirer.journal import RawRecord, read_journal
from kerbwatch.drivers.runtime.conversation import RawKind
from kerbwatch.model.status import RawLine
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS, SECOND_MS

MAX_LINES = 24
_MAX_LINE_BYTES = 480  # even if each needs an escape, the text is then within a `RawLine`'s limit
_HEX_LINE_BYTES = 32
_LONGEST_PAUSE_IN_LINE_MS = 500
_SEARCHED_MS = (30 * SECOND_MS, 10 * MINUTE_MS)  # the journal has all the site's instruments
_LINE = re.compile(rb"[^\r\n]{1,%d}[\r\n]{0,4}|[\r\n]{1,4}" % _MAX_LINE_BYTES)
_NOT_TEXT = re.compile(rb"[^\x20-\x7e\t\r\n\x02\x03\x06]")  # STX, ETX and ACK frame many texts


def last_raw_lines(
    journal: Path, instrument: str, now_ms: int, last_reading_ms: int
) -> list[RawLine]:
    """Return the latest lines in order of time. If none is a reply, start with the last replies.

    An instrument that has long been silent is looked for about the time of its last reading.
    """
    periods = [(now_ms - length_ms, LAST_TIME_MS) for length_ms in _SEARCHED_MS]
    periods.append((last_reading_ms - MINUTE_MS, last_reading_ms + 10 * MINUTE_MS))
    latest: list[RawLine] = []
    with read_journal(journal) as reader:
        for period in periods:
            commits = reader.raw(*period)
            lines = _lines(one for commit in commits for one in commit if one[0] == instrument)
            latest = latest or lines[-MAX_LINES:]
            replies = [index for index, line in enumerate(lines) if not line.is_sent]
            if replies:
                answered = lines[: replies[-1] + 1]
                since = [line for line in latest if line.time_ms >= answered[-1].time_ms]
                unanswered = [line for line in since if line.is_sent and line not in answered]
                return (answered + unanswered[-MAX_LINES // 2 :])[-MAX_LINES:]
    return latest


def _lines(records: Iterable[RawRecord]) -> list[RawLine]:
    """Join the pieces in which the bytes arrived, and cut them into lines."""
    bursts: list[tuple[int, str, bytes]] = []
    previous_ms = 0
    for _, time_ms, kind, data in records:
        if not kind.endswith((RawKind.SENT, RawKind.RECEIVED)):
            continue
        start_ms, last_kind, earlier = bursts[-1] if bursts else (0, "", b"")
        is_soon = time_ms - previous_ms <= _LONGEST_PAUSE_IN_LINE_MS
        has_ended = earlier.endswith((b"\r", b"\n")) and not data.startswith(b"\n")
        is_long = len(earlier) >= (_HEX_LINE_BYTES if _is_binary(earlier) else _MAX_LINE_BYTES)
        if kind == last_kind and is_soon and not (has_ended or is_long):
            bursts[-1] = start_ms, kind, earlier + data
        else:
            bursts.append((time_ms, kind, data))
        previous_ms = time_ms
    return [
        RawLine(time_ms, kind.rpartition(" ")[0], kind.endswith(RawKind.SENT), text)
        for time_ms, kind, data in bursts
        for text in _readable(data)
    ]


def _is_binary(data: bytes) -> bool:
    return len(_NOT_TEXT.findall(data)) > len(data) / 5


def _readable(data: bytes) -> list[str]:
    r"""Write text with escapes such as \r and \x02, and binary frames in hexadecimal."""
    if _is_binary(data):
        starts = range(0, len(data), _HEX_LINE_BYTES)
        return [f"hex {data[start : start + _HEX_LINE_BYTES].hex(' ')}" for start in starts]
    lines = _LINE.findall(data)
    return [line.decode("latin-1").encode("unicode_escape").decode() for line in lines]
