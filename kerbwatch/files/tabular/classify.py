"""Deciding from the headings of a general table what each column is for."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular.columns import (
    LEFT_OUT,
    ROLES,
    Column,
    Columns,
    Shape,
    is_traffic,
    meaning_of,
    parse_option_name,
)
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import Heading, match_key, parse_heading, split_unit
from kerbwatch.files.tabular.other_pollutants import may_be_pollutant, pollutant_name
from kerbwatch.files.tabular.sites import matches_site, select_sites
from kerbwatch.files.tabular.values import unit_fits
from kerbwatch.model.errors import suggest
from kerbwatch.model.quantities import QUANTITIES, is_pollutant
from kerbwatch.model.sizes import CHANNEL

_ROLE_BY_ALIAS = {alias: role for role, aliases in ROLES.items() for alias in aliases.split()}
# A column in any other role is not used in a table of that shape.
_ROLES_BY_SHAPE = {
    Shape.WIDE: {"site", "flags", "validity", "warning", "unit"},
    Shape.BY_SPECIES: {"site", "flags", "validity", "warning", "species", "unit"},
    Shape.BY_CLASS: {"site", "class", "lane"},
    Shape.BY_VEHICLE: {"site", "class", "length"},
}
_LANE = re.compile(
    r"(([rl]|lane|dir|direction|spur) ?\d+|(north|south|east|west|in|out)(bound)?|[nsew]b| )+"
)
# The European Environment Agency's downloads give each pollutant as a number.
_EEA_CODES = {
    "1": "so2",
    "5": "pm10",
    "7": "o3",
    "8": "no2",
    "9": "nox",
    "10": "co",
    "38": "no",
    "6001": "pm25",
}
_STATUS_OF_A_COLUMN = re.compile(r"(.+?)(qcflag|flag|qc|status)")
_CLEAN_HEADING = re.compile(r"[a-z0-9_]+ \[.*\]")
_DIAMETER_HEADING = re.compile(r"\D{0,3}?(\d+\.?\d*) ?(?:nm)?")


def classify(source: Source, layout: Layout) -> Columns:
    """Sort a table's columns into values, roles and unused ones, and find the table's shape."""
    columns, unknown = _sort_by_heading(source, layout)
    if source.options.quantity and not columns.values and "value" not in columns.roles:
        columns.values, unknown = _columns_of_one_quantity(source, unknown)
    columns.unused += [column.text for column in unknown]
    of_all_sites = columns.values
    columns.values = _at_selected_sites(source, columns)
    _find_shape(source, layout, columns)
    if columns.shape is Shape.WIDE:
        _add_other_pollutants(source, columns, unknown, of_all_sites)
    _drop_unused_roles(layout, columns, unknown)
    if not columns.values and columns.shape is not Shape.BY_VEHICLE:
        _refuse_unknown_headings(source, columns, layout.heading_line)
    return columns


def _sort_by_heading(source: Source, layout: Layout) -> tuple[Columns, list[Column]]:
    """Return the columns whose headings are recognised, and a list of the others."""
    columns = Columns()
    unknown: list[Column] = []
    by_text = {text.lower(): position for position, text in enumerate(layout.headings)}
    by_name = {
        match_key(split_unit(text)[0]): position for position, text in enumerate(layout.headings)
    }
    if "samplingpoint" in by_name:
        columns.species_codes = _EEA_CODES
    time_positions = layout.time.start_positions | layout.time.end_positions
    for position, text in enumerate(layout.headings):
        if position in time_positions or not text:
            continue
        heading, site = meaning_of(source, text, layout.units[position]), layout.sites[position]
        if heading is LEFT_OUT:
            continue
        if isinstance(heading, str):
            columns.roles.setdefault(heading, []).append(position)
            continue
        role = _role_of(text, heading, layout.preamble)
        latest = [column.position for column in (*columns.values[-1:], *unknown[-1:])]
        status_of = _STATUS_OF_A_COLUMN.fullmatch(match_key(text))
        if role:
            columns.roles.setdefault(role, []).append(position)
        elif match_key(text) == "status" and position - 1 in latest:  # as UK-AIR writes it
            columns.statuses[position - 1] = position
        elif text.lower().startswith("k_") and text[2:].lower() in by_text:  # as BASt does
            columns.statuses[by_text[text[2:].lower()]] = position
        elif status_of and status_of[1] in by_name:
            columns.statuses[by_name[status_of[1]]] = position
        elif not heading.name:
            unknown.append(Column(position, text, heading, site))
        elif not heading.qualifier or (
            is_traffic(heading.name) and _LANE.fullmatch(heading.qualifier)
        ):
            columns.values.append(Column(position, text, heading, site))
        elif site or (heading.unit and not unit_fits(heading.name.lstrip("+"), heading.unit)):
            columns.unused.append(text)
        else:  # the qualifier may be a site, which `_at_selected_sites` decides
            columns.values.append(Column(position, text, heading, site=heading.qualifier))
    return columns, unknown


def _role_of(text: str, heading: Heading, preamble: str) -> str:
    """Return the role that a heading names, or an empty string."""
    name = match_key(re.sub(r"[\[(].*", "", text))
    is_wind_direction = name == "direction" and heading.unit
    if name in _ROLE_BY_ALIAS and not heading.name and not is_wind_direction:
        return _ROLE_BY_ALIAS[name]
    # The AE51 and Campbell's loggers have a status column that is about the whole row.
    if re.match("status$|diag", match_key(text)) and re.search("AethLabs|^TOA5", preamble):
        return "warning"
    return ""


def _columns_of_one_quantity(
    source: Source, unknown: list[Column]
) -> tuple[list[Column], list[Column]]:
    """Take each heading as a site that measures --quantity, or for a spectrum as a diameter.

    Returns those columns, and the ones that remain unknown.
    """
    option = source.options.quantity
    name, bracket, unit = option.partition("[")
    values, remaining = [], []
    for column in unknown:
        if match_key(name) != CHANNEL:
            heading = parse_option_name(source, "--quantity", option, column.heading.unit)
            site = re.sub(r"\s*[\[(].*", "", column.text)
            values.append(Column(column.position, column.text, heading, site))
            continue
        size = _DIAMETER_HEADING.fullmatch(column.text.replace(",", "."))
        heading = parse_heading(f"{CHANNEL}_{size[1]} {bracket}{unit}") if size else Heading("")
        if heading.name:
            values.append(Column(column.position, column.text, heading))
        else:
            remaining.append(column)
    return values, remaining


def _at_selected_sites(source: Source, columns: Columns) -> list[Column]:
    """Return the value columns of the selected sites, and those that all sites share."""
    shared = [column for column in columns.values if not column.site]
    with_site = [column for column in columns.values if column.site]
    sites = list(dict.fromkeys(column.site for column in with_site))
    # A word after a name, as in NOx_kerb, is a site only if --select says so, or if nothing else
    # tells two columns of one pollutant apart.
    are_stated_sites = all(column.site != column.heading.qualifier for column in with_site)
    are_selected = any(matches_site(name, site) for name in source.options.select for site in sites)
    are_sites = are_stated_sites or are_selected
    pollutants = [column.heading.name for column in with_site if is_pollutant(column.heading.name)]
    only_with_site = set(pollutants) - {column.heading.name for column in shared}
    has_duplicates = any(pollutants.count(name) > 1 for name in only_with_site)
    if not sites or (shared and not are_sites and not has_duplicates):
        columns.unused += [column.text for column in with_site]
        return shared
    if len(sites) == 1 and not are_sites:
        source.fail(None, f"is {quoted(sites[0])} a site? If so, give --select {quoted(sites[0])}")
    selected = select_sites(source, sites, all(column.is_traffic for column in columns.values))
    values = [column for column in with_site if column.site in selected]
    # Weather and traffic are shared. A pollutant that names no site belongs to another one.
    names = {column.heading.name for column in values}
    for column in shared:
        if not is_pollutant(column.heading.name) and column.heading.name not in names:
            values.append(column)
    others = [column.text for column in columns.values if column not in values]
    if others:
        source.note(f"columns of other sites: {listed(others)}")
    return values


def _find_shape(source: Source, layout: Layout, columns: Columns) -> None:
    """Set `columns.shape`, and for a long table its one column of values."""
    roles, values = columns.roles, columns.values
    # A column that is headed only "value" or "count" does not say what it holds.
    unnamed = None
    positions = roles.get("value") or roles.get("count")
    if positions:
        text = layout.headings[positions[0]]
        unnamed = Column(positions[0], text, parse_heading(text, layout.units[positions[0]]))
    if "class" in roles and [column.heading.name for column in values] == ["traffic"]:
        columns.shape = Shape.BY_CLASS
    elif values:
        are_classes = all(
            column.is_traffic and column.heading.name != "traffic" for column in values
        )
        if are_classes and unnamed and match_key(unnamed.text) == "total":
            values.append(replace(unnamed, heading=Heading("traffic")))
    elif unnamed and ("species" in roles or source.options.quantity):
        columns.shape, columns.values = Shape.BY_SPECIES, [unnamed]
    elif unnamed and ("class" in roles or ("lane" in roles and "count" in roles)):
        columns.shape, columns.values = Shape.BY_CLASS, [unnamed]
    elif not unnamed and ("class" in roles or "length" in roles):
        columns.shape = Shape.BY_VEHICLE
        if "class" in roles and not source.options.heavy_from:
            columns.unused += [layout.headings[position] for position in roles.pop("length", ())]


def _add_other_pollutants(
    source: Source, columns: Columns, unknown: list[Column], built_in: list[Column]
) -> None:
    """Add the columns of pollutants that have no built-in name, at the selected site.

    This comes last, so that such columns never change how the others are read. `built_in` are the
    columns with built-in names, of all sites.
    """
    selected = {column.site for column in columns.values} - {""}
    sites = [column.site for column in built_in if column.site] if selected else []
    # In a clean table bc_ff is a name of its own, unless ff has turned out to be a site.
    with_suffix = [
        replace(column, site="")
        for column in built_in
        if column.text in columns.unused and _CLEAN_HEADING.fullmatch(column.text)
    ]
    pollutants = []
    for column in sorted([*unknown, *with_suffix], key=lambda column: column.position):
        text, site = split_unit(column.text)[0], column.site
        if not site:
            text, site = _split_off_site(text, sites or source.options.select)
        name, unit = pollutant_name(text), column.heading.unit
        may_have_unit_in_status = not unit and column.position in columns.statuses
        if name and (may_have_unit_in_status or may_be_pollutant(source, name, unit)):
            heading = Heading(name, unit)
            pollutants.append(replace(column, heading=heading, site=site, is_optional=True))
    their_sites = list(dict.fromkeys(column.site for column in pollutants if column.site))
    if their_sites and not columns.values:
        selected = set(select_sites(source, their_sites, can_add=False))
    elif not selected:
        wanted = source.options.select
        selected = {
            site for site in their_sites if any(matches_site(name, site) for name in wanted)
        }
    for column in pollutants:
        if column.site in (selected or {""}):
            columns.values.append(column)
            columns.unused.remove(column.text)


def _split_off_site(text: str, sites: Sequence[str]) -> tuple[str, str]:
    """Split a heading like NH3_kerb into a name and one of the sites, if it holds one."""
    for gap in re.finditer(r"[\s_.-]+", text):
        first, last = text[: gap.start()], text[gap.end() :]
        for site in sites:
            if match_key(last) == match_key(site):
                return first, site
            if match_key(first) == match_key(site):
                return last, site
    return text, ""


def _drop_unused_roles(layout: Layout, columns: Columns, unknown: list[Column]) -> None:
    """List as unused the statuses of unused columns, and the roles that this shape lacks."""
    used = {column.position for column in columns.values}
    for column in unknown:
        if column.position in columns.statuses and column.position not in used:
            columns.unused.append(layout.headings[columns.statuses.pop(column.position)])
    needed = _ROLES_BY_SHAPE[columns.shape]
    if columns.shape is Shape.WIDE and columns.has_counts:
        needed = needed | {"lane"}
    for role in list(columns.roles):
        if role not in needed:
            positions = columns.roles.pop(role)
            columns.unused += [layout.headings[at] for at in positions if at not in used]


def _refuse_unknown_headings(source: Source, columns: Columns, line: int) -> NoReturn:
    first = columns.unused[0] if columns.unused else "HEADING"
    message = f"no heading is a quantity that we know: {listed(columns.unused)}"
    suggestion = suggest(re.split(r"[\s\[(]", first)[0], QUANTITIES)
    if suggestion.endswith("?") and " " not in first:  # it ends so if a name is similar
        message += f" (for {quoted(first)}, {suggestion})"
    source.fail(
        line,
        f'{message}; say what one is, like --column "HEADING=pm10 [ug/m3]", or if each column is a'
        " site, give --quantity and --select",
    )
