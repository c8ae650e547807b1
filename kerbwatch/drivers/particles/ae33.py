"""Magee AE33 aethalometer: 115200 8N1 in its data-logger protocol, or TCP port 8002.

Each poll returns its latest record, new or not. While it is not measuring, BC is 0.
Black carbon is the compensated value at 880 nm, in ng/m³ at the record's own reference state.

The other wavelengths are recorded as `bc_370` and so on. Two of them split black carbon into
traffic and wood smoke, and `ignore = ["bc"]` ignores those too. `commands` is "network" by default
on port 8002. Its time base must be no shorter than `interval`. Records that were stored during an
outage are not fetched. Its clock is not trusted: a record covers the time base that ended when it
was first seen.

Evidence (capture): 240 real records, and a real TCP dialogue.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, text_from_last
from kerbwatch.drivers.parsing import clock_ms, number
from kerbwatch.drivers.protocol import Ask, Dialogue, Driver, ProtocolError, Sample
from kerbwatch.model import flags
from kerbwatch.model.quantities import BC_WAVELENGTHS, SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.time import HOUR_MS, SECOND_MS, format_duration

WAVELENGTHS_NM = (370, 470, 520, 590, 660, 880, 950)
_STAMP = r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d "
_ROW = r"AE33-[\w-]+\|\d+\|\d+/\d+/\d{4} "
_PROMPT = b"AE33>"
# The status word is made of bit fields. For each field's mask, these are the flags of its values.
_STATUS = {
    3: {1: "tape_advance", 2: flags.WARM_UP, 3: "stopped"},
    12: dict.fromkeys((4, 12), flags.SAMPLE_FLOW) | {8: "flow_history"},
    48: {16: flags.WARM_UP, 32: "lamp", 48: "lamp"},
    64: {64: "chamber"},
    384: {128: "tape_low", 256: "tape_low", 384: "tape_error"},
    7168: dict.fromkeys((1024, 2048, 3072, 4096), "self_test"),
}


class _Layout(NamedTuple):
    """The positions of the fields in a record, counted from 0."""

    min_fields: int
    first_bc: int  # each wavelength has three: spot 1, spot 2 and the compensated value
    flow: int
    pressure: int  # the temperature follows it
    status: int


_SERIAL, _NETWORK = _Layout(67, 38, 26, 27, 32), _Layout(74, 27, 60, 56, 68)


@dataclass(frozen=True, slots=True)
class Settings:
    network: bool = False
    interval_ms: int = 0  # 0 for `decode`, which has no port and does not poll


def read_settings(section: Section) -> Settings:
    default = "network" if re.search(r":8002\b", str(section.peek("port"))) else "logger"
    return Settings(
        #: commands [by the port]: Its command set.
        section.choice("commands", ("logger", "network"), "command set", default) == "network",
        section.duration_ms("interval", "10 s") if section.has("port") else 0,
    )


class Ae33(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return LineFramer()

    def initialise_and_identify(self) -> Dialogue[str]:
        if not self.settings.network:
            yield from self.poll(0)
            return "Magee AE33"
        reply = yield Ask(b"HELLO\r\n", lambda frame: b"serialnumber" in frame)
        return f"Magee {reply.decode('latin-1').partition(':')[2].strip()}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        if self.settings.network:
            reply = yield Ask(b"MAXID Data\r\n", lambda frame: _without_prompt(frame).isdigit())
            row = _without_prompt(reply)
            command = b"FETCH Data %s %s\r\n" % (row, row)
            reply = yield Ask(command, lambda frame: b"|%s|" % row in frame[:60])
        else:
            reply = yield Ask(b"$AE33:D1\r", _is_record)
        sample = parse_record(reply)
        if sample.span_ms < self.settings.interval_ms:
            raise ProtocolError(
                f"its time base is {format_duration(sample.span_ms)}, so records would be"
                f" missed; shorten the interval in the station file, or lengthen the time base"
            )
        return sample

    def decode(self, frame: bytes) -> Iterator[Sample]:
        is_row = re.search(_ROW.encode() + rb"[^|]*\|\d+/", frame) and frame.count(b"|") > 60
        if is_row or _is_record(frame):
            yield parse_record(frame)


def parse_record(frame: bytes) -> Sample:
    """Parse a record in either layout: fields between spaces (serial) or bars (network)."""
    text = text_from_last(f"{_ROW}|{_STAMP}", frame)
    layout, fields = (_NETWORK, text.split("|")) if "|" in text else (_SERIAL, text.split())
    if len(fields) < layout.min_fields:
        raise ProtocolError(f"{text[:60]!r} has {len(fields)} fields, too few for a record")
    if layout is _NETWORK:
        stamp_ms, end_ms = (clock_ms(field, "%m/%d/%Y %I:%M:%S %p") for field in fields[2:4])
        span_ms = end_ms - stamp_ms
    else:
        stamp_ms = clock_ms(" ".join(fields[:2]), "%Y/%m/%d %H:%M:%S")
        span_ms = round(number(fields[2]) * SECOND_MS)
    pascal, celsius = map(number, fields[layout.pressure : layout.pressure + 2])
    # With no checksum, only implausible values show that a field was lost or added.
    is_plausible = 0 < span_ms <= HOUR_MS and 50_000 < pascal < 115_000 and -50 < celsius < 70
    bc_fields = fields[layout.first_bc : layout.first_bc + 21]
    integers = [*bc_fields, fields[layout.status]]
    if not (is_plausible and all(re.fullmatch(r"-?\d{1,9}", field) for field in integers)):
        raise ProtocolError(f"the record {text[:60]!r} is damaged")
    values = {
        "bc" if nm == 880 else f"bc_{nm}": number(ng_m3) / 1000
        for nm, ng_m3 in zip(WAVELENGTHS_NM, bc_fields[2::3], strict=True)
    }
    values |= {
        SAMPLE_TEMPERATURE: celsius,
        SAMPLE_PRESSURE: pascal / 100,
        "sample_flow": number(fields[layout.flow]) / 1000,
    }
    raised = _status_flags(int(fields[layout.status]))
    if not any(map(int, bc_fields)):
        raised.add(flags.NO_VALUE)
    return Sample(
        values, frozenset(raised), str(stamp_ms), span_ms, has_ended=True, clock_ms=stamp_ms
    )


def _status_flags(status: int) -> set[str]:
    raised = set()
    for mask, flag_by_value in _STATUS.items():
        if status & mask:
            raised.add(flag_by_value.get(status & mask, flags.UNKNOWN_FAULT))
    if status & ~sum(_STATUS):
        raised.add(flags.UNKNOWN_FAULT)
    return raised


def _is_record(frame: bytes) -> bool:
    return re.search(_STAMP.encode(), frame) is not None


def _without_prompt(frame: bytes) -> bytes:
    return frame.rpartition(_PROMPT)[2].strip()


MODELS = [Model("magee-ae33", ("bc", *BC_WAVELENGTHS), Line(115200), "10 s", read_settings, Ae33)]
