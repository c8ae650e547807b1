"""Cuts a byte stream into frames, however it was split on the way."""

LONGEST_FRAME = 4096


class Framer:
    """Frames that run up to `end`, which is dropped. An overlong one is dropped whole."""

    def __init__(self, end: bytes) -> None:
        self._end = end
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        *frames, rest = (self._pending + data).split(self._end)
        # One byte more than the limit is enough to remember that the frame is too long.
        self._pending = rest[: LONGEST_FRAME + 1]
        return [frame for frame in frames if 0 < len(frame) <= LONGEST_FRAME]

    def reset(self) -> None:
        self._pending = b""


class LineFramer(Framer):
    """Frames that end in <CR>, <LF> or both."""

    def __init__(self) -> None:
        super().__init__(b"\r")

    def feed(self, data: bytes) -> list[bytes]:
        return super().feed(data.replace(b"\n", b"\r"))


class MarkedFramer(Framer):
    """Frames from `start` to `trailer` bytes after `end`. Bytes between frames are dropped."""

    def __init__(self, start: bytes, end: bytes, trailer: int) -> None:
        super().__init__(end)
        self._start, self._trailer = start, trailer

    def feed(self, data: bytes) -> list[bytes]:
        _, *candidates = (self._pending + data).split(self._start)
        self._pending = b""
        frames = []
        for position, candidate in enumerate(candidates, 1):
            end = candidate.find(self._end, 0, LONGEST_FRAME)
            length = end + 1 + self._trailer
            if end >= 0 and len(candidate) >= length:
                frames.append(self._start + candidate[:length])
            elif position == len(candidates) and (end >= 0 or len(candidate) < LONGEST_FRAME):
                self._pending = self._start + candidate
        return frames
