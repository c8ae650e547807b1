"""What has been told and what is still to be sent, and the file that keeps it across restarts.

So a restart repeats nothing, unless the processor is killed just as a server accepts a message. The
file is overwritten in place, which works on a full disk, except on Btrfs or ZFS.
"""

import os
import struct
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
from msgspec import Struct

from kerbwatch.daemon.alarms.decision import Alarm, Event

_MAX_EVENTS = 300
_SLOT_BYTES = 256 * 1024
_HEADER = struct.Struct(">QI")  # the number of the save, and the length of its data
_CHECKSUM_BYTES = 4


class AlarmState(Struct):
    """The alarms, and a queue of events that each destination follows with a cursor of its own."""

    alarms: list[Alarm] = []
    events: list[Event] = []  # the latest ones, as far as a destination has yet to get them
    count: int = 0  # of all the events that there have been
    cursors: dict[str, int] = {}  # by destination, the count up to which it has them
    summary_date: str = ""  # of the latest daily summary

    def adopt_destinations(self, keys: Sequence[str]) -> None:
        """Follow the station file. A corrected URL takes over what the old one did not get."""
        removed = [cursor for key, cursor in self.cursors.items() if key not in keys]
        self.cursors = {
            key: self.cursors.get(key, min(removed, default=self.count)) for key in keys
        }

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self.events.append(event)
            self.count += 1
        self._prune()

    def unsent(self, key: str) -> tuple[list[Event], int]:
        """Return the events that a destination lacks, and how many older ones were dropped."""
        lacking = self.count - self.cursors[key]
        events = self.events[-lacking:] if lacking else []
        return events, lacking - len(events)

    def mark_sent(self, key: str, count: int) -> None:
        self.cursors[key] = count
        self._prune()

    def _prune(self) -> None:
        needed = min(self.count - min(self.cursors.values(), default=self.count), _MAX_EVENTS)
        self.events = self.events[-needed:] if needed else []


class StateFile:
    """A file of two slots, which are overwritten in turn.

    Its room is taken once, so it can still be written when the disk is full, which the store
    cannot. A write that is cut short spoils one slot, and the other has the state before it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._number = 0

    def load(self) -> AlarmState:
        """Return the latest state. Raise `OSError` or `ValueError` if it cannot be read."""
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return AlarmState()
        slots = [_decode_slot(content[at : at + _SLOT_BYTES]) for at in (0, _SLOT_BYTES)]
        if not any(slots):
            if content.strip(b"\0"):
                raise ValueError("it is corrupt")
            return AlarmState()
        self._number, data = max(slot for slot in slots if slot)
        return msgspec.json.decode(zlib.decompress(data), type=AlarmState)

    def save(self, encoded_state: bytes) -> None:
        """Write the state's JSON, and wait until it is on the disk."""
        number, data = self._number + 1, zlib.compress(encoded_state)
        slot = _HEADER.pack(number, len(data)) + data
        slot = zlib.crc32(slot).to_bytes(_CHECKSUM_BYTES) + slot
        if len(slot) > _SLOT_BYTES:
            raise OSError("there are too many alarms")
        with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.write(bytes(max(0, 2 * _SLOT_BYTES - size)))
            file.seek(number % 2 * _SLOT_BYTES)
            file.write(slot)
            file.flush()
            os.fsync(file.fileno())
        self._number = number


def _decode_slot(slot: bytes) -> tuple[int, bytes] | None:
    checksum, rest = int.from_bytes(slot[:_CHECKSUM_BYTES]), slot[_CHECKSUM_BYTES:]
    if len(rest) < _HEADER.size:
        return None
    number, length = _HEADER.unpack_from(rest)
    rest = rest[: _HEADER.size + length]
    return (number, rest[_HEADER.size :]) if zlib.crc32(rest) == checksum else None
