"""Thermo's C-Link framing, which its gas analysers share.

A request is the byte 128 + ID, the command and <CR>. A reply is the command's echo and the data,
perhaps a `*`, perhaps `<LF>sum xxxx`, and <CR>.
"""

import re

from kerbwatch.drivers.protocol import Ask, Dialogue, ProtocolError

_SUM = re.compile(rb"(?:[\n\x80]sum |\x80 ?)([0-9a-fA-F]{4})\Z")
_STRAY = b"\x00\x80\xff\n"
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
    """The analyser understood the request and said no."""


def request(instrument_id: int, command: str) -> bytes:
    address = bytes([128 + instrument_id]) if instrument_id else b""
    return address + command.encode() + b"\r"


def reply_text(frame: bytes) -> str:
    """A reply without its framing. A sum is checked if it is there: units send it as they like."""
    text = frame.strip(_STRAY)
    if stated := _SUM.search(text):
        text = text[: stated.start()]
        if sum(text) & 0xFFFF != int(stated[1], 16):
            raise ProtocolError(f"wrong checksum in {frame!r}")
    elif b"*" in text[:-1] or b"\nsum" in text:
        raise ProtocolError(f"damaged checksum in {frame!r}")
    return text.removesuffix(b"*").decode("latin-1")


def reply_data(command: str, frame: bytes) -> str:
    data = reply_text(frame)[len(command) :].strip()
    if data.startswith(_REFUSALS):
        raise Refused(f'the analyser answered "{command}" with "{data}"')
    return data


def query(instrument_id: int, command: str, optional: bool = False) -> Dialogue[str]:
    """The data of the reply. An optional one is empty if the analyser refuses or ignores it."""
    echo = re.compile(re.escape(command.encode()) + rb"\s", re.IGNORECASE)
    frame = yield Ask(
        request(instrument_id, command),
        lambda frame: echo.match(frame.lstrip(_STRAY)) is not None,
        optional,
    )
    try:
        return reply_data(command, frame)
    except Refused:
        if optional:
            return ""
        raise
