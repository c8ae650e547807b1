"""What the live page and the report are made of, and its HTML. All text is escaped here."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

from kerbwatch.files.export.clean_table import as_text
from kerbwatch.views.labels import number

STATIC = Path(__file__).with_name("static")
Spec = dict[str, Any]  # a figure, as plotly.js takes it


@dataclass(frozen=True, slots=True)
class Toned:
    """A cell with a colour: ok, warning or critical, or for a correlation, by its value."""

    value: str | float
    tone: str = ""


Cell = str | int | float | Toned | None


@dataclass(frozen=True, slots=True)
class Figure:
    title: str
    spec: Spec
    caption: str = ""
    is_narrow: bool = False


@dataclass(frozen=True, slots=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    is_narrow: bool = False
    is_folded: bool = False


Item = Figure | Table


def plotly_script() -> Path:
    """Stations are offline, so it comes from the installed package."""
    found = find_spec("plotly")
    assert found and found.origin
    return Path(found.origin).with_name("package_data") / "plotly.min.js"


def slug(title: str) -> str:
    return re.sub("[^a-z0-9]+", "-", title.lower()).strip("-")


def as_html(item: Item, simulated: bool) -> str:
    name = f"{'simulated-' * simulated}{slug(item.title)}"
    caption = f'<p class="caption">{escape(item.caption)}</p>' * bool(item.caption)
    if isinstance(item, Figure):
        saves = "".join(
            f'<button type="button" data-save="{kind}" data-name="{name}">{kind.upper()}</button>'
            for kind in ("png", "svg")
        )
        body = '<div class="plot"></div>'
    else:
        data = quote(_csv(item, simulated), errors="replace")
        saves = f'<a download="{name}.csv" href="data:text/csv;charset=utf-8,{data}">CSV</a>'
        is_number = [
            any(map(_is_number, column)) for column in zip(item.headings, *item.rows, strict=True)
        ]
        head = "".join(
            f"<th{' class=number' * right}>{escape(text)}</th>"
            for text, right in zip(item.headings, is_number, strict=True)
        )
        dense = " dense" * (len(item.headings) > 11)
        rows = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in item.rows)
        table = f"<table><thead><tr>{head}</thead><tbody>{rows}</table>"
        body = f'<div class="scroll{dense}">{table}</div>'
        if item.is_folded:
            body = f"<details><summary>{len(item.rows)} rows</summary>{body}</details>"
    title = f'<h3>{escape(item.title)}</h3><span class="saves">{saves}</span>'
    return f'<div class="head">{title}</div>{body}{caption}'


def marked(figure: Figure, simulated: bool) -> Spec:
    """The mark is part of the picture, so that it stays on a saved one."""
    if not simulated:
        return figure.spec
    layout = figure.spec["layout"]
    corner = {
        "xref": "paper",
        "yref": "paper",
        "x": 1,
        "y": 0,
        "xanchor": "right",
        "yanchor": "top",
    }
    style = {"showarrow": False, "bgcolor": "#ffe066", "font": {"size": 10}}
    mark = {"text": "SIMULATED", "yshift": 0 if "polar" in layout else -30, **corner, **style}
    notes = [*layout.get("annotations", ()), mark]
    return figure.spec | {"layout": layout | {"annotations": notes}}


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _cell(cell: Cell) -> str:
    if isinstance(cell, Toned):
        if isinstance(cell.value, str):
            return f'<td><span class="tone {escape(cell.tone)}">{escape(cell.value)}</span></td>'
        colour = "213 94 0" if cell.value > 0 else "0 114 178"
        shade = f'style="background: rgb({colour} / {0.55 * abs(cell.value):.2f})"'
        return f'<td class="number" {shade}>{cell.value:.2f}</td>'
    if isinstance(cell, str) or cell is None:
        return f"<td{' class=long' * (len(cell or '') > 45)}>{escape(cell or '')}</td>"
    if isinstance(cell, bool):
        return f"<td>{'yes' if cell else 'no'}</td>"
    return f'<td class="number">{cell if isinstance(cell, int) else number(cell)}</td>'


def _csv(table: Table, simulated: bool) -> str:
    """With every digit. The mark at its start tells Excel the encoding."""

    def plain(cell: Cell) -> object:
        cell = cell.value if isinstance(cell, Toned) else cell
        if isinstance(cell, float):
            return repr(float(cell)) if math.isfinite(cell) else ""
        return as_text(cell) if isinstance(cell, str) else cell

    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow([*map(plain, table.headings), *["simulated"] * simulated])
    writer.writerows([*map(plain, row), *["true"] * simulated] for row in table.rows)
    return f"\ufeff{out.getvalue()}"
