"""By particle size."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from kerbwatch.model.methods import FUELS
from kerbwatch.model.results import Detail, Factor
from kerbwatch.model.sizes import channel_diameter, in_size_order
from kerbwatch.model.time import label
from kerbwatch.processing.sizes.modes import Mode, fit_modes
from kerbwatch.processing.sizes.spectra import commonest
from kerbwatch.views.document import Figure, Item, Table
from kerbwatch.views.figures.canvas import (
    DIAMETER,
    FLEETS,
    OTHERS,
    PLACES,
    Canvas,
    Steps,
    log_scale,
    numbers,
)
from kerbwatch.views.labels import fleet_name, name_of, number, unit
from kerbwatch.views.places import Places

_DN = "dN/dlogDp (cm⁻³)"
_DECADES = 3


def heatmap(places: Places, place: str, steps: Steps) -> Figure | None:
    frame = places.frames.get(place)
    if frame is None or (spectra := commonest(frame.columns)) is None:
        return None
    values = np.array([steps.means(frame.start_ms, frame.column(n)) for n in spectra.names])
    if not (values > 0).any():
        return None
    low, top = np.log10(np.percentile(values[values > 0], (1, 99.5))).tolist()
    low = min(max(low, top - _DECADES), top - 1.3)
    logs = np.round(np.log10(np.maximum(values, 10**low)), 2)
    levels = log_scale([10**low, 10**top])["tickvals"]
    ticks = {"tickvals": numbers(np.log10(levels)), "ticktext": [number(n, 1) for n in levels]}
    canvas = Canvas(height=230)
    canvas.panel(0, steps.axis | {"showgrid": False}, DIAMETER | {"showgrid": False})
    canvas.add(
        0,
        "",
        type="heatmap",
        y=numbers(spectra.grid.edges_nm),
        z=[numbers(row) for row in logs],
        zmin=low,
        zmax=top,
        colorscale="Viridis",
        colorbar={"title": {"text": _DN, "side": "right"}, "thickness": 12, **ticks},
        hovertemplate="%{x}<br>%{y:.3r} nm<br>10<sup>%{z}</sup> cm⁻³<extra></extra>",
        hoverongaps=False,
        **steps.middles,
    )
    lowest = f"The darkest colour is {number(10**low, 2)} cm⁻³ or less"
    caption = f"Means of {label(steps.step_ms)}. {lowest}, and white is a gap."
    return Figure(f"Size distribution: {places.label(place)}", canvas.spec, caption)


def mean_distributions(places: Places) -> Figure | None:
    canvas, campaign = Canvas(), places.campaign
    canvas.panel(0, DIAMETER, {"title": _DN, "rangemode": "tozero"})
    frames = places.frames
    paired = commonest(frames.get("increment", frames["kerbside"]).columns)
    for place, frame in frames.items():
        if spectra := commonest(frame.columns):
            used = campaign.in_sector & spectra.rows & (paired or spectra).rows
            if used.any():
                x, means = numbers(spectra.grid.midpoints_nm), spectra.values(used).mean(axis=0)
                canvas.line(0, places.label(place), PLACES[place], means, x=x)
    caption = "Over the same intervals, in the wind sector if there is one."
    return Figure("Mean size distributions", canvas.spec, caption, True) if canvas.data else None


def mode_fit(places: Places) -> list[Item]:
    """Of the increment; with one site, of that."""
    campaign, place = places.campaign, list(places.frames)[-1]
    what = "increment" if place == "increment" else "size distribution"
    spectra = commonest(places.frames[place].columns)
    if spectra is None or not (used := campaign.in_sector & spectra.rows).any():
        return []
    found, edges_nm = fit_modes(spectra.grid, spectra.columns(used)), spectra.grid.edges_nm
    modes = {name: mode for name, mode in found.items() if isinstance(mode, Mode)}
    rows = [
        (name_of(name), None, None, None, mode)
        if isinstance(mode, str)
        else (name_of(name), float(mode.number.mean()), mode.diameter_nm, mode.sigma, mode.remark)
        for name, mode in found.items()
    ]
    headings = ("Mode", "Number (cm⁻³)", "Median (nm)", "σ", "")
    caution = "A description of the mean. A mode has a factor only where the data tells it apart."
    table = Table(f"Lognormal modes of the {what}", headings, rows, caution, is_narrow=True)
    if not modes:
        return [table]
    canvas, x = Canvas(), np.geomspace(edges_nm[0], edges_nm[-1], 120)
    canvas.panel(0, DIAMETER, {"title": _DN, "rangemode": "tozero"})
    measured = {
        "x": numbers(spectra.grid.midpoints_nm),
        "y": numbers(spectra.values(used).mean(axis=0)),
    }
    canvas.add(
        0, places.label(place), mode="markers", marker={"color": "#222", "size": 5}, **measured
    )
    curves = {name: _lognormal(mode, x) for name, mode in modes.items()}
    for (name, curve), colour in zip(curves.items(), OTHERS, strict=False):
        canvas.line(0, name_of(name), colour, curve, x=numbers(x), dash="dash")
    canvas.line(0, "Sum", "#888888", sum(curves.values()), x=numbers(x))
    return [Figure(f"Modes of the mean {what}", canvas.spec, is_narrow=True), table]


def factors_by_size(factors: Sequence[Factor]) -> Iterable[Figure]:
    channels = [one for one in factors if one.diameter_nm]
    for method in dict.fromkeys(one.method for one in channels):
        own, canvas = [one for one in channels if one.method == method], Canvas()
        names = sorted({one.quantity for one in own}, key=in_size_order)
        x = np.array([channel_diameter(name) for name in names])
        title = f"dEF/dlogDp ({unit(own[0].unit)})"
        canvas.panel(
            0, DIAMETER, {"title": title, **log_scale([f.value for f in own if f.low > 0] or [1])}
        )
        for fleet in dict.fromkeys(one.fleet for one in own):
            by_name = {
                f.quantity: (f.value, f.low, f.high) for f in own if f.fleet == fleet and f.low > 0
            }
            value, low, high = np.array([by_name.get(name, (np.nan,) * 3) for name in names]).T
            canvas.band(0, fleet_name(fleet), FLEETS[fleet], x, low, high)
            canvas.line(0, fleet_name(fleet), FLEETS[fleet], value, x=numbers(x))
        caption = "With 95 % intervals. A channel is left out if it is withheld or may be zero."
        yield Figure(f"Factors by size: {method}", canvas.spec, caption, is_narrow=True)


def channel_correlations(places: Places, details: Sequence[Detail]) -> Figure | None:
    curves: dict[tuple[str, str], dict[float | None, float]] = {}
    for one in (one for one in details if one.name == "channel_correlation"):
        curve = curves.setdefault((one.about["place"], one.about["against"]), {})
        curve[channel_diameter(one.about["quantity"])] = float(one.values["r"])
    canvas = Canvas()
    canvas.panel(0, DIAMETER, {"title": "Pearson's r", "rangemode": "tozero"})
    for (place, other), curve in curves.items():
        name, dash = (
            f"{places.label(place)} with {name_of(other)}",
            "solid" if other == "nox" else "dot",
        )
        canvas.line(0, name, PLACES[place], list(curve.values()), x=list(curve), dash=dash)
    return Figure("Correlation of each size", canvas.spec, is_narrow=True) if curves else None


def pmf_profiles(details: Sequence[Detail]) -> Figure | None:
    labels = {d.about["source"]: d.values["label"] for d in details if d.name == "source"}
    canvas = Canvas(2, 2)
    canvas.panel(0, DIAMETER, {"title": _DN, "rangemode": "tozero"})
    canvas.panel(1, DIAMETER, {"title": "Share of the channel (%)", "range": [0, 102]})
    spare = [colour for colour in OTHERS if colour not in FLEETS.values()]
    for at, (source, origin) in enumerate(labels.items()):
        own = [d for d in details if d.name == "profile" and d.about["source"] == source]
        x = np.array([channel_diameter(one.about["quantity"]) for one in own])
        value, low, high, share = (
            np.array([one.values.get(key, np.nan) for one in own])
            for key in ("value", "low", "high", "share")
        )
        is_fuel = origin in FUELS and [*labels.values()].count(origin) == 1
        name = f"Source {source}: {origin}"
        colour = FLEETS[str(origin)] if is_fuel else spare[at % len(spare)]
        canvas.band(0, name, colour, x, low, high)
        canvas.line(0, name, colour, value, x=numbers(x))
        canvas.line(1, name, colour, 100 * share, x=numbers(x))
    caption = "What each source adds on average, with the bootstrap's 95 % interval."
    return Figure("PMF profiles", canvas.spec, caption) if labels else None


def _lognormal(mode: Mode, diameters_nm: np.ndarray) -> np.ndarray:
    width = math.log10(mode.sigma)
    peak = mode.number.mean() / (math.sqrt(2 * math.pi) * width)
    return np.asarray(
        peak * np.exp(-((np.log10(diameters_nm / mode.diameter_nm) / width) ** 2) / 2)
    )
