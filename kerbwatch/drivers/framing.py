"""Cuts a byte stream into frames. The frames do not depend on how the bytes were split up."""

import re

LONGEST_FRAME = 4096

# An MQTT subscription is read as a byte stream too: its link ends each message with this byte.
MESSAGE_END = b"\0"
LONGEST_MESSAGE = 65536


class Framer:
    """Finds frames that end in `end`, and strips that. A frame over `longest` is discarded."""

    def __init__(self, end: bytes, longest: int = LONGEST_FRAME) -> None:
        self._end = end
        self._longest = longest
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Add received bytes, and return the frames that they complete."""
        *frames, rest = (self._pending + data).split(self._end)
        # One byte more than the limit is enough to remember that the frame is too long.
        self._pending = rest[: self._longest + 1]
        return [frame for frame in frames if 0 < len(frame) <= self._longest]

    def reset(self) -> None:
        """Forget the bytes of an incomplete frame. The next byte starts a new one."""
        self._pending = b""

    def discard_current_frame(self, even_if_empty: bool = False) -> None:
        """Discard the incomplete frame, together with the rest of it that is still to come."""
        self.spoil(even_if_empty)

    def spoil(self, even_unbegun: bool = False) -> None:
        """The earlier name of `discard_current_frame`, which other packages may override."""
        if self._end and (even_unbegun or self._pending.strip()):
            self._pending = b"?" * (self._longest + 1)  # `feed` discards what is too long


class LineFramer(Framer):
    """Finds frames that end in <CR>, <LF> or both."""

    def __init__(self) -> None:
        super().__init__(b"\r")

    def feed(self, data: bytes) -> list[bytes]:
        return super().feed(data.replace(b"\n", b"\r"))


class PatternFramer(Framer):
    """Finds frames that match a regular expression. Bytes between frames are discarded.

    The result is independent of how the bytes were split only if a match is shorter than
    `LONGEST_FRAME`, does not grow with further bytes, and cannot hold the start of another match.
    If the last group is inside a lookahead, it is part of the frame, and may also start the next.
    """

    def __init__(self, pattern: bytes) -> None:
        super().__init__(b"")
        self._pattern = re.compile(pattern, re.DOTALL)

    def feed(self, data: bytes) -> list[bytes]:
        data = self._pending + data
        frames = []
        consumed = 0
        for match in self._pattern.finditer(data):
            consumed = match.end()
            end_of_last_group = match.end(match.lastindex or 0)
            frames.append(data[match.start() : max(consumed, end_of_last_group)])
        self._pending = data[max(consumed, len(data) - LONGEST_FRAME) :]
        return frames


def text_from_last(start: str, frame: bytes) -> str:
    """Return the frame's text from the last match of the pattern `start`, or else all of it.

    A line that has lost its end runs into the next line. This recovers that next line.
    """
    text = frame.decode("latin-1")
    last_start = max((match.start() for match in re.finditer(start, text)), default=0)
    return text[last_start:].strip()
