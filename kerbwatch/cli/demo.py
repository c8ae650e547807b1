"""`kerbwatch demo`: the station of `kerbwatch init`, simulated, in a folder that is thrown away."""

import asyncio
import logging
import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn, cast

from rich.console import Console
from rich.live import Live

from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import StreetResult
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.cli.fast_forward import Stalled, at_a_slower_pace, catch_up, fast_forward
from kerbwatch.cli.inputs import station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.cli.page import Page
from kerbwatch.config.servers import influx_from_url
from kerbwatch.config.shipped import station_template
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.store.archive import StreetStore
from kerbwatch.daemon.tasks import together
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.results import Factors, Increments
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, floor_to, label, parse_time
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.history import history
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.truth import Truth
from kerbwatch.views.report import write_report
from kerbwatch.views.report_sections import Report
from kerbwatch.views.summary import summary_of
from kerbwatch.views.terminal import InstrumentState, Screen, draw
from kerbwatch.views.text import Summary, as_json, as_text

log = logging.getLogger("kerbwatch")

# Each study's own season. The dates are fixed so that a seed repeats.
_ONCE_ENDS = {"rooftop": "2005-03-03", "canyon": "2013-05-31", "tunnel": "2006-08-11"}
_COPENHAGEN_ENDS = "2008-04-25"
_ONCE_DAYS = {"highway": 112}  # its PM increments are small beside a TEOM's noise
_USUAL_DAYS = 28
_ONCE_BYTES_MS = 12 * HOUR_MS  # the end of it, which goes through instruments and drivers
_ONCE_WINDOWS_MS = 3 * HOUR_MS
_ONCE_READING_MS = 2 * MINUTE_MS
_ONCE_SCAN_MS = {"smps": 15 * MINUTE_MS, "dmps": 30 * MINUTE_MS}
_PLAIN_SCREEN_S = 10  # between screens, when they go to a file or pipe


def main(arguments: Namespace) -> int:
    if (arguments.json or arguments.report) and not arguments.once:
        raise InputError("--json and --report give the results of a finished run; add --once")
    try:
        influx = influx_from_url(arguments.influx, os.environ) if arguments.influx else None
    except ValueError as error:
        raise InputError(f"--influx: {error}") from None
    log.setLevel(max(log.level, logging.WARNING) if log.level > logging.DEBUG else log.level)
    with TemporaryDirectory(prefix="kerbwatch-demo-") as folder:
        template = station_from(station_template(arguments.design))
        station = replace(template, name="demo", state_dir=Path(folder), influx=influx)
        if not arguments.once:
            run_until_signalled(_live(station, arguments.seed))
            return 0
        try:
            summary = run_until_signalled(_once(station, arguments.seed, arguments.report))
        except Stalled as error:
            log.error("%s", error)
            return 1
    if summary is None:
        raise KeyboardInterrupt
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0


def _with_truth(station: Station, seed: int, from_ms: int, to_ms: int) -> tuple[Station, Truth]:
    """The first street's. It is told the true NOx factors, which are its methods' inputs."""
    name = next(iter(station.streets))
    truth = Truth(station, name, seed, from_ms, to_ms)
    return replace(station, streets={**station.streets, name: truth.told()}), truth


async def _preload(service: Service, rig: Rig, seed: int, *periods: range) -> None:
    for acquirer in service.acquirers:
        street = rig.streets[acquirer.site]
        for times_ms in periods:
            await acquirer.append(history(street, rig.station, acquirer.site, times_ms, seed), [])


async def _once(station: Station, seed: int, output: Path | None) -> Summary:
    end_ms = parse_time(_ONCE_ENDS.get(station.design, _COPENHAGEN_ENDS), "UTC")
    days = _ONCE_DAYS.get(station.design, _USUAL_DAYS)
    start_ms, bytes_ms = end_ms - days * DAY_MS, end_ms - _ONCE_BYTES_MS
    station, truth = _with_truth(station, seed, start_ms, end_ms)
    sizers = sum(isinstance(one.settings, SizerSettings) for one in station.instruments.values())
    scans_ms = _ONCE_SCAN_MS if sizers > 1 else {}
    station = replace(
        station,
        instruments={
            name: at_a_slower_pace(
                one, _ONCE_READING_MS, scans_ms.get(one.model.name, 5 * MINUTE_MS)
            )
            for name, one in station.instruments.items()
        },
        analysis=replace(
            station.analysis,
            windows_ms=(end_ms - start_ms,),
            first_window_ms=end_ms - _ONCE_WINDOWS_MS * bool(station.influx),
        ),
    )
    clock = SteppedClock(bytes_ms - 1)
    sites = list(station.sites)
    street = next(iter(station.streets.values()))
    progress = Console(stderr=True, highlight=False)

    async def campaign(service: Service) -> Summary:
        progress.print(f"simulating {days} days")
        await _preload(service, rig, seed, range(start_ms, bytes_ms, 5 * MINUTE_MS))
        progress.print(f"running the instruments for the last {label(_ONCE_BYTES_MS)}")
        await fast_forward(service, rig, clock, end_ms)
        progress.print("working out the factors")
        await catch_up(service, clock, end_ms)
        store, rolling = (processor := cast(Processor, service.processor)).store, processor.rolling
        tracks = [rolling.factors_track(street.name, end_ms - start_ms, m) for m in street.methods]
        outcomes = [cast(Factors, await store.run(store.newest, track)) for track in tracks]
        settings = replace(
            AnalysisSettings.of_street(rig.station, street), period=Period(start_ms, end_ms)
        )
        source = StreetStore(store, rig.station)
        # The factors are those that the running processor has stored.
        result = StreetResult(
            campaign=await store.run(source.campaign, settings, Remarks()),
            outcomes=outcomes,
            provenance=await store.run(source.provenance, settings),
        )
        if output:
            write_report(Report.of(result, truth), output, f"Demo: {station.design}")
        summary = summary_of(result)
        about = {"design": station.design, "seed": seed, **summary.about}
        return replace(summary, about=about, truth=truth)

    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        return cast(Summary, await together(service.run(), rig.run(), campaign(service)))


async def _live(station: Station, seed: int) -> None:
    clock = SystemClock()
    now_ms = clock.now_ms()
    end_ms = floor_to(now_ms, station.analysis.interval_ms)
    history_ms = station.analysis.windows_ms[1]  # the longer of the two that the screen shows
    station, truth = _with_truth(station, seed, end_ms - history_ms, end_ms)
    if not station.influx:  # nothing would show earlier windows, and a longer one holds no more
        first_ms, windows_ms = (
            floor_to(end_ms, station.analysis.refit_ms),
            station.analysis.windows_ms,
        )
        analysis = replace(station.analysis, first_window_ms=first_ms, windows_ms=windows_ms[:2])
        station = replace(station, analysis=analysis)
    sites = list(station.sites)
    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        # The last hours are finer, so that they have minute means.
        recent_ms = end_ms - 2 * HOUR_MS
        periods = (
            range(end_ms - history_ms, recent_ms, 5 * MINUTE_MS),
            range(recent_ms, now_ms, 30 * SECOND_MS),
        )
        await _preload(service, rig, seed, *periods)
        page = Page(rig.station, cast(Processor, service.processor), truth)
        await together(service.run(), rig.run(), page.run(), _show(service, station, truth, page))


async def _show(service: Service, station: Station, truth: Truth, page: Page) -> NoReturn:
    console = Console(highlight=False)
    processor = cast(Processor, service.processor)
    # Until the history is through, the factors would be those of a part of it.
    preloaded = False

    async def screen() -> Screen:
        nonlocal preloaded
        now_ms = SystemClock().now_ms()
        backlog = sum(acquirer.sender.backlog for acquirer in service.acquirers)
        preloaded = preloaded or (not backlog and await processor.has_newest())
        increments, windows = await processor.store.run(_newest, processor, station)
        influx = processor.feed and (processor.feed.fault.text or f"{station.influx}")
        return Screen(
            now_ms,
            [
                InstrumentState(session.instrument, session.latest, session.fault.text)
                for acquirer in service.acquirers
                for session in acquirer.sessions
            ],
            increments if preloaded else None,
            windows if preloaded else [],
            truth,
            f"MQTT {service.broker}" + f", InfluxDB {influx}" * bool(influx),
            page.address,
        )

    if not console.is_terminal:
        console.print(f"Live page: {page.address}")
        while True:
            await asyncio.sleep(1)
            if (current := await screen()).windows:
                console.print(draw(current), "")
                await asyncio.sleep(_PLAIN_SCREEN_S)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(draw(await screen()), refresh=True)
            await asyncio.sleep(0.5)


def _newest(processor: Processor, station: Station) -> tuple[Increments | None, list[Factors]]:
    street, own = next(iter(station.streets.items()))
    store, rolling = processor.store, processor.rolling
    tracks = (
        rolling.factors_track(street, w, own.methods[0]) for w in station.analysis.windows_ms[:2]
    )
    windows = list(map(store.newest, tracks))
    increments = cast(Increments | None, store.newest(rolling.increments_track(street)))
    return increments, [window for window in windows if isinstance(window, Factors)]
