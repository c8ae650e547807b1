"""Against time: the series themselves, their capture, and their daily cycles."""

from collections.abc import Sequence

import numpy as np

from kerbwatch.model.amendments import Period
from kerbwatch.model.calendar import DAY_TYPES
from kerbwatch.model.results import Detail
from kerbwatch.model.time import DAY_MS, label
from kerbwatch.views.document import Figure
from kerbwatch.views.figures.canvas import PLACES, Canvas, Steps, date, numbers, text
from kerbwatch.views.labels import name_of, unit
from kerbwatch.views.places import Places

_DAYS = {"weekday": "Weekdays", "saturday": "Saturdays", "sunday": "Sundays"}
_MOST_SHADED = 50


def time_series(
    places: Places, names: Sequence[str], steps: Steps, flagged: Sequence[Period] = ()
) -> Figure | None:
    if not (names := [name for name in names if name in places.quantities]):
        return None
    canvas = Canvas(len(names), height=280 if len(names) == 1 else 130, shares_x=True)
    width = 1.6 if steps.length < 1000 else 0.7
    for at, name in enumerate(names):
        canvas.panel(at, steps.axis, {"title": _stacked(places, name), "rangemode": "tozero"})
        for place, frame in places.frames.items():
            if not np.isnan(values := steps.means(frame.start_ms, frame.column(name))).all():
                canvas.line(
                    at, places.label(place), PLACES[place], values, width=width, **steps.middles
                )
    # The increment lies between the two sites, and would hide the lower of them.
    canvas.data.sort(key=lambda trace: trace["line"]["color"] == PLACES["background"])
    end_ms = steps.first_ms + steps.length * steps.step_ms
    shaded = [one for one in flagged if one.touches(steps.first_ms, end_ms)][-_MOST_SHADED:]
    canvas.layout["shapes"] = [
        {
            "type": "rect",
            "x0": date(max(one.from_ms, steps.first_ms)),
            "x1": date(min(one.to_ms, end_ms)),
        }
        | {"yref": "paper", "y0": 0, "y1": 1, "fillcolor": "#0001", "line": {"width": 0}}
        for one in shaded
    ]
    wind = "the two wind sectors" if places.campaign.settings.both_sides else "any wind"
    caption = f"Means of {label(steps.step_ms)}, in {wind}."
    return Figure("Time series", canvas.spec, caption + " Grey periods are flagged." * bool(shaded))


def capture(places: Places, period: Period) -> Figure | None:
    interval_ms = places.campaign.analysis.interval_ms
    unit_ms = DAY_MS if period.to_ms - period.from_ms > 6 * DAY_MS else interval_ms
    steps = Steps.over(period.from_ms, period.to_ms, max(unit_ms, interval_ms), 800)
    every_ms = np.arange(period.from_ms, period.to_ms, interval_ms)
    frames = {f"{site}: ": frame for site, frame in places.measured[:2]}
    frames[""] = places.campaign.ambient
    rows = {}
    for prefix, frame in frames.items():
        for name in places.main if prefix else ("wind_direction", "temperature", "traffic"):
            if len(valid_ms := frame.start_ms[~np.isnan(frame.column(name))]):
                shares = steps.means(every_ms, np.where(np.isin(every_ms, valid_ms), 100.0, 0.0))
                rows[text(f"{prefix}{name_of(name)}")] = numbers(shares)
    if not rows:
        return None
    canvas = Canvas(height=max(20 * len(rows), 110))
    axis = steps.axis | {"range": [date(period.from_ms), date(period.to_ms)]}
    canvas.panel(
        0, axis, {"autorange": "reversed", "showgrid": False, "ticks": "", "type": "category"}
    )
    colours = {"colorscale": [[0, "#f4f4f4"], [1, "#0072b2"]], "zmin": 0, "zmax": 100, "ygap": 2}
    bar = {"title": {"text": "Valid intervals (%)", "side": "right"}, "thickness": 12}
    cells = {"y": list(rows), "z": list(rows.values()), **steps.middles}
    canvas.add(0, "", type="heatmap", colorbar=bar, **cells, **colours)
    return Figure("Data capture over time", canvas.spec, f"Each cell is {label(steps.step_ms)}.")


def diurnal_cycles(places: Places, details: Sequence[Detail]) -> Figure | None:
    cycles: dict[tuple[str, str, str], list[float]] = {}
    for one in (one for one in details if one.name == "diurnal_cycle"):
        key = one.about["quantity"], one.about["day_type"], one.about["place"]
        cycles.setdefault(key, [np.nan] * 24)[int(one.about["hour"])] = float(one.values["value"])
    names = [name for name in (*places.main, "traffic") if any(key[0] == name for key in cycles)]
    days = [day for day in DAY_TYPES if any(key[1] == day for key in cycles)]
    if not names:
        return None
    canvas = Canvas(len(names) * len(days), len(days), 125, shares_x=True)
    has_holidays = bool(places.campaign.calendar.region)
    hours = {"title": "Hour of the day", "range": [0, 24], "dtick": 6}
    for row, name in enumerate(names):
        values = [value for key, cycle in cycles.items() if key[0] == name for value in cycle]
        reach = numbers(1.05 * np.array([np.nanmin([0, *values]), np.nanmax([0, *values])]))
        for column, day in enumerate(days):
            y = {"showticklabels": False} if column else {"title": _stacked(places, name)}
            at = row * len(days) + column
            title = _DAYS[day] + " and holidays" * (day == "sunday" and has_holidays)
            canvas.panel(at, hours, y | {"range": reach}, title * (not row))
            for place in (*PLACES, "street"):
                if cycle := cycles.get((name, day, place)):
                    own = "Traffic" if place == "street" else places.label(place)
                    canvas.line(at, own, PLACES.get(place, "#009e73"), cycle, x0=0.5, dx=1)
    caption = f"Means by the hour in {places.campaign.calendar.zone}."
    settings = places.campaign.settings
    sector = " The increment is that in the wind sector." * bool(settings.sector)
    sector = (
        " All but the traffic are those in the two wind sectors." if settings.both_sides else sector
    )
    return Figure("Diurnal cycles by day type", canvas.spec, caption + sector)


def _stacked(places: Places, name: str) -> str:
    return f"{name_of(name)}<br>({unit(places.unit_of(name))})"
