"""By the wind's direction: how often it blew, and what it brought."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Times
from kerbwatch.views.document import Figure
from kerbwatch.views.figures.canvas import numbers, plain_layout
from kerbwatch.views.labels import name_of, unit
from kerbwatch.views.places import Places

# By the step to which directions are rounded: sectors that each hold as many of its values.
_SECTORS_BY_STEP_DEG = {45: 8, 22.5: 16, 5: 12}
_SPEEDS_MS = (0, 1, 2, 4, 6, np.inf)
_SPEED_COLOURS = ("#c6dbef", "#85bcdb", "#4292c6", "#1561a9", "#08306b")
_FEWEST_IN_A_CELL = 3
_RINGS = 7


def wind_rose(campaign: Campaign) -> Figure | None:
    speed_ms, direction_deg, count = _wind(campaign)
    n = int(np.isfinite(speed_ms).sum() or np.isfinite(direction_deg).sum())
    if np.isnan(direction_deg).all():
        return None
    classes = {
        f"{low}–{high} m/s" if high < np.inf else f"> {low} m/s": (speed_ms >= low)
        & (speed_ms < high)
        for low, high in pairwise(_SPEEDS_MS)
    } | {"speed unknown": np.isnan(speed_ms)}
    traces, totals = [], np.zeros(count)
    for (name, own), colour in zip(classes.items(), (*_SPEED_COLOURS, "#999"), strict=True):
        if (own := own & ~np.isnan(direction_deg)).any():
            shares = np.bincount(_sector(direction_deg[own], count), minlength=count) * 100 / n
            totals += shares
            bars = {"r": numbers(shares), "theta0": 0, "dtheta": 360 / count, "name": name}
            traces.append(bars | {"type": "barpolar", "marker": {"color": colour}})
    calm = (np.isfinite(speed_ms) & np.isnan(direction_deg)).sum() / n
    caption = f"Share of {n} intervals by where the wind came from; {calm:.0%} were calm."
    spec = _polar(campaign, traces, totals.max() * 1.08, " %")
    return Figure("Wind rose", spec, caption, is_narrow=True)


def polar_plot(places: Places, name: str) -> Figure | None:
    campaign, place = places.campaign, "increment" if "increment" in places.frames else "kerbside"
    speed_ms, direction_deg, count = _wind(campaign)
    values = places.frames[place].column(name)
    if not (used := np.isfinite(values + speed_ms + direction_deg)).any():
        return None
    ring_ms = max(np.ceil(np.percentile(speed_ms[used], 99) / _RINGS * 2) / 2, 0.5)
    cells = (speed_ms[used] // ring_ms).astype(np.int64) * count + _sector(
        direction_deg[used], count
    )
    counts = np.bincount(cells)
    if not len(shown := np.flatnonzero(counts >= _FEWEST_IN_A_CELL)):
        return None
    means, (rings, sectors) = (
        np.bincount(cells, values[used])[shown] / counts[shown],
        divmod(shown, count),
    )
    bar = {
        "title": {"text": unit(places.unit_of(name)), "side": "right"},
        "thickness": 12,
        "len": 0.8,
    }
    bar |= {"exponentformat": "none", "separatethousands": True}
    colours = {"color": numbers(means), "colorscale": "Viridis", "colorbar": bar}
    trace = {
        "type": "barpolar",
        "base": numbers(rings * ring_ms),
        "r": [float(ring_ms)] * len(shown),
        "theta": numbers(sectors * 360 / count),
        "width": 360 / count,
        "marker": colours | {"line": {"width": 0}},
        "text": [
            f"{mean:.4g}, of {n} intervals" for mean, n in zip(means, counts[shown], strict=True)
        ],
        "hoverinfo": "text",
        "showlegend": False,
    }
    spec = _polar(campaign, [trace], (rings.max() + 1.2) * ring_ms, " m/s")
    what = f"{name_of(name)}{' increment' * (place == 'increment')}"
    caption = (
        f"Means by wind direction and speed, in cells with {_FEWEST_IN_A_CELL} intervals or more."
    )
    return Figure(f"Polar plot: {what}", spec, caption, is_narrow=True)


def _wind(campaign: Campaign) -> tuple[Floats, Floats, int]:
    """Speed, direction and the number of sectors. A mean vector makes 2 m/s into 1.999…."""
    speed_ms, direction_deg = (
        campaign.ambient.column(name).round(6) for name in ("wind_speed", "wind_direction")
    )
    known = direction_deg[~np.isnan(direction_deg)]
    fitting = (
        count
        for step_deg, count in _SECTORS_BY_STEP_DEG.items()
        if (known % step_deg == 0).sum() > 0.9 * len(known)
    )
    return speed_ms, direction_deg, next(fitting, 16)


def _sector(direction_deg: Floats, count: int) -> Times:
    return np.asarray(np.floor(direction_deg * count / 360 + 0.5) % count, np.int64)


def _polar(
    campaign: Campaign, traces: Sequence[dict[str, Any]], reach: float, suffix: str
) -> dict[str, Any]:
    data, settings = list(traces), campaign.settings
    for turn_deg in (0, 180)[: 1 + settings.both_sides] if (sector := settings.sector) else ():
        assert sector
        arc = sector.from_deg + turn_deg + np.linspace(0, sector.width_deg, 60)
        outline = {"theta": numbers([arc[0], *arc, arc[-1]]), "r": numbers([0, *[reach] * 60, 0])}
        style = {"mode": "lines", "line": {"color": "#009e73", "width": 2.5}, "hoverinfo": "skip"}
        name = {"name": f"Accepted sector, {sector.from_deg:g}° to {sector.to_deg:g}°"}
        name["name"] += ",<br>and the opposite one" * settings.both_sides
        data.append(
            {"type": "scatterpolar", **outline, **style, **name, "showlegend": not turn_deg}
        )
    compass: dict[str, Any] = {
        "tickvals": list(range(0, 360, 45)),
        "ticktext": ["N", "NE", "E", "SE", "S", "SW", "W", "NW"],
    }
    step = min(s for s in (0.2, 0.5, 1, 2, 5, 10, 20, 50, reach) if s >= reach / 5)
    rings = numbers(np.arange(step, reach, step))  # a label at the centre would hide its cells
    texts = [f"{ring:g}{suffix}" for ring in rings]
    radial = {
        "range": [0, float(reach) * 1.01],
        "ticktext": texts,
        "tickvals": rings,
        "ticks": "",
    }
    polar = {
        "angularaxis": compass | {"direction": "clockwise", "rotation": 90, "gridcolor": "#ddd"},
        "radialaxis": {
            **radial,
            "gridcolor": "#ddd",
            "angle": 67,
            "tickangle": 67,
            "showline": False,
            "tickfont": {"shadow": "0 0 2px #fff, 0 0 2px #fff, 0 0 3px #fff"},
        },
        "bargap": 0.05,
    }
    layout: dict[str, Any] = plain_layout(300) | {
        "polar": polar,
        "margin": {"l": 30, "r": 30, "t": 40, "b": 36},
    }
    layout["legend"] |= {"y": -0.08, "yanchor": "top"}
    return {"data": data, "layout": layout}
