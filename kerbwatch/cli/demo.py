"""`kerbwatch demo`: the station of `kerbwatch init`, simulated, in a folder that is thrown away."""

import asyncio
import logging
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn, cast

from rich.console import Console
from rich.live import Live

from kerbwatch.cli.fast_forward import Stalled, catch_up, fast_forward
from kerbwatch.cli.inputs import station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.servers import influx_from_url
from kerbwatch.config.shipped import station_template
from kerbwatch.config.sizer import Scanning, SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.processor import Processor
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import together
from kerbwatch.model.errors import InputError
from kerbwatch.model.results import Factors, Increments
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, floor_to, iso, label, to_ms
from kerbwatch.processing.increments import mean_increments
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.history import history
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Street
from kerbwatch.simulation.truth import true_factor
from kerbwatch.views.terminal import InstrumentState, Screen, draw
from kerbwatch.views.text import Summary, as_json, as_text

log = logging.getLogger("kerbwatch")

# Thursday to Saturday of the Copenhagen campaign. The dates are fixed so that a seed repeats.
_ONCE_START_MS = to_ms(datetime(2008, 4, 3, tzinfo=UTC))
_ONCE_DAYS = 3
_ONCE_READING_MS = 2 * MINUTE_MS
_ONCE_SCAN_MS = {"smps": 15 * MINUTE_MS, "dmps": 30 * MINUTE_MS}
_HISTORY_MS = 7 * DAY_MS
_PLAIN_SCREEN_S = 10  # between screens, when they go to a file or pipe


def main(arguments: Namespace) -> int:
    if arguments.json and not arguments.once:
        raise InputError("--json prints the results of a finished run; add --once")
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
            summary = run_until_signalled(_once(station, arguments.seed))
        except Stalled as error:
            log.error("%s", error)
            return 1
    if summary is None:
        raise KeyboardInterrupt
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0


def _with_truth(
    station: Station, seed: int, from_ms: int, to_ms: int
) -> tuple[Station, Callable[[str], float]]:
    """The street's true factors. The station is told the one for NOx, the method's input."""
    fleet = Street(seed, station.timezone).fleet_factors(from_ms / 1000, to_ms / 1000)
    streets = {name: replace(s, ef_nox_g_km=fleet["nox"]) for name, s in station.streets.items()}
    settings = (one.settings for one in station.instruments.values())
    sizers = [one.sizer for one in settings if isinstance(one, SizerSettings)]
    low_nm = max(sizer.grid.edges_nm[0] for sizer in sizers)
    high_nm = min(sizer.grid.edges_nm[-1] for sizer in sizers)
    per_decade = min(sizer.per_decade for sizer in sizers)
    return replace(station, streets=streets), lambda name: true_factor(
        fleet, name, (low_nm, high_nm), per_decade
    )


def _at_a_slower_pace(instrument: Instrument) -> Instrument:
    """Fewer readings and scans, so that three days fit into half a minute."""
    settings = instrument.settings
    if not isinstance(settings, SizerSettings):
        return replace(instrument, interval_ms=_ONCE_READING_MS)
    if isinstance(settings.sweep, Scanning):
        settings = replace(settings, sweep=replace(settings.sweep, look_ms=30 * SECOND_MS))
    return replace(instrument, interval_ms=_ONCE_SCAN_MS[instrument.model.name], settings=settings)


async def _once(station: Station, seed: int) -> Summary:
    start_ms, end_ms = _ONCE_START_MS, _ONCE_START_MS + _ONCE_DAYS * DAY_MS
    station, truth = _with_truth(station, seed, start_ms, end_ms)
    station = replace(
        station,
        instruments={name: _at_a_slower_pace(one) for name, one in station.instruments.items()},
        analysis=replace(station.analysis, windows_ms=(end_ms - start_ms,)),
    )
    clock = SteppedClock(start_ms - 1)
    sites = list(station.sites)
    (street,) = station.streets.values()
    progress = Console(stderr=True, highlight=False)

    async def campaign(service: Service) -> Summary:
        for day in range(1, _ONCE_DAYS + 1):
            progress.print(f"simulating day {day} of {_ONCE_DAYS}")
            await fast_forward(service, rig, clock, start_ms + day * DAY_MS)
        await catch_up(service, clock, end_ms)
        processor = cast(Processor, service.processor)
        _, (factors,) = await processor.store.run(_newest, processor, station)
        increments = await processor.store.run(
            processor.rolling.stored_increments, street.name, start_ms, end_ms
        )
        first_time, end = iso(start_ms), iso(end_ms)
        return Summary(
            f"SIMULATED: {first_time} to {end}, intervals of {label(factors.interval_ms)},"
            f" wind from {street.sector}, NOx factor {street.ef_nox_g_km:.3g} g/km",
            mean_increments(*increments),
            factors.factors,
            factors.withheld,
            {
                "simulated": True,
                "seed": seed,
                "start": first_time,
                "end": end,
                "interval_ms": factors.interval_ms,
                "wind_sector": str(street.sector),
                "ef_nox_g_km": street.ef_nox_g_km,
            },
            truth=truth,
        )

    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        return cast(Summary, await together(service.run(), rig.run(), campaign(service)))


async def _live(station: Station, seed: int) -> None:
    clock = SystemClock()
    now_ms = clock.now_ms()
    end_ms = floor_to(now_ms, station.analysis.interval_ms)
    station, truth = _with_truth(station, seed, end_ms - _HISTORY_MS, end_ms)
    sites = list(station.sites)
    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        # The last hours are finer, so that they have minute means.
        recent_ms = end_ms - 2 * HOUR_MS
        periods = (
            range(end_ms - _HISTORY_MS, recent_ms, 5 * MINUTE_MS),
            range(recent_ms, now_ms, 30 * SECOND_MS),
        )
        for acquirer in service.acquirers:
            for times_ms in periods:
                await acquirer.append(history(rig.street, station, acquirer.site, times_ms), [])
        await together(service.run(), rig.run(), _show(service, station, truth))


async def _show(service: Service, station: Station, truth: Callable[[str], float]) -> NoReturn:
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
            f"MQTT {service.broker}, {backlog} blocks on their way. InfluxDB: {influx or 'none'}",
        )

    if not console.is_terminal:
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
    (street,) = station.streets
    store, rolling = processor.store, processor.rolling
    windows = [store.newest(rolling.factors_track(street, w)) for w in station.analysis.windows_ms]
    increments = cast(Increments | None, store.newest(rolling.increments_track(street)))
    return increments, [window for window in windows if isinstance(window, Factors)]
