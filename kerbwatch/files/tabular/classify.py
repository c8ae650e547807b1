"""Deciding from the headings of a general table what each column is for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

from kerbwatch.files.source import Source, as_argument, listed, quoted
from kerbwatch.files.tabular import lanes, networks
from kerbwatch.files.tabular.columns import (
    LEFT_OUT,
    ROLES,
    Column,
    Columns,
    Shape,
    is_traffic,
    meaning_of,
    parse_option_name,
    user_name_for,
)
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import (
    Heading,
    is_described,
    is_index,
    match_key,
    parse_heading,
    split_unit,
)
from kerbwatch.files.tabular.other_pollutants import may_be_pollutant, pollutant_name
from kerbwatch.files.tabular.sites import matches_site, select_sites
from kerbwatch.files.tabular.statuses import find_statuses
from kerbwatch.files.tabular.values import unit_fits
from kerbwatch.model.errors import suggest
from kerbwatch.model.quantities import QUANTITIES, is_pollutant
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.units import normalise_unit

_ROLE_BY_ALIAS = {alias: role for role, aliases in ROLES.items() for alias in aliases.split()}
# A column in any other role is not used in a table of that shape.
_ROLES_OF_MEASUREMENTS = {"site", "flags", "validity", "warning", "status", "unit", "monitor"}
_ROLES_BY_SHAPE = {
    Shape.WIDE: _ROLES_OF_MEASUREMENTS,
    Shape.BY_SPECIES: _ROLES_OF_MEASUREMENTS
    | {"species", "statistic", "duration", "standard", "event"},
    Shape.BY_CLASS: {"site", "class", "lane"},
    Shape.BY_VEHICLE: {"site", "class", "length"},
}
_CLEAN_HEADING = re.compile(r"[a-z0-9_]+ \[.*\]")


def classify(source: Source, layout: Layout) -> Columns:
    """Sort a table's columns into values, roles and unused ones, and find the table's shape."""
    columns, unknown = _sort_by_heading(source, layout)
    _find_network_codes(source, layout, columns)
    if any(re.search(r"(?i)(sheath|sample|aerosol).?flow", text) for text in layout.headings):
        # Beside these, "Total Flow" is an instrument's.
        flows = [
            column
            for column in columns.values
            if match_key(column.text) == "totalflow" and not user_name_for(source, column.text)
        ]
        columns.unused += [column.text for column in flows]
        columns.values = [column for column in columns.values if column not in flows]
    _resolve_descriptions(columns)
    lanes.find_lane_columns(layout, columns)
    if source.options.quantity and not columns.values and "value" not in columns.roles:
        columns.values, unknown = _columns_of_one_quantity(source, unknown)
    columns.unused += [column.text for column in unknown]
    is_long = "species" in columns.roles and "value" in columns.roles
    if is_long and not any(is_pollutant(column.heading.name) for column in columns.values):
        # Such as the temperature of a sample, which each species' row repeats.
        columns.unused += [column.text for column in columns.values]
        columns.values = []
    of_all_sites = columns.values
    columns.values = _at_selected_sites(source, columns)
    _find_shape(source, layout, columns)
    if columns.shape is Shape.WIDE:
        _add_other_pollutants(source, columns, unknown, of_all_sites)
    _drop_unused_roles(layout, columns, unknown)
    if not columns.values and columns.shape is not Shape.BY_VEHICLE:
        _refuse_unknown_headings(source, columns, layout.heading_line)
    columns.repeated_times = _repeated_times(layout, columns)
    return columns


def _sort_by_heading(source: Source, layout: Layout) -> tuple[Columns, list[Column]]:
    """Return the columns whose headings are recognised, and a list of the others."""
    columns = Columns()
    unknown: list[Column] = []
    time_positions = layout.time.positions
    meanings: dict[int, Heading | str] = {}
    occurrences: Counter[str] = Counter()
    named_by_user = set()
    for position, text in enumerate(layout.headings):
        occurrences[text] += 1
        is_named_by_user = user_name_for(source, text, occurrences[text]) is not None
        if position in time_positions or not text:
            continue
        if is_named_by_user:
            named_by_user.add(position)
        elif (first := lanes.without_repeat_number(text)) != text and first in occurrences:
            text = first if is_traffic(parse_heading(first).name) else text
        meanings[position] = meaning_of(source, text, layout.units[position], occurrences[text])
    statuses = find_statuses(layout, meanings)
    for position, heading in meanings.items():
        text, site = layout.headings[position], layout.sites[position]
        if heading is LEFT_OUT:
            continue
        if isinstance(heading, str):
            columns.roles.setdefault(heading, []).append(position)
            continue
        role = _role_of(text, heading, layout.preamble)
        is_about_row = role == "warning" and match_key(text) == "status"
        is_only_status = match_key(text) in ("status", "quality") and occurrences[text] == 1
        if is_only_status and not is_about_row and position not in named_by_user:
            # "invalid" is about the whole row. The column stays among the unused for other texts.
            columns.roles.setdefault("status", []).append(position)
        if position in statuses and not is_about_row and position not in named_by_user:
            for described in statuses[position]:
                columns.statuses.setdefault(described, []).append(position)
        elif role:
            columns.roles.setdefault(role, []).append(position)
        elif position not in named_by_user and _is_something_else(text, heading):
            columns.unused.append(text)
        elif not heading.name:
            unknown.append(Column(position, text, heading, site))
        elif (
            not heading.qualifier
            or is_described(heading)
            or (is_traffic(heading.name) and lanes.is_lane(heading.qualifier))
        ):
            columns.values.append(Column(position, text, heading, site))
        elif site or (heading.unit and not unit_fits(heading.name.lstrip("+"), heading.unit)):
            columns.unused.append(text)
        else:  # the qualifier may be a site, which `_at_selected_sites` decides
            columns.values.append(Column(position, text, heading, site=heading.qualifier))
    return columns, unknown


def _is_something_else(text: str, heading: Heading) -> bool:
    """Whether the unit shows an analogue output, or the flow of air and not of vehicles."""
    unit = normalise_unit(heading.unit)
    if is_pollutant(heading.name) and unit in ("V", "mV"):
        return True
    return is_traffic(heading.name) and "flow" in text.lower() and unit in ("l/min", "cm3/min")


def _find_network_codes(source: Source, layout: Layout, columns: Columns) -> None:
    """Recognise the tables of the EEA, AQS, Madrid and Berlin's detectors by their headings."""
    positions = {match_key(text): position for position, text in enumerate(layout.headings)}
    sites, roles = columns.roles.get("site", []), columns.roles
    if positions.keys() & {"samplingpoint", "samplingpointid"}:
        columns.species_codes = networks.EEA_SPECIES
    if {"magnitud", "puntomuestreo"} <= positions.keys():
        columns.species_codes = networks.MADRID_SPECIES
    numbers = [positions[key] for key in ("sitenum", "sitenumber", "siteid") if key in positions]
    if {"statecode", "countycode"} <= positions.keys() and numbers and numbers[0] in sites:
        columns.aqs_site = positions["statecode"], positions["countycode"], numbers[0]
        columns.species_codes, columns.unit_codes = networks.AQS_SPECIES, networks.AQS_UNITS
    if {"poc", "sampleduration"} <= positions.keys():
        roles["duration"] = [positions["sampleduration"]]
    # Berlin's detectors each count one lane, but a file may hold those of many roads.
    if source.options.select and not sites and positions.get("detid15") in roles.get("lane", ()):
        roles["site"] = roles.pop("lane")


def _resolve_descriptions(columns: Columns) -> None:
    """Use a column like NOx_corrected or NOx_1h, unless there is a plain one for its quantity."""
    plain = {
        (column.heading.name, column.site)
        for column in columns.values
        if not column.heading.qualifier
    }
    values = []
    for column in columns.values:
        # A daily mean beside other columns is likely a running one, or is repeated in each row.
        is_daily = re.search("daily|24", column.heading.qualifier)
        if not is_described(column.heading):
            values.append(column)
        elif (column.heading.name, column.site) in plain or (is_daily and plain):
            columns.unused.append(column.text)
        else:
            values.append(replace(column, heading=column.heading._replace(qualifier="")))
    columns.values = values


def _repeated_times(layout: Layout, columns: Columns) -> dict[int, int]:
    """Find the time columns of further tables that stand beside the first and are used."""
    firsts = {layout.headings[at]: at for at in layout.time.start_positions}
    time_end = max(firsts.values())
    last_value = max((column.position for column in columns.values), default=0)
    repeats = {}
    for position in range(time_end + 1 + len(firsts), last_value):
        text = lanes.without_repeat_number(layout.headings[position])
        if text and text in firsts:
            repeats[position] = firsts[text]
    return repeats


def _role_of(text: str, heading: Heading, preamble: str) -> str:
    """Return the role that a heading names, or an empty string."""
    if is_index(text):
        return ""
    name = match_key(re.sub(r"[\[(].*", "", lanes.without_repeat_number(text)))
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
    """Take each heading as a site that measures --quantity.

    Returns those columns, and the ones that remain unknown.
    """
    option = source.options.quantity
    source.mark_used("quantity")
    name = option.partition("[")[0]
    if match_key(name) == CHANNEL:  # headings that are diameters have become names of channels
        return [], unknown
    values, remaining = [], []
    is_count = is_traffic(parse_heading(name).name)
    lane_names = lanes.lanes_of_one_road([column.text for column in unknown]) if is_count else []
    for index, column in enumerate(unknown):
        if is_index(column.text):
            remaining.append(column)
            continue
        heading = parse_option_name(source, "--quantity", option, column.heading.unit)
        site = re.sub(r"\s*[\[(].*", "", column.text)
        if lane_names and not source.options.select:
            heading, site = heading._replace(qualifier=lane_names[index]), ""
        values.append(Column(column.position, column.text, heading, site))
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
        cure = f"--select {as_argument(sites[0])}"
        source.fail(None, f"is {quoted(sites[0])} a site? If so, give {cure}")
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
            # Several totals are one for each direction, and perhaps one of those.
            totals = [at for at in positions or () if match_key(layout.headings[at]) == "total"]
            for number, position in enumerate(totals, 1):
                heading = Heading("traffic", qualifier=f"lane {number}")
                values.append(replace(unnamed, position=position, heading=heading))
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
            statuses = columns.statuses.pop(column.position)
            columns.unused += [layout.headings[at] for at in statuses]
    for position in columns.aqs_site[:2]:
        if layout.headings[position] in columns.unused:
            columns.unused.remove(layout.headings[position])
    needed = _ROLES_BY_SHAPE[columns.shape]
    if columns.shape is Shape.WIDE and columns.has_counts:
        needed = needed | {"lane"}
    if columns.shape is Shape.BY_SPECIES and "monitor" not in columns.roles:
        needed = needed - {"duration", "standard", "event"}  # which are AQS's
    for role in list(columns.roles):
        if role not in needed:
            positions = columns.roles.pop(role)
            if role != "status":  # which is listed already
                columns.unused += [layout.headings[at] for at in positions if at not in used]


def _refuse_unknown_headings(source: Source, columns: Columns, line: int) -> NoReturn:
    first = columns.unused[0] if columns.unused else "HEADING"
    message = f"no heading is a quantity that we know: {listed(columns.unused)}"
    suggestion = suggest(re.split(r"[\s\[(]", first)[0], QUANTITIES)
    if suggestion.endswith("?") and " " not in first:  # it ends so if a name is similar
        message += f" (for {quoted(first)}, {suggestion})"
    if lanes.lanes_of_one_road(columns.unused):
        source.fail(line, f"{message}; if they are counts of vehicles, give --quantity traffic")
    source.fail(
        line,
        f'{message}; say what one is, like --column "HEADING=pm10 [ug/m3]", or if each column is a'
        " site, give --quantity and --select",
    )
