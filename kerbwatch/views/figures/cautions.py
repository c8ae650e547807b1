"""How a figure shows that a factor has a caution. The marks are also in a saved picture."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from kerbwatch.model.results import Factor
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.views.document import Figure
from kerbwatch.views.figures.canvas import Canvas, plotly_numbers, plotly_text
from kerbwatch.views.labels import quantity_label

CAUTION_BACKGROUND = "#ffe3a8"  # as the badges in tables have
_RING = {"symbol": "circle-open", "size": 16, "color": "#e69f00", "line": {"width": 2.5}}


def add_rings(
    canvas: Canvas, panel: int, axis: str, factors: Sequence[Factor], positions: Sequence[Any]
) -> None:
    """Ring each factor that has a caution. Values are along `axis`, positions along the other."""
    ringed = [
        (factor, at) for factor, at in zip(factors, positions, strict=True) if factor.cautions
    ]
    if ringed:
        coordinates = {
            axis: plotly_numbers([factor.value for factor, _ in ringed]),
            "y" if axis == "x" else "x": [at for _, at in ringed],
        }
        canvas.add_trace(
            panel,
            "has a caution",
            mode="markers",
            marker=_RING,
            hovertext=[", ".join(factor.cautions) for factor, _ in ringed],
            hoverinfo="text",
            cliponaxis=False,
            **coordinates,
        )


def caution_sentence(factors: Iterable[Factor], opening: str = "Cautions") -> str:
    """Return a sentence like " Cautions: CO (offset)." to append to a caption, or nothing."""
    codes = _codes_by_label(factors)
    listed = "; ".join(f"{label} ({', '.join(own)})" for label, own in codes.items())
    return f" {opening}: {listed}." if listed else ""


def _codes_by_label(factors: Iterable[Factor]) -> dict[str, dict[str, None]]:
    """Return the distinct codes of each quantity that has any. Size channels count as one."""
    codes: dict[str, dict[str, None]] = {}
    for factor in factors:
        if factor.cautions:
            is_channel = channel_diameter(factor.quantity)
            name = "size channels" if is_channel else quantity_label(factor.quantity)
            codes.setdefault(name, {}).update(dict.fromkeys(factor.cautions))
    return codes


def with_caution_note(figure: Figure | None, factors: Sequence[Factor]) -> Figure | None:
    """Return the figure with the cautions of the factors that it resolves by size or condition."""
    sentence = caution_sentence(factors)
    if figure is None or not sentence:
        return figure
    note = {
        "text": plotly_text(f"Caution on {', '.join(_codes_by_label(factors))}"),
        "xref": "paper",
        "yref": "paper",
        "x": 1,
        "y": 1,
        "xanchor": "right",
        "yanchor": "bottom",
        "showarrow": False,
        "bgcolor": CAUTION_BACKGROUND,
    }
    layout = figure.spec["layout"]
    spec = figure.spec | {"layout": layout | {"annotations": [*layout["annotations"], note]}}
    return replace(figure, spec=spec, caption=figure.caption + sentence)
