"""`kerbwatch flag`: exclude a period from the analysis, undo that, or list such periods."""

import logging
import unicodedata
from argparse import Namespace
from pathlib import Path

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import period_from
from kerbwatch.config.selection import known_name
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.amendments import read_flagged_periods
from kerbwatch.daemon.store.store import store_path
from kerbwatch.model import flags
from kerbwatch.model.amendments import MAX_REASON_LENGTH, Period, PeriodFlag, active_flags
from kerbwatch.model.errors import InputError
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import format_iso

log = logging.getLogger("kerbwatch")

Target = tuple[str, str | None]  # a site, and one of its instruments or None for all of them


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station = delivery.station
    stored = read_flagged_periods(station)
    if not (arguments.instrument or arguments.site or arguments.all_sites or arguments.list):
        raise InputError("say what is meant, with --instrument, --site or --all-sites")
    targets = _targets(
        arguments.station, station, arguments.site, arguments.instrument, arguments.all_sites
    )
    period = period_from(arguments, station)
    if arguments.list:
        if stored is None:
            raise InputError(f"{store_path(station)}: not found; list on the processor's computer")
        _print_flagged_periods(stored, targets, period)
        return 0

    if arguments.from_ is None or arguments.to is None:
        raise InputError("give the period with --from and --to, like --from 2026-03-01T09:00Z")
    reason = _clean_reason(arguments.reason or "", is_required=not arguments.remove)
    if arguments.clock and not arguments.remove:
        raise InputError("--clock is for --remove; kerbwatch sets that flag by itself")
    flag = flags.CLOCK if arguments.clock else flags.EXCLUDED
    changes = [
        (site, PeriodFlag(period.from_ms, period.to_ms, instrument, flag, reason, arguments.remove))
        for site, instrument in targets
    ]
    if arguments.remove and stored is not None:
        # Leave out the removals that would change nothing.
        changes = [
            (site, change)
            for site, change in changes
            if active_flags([*stored[site], change]) != stored[site]
        ]
        if not changes:
            raise InputError(
                "nothing was flagged for that in that period; see --list (a flag for a whole site"
                " is removed without --instrument)"
            )
    for site, change in changes:
        delivery.send(site, [change])
        print("unflagged" if change.remove else "flagged", _describe(site, change))
    if station.influx and period.from_ms < SystemClock().now_ms() - station.keep_store_ms:
        log.warning("results of readings that were pruned after keep_store stay as they were")
    return 0


def _targets(
    path: Path, station: Station, site_names: list[str], instruments: list[str], all_sites: bool
) -> list[Target]:
    """Check --site, --instrument and --all-sites against the station, and combine them."""
    sites = [known_name(path, "site", site, station.sites) for site in site_names]
    if not instruments:
        return [(site, None) for site in sites or station.sites]
    targets: list[Target] = []
    for name in instruments:
        if name == IMPORTED and sites:
            targets += [(site, name) for site in sites]
            continue
        site = station.instruments[known_name(path, "instrument", name, station.instruments)].site
        if all_sites or (sites and site not in sites):
            raise InputError(f'"{name}" stands at site "{site}"; give only --instrument')
        targets.append((site, name))
    return targets


def _clean_reason(text: str, is_required: bool) -> str:
    """Return the reason on one line. Refuse one that is too long or has control characters."""
    reason = " ".join(text.split())
    if is_required and not reason:
        raise InputError('say why, like --reason "inlet cleaned"')
    if len(reason) > MAX_REASON_LENGTH or any(
        unicodedata.category(c) in ("Cc", "Cs") for c in reason
    ):
        raise InputError(f"the reason must be plain text of at most {MAX_REASON_LENGTH} characters")
    return reason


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
