"""General tables with a column for each diameter, which hold either dN or dN/dlogDp.

The title or a column `Total` tells which of the two they hold; otherwise --quantity must.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kerbwatch.files.source import Source, as_argument, quoted
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import match_key, parse_heading, split_unit
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.spectra import (
    channel_widths,
    check_totals,
    contradicts,
    ratio_to_totals,
)
from kerbwatch.model.large_arrays import stored
from kerbwatch.model.sizes import CHANNEL, Grid, channel_diameter
from kerbwatch.model.table import Floats, Table

PER_CHANNEL = "dn"  # what --quantity calls the number in each channel
_WORDS = {PER_CHANNEL: "dN in each channel", CHANNEL: "dN/dlogDp"}
_DIAMETER = re.compile(r"(?i)(dn[ _]?|\D{0,3}?)(\d+\.?\d*) ?(?:nm)?")
_TOTAL = re.compile(r"(n|pn|conc)?(total|tot|sum|summe|gesamt)(number|n)?(conc|concentration)?")
_SAYS_DNDLOGDP = re.compile(r"(?i)\bd[nw] ?/? ?d ?log")
_SAYS_DN = re.compile(r"\bdN\b(?! ?/ ?d)")
_SAYS_OTHER = re.compile(r"(?i)\bd[svm] ?/ ?d ?log|\bd[nw] ?/ ?d ?(ln|dp)|\bd[svm] [(\[]")
_NOT_MOBILITY = re.compile(r"(?i)aerodynamic|optical|\b(APS|OPS|OPC|ELPI)\b")
_MIN_CHANNELS = 5  # for numbers in headings to be taken as diameters without --quantity
_SAMPLE_ROWS = 100


def find_spectrum(source: Source, sheet: Sheet | FrameSheet, layout: Layout) -> tuple[Layout, str]:
    """Return the layout with diameters as our names of channels, and what those channels hold.

    That is `PER_CHANNEL`, `CHANNEL`, or "" if the table has no diameters. It is taken from
    --quantity, the title or the total, and any total must agree with it.
    """
    from_user = match_key(source.options.quantity.partition("[")[0])
    left_to_user = {match_key(heading) for heading, _ in source.options.column}
    texts = {
        at: text for at, text in enumerate(layout.headings) if match_key(text) not in left_to_user
    }
    total = next((at for at, text in texts.items() if _is_total(text)), None)
    named = {at: channel_diameter(split_unit(text)[0].lower()) for at, text in texts.items()}
    diameters = {at: diameter_nm for at, diameter_nm in named.items() if diameter_nm}
    if diameters:
        ratios = _ratios(sheet, layout, diameters, total)
        _check(source, layout, ratios, CHANNEL, total)
        return layout, ""
    matches = {at: _match_diameter(text) for at, text in texts.items()}
    sizes = {at: match for at, match in matches.items() if match}
    diameters = {at: float(match[2]) for at, match in sizes.items() if float(match[2])}
    if not diameters or (from_user not in _WORDS and (from_user or not _is_series(diameters))):
        return layout, ""
    ratios = _ratios(sheet, layout, diameters, total)
    content = from_user or _stated_content(source, layout, ratios, list(sizes.values()))
    if not content:
        return layout, ""
    other = _SAYS_OTHER.search(layout.preamble)
    if other and not _SAYS_DNDLOGDP.search(layout.preamble):
        message = f"its header says {quoted(other[0].rstrip(' (['))}; export it as dN/dlogDp"
        source.fail(layout.heading_line, message)
    if _NOT_MOBILITY.search(layout.preamble):
        source.note("its header speaks of optical or aerodynamic sizes; they are used as mobility")
    if from_user == CHANNEL and _says_dn(layout, list(sizes.values())):
        source.fail(layout.heading_line, "it says that it holds dN; give --quantity dn")
    if from_user == PER_CHANNEL and _SAYS_DNDLOGDP.search(layout.preamble):
        source.fail(
            layout.heading_line, "it says that it holds dN/dlogDp; give --quantity dndlogdp"
        )
    _check(source, layout, ratios, content, total)
    source.mark_used("quantity")
    option_unit = split_unit(source.options.quantity)[1]
    headings = list(layout.headings)
    for position, diameter_nm in diameters.items():
        unit = split_unit(texts[position])[1] if texts[position][-1] in ")]" else ""
        unit = (unit if unit != "nm" else "") or option_unit
        headings[position] = f"{CHANNEL}_{diameter_nm:g}" + (f" [{unit}]" if unit else "")
    return replace(layout, headings=headings), content


def divided_by_widths(source: Source, table: Table) -> Table:
    """Turn a table's channels from dN into dN/dlogDp."""
    names = sorted((channel_diameter(name) or 0, name) for name in table.values)
    channels = {name: diameter_nm for diameter_nm, name in names if diameter_nm}
    if not channels:
        return table
    grid = Grid.from_midpoints(list(channels.values()))
    if grid is None:
        source.fail(None, "dN needs the channels' widths, but a channel is missing; add it")
    source.note("it holds dN in each channel, which is divided by dlogDp")
    widths = dict(zip(channels, channel_widths(grid), strict=True))
    values = {name: stored(table.values[name] / width) for name, width in widths.items()}
    return replace(table, values=table.values | values)


def _match_diameter(heading: str) -> re.Match[str] | None:
    """Match a heading like "20.5", "X20.5" or "20,5 nm", but not one like "PM10"."""
    match = _DIAMETER.fullmatch(re.sub(r"\s*[(\[].*", "", heading).replace(",", "."))
    return None if not match or parse_heading(heading).name else match


def _is_total(heading: str) -> bool:
    name, unit = split_unit(heading)
    is_number = not re.search(r"[nuµμ]m|g", unit)  # and not a total surface, volume or mass
    return is_number and _TOTAL.fullmatch(match_key(name)) is not None


def _is_series(diameters: dict[int, float]) -> bool:
    """Whether the numbers rise by a nearly constant factor, as hours and codes of sites do not."""
    sizes = list(diameters.values())
    steps = [np.log(larger / smaller) for smaller, larger in pairwise(sizes)]
    is_even = len(sizes) >= _MIN_CHANNELS and 0 < max(steps) < 2 * min(steps)
    return bool(is_even and sizes[0] >= 1 and sizes[-1] > 3 * sizes[0])


def _says_dn(layout: Layout, sizes: list[re.Match[str]]) -> bool:
    in_headings = all(match_key(match[1]) == PER_CHANNEL for match in sizes)
    is_said = in_headings or _SAYS_DN.search(layout.preamble) is not None
    return is_said and not _SAYS_DNDLOGDP.search(layout.preamble)


def _stated_content(
    source: Source, layout: Layout, ratios: dict[str, float], sizes: list[re.Match[str]]
) -> str:
    """Return what the title or the total shows the channels to hold, or else ask the user."""
    question = (
        "its headings look like diameters; if they are mobility diameters in nm, give --quantity"
        " dndlogdp if the columns hold dN/dlogDp, or --quantity dn if the number in each channel"
    )
    fitting = [content for content, ratio in ratios.items() if not contradicts(ratio)]
    if not _SAYS_OTHER.search(layout.preamble) and not _NOT_MOBILITY.search(layout.preamble):
        if _SAYS_DNDLOGDP.search(layout.preamble):
            return CHANNEL
        if _says_dn(layout, sizes):
            return PER_CHANNEL
        if len(fitting) == 1:
            source.note(f"its headings are taken as nm, and its total shows {_WORDS[fitting[0]]}")
            return fitting[0]
    if not source.options.column and not any(parse_heading(text).name for text in layout.headings):
        source.fail(layout.heading_line, question)
    source.note(question)
    return ""


def _ratios(
    sheet: Sheet | FrameSheet, layout: Layout, diameters: dict[int, float], total: int | None
) -> dict[str, float]:
    """Return the channels' sum over the total for either content, from a sample of the rows."""
    positions = sorted(diameters, key=lambda position: diameters[position])
    grid = Grid.from_midpoints([diameters[position] for position in positions])
    if total is None or grid is None:
        return {}
    indices = range(layout.first_data_index, len(sheet.line_numbers))
    rows = [sheet.cells(index) for index in indices[:: len(indices) // _SAMPLE_ROWS + 1]]
    numbers: Floats = np.array([[_number(row, at) for at in (*positions, total)] for row in rows])
    channels, totals = numbers[:, :-1], numbers[:, -1]
    ratios = {
        PER_CHANNEL: ratio_to_totals(channels, totals),
        CHANNEL: ratio_to_totals(channels * channel_widths(grid), totals),
    }
    return {content: ratio for content, ratio in ratios.items() if ratio is not None}


def _number(row: list[str], position: int) -> float:
    """Return a cell's number, or NaN if it has none or is a negative code for a missing value."""
    try:
        number = float(row[position].replace(",", "."))
    except (ValueError, IndexError):
        return np.nan
    return number if 0 <= number < np.inf else np.nan


def _check(
    source: Source, layout: Layout, ratios: dict[str, float], content: str, total: int | None
) -> None:
    if total is None or not ratios:
        return
    leave_out = as_argument(f"{layout.headings[total]}=")
    cure = f"if the total is of something else, leave it out with --column {leave_out}"
    other = CHANNEL if content == PER_CHANNEL else PER_CHANNEL
    if not contradicts(ratios[other]):
        cure = (
            f"they agree with it as {_WORDS[other]}, for which columns headed by diameters alone"
            f" need --quantity {other}; {cure}"
        )
    check_totals(source, layout.heading_line, ratios[content], _WORDS[content], cure)
