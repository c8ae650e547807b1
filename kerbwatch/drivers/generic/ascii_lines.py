"""Any instrument that sends a line of text, streamed or polled. The station file gives its shape:

    line = "$DATA,{record},{pm10 [ug/m3]},{},{status}"

Everything outside the braces must be there, a space standing for any number of them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample, number
from kerbwatch.drivers.values import Description, Values, read_values
from kerbwatch.model import flags

_FIELD = re.compile(r"\{\s*([^{}\[\]\s]*)\s*(?:\[([^{}\[\]]*)\]\s*)?\}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
STATUS, RECORD, REST = "status", "record", "..."
_STATUS_FLAGS = (flags.ZERO, flags.SPAN, flags.CALIBRATION, flags.SERVICE, flags.WARM_UP)


@dataclass(frozen=True, slots=True)
class Settings:
    texts: tuple[str, ...]  # before, between and after the fields
    fields: tuple[str, ...]
    values: Values
    poll: bytes = b""
    statuses: tuple[tuple[str, str], ...] = ()  # each known text, and its flag or nothing
    decimal: str = "."
    averaged: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities


def read_settings(section: Section) -> Settings:
    section.need("line", '"{pm10 [ug/m3]},{temperature [degC]}"')
    parts = _FIELD.split(section.text("line").strip())
    texts, fields, units = parts[::3], parts[1::3], parts[2::3]
    if any(set(text) & set("{}\r\n") for text in texts):
        section.fail("line", "line is one line, in which a field looks like {pm10 [ug/m3]} or {}")
    if not all(texts[1:-1]) or REST in fields[:-1] or fields.count(STATUS) > 1:
        section.fail("line", "fields need text between them; {...} goes last, and {status} once")
    named = [
        Description(section, "line", name, (unit or "").strip())
        for name, unit in zip(fields, units, strict=True)
        if name not in ("", STATUS, RECORD, REST)
    ]
    statuses = []
    if STATUS in fields:
        section.need("status", '{ ok = ["0"], zero = ["4"] }')
        with section.table("status") as table:
            table.need("ok", '["0"]')
            for key in ("ok", *_STATUS_FLAGS):
                statuses += [(text, "" if key == "ok" else key) for text in table.texts(key, [])]
    return Settings(
        tuple(texts),
        tuple(fields),
        read_values(section, named),
        section.parsed("poll", lambda text: text.encode("latin-1"), ""),
        tuple(statuses),
        section.choice("decimal", (".", ","), "decimal mark", "."),
        section.switch("averaged", False),
    )


def _pattern(settings: Settings) -> re.Pattern[str]:
    """A field runs up to the next text's first character, and no part of it is tried twice."""
    texts = [r"\s++".join(map(re.escape, text.split())) for text in settings.texts]
    pattern = texts[0]
    for name, after, text in zip(settings.fields, settings.texts[1:], texts[1:], strict=True):
        stop = r"\s" if after[:1].isspace() else re.escape(after[:1])
        field = ".*+" if name == REST or not stop else f"[^{stop}]*+"
        if not stop and name != REST:  # the last one must not swallow fields that were not named
            field = f"[^\\s{re.escape(''.join(set(',;') - {settings.decimal}))}]*+"
        pattern += rf"\s*+({field})\s*+{text}"
    return re.compile(pattern)


class GenericAscii(Driver[Settings]):
    replies_alike = end_unmarked = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self.streams = not settings.poll
        self._pattern = _pattern(settings)
        self._start = settings.texts[0].split()[0] if settings.texts[0].strip() else ""
        self.start_unmarked = not self._start

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        if not self.streams:
            yield from self.poll(0)
        return "lines of text"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        return self._sample((yield Ask(self.settings.poll, self._is_meant)))

    def hear(self, frame: bytes, time_ms: int) -> Sample | None:
        return self._sample(frame) if self.streams and self._is_meant(frame) else None

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if self._is_meant(frame):
            yield self._sample(frame)

    def _is_meant(self, frame: bytes) -> bool:
        """Not an echo, and not one of the instrument's other kinds of line."""
        is_echo = frame.strip() == self.settings.poll.strip()
        return not is_echo and self._start in frame.decode("latin-1")

    def _sample(self, frame: bytes) -> Sample:
        settings, text = self.settings, frame.decode("latin-1").replace("\0", "").strip()
        # A line that has lost its end runs into the next one, which is still whole.
        starts = (
            [m.start() for m in re.finditer(re.escape(self._start), text)] if self._start else [0]
        )
        match = next(filter(None, (self._pattern.fullmatch(text, at) for at in starts[::-1])), None)
        if match is None:
            raise ProtocolError(f"{frame[:200]!r} does not fit the line in the station file")
        fields = list(
            zip(settings.fields, (field.strip() for field in match.groups()), strict=True)
        )
        found = {name: self._number(field) for name, field in fields}
        values, raised = settings.values.convert(found)
        for status in (field for name, field in fields if name == STATUS):
            raised.update(filter(None, [dict(settings.statuses).get(status, flags.UNKNOWN_FAULT)]))
        record = " ".join(field for name, field in fields if name == RECORD)
        return Sample(values, frozenset(raised), record, has_ended=settings.averaged)

    def _number(self, field: str) -> float | None:
        """None for whatever an instrument prints in place of a value: NaN, ----, 12.3#."""
        if self.settings.decimal == ",":
            field = field.translate({ord(","): ".", ord("."): ","})
        return number(field) if _NUMBER.fullmatch(field) and abs(float(field)) < 1e30 else None


MODELS = [Model("generic-ascii", (), Line(9600), "", read_settings, GenericAscii)]
