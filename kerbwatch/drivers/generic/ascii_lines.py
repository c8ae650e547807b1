"""Any instrument that sends a line of text, streamed or polled. The station file gives its shape:

    line = "$DATA,{record},{pm10 [ug/m3]},{},{status}"

Everything outside the braces must be in the line. One space stands for any number of spaces.

`{}` skips one field, and `{...}` the rest of the line. `{record}` may span several fields, and a
line that repeats it counts once. Lines that lack the template's first word are ignored. So is a
line that may be truncated, because it was under way when the port opened or the instrument paused
in it for two seconds.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer
from kerbwatch.drivers.parsing import number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.drivers.values import Description, Values, read_values
from kerbwatch.model import flags

_FIELD = re.compile(r"\{\s*([^{}\[\]\s]*)\s*(?:\[([^{}\[\]]*)\]\s*)?\}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
STATUS, RECORD, REST = "status", "record", "..."
_STATUS_FLAGS = (flags.ZERO, flags.SPAN, flags.CALIBRATION, flags.SERVICE, flags.WARM_UP)


@dataclass(frozen=True, slots=True)
class Settings:
    texts: tuple[str, ...]  # the literal text before, between and after the fields
    fields: tuple[str, ...]
    values: Values
    poll: bytes = b""
    statuses: tuple[tuple[str, str], ...] = ()  # each known status, with its flag or "" for ok
    decimal: str = "."
    averaged: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities


def read_settings(section: Section) -> Settings:
    #: line: The line's layout, like `"{record},{pm10 [ug/m3]},{},{status}"`.
    section.need("line", '"{pm10 [ug/m3]},{temperature [degC]}"')
    parts = _FIELD.split(section.text("line").strip())
    texts, fields, units = parts[::3], parts[1::3], parts[2::3]
    if any(set(text) & set("{}\r\n") for text in texts):
        section.fail("line", "line is one line, in which a field looks like {pm10 [ug/m3]} or {}")
    if not all(texts[1:-1]) or REST in fields[:-1] or fields.count(STATUS) > 1:
        section.fail("line", "fields need text between them; {...} goes last, and {status} once")
    descriptions = [
        Description(section, "line", name, (unit or "").strip())
        for name, unit in zip(fields, units, strict=True)
        if name not in ("", STATUS, RECORD, REST)
    ]
    statuses = []
    if STATUS in fields:
        #: status (table) [optional]: The texts that mean `ok`, `zero`, `span`, `calibration`,
        #:   `service` or `warm_up`. Others are faults.
        section.need("status", '{ ok = ["0"], zero = ["4"] }')
        with section.table("status") as table:
            table.need("ok", '["0"]')
            for key in ("ok", *_STATUS_FLAGS):
                flag = "" if key == "ok" else key
                statuses += [(text, flag) for text in table.texts(key, [])]
    return Settings(
        tuple(texts),
        tuple(fields),
        read_values(section, descriptions),
        #: poll: The command that asks for a line, like `"R\r\n"`.
        section.parsed("poll", lambda text: text.encode("latin-1"), ""),
        tuple(statuses),
        #: decimal: The decimal mark.
        section.choice("decimal", (".", ","), "decimal mark", "."),
        #: averaged: Whether a line is the mean of the interval just ended.
        section.switch("averaged", False),
    )


def _line_pattern(settings: Settings) -> re.Pattern[str]:
    """Build the regular expression for the line, with one group for each field.

    A field ends at the first character of the text that follows it. The quantifiers are
    possessive (*+), so that a long line of garbage cannot cause slow backtracking.
    """
    texts = [r"\s++".join(map(re.escape, text.split())) for text in settings.texts]
    pattern = texts[0]
    for name, after, text in zip(settings.fields, settings.texts[1:], texts[1:], strict=True):
        stop = r"\s" if after[:1].isspace() else re.escape(after[:1])
        if name == REST:
            field = ".*+"
        elif stop:
            field = f"[^{stop}]*+"
        else:  # the last field must not swallow further ones that the station file does not name
            separators = ";" if settings.decimal == "," else ",;"
            field = rf"[^\s{separators}]*+"
        pattern += rf"\s*+({field})\s*+{text}"
    return re.compile(pattern)


class GenericAscii(Driver[Settings]):
    replies_alike = end_unmarked = True

    def __init__(self, model: str, settings: Settings) -> None:
        super().__init__(model, settings)
        self.streams = not settings.poll
        self._pattern = _line_pattern(settings)
        self._first_word = settings.texts[0].split()[0] if settings.texts[0].strip() else ""
        self.start_unmarked = not self._first_word

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        if not self.streams:
            yield from self.poll(0)
        return "lines of text"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        reply = yield Ask(self.settings.poll, self._is_data_line)
        return self._parse_line(reply)

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample | None:
        return self._parse_line(frame) if self.streams and self._is_data_line(frame) else None

    def decode(self, frame: bytes) -> Iterator[Sample]:
        if self._is_data_line(frame):
            yield self._parse_line(frame)

    def _is_data_line(self, frame: bytes) -> bool:
        """Whether the frame is neither an echo nor one of the instrument's other kinds of line."""
        is_echo = frame.strip() == self.settings.poll.strip()
        return not is_echo and self._first_word in frame.decode("latin-1")

    def _parse_line(self, frame: bytes) -> Sample:
        settings = self.settings
        fields = self._split_fields(frame)
        numbers = {name: self._parse_number(field) for name, field in fields}
        values, raised = settings.values.convert(numbers)
        for name, field in fields:
            if name == STATUS:
                flag = dict(settings.statuses).get(field, flags.UNKNOWN_FAULT)
                if flag:
                    raised.add(flag)
        record = " ".join(field for name, field in fields if name == RECORD)
        return Sample(values, frozenset(raised), record, has_ended=settings.averaged)

    def _split_fields(self, frame: bytes) -> list[tuple[str, str]]:
        """Return each field's name and text, or raise `ProtocolError` if the line does not fit."""
        text = frame.decode("latin-1").replace("\0", "").strip()
        starts = [0]
        if self._first_word:
            starts = [match.start() for match in re.finditer(re.escape(self._first_word), text)]
        # A line that has lost its end runs into the next one, so the last start is tried first.
        for start in reversed(starts):
            match = self._pattern.fullmatch(text, start)
            if match:
                return list(zip(self.settings.fields, map(str.strip, match.groups()), strict=True))
        raise ProtocolError(f"{frame[:200]!r} does not fit the line in the station file")

    def _parse_number(self, field: str) -> float | None:
        """Return None for whatever an instrument prints in place of a value: NaN, ----, 12.3#."""
        if self.settings.decimal == ",":
            field = field.translate({ord(","): ".", ord("."): ","})
        return number(field) if _NUMBER.fullmatch(field) and abs(float(field)) < 1e30 else None


MODELS = [Model("generic-ascii", (), Line(9600), "", read_settings, GenericAscii)]
