"""Formats checks, flagged periods and the site log as InfluxDB lines.

An `exclusion` that was removed, or a `log` entry that was undone, has `valid = false`. An entry's
time has nanoseconds that keep entries apart, and its fields `packed_0` and so on let a lost store
read it back.
"""

import math
import zlib
from collections.abc import Iterator

from kerbwatch.config.station import Station
from kerbwatch.daemon.influx.points import NS_PER_MS, Fields, Point, measurement_of
from kerbwatch.model.checks import Check
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.results import (
    CheckResult,
    Exclusion,
    LogRecord,
)

_MAX_TEXT_FIELD = 60_000  # characters; InfluxDB allows 64 kB


def record_points(station: Station, record: CheckResult | Exclusion) -> Iterator[Point]:
    """Yield the points for a zero or span check, or for a flagged period."""
    tags = {"station": station.name, "site": record.site}
    if isinstance(record, Exclusion):
        tags["flag"] = record.flag
        if record.instrument:
            tags["instrument"] = record.instrument
        fields: Fields = {
            "until": record.until_ms,
            "reason": record.reason,
            "valid": record.in_force,
        }
        yield Point(measurement_of(station, "exclusion"), tags, record.time_ms, fields)
        return
    check = record.check
    for name, response in check.responses.items():
        measured = {}
        if response.value is not None:
            measured = {"value": response.value, "drift": response.value - response.expected}
        fields = {
            **measured,
            "expected": response.expected,
            "limit": response.limit,
            **_warning_limit(station, check, name),
            "unit": unit_of(name, station.declared),
            "n": check.n,
            "passed": response.passed,
            "reason": check.reason,
            "valid": response.value is not None,
        }
        check_tags = {"instrument": check.instrument, "gas": check.gas, "quantity": name}
        yield Point(measurement_of(station, "check"), tags | check_tags, record.time_ms, fields)


def _warning_limit(station: Station, check: Check, quantity: str) -> Fields:
    """Return the warning limit, as the share of the check's limit that the station file gives."""
    instrument = station.instruments.get(check.instrument)
    if instrument is None:
        return {}
    control = instrument.control
    limit = control.span if check.gas == "span" else control.zero.get(quantity)
    if limit is None or not 0 < limit.action < math.inf:
        return {}
    return {"warning_limit": check.responses[quantity].limit * limit.warning / limit.action}


def log_line(station: Station, record: LogRecord) -> str:
    tags = {"station": station.name, "site": record.site, "kind": record.about}
    if record.instrument:
        tags["instrument"] = record.instrument
    fields: dict[str, float | str | bool] = {
        "number": record.number,
        "written": record.written_ms,
        "author": record.author,
        "text": record.text,
        "valid": record.in_force,
    }
    if record.until_ms is not None:
        fields["until"] = record.until_ms
    for part, start in enumerate(range(0, len(record.packed), _MAX_TEXT_FIELD)):
        fields[f"packed_{part}"] = record.packed[start : start + _MAX_TEXT_FIELD]
    line = Point(measurement_of(station, "log"), tags, record.time_ms, fields).line()
    # Entries of the same time are kept apart by the nanoseconds.
    apart_ns = zlib.crc32(record.id.encode()) % NS_PER_MS
    return f"{line.rpartition(' ')[0]} {record.time_ms * NS_PER_MS + apart_ns}"
