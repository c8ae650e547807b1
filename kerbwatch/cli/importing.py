"""`kerbwatch import`: files go the way of live readings, as the blocks of a short-lived journal."""

import asyncio
import logging
import time
from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from kerbwatch.cli.inputs import check_resolution, named, station_from, tables_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.embedded import running_broker
from kerbwatch.daemon.journal import Journal
from kerbwatch.daemon.sender import Sender
from kerbwatch.daemon.tasks import together
from kerbwatch.files.clean_table import Table
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import iso, label

log = logging.getLogger("kerbwatch")

_PROGRESS_S = 2


def main(arguments: Namespace) -> int:
    station = replace(station_from(arguments.station), simulated=arguments.simulate)
    site = named(arguments.station, "site", arguments.site, station.sites)
    tables = tables_from(arguments.files, arguments.row_interval)
    for table in tables:
        _check(table, station)
    start = f"start `kerbwatch run {arguments.station}{' --simulate' * station.simulated}`"
    broker = station.broker or running_broker(station.data_dir)
    if broker is None:
        log.error("nothing was imported: the station is not running; %s", start)
        return 1
    if not run_until_signalled(_send(tables, station, site, broker, arguments.timeout / 1000)):
        log.error(
            "the processor has not confirmed the import; %s and import again (repeats are safe)",
            start,
        )
        return 1
    for table in tables:
        series = table.series
        print(
            f'{table.path}: imported to site "{site}": {len(series.time_ms)} rows of'
            f" {label(series.span_ms)} with {', '.join(series.values)},"
            f" {iso(min(series.time_ms))} to {iso(max(series.time_ms) + series.span_ms)}"
        )
    return 0


def _check(table: Table, station: Station) -> None:
    series, interval_ms = table.series, station.analysis.interval_ms
    if max(series.time_ms) > SystemClock().now_ms():
        raise InputError(
            f"{table.path}: {iso(max(series.time_ms))} is in the future; use UTC times"
        )
    check_resolution(table, interval_ms, "import finer data, or lengthen the analysis interval")


async def _send(
    tables: list[Table], station: Station, site: str, broker: Broker, timeout_s: float
) -> bool:
    with (
        TemporaryDirectory(prefix="kerbwatch-import-") as folder,
        closing(Journal(Path(folder, "journal.sqlite"))) as journal,
    ):
        await journal.run(journal.append, [table.series for table in tables], [], 0)
        sender = Sender(journal, station, site, broker)
        return bool(await together(sender.run(), _confirmed(sender, timeout_s)))


async def _confirmed(sender: Sender, timeout_s: float) -> bool:
    receipt, progress_at = 0, time.monotonic()
    reported_at = progress_at
    while sender.backlog:
        await asyncio.sleep(0.02)
        now = time.monotonic()
        if sender.receipt != receipt:
            receipt, progress_at = sender.receipt, now
            if now - reported_at > _PROGRESS_S:
                reported_at = now
                log.info("%d %% stored", 100 * receipt // sender.last)
        elif now - progress_at > timeout_s:
            return False
    return True
