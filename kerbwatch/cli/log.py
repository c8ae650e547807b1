"""`kerbwatch log`: read the site log, or add to it."""

import json
import logging
from argparse import Namespace

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import Target, author_from, period_from, targets_from, time_from
from kerbwatch.cli.logbook import send_entry, warn_of_held_changes
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.store import open_store, store_path
from kerbwatch.model import log
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import LogEntry, Logged, plain_text
from kerbwatch.model.log_words import as_row, describe_logged, printable
from kerbwatch.model.periods import ALL_TIME
from kerbwatch.model.time import LAST_TIME_MS, format_duration, format_iso

logger = logging.getLogger("kerbwatch")

_ACTIONS = ("start_maintenance", "end_maintenance", "swap", "undo", "units")
_CANNOT_BE_UNDONE = {
    log.Flagging: "repeat its `kerbwatch flag` command with --remove added or left out",
    log.CorrectionChange: "edit the station file",
    log.Undo: "make the first entry again",
}


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station = delivery.station
    targets = targets_from(arguments, station)
    given = vars(arguments)
    chosen = [name for name in _ACTIONS if given[name] is not None and given[name] is not False]
    if len(chosen) > 1:
        raise InputError(f"give only one of --{' and --'.join(chosen).replace('_', '-')}")
    if (arguments.limit or arguments.until) and not arguments.start_maintenance:
        raise InputError("--limit and --until are for --start-maintenance")
    if arguments.units or not (chosen or arguments.text):
        if arguments.at or arguments.text:
            raise InputError("to read the log, give --from and --to; to add to it, give the text")
        (_print_units if arguments.units else _print_entries)(arguments, station, targets)
    elif arguments.from_ or arguments.to or arguments.json:
        raise InputError("--from, --to and --json are for reading; an entry's time is --at")
    elif arguments.undo is not None:
        _undo(arguments, delivery)
    else:
        _add(arguments, delivery, targets)
    return 0


def _add(arguments: Namespace, delivery: Delivery, targets: list[Target]) -> None:
    station, now_ms = delivery.station, SystemClock().now_ms()
    at_ms = time_from(arguments.at, "--at", station) if arguments.at else now_ms
    action: log.Action = log.Note()
    if arguments.start_maintenance:
        action = _maintenance(arguments, station, at_ms, now_ms)
        if at_ms > now_ms + station.clock_tolerance_ms:
            logger.warning("it has not begun yet; it is now %s", format_iso(now_ms))
    elif at_ms > now_ms + station.clock_tolerance_ms:
        raise InputError(f"--at is in the future; it is now {format_iso(now_ms)}")
    elif arguments.end_maintenance:
        action = log.MaintenanceEnd()
        targets = _in_maintenance(station, targets, at_ms)
    elif arguments.swap is not None:
        action = log.Swap(plain_text(arguments.swap, "--swap", log.MAX_NAME_LENGTH))
        if len(arguments.instrument) != 1 or not action.unit:
            raise InputError('a swap needs one --instrument and the new unit, like --swap "SN 812"')
        _warn_of_typed_corrections(station, arguments.instrument[0], at_ms)
    if not (arguments.site or arguments.instrument or arguments.end_maintenance):
        if arguments.start_maintenance:
            raise InputError("say what is meant, with --instrument or --site")
        targets = [(next(iter(station.streets.values())).kerbside, None)]
    author, text = author_from(arguments), plain_text(arguments.text, "the text")
    for site, instrument in targets:
        entry = LogEntry.by(author, action, instrument, text, now_ms, at_ms)
        print(send_entry(delivery, site, entry))
    if not isinstance(action, log.Note):
        warn_of_held_changes(station, Period(at_ms, LAST_TIME_MS))


def _maintenance(
    arguments: Namespace, station: Station, at_ms: int, now_ms: int
) -> log.Maintenance:
    longest = format_duration(log.MAX_MAINTENANCE_MS)
    if arguments.until is None:
        limit_ms = arguments.limit or log.DEFAULT_MAINTENANCE_MS
        if limit_ms > log.MAX_MAINTENANCE_MS:
            raise InputError(f"--limit must not exceed {longest}; start it again after that")
        return log.Maintenance(at_ms, at_ms + limit_ms)
    until_ms = time_from(arguments.until, "--until", station)
    if arguments.limit or not at_ms < until_ms <= now_ms + station.clock_tolerance_ms:
        raise InputError("--until is for maintenance that is over; it comes after --at")
    return log.Maintenance(at_ms, until_ms, is_open=False)


def _in_maintenance(station: Station, targets: list[Target], at_ms: int) -> list[Target]:
    """Return those that have maintenance to end. Without the store here, that is taken on trust."""
    if not store_path(station).exists():
        return targets
    with open_store(station) as store:
        site_log = SiteLog(store)
        found = [
            (site, name)
            for site, name in targets
            if any(
                period.is_open and period.from_ms <= at_ms <= period.to_ms
                for instrument in station.instruments_at(site)
                if name in (None, instrument.name)
                for _, period in site_log.maintenance(site, instrument.name)
            )
        ]
    if not found:
        raise InputError(
            "no maintenance is under way; if its time limit has passed, enter the rest with"
            " --start-maintenance --at TIME --until TIME"
        )
    return found


def _warn_of_typed_corrections(station: Station, name: str, at_ms: int) -> None:
    steps = station.instruments[name].corrections.steps if name in station.instruments else ()
    kinds = {step.kind for step in steps if step.from_ms < at_ms < step.to_ms} - {"diluter"}
    if kinds:
        logger.warning(
            "the station file's %s of the old unit still applies; give it until = %s",
            *(" and ".join(sorted(kinds)), format_iso(at_ms)),
        )


def _undo(arguments: Namespace, delivery: Delivery) -> None:
    station, number = delivery.station, arguments.undo
    with open_store(station) as store:
        logged = SiteLog(store).with_number(number) if 0 < number < 2**62 else None
    if logged is None:
        raise InputError(f"the log has no entry {number}; see `kerbwatch log {arguments.station}`")
    old = logged.entry
    if logged.is_undone:
        raise InputError(f"entry {number} has already been undone")
    if not isinstance(old.action, log.Undoable):
        cure = _CANNOT_BE_UNDONE.get(type(old.action), "it only records what happened")
        raise InputError(f"entry {number} cannot be undone; {cure}")
    text = ": ".join(filter(None, (f"undoes entry {number}", arguments.text)))
    entry = LogEntry.by(
        author_from(arguments),
        log.Undo(old.id),
        old.instrument,
        plain_text(text, "the text"),
        SystemClock().now_ms(),
    )
    print(send_entry(delivery, logged.site, entry))
    warn_of_held_changes(station, ALL_TIME)
    instrument = station.instruments.get(old.instrument or "")
    if isinstance(old.action, log.Scaling) and instrument and instrument.control.is_automatic:
        logger.warning("with apply = true, it is applied again; see `calibrate --discard`")


def _print_entries(arguments: Namespace, station: Station, targets: list[Target]) -> None:
    def is_wanted(logged: Logged) -> bool:
        return not (arguments.site or arguments.instrument) or any(
            site == logged.site and (name is None or logged.entry.instrument in (None, name))
            for site, name in targets
        )

    with open_store(station) as store:
        found = SiteLog(store, station.declared).entries(period_from(arguments, station))
    entries = list(filter(is_wanted, found))
    if arguments.json:
        print(json.dumps([as_row(one, station.declared) for one in entries], indent=2))
        return
    for logged in entries:
        print(describe_logged(logged, station.declared))


def _print_units(arguments: Namespace, station: Station, targets: list[Target]) -> None:
    with open_store(station) as store:
        rows = [
            {"instrument": one.name, "from": format_iso(from_ms), "unit": unit}
            for site, name in targets
            for one in station.instruments_at(site)
            if name in (None, one.name)
            for from_ms, unit in SiteLog(store).units(site, one.name)
        ]
    if arguments.json:
        print(json.dumps(rows, indent=2))
        return
    for row in rows:
        print(f"{row['instrument']}, from {row['from']}: {printable(row['unit'])}")
