"""`kerbwatch ratify`: show the data capture of a period, and make its data final."""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator

from kerbwatch.analysis.quality import MonthlyCapture
from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import Target, author_from, period_from, targets_from
from kerbwatch.cli.logbook import send_entry
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.calibrations import Calibrations
from kerbwatch.daemon.store.capture import site_capture
from kerbwatch.daemon.store.log_effects import LogEffects
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store, open_store
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import LogEntry, Ratification, plain_text
from kerbwatch.model.time import MINUTE_MS, format_duration

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station, now_ms = delivery.station, SystemClock().now_ms()
    targets, period = targets_from(arguments, station), period_from(arguments, station)
    if arguments.apply:
        _check_period(arguments, station, period, now_ms)
    elif arguments.note:
        raise InputError("--note goes into the site log, and so needs --apply")
    with open_store(station) as store:
        rows = site_capture(store, station, targets, period, now_ms)
        for text in _unfinished(store, station, targets, period, now_ms):
            log.warning("%s", text)
    if arguments.apply:
        author, text = author_from(arguments), plain_text(arguments.note, "--note")
        for site, instrument in targets:
            action = Ratification(period.from_ms, period.to_ms)
            entry = LogEntry.by(author, action, instrument, text, now_ms)
            log.info("%s", send_entry(delivery, site, entry))
        rows = [row._replace(status="ratified") for row in rows]
    if arguments.json:
        print(json.dumps([row.as_row() for row in rows], indent=2))
    else:
        print(*_table(rows), sep="\n")
    return 0


def _check_period(arguments: Namespace, station: Station, period: Period, now_ms: int) -> None:
    interval_ms = station.analysis.interval_ms
    if arguments.from_ is None or arguments.to is None:
        raise InputError("give the period with --from and --to, like --from 2026-03-01")
    if period.to_ms > now_ms:
        raise InputError("--to is in the future; only a period that is over can be ratified")
    if period.from_ms % interval_ms or period.to_ms % interval_ms:
        raise InputError(f"the period must be whole intervals of {format_duration(interval_ms)}")


def _unfinished(
    store: Store, station: Station, targets: list[Target], period: Period, now_ms: int
) -> Iterator[str]:
    """Say what should be done before the period is ratified."""
    if store.next_due(min(period.to_ms, now_ms - MINUTE_MS), [Stage.MEANS]):
        yield "the processor has means to compute, so these figures may still change"
    chosen = [
        one
        for site, name in targets
        for one in station.instruments_at(site)
        if name in (None, one.name)
    ]
    for instrument in chosen:
        if Calibrations(store, station, instrument).pending(period):
            yield f'"{instrument.name}" has checks that are not applied; see `kerbwatch calibrate`'
    for logged in LogEffects(store).outdated_colocations():
        if any(logged.entry.instrument == one.name for one in chosen):
            yield f"the co-location of log entry {logged.number} was fitted with other corrections"


def _table(rows: list[MonthlyCapture]) -> Iterator[str]:
    if not rows:
        yield "There is no interval in that period."
        return
    names = [f"{row.site}, {row.instrument}" for row in rows]
    width = max(map(len, names))
    yield f"{'Instrument':<{width}}  Month    Capture  {'Status':<15}  Missing"
    for name, row in zip(names, rows, strict=True):
        missing = (f"{why} {100 * n / row.intervals:.1f} %" for why, n in row.missing.items())
        line = f"{name:<{width}}  {row.month}  {row.percent:5.1f} %  {row.status:<15}  "
        yield (line + ", ".join(missing)).rstrip()
