"""The content of the live page, as the JSON that `static/live.js` fetches.

Each response has `slots`, which maps the id of an element of `static/live.html` to the figures and
tables that go in it.

That JSON is not a public interface. The page says "all is well" only if no street has a problem, a
caution in any method or window, an instrument under maintenance, or all its factors withheld.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kerbwatch.config.station import Station, Street
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.log_summary import LogSummary
from kerbwatch.model.quantities import PRIMARY_NO2
from kerbwatch.model.readings import Reading
from kerbwatch.model.results import Changes, Factor, Factors
from kerbwatch.model.sizes import MODES
from kerbwatch.model.status import EndedProblem, Severity, Status
from kerbwatch.model.time import DAY_MS, HOUR_MS, floor_to, format_duration
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.sizes.spectra import commonest_spectra
from kerbwatch.views import live_health, tables
from kerbwatch.views.document import (
    Figure,
    Item,
    Origin,
    Table,
    as_html,
    slug,
    spec_with_watermark,
)
from kerbwatch.views.figures import factors, series, sizes, wind
from kerbwatch.views.figures.canvas import TimeAxis
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.labels import (
    display_order,
    format_minute,
    quantity_label,
)
from kerbwatch.views.live_answer import answer_html, lacks_factors
from kerbwatch.views.live_changes import change_items
from kerbwatch.views.live_details import detail_items
from kerbwatch.views.live_factors import factor_tables, withheld_factors
from kerbwatch.views.live_log import log_tables, maintenance_table
from kerbwatch.views.places import Places
from kerbwatch.views.status import all_problems, verdict, worst_level

SPANS_MS = {"24h": DAY_MS, "7d": 7 * DAY_MS, "2h": 2 * HOUR_MS}


@dataclass(frozen=True, slots=True)
class RecentResults:
    """The recent data and results of one street."""

    street: Street
    now_ms: int
    span_ms: int  # the period that the reader has chosen
    campaign: Campaign  # covers that period, and at least a day
    minute_means: Campaign | None  # only for a period of under a day
    windows: Sequence[Factors]  # the latest result of each method for each length of window
    flagged: Sequence[tuple[str, PeriodFlag]]  # each with the label of its site


@dataclass(frozen=True, slots=True)
class Latest:
    """What the store last had for the whole station."""

    windows: Sequence[Factors] = ()  # of each street, method and length of window
    changes: Sequence[Changes] = ()
    log: LogSummary = field(default_factory=LogSummary)
    scans: Mapping[str, Reading] = field(default_factory=dict)  # each sizer's, inverted


def health_json(
    station: Station,
    statuses: Sequence[Status],
    now_ms: int,
    latest: Latest | None = Latest(),
    ended: Sequence[EndedProblem] = (),
    street: str = "",
) -> dict[str, Any]:
    """Return the header, the first screen, and the tables that follow from the station's state.

    `latest` is None while the store has not answered. `street` is the one that the reader chose.
    """
    chosen = station.streets.get(street) or next(iter(station.streets.values()))
    known = latest or Latest()
    windows, visits = known.windows, known.log.under_maintenance(now_ms)
    problems, cautions = all_problems(statuses), live_health.cautions_table(station, windows)
    without_factors = [name for name, one in station.streets.items() if lacks_factors(one, windows)]
    remarks = _remarks(len(visits), without_factors, has_results=latest is not None)
    least_level = Severity.WARNING if cautions.rows or remarks else Severity.OK
    if problems or cautions.rows or not remarks:
        remarks.insert(0, verdict(problems, len(cautions.rows)))
    tables_by_slot = {
        "problems": [live_health.problems_table(problems, now_ms)],
        "cautions": [cautions],
        "maintenance": [maintenance_table(station, visits)],
        "readings": [live_health.readings_table(station, statuses, visits, known.scans)],
        "ended": [live_health.ended_table(ended)],
        "log": log_tables(station, known.log),
        "computers": [live_health.computers_table(station, statuses)],
    }
    slots = {
        slot: [_item_json(table, station.simulated) for table in own if table.rows]
        for slot, own in tables_by_slot.items()
    }
    attention = live_health.attention_html(station, problems, windows, visits, without_factors)
    answer = answer_html(station, chosen, windows, known.changes)
    if latest is None:
        answer = "<h2>The emission factors are being read</h2><p>The store is busy.</p>"
    slots["attention"] = [{"id": "attention", "html": attention}] if latest or problems else []
    slots["answer"] = [{"id": "answer", "html": answer}]
    slots["changes"] = list(change_items(known.changes, chosen.name))
    return {
        "station": station.name,
        "simulated": station.simulated,
        "time": f"{format_minute(now_ms)}:{now_ms // 1000 % 60:02} UTC",
        "level": max(worst_level(statuses), least_level).name.lower(),
        "verdict": ", ".join(remarks),
        "stale": live_health.silent_sites_warning(station, statuses),
        "slots": slots,
    }


def _remarks(serviced: int, without_factors: Sequence[str], has_results: bool) -> list[str]:
    """List what keeps the state from "all is well", other than problems and cautions."""
    remarks = []
    if serviced:
        noun = "instrument" if serviced == 1 else "instruments"
        remarks.append(f"{serviced} {noun} under maintenance")
    if without_factors:
        remarks.append("no emission factor")
    if not has_results:
        remarks.append("factors not yet read")
    return remarks


def pictures_json(
    station: Station, recent: RecentResults, query: Mapping[str, str], truth: Truth | None
) -> dict[str, Any]:
    """Return the page's menus, figures and tables of factors.

    `query` has the reader's choice in each menu. Where it has no valid one, the first is taken.
    """
    site_labels = station.site_labels(recent.street)
    places = Places(recent.campaign, site_labels)
    series_places = Places(recent.minute_means, site_labels) if recent.minute_means else places
    menus = _menus(station, recent, places, series_places)
    chosen = {}
    for menu, options in menus.items():
        chosen[menu] = query[menu] if query.get(menu) in options else next(iter(options), "")
    quantity = chosen["quantity"]

    factors_by_window: dict[str, list[Factor]] = {}
    for window in recent.windows:
        factors_by_window.setdefault(format_duration(window.window_ms), []).extend(window.factors)
    steps = _steps_until(recent.now_ms, recent.span_ms, station.analysis.interval_ms)
    if quantity not in series_places.quantities:
        series_places = places  # readings of over a minute, such as a sizer's, have no minute means
    slots: dict[str, list[Item | None]] = {
        "pictures": [
            _time_series(recent, series_places, quantity),
            sizes.heatmap(places, chosen["sizes"], steps),
            wind.wind_rose(recent.campaign.between(steps.first_ms, steps.end_ms)),
            factors.by_window(quantity, factors_by_window, truth),
        ],
        "factors": [
            *factor_tables(recent.windows, places.main_factors, truth),
            tables.withheld(withheld_factors(recent.windows, {*places.main_factors, quantity})),
            *detail_items(places, recent.windows),
            tables.flagged(recent.flagged),
        ],
    }
    origin = Origin(
        f"Station {station.name}, street {recent.street.name}",
        f"As at {format_minute(recent.now_ms)} UTC",
    )
    return {
        "options": {menu: list(options.items()) for menu, options in menus.items()},
        "chosen": chosen,
        "slots": {
            slot: [_item_json(item, station.simulated, origin) for item in items if item]
            for slot, items in slots.items()
        },
    }


def _item_json(item: Item, simulated: bool, origin: Origin | None = None) -> dict[str, Any]:
    content = {"id": slug(item.title), "html": as_html(item, simulated), "narrow": item.is_narrow}
    if isinstance(item, Figure):
        content["spec"] = spec_with_watermark(item, simulated, origin)
    return content


def _menus(
    station: Station, recent: RecentResults, places: Places, series_places: Places
) -> dict[str, dict[str, str]]:
    """Return each menu's options, as a value and its label."""
    quantities = {*places.quantities, *series_places.quantities}
    for window in recent.windows:
        quantities.update(factor.quantity for factor in window.factors if not factor.diameter_nm)
    with_sizes = [
        place for place, frame in places.frames.items() if commonest_spectra(frame.columns)
    ]
    return {
        "street": {name: name for name in station.streets},
        "quantity": {name: quantity_label(name) for name in sorted(quantities, key=display_order)},
        "span": {span: f"last {span}" for span in SPANS_MS},
        "sizes": {place: places.label(place) for place in with_sizes},
    }


def _steps_until(now_ms: int, span_ms: int, interval_ms: int) -> TimeAxis:
    """Return a time axis that covers the span and ends with the last complete interval."""
    end_ms = floor_to(now_ms, interval_ms)
    return TimeAxis.covering(floor_to(end_ms - span_ms, interval_ms), end_ms, interval_ms)


def _time_series(recent: RecentResults, places: Places, quantity: str) -> Item:
    """Return the quantity's time series, or a note that says why there is none."""
    steps = _steps_until(recent.now_ms, recent.span_ms, places.campaign.analysis.interval_ms)
    flagged = [period for _, period in recent.flagged]
    figure = series.time_series(places, [quantity], steps, flagged)
    if figure:
        return figure
    if quantity in (*MODES, PRIMARY_NO2):
        reason = "It is fitted to a whole window, so it has no time series."
    else:
        reason = f"No interval of {format_duration(steps.step_ms)} in this period has a valid mean."
    return Table("Time series", ["There is none"], [[reason]])
