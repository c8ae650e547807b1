"""Thermo MAAP 5012: 9600 7E2, lines end in <CR><LF>.

In print format 12 it sends unsolicited records of 17 fields, each in two parts many seconds apart.
The reply to `#`, which is four error words and the status word, can arrive between the two parts.

The driver selects that print format. Set the instrument to report at standard conditions. Its clock
is not trusted: a record covers the `period` that ended when it was first seen.

Evidence (code): one logger; no real record.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import LONGEST_FRAME, Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import clock_ms, number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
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
    #: period: The time between its records.
    return Settings(read_reference(section), section.duration_ms("period", "1 min", 10_000))


class _RecordFramer(LineFramer):
    """Separates a status reply from the record that it interrupts, and rejoins that record."""

    _start_of_record = b""

    def feed(self, data: bytes) -> list[bytes]:
        frames = []
        for line in super().feed(data):
            status = _STATUS.search(line)
            if status:
                self._start_of_record = (self._start_of_record + line[: status.start()])[
                    -LONGEST_FRAME:
                ]
                frames.append(status[0])
            else:
                frames.append(self._start_of_record + line)
                self._start_of_record = b""
        return frames


class Maap(Driver[Settings]):
    sends_unsolicited = True
    replies_alike = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self._flags_since_record: set[str] = set()
        self._new_record: bytes | None = None
        self._latest: Sample | None = None

    def framer(self) -> Framer:
        return _RecordFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        yield Ask(b"D 12\r\n")  # settings get no reply
        yield from self._ask_status()
        return "Thermo MAAP"

    def poll(self, time_ms: int) -> Dialogue[Sample | None]:
        """Return the latest record, with every flag that was seen while it was measured."""
        current_flags = yield from self._ask_status()
        self._flags_since_record |= current_flags
        if self._new_record is not None:
            line, seen = self._new_record, self._flags_since_record
            self._new_record = None
            self._flags_since_record = current_flags  # these apply to the next record too
            record = self._parse_record(line)
            self._latest = replace(record, flags=record.flags | seen)
        return self._latest

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> None:
        if re.search(_STAMP.encode(), frame):
            self._new_record = frame

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if _STATUS.match(frame):
            self._flags_since_record |= _status_flags(frame)
        elif re.search(_STAMP.encode(), frame):
            record = self._parse_record(frame)
            seen, self._flags_since_record = self._flags_since_record, set()
            yield replace(record, flags=record.flags | seen)

    def _ask_status(self) -> Dialogue[set[str]]:
        reply = yield Ask(b"#\r\n", lambda frame: bool(_STATUS.match(frame)))
        return _status_flags(reply)

    def _parse_record(self, line: bytes) -> Sample:
        # A negative value may follow the albedo with no space between them.
        fields = re.sub(r"(\.\d+)-", r"\1 -", text_from_last(_STAMP, line)).split()
        if len(fields) != 17:
            raise ProtocolError(f"{line!r} is not a whole record of print format 12")
        stamp_ms = clock_ms(" ".join(fields[:2]), "%y-%m-%d %H:%M:%S")
        # Decimals mean µg/m³, and none ng/m³.
        per_microgram = 1 if "." in fields[15] else 1000
        values = {
            "bc": number(fields[15]) / per_microgram,
            "bc_transmission": number(fields[16]) / per_microgram,
            "filter_loading": number(fields[14]),
            **self.settings.reference,
        }
        return Sample(
            values,
            record=str(stamp_ms),
            span_ms=self.settings.period_ms,
            has_ended=True,
            clock_ms=stamp_ms,
        )


def _status_flags(reply: bytes) -> set[str]:
    *errors, status = (int(word, 16) for word in reply.split())
    raised = flags.from_status_word(status & ~(_MAINS_ON | _CALIBRATION_ENABLED), _STATUS_BITS)
    if any(errors) and not raised:
        return {flags.UNKNOWN_FAULT}
    return raised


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
