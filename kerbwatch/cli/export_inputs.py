"""What `export` writes out: files, or a site in a station's store."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from kerbwatch.cli.inputs import named, period_ms_from, station_from
from kerbwatch.cli.tables import check_resolution, sources_from, tables_from, warn_of_shifts
from kerbwatch.config.station import Analysis, Station
from kerbwatch.daemon.store.archive import Archive, open_archive
from kerbwatch.daemon.store.store import store_path
from kerbwatch.files.merging import joined
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.table import SIMULATED, Table
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing.averaging.means import grid_of, interval_means
from kerbwatch.processing.frame import Frame

Wanted = Callable[[str], bool]


class FromFiles:
    def __init__(self, arguments: Namespace) -> None:
        self._interval_ms, self._period_ms = arguments.interval, period_ms_from(arguments)
        self._tables = tables_from(sources_from(arguments.files, arguments), self._period_ms)
        self._site = arguments.site or next((t.site for t in self._tables if t.site), "")
        self.paths = [table.path for table in self._tables]
        self.is_simulated = arguments.simulate or any(one.is_simulated for one in self._tables)
        if self.is_simulated and not self._site.endswith(SIMULATED):
            self._site = f"{self._site} {SIMULATED}".strip()

    def means(self) -> Table:
        interval_ms, origin_ms = grid_of(self._tables, self._interval_ms)
        for table in self._tables:
            check_resolution(table, interval_ms, "choose a longer --interval")
        frame = interval_means(self._tables, interval_ms, Analysis().min_coverage, origin_ms).values
        warn_of_shifts({"": (self._tables, frame)}, interval_ms)
        return _filled(
            _table(self.paths[0], interval_ms, frame, self._site).between(*self._period_ms)
        )

    def samples(self, is_wanted: Wanted) -> list[Table]:
        return _only(self._tables, is_wanted, *self._period_ms)


class FromStore:
    def __init__(self, archive: Archive, station: Station, arguments: Namespace) -> None:
        self._archive, self._analysis = archive, station.analysis
        self._site = named(arguments.station, "site", arguments.site, station.sites)
        self._label = station.sites[self._site].label + f" {SIMULATED}" * station.simulated
        self._period = Period(*period_ms_from(arguments, station.timezone))
        self._interval_ms = arguments.interval or station.analysis.interval_ms
        self.is_simulated, self.paths = station.simulated, [store_path(station)]

    def means(self) -> Table:
        tables, interval_ms = [], self._interval_ms
        for instrument, ignored in self._archive.sources(self._site).items():
            for part, series in self._archive.pieces(
                self._site, instrument, self._period, interval_ms
            ):
                series = [one for one in series if one.span_ms <= max(2 * interval_ms, HOUR_MS)]
                frame = interval_means(series, interval_ms, self._analysis.min_coverage).values
                frame = frame.rows(frame.rows_between(part.from_ms, part.to_ms))
                frame = Frame(
                    frame.start_ms, {n: c for n, c in frame.columns.items() if n not in ignored}
                )
                tables += [_table(self.paths[0], interval_ms, frame, self._label)] * bool(
                    len(frame.start_ms)
                )
        if not tables:
            raise InputError(f'{self.paths[0]}: site "{self._site}" has no readings in that period')
        return _filled(joined(tables))

    def samples(self, is_wanted: Wanted) -> list[Table]:
        tables = []
        for instrument, ignored in self._archive.sources(self._site).items():
            for part, series in self._archive.pieces(self._site, instrument, self._period, HOUR_MS):
                series = [one for one in series if any(map(is_wanted, one.values.keys() - ignored))]
                tables += _only(
                    Table.of(self.paths[0], series), is_wanted, part.from_ms, part.to_ms
                )
        return tables


@contextmanager
def export_input(arguments: Namespace) -> Iterator[FromFiles | FromStore]:
    if bool(arguments.files) == bool(arguments.station):
        raise InputError("give either files, or --station STATION.toml with --site NAME")
    if arguments.files:
        yield FromFiles(arguments)
        return
    station = replace(station_from(arguments.station), simulated=arguments.simulate)
    if arguments.site is None:
        raise InputError(f"name the site with --site: one of {', '.join(station.sites)}")
    with open_archive(station) as archive:
        yield FromStore(archive, station, arguments)


def _table(path: Path, interval_ms: int, frame: Frame, site: str) -> Table:
    return Table(path, interval_ms, frame.start_ms, dict(frame.columns), site)


def _filled(table: Table) -> Table:
    """Without its empty columns."""
    values = {name: column for name, column in table.values.items() if not np.isnan(column).all()}
    if not values:
        raise InputError(
            f"{table.path}: no interval has enough data; choose another --interval or period"
        )
    return replace(table, values=values)


def _only(tables: list[Table], is_wanted: Wanted, from_ms: int, to_ms: int) -> list[Table]:
    found = []
    for table in (table for table in tables if any(map(is_wanted, table.values))):
        names = [
            n for n in table.values if is_wanted(n) or n in (SAMPLE_TEMPERATURE, SAMPLE_PRESSURE)
        ]
        part = replace(table, values={name: table.values[name] for name in names})
        part = part.rows((part.time_ms >= from_ms) & (part.time_ms < to_ms))
        found += [part] * bool(len(part.time_ms))
    return found
