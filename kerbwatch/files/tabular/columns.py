"""What each column of a general table is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NoReturn

from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import Heading, key, parse_heading, without_unit
from kerbwatch.files.tabular.other_pollutants import may_be_pollutant, pollutant_name
from kerbwatch.files.tabular.sites import chosen, is_meant
from kerbwatch.files.tabular.values import fits
from kerbwatch.model.errors import suggest
from kerbwatch.model.pollutants import can_declare
from kerbwatch.model.quantities import QUANTITIES, is_pollutant
from kerbwatch.model.sizes import CHANNEL

_ROLES = {
    alias: role
    for role, aliases in {
        "site": "site sitename station stationname location locationname standort messstelle"
        " mqname zst zaehlstelle countpointid code sitecode siteid stationid stationcode detector"
        " sitenum samplingpoint",
        "species": "species pollutant pollutantname airpollutant parameter variable component"
        " quantity compound parametername",
        "value": "value concentration wert messwert measurement samplemeasurement",
        "unit": "unit units einheit unitofmeasurement unitsofmeasure",
        "lane": "lane lanenumber direction directionoftravel richtung spur fahrstreifen detid15",
        "class": "class vehicleclass vehicletype category fahrzeugklasse lengthclass",
        "length": "length vehiclelength",
        "count": "count counts volume anzahl flow total qty number",
        "flags": "flags",
        "validity": "validity valid isvalid",
        "warning": "flag qc qcflag qualityflag qualifier",
    }.items()
    for alias in aliases.split()
}
_LANE = re.compile(
    r"(([rl]|lane|dir|direction|spur) ?\d+|(north|south|east|west|in|out)(bound)?|[nsew]b| )+"
)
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
_ABOUT_A_COLUMN = re.compile(r"(.+?)(qcflag|flag|qc|status)")
_LEFT_OUT = Heading("", label="left out")


class Shape(Enum):
    WIDE = auto()
    BY_SPECIES = auto()
    BY_CLASS = auto()
    BY_VEHICLE = auto()


# The roles that count in each; a column in another role is not used.
_NEEDED = {
    Shape.WIDE: ("site", "flags", "validity", "warning", "unit"),
    Shape.BY_SPECIES: ("site", "flags", "validity", "warning", "species", "unit"),
    Shape.BY_CLASS: ("site", "class", "lane"),
    Shape.BY_VEHICLE: ("site", "class", "length"),
}


@dataclass(frozen=True, slots=True)
class Column:
    position: int
    text: str  # its heading as written
    heading: Heading
    site: str = ""
    is_optional: bool = False  # if it cannot be read, it is left out and the file is not refused

    @property
    def needs_declaration(self) -> bool:
        """Whether it holds a pollutant that has no built-in name."""
        return not self.is_traffic and can_declare(self.heading.name)

    @property
    def is_traffic(self) -> bool:
        return is_traffic(self.heading.name)


@dataclass(slots=True)
class Columns:
    shape: Shape = Shape.WIDE
    values: list[Column] = field(default_factory=list)  # in a long table, its one column of them
    roles: dict[str, list[int]] = field(default_factory=dict)
    statuses: dict[int, int] = field(default_factory=dict)  # by the column that each is about
    unused: list[str] = field(default_factory=list)
    codes: dict[str, str] = field(default_factory=dict)  # that stand for species

    def role(self, name: str) -> int | None:
        return next(iter(self.roles.get(name, ())), None)

    @property
    def numeric(self) -> set[int]:
        return {*(column.position for column in self.values), *self.roles.get("length", ())}

    @property
    def textual(self) -> set[int]:
        return {*self.statuses.values(), *(p for some in self.roles.values() for p in some)}

    @property
    def has_counts(self) -> bool:
        is_long = self.shape in (Shape.BY_CLASS, Shape.BY_VEHICLE)
        return is_long or any(column.is_traffic for column in self.values)

    def value_as(self, source: Source, text: str, unit: str) -> Column | None:
        """A long table's column of values, as the species or class of some of its rows."""
        (column,) = self.values
        unit = unit or column.heading.unit
        if text and not (self.shape is Shape.BY_CLASS and key(text) in ("total", "all", "gesamt")):
            heading = told_heading(source, self.codes.get(text, text), unit)
        elif self.shape is Shape.BY_CLASS:
            heading = Heading("traffic", unit)
        else:
            heading = _named(source, "--quantity", source.options.quantity, unit)
        if isinstance(heading, str) or heading is _LEFT_OUT:
            return None
        if heading.name and not heading.label:
            return Column(column.position, text or column.text, heading)
        name = pollutant_name(self.codes.get(text, text))
        if name and may_be_pollutant(source, name, heading.unit):
            return Column(column.position, text, Heading(name, heading.unit), is_optional=True)
        return None


def is_traffic(name: str) -> bool:
    return name in ("ldv", "hdv", "traffic", "+ldv", "+hdv", "length")


def told_heading(source: Source, text: str, unit: str = "") -> Heading | str:
    """What a heading, a species or a class stands for; a text if it is the role of a column."""
    told = {key(what): to for what, to in source.options.column}.get(key(text))
    stated = parse_heading(text, unit)
    if told is None:
        return stated
    if told.lower() in _ROLES.values():
        return told.lower()
    heading = _named(source, "--column", told, stated.unit) if told else _LEFT_OUT
    # Classes that the user calls light or heavy add up.
    return heading._replace(name=f"+{heading.name}") if heading.name in ("ldv", "hdv") else heading


def classify(source: Source, layout: Layout) -> Columns:
    columns, unknown = _by_heading(source, layout)
    if source.options.quantity and not (columns.values or "value" in columns.roles):
        columns.values, unknown = _of_one_quantity(source, unknown)
    columns.unused += [column.text for column in unknown]
    candidates = columns.values
    columns.values = _at_chosen_sites(source, columns)
    _find_shape(source, layout, columns)
    if columns.shape is Shape.WIDE:
        _add_other_pollutants(source, columns, unknown, candidates)
    needed = (
        *_NEEDED[columns.shape],
        *["lane"] * (columns.shape is Shape.WIDE and columns.has_counts),
    )
    used = {column.position for column in columns.values}
    for column in unknown:
        if column.position in columns.statuses and column.position not in used:
            columns.unused.append(layout.headings[columns.statuses.pop(column.position)])
    for role in [role for role in columns.roles if role not in needed]:
        columns.unused += [layout.headings[p] for p in columns.roles.pop(role) if p not in used]
    if not columns.values and columns.shape is not Shape.BY_VEHICLE:
        _refuse_nothing_known(source, columns, layout.line)
    return columns


def _add_other_pollutants(
    source: Source, columns: Columns, unknown: list[Column], built_in: list[Column]
) -> None:
    """Add the columns of pollutants that have no built-in name, at the chosen site.

    This comes last, so that such columns never change how the others are read. `built_in` are the
    columns with built-in names, of all sites.
    """
    chosen_sites = {column.site for column in columns.values} - {""}
    sites = [column.site for column in built_in if column.site] if chosen_sites else []
    # In a clean table bc_ff is a name of its own, unless ff has turned out to be a site.
    suffixed = [
        replace(column, site="")
        for column in built_in
        if column.text in columns.unused and re.fullmatch(r"[a-z0-9_]+ \[.*\]", column.text)
    ]
    found = []
    for column in sorted([*unknown, *suffixed], key=lambda column: column.position):
        text, site = without_unit(column.text)[0], column.site
        if not site:
            text, site = _split_off_site(text, sites or source.options.select)
        name, unit = pollutant_name(text), column.heading.unit
        may_state_unit_in_rows = not unit and column.position in columns.statuses
        if name and (may_state_unit_in_rows or may_be_pollutant(source, name, unit)):
            found.append(Column(column.position, column.text, Heading(name, unit), site, True))
    own_sites = list(dict.fromkeys(column.site for column in found if column.site))
    if own_sites and not columns.values:
        chosen_sites = set(chosen(source, own_sites, can_add=False))
    elif not chosen_sites:
        chosen_sites = {
            site for site in own_sites for name in source.options.select if is_meant(name, site)
        }
    for column in found:
        if column.site in (chosen_sites or {""}):
            columns.values.append(column)
            columns.unused.remove(column.text)


def _split_off_site(text: str, sites: Sequence[str]) -> tuple[str, str]:
    """Split a heading like NH3_kerb into a name and one of the sites, if it holds one."""
    for gap in re.finditer(r"[\s_.-]+", text):
        first, last = text[: gap.start()], text[gap.end() :]
        for site in sites:
            if key(last) == key(site):
                return first, site
            if key(first) == key(site):
                return last, site
    return text, ""


def _by_heading(source: Source, layout: Layout) -> tuple[Columns, list[Column]]:
    columns = Columns()
    unknown: list[Column] = []
    places = {text.lower(): position for position, text in enumerate(layout.headings)}
    names = {key(without_unit(text)[0]): place for place, text in enumerate(layout.headings)}
    columns.codes = _EEA_CODES if "samplingpoint" in names else {}
    has_warnings = re.search(r"AethLabs|^TOA5", layout.head)
    for position, text in enumerate(layout.headings):
        if position in layout.time.of_start | layout.time.of_end or not text:
            continue
        heading, site = told_heading(source, text, layout.units[position]), layout.sites[position]
        if heading is _LEFT_OUT:
            continue
        if isinstance(heading, str):
            columns.roles.setdefault(heading, []).append(position)
        elif role := _role(text, heading) or "warning" * bool(
            has_warnings and re.match("status$|diag", key(text))
        ):
            columns.roles.setdefault(role, []).append(position)
        elif key(text) == "status" and position - 1 in (
            c.position for c in columns.values[-1:] + unknown[-1:]
        ):
            columns.statuses[position - 1] = position
        elif text.lower().startswith("k_") and text[2:].lower() in places:
            columns.statuses[places[text[2:].lower()]] = position
        elif (about := _ABOUT_A_COLUMN.fullmatch(key(text))) and about[1] in names:
            columns.statuses[names[about[1]]] = position
        elif not heading.name:
            unknown.append(Column(position, text, heading, site))
        elif not heading.label or (is_traffic(heading.name) and _LANE.fullmatch(heading.label)):
            columns.values.append(Column(position, text, heading, site))
        elif site or (heading.unit and not fits(heading.name.lstrip("+"), heading.unit)):
            columns.unused.append(text)
        else:
            columns.values.append(Column(position, text, heading, heading.label))
    return columns, unknown


def _role(text: str, heading: Heading) -> str:
    name = key(re.sub(r"[\[(].*", "", text))
    is_wind = name == "direction" and heading.unit
    return "" if heading.name or is_wind else _ROLES.get(name, "")


def _find_shape(source: Source, layout: Layout, columns: Columns) -> None:
    roles, values = columns.roles, columns.values
    position = next((p for p in map(columns.role, ("value", "count")) if p is not None), None)
    text = "" if position is None else layout.headings[position]
    lone = [
        Column(p, text, parse_heading(text, layout.units[p])) for p in (position,) if p is not None
    ]
    if "class" in roles and [column.heading.name for column in values] == ["traffic"]:
        columns.shape = Shape.BY_CLASS
    elif values:
        if key(text) == "total" and all(
            c.is_traffic and c.heading.name != "traffic" for c in values
        ):
            values.append(Column(lone[0].position, text, Heading("traffic")))
    elif lone and ("species" in roles or source.options.quantity):
        columns.shape, columns.values = Shape.BY_SPECIES, lone
    elif lone and ("class" in roles or ("lane" in roles and "count" in roles)):
        columns.shape, columns.values = Shape.BY_CLASS, lone
    elif not lone and ("class" in roles or "length" in roles):
        columns.shape = Shape.BY_VEHICLE
        if "class" in roles and not source.options.heavy_from:
            columns.unused += [layout.headings[p] for p in roles.pop("length", ())]


def _at_chosen_sites(source: Source, columns: Columns) -> list[Column]:
    """Where columns belong to sites: those of the chosen ones, and those that all have."""
    common = [column for column in columns.values if not column.site]
    sited = [column for column in columns.values if column.site]
    sites = list(dict.fromkeys(column.site for column in sited))
    # A word after a name is a site only if the user says so, or if it tells pollutants apart.
    are_sites = all(column.site != column.heading.label for column in sited) or any(
        is_meant(name, site) for name in source.options.select for site in sites
    )
    names = [c.heading.name for c in sited if is_pollutant(c.heading.name)]
    compete = any(names.count(name) > 1 for name in set(names) - {c.heading.name for c in common})
    if not sites or (common and not (are_sites or compete)):
        columns.unused += [column.text for column in sited]
        return common
    if len(sites) == 1 and not are_sites:
        source.fail(None, f"is {quoted(sites[0])} a site? If so, give --select {quoted(sites[0])}")
    meant = chosen(source, sites, all(column.is_traffic for column in columns.values))
    kept = [column for column in sited if column.site in meant]
    # A pollutant that names no site is of another one than those that do.
    taken = {column.heading.name for column in kept}
    kept += [c for c in common if not is_pollutant(c.heading.name) and c.heading.name not in taken]
    if others := [column.text for column in columns.values if column not in kept]:
        source.note(f"columns of other sites: {listed(others)}")
    return kept


def _refuse_nothing_known(source: Source, columns: Columns, line: int) -> NoReturn:
    first = columns.unused[0] if columns.unused else "HEADING"
    near = suggest(re.split(r"[\s\[(]", first)[0], QUANTITIES)
    source.fail(
        line,
        f"no heading is a quantity that we know: {listed(columns.unused)}"
        + (f" (for {quoted(first)}, {near})" if near.endswith("?") and " " not in first else "")
        + '; say what one is, like --column "HEADING=pm10 [ug/m3]", or if each column is a site,'
        " give --quantity and --select",
    )


def _named(source: Source, option: str, text: str, unit: str) -> Heading:
    heading = parse_heading(text, unit)
    if heading.name and not heading.label:
        return heading
    name = without_unit(text)[0].lower()
    if not can_declare(name) or not may_be_pollutant(source, name, heading.unit):
        cure = suggest(text, [*QUANTITIES, *dict.fromkeys(_ROLES.values())])
        source.fail(
            None,
            f'{option}: {quoted(text)} is no built-in quantity, nor a name with a unit like "nh3'
            f' [ppb]"; {cure}',
        )
    return Heading(name, heading.unit)


def _of_one_quantity(source: Source, unknown: list[Column]) -> tuple[list[Column], list[Column]]:
    """Each column is a site, or for a spectrum a diameter."""
    told, found = source.options.quantity, []
    name, bracket, unit = told.partition("[")
    for position, text, stated in ((c.position, c.text, c.heading) for c in unknown):
        size = re.fullmatch(r"\D{0,3}?(\d+\.?\d*) ?(?:nm)?", text.replace(",", "."))
        if key(name) != CHANNEL:
            site = re.sub(r"\s*[\[(].*", "", text)
            found.append(
                Column(position, text, _named(source, "--quantity", told, stated.unit), site)
            )
        elif size and (heading := parse_heading(f"{CHANNEL}_{size[1]} {bracket}{unit}")).name:
            found.append(Column(position, text, heading))
    places = {column.position for column in found}
    return found, [column for column in unknown if column.position not in places]
