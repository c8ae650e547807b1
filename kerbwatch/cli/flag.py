"""`kerbwatch flag`."""

import logging
import unicodedata
from argparse import Namespace
from pathlib import Path

import msgspec

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import named, period_from
from kerbwatch.config.station import Station
from kerbwatch.daemon.database import reading
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.store import STEPS, store_path
from kerbwatch.model import flags
from kerbwatch.model.amendments import LONGEST_REASON, Mark, in_force
from kerbwatch.model.errors import InputError
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.time import iso

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments)
    station, stored = delivery.station, _stored(delivery.station)
    targets = _targets(arguments, station)
    period = period_from(arguments, station)
    if arguments.list:
        if stored is None:
            raise InputError(f"{store_path(station)}: not found; list on the processor's computer")
        for site, instrument in targets:
            for mark in stored[site]:
                is_meant = instrument is None or mark.instrument in (None, instrument)
                if is_meant and mark.touches(period.from_ms, period.to_ms):
                    print(_describe(site, mark))
        return 0
    if None in (arguments.from_, arguments.to):
        raise InputError("give the period with --from and --to, like --from 2026-03-01T09:00Z")
    reason = _reason(arguments)
    if arguments.clock and not arguments.remove:
        raise InputError("--clock is for --remove; kerbwatch sets that flag by itself")
    flag = flags.CLOCK if arguments.clock else flags.EXCLUDED
    marks = [
        (site, Mark(period.from_ms, period.to_ms, name, flag, reason, arguments.remove))
        for site, name in targets
    ]
    if arguments.remove and stored is not None:
        marks = [(site, m) for site, m in marks if in_force([*stored[site], m]) != stored[site]]
        if not marks:
            raise InputError(
                "nothing was flagged for that in that period; see --list (a flag for a whole site"
                " is removed without --instrument)"
            )
    for site, mark in marks:
        delivery.send(site, [mark])
        print("unflagged" if mark.remove else "flagged", _describe(site, mark))
    if station.influx and period.from_ms < SystemClock().now_ms() - station.keep_store_ms:
        log.warning("results of readings that were pruned after keep_store stay as they were")
    return 0


def _targets(arguments: Namespace, station: Station) -> list[tuple[str, str | None]]:
    path: Path = arguments.station
    sites = [named(path, "site", site, station.sites) for site in arguments.site]
    if not arguments.instrument:
        if not (sites or arguments.all_sites or arguments.list):
            raise InputError("say what is meant, with --instrument, --site or --all-sites")
        return [(site, None) for site in sites or station.sites]
    targets: list[tuple[str, str | None]] = []
    for name in arguments.instrument:
        if name == IMPORTED and sites:
            targets += [(site, name) for site in sites]
            continue
        site = station.instruments[named(path, "instrument", name, station.instruments)].site
        if arguments.all_sites or (sites and site not in sites):
            raise InputError(f'"{name}" stands at site "{site}"; give only --instrument')
        targets.append((site, name))
    return targets


def _reason(arguments: Namespace) -> str:
    reason = " ".join((arguments.reason or "").split())
    if not (reason or arguments.remove):
        raise InputError('say why, like --reason "inlet cleaned"')
    if len(reason) > LONGEST_REASON or any(unicodedata.category(c) in ("Cc", "Cs") for c in reason):
        raise InputError(f"the reason must be plain text of at most {LONGEST_REASON} characters")
    return reason


def _stored(station: Station) -> dict[str, list[Mark]] | None:
    """The marks in force, by site; None if the processor's store is not on this computer."""
    if not store_path(station).exists():
        return None
    with reading(store_path(station), len(STEPS)) as sql:
        rows = sql.execute("SELECT site, mark FROM marks ORDER BY id").fetchall()
    return {
        site: in_force(msgspec.json.decode(mark, type=Mark) for at, mark in rows if at == site)
        for site in station.sites
    }


def _describe(site: str, mark: Mark) -> str:
    what = f"{site}, {mark.instrument or 'all instruments'}"
    why = "" if mark.remove else f": {mark.reason or mark.flag}"
    return f"{iso(mark.from_ms)} to {iso(mark.to_ms)}, {what}{why}"
