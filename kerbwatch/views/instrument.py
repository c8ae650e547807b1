"""An instrument's own page, as the JSON that static/instrument.js shows.

A figure has about 750 steps, each with the mean, lowest and highest of its valid readings, so a
single spike shows. Archived readings are fetched. Where `keep_store` has pruned them, the interval
means are drawn instead. The CSV is that of `kerbwatch export --instrument`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlencode

from kerbwatch.analysis.instrument_history import InstrumentHistory, InstrumentRecord
from kerbwatch.analysis.quality import CheckReview
from kerbwatch.config.station import Instrument, Station
from kerbwatch.model.amendments import Period
from kerbwatch.model.flags import is_valid
from kerbwatch.model.log_summary import LogSummary, Visit
from kerbwatch.model.log_words import printable
from kerbwatch.model.quantities import Declared
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.status import InstrumentStatus, RawLine, Status, role_name
from kerbwatch.model.time import SECOND_MS, format_duration, format_iso, format_rough_duration
from kerbwatch.views.calibration import checks_table, control_chart
from kerbwatch.views.document import (
    Badge,
    Cell,
    Figure,
    Item,
    Origin,
    Table,
    as_html,
    spec_with_watermark,
)
from kerbwatch.views.figures import instrument as figures
from kerbwatch.views.instrument_labels import (
    NO_READINGS,
    Finding,
    ValueLabels,
    findings,
    flag_meaning,
    format_second,
)
from kerbwatch.views.labels import format_minute, format_number
from kerbwatch.views.live_log import describe_visit, log_tables
from kerbwatch.views.status import instrument_level

_MAX_ROWS = 200
_MAX_UNFOLDED_ROWS = 12


@dataclass(frozen=True, slots=True)
class Subject:
    """The instrument that a page is about. The station file may have it no longer."""

    station: Station
    name: str
    site: str

    @property
    def instrument(self) -> Instrument | None:
        instrument = self.station.instruments.get(self.name)
        return instrument if instrument and instrument.site == self.site else None

    @property
    def site_label(self) -> str:
        sites = self.station.sites
        return sites[self.site].label if self.site in sites else self.site

    def labels(self, declared: Declared) -> ValueLabels:
        model = self.instrument.model if self.instrument else None
        return ValueLabels(model, {**self.station.declared, **declared})


def menu_json(station: Station, subjects: Sequence[Subject]) -> dict[str, Any]:
    """Return the station's name, and the address and label of each instrument's page."""
    links = [
        (urlencode({"name": one.name}), one.name)
        if one.instrument
        else (urlencode({"name": one.name, "site": one.site}), f"{one.name} ({one.site}, stored)")
        for one in subjects
    ]
    return {"station": station.name, "simulated": station.simulated, "instruments": links}


def state_json(
    subject: Subject,
    record: InstrumentRecord,
    cabin: Status | None,
    visit: Visit | None,
    now_ms: int,
) -> dict[str, Any]:
    """Return the instrument's present state, its identity and its last reading."""
    own = (one for one in cabin.instruments if one.name == subject.name) if cabin else ()
    status = next(iter(own), InstrumentStatus(subject.name, "unknown"))
    state: str = status.state if subject.instrument else "stored readings only"
    level = instrument_level(status, visit is not None) if subject.instrument else ""
    if visit:
        state = "maintenance"
    labels = subject.labels({})
    quantities, _, diagnostics = labels.grouped(record.latest_values)
    values = [
        (labels.label(name), f"{_rounded(record.latest_values[name])} {labels.unit(name)}".strip())
        for name in (*quantities, *diagnostics)
    ]
    age = "No reading has been stored yet."
    if record.extent:
        age = _last_reading(record.extent.to_ms, now_ms)
    return {
        "name": subject.name,
        "state": state,
        "level": level,
        "alerts": list(dict.fromkeys(_alerts(subject, record, status, cabin, visit))),
        "identity": list(_identity(subject, record)),
        "age": age,
        "values": values,
    }


def raw_lines_json(lines: Sequence[RawLine], remark: str) -> dict[str, Any]:
    """Return the lines as plain text, which the page never reads as markup."""
    texts, day = [], ""
    for line in lines:
        date, time = format_second(line.time_ms).split()
        if date != day:
            texts.append(f"{date} UTC")
        day = date
        parts = (time, "→" if line.is_sent else "←", line.link and f"({line.link})", line.text)
        texts.append(printable(" ".join(filter(None, parts))))
    return {"raw_lines": texts, "raw_remark": remark}


def period_json(
    subject: Subject,
    chosen: Period,
    extent: Period | None,
    history: InstrumentHistory | None,
    review: CheckReview | None,
) -> dict[str, Any]:
    """Return the period's summary, figures and tables. It has no history if it is out of reach."""
    has_readings = bool(history and history.readings.count)
    notes = list(_summary(chosen, history)) if history and has_readings else [_nothing(extent)]
    items: list[Item | None] = []
    if history:
        notes += _missing(history)
        items += _readings(subject, history)
    if review and review.verdicts:
        items += [control_chart(review), checks_table(review)]
        if failed_ms := [one.time_ms for one in review.verdicts if one.state == "failed"]:
            notes.append(
                f"A check failed at {format_minute(failed_ms[-1])} UTC; see the control chart."
            )
    elif subject.instrument and subject.instrument.check:
        notes.append("There is no zero or span check in this period.")
    if history:
        items.append(_log(subject, history))
    simulated = subject.station.simulated
    origin = Origin(
        f"{subject.name}, {subject.site_label}",
        _ends([history.readings.period if history else chosen]),
    )
    return {
        "from": format_iso(chosen.from_ms or (extent.from_ms if extent else 0)),
        "to": format_iso(chosen.to_ms),
        "notes": notes,
        "is_awaited": extent is None,
        "has_csv": bool(history and has_readings and not history.unreadable),
        "has_corrections": bool(history and history.has_corrections),
        "items": [
            {
                "title": item.title,
                "html": as_html(item, simulated),
                "spec": spec_with_watermark(item, simulated, origin)
                if isinstance(item, Figure)
                else None,
            }
            for item in items
            if item
        ],
    }


def _rounded(value: float) -> str:
    """Give up to five digits, and no more than were reported. A status keeps all of its own."""
    if value.is_integer() and abs(value) < 2**32:
        return str(int(value))
    digits = f"{abs(value):.4e}".partition("e")[0].replace(".", "").rstrip("0")
    return format_number(value, len(digits))


def _last_reading(end_ms: int, now_ms: int) -> str:
    text = f"As reported. It ended at {format_second(end_ms)} UTC"
    if end_ms > now_ms:
        return f"{text}."
    return f"{text}, {format_rough_duration(now_ms - end_ms)} ago."


def _alerts(
    subject: Subject,
    record: InstrumentRecord,
    status: InstrumentStatus,
    cabin: Status | None,
    visit: Visit | None,
) -> Iterator[str]:
    if subject.name == IMPORTED:
        yield "These are the readings of the files that were imported for this site."
        return
    if not subject.instrument:
        yield (
            f'The station file has no instrument "{subject.name}" at this site: it was renamed,'
            " moved or removed. These are the readings that were stored under that name."
        )
        return
    if visit:
        yield describe_visit(visit)
    if status.reason:
        yield status.reason
    for problem in cabin.problems if cabin else ():
        if problem.subject == role_name(subject.site):
            yield f"Its cabin: {problem.text}"
        elif f'"{subject.name}"' in problem.subject:
            yield problem.text
    for flag in record.latest_flags:
        yield f"The last reading is flagged {flag}: {flag_meaning(flag)}."
    if record.latest_flags and is_valid(record.latest_flags):
        yield "It is valid all the same."


def _identity(subject: Subject, record: InstrumentRecord) -> Iterator[tuple[str, str]]:
    yield "Site", subject.site_label
    if instrument := subject.instrument:
        yield "Model", instrument.model.name
        yield "Port", ", ".join(str(settings.port) for settings in instrument.ports.values())
        yield "Interval", format_duration(instrument.interval_ms)
        if unused := [name for name in instrument.quantities if name not in instrument.analysed]:
            yield "Recorded, not analysed", ", ".join(unused)
    if record.units:
        since_ms, unit = record.units[-1]
        yield "Identity", f"{printable(unit)}, since {format_minute(since_ms)} UTC"
    elif subject.instrument:
        yield "Identity", "it has given none"
    if record.extent:
        yield "Stored since", f"{format_minute(record.extent.from_ms)} UTC"


def _nothing(extent: Period | None) -> str:
    if extent is None:
        return "No reading has been stored yet. The figures appear with the first one."
    return f"No stored reading starts in this period. Its record runs from {_ends([extent])}."


def _summary(chosen: Period, history: InstrumentHistory) -> Iterator[str]:
    readings = history.readings
    count, invalid = (
        f"{n:,}".replace(",", "\u202f") for n in (readings.count, readings.invalid_count)
    )
    gaps_ms = int(readings.gaps.affected_ms.sum())
    gaps = f"Gaps add up to {format_rough_duration(gaps_ms)}" if gaps_ms else "There is no gap"
    yield (
        f"{count} reading{'' if readings.count == 1 else 's'}, of which {invalid} invalid. {gaps}."
        f" They are {history.status}, and shown"
        f" {'with their corrections' if history.is_corrected else 'as reported, uncorrected'}."
    )
    if 0 < chosen.from_ms < readings.period.from_ms:
        first = format_second(readings.period.from_ms)
        yield f"The figures begin with its first reading, at {first} UTC."


def _missing(history: InstrumentHistory) -> Iterator[str]:
    if history.pruned:
        text = (
            f"From {_ends(history.pruned)}, single readings were pruned after keep_store, or lost"
            " with an earlier store. The CSV lacks them, but InfluxDB may have them."
        )
        yield f"{text} Their means are drawn instead." if history.means.count else text
    if history.unreadable:
        files = ", ".join(history.missing_files)
        cure = f"put {files} back into the folder archive" if files else "a file is damaged"
        yield (
            f"The readings from {_ends(history.unreadable)} are archived and cannot be read:"
            f" {cure}. Until then they are drawn as a gap, and this period has no CSV."
        )


def _ends(periods: Sequence[Period]) -> str:
    return f"{format_minute(periods[0].from_ms)} to {format_minute(periods[-1].to_ms)} UTC"


def _readings(subject: Subject, history: InstrumentHistory) -> Iterable[Item | None]:
    readings, means, found = history.readings, history.means, findings(history)
    labels = subject.labels(readings.declared)
    quantities, classes, diagnostics = labels.grouped(readings.valid | readings.invalid)
    caption = figures.what_is_drawn(readings, quantities)
    yield figures.time_series("Readings", readings, quantities, labels, caption)
    yield figures.time_series(
        "Means of the pruned readings",
        means,
        labels.grouped(means.valid)[0],
        labels,
        f"The valid means of {format_duration(means.shortest_span_ms)}, with the corrections that"
        " they had, are drawn as readings are.",
    )
    if readings.count:
        yield figures.flags_and_gaps(readings, found)
        yield _findings_table(found, readings.step_ms)
    yield from figures.size_distributions(readings if readings.count else means, subject.station)
    caption = "Drawn as the readings are."
    unknown = " A value without a unit is a status, or is in the instrument's own."
    note = "" if all(map(labels.unit, diagnostics)) else unknown
    yield figures.time_series("Diagnostics", readings, diagnostics, labels, caption + note)
    caption += " The CSV also has each class's share, and each channel's counts and uncertainty."
    yield figures.time_series("Size classes", readings, classes, labels, caption)


def _findings_table(found: Sequence[Finding], step_ms: int) -> Table | None:
    rows: list[list[Cell]] = [
        [
            Badge(one.flag, "" if one.is_advisory or one.flag == NO_READINGS else "warning"),
            format_second(one.stretch.from_ms),
            f"to {format_second(one.stretch.to_ms)}",
            format_rough_duration(max(one.stretch.affected_ms, SECOND_MS)),
            None if one.flag == NO_READINGS else "valid" if one.is_advisory else "invalid",
            one.reason or None,
        ]
        for one in found[::-1][:_MAX_ROWS]
    ]
    caption = (
        f"The newest first{_shown_of(len(found))}. Those in neighbouring steps of"
        f" {format_duration(step_ms)} are joined; a shorter period tells them apart."
    )
    headings = ("Flag", "From (UTC)", "To (UTC)", "In all", "Readings", "Reason")
    is_folded = len(rows) > _MAX_UNFOLDED_ROWS
    table = Table("Flagged stretches and gaps", headings, rows, caption, is_folded=is_folded)
    return table if rows else None


def _log(subject: Subject, history: InstrumentHistory) -> Table | None:
    entries = [logged for logged in reversed(history.log) if not logged.is_routine]
    caption = f"Entries about this instrument or its whole site{_shown_of(len(entries))}."
    table, _ = log_tables(subject.station, LogSummary(by_people=entries[:_MAX_ROWS]))
    is_folded = len(entries) > _MAX_UNFOLDED_ROWS
    return replace(table, caption=caption, is_folded=is_folded) if entries else None


def _shown_of(count: int) -> str:
    return f", {_MAX_ROWS} of {count}" if count > _MAX_ROWS else ""
