"""Any table with times: a column for each quantity, or a row for each site or species."""

import re
from dataclasses import replace

import numpy as np

from kerbwatch.files.source import Source, listed, quoted
from kerbwatch.files.tabular import count_tables, sonic, traffic
from kerbwatch.files.tabular.columns import Column, Columns, Shape, classify, is_traffic
from kerbwatch.files.tabular.frames import FrameSheet
from kerbwatch.files.tabular.layout import Layout
from kerbwatch.files.tabular.names import key
from kerbwatch.files.tabular.other_pollutants import note_left_out
from kerbwatch.files.tabular.rows import Rows
from kerbwatch.files.tabular.sheet import Sheet
from kerbwatch.files.tabular.sites import chosen
from kerbwatch.files.tabular.values import drop_flagged
from kerbwatch.model import flags
from kerbwatch.model.errors import InputError
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import label

_VOID = {
    "validity": re.compile(r"(?i)0|-\d+|n|no|false|invalid"),
    "warning": re.compile("(?i)invalid|bad"),
}
_WELL = re.compile("(?i)[0.]*|ok|valid|good")


def read_general(source: Source, sheet: Sheet | FrameSheet, layout: Layout) -> list[Table]:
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
    rows = Rows(source, sheet, layout, columns)
    sites = dict(rows.groups("site", rows.used))
    if list(sites) != [""]:
        sites = {site: sites[site] for site in chosen(source, list(sites), columns.has_counts)}
        before, rows.used = len(rows.used), np.sort(np.concatenate(list(sites.values())))
        if len(rows.used) < before:
            source.note(f"{before - len(rows.used)} rows are of other sites")
    readers = {
        Shape.WIDE: _wide,
        Shape.BY_SPECIES: _by_species,
        Shape.BY_CLASS: count_tables.by_class,
        Shape.BY_VEHICLE: count_tables.by_vehicle,
    }
    tables = [
        replace(table, site=site or table.site)
        for site, own in sites.items()
        for table in readers[columns.shape](rows, own)
    ]
    if columns.unused:
        source.note(f"columns not used: {listed(columns.unused, 30)}")
    return tables


def _wide(rows: Rows, own: Times) -> list[Table]:
    """One table for each site that has columns of its own."""
    span_ms, values, tables = rows.span_ms(own), rows.columns.values, []
    for site in dict.fromkeys(column.site for column in values if column.site) or [""]:
        columns = [column for column in values if column.site in ("", site)]
        lanes = {n: _table(rows, columns, some, span_ms) for n, some in rows.groups("lane", own)}
        table = first = next(iter(lanes.values()))
        if list(lanes) != [""]:
            table = traffic.over_lanes(rows.source, lanes)
            for name in (name for name in table.values if not is_traffic(name)):
                table.values[name] = first.column_at(name, table.time_ms)  # the same in each
        tables.append(replace(table, site=site))
    return tables


def _by_species(rows: Rows, own: Times) -> list[Table]:
    tables, unknown = [], []
    optional: list[tuple[Column, Times]] = []
    for species, of_species in rows.groups("species", own):
        for unit, some in rows.groups("unit", of_species):
            column = rows.columns.value_as(rows.source, species, unit)
            if column and column.is_optional:
                optional.append((column, some))
            elif column:
                tables.append(_table(rows, [column], some, rows.span_ms(some)))
            elif species not in unknown:
                unknown.append(species)
    spans_ms, errors = {table.span_ms for table in tables}, []
    for column, some in optional:
        try:
            span_ms = rows.span_ms(some)
            # A daily species would otherwise make the whole analysis daily.
            if spans_ms and span_ms not in spans_ms:
                cure = quoted(f"{column.text}={column.heading.name}")
                rows.source.fail(
                    None,
                    f"its rows are {label(span_ms)} long, unlike those of the other species; to"
                    f" use it all the same, give --column {cure}",
                )
            tables.append(_table(rows, [column], some, span_ms))
        except InputError as error:
            note_left_out(rows.source, quoted(column.text), error)
            errors.append(error)
    if errors and not tables:
        raise errors[0]
    if not tables:
        rows.source.fail(
            None, f"it has no species that we know, but {listed(unknown)}; see --column"
        )
    if unknown:
        rows.source.note(f"species not used: {listed(unknown, 30)}")
    return tables


def _table(rows: Rows, columns: list[Column], own: Times, span_ms: int) -> Table:
    for column in (column for column in columns if rows.is_numbering(column)):
        rows.source.note(f"{quoted(column.text)} is not used, as it only numbers the rows")
    columns = [column for column in columns if not rows.is_numbering(column)]
    found = _read_quantities(rows, columns, own, span_ms)
    values = {column.heading.name: one for column, one in found if not column.is_traffic}
    counts = [(column.heading, column.text, one) for column, one in found if column.is_traffic]
    values |= traffic.by_class(rows.source, counts)
    if not values:
        rows.source.fail(rows.layout.line, "no column holds a quantity that we know; see --column")
    _apply_flags(rows, own, values)
    sonic.complete(rows.source, values, {c.heading.name: c.heading.unit for c in columns})
    return rows.table(own, values, span_ms)


def _read_quantities(
    rows: Rows, columns: list[Column], own: Times, span_ms: int
) -> list[tuple[Column, Floats]]:
    """Return each column with its values, but for the optional ones that cannot be read."""
    _refuse_doubles(rows, [column for column in columns if not column.is_optional])
    found, errors = [], []
    for column in columns:
        try:
            if column.is_optional:
                _refuse_doubles(rows, [c for c in columns if c.heading.name == column.heading.name])
            found.append((column, rows.quantity(column, own, span_ms)))
        except InputError as error:
            if not column.is_optional:
                raise
            note_left_out(rows.source, quoted(column.text), error)
            errors.append(error)
    if errors and not found:
        raise errors[0]
    return found


def _refuse_doubles(rows: Rows, columns: list[Column]) -> None:
    """Only counts of different classes or lanes may share a name: they add up."""
    seen: dict[tuple[str, ...], Column] = {}
    for column in columns:
        name, _, lane, _ = column.heading
        adds_up = name.startswith(("+", "length"))
        first = seen.setdefault((name, lane, key(column.text) * adds_up), column)
        if first is not column:
            rows.source.fail(
                rows.layout.line,
                f"{quoted(first.text)} and {quoted(column.text)} are both {name.lstrip('+')}; leave"
                f" one out, like --column {quoted(f'{column.text}=')}",
            )


def _apply_flags(rows: Rows, own: Times, values: dict[str, Floats]) -> None:
    """An instrument's own status, which is well at 0, and the flags that `decode` writes."""
    lines = rows.cells.line_numbers[own]
    for role in ("validity", "warning"):
        for position in rows.columns.roles.get(role, ()):
            texts = rows.texts(position, own)
            is_void = [bool(_VOID[role].fullmatch(text)) for text in texts]
            for column in values.values():
                column[is_void] = np.nan
            rows.source.note_rows(lines[is_void], "left empty, being marked invalid")
            if role == "warning":
                pairs = zip(texts, is_void, strict=True)
                warnings = [
                    "" if void or _WELL.fullmatch(t) else f"status {t}" for t, void in pairs
                ]
                drop_flagged(rows.source, values, lines, warnings)
    for position in rows.columns.roles.get("flags", ()):
        texts = rows.texts(position, own)
        is_spoiled = [
            not flags.is_valid(text.split()) and text not in ("0", "ok") for text in texts
        ]
        for column in values.values():
            column[is_spoiled] = np.nan
        rows.source.note_rows(lines[is_spoiled], "left empty for their flags")
