"""The samples in a capture of an instrument's bytes, as a terminal or another logger saved it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from kerbwatch.drivers.gases import with_no2
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.model.time import to_ms

# What a logger or a terminal puts ahead of a line.
_LOGGED = re.compile(
    rb"(?m)^\[?(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?)\]?"
    rb"[ \t,]+(.*\n?)"
)


def decode(driver: Driver[Any], capture: bytes) -> Iterator[Sample | ProtocolError]:
    """A repeated record comes once. Gases that are asked for one by one are joined."""
    held: Sample | None = None
    records, parts, leader = set(), set[str](), ""
    for found in _samples(driver, capture):
        if isinstance(found, ProtocolError):
            yield found
            continue
        leader = leader or found.part  # with which every poll starts
        if found.record and found.record in records:
            continue
        if held and held.part and found.part not in ("", leader, *parts):
            values = with_no2({**held.values, **found.values})
            held = replace(held, values=values, flags=held.flags | found.flags)
            parts.add(found.part)
        else:
            records.add(found.record)
            yield from [held] if held else ()
            held, parts = found, {found.part}
    yield from [held] if held else ()


def _samples(driver: Driver[Any], capture: bytes) -> Iterator[Sample | ProtocolError]:
    ended = max(capture.rfind(b"\r"), capture.rfind(b"\n")) + 1
    if driver.end_unmarked and ended and capture[ended:].strip():
        yield ProtocolError(f"the last line, {capture[ended:][:40]!r}, has no end and may be cut")
        capture = capture[:ended]
    # A line that the station file describes may start with a time of its own.
    is_own = (
        driver.model == "generic-ascii"
        and not driver.settings.texts[0]
        and any(isinstance(one, Sample) for one in _of_pieces(driver, [(b"", capture[:4000])]))
    )
    head, *rest = [capture] if is_own else _LOGGED.split(capture)
    pieces = [(b"", head)]
    for stamp, line, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        pieces += [(stamp, line), (b"", after)]
    yield from _of_pieces(driver, pieces)


def _of_pieces(
    driver: Driver[Any], pieces: list[tuple[bytes, bytes]]
) -> Iterator[Sample | ProtocolError]:
    for stamp, data in pieces:
        for frame in driver.split(data) if data else ():
            try:
                for sample in driver.decode(frame):
                    yield _stamped(sample, stamp) if stamp else sample
            except ProtocolError as error:
                yield error


def _stamped(sample: Sample, stamp: bytes) -> Sample:
    try:
        moment = datetime.fromisoformat(stamp.decode())
        time_ms = to_ms(moment)
    except (ValueError, OverflowError):
        raise ProtocolError(f"{stamp!r} is not a time") from None
    if sample.clock_ms:
        return sample
    return replace(sample, time_ms=time_ms) if moment.tzinfo else replace(sample, clock_ms=time_ms)
