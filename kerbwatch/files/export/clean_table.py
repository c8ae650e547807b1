"""Writing the clean table as CSV, and the CSV of openair.

In openair's form, `date` is the start in UTC, the names are openair's, and `NA` is missing. Text
that a spreadsheet would run as a formula gets a leading apostrophe. Simulated data has a `site`
that ends in `(simulated)`. The commands keep that label, and a real station does not import such a
file.
"""

import csv
from collections.abc import Iterator, Mapping, Sequence
from math import isnan
from typing import TextIO

import numpy as np

from kerbwatch.model.quantities import NONE_DECLARED, Declared, unit_of
from kerbwatch.model.table import SIMULATED_SUFFIX, Floats, Times
from kerbwatch.model.time import SECOND_MS

_OPENAIR_NAMES = {
    "pm25": "pm2.5",
    "wind_speed": "ws",
    "wind_direction": "wd",
    "temperature": "air_temp",
    "rh": "RH",
    "pressure": "atmos_pres",
    "precipitation": "precip",
}
RATIFICATION = "ratification"  # the heading of each row's status
_ROWS_AT_ONCE = 5000


def write_clean(
    out: TextIO,
    time_ms: Times,
    values: Mapping[str, Floats],
    units: Mapping[str, str] | None = None,
    is_simulated: bool = False,
    declared: Declared = NONE_DECLARED,
    ratification: Sequence[str] = (),
) -> None:
    """Write the clean table as CSV.

    `declared` gives the units of pollutants that have no built-in name. `units` replaces all units,
    for a table whose columns are not quantities; a column that it lacks is written without one.
    `ratification` has the status of each row, if that is to be written.
    """
    if units is None:
        units = {name: unit_of(name, declared) for name in values}
    headings = [f"{name} [{units[name]}]" if name in units else name for name in values]
    site_heading, site_cell = (["site"], [SIMULATED_SUFFIX]) if is_simulated else ([], [])
    writer = csv.writer(out, lineterminator="\n")
    last_heading = [RATIFICATION] if ratification else []
    writer.writerow(["time", *map(escape_formulas, headings), *last_heading, *site_heading])
    rows = _format_rows(time_ms, values, "", ratification)
    writer.writerows([f"{time}Z", *cells, *site_cell] for time, cells in rows)


def write_openair(
    out: TextIO,
    time_ms: Times,
    values: Mapping[str, Floats],
    site: str,
    ratification: Sequence[str] = (),
) -> None:
    """Write CSV with the column names of the R package openair, in our standard units."""
    headings = [_OPENAIR_NAMES.get(name, name) for name in values]
    site_heading, site_cell = (["site"], [escape_formulas(site)]) if site else ([], [])
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["date", *site_heading, *headings, *([RATIFICATION] if ratification else [])])
    rows = _format_rows(time_ms, values, "NA", ratification)
    writer.writerows([time.replace("T", " "), *site_cell, *cells] for time, cells in rows)


def escape_formulas(text: str) -> str:
    """Make a text safe for a CSV cell, so that a spreadsheet does not run it as a formula.

    A formula starts with = + - or @. A spreadsheet may split the cell at a comma or a semicolon,
    so each part that starts so gets a leading apostrophe.
    """
    printable = "".join(character if character.isprintable() else " " for character in text)
    parts = [" ".join(part.split()) for part in printable.replace(";", ",").split(",")]
    formula_starts = tuple('=+-@＝＋－＠"')  # noqa: RUF001
    return ", ".join(f"'{part}" if part.startswith(formula_starts) else part for part in parts)


def has_milliseconds(time_ms: Times) -> bool:
    return bool((time_ms % SECOND_MS).any())


def iso_times(time_ms: Times, with_milliseconds: bool) -> list[str]:
    """Write times without a zone, all with one precision, as pandas and R need to parse them."""
    moments = time_ms.astype("datetime64[ms]")
    return list(np.datetime_as_string(moments, unit="ms" if with_milliseconds else "s").tolist())


def _format_rows(
    time_ms: Times, values: Mapping[str, Floats], missing: str, last_column: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Yield each row's ISO time without a zone, and its values as text."""
    has_fractions = has_milliseconds(time_ms)
    for first in range(0, len(time_ms), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        times = iso_times(time_ms[part], has_fractions)
        rows = np.column_stack([column[part] for column in values.values()]).tolist()
        for index, (time, row) in enumerate(zip(times, rows, strict=True), first):
            cells = [missing if isnan(value) else f"{value:.10g}" for value in row]
            yield time, [*cells, *last_column[index : index + 1]]
