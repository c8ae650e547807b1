"""Each pollutant's increment against that of NOx."""

import math
from collections.abc import Sequence

import numpy as np

from kerbwatch.model.results import Factor
from kerbwatch.views.document import Figure
from kerbwatch.views.figures.canvas import Canvas, plotly_numbers
from kerbwatch.views.labels import name_of, unit
from kerbwatch.views.places import Places

_MAX_POINTS = 5000  # in a panel; a browser is slow to draw more
_MAX_PANELS = 6


def against_nox(places: Places, factors: Sequence[Factor]) -> Figure | None:
    """Plot the intervals in the wind sector, and the ratio to NOx behind the fleet's factor."""
    campaign = places.campaign
    increments = campaign.differences
    nox = np.where(campaign.in_sector, increments.column("nox"), np.nan)
    paired = {
        name: np.flatnonzero(np.isfinite(nox + increments.column(name))) for name in places.main
    }
    names = [name for name, rows in paired.items() if len(rows) and name != "nox"][:_MAX_PANELS]
    if not names:
        return None
    ratios = {f.quantity: f.per_nox for f in reversed(factors) if f.fleet == "all" and f.per_nox}
    step = math.ceil(max(len(paired[name]) for name in names) / _MAX_POINTS)
    canvas = Canvas(len(names), columns=2 if len(names) == 4 else 3)
    for panel, name in enumerate(names):
        rows = paired[name][::step]
        canvas.set_axes(
            panel,
            {"title": f"NOx increment ({unit(places.unit_of('nox'))})"},
            {"title": f"Increment ({unit(places.unit_of(name))})"},
            name_of(name),
        )
        canvas.add_trace(
            panel,
            "Intervals",
            x=plotly_numbers(nox[rows]),
            y=plotly_numbers(increments.column(name)[rows]),
            mode="markers",
            marker={"color": "#0072b2", "size": 3, "opacity": 0.4},
        )
        if name in ratios:
            ends = np.array([min(nox[rows].min(), 0), nox[rows].max()])
            label = "Ratio of the sums"
            canvas.add_line(panel, label, "#222222", ends * ratios[name], x=plotly_numbers(ends))
    caption = "Each point is an interval in the wind sector." if campaign.settings.sector else ""
    if ratios:
        caption += (
            " The line passes through zero, as the factor assumes. Points that depart from it"
            " suggest an offset between the sites, or a source other than the traffic."
        )
    if step > 1:
        caption += f" One interval in {step} is drawn."
    return Figure("Scatter", canvas.spec, caption.strip(), is_narrow=len(names) == 1)
