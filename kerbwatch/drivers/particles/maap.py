"""Thermo MAAP 5012: 9600 7E2, lines end in <CR><LF>.

In print format 12 it sends a record of 17 fields unasked, in two parts many seconds apart. The
reply to `#`, four error words and the status word, can land between them.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import LONGEST_FRAME, Framer, LineFramer, from_last
from kerbwatch.drivers.protocol import (
    Ask,
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    clock_ms,
    number,
)
from kerbwatch.drivers.values import read_reference
from kerbwatch.model import flags

_STAMP = r"\d\d-\d\d-\d\d \d\d:\d\d:\d\d"
_STATUS = re.compile(rb" ?(?:[0-9A-Fa-f]{4} ){4}[0-9A-Fa-f]{6} *$")
_MAINS_ON, _CALIBRATION_ENABLED = 0x80, 0x20
_STATUS_BITS = {
    0x000001: "tape_advance",
    0x000002: "zeroing",  # of the optics on a new spot; no gas is involved
    0x000008: "stopped",
    0x000010: flags.SERVICE,
    0x000100: "lamp",
    0x010000: "memory_fault",
    0x020000: "tape_error",
    0x040000: "cell_pressure",
    0x080000: flags.SAMPLE_FLOW,
    0x100000: "detector",
    0x200000: "cell_temperature",
}


@dataclass(frozen=True, slots=True)
class Settings:
    reference: Mapping[str, float]
    period_ms: int = 60_000


def read_settings(section: Section) -> Settings:
    return Settings(read_reference(section), section.duration_ms("period", "1 min", 10_000))


class _Framer(LineFramer):
    """Lifts a status reply out of a record, and joins the record's parts."""

    _head = b""

    def feed(self, data: bytes) -> list[bytes]:
        frames = []
        for line in super().feed(data):
            if status := _STATUS.search(line):
                self._head = (self._head + line[: status.start()])[-LONGEST_FRAME:]
                frames.append(status[0])
            else:
                frames.append(self._head + line)
                self._head = b""
        return frames


class Maap(Driver[Settings]):
    speaks_unasked = True
    replies_alike = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._seen: set[str] = set()  # since the last record
        self._arrived: bytes | None = None
        self._latest: Sample | None = None

    def framer(self) -> Framer:
        return _Framer()

    def greet(self) -> Dialogue[str]:
        yield Ask(b"D 12\r\n")  # settings get no reply
        yield from self._ask_status()
        return "Thermo MAAP"

    def poll(self, time_ms: int) -> Dialogue[Sample | None]:
        now = yield from self._ask_status()
        self._seen |= now
        if (line := self._arrived) is not None:
            seen, self._seen, self._arrived = self._seen, now, None
            record = self._record(line)
            self._latest = replace(record, flags=record.flags | seen)
        return self._latest

    def hear(self, frame: bytes, time_ms: int) -> None:
        if re.search(_STAMP.encode(), frame):
            self._arrived = frame

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _STATUS.match(frame):
            self._seen |= _status_flags(frame)
        elif re.search(_STAMP.encode(), frame):
            seen, self._seen, record = self._seen, set(), self._record(frame)
            yield replace(record, flags=record.flags | seen)

    def _ask_status(self) -> Dialogue[set[str]]:
        return _status_flags((yield Ask(b"#\r\n", lambda frame: bool(_STATUS.match(frame)))))

    def _record(self, line: bytes) -> Sample:
        # A negative value may follow the albedo with no space between them.
        fields = re.sub(r"(\.\d+)-", r"\1 -", from_last(_STAMP, line)).split()
        if len(fields) != 17:
            raise ProtocolError(f"{line!r} is not a whole record of print format 12")
        stamp_ms = clock_ms(" ".join(fields[:2]), "%y-%m-%d %H:%M:%S")
        # Decimals mean µg/m³, and none ng/m³.
        bc, by_transmission = (number(f) / (1 if "." in fields[15] else 1000) for f in fields[15:])
        values = {
            "bc": bc,
            "bc_transmission": by_transmission,
            "filter_loading": number(fields[14]),
            **self.settings.reference,
        }
        period_ms = self.settings.period_ms
        return Sample(values, frozenset(), str(stamp_ms), period_ms, True, clock_ms=stamp_ms)


def _status_flags(reply: bytes) -> set[str]:
    *errors, status = (int(word, 16) for word in reply.split())
    raised = flags.of_bits(status & ~(_MAINS_ON | _CALIBRATION_ENABLED), _STATUS_BITS)
    return raised or ({flags.UNKNOWN_FAULT} if any(errors) else set())


MODELS = [
    Model(
        "thermo-maap",
        ("bc",),
        Line(9600, 7, "E", 2),
        "10 s",
        read_settings,
        Maap,
        assumed={"reference_temperature": "0 degC"},
    )
]
