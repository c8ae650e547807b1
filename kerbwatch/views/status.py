"""A station's status, for people and for monitoring."""

import unicodedata
from collections.abc import Iterator, Sequence

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.model.quantities import Declared, unit_of
from kerbwatch.model.status import InstrumentStatus, Level, Status
from kerbwatch.model.time import roughly

_MOST_VALUES = 3


def as_json(station: Station, statuses: Sequence[Status]) -> str:
    whole = {"station": station.name, "simulated": station.simulated}
    level = _level(statuses).name.lower()
    text = msgspec.json.encode(whole | {"level": level, "roles": statuses})
    return msgspec.json.format(text).decode()


def as_text(station: Station, statuses: Sequence[Status]) -> str:
    """Its first line says it all, since monitoring systems show only that."""
    problems = sorted((p for one in statuses for p in one.problems), key=lambda p: p.level)
    count = f"{len(problems)} problem{'s' * (len(problems) != 1)}" if problems else "all is well"
    name = f"{'simulated ' * station.simulated}station {station.name}"
    lines = [f"{_level(statuses).name}: {name}, {count}"]
    lines += [f"  {one.level}: {one.subject}: {one.text}" for one in problems]
    width = max((len(one.name) for status in statuses for one in status.instruments), default=0)
    for status in statuses:
        state = (
            f"running, kerbwatch {status.version}" if status.running else "not running or not heard"
        )
        lines += ["", f"{status.role}: {state}"]
        lines += [f"  {what:<9} {text}" for what, text in facts(station, status)]
        lines += [
            f"  {one.name:<{width}}  {_instrument(one, station.declared)}".rstrip()
            for one in status.instruments
        ]
    return "\n".join(map(_plain, lines))


def facts(station: Station, status: Status) -> Iterator[tuple[str, str]]:
    if clock := status.clock:
        offset = (
            f", {clock.offset.middle_ms / 1000:+z.1f} s from the processor's"
            if clock.offset
            else ""
        )
        yield "clock", f"{clock.state}{offset}"
    if status.disk_bytes and (free := status.disk_free_bytes) is not None:
        yield "disk", f"{free / 1e9:.1f} GB free ({free / status.disk_bytes:.0%})"
    if not status.running:
        return
    if status.site:
        yield "backlog", f"{status.backlog} blocks without a receipt"
        return
    if station.influx:
        age_s = status.influx_age_s
        when = "nothing written yet" if age_s is None else f"last write {roughly(age_s * 1000)} ago"
        yield "InfluxDB", f"{when}, {status.backlog} rows to go"
    if status.page:
        yield "page", status.page
    messages, lines = status.messages_set_aside or 0, status.lines_set_aside or 0
    yield "set aside", f"{messages} messages, {lines} lines"


def _instrument(one: InstrumentStatus, declared: Declared) -> str:
    age = "" if one.age_s is None else f"{roughly(one.age_s * 1000)} ago"
    values = [f"{name} {value:.4g} {unit_of(name, declared)}" for name, value in one.values.items()]
    shown = ", ".join(values[:_MOST_VALUES]) if one.state != "silent" else ""
    flags = f" [{' '.join(one.flags)}]" if one.flags else ""
    return f"{one.state:<8} {age:>10}  {shown}{flags}"


def _level(statuses: Sequence[Status]) -> Level:
    return max((one.level for one in statuses), default=Level.OK)


def _plain(line: str) -> str:
    """Text from another computer must not steer this terminal."""
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in line)
