"""A table of any species with the table of its uncertainties, as EPA's PMF takes them."""

import numpy as np

from kerbwatch.files.reader import only_sheet
from kerbwatch.files.source import Source, quoted
from kerbwatch.files.tabular.columns import Columns
from kerbwatch.files.tabular.layout import find_layout
from kerbwatch.files.tabular.rows import Rows
from kerbwatch.files.tabular.values import without_marks
from kerbwatch.model.table import Table


def read_species(values: Source, uncertainties: Source) -> tuple[Table, Table]:
    """With the headings as they are written, and in whatever units they have."""
    x, sigma = _read(values), _read(uncertainties)
    if not np.array_equal(x.time_ms, sigma.time_ms):
        uncertainties.fail(None, f"its times are not those of {values.path}; give one row for each")
    for name, column in x.values.items():
        if name not in sigma.values:
            uncertainties.fail(None, f"it has no column {quoted(name)}, which {values.path} has")
        if (sigma.values[name][~np.isnan(column)] <= 0).any():
            uncertainties.fail(None, f"{quoted(name)} has an uncertainty of 0 or less; correct it")
    return x, sigma


def _read(source: Source) -> Table:
    sheet = only_sheet(source)
    if (layout := find_layout(source, sheet)) is None:
        source.fail(None, "no column holds dates; it needs headings, and a row for each sample")
    left_out = {heading.lower() for heading, name in source.options.column if not name}
    places = {
        text: position
        for position, text in enumerate(layout.headings)
        if text and text.lower() not in left_out and position not in layout.time.of_start
    }
    rows = Rows(source, sheet, layout, Columns(roles={"length": list(places.values())}))
    found = {n: without_marks(source, rows.cells.numbers(p, n)) for n, p in places.items()}
    if len(found) < 3:
        source.fail(layout.line, "a PMF needs at least three species")
    return rows.table(rows.used, found, rows.span_ms(rows.used))
