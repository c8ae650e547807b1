"""`kerbwatch import`: files go the way of live readings."""

from argparse import Namespace

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import named, period_ms_from
from kerbwatch.cli.tables import check_resolution, sources_from, tables_from, warn_of_shifts
from kerbwatch.daemon.acquirer.journal import BLOCK_CELLS
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.files.source import listed
from kerbwatch.files.tabular.columns import is_traffic
from kerbwatch.model.errors import InputError
from kerbwatch.model.table import Table
from kerbwatch.model.time import iso, label
from kerbwatch.processing.averaging.means import interval_means


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments)
    station = delivery.station
    site = named(arguments.station, "site", arguments.site, station.sites)
    period_ms = period_ms_from(arguments, station.timezone)
    tables = [
        t.between(*period_ms)
        for t in tables_from(sources_from(arguments.files, arguments), period_ms)
    ]
    for table in tables:
        if table.is_simulated and not station.simulated:
            raise InputError(f"{table.path}: it is simulated; add --simulate for the twin")
        # A weekly profile is laid over the coming time too.
        is_foreseen = arguments.to and all(map(is_traffic, table.values))
        if table.time_ms[-1] > SystemClock().now_ms() and not is_foreseen:
            raise InputError(
                f"{table.path}: {iso(int(table.time_ms[-1]))} is in the future; check --timezone"
            )
        cure = "import finer data, or lengthen the analysis interval"
        check_resolution(table, station.analysis.interval_ms, cure)
    if len({tuple(table.values) for table in tables}) > 1:
        span_ms = max(table.span_ms for table in tables)
        means = interval_means(tables, span_ms, station.analysis.min_coverage).values
        warn_of_shifts({"": (tables, means)}, span_ms)
    delivery.send(site, (part.series() for table in tables for part in _parts(table)))
    for table in tables:
        print(
            f'{table.path}: imported to site "{site}": {len(table.time_ms)} rows of'
            f" {label(table.span_ms)} with {listed(list(table.values))},"
            f" {iso(int(table.time_ms[0]))} to {iso(table.end_ms)}"
        )
    return 0


def _parts(table: Table) -> list[Table]:
    """So that a long table is never held as lists all at once."""
    rows = max(1, BLOCK_CELLS // (len(table.values) + 1))
    return [table.rows(slice(first, first + rows)) for first in range(0, len(table.time_ms), rows)]
