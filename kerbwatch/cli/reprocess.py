"""`kerbwatch reprocess`."""

import logging
from argparse import Namespace

from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import named, period_from
from kerbwatch.daemon.acquirer.journal import journal_path, read_journal
from kerbwatch.daemon.acquirer.reprocessing import Reprocessing, Tally
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import iso

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments)
    station, path = delivery.station, arguments.station
    period = period_from(arguments, station)
    sites = [named(path, "site", site, station.sites) for site in arguments.site]
    names = [named(path, "instrument", name, station.instruments) for name in arguments.instrument]
    chosen = [
        one
        for one in station.instruments.values()
        if one.site in (sites or station.sites) and one.name in (names or station.instruments)
    ]
    if not chosen:
        raise InputError(f"{path}: no instrument is both at that site and of that name")
    elsewhere = {one.site for one in chosen if not journal_path(station, one.site).exists()}
    here = dict.fromkeys(one.site for one in chosen if one.site not in elsewhere)
    if not here or (elsewhere and (sites or names)):
        raise InputError(
            f"{station.data_dir}: there is no journal for what was asked; run this on the computer"
            f" that acquires it{'' if station.simulated else ', or add --simulate'}"
        )
    for site in sorted(elsewhere):
        log.warning('site "%s" is left as it is: its journal is not on this computer', site)
    readings = 0
    for site in here:
        log.info('site "%s": replaying its journal', site)
        with read_journal(journal_path(station, site)) as journal:
            work = Reprocessing(journal, [one for one in chosen if one.site == site], period)
            delivery.send(site, work.entries())
        if work.from_ms > period.from_ms:
            log.warning('site "%s": its journal does not reach before %s', site, iso(work.from_ms))
        for name, tally in work.tallies.items():
            _report(name, tally)
            readings += tally.readings
    return 0 if readings else 1


def _report(name: str, tally: Tally) -> None:
    if tally.readings:
        period = f"{iso(tally.from_ms)} to {iso(tally.to_ms)}"
        print(f"{name}: {tally.readings} readings made anew, {period}", flush=True)
    else:
        print(f"{name}: no readings made; nothing was changed", flush=True)
    if tally.kept or tally.withdrawn:
        log.warning(
            "%s: %d polls or frames give no reading today: %d stay as they were, and any reading of"
            " the other %d is withdrawn. The first: %s",
            *(name, tally.kept + tally.withdrawn, tally.kept, tally.withdrawn, tally.reason),
        )
    elif unread := tally.heard - tally.read:
        log.warning(
            "%s: the bytes of %d hours give no reading today, so those hours stay as they were",
            *(name, len(unread)),
        )
