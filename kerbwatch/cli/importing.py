"""`kerbwatch import`: send the data in files to the processor, as if they were live readings."""

from argparse import Namespace

from kerbwatch.analysis.clean import tables_to_import
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import keywords_from, period_from
from kerbwatch.config.analysis_options import SITE_KEYWORDS
from kerbwatch.config.selection import known_name
from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer.journal import BLOCK_CELLS
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.files.source import listed
from kerbwatch.files.tabular.columns import is_traffic
from kerbwatch.model.errors import InputError
from kerbwatch.model.table import Table
from kerbwatch.model.time import format_duration, format_iso


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station = delivery.station
    site = known_name(arguments.station, "site", arguments.site, station.sites)
    period = period_from(arguments, station)
    options = Options(keywords_from(arguments, SITE_KEYWORDS), SITE_KEYWORDS)
    tables = tables_to_import(options, station, period, Remarks())
    for table in tables:
        _check_table(table, station, has_end=bool(arguments.to))
    delivery.send(site, (part.to_series() for table in tables for part in _split(table)))
    for table in tables:
        print(
            f'{table.path}: imported to site "{site}": {len(table.time_ms)} rows of'
            f" {format_duration(table.span_ms)} with {listed(list(table.values))},"
            f" {format_iso(int(table.time_ms[0]))} to {format_iso(table.end_ms)}"
        )
    return 0


def _check_table(table: Table, station: Station, has_end: bool) -> None:
    """Raise `InputError` if the table is simulated or lies in the future."""
    if table.is_simulated and not station.simulated:
        raise InputError(f"{table.path}: it is simulated; add --simulate for the twin")
    # A weekly traffic profile is repeated up to --to, which may be in the future.
    may_be_future = has_end and all(is_traffic(name) for name in table.values)
    if table.time_ms[-1] > SystemClock().now_ms() and not may_be_future:
        raise InputError(
            f"{table.path}: {format_iso(int(table.time_ms[-1]))} is in the future; check --timezone"
        )


def _split(table: Table) -> list[Table]:
    """Split the table into parts of one block each, to convert to lists one at a time."""
    rows = max(1, BLOCK_CELLS // (len(table.values) + 1))
    return [
        table.select_rows(slice(first, first + rows))
        for first in range(0, len(table.time_ms), rows)
    ]
