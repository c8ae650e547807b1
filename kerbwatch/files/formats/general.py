"""Any table with times: a column for each quantity, or a row for each site, species or class.

- Cells are divided by commas, semicolons, tabs, bars or blanks. The text is UTF-8, UTF-16 or
  UTF-32, or else is taken as Windows-1252. Titles, blank rows, notes and sheets of notes are passed
  over.
- The header may have rows for site, quantity, statistic, interval and unit, in any order. A table
  may also have a row for each day and a column for each hour (`H01` to `H24`).
- Headings may be our names or usual ones, in any letter case. In --column, `NOx#2` is the second
  column headed `NOx`, and a column may be given a role, like `Where=site`.
- Statistics (`_std`, `_max`), indices (AQI, NowCast) and detection limits are not used.
  `NOx_corrected` is used only if there is no plain `NOx`.
- Gases and black carbon need a unit, since both usual ones give plausible numbers. Other built-in
  quantities without one are taken to be in the standard unit.
- A single column `validity`, `flag` or `status` can mark a whole row as invalid. One like
  `NO2_flag` marks only that value. Values with other flags are kept and reported, unless --flagged
  is `drop`.
"""

from dataclasses import replace

import numpy as np

from kerbwatch.files.source import Source, as_argument, listed, quoted
from kerbwatch.files.tabular import count_tables, networks, statuses, traffic
from kerbwatch.files.tabular.classify import classify
from kerbwatch.files.tabular.columns import Column, Columns, Shape, is_traffic, user_name_for
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.lanes import without_repeat_number
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import is_index, match_key
from kerbwatch.files.tabular.other_pollutants import note_left_out
from kerbwatch.files.tabular.rows import DataRows
from kerbwatch.files.tabular.series import choose_series
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.sites import matches_site, select_sites
from kerbwatch.files.tabular.sonic import derive_sonic_columns
from kerbwatch.files.tabular.values import apply_warnings
from kerbwatch.model import flags
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import format_duration

# For a column in each of these roles, the cells that make their row invalid.
_INVALID = {
    "validity": statuses.INVALID_VALIDITY,
    "warning": statuses.INVALID_FLAG,
    "status": statuses.INVALID_FLAG,
}


def read_general(source: Source, sheet: Sheet | FrameSheet, layout: Layout) -> list[Table]:
    """Return the tables of the selected sites. A long table gives one for each species."""
    columns = classify(source, layout)
    required = [column for column in columns.values if not column.is_optional]
    optional = [column.text for column in columns.values if column.is_optional]
    note_count = len(source.notes)
    try:
        return _read_columns(source, sheet, layout, columns)
    except InputError as error:
        if not (required and optional):
            raise
        # The optional columns may be at fault, as when they alone leave the decimal mark in doubt.
        del source.notes[note_count:]
        tables = _read_columns(source, sheet, layout, replace(columns, values=required))
        note_left_out(source, listed(optional), error)
        return tables


def _read_columns(
    source: Source, sheet: Sheet | FrameSheet, layout: Layout, columns: Columns
) -> list[Table]:
    data = DataRows(source, sheet, layout, columns)
    _refuse_different_times(data)
    source.understood.used, source.understood.ignored = {}, []
    rows_by_site = _group_by_site(data)
    if list(rows_by_site) != [""]:
        sites = select_sites(source, list(rows_by_site), can_add=columns.has_counts)
        rows_by_site = {site: rows_by_site[site] for site in sites}
        data.selected = np.sort(np.concatenate(list(rows_by_site.values())))
        other_rows = len(data.cells.line_numbers) - len(data.selected)
        if other_rows:
            source.note(f"{other_rows} rows are of other sites")
    read_rows = {
        Shape.WIDE: _read_wide,
        Shape.BY_SPECIES: _read_by_species,
        Shape.BY_CLASS: count_tables.read_by_class,
        Shape.BY_VEHICLE: count_tables.read_by_vehicle,
    }[columns.shape]
    tables = []
    for site, rows in rows_by_site.items():
        rows = data.times.of_one_length(rows)
        tables += [replace(table, site=site or table.site) for table in read_rows(data, rows)]
    by_site = {table.site: table for table in tables}
    if len(by_site) == len(tables) > 1 and columns.has_counts:
        _refuse_total_with_parts(source, by_site)
    source.understood.ignored += columns.unused
    return tables


def _refuse_different_times(data: DataRows) -> None:
    """Refuse tables side by side, unless each row has the same time in all of them."""
    for repeat, first in data.columns.repeated_times.items():
        pairs = zip(data.cells.texts(first), data.cells.texts(repeat), strict=True)
        for line, (time, other_time) in zip(data.cells.line_numbers.tolist(), pairs, strict=True):
            if other_time not in ("", time):
                data.source.fail(
                    line,
                    f"tables side by side have different times, {quoted(time)} and"
                    f" {quoted(other_time)}; give each table a file of its own",
                )


def _refuse_total_with_parts(source: Source, counters: dict[str, Table]) -> None:
    for total in traffic.find_totals(counters):
        source.fail(
            None,
            f"{quoted(total)} is the total of the others; give only --select {as_argument(total)}",
        )


def _group_by_site(data: DataRows) -> dict[str, Times]:
    """Return the rows of each site. Without sites, --select may choose among lanes."""
    roles, wanted = data.columns.roles, data.source.options.select
    has_sites = "site" in roles or any(column.site for column in data.columns.values)
    if wanted and not has_sites and "lane" in roles:
        lanes = dict(data.group_by("lane", data.selected))
        if any(matches_site(name, lane) for name in wanted for lane in lanes):
            roles["site"] = roles.pop("lane")
    sites = dict(data.group_by("site", data.selected))
    if data.columns.species_codes is networks.EEA_SPECIES and len(sites) > 1:
        return _join_sampling_points(data, sites)
    return sites


def _join_sampling_points(data: DataRows, points: dict[str, Times]) -> dict[str, Times]:
    """Join the EEA's sampling points of one station, if each measures another species."""
    by_station: dict[str, list[str]] = {}
    for point in points:
        by_station.setdefault(networks.eea_station(point), []).append(point)
    sites: dict[str, Times] = {}
    for station, names in by_station.items():
        species = [text for name in names for text, _ in data.group_by("species", points[name])]
        is_point_selected = any(
            matches_site(wanted, name) and not matches_site(wanted, station)
            for wanted in data.source.options.select
            for name in names
        )
        if len(names) == 1 or is_point_selected or len(set(species)) < len(species):
            sites |= {name: points[name] for name in names}
        else:
            sites[station] = np.sort(np.concatenate([points[name] for name in names]))
    return sites


def _read_wide(data: DataRows, rows: Times) -> list[Table]:
    """Read a column for each quantity. Each site that has columns of its own gets a table."""
    rows, span_ms = choose_series(data, rows, quoted(data.columns.values[0].text))
    tables = []
    sites = dict.fromkeys(column.site for column in data.columns.values if column.site)
    for site in sites or [""]:
        columns = [column for column in data.columns.values if column.site in ("", site)]
        lanes = {
            lane: _read_table(data, columns, lane_rows, span_ms)
            for lane, lane_rows in data.group_by("lane", rows)
        }
        table = first_lane = next(iter(lanes.values()))
        if list(lanes) != [""]:
            table = traffic.add_lanes(data.source, lanes)
            for name in table.values:
                if not is_traffic(name):  # weather, say, which each lane's row only repeats
                    table.values[name] = first_lane.column_at(name, table.time_ms)
        tables.append(replace(table, site=site))
    return tables


def _read_by_species(data: DataRows, rows: Times) -> list[Table]:
    """Read rows that each hold one value. Each species and unit gets a table."""
    source, tables = data.source, []
    optional: list[tuple[Column, Times]] = []
    unknown: list[str] = []
    groups = dict(data.group_by("species", rows))
    if {"bc6", "bc9"} <= set(map(match_key, groups)) and user_name_for(source, "BC6") is None:
        source.fail(
            None,
            "BC6 is 880 nm only among seven wavelengths; for a Met One BC1054, give"
            ' --column "BC9=bc" --column "BC6="',
        )
    for species, species_rows in groups.items():
        for unit, unit_rows in data.group_by("unit", species_rows):
            column = data.columns.column_for(source, species, unit)
            if column and column.is_optional:
                optional.append((column, unit_rows))
            elif column:
                series_rows, span_ms = choose_series(data, unit_rows, column.heading.name)
                tables.append(_read_table(data, [column], series_rows, span_ms))
            elif is_index(unit):
                unknown.append(f"{species} ({unit})")
            elif species not in unknown:
                unknown.append(species)
    spans_ms, errors = {table.span_ms for table in tables}, []
    for column, unit_rows in optional:
        try:
            tables.append(_read_optional_species(data, column, unit_rows, spans_ms))
        except InputError as error:
            note_left_out(source, quoted(column.text), error)
            errors.append(error)
    if errors and not tables:
        raise errors[0]
    if not tables:
        source.fail(None, f"it has no species that we know, but {listed(unknown)}; see --column")
    source.understood.ignored += unknown
    return tables


def _read_optional_species(
    data: DataRows, column: Column, rows: Times, spans_ms: set[int]
) -> Table:
    """Read a species without a built-in name, if its rows have one of the others' lengths.

    A daily species among hourly ones would otherwise make the whole analysis daily.
    """
    rows, span_ms = choose_series(data, rows, column.heading.name)
    if spans_ms and span_ms not in spans_ms:
        cure = as_argument(f"{column.text}={column.heading.name}")
        others = " ".join(
            f"--column {as_argument(f'{text}=')}" for text in data.source.understood.used
        )
        data.source.fail(
            None,
            f"its rows are {format_duration(span_ms)} long, unlike those of the other species;"
            f" to use it all the same, give --column {cure}, and for `read`, which needs one"
            f" length, also {others}",
        )
    return _read_table(data, [column], rows, span_ms)


def _read_table(data: DataRows, columns: list[Column], rows: Times, span_ms: int) -> Table:
    """Read some columns in the rows of one site and lane."""
    source, quantities = data.source, []
    for column in columns:
        if data.is_row_number(column):
            source.note(f"{quoted(column.text)} is not used, as it only numbers the rows")
        else:
            quantities.append(column)
    values, counts = {}, []
    for column, numbers in _read_quantities(data, quantities, rows, span_ms):
        source.understood.used[column.text] = column.heading.name.lstrip("+")
        if column.is_traffic:
            counts.append(_class_counts(data, column, rows, numbers))
        else:
            values[column.heading.name] = numbers
    values |= traffic.combine_classes(source, counts)
    if not values:
        source.fail(
            data.layout.heading_line, "no column holds a quantity that we know; see --column"
        )
    _apply_flags(data, rows, values)
    units = {column.heading.name: column.heading.unit for column in quantities}
    derive_sonic_columns(source, values, units)
    return data.table(rows, values, span_ms)


def _class_counts(
    data: DataRows, column: Column, rows: Times, per_hour: Floats
) -> traffic.ClassCounts:
    """Return a column's counts, named with their lane if the heading alone does not tell it."""
    heading, text = column.heading, without_repeat_number(column.text)
    if column.position in data.columns.lane_labels:
        label = data.texts(data.columns.lane_labels[column.position], rows)[0]
        heading = heading._replace(qualifier=label or heading.qualifier)
    if match_key(heading.qualifier) not in match_key(text):
        text = f"{text} ({heading.qualifier})"
    return traffic.ClassCounts(heading, text, per_hour)


def _read_quantities(
    data: DataRows, columns: list[Column], rows: Times, span_ms: int
) -> list[tuple[Column, Floats]]:
    """Return each column with its values, except for optional ones that cannot be read."""
    _refuse_duplicates(data, [column for column in columns if not column.is_optional])
    results, errors = [], []
    for column in columns:
        try:
            if column.is_optional:
                name = column.heading.name
                _refuse_duplicates(data, [other for other in columns if other.heading.name == name])
            results.append((column, data.read_quantity(column, rows, span_ms)))
        except InputError as error:
            if not column.is_optional:
                raise
            note_left_out(data.source, quoted(column.text), error)
            errors.append(error)
    if errors and not results:
        raise errors[0]
    return results


def _refuse_duplicates(data: DataRows, columns: list[Column]) -> None:
    """Refuse two columns of one quantity. Counts of different classes or lanes are allowed."""
    seen: dict[tuple[str, str, str], Column] = {}
    for column in columns:
        name, lane = column.heading.name, column.heading.qualifier
        is_class = name.startswith("+") or name == "length"
        first = seen.setdefault((name, lane, match_key(column.text) if is_class else ""), column)
        if first is not column:
            headings = data.layout.headings
            number = headings[: column.position + 1].count(column.text)
            text = f"{column.text}#{number}" if headings.count(column.text) > 1 else column.text
            data.source.fail(
                data.layout.heading_line,
                f"{quoted(first.text)} and {quoted(column.text)} are both {name.lstrip('+')}; leave"
                f" one out, like --column {as_argument(f'{text}=')}",
            )


def _apply_flags(data: DataRows, rows: Times, values: dict[str, Floats]) -> None:
    """Empty the rows that are marked invalid as a whole, and remark on those with warnings."""
    source, roles, line_numbers = data.source, data.columns.roles, data.cells.line_numbers[rows]

    def empty_rows(is_invalid: list[bool], remark: str) -> None:
        rows = np.flatnonzero(is_invalid)
        for column in in_turn(values.values()):
            column[rows] = np.nan
        source.note_rows(line_numbers[is_invalid], remark)

    for role, invalid_pattern in _INVALID.items():
        for position in roles.get(role, ()):
            texts = data.texts(position, rows)
            invalid_texts = set(filter(invalid_pattern.fullmatch, set(texts)))
            is_invalid = [text in invalid_texts for text in texts]
            empty_rows(is_invalid, "marked as invalid, and left empty")
            if role == "warning":
                harmless = invalid_texts.union(filter(statuses.NO_WARNING.fullmatch, set(texts)))
                warnings = ["" if text in harmless else f"status {text}" for text in texts]
                apply_warnings(source, values, line_numbers, warnings)
    for position in roles.get("flags", ()):  # our own flags, as `kerbwatch decode` writes them
        texts = data.texts(position, rows)
        is_invalid = [
            text not in ("0", "ok") and not flags.is_valid(text.split()) for text in texts
        ]
        empty_rows(is_invalid, "left empty for their flags")
