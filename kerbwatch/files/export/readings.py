"""One instrument's single readings with their flags, as CSV or a DataFrame.

A row has `time` (UTC, start), `duration [s]`, the quantities, the diagnostics, `valid`, `flags`,
the `serial_number` of the unit in use and the `ratification`. Particles are per volume at
`sample_temperature` and `sample_pressure`. A sizer's readings are its inverted scans. Corrections
leave the diagnostics alone. Archived readings are exported too, and memory use does not grow with
the period.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isnan
from typing import TextIO

import numpy as np
import pandas as pd

from kerbwatch.files.export.clean_table import escape_formulas, has_milliseconds, iso_times
from kerbwatch.model.quantities import quantity, unit_of
from kerbwatch.model.reading_rows import ReadingRows, TextColumn
from kerbwatch.model.sizes import size_sort_key
from kerbwatch.model.time import SECOND_MS

_DURATION = "duration [s]"


def value_headings(parts: Iterable[ReadingRows], text_columns: Iterable[str]) -> dict[str, str]:
    """Return the heading of each value that any part has: the quantities, then the diagnostics."""
    quantities, diagnostics, taken = {}, {}, set(text_columns)
    for part in parts:
        for name in part.values:
            unit = unit_of(name, part.declared)
            if quantity(name, part.declared):
                quantities[name] = f"{name} [{unit}]"
            elif unit:
                diagnostics[name] = f"{name} [{unit}]"
            else:
                diagnostics[name] = f"{name} (diagnostic)" if name in taken else name
    headings = {name: quantities[name] for name in sorted(quantities, key=size_sort_key)}
    return headings | {name: text for name, text in diagnostics.items() if name not in headings}


def survey(parts: Iterable[ReadingRows]) -> Iterator[ReadingRows | None]:
    """Yield for each part a reading that shows a new value or a finer time, or else None.

    These few readings settle the headings and the precision of the times before any row is written.
    """
    names: set[str] | None = None
    has_fractions = False
    for part in parts:
        is_finer = not has_fractions and has_milliseconds(part.time_ms)
        if names is not None and names.issuperset(part.values) and not is_finer:
            yield None
            continue
        names, has_fractions = {*(names or ()), *part.values}, has_fractions or is_finer
        yield part.select_rows(part.time_ms == part.time_ms[(part.time_ms % SECOND_MS).argmax()])


def need_milliseconds(parts: Iterable[ReadingRows]) -> bool:
    return any(has_milliseconds(part.time_ms) for part in parts)


def write_readings(
    out: TextIO,
    parts: Iterable[ReadingRows],
    headings: Mapping[str, str],
    text_columns: Mapping[str, TextColumn],
    with_milliseconds: bool = False,
) -> None:
    """Write the readings part by part, under the headings from `value_headings`."""
    write_heading(out, headings, text_columns)
    for part in parts:
        write_rows(out, part, headings, text_columns, with_milliseconds)


def write_heading(out: TextIO, headings: Mapping[str, str], text_columns: Iterable[str]) -> None:
    row = ["time", _DURATION, *headings.values(), "valid", "flags", *text_columns]
    csv.writer(out, lineterminator="\n").writerow(row)


def write_rows(
    out: TextIO,
    part: ReadingRows,
    headings: Mapping[str, str],
    text_columns: Mapping[str, TextColumn],
    with_milliseconds: bool = False,
) -> None:
    # A reading that has arrived since the survey keeps its milliseconds.
    times = iso_times(part.time_ms, with_milliseconds or has_milliseconds(part.time_ms))
    numbers = (part.span_ms / SECOND_MS, *map(part.column, headings))
    columns = (
        [f"{time}Z" for time in times],
        *(["" if isnan(v) else f"{v:.10g}" for v in column.tolist()] for column in numbers),
        part.is_valid.astype(int).tolist(),
        _flag_texts(part),
        *(_escaped(texts_at(part.time_ms)) for texts_at in text_columns.values()),
    )
    csv.writer(out, lineterminator="\n").writerows(zip(*columns, strict=True))


def readings_frame(
    parts: Sequence[ReadingRows], text_columns: Mapping[str, TextColumn]
) -> pd.DataFrame:
    """Return the columns of `write_readings` as a DataFrame with a UTC index."""
    time_ms = np.concatenate([part.time_ms for part in parts])
    columns = {
        _DURATION: np.concatenate([part.span_ms for part in parts]) / SECOND_MS,
        **{
            heading: np.concatenate([part.column(name) for part in parts])
            for name, heading in value_headings(parts, text_columns).items()
        },
        "valid": np.concatenate([part.is_valid for part in parts]),
        "flags": [text for part in parts for text in _flag_texts(part)],
        **{heading: list(texts_at(time_ms)) for heading, texts_at in text_columns.items()},
    }
    index = pd.DatetimeIndex(time_ms.astype("datetime64[ms]"), name="time", tz="UTC")
    return pd.DataFrame(columns, index=index)


def _flag_texts(part: ReadingRows) -> list[str]:
    return [" ".join(flags) for flags in part.flags]


def _escaped(texts: Sequence[str]) -> list[str]:
    escaped = {text: escape_formulas(text) for text in set(texts)}
    return [escaped[text] for text in texts]
