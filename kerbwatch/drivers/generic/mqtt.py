"""Readings or traffic counts that another system publishes on MQTT, as JSON or a bare number."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.values import VEHICLES, Values, describe_tables, read_values, value_tables
from kerbwatch.model.time import MINUTE_MS, SECOND_MS, YEAR_MS, iso, to_ms

END = b"\0"  # the link puts it after each message
LONGEST_PAYLOAD = 65536
_CLOCKS_DIFFER_MS = 2 * MINUTE_MS
_EARLIEST_MS = 30 * YEAR_MS  # so seconds and milliseconds since 1970 cannot be confused


@dataclass(frozen=True, slots=True)
class Settings:
    fields: Mapping[str, tuple[str, ...]]  # by value, the fields that add up to it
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
    values, fields = read_values(section, describe_tables(tables)), {}
    for table in tables:
        is_sum = isinstance(table.peek("field"), list)
        fields[table.name] = tuple(table.texts("field", []) if is_sum else [table.text("field")])
        if not fields[table.name] or (len(tables) > 1 and not all(fields[table.name])):
            table.fail("field", f'name its place in the message, like field = "data.{table.name}"')
        table.finish()
    if time_field := section.text("time_field"):
        has_ended = section.choice("time_marks", ("start", "end"), "end of the interval") == "end"
    else:  # a count can only be of the past
        has_ended = section.switch("averaged", any(one.unit == VEHICLES for one in values.each))
    return Settings(fields, values, time_field, has_ended)


class GenericMqtt(Driver[Settings]):
    streams = True

    def framer(self) -> Framer:
        return Framer(END, LONGEST_PAYLOAD)

    def split(self, capture: bytes) -> list[bytes]:
        return [line for line in capture.replace(END, b"\n").splitlines() if line.strip()]

    def hear(self, frame: bytes, time_ms: int) -> Sample:
        settings = self.settings
        try:
            message = json.loads(frame, parse_int=float)
        except (ValueError, RecursionError):
            raise ProtocolError(f"the message {frame[:80]!r} is not JSON") from None
        found = {}
        for name, fields in settings.fields.items():
            parts = [_number(_field(message, field)) for field in fields]
            known = [p for p in parts if p is not None and p not in settings.values.missing]
            found[name] = sum(known) if len(known) == len(parts) else None
        values, raised = settings.values.convert(found)
        own_ms = _time_ms(_field(message, settings.time_field)) if settings.has_times else None
        if own_ms and time_ms and own_ms > time_ms + _CLOCKS_DIFFER_MS:
            raise ProtocolError(
                f"its time {iso(own_ms)} is in the future; check its clock and zone"
            )
        return Sample(
            values, frozenset(raised), has_ended=settings.has_ended, time_ms=own_ms, clock_ms=own_ms
        )


def _field(message: object, path: str) -> object:
    """`data.lanes.0.cars` leads through objects and lists. No path is the message itself."""
    for key in path.split(".") if path else ():
        if isinstance(message, dict):
            message = message.get(key)
        elif isinstance(message, list) and key.isdecimal() and int(key) < len(message):
            message = message[int(key)]
        else:
            return None
    return message


def _number(value: object) -> float | None:
    try:
        number = float(value) if isinstance(value, float | str) else math.nan
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _time_ms(value: object) -> int:
    time_ms = 0
    if (number := _number(value)) is not None:
        time_ms = round(number if abs(number) >= _EARLIEST_MS else number * SECOND_MS)
    elif isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value)
            time_ms = to_ms(moment) if moment.tzinfo else 0
        except (ValueError, OverflowError):
            pass
    if not _EARLIEST_MS <= time_ms < 7 * _EARLIEST_MS:
        raise ProtocolError(
            f"{str(value)[:40]!r} is no time; it takes ISO 8601 with a zone, or s or ms since 1970"
        )
    return time_ms


MODELS = [Model("generic-mqtt", (), None, "", read_settings, GenericMqtt)]
