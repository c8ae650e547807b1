"""Magee AE33 aethalometer: 115200 8N1 in its data-logger protocol, or TCP port 8002.

It gives its latest record however often it is asked. While it is not measuring, BC is 0.
Black carbon is the compensated value at 880 nm, in ng/m³ at the record's own reference state.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kerbwatch.config.ports import Line
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer, LineFramer, from_last
from kerbwatch.drivers.protocol import (
    Ask,
    Dialogue,
    Driver,
    ProtocolError,
    Sample,
    clock_ms,
    number,
)
from kerbwatch.model import flags
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.time import HOUR_MS, SECOND_MS, label

WAVELENGTHS_NM = (370, 470, 520, 590, 660, 880, 950)
_STAMP = r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d "
_ROW = r"AE33-[\w-]+\|\d+\|\d+/\d+/\d{4} "
_PROMPT = b"AE33>"
# The status is made of small fields. By mask, the flag of each value that is known.
_STATUS = {
    3: {1: "tape_advance", 2: flags.WARM_UP, 3: "stopped"},
    12: dict.fromkeys((4, 12), flags.SAMPLE_FLOW) | {8: "flow_history"},
    48: {16: flags.WARM_UP, 32: "lamp", 48: "lamp"},
    64: {64: "chamber"},
    384: {128: "tape_low", 256: "tape_low", 384: "tape_error"},
    7168: dict.fromkeys((1024, 2048, 3072, 4096), "self_test"),
}


class _Layout(NamedTuple):
    """Where things stand in a record, from 0."""

    fewest: int
    first_bc: int  # then for each wavelength spot 1, spot 2 and the compensated value
    flow: int
    pressure: int  # then the temperature
    status: int


_SERIAL, _NETWORK = _Layout(67, 38, 26, 27, 32), _Layout(74, 27, 60, 56, 68)


@dataclass(frozen=True, slots=True)
class Settings:
    network: bool = False
    interval_ms: int = 0


def read_settings(section: Section) -> Settings:
    usual = "network" if re.search(r":8002\b", str(section.peek("port"))) else "logger"
    return Settings(
        section.choice("commands", ("logger", "network"), "command set", usual) == "network",
        section.duration_ms("interval", "10 s") if section.has("port") else 0,
    )


class Ae33(Driver[Settings]):
    replies_alike = True

    def framer(self) -> Framer:
        return LineFramer()

    def greet(self) -> Dialogue[str]:
        if not self.settings.network:
            yield from self.poll(0)
            return "Magee AE33"
        reply = yield Ask(b"HELLO\r\n", lambda frame: b"serialnumber" in frame)
        return f"Magee {reply.decode('latin-1').partition(':')[2].strip()}"

    def poll(self, time_ms: int) -> Dialogue[Sample]:
        if self.settings.network:
            reply = yield Ask(b"MAXID Data\r\n", lambda frame: _unprompted(frame).isdigit())
            row = _unprompted(reply)
            fetch = Ask(b"FETCH Data %s %s\r\n" % (row, row), lambda f: b"|%s|" % row in f[:60])
            sample = parse((yield fetch))
        else:
            sample = parse((yield Ask(b"$AE33:D1\r", _is_record)))
        if sample.span_ms < self.settings.interval_ms:
            raise ProtocolError(
                f"its time base is {label(sample.span_ms)}, so records would be missed; shorten"
                " the interval in the station file, or lengthen the time base"
            )
        return sample

    def decode(self, frame: bytes) -> Iterator[Sample]:
        is_row = re.search(_ROW.encode() + rb"[^|]*\|\d+/", frame) and frame.count(b"|") > 60
        if is_row or _is_record(frame):
            yield parse(frame)


def parse(frame: bytes) -> Sample:
    text = from_last(f"{_ROW}|{_STAMP}", frame)
    layout, fields = (_NETWORK, text.split("|")) if "|" in text else (_SERIAL, text.split())
    if len(fields) < layout.fewest:
        raise ProtocolError(f"{text[:60]!r} has {len(fields)} fields, too few for a record")
    if layout is _NETWORK:
        stamp_ms, end_ms = (clock_ms(one, "%m/%d/%Y %I:%M:%S %p") for one in fields[2:4])
        span_ms = end_ms - stamp_ms
    else:
        stamp_ms = clock_ms(" ".join(fields[:2]), "%Y/%m/%d %H:%M:%S")
        span_ms = round(number(fields[2]) * SECOND_MS)
    pascal, celsius = map(number, fields[layout.pressure : layout.pressure + 2])
    # With no checksum, these are what shows that a lost or stray field has shifted the rest.
    is_whole = 0 < span_ms <= HOUR_MS and 50_000 < pascal < 115_000 and -50 < celsius < 70
    bcs = fields[layout.first_bc : layout.first_bc + 21]
    if not (is_whole and all(re.fullmatch(r"-?\d{1,9}", f) for f in (*bcs, fields[layout.status]))):
        raise ProtocolError(f"the record {text[:60]!r} is damaged")
    values = {
        "bc" if nm == 880 else f"bc_{nm}": number(ng_m3) / 1000
        for nm, ng_m3 in zip(WAVELENGTHS_NM, bcs[2::3], strict=True)
    }
    values |= {
        SAMPLE_TEMPERATURE: celsius,
        SAMPLE_PRESSURE: pascal / 100,
        "sample_flow": number(fields[layout.flow]) / 1000,
    }
    status = int(fields[layout.status])
    raised = {
        named.get(status & mask, flags.UNKNOWN_FAULT)
        for mask, named in {**_STATUS, ~sum(_STATUS): {}}.items()
        if status & mask
    }
    if not any(map(int, bcs)):
        raised.add(flags.NO_VALUE)
    return Sample(
        values, frozenset(raised), str(stamp_ms), span_ms, has_ended=True, clock_ms=stamp_ms
    )


def _is_record(frame: bytes) -> bool:
    return re.search(_STAMP.encode(), frame) is not None


def _unprompted(frame: bytes) -> bytes:
    return frame.rpartition(_PROMPT)[2].strip()


MODELS = [Model("magee-ae33", ("bc",), Line(115200), "10 s", read_settings, Ae33)]
