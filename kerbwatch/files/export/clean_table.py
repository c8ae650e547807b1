"""Tables as we write them: our own clean CSV, and openair's. See docs/files.md."""

import csv
from collections.abc import Iterator, Mapping
from typing import TextIO

import numpy as np
import pandas as pd

from kerbwatch.files.tabular.frames import MEDIAN_STEP, ROW_INTERVAL, median_step_ms
from kerbwatch.model.quantities import NONE_DECLARED, Declared, unit_of
from kerbwatch.model.table import SIMULATED, Floats, Table, Times

_OPENAIR_NAMES = {
    "pm25": "pm2.5",
    "wind_speed": "ws",
    "wind_direction": "wd",
    "temperature": "air_temp",
    "rh": "RH",
    "pressure": "atmos_pres",
    "precipitation": "precip",
}
_ROWS_AT_ONCE = 5000


def write_clean(
    out: TextIO,
    time_ms: Times,
    values: Mapping[str, Floats],
    units: Mapping[str, str] | None = None,
    is_simulated: bool = False,
    declared: Declared = NONE_DECLARED,
) -> None:
    """`units` are for columns that are none of our quantities."""
    table, units = (
        csv.writer(out, lineterminator="\n"),
        units or {n: unit_of(n, declared) for n in values},
    )
    headings = [f"{n} [{units[n]}]" if n in units else n for n in values]
    mark = [SIMULATED] * is_simulated
    table.writerow(["time", *headings, *["site"] * is_simulated])
    table.writerows([f"{time}Z", *cells, *mark] for time, cells in _rows(time_ms, values, ""))


def clean_frame(table: Table) -> pd.DataFrame:
    """Return the clean table as a DataFrame, with a UTC index and "name [unit]" columns.

    Its `attrs` hold the length of a row, which the times alone do not always show.
    """
    index = pd.DatetimeIndex(table.time_ms.astype("datetime64[ms]"), name="time", tz="UTC")
    columns = {
        f"{name} [{unit_of(name, table.declared)}]": column for name, column in table.values.items()
    }
    frame = pd.DataFrame(columns, index=index, copy=True)
    if table.is_simulated:
        frame["site"] = SIMULATED
    frame.attrs = {ROW_INTERVAL: int(table.span_ms), MEDIAN_STEP: median_step_ms(table.time_ms)}
    return frame


def write_openair(out: TextIO, time_ms: Times, values: Mapping[str, Floats], site: str) -> None:
    table = csv.writer(out, lineterminator="\n")
    sites = [as_text(site)] if site else []
    table.writerow(["date", *["site"] * len(sites), *(_OPENAIR_NAMES.get(n, n) for n in values)])
    rows = _rows(time_ms, values, "NA")
    table.writerows([time.replace("T", " "), *sites, *cells] for time, cells in rows)


def as_text(text: str) -> str:
    """A spreadsheet runs a cell that starts with = + - or @, also after a separator of its own."""
    plain = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    parts = [part.strip() for part in plain.replace(";", ",").split(",")]
    risky = tuple('=+-@＝＋－＠"')  # noqa: RUF001
    return ", ".join(f"'{part}" if part.startswith(risky) else part for part in parts)


def _rows(
    time_ms: Times, values: Mapping[str, Floats], missing: str
) -> Iterator[tuple[str, list[str]]]:
    for first in range(0, len(time_ms), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        times = np.datetime_as_string(time_ms[part].astype("datetime64[ms]")).tolist()
        rows = np.column_stack([column[part] for column in values.values()]).tolist()
        for time, row in zip(times, rows, strict=True):
            yield time.removesuffix(".000"), [f"{v:.10g}" if v == v else missing for v in row]
