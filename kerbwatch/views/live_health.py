"""The live page's tables of problems, cautions, current readings and computers."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from html import escape

import numpy as np

from kerbwatch.config.station import Station
from kerbwatch.model.cautions import CautionKey, group_cautions
from kerbwatch.model.log_summary import Visit
from kerbwatch.model.quantities import Declared, unit_of
from kerbwatch.model.readings import Reading
from kerbwatch.model.results import Factors
from kerbwatch.model.status import EndedProblem, InstrumentStatus, Problem, Status
from kerbwatch.model.time import format_duration, format_rough_duration
from kerbwatch.processing.sizes.spectra import channel_weights, commonest_spectra
from kerbwatch.views.document import (
    Badge,
    Cell,
    Table,
)
from kerbwatch.views.labels import (
    display_order,
    format_minute,
    format_number,
    quantity_label,
    unit_label,
)
from kerbwatch.views.live_log import describe_visit
from kerbwatch.views.status import instrument_level, role_details, verdict

_MAX_UNFOLDED_ENDED = 3


def problems_table(problems: Sequence[Problem], now_ms: int) -> Table:
    rows: list[list[Cell]] = [
        [Badge(one.level, one.level), one.subject, one.text, _since(one.since_ms, now_ms)]
        for one in problems
    ]
    return Table("Problems", ("Level", "Where", "What", "Since"), rows)


def ended_table(problems: Sequence[EndedProblem]) -> Table:
    rows: list[list[Cell]] = [
        [Badge(one.level, ""), one.subject, one.text, _time(one.since_ms), _time(one.until_ms)]
        for one in problems
    ]
    headings = ("Level", "Where", "What", "From", "Until")
    caption = "The latest first, from when the processor first saw each until it last did."
    is_folded = len(rows) > _MAX_UNFOLDED_ENDED
    return Table("Recently ended problems", headings, rows, caption, is_folded=is_folded)


def _since(since_ms: int | None, now_ms: int) -> str:
    if since_ms is None:
        return ""
    return f"{_time(since_ms)} ({format_rough_duration(max(now_ms - since_ms, 0))})"


def _time(time_ms: int | None) -> str:
    return "unknown" if time_ms is None else f"{format_minute(time_ms)} UTC"


def cautions_table(station: Station, windows: Sequence[Factors]) -> Table:
    """List each caution once, with all the methods and windows that raise it.

    Its sentence is that of the street's first such method, and of that method's longest window.
    """
    rows: list[list[Cell]] = []
    for name, street in station.streets.items():
        own = [window for window in windows if window.street == name]
        own.sort(key=lambda window: (street.methods.index(window.method), -window.window_ms))
        raised = group_cautions(own)
        for key in sorted(raised, key=lambda key: display_order(key.quantity)):
            cautions, raised_in = zip(*raised[key], strict=True)
            subject = _caution_subject(station, key)
            rows.append(
                [Badge(key.code, "warning"), subject, cautions[0].text, _name_all(raised_in)]
            )
    caption = "A sentence has the figures of the first method and window that it applies to."
    return Table("Cautions", ("Code", "Quantity", "What was found", "Applies to"), rows, caption)


def _caution_subject(station: Station, key: CautionKey) -> str:
    subject = quantity_label(key.quantity) or "All factors"
    return f"{subject} in {key.street}" if len(station.streets) > 1 else subject


def _name_all(windows: Sequence[Factors]) -> str:
    """Name the windows by method, with a line like "slope: 28d, 7d" for each."""
    lengths: dict[str, list[str]] = {}
    for window in windows:
        lengths.setdefault(window.method, []).append(format_duration(window.window_ms))
    return "\n".join(f"{method}: {', '.join(own)}" for method, own in lengths.items())


def attention_html(
    station: Station,
    problems: Sequence[Problem],
    windows: Sequence[Factors],
    serviced: Collection[str],
    without_factors: Sequence[str],
) -> str:
    """Return a line for each kind of thing that needs attention, with a link to its table.

    `serviced` names the instruments under maintenance, and `without_factors` names streets.
    """
    lines = []
    if problems:
        first = problems[0]
        since = "" if first.since_ms is None else f"since {_time(first.since_ms)}, "
        text = f"{since}{first.subject}: {first.text}"
        lines.append(_attention_line("problems", first.level, verdict(problems), text))
    if cautions := group_cautions(windows):
        found = []
        for key, raised in cautions.items():
            where = _name_all([window for _, window in raised]).replace("\n", "; ")
            found.append(f"{_caution_subject(station, key)}: {key.code} ({where})")
        text = "; ".join(found)
        lines.append(_attention_line("cautions", "warning", verdict((), len(cautions)), text))
    if serviced:
        lines.append(_attention_line("maintenance", "warning", "maintenance", ", ".join(serviced)))
    if without_factors and len(station.streets) > 1:
        text = f"in {', '.join(without_factors)}"
        lines.append(_attention_line("answer", "warning", "no emission factor", text))
    if not lines:
        return "<p>No instrument or computer has a problem, and no factor has a caution.</p>"
    return "".join(lines)


def _attention_line(slot: str, level: str, lead: str, text: str) -> str:
    return f'<p><a class="badge {level}" href="#{slot}">{lead}</a> {escape(text)}</p>'


def readings_table(
    station: Station,
    statuses: Sequence[Status],
    visits: Mapping[str, Visit],
    scans: Mapping[str, Reading],
) -> Table:
    """Tabulate each instrument's state and latest values. live.js makes links of the names."""
    declared = station.declared
    rows: list[list[Cell]] = []
    for status in statuses:
        if not status.site:
            continue
        site = station.sites[status.site].label
        for instrument in status.instruments:
            level = instrument_level(instrument, instrument.name in visits)
            words = [instrument.state, *instrument.flags]
            latest = _latest_values(instrument, scans.get(instrument.name), declared)
            if instrument.name in visits:
                words = ["maintenance", *(word for word in words if word != "ok")]
                latest = f"{describe_visit(visits[instrument.name])} {latest}"
            age = "" if instrument.age_s is None else format_rough_duration(instrument.age_s * 1000)
            rows.append([site, instrument.name, Badge(" ".join(words), level), age, latest])
    return Table("Current readings", ("Site", "Instrument", "State", "Age", "Latest"), rows)


def _latest_values(instrument: InstrumentStatus, scan: Reading | None, declared: Declared) -> str:
    """Return the values of the instrument's latest reading, or the reason why it gives none."""
    if instrument.state in ("silent", "fault", "unknown"):
        return instrument.reason
    if scan:
        return _describe_scan(scan.time_ms, tuple(scan.values.items()))
    if instrument.state == "starting":
        return "waiting for its first reading"
    return ", ".join(
        _amount(name, instrument.values[name], declared)
        for name in sorted(instrument.values, key=display_order)
    )


@lru_cache(maxsize=256)  # an open page asks for every sizer's scan each two seconds
def _describe_scan(time_ms: int, values: tuple[tuple[str, float], ...]) -> str:
    """Give a scan's total number and the diameter of its highest channel."""
    when = f"scan of {format_minute(time_ms)[-5:]} UTC"
    spectra = commonest_spectra({name: np.array([value]) for name, value in values})
    if spectra is None:
        return f"The {when} gave no size distribution."
    grid, (dndlogdp,) = spectra.grid, spectra.values(spectra.rows)
    total_cm3 = dndlogdp @ channel_weights(grid, grid.edges_nm[0], grid.edges_nm[-1], 0)
    peak_nm = format_number(grid.midpoints_nm[dndlogdp.argmax()])
    return f"{_amount('pn_sizer', float(total_cm3), {})}, peak at {peak_nm} nm ({when})"


def _amount(name: str, value: float, declared: Declared) -> str:
    unit = unit_label(unit_of(name, declared))
    return f"{quantity_label(name)} {format_number(value)} {unit}".rstrip()


def computers_table(station: Station, statuses: Sequence[Status]) -> Table:
    rows: list[list[Cell]] = []
    for status in statuses:
        role = station.sites[status.site].label if status.site else "Processor"
        state = Badge("running", "ok") if status.running else Badge("not reachable", "critical")
        details = "; ".join(f"{topic}: {text}" for topic, text in role_details(station, status))
        rows.append([role, state, details])
    return Table("Computers", ("Role", "State", "Details"), rows)


def silent_sites_warning(station: Station, statuses: Sequence[Status]) -> str:
    """Return the text of the red bar if no instrument of some site gives readings, or else ""."""
    silent_sites = []
    for status in statuses:
        states = {instrument.state for instrument in status.instruments}
        if status.site and states <= {"silent", "unknown"}:
            silent_sites.append(station.sites[status.site].label)
    if not silent_sites:
        return ""
    return f"No current readings from {', '.join(silent_sites)}. What is shown is not live."
