"""What the live page shows, as the JSON that its script puts in place."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec import structs

from kerbwatch.config.station import Station, Street
from kerbwatch.model.amendments import Mark
from kerbwatch.model.quantities import Declared, unit_of
from kerbwatch.model.results import Factor, Factors, Withheld
from kerbwatch.model.sizes import MODES
from kerbwatch.model.status import InstrumentStatus, Level, Status
from kerbwatch.model.time import DAY_MS, HOUR_MS, floor_to, label, roughly
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.sizes.spectra import commonest
from kerbwatch.views import tables
from kerbwatch.views.document import Cell, Figure, Item, Table, Toned, as_html, marked, slug
from kerbwatch.views.figures import factors, series, sizes, wind
from kerbwatch.views.figures.canvas import Steps
from kerbwatch.views.labels import estimate, fleet_name, moment, name_of, number, rank, unit
from kerbwatch.views.places import Places
from kerbwatch.views.status import facts

SPANS_MS = {"24h": DAY_MS, "7d": 7 * DAY_MS, "2h": 2 * HOUR_MS}
_TONES = {"ok": "ok", "checking": "", "starting": "", "flagged": "warning", "fault": "warning"}


@dataclass(frozen=True, slots=True)
class Recent:
    """Of one street."""

    street: Street
    now_ms: int
    span_ms: int
    campaign: Campaign  # of a day at least
    fine: Campaign | None  # of minutes, for a short span
    windows: Sequence[Factors]
    flagged: Sequence[tuple[str, Mark]]


def health(station: Station, statuses: Sequence[Status], now_ms: int) -> dict[str, Any]:
    problems = sorted((p for one in statuses for p in one.problems), key=lambda p: p.level)
    declared = station.declared
    readings = [
        (station.sites[status.site].label, one.name, _state(one), _age(one), _latest(one, declared))
        for status in statuses
        if status.site
        for one in status.instruments
    ]
    computers = [
        (
            station.sites[one.site].label if one.site else "Processor",
            Toned("running", "ok") if one.running else Toned("not heard", "critical"),
            "; ".join(f"{what}: {text}" for what, text in facts(station, one)),
        )
        for one in statuses
    ]
    troubles: list[list[Cell]] = [[Toned(p.level, p.level), p.subject, p.text] for p in problems]
    items = {
        "problems": Table("Problems", ("Level", "Where", "What"), troubles),
        "readings": Table(
            "Current readings", ("Site", "Instrument", "State", "Age", "Latest"), readings
        ),
        "computers": Table("Computers", ("Role", "State", "Details"), computers),
    }
    level = max((one.level for one in statuses), default=Level.OK)
    count = f"{len(problems)} problem{'s' * (len(problems) != 1)}"
    return {
        "station": station.name,
        "simulated": station.simulated,
        "time": f"{moment(now_ms)}:{now_ms // 1000 % 60:02} UTC",
        "level": level.name.lower(),
        "verdict": count if problems else "all is well",
        "stale": _staleness(station, statuses),
        "slots": {key: _shown([one] if one.rows else [], station) for key, one in items.items()},
    }


def pictures(
    station: Station, recent: Recent, asked: Mapping[str, str], truth: factors.Truth | None
) -> dict[str, Any]:
    street, interval_ms = recent.street, station.analysis.interval_ms
    labels = station.labels(street)
    places = Places(recent.campaign, labels)
    shown = Places(recent.fine, labels) if recent.fine else places
    found = {f.quantity for one in recent.windows for f in one.factors if not f.diameter_nm}
    names = sorted({*places.quantities, *shown.quantities, *found}, key=rank)
    with_sizes = [place for place, frame in places.frames.items() if commonest(frame.columns)]
    options = {
        "street": {name: name for name in station.streets},
        "quantity": {name: name_of(name) for name in names},
        "span": {key: f"last {key}" for key in SPANS_MS},
        "sizes": {place: places.label(place) for place in with_sizes},
    }
    chosen = {
        key: asked[key] if asked.get(key) in own else next(iter(own), "")
        for key, own in options.items()
    }
    name = chosen["quantity"]

    def steps(length_ms: int, span_ms: int) -> Steps:
        end_ms = floor_to(recent.now_ms, length_ms)
        return Steps.over(floor_to(end_ms - span_ms, length_ms), end_ms, length_ms)

    by_window: dict[str, list[Factor]] = {}
    for one in recent.windows:
        by_window.setdefault(label(one.window_ms), []).extend(one.factors)
    own_steps = steps(shown.campaign.analysis.interval_ms, recent.span_ms)
    marks = [mark for _, mark in recent.flagged]
    why = f"No interval of {label(own_steps.step_ms)} has a valid mean of it in this period."
    why = "A mode is fitted to a whole window, and has no series." if name in MODES else why
    waiting = Table("Time series", ["There is none"], [[why]])
    slots: dict[str, list[Item | None]] = {
        "pictures": [
            series.time_series(shown, [name] * bool(name), own_steps, marks) or waiting,
            sizes.heatmap(places, chosen["sizes"], steps(interval_ms, max(recent.span_ms, DAY_MS))),
            wind.wind_rose(recent.campaign),
            factors.by_window(name, by_window, truth),
        ],
        "factors": [
            *_factor_tables(recent, places.main, truth),
            tables.withheld(_withheld(recent.windows, {*places.main, name})),
            tables.flagged(recent.flagged),
        ],
    }
    return {
        "options": {key: list(own.items()) for key, own in options.items()},
        "chosen": chosen,
        "slots": {key: _shown([one for one in own if one], station) for key, own in slots.items()},
    }


def _withheld(windows: Sequence[Factors], names: set[str]) -> list[Withheld]:
    """Of what is shown, and of what has no data at all."""
    return [
        structs.replace(one, method=f"{one.method}, {label(window.window_ms)}")
        for window in windows
        for one in window.withheld
        if one.quantity in names or not window.factors
    ]


def _factor_tables(
    recent: Recent, main: Sequence[str], truth: factors.Truth | None
) -> Iterator[Table]:
    for method in dict.fromkeys(one.method for one in recent.windows):
        windows = [one for one in recent.windows if one.method == method]
        found = [
            {(f.quantity, f.fleet): f for f in w.factors if f.quantity in main} for w in windows
        ]
        rows: list[list[Cell]] = []
        for key, any_one in sorted(
            {k: f for own in found for k, f in own.items()}.items(), key=lambda p: rank(p[0][0])
        ):
            cells = [_estimate(own[key]) if key in own else "withheld" for own in found]
            row: list[Cell] = [name_of(key[0]), fleet_name(key[1]), unit(any_one.unit), *cells]
            rows.append([*row, truth(any_one)] if truth else row)
        headings = [
            "Quantity",
            "Vehicles",
            "Unit",
            *(f"Last {label(w.window_ms)}" for w in windows),
        ]
        caption = f"With 95 % intervals, for windows that end at {moment(windows[0].time_ms)} UTC."
        caption += " The truth is that of the longest window." * bool(truth)
        if rows:
            yield Table(f"Factors: {method}", headings + ["Truth"] * bool(truth), rows, caption)


def _estimate(factor: Factor) -> str:
    return f"{estimate(factor.value, (factor.high - factor.low) / 2)}, n = {factor.n}"


def _shown(items: Sequence[Item], station: Station) -> list[dict[str, Any]]:
    return [
        {"id": slug(one.title), "html": as_html(one, station.simulated), "narrow": one.is_narrow}
        | ({"spec": marked(one, station.simulated)} if isinstance(one, Figure) else {})
        for one in items
    ]


def _state(one: InstrumentStatus) -> Toned:
    return Toned(" ".join((one.state, *one.flags)), _TONES.get(one.state, "critical"))


def _age(one: InstrumentStatus) -> str:
    return "" if one.age_s is None else roughly(one.age_s * 1000)


def _latest(one: InstrumentStatus, declared: Declared) -> str:
    if one.state in ("silent", "fault"):
        return one.reason
    names = sorted(one.values, key=rank)
    return ", ".join(
        f"{name_of(n)} {number(one.values[n])} {unit(unit_of(n, declared))}" for n in names
    )


def _staleness(station: Station, statuses: Sequence[Status]) -> str:
    quiet = [
        station.sites[status.site].label
        for status in statuses
        if status.site and all(one.state in ("silent", "unknown") for one in status.instruments)
    ]
    return f"No current readings from {', '.join(quiet)}. What is shown is not live." * bool(quiet)
