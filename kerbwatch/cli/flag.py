"""`kerbwatch flag`: exclude a period from the analysis, undo that, or list such periods."""

import logging
from argparse import Namespace

from msgspec import structs

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import Target, author_from, period_from, targets_from
from kerbwatch.cli.logbook import warn_of_held_changes
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.amendments import read_flagged_periods
from kerbwatch.daemon.store.held import flags_held
from kerbwatch.daemon.store.store import open_store, store_path
from kerbwatch.model import flags
from kerbwatch.model.amendments import MAX_REASON_LENGTH, Period, PeriodFlag, active_flags
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import plain_text
from kerbwatch.model.time import format_iso

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station = delivery.station
    stored = read_flagged_periods(station)
    if not (arguments.instrument or arguments.site or arguments.all_sites or arguments.list):
        raise InputError("say what is meant, with --instrument, --site or --all-sites")
    targets = targets_from(arguments, station)
    period = period_from(arguments, station)
    if arguments.list:
        if stored is None:
            raise InputError(f"{store_path(station)}: not found; list on the processor's computer")
        _print_flagged_periods(stored, targets, period)
        return 0

    if arguments.from_ is None or arguments.to is None:
        raise InputError("give the period with --from and --to, like --from 2026-03-01T09:00Z")
    reason = plain_text(arguments.reason or "", "the reason", MAX_REASON_LENGTH)
    if not (reason or arguments.remove):
        raise InputError('say why, like --reason "inlet cleaned"')
    if arguments.clock and not arguments.remove:
        raise InputError("--clock is for --remove; kerbwatch sets that flag by itself")
    flag = flags.CLOCK if arguments.clock else flags.EXCLUDED
    how = flag, reason, arguments.remove, author_from(arguments)
    changes = [
        (site, PeriodFlag(period.from_ms, period.to_ms, instrument, *how))
        for site, instrument in targets
    ]
    if arguments.remove and stored is not None:
        # Leave out the removals that would change nothing.
        with open_store(station) as store:
            changes = [
                (site, change)
                for site, change in changes
                if active_flags([*stored[site], change]) != stored[site]
                or flags_held(store, site, change)
            ]
        if not changes:
            raise InputError(
                "nothing was flagged for that in that period; see --list (a flag for a whole site"
                " is removed without --instrument)"
            )
    for site, change in changes:
        delivery.send(site, [change])
        print("unflagged" if change.remove else "flagged", _describe(site, change))
        if change.remove and stored is not None:
            _report_removed(site, stored[site], change)
    warn_of_held_changes(station, period)
    keep_ms = station.keep_store_ms
    if station.influx and keep_ms and period.from_ms < SystemClock().now_ms() - keep_ms:
        log.warning("results of readings that were pruned after keep_store stay as they were")
    return 0


def _report_removed(site: str, before: list[PeriodFlag], removal: PeriodFlag) -> None:
    """Warn of single instruments' flags that went with the removal for their whole site."""
    after = active_flags([*before, removal])
    for flagged in before:
        if flagged not in after and flagged.instrument != removal.instrument:
            from_ms = max(flagged.from_ms, removal.from_ms)
            to_ms = min(flagged.to_ms, removal.to_ms)
            log.warning(
                "this also unflagged %s. If that should stay, flag it again with --instrument",
                _describe(site, structs.replace(flagged, from_ms=from_ms, to_ms=to_ms)),
            )


def _print_flagged_periods(
    stored: dict[str, list[PeriodFlag]], targets: list[Target], period: Period
) -> None:
    for site, instrument in targets:
        for flagged in stored[site]:
            is_selected = instrument is None or flagged.instrument in (None, instrument)
            if is_selected and flagged.overlaps(period.from_ms, period.to_ms):
                print(_describe(site, flagged))


def _describe(site: str, flagged: PeriodFlag) -> str:
    what = f"{site}, {flagged.instrument or 'all instruments'}"
    why = "" if flagged.remove else f": {flagged.reason or flagged.flag}"
    return f"{format_iso(flagged.from_ms)} to {format_iso(flagged.to_ms)}, {what}{why}"
