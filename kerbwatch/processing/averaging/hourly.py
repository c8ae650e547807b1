"""Hourly statistics of particles as the EBAS database takes them, at 0 °C and 1013.25 hPa."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kerbwatch.model.quantities import (
    REFERENCE_CELSIUS,
    REFERENCE_HPA,
    REFERENCE_KELVIN,
    SAMPLE_PRESSURE,
    SAMPLE_TEMPERATURE,
    ZERO_CELSIUS_KELVIN,
    reference_state_factor,
)
from kerbwatch.model.table import Floats, HourlyStatistics, Table
from kerbwatch.model.time import HOUR_MS


def hourly_statistics(tables: Sequence[Table], names: Sequence[str]) -> HourlyStatistics:
    """Return the mean and percentiles of the samples that start in each hour.

    Every hour from the first sample to the last is listed. Where tables have the same time, the
    later table wins. The two percentiles lie one standard deviation from a normal mean.
    """
    rows = pd.concat([_at_standard_state(table, names) for table in tables])
    rows = rows[rows[list(names)].notna().any(axis=1)]
    rows = rows[~rows.index.duplicated(keep="last")]
    hour_ms = rows.index.to_numpy() // HOUR_MS * HOUR_MS
    time_ms = np.arange(hour_ms.min(), hour_ms.max() + 1, HOUR_MS)
    groups = rows.groupby(hour_ms)

    def columns(frame: pd.DataFrame, wanted: Sequence[str] = names) -> dict[str, Floats]:
        return {name: frame[name].reindex(time_ms).to_numpy(np.float64) for name in wanted}

    means = groups.mean()
    covered_ms = groups["span_ms"].sum().reindex(time_ms, fill_value=0).to_numpy(np.float64)
    return HourlyStatistics(
        time_ms,
        columns(means, [*names, SAMPLE_TEMPERATURE, SAMPLE_PRESSURE]),
        columns(groups.quantile(0.1587)),
        columns(groups.quantile(0.8413)),
        np.minimum(covered_ms / HOUR_MS, 1),
        int(rows["span_ms"].median()),
    )


def _at_standard_state(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Convert to 0 °C and 1013.25 hPa. Without a measured state, 20 °C is assumed."""
    celsius = table.column_at(SAMPLE_TEMPERATURE, table.time_ms)
    hpa = table.column_at(SAMPLE_PRESSURE, table.time_ms)
    scale = reference_state_factor(
        np.nan_to_num(celsius, nan=REFERENCE_CELSIUS), np.nan_to_num(hpa, nan=REFERENCE_HPA)
    )
    scale = scale * REFERENCE_KELVIN / ZERO_CELSIUS_KELVIN
    values = {name: table.column_at(name, table.time_ms) * scale for name in names}
    others = {SAMPLE_TEMPERATURE: celsius, SAMPLE_PRESSURE: hpa, "span_ms": float(table.span_ms)}
    return pd.DataFrame(values | others, table.time_ms)
