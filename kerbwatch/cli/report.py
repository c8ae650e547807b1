"""`kerbwatch report`: on the inputs of `analyse`, or on a station's store."""

import hashlib
import logging
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np

from kerbwatch.cli.analyse import outcomes_of
from kerbwatch.cli.analysis_inputs import ROLES, campaign_from
from kerbwatch.cli.analysis_settings import Told, told_by
from kerbwatch.cli.inputs import period_ms_from, station_from
from kerbwatch.cli.output import refuse_to_overwrite, write_text
from kerbwatch.cli.tables import sources_from
from kerbwatch.config.reading import OPTIONS
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.store.archive import Archive, open_archive
from kerbwatch.model.calendar import Calendar
from kerbwatch.model.errors import InputError
from kerbwatch.model.results import Detail
from kerbwatch.model.time import iso, label
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.methods.dispatch import run_method
from kerbwatch.processing.methods.outcome import Outcome
from kerbwatch.views.document import Table
from kerbwatch.views.places import Places
from kerbwatch.views.report import Report, as_page

log = logging.getLogger("kerbwatch")

_FOR_FILES = (*ROLES, "kerbside_site", "background_site", "interval", *OPTIONS)


def main(arguments: Namespace) -> int:
    if not (arguments.kerbside or arguments.station):
        raise InputError("give files in --kerbside, or a station in --station to use its store")
    with _remarks() as remarks:
        told = told_by(arguments)
        methods = tuple(dict.fromkeys((*told.settings.methods, "statistics")))
        whole = replace(told, settings=replace(told.settings, methods=methods))
        report = _of_files(arguments, whole) if arguments.kerbside else _of_store(arguments, whole)
    made_with = {**report.made_with, "Command": shlex.join(["kerbwatch", *arguments.words])}
    title = arguments.title or report.title
    write(replace(report, title=title, remarks=remarks, made_with=made_with), arguments.output)
    return 0


def write(report: Report, output: Path) -> None:
    page = as_page(report).encode(errors="replace").decode()  # a file's name may be no text
    write_text(output, lambda out: print(page, file=out))


def of_archive(
    archive: Archive,
    station: Station,
    street: Street,
    period_ms: tuple[int, int],
    calendar: Calendar,
) -> Report:
    campaign = replace(archive.campaign(street, *period_ms), calendar=calendar)
    if not any(np.isfinite(column).any() for column in campaign.site.columns.values()):
        raise InputError(
            f'{station.data_dir}: site "{street.kerbside}" has no valid mean of a pollutant in that'
            " period; wait for an interval to end, or see --from and --to"
        )
    rows, interval_ms = [], station.analysis.interval_ms
    for site in station.sites_behind(street):
        for name in archive.sources(site):
            span_ms = archive.longest_span_ms(site, name)
            if site in (street.kerbside, street.background) and span_ms > interval_ms:
                log.warning(
                    'site "%s", %s: a reading of %s counts in n for each interval of %s in it',
                    *(site, name, label(span_ms), label(interval_ms)),
                )
            own, fixes = station.instruments.get(name), archive.corrections(name)
            steps = [f"{s.kind}: {s.gain:g} × {s.quantity} {s.offset:+g}" for s in fixes.steps]
            steps += [f"lag: {lag.lag_ms / 1000:g} s" for lag in fixes.lags]
            rows.append(
                (station.sites[site].label, name, own.model.name if own else "", "; ".join(steps))
            )
    return _report(
        campaign,
        [run_method(name, campaign) for name in street.methods],
        station.labels(street),
        title=f"{station.name}: {street.name}",
        inputs=Table("Inputs", ("Site", "Instrument", "Model", "Corrections"), rows),
        flagged=archive.flagged(street, *period_ms),
        simulated=station.simulated,
    )


def _of_store(arguments: Namespace, told: Told) -> Report:
    for name in (name for name in _FOR_FILES if getattr(arguments, name.replace("-", "_"))):
        raise InputError(f"--{name.replace('_', '-')} is for files, which go in --kerbside")
    refuse_to_overwrite(arguments.output, [arguments.station], "--output")
    station = replace(station_from(arguments.station), simulated=arguments.simulate)
    station = replace(station, analysis=told.analysis)
    from_ms, to_ms = period_ms_from(arguments, station.timezone)
    with open_archive(station) as archive:
        return of_archive(
            archive, station, cast(Street, told.settings), (from_ms, to_ms), told.calendar
        )


def _of_files(arguments: Namespace, told: Told) -> Report:
    if arguments.background_site and not arguments.background:
        arguments.background = arguments.kerbside
    rows = [
        (role.replace("_", " "), source.path)
        for role in ROLES
        for source in sources_from(getattr(arguments, role), arguments)
    ] + [("settings", arguments.station)] * bool(arguments.station)
    refuse_to_overwrite(arguments.output, [path for _, path in rows], "--output")
    campaign = campaign_from(arguments, told, needs_weather=True)
    labels = {"kerbside": arguments.kerbside_site, "background": arguments.background_site}
    files = [(role, str(path), _digest(path)) for role, path in rows]
    return _report(
        campaign,
        outcomes_of(campaign, arguments, told),
        labels,
        title=" minus ".join(filter(None, labels.values())) or "Campaign report",
        inputs=Table("Inputs", ("As", "File", "SHA-256"), files, is_folded=len(files) > 12),
        simulated=arguments.simulate or campaign.is_simulated,
    )


def _report(
    campaign: Campaign, outcomes: list[Outcome], labels: dict[str, str], **more: Any
) -> Report:
    now_ms = SystemClock().now_ms() // 1000 * 1000
    return Report(
        places=Places(campaign, labels),
        factors=[one for outcome in outcomes for one in outcome.factors],
        withheld=[one for outcome in outcomes for one in outcome.withheld],
        details=[
            Detail(one.name, {"method": outcome.method} | one.about, one.values)
            for outcome in outcomes
            for one in outcome.details
        ],
        made_with={"Made with": f"kerbwatch {version('kerbwatch')}", "Made at": iso(now_ms)},
        **more,
    )


def _digest(path: Path) -> str:
    if not path.is_file():  # a pipe can be read only once
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """What is said on stderr about the inputs belongs in the report too."""
    said: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        said.append(record.getMessage())
        return True

    log.addFilter(keep)
    try:
        yield said
    finally:
        log.removeFilter(keep)
