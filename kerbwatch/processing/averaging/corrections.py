"""A series as it is to be analysed: with its marks as flags, and its dated corrections applied."""

from collections.abc import Sequence

from msgspec import structs

from kerbwatch.model.amendments import SPECTRUM, Correction, Corrections, Mark
from kerbwatch.model.quantities import NO_AS_NO2, is_pollutant
from kerbwatch.model.readings import Series

Columns = dict[str, list[float | None]]


def marked(series: Series, marks: Sequence[Mark]) -> Series:
    """A reading gets a mark's flag if any of its span lies in the mark's period."""
    flags = list(series.flags)
    for mark in marks:
        for row, time_ms in enumerate(series.time_ms):
            if mark.touches(time_ms, time_ms + series.span_ms) and mark.flag not in flags[row]:
                flags[row] = tuple(sorted((*flags[row], mark.flag)))
    return structs.replace(series, flags=flags) if marks else series


def corrected(series: Series, corrections: Corrections) -> Series:
    """x → gain · x + offset for each correction in turn, and t → t − lag.

    Which ones hold goes by the time at which a reading was reported.
    """
    if not (corrections.steps or corrections.lags):
        return series
    first_ms, last_ms = min(series.time_ms), max(series.time_ms)
    columns, times_ms = series.values, series.time_ms
    for step in corrections.steps:
        if step.touches(first_ms, last_ms + 1):
            rows = [row for row, t in enumerate(series.time_ms) if step.from_ms <= t < step.to_ms]
            columns = columns | _stepped(columns, rows, step)
    for lag in corrections.lags:
        times_ms = [
            max(reported_ms - lag.lag_ms, 0) if lag.from_ms <= reported_ms < lag.to_ms else time_ms
            for reported_ms, time_ms in zip(series.time_ms, times_ms, strict=True)
        ]
    return structs.replace(series, time_ms=times_ms, values=columns)


def corrected_value(name: str, value: float, time_ms: int, corrections: Corrections) -> float:
    for step in corrections.steps:
        if step.quantity == name and step.from_ms <= time_ms < step.to_ms:
            value = step.gain * value + step.offset
    return value


def _stepped(columns: Columns, rows: list[int], step: Correction) -> Columns:
    names = filter(is_pollutant, columns) if step.quantity == SPECTRUM else [step.quantity]
    changed = {name: list(columns[name]) for name in names if name in columns}
    for name, column in changed.items():
        for row in rows:
            if (value := column[row]) is not None:
                value = step.gain * value + step.offset
                column[row] = value % 360 if name == "wind_direction" else value
    # NOx stays the sum of the other two, as NO2 mass.
    follows = {"nox": ("no2", 1.0), "no": ("no2", -NO_AS_NO2), "no2": ("nox", 1.0)}
    other, weight = follows.get(step.quantity, ("", 0.0))
    if other in columns and step.quantity in changed:
        column = changed[other] = list(columns[other])
        for row in rows:
            before, after = columns[step.quantity][row], changed[step.quantity][row]
            if before is not None and after is not None and (value := column[row]) is not None:
                column[row] = value + weight * (after - before)
    return changed
