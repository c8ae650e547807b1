"""Each pollutant's increment against that of NOx."""

from collections.abc import Sequence

import numpy as np

from kerbwatch.model.methods import METHODS
from kerbwatch.model.results import Factor
from kerbwatch.views.document import Figure
from kerbwatch.views.figures.canvas import Canvas, plotly_numbers
from kerbwatch.views.labels import quantity_label, unit_label
from kerbwatch.views.places import Places

_MAX_POINTS = 5000  # in a panel; a browser is slow to draw more
_MAX_PANELS = 6


def against_nox(places: Places, factors: Sequence[Factor]) -> Figure | None:
    """Plot the intervals in the wind sector, and the ratio to NOx behind the fleet's factor."""
    campaign = places.campaign
    increments = campaign.differences
    nox = np.where(campaign.in_sector, increments.column("nox"), np.nan)
    paired = {
        name: np.flatnonzero(np.isfinite(nox + increments.column(name)))
        for name in places.main_pollutants
    }
    names = [name for name, rows in paired.items() if len(rows) and name != "nox"][:_MAX_PANELS]
    if not names:
        return None
    ratios = {
        factor.quantity: factor.per_nox
        for factor in factors
        if factor.fleet == "all" and factor.per_nox and METHODS[factor.method].subtracts_background
    }
    canvas = Canvas(len(names), columns=2 if len(names) == 4 else 3)
    for panel, name in enumerate(names):
        rows = paired[name]
        if len(rows) > _MAX_POINTS:  # every nth interval could be the same few hours of each day
            rows = np.random.default_rng(0).choice(rows, _MAX_POINTS, replace=False)
        canvas.set_axes(
            panel,
            {"title": f"NOx increment ({unit_label(places.unit_of('nox'))})"},
            {"title": f"Increment ({unit_label(places.unit_of(name))})"},
            quantity_label(name),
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
    if any(len(paired[name]) > _MAX_POINTS for name in names):
        caption += f" A panel shows at most {_MAX_POINTS} intervals, chosen at random."
    return Figure("Scatter", canvas.spec, caption.strip(), is_narrow=len(names) == 1)
