"""One site's data for export: its interval means, or its hourly statistics for EBAS."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from kerbwatch.analysis.input_checks import check_for_shifts, check_resolution
from kerbwatch.analysis.inputs import InputReader
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.settings import period_of_files
from kerbwatch.config.station import Analysis
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import channel_diameter, size_sort_key
from kerbwatch.model.table import SIMULATED_SUFFIX, HourlyStatistics, Table
from kerbwatch.model.time import HOUR_MS, format_duration, format_iso
from kerbwatch.processing.averaging.hourly import hourly_statistics
from kerbwatch.processing.averaging.means import interval_and_origin, interval_means

IsWanted = Callable[[str], bool]  # by the name of a quantity

_SAMPLE_STATE = {SAMPLE_TEMPERATURE, SAMPLE_PRESSURE}


class SiteSource(Protocol):
    """Where one site's data comes from: `SiteFiles`, or the daemon's `SiteStore`."""

    paths: list[Path]
    is_simulated: bool

    def means(self, interval_ms: int | None) -> Table:
        """The interval means; without an interval, at the source's usual one."""

    def readings(self, is_wanted: IsWanted) -> list[Table]:
        """The readings of the wanted quantities, with the sample's temperature and pressure."""


class SiteFiles:
    """The inputs in the option `files`."""

    def __init__(
        self, options: Options, site: str | None, simulate: bool, remarks: Remarks
    ) -> None:
        self._remarks, self._period = remarks, period_of_files(options)
        reader = InputReader(options, remarks)
        sources = reader.sources(options.inputs("files"))
        self._tables = reader.tables(sources, (self._period.from_ms, self._period.to_ms))
        self.paths = [table.path for table in self._tables]
        self.is_simulated = simulate or any(table.is_simulated for table in self._tables)
        self._site = site or next((table.site for table in self._tables if table.site), "")
        if self.is_simulated and not self._site.endswith(SIMULATED_SUFFIX):
            self._site = f"{self._site} {SIMULATED_SUFFIX}".strip()

    def means(self, interval_ms: int | None) -> Table:
        interval_ms, origin_ms = interval_and_origin(self._tables, interval_ms)
        for table in self._tables:
            check_resolution(table, interval_ms, "choose a longer --interval", self._remarks)
        means = interval_means(self._tables, interval_ms, Analysis().min_coverage, origin_ms)
        frame = means.values
        check_for_shifts({"": (self._tables, frame)}, interval_ms, self._remarks)
        table = Table(
            self.paths[0],
            interval_ms,
            frame.start_ms,
            dict(frame.columns),
            self._site,
            declared=means.declared,
        )
        return table.between(self._period.from_ms, self._period.to_ms)

    def readings(self, is_wanted: IsWanted) -> list[Table]:
        return wanted_readings(self._tables, is_wanted, self._period)


def site_means(source: SiteSource, interval_ms: int | None) -> Table:
    """The site's interval means, in the usual order of columns and without empty ones."""
    table = source.means(interval_ms)
    names = [name for name, column in table.values.items() if not np.isnan(column).all()]
    if not names:
        raise InputError(
            f"{table.path}: no interval has enough data; choose another --interval or period"
        )
    return replace(table, values={n: table.values[n] for n in sorted(names, key=size_sort_key)})


def wanted_readings(tables: Sequence[Table], is_wanted: IsWanted, period: Period) -> list[Table]:
    """The tables' wanted columns and sample state in the period, where they have any."""
    parts = []
    for table in tables:
        is_within = (table.time_ms >= period.from_ms) & (table.time_ms < period.to_ms)
        if is_within.any() and any(map(is_wanted, table.values)):
            values = {n: c for n, c in table.values.items() if is_wanted(n) or n in _SAMPLE_STATE}
            parts.append(replace(table, values=values).select_rows(is_within))
    return parts


def hourly_particles(source: SiteSource, is_counter: bool, remarks: Remarks) -> HourlyStatistics:
    """The hourly means and percentiles of a counter's total, or else of a sizer's channels."""

    def is_wanted(name: str) -> bool:
        return name == "pn" if is_counter else bool(channel_diameter(name))

    tables = source.readings(is_wanted)
    names = _common_columns(tables)
    if not names:
        wanted = "particle number" if is_counter else "size distribution"
        raise InputError(f"there is no {wanted}; instrument_type says which of the two is meant")
    for table in tables:
        if table.span_ms > HOUR_MS:
            raise InputError(
                f"{table.path}: rows of {format_duration(table.span_ms)} cannot give hourly values"
            )
    if not all(table.values.keys() >= _SAMPLE_STATE for table in tables):
        remarks.add(
            "volumes of no stated state are taken as at 20 degC and 1013.25 hPa; see --volume-at"
        )
    return hourly_statistics(tables, names)


def _common_columns(tables: Sequence[Table]) -> list[str]:
    """The columns that have values. An EBAS file has one set of them, which every row must have."""
    first_time_ms: dict[tuple[str, ...], int] = {}  # by set of columns
    for table in tables:
        names = sorted(table.values.keys() - _SAMPLE_STATE, key=size_sort_key)
        if not names:
            continue
        has_value = np.isfinite([table.values[name] for name in names]).T
        patterns, first_rows = np.unique(has_value, axis=0, return_index=True)
        for pattern, row in zip(patterns, first_rows, strict=True):
            if pattern.any():
                columns = tuple(np.array(names)[pattern].tolist())
                first_time_ms.setdefault(columns, int(table.time_ms[row]))
    if len(first_time_ms) > 1:
        when = format_iso(sorted(first_time_ms.values())[1])
        raise InputError(
            f"the size channels change at {when}; export each period alone, with --from and --to"
        )
    return list(next(iter(first_time_ms), ()))
