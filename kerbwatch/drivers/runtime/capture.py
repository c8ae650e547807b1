"""Decodes a capture of an instrument's bytes, as a terminal program or another logger saved it."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any

from kerbwatch.drivers.gases import with_no2
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.model.time import to_ms

# A line with a logger's time stamp ahead of it. The groups are the stamp and the rest of the line.
_STAMPED_LINE = re.compile(
    rb"(?m)^\[?(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?)\]?"
    rb"[ \t,]+(.*\n?)"
)

# A logger's time stamp, which may be empty, and the bytes that it applies to.
_Chunk = tuple[bytes, bytes]


def decode_capture(driver: Driver[Any], capture: bytes) -> tuple[list[Sample], list[ProtocolError]]:
    """Return the samples in a capture, and an error for each frame that was left out.

    A repeated record is returned once. Gases that were asked for one by one become one sample.
    """
    truncated = []
    end = max(capture.rfind(b"\r"), capture.rfind(b"\n")) + 1
    if driver.end_unmarked and end and capture[end:].strip():
        last_line, capture = capture[end:], capture[:end]
        truncated = [ProtocolError(f"the last line, {last_line[:40]!r}, has no end and may be cut")]
    samples, errors = _decode_chunks(driver, _split_off_stamps(driver, capture))
    return _merge_polls(samples), truncated + errors


def _split_off_stamps(driver: Driver[Any], capture: bytes) -> list[_Chunk]:
    """Cut the capture into chunks, so that the driver does not see a logger's time stamps."""
    # A line that the station file describes may start with a time of its own, which must stay.
    if driver.model == "generic-ascii" and not driver.settings.texts[0]:
        samples, _ = _decode_chunks(driver, [(b"", capture[:4000])])
        if samples:
            return [(b"", capture)]
    before, *rest = _STAMPED_LINE.split(capture)
    chunks = [(b"", before)]
    for stamp, line, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        chunks += [(stamp, line), (b"", after)]
    return chunks


def _decode_chunks(
    driver: Driver[Any], chunks: Iterable[_Chunk]
) -> tuple[list[Sample], list[ProtocolError]]:
    samples, errors = [], []
    for stamp, data in chunks:
        if not data:
            continue
        for frame in driver.split_capture(data):
            try:
                for sample in driver.decode(frame):
                    samples.append(_with_stamp(sample, stamp) if stamp else sample)
            except ProtocolError as error:
                errors.append(error)
    return samples, errors


def _with_stamp(sample: Sample, stamp: bytes) -> Sample:
    """Give the sample the logger's time, unless it has one from the instrument's clock."""
    try:
        moment = datetime.fromisoformat(stamp.decode())
        time_ms = to_ms(moment)
    except (ValueError, OverflowError):
        raise ProtocolError(f"{stamp!r} is not a time") from None
    if sample.clock_ms:
        return sample
    return replace(sample, time_ms=time_ms) if moment.tzinfo else replace(sample, clock_ms=time_ms)


def _merge_polls(samples: Iterable[Sample]) -> list[Sample]:
    """Drop repeated records, and join the replies that belong to one poll."""
    merged: list[Sample] = []
    records_seen: set[str] = set()
    parts_of_poll: set[str] = set()
    first_part = ""  # every poll starts with this reply
    for sample in samples:
        first_part = first_part or sample.part
        if sample.record and sample.record in records_seen:
            continue
        if merged and merged[-1].part and sample.part not in ("", first_part, *parts_of_poll):
            poll = merged[-1]
            values = with_no2({**poll.values, **sample.values})
            merged[-1] = replace(poll, values=values, flags=poll.flags | sample.flags)
            parts_of_poll.add(sample.part)
        else:
            records_seen.add(sample.record)
            merged.append(sample)
            parts_of_poll = {sample.part}
    return merged
