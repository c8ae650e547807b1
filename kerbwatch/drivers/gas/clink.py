"""Thermo's C-Link framing, which its gas analysers share.

A request is the byte 128 + ID, the command and <CR>. A reply is the command's echo and the data,
perhaps a `*`, perhaps `<LF>sum xxxx`, and <CR>.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kerbwatch.drivers.parsing import clock_ms, number
from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError

_CHECKSUM = re.compile(rb"(?:[\n\x80]sum |\x80 ?)([0-9a-fA-F]{4})\Z")
_STRAY_BYTES = b"\x00\x80\xff\n"
# A reply ends at <CR>, or, in a capture that has lost those, at the line feed after its last part.
_REPLY_END = re.compile(rb"\r|(?<=sum [0-9a-f]{4})\n|(?<=\*)\n(?!sum )")
_RECORD = re.compile(r"(?m)^(\d\d:\d\d \d\d-\d\d)(-\d\d)? +(.*)")
_REFUSALS = (
    "bad cmd",
    "can't,",
    "too high",
    "too low",
    "invalid string",
    "data not valid",
    "feature not enabled",
)


class Refused(ProtocolError):
    """The analyser received the request, but refused it."""


def request(instrument_id: int, command: str) -> bytes:
    """Frame a command. The ID 0 is sent without an address byte."""
    address = bytes([128 + instrument_id]) if instrument_id else b""
    return address + command.encode() + b"\r"


def reply_text(frame: bytes) -> str:
    """Return a reply without its framing. Not all analysers send a checksum; any is verified."""
    text = frame.strip(_STRAY_BYTES)
    stated = _CHECKSUM.search(text)
    if stated:
        text = text[: stated.start()]
        if sum(text) & 0xFFFF != int(stated[1], 16):
            raise ProtocolError(f"wrong checksum in {frame!r}")
    elif b"*" in text[:-1] or b"sum " in text:
        raise ProtocolError(f"damaged checksum in {frame!r}")
    return text.removesuffix(b"*").decode("latin-1")


def is_refusal(data: str) -> bool:
    return data.startswith(_REFUSALS)


def reply_data(command: str, frame: bytes) -> str:
    """Return what follows the command's echo in a reply, or raise `Refused`."""
    data = reply_text(frame)[len(command) :].strip()
    if is_refusal(data):
        raise Refused(f'the analyser answered "{command}" with "{data}"')
    return data


def query(instrument_id: int, command: str, optional: bool = False) -> Dialogue[str]:
    """Send a command and return its reply's data.

    If it is optional, the result is empty when the analyser refuses or ignores it.
    """
    echo = re.compile(re.escape(command.encode()) + rb"\s", re.IGNORECASE)
    frame = yield Ask(
        request(instrument_id, command),
        lambda frame: echo.match(frame.lstrip(_STRAY_BYTES)) is not None,
        optional,
    )
    try:
        return reply_data(command, frame)
    except Refused:
        if optional:
            return ""
        raise


def split_replies(capture: bytes) -> list[bytes]:
    """Cut a capture into replies, some of which have several lines."""
    if b"*" not in capture and b"\r" not in capture:
        return [frame for frame in re.split(rb"\n(?!sum |\d\d:)", capture) if frame]
    if b"\r\nsum " in capture:  # saved as Windows text, with the inner line feeds changed too
        capture = capture.replace(b"\r\n", b"\n")
    return [frame for frame in _REPLY_END.split(capture) if frame.strip(_STRAY_BYTES)]


class Record(NamedTuple):
    """One of the analyser's stored records, as `lrec` and `srec` return them."""

    stamp: str  # its time and date as written
    clock_ms: int | None  # None for the C series, which gives no year
    status_word: str
    values: dict[str, float]
    unit: str  # empty if the record names none


class RecordReader:
    """Reads stored records. One without labels is read by the last layout seen in the capture."""

    def __init__(self) -> None:
        self._layouts: dict[str, list[str]] = {}

    def read(self, reply: str) -> Iterator[Record]:
        kind = reply[:2].lower()
        if kind in ("lr", "sr") and reply[2:].startswith("ec layout"):
            self._layouts[kind] = reply.split("\n")[-1].split()
        if kind == "er":  # an `erec` has labels with spaces, and stray numbers among its values
            return
        for match in _RECORD.finditer(reply):
            words = match[3].split()
            unit = next((word for word in words if word in ("ppb", "ppm")), "")
            words = [word for word in words if word != unit]
            names, texts = words[::2], words[1::2]
            if "flags" not in words:
                names, texts = self._layouts.get(kind, []), words
            if len(names) != len(texts) or "flags" not in names:
                raise ProtocolError(f"the fields of {match[0]!r} are not known")
            fields = dict(zip(names, texts, strict=True))
            time_ms = clock_ms(match[1] + match[2], "%H:%M %m-%d-%y") if match[2] else None
            status_word = fields.pop("flags")
            values = {name: number(text) for name, text in fields.items()}
            yield Record(" ".join(match[0].split()[:2]), time_ms, status_word, values, unit)
