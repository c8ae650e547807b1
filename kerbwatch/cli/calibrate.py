"""`kerbwatch calibrate`: show or apply what the checks say, or enter a calibration by hand."""

import json
import logging
from argparse import Namespace

from kerbwatch.analysis.quality import CheckReview
from kerbwatch.cli.calibration_entry import calibration_from
from kerbwatch.cli.delivery import Delivery
from kerbwatch.cli.inputs import author_from, period_from, targets_from, time_from
from kerbwatch.cli.logbook import send_entry, warn_of_held_changes
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.calibrations import Calibrations
from kerbwatch.daemon.store.store import open_store, store_path
from kerbwatch.files.export.output import refuse_to_overwrite, write_text
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import Failure, InputError
from kerbwatch.model.log import Action, Discard, LogEntry, Scaling, plain_text
from kerbwatch.model.time import format_iso
from kerbwatch.views.calibration import control_chart_page, review_json, review_lines

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    delivery = Delivery(arguments.station, arguments.simulate, arguments.timeout)
    station = delivery.station
    period = period_from(arguments, station)
    instruments = [
        instrument
        for site, name in targets_from(arguments, station)
        for instrument in station.instruments_at(site)
        if name in (None, instrument.name)
    ]
    if arguments.chart:
        refuse_to_overwrite(arguments.chart, [arguments.station, store_path(station)], "--chart")
    has_entered = _enter(arguments, delivery, instruments, period)
    if arguments.discard:
        period = period_from(Namespace(from_=None, to=None), station)
    if has_entered and not (arguments.apply or store_path(station).exists()):
        return 0
    reviews = _reviews(station, instruments, period)
    pending = [review.instrument for review in reviews if review.changed]
    if arguments.json:
        print(json.dumps([review_json(review) for review in reviews], indent=2))
    else:
        for review in reviews:
            print(*review_lines(review), sep="\n")
    if not reviews:
        log.info("there is no check or calibration to show")
    if arguments.apply:
        for name in pending:
            _apply(arguments, delivery, station.instruments[name], period)
        warn_of_held_changes(station, period)
    elif pending:
        log.info("nothing was changed; to make these changes, add --apply")
    if arguments.chart:
        page = control_chart_page(_reviews(station, instruments, period), station)
        write_text(arguments.chart, lambda out: print(page, file=out))
    return 0


def _enter(
    arguments: Namespace, delivery: Delivery, instruments: list[Instrument], period: Period
) -> bool:
    """Log the calibration or the discarded checks that the options give, if they give any."""
    station, now_ms = delivery.station, SystemClock().now_ms()
    has_readings = bool(arguments.zero or arguments.span or arguments.converter)
    describing = ("at", "as_left", "cylinder", "dilution", "span_gas")
    if not has_readings and any(vars(arguments)[name] for name in describing):
        raise InputError("to enter a calibration, give its --zero, --span or --converter")
    if not (has_readings or arguments.discard):
        return False
    if len(arguments.instrument) != 1 or len(instruments) != 1:
        raise InputError("name the analyser, with one --instrument")
    (instrument,) = instruments
    action: Action
    at_ms = None
    if arguments.discard:
        if has_readings or not (arguments.from_ and arguments.to and arguments.note):
            raise InputError('--discard takes --from, --to and why, like --note "cylinder empty"')
        if store_path(station).exists():
            verdicts = [v for r in _reviews(station, instruments, period) for v in r.verdicts]
            if all(verdict.is_by_hand for verdict in verdicts):
                raise InputError(
                    "there is no automatic check in that period; a calibration that was entered by"
                    " hand is taken back with `kerbwatch log --undo`"
                )
        action = Discard(period.from_ms, period.to_ms)
    else:
        at_ms = time_from(arguments.at, "--at", station) if arguments.at else now_ms
        if at_ms > now_ms + station.clock_tolerance_ms:
            raise InputError(f"--at is in the future; it is now {format_iso(now_ms)}")
        action = calibration_from(arguments, station, instrument, at_ms)
    text = plain_text(arguments.note, "--note")
    entry = LogEntry.by(author_from(arguments), action, instrument.name, text, now_ms, at_ms)
    log.info("%s", send_entry(delivery, instrument.site, entry))
    return True


def _reviews(station: Station, instruments: list[Instrument], period: Period) -> list[CheckReview]:
    with open_store(station) as store:
        reviews = [Calibrations(store, station, one).review(period) for one in instruments]
    return [review for review in reviews if review.verdicts or review.changed]


def _apply(
    arguments: Namespace, delivery: Delivery, instrument: Instrument, period: Period
) -> None:
    """Have the processor scale the instrument, and confirm that it did what was shown."""
    entry = LogEntry.by(
        author_from(arguments),
        Scaling(period.from_ms, period.to_ms),
        instrument.name,
        plain_text(arguments.note, "--note"),
        SystemClock().now_ms(),
    )
    log.info("%s", send_entry(delivery, instrument.site, entry))
    with open_store(delivery.station) as store:
        if Calibrations(store, delivery.station, instrument).pending(period):
            raise Failure(
                f'what the processor applied to "{instrument.name}" differs from what was shown: a'
                " check has just come, or it has another station file; run this again"
            )
