"""A station's status, for people and for monitoring."""

import unicodedata
from collections.abc import Iterator, Sequence

import msgspec

from kerbwatch.config.station import Station
from kerbwatch.model.quantities import Declared, unit_of
from kerbwatch.model.status import InstrumentStatus, Problem, Severity, Status
from kerbwatch.model.time import format_rough_duration
from kerbwatch.views.labels import format_minute

_MAX_VALUES_PER_INSTRUMENT = 3
# A fault is a warning, as in the status's problems, until the instrument counts as silent.
_INSTRUMENT_LEVELS = {
    "ok": "ok",
    "checking": "",
    "starting": "",
    "flagged": "warning",
    "fault": "warning",
    "silent": "critical",
    "unknown": "critical",
}


def as_json(station: Station, statuses: Sequence[Status]) -> str:
    document = {
        "station": station.name,
        "simulated": station.simulated,
        "level": worst_level(statuses).name.lower(),
        "roles": statuses,
    }
    return msgspec.json.format(msgspec.json.encode(document)).decode()


def as_text(station: Station, statuses: Sequence[Status]) -> str:
    """Return the status as text. The first line sums it up, as monitoring shows only that line."""
    problems = all_problems(statuses)
    kind = "simulated station" if station.simulated else "station"
    cautions = sum(status.cautions for status in statuses)
    parts = [verdict(problems, cautions)]
    if serviced := [name for status in statuses for name in status.maintenance]:
        parts = [*(parts if problems or cautions else ()), f"maintenance on {', '.join(serviced)}"]
    lines = [f"{worst_level(statuses).name}: {kind} {station.name}, {'; '.join(parts)}"]
    for problem in problems:
        since = (
            "" if problem.since_ms is None else f" (since {format_minute(problem.since_ms)} UTC)"
        )
        lines.append(f"  {problem.level}: {problem.subject}: {problem.text}{since}")
    if cautions:
        lines.append("  caution: some emission factors may mislead; the live page says why")
    names = [instrument.name for status in statuses for instrument in status.instruments]
    width = max(map(len, names), default=0)
    for status in statuses:
        if status.running:
            lines += ["", f"{status.role}: running, kerbwatch {status.version}"]
        else:
            lines += ["", f"{status.role}: not running or not reachable"]
        lines += [f"  {topic:<9} {text}" for topic, text in role_details(station, status)]
        for instrument in status.instruments:
            text = _describe_instrument(instrument, station.declared)
            lines.append(f"  {instrument.name:<{width}}  {text}".rstrip())
    return "\n".join(map(_without_control_characters, lines))


def worst_level(statuses: Sequence[Status]) -> Severity:
    return max((status.level for status in statuses), default=Severity.OK)


def instrument_level(instrument: InstrumentStatus, is_under_maintenance: bool) -> str:
    """Return the level that colours an instrument's state on a page, or "" for no colour."""
    level = _INSTRUMENT_LEVELS[instrument.state]
    return "warning" if is_under_maintenance and level != "critical" else level


def all_problems(statuses: Sequence[Status]) -> list[Problem]:
    """Return the problems of all roles, with the critical ones first."""
    problems = [problem for status in statuses for problem in status.problems]
    return sorted(problems, key=lambda problem: problem.level != "critical")


def verdict(problems: Sequence[Problem], cautions: int = 0) -> str:
    """Return "all is well", or counts such as "1 problem, 2 cautions"."""
    counts = {"problem": len(problems), "caution": cautions}
    parts = [f"{n} {noun}" if n == 1 else f"{n} {noun}s" for noun, n in counts.items() if n]
    return ", ".join(parts) or "all is well"


def role_details(station: Station, status: Status) -> Iterator[tuple[str, str]]:
    """Yield a topic and its text for the clock, disk and backlog of an acquirer or processor."""
    if status.clock:
        text: str = status.clock.state
        if status.clock.offset:
            text += f", {status.clock.offset.middle_ms / 1000:+z.1f} s from the processor's"
        yield "clock", text
    free_bytes = status.disk_free_bytes
    if status.disk_bytes and free_bytes is not None:
        yield "disk", f"{free_bytes / 1e9:.1f} GB free ({free_bytes / status.disk_bytes:.0%})"
    if not status.running:
        return
    if status.site:
        yield "backlog", f"{status.backlog} blocks without a receipt"
        return
    # The rest applies only to the processor.
    if station.influx:
        age_s = status.influx_age_s
        when = (
            "nothing written yet"
            if age_s is None
            else f"last write {format_rough_duration(age_s * 1000)} ago"
        )
        yield "InfluxDB", f"{when}, {status.backlog} rows to go"
    if status.page:
        yield "page", status.page
    messages, lines = status.messages_set_aside or 0, status.lines_set_aside or 0
    yield "set aside", f"{messages} messages, {lines} lines"


def _describe_instrument(instrument: InstrumentStatus, declared: Declared) -> str:
    """Return the instrument's state, and the age, first values and flags of its latest reading."""
    age = (
        "" if instrument.age_s is None else f"{format_rough_duration(instrument.age_s * 1000)} ago"
    )
    text = f"{instrument.state:<8} {age:>10}  "
    if instrument.state != "silent":
        values = list(instrument.values.items())[:_MAX_VALUES_PER_INSTRUMENT]
        text += ", ".join(
            f"{name} {value:.4g} {unit_of(name, declared)}".rstrip() for name, value in values
        )
    if instrument.flags:
        text += f" [{' '.join(instrument.flags)}]"
    return text


def _without_control_characters(line: str) -> str:
    """Blank out control characters, so that another computer cannot send terminal escape codes."""
    return "".join(" " if unicodedata.category(char) == "Cc" else char for char in line)
