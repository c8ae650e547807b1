"""Limits how much an instrument may send, so that it cannot fill the disk or starve the others.

It may send 4 kB a second, two frames for each interval and 1 kB for each command. At 128 kB beyond
that, its port is closed with an alarm, and the streamed readings since the flood began are flagged.
The port is tried again after 5 s, doubling up to 60 s.
"""

from kerbwatch.drivers.links.transports import LinkError

BURST_BYTES = 128 * 2**10  # what it may send beyond its rate
TEST_S = 2  # after a flood, the reopened port must keep to its rate for this long
_BYTES_PER_S = 4000  # what any instrument may send; a full line at 38400 baud stays below it
_FRAMES_PER_INTERVAL = 2  # and this many of its own frames as well
_BYTES_PER_COMMAND = 1000
_SHORT_READ_BYTES = 4000  # a read that gives less has emptied the port


class Flooding(LinkError):
    """The instrument sends far more than its readings can account for."""

    def __init__(self, received: bytes) -> None:
        super().__init__(
            f"it floods its port with {received[:30]!r}, and is not read until that stops; restart"
            " it, and check its output rate against its interval, and the cable"
        )


class Allowance:
    """The bytes that one link may still send. It outlives reconnections.

    The allowance grows with time and with each command, so that neither large frames nor the bytes
    that have piled up during a stall are taken for a flood.
    """

    def __init__(self, interval_ms: int) -> None:
        self.is_exceeded = False
        self.is_full = False  # whether the latest read showed it keeping to its rate
        self._interval_s = interval_ms / 1000
        self._left_bytes: float = BURST_BYTES
        self._frame_bytes = 0
        self._last_read_ms: int | None = None

    @property
    def most_in_test_bytes(self) -> float:
        return TEST_S * self._bytes_per_s + self._frame_bytes

    @property
    def _bytes_per_s(self) -> float:
        return _BYTES_PER_S + _FRAMES_PER_INTERVAL * self._frame_bytes / self._interval_s

    def add_command(self) -> None:
        self._left_bytes += _BYTES_PER_COMMAND

    def note_frames(self, frames: list[bytes]) -> None:
        """Learn the size of the instrument's frames."""
        if frames:
            self._frame_bytes = sum(map(len, frames)) // len(frames)

    def spend(self, size: int, now_ms: int) -> None:
        """Account for a read of `size` bytes."""
        elapsed_ms = 0 if self._last_read_ms is None else max(now_ms - self._last_read_ms, 0)
        self._last_read_ms = now_ms
        self._left_bytes += elapsed_ms / 1000 * self._bytes_per_s - size
        self.is_full = size < _SHORT_READ_BYTES and self._left_bytes >= BURST_BYTES
        if self.is_full:
            self._left_bytes = BURST_BYTES
        self.is_exceeded |= self._left_bytes < 0

    def renew(self) -> None:
        self.is_exceeded, self._left_bytes, self._last_read_ms = False, BURST_BYTES, None
