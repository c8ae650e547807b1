"""Readings or traffic counts that another system publishes on MQTT, as JSON or a bare number.

A message has up to 64 kB, and all the values of one interval. `time_field` holds ISO 8601 with a
zone, or seconds or milliseconds since 1970. With it, messages may come late and in any order, and
the broker keeps those of QoS 1 while kerbwatch is disconnected. Without it, messages are stamped on
arrival, so retained ones are ignored.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import LONGEST_MESSAGE, MESSAGE_END, Framer
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.values import VEHICLES, Values, describe_tables, read_values, value_tables
from kerbwatch.model.time import MINUTE_MS, SECOND_MS, YEAR_MS, format_iso, to_ms

_CLOCK_TOLERANCE_MS = 2 * MINUTE_MS
_EARLIEST_MS = 30 * YEAR_MS  # so seconds and milliseconds since 1970 cannot be confused


@dataclass(frozen=True, slots=True)
class Settings:
    fields: Mapping[str, tuple[str, ...]]  # for each value, the fields that add up to it
    values: Values
    time_field: str = ""
    has_ended: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.values.quantities

    @property
    def has_times(self) -> bool:
        return bool(self.time_field)


def read_settings(section: Section) -> Settings:
    tables = value_tables(section, 'ldv = { field = "cars", unit = "vehicles" }')
    values = read_values(section, describe_tables(tables))
    fields = {}
    for table in tables:
        #: field (text or list): A value's dotted path in the JSON. Several are added up.
        is_sum = isinstance(table.peek("field"), list)
        fields[table.name] = tuple(table.texts("field", []) if is_sum else [table.text("field")])
        if not fields[table.name] or (len(tables) > 1 and not all(fields[table.name])):
            table.fail("field", f'name its place in the message, like field = "data.{table.name}"')
        table.finish()
    #: time_field: The path of the message's time. Without it, arrival counts.
    time_field = section.text("time_field")
    if time_field:
        #: time_marks [optional]: Which end of the interval `time_field` gives.
        has_ended = section.choice("time_marks", ("start", "end"), "end of the interval") == "end"
    else:
        # Vehicles can only have been counted in the interval that has just ended.
        has_counts = any(value.unit == VEHICLES for value in values.conversions)
        #: averaged [`true` for `vehicles`]: Whether a message covers the interval just ended.
        has_ended = section.switch("averaged", has_counts)
    return Settings(fields, values, time_field, has_ended)


class GenericMqtt(Driver[Settings]):
    streams = True

    def framer(self) -> Framer:
        return Framer(MESSAGE_END, LONGEST_MESSAGE)

    def split_capture(self, capture: bytes) -> list[bytes]:
        return [line for line in capture.replace(MESSAGE_END, b"\n").splitlines() if line.strip()]

    def handle_unsolicited_frame(self, frame: bytes, time_ms: int) -> Sample:
        settings = self.settings
        try:
            message = json.loads(frame, parse_int=float)
        except (ValueError, RecursionError):
            raise ProtocolError(f"the message {frame[:80]!r} is not JSON") from None
        numbers = {}
        for name, fields in settings.fields.items():
            parts = [_to_number(_look_up(message, field)) for field in fields]
            known = [
                part for part in parts if part is not None and part not in settings.values.missing
            ]
            numbers[name] = sum(known) if len(known) == len(parts) else None
        values, raised = settings.values.convert(numbers)
        sender_ms = (
            _parse_time_ms(_look_up(message, settings.time_field)) if settings.has_times else None
        )
        # For `decode`, `time_ms` is 0.
        if sender_ms and time_ms and sender_ms > time_ms + _CLOCK_TOLERANCE_MS:
            raise ProtocolError(
                f"its time {format_iso(sender_ms)} is in the future; check its clock and zone"
            )
        return Sample(
            values,
            frozenset(raised),
            has_ended=settings.has_ended,
            time_ms=sender_ms,
            clock_ms=sender_ms,
        )


def _look_up(message: object, path: str) -> object:
    """Follow a path like `data.lanes.0.cars`. An empty path gives the message itself."""
    for key in path.split(".") if path else ():
        if isinstance(message, dict):
            message = message.get(key)
        elif isinstance(message, list) and key.isdecimal() and int(key) < len(message):
            message = message[int(key)]
        else:
            return None
    return message


def _to_number(value: object) -> float | None:
    try:
        number = float(value) if isinstance(value, float | str) else math.nan
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _parse_time_ms(value: object) -> int:
    """Parse ISO 8601 with a zone, or seconds or milliseconds since 1970."""
    time_ms = 0
    number = _to_number(value)
    if number is not None:
        time_ms = round(number if abs(number) >= _EARLIEST_MS else number * SECOND_MS)
    elif isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value)
            time_ms = to_ms(moment) if moment.tzinfo else 0
        except (ValueError, OverflowError):
            pass
    if not _EARLIEST_MS <= time_ms < 7 * _EARLIEST_MS:
        raise ProtocolError(
            f"{str(value)[:40]!r} is no time; send ISO 8601 with a zone, or s or ms since 1970"
        )
    return time_ms


MODELS = [Model("generic-mqtt", (), None, "", read_settings, GenericMqtt)]
