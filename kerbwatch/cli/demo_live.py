"""`kerbwatch demo`: a simulated street in real time, on the terminal and the live page."""

import asyncio
from dataclasses import replace
from typing import NoReturn, cast

from rich.console import Console
from rich.live import Live

from kerbwatch.cli.demo_history import add_history, with_true_nox_factors
from kerbwatch.cli.page import Page
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.results import Factors, Increments
from kerbwatch.model.time import HOUR_MS, MINUTE_MS, SECOND_MS, floor_to
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.truth import Truth
from kerbwatch.views.terminal import InstrumentState, Screen, draw

_PLAIN_SCREEN_S = 10  # between screens, when they go to a file or pipe
_WINDOWS_SHOWN = 2


async def run_live(station: Station, seed: int) -> None:
    """Fill the windows with a simulated past, and then run until cancelled."""
    clock, analysis = SystemClock(), station.analysis
    now_ms = clock.now_ms()
    end_ms = floor_to(now_ms, analysis.interval_ms)
    windows_ms = analysis.windows_ms[:_WINDOWS_SHOWN]
    start_ms = end_ms - windows_ms[-1]
    station, truth = with_true_nox_factors(station, seed, start_ms, end_ms)
    if not station.influx:  # nothing would show earlier windows, and a longer one holds no more
        first_ms = floor_to(end_ms, analysis.refit_ms)
        analysis = replace(analysis, first_window_ms=first_ms, windows_ms=windows_ms)
        station = replace(station, analysis=analysis)
    sites = list(station.sites)
    with (
        Rig(station, sites, clock, seed) as rig,
        Service(rig.station, clock, sites, True) as service,
    ):
        # The last hours have more readings, so that they have minute means.
        recent_ms = end_ms - 2 * HOUR_MS
        older = range(start_ms, recent_ms, 5 * MINUTE_MS)
        await add_history(service, rig, seed, older, range(recent_ms, now_ms, 30 * SECOND_MS))
        page = Page(rig.station, cast(Processor, service.processor), truth)
        await run_until_first_ends(
            service.run(), rig.run(), page.run(), _show(service, station, truth, page)
        )


async def _show(service: Service, station: Station, truth: Truth, page: Page) -> NoReturn:
    """Keep the terminal's screen up to date."""
    console = Console(highlight=False)
    processor = cast(Processor, service.processor)
    # Until the whole past is processed, the factors would be those of a part of it.
    has_history = False

    async def current_screen() -> Screen:
        nonlocal has_history
        now_ms = SystemClock().now_ms()
        backlog = sum(acquirer.sender.backlog for acquirer in service.acquirers)
        has_history = has_history or (not backlog and await processor.has_latest_results())
        increments, windows = await processor.store.run(_newest_results, processor, station)
        servers = f"MQTT {service.broker}"
        if processor.feed:
            servers += f", InfluxDB {processor.feed.fault.text or station.influx}"
        instruments = [
            InstrumentState(session.instrument, session.latest, session.fault.text)
            for acquirer in service.acquirers
            for session in acquirer.sessions
        ]
        if not has_history:
            increments, windows = None, []
        return Screen(now_ms, instruments, increments, windows, truth, servers, page.address)

    if not console.is_terminal:
        console.print(f"Live page: {page.address}")
        while True:
            await asyncio.sleep(1)
            screen = await current_screen()
            if screen.windows:
                console.print(draw(screen), "")
                await asyncio.sleep(_PLAIN_SCREEN_S)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(draw(await current_screen()), refresh=True)
            await asyncio.sleep(0.5)


def _newest_results(
    processor: Processor, station: Station
) -> tuple[Increments | None, list[Factors]]:
    """The first street's latest increments, and the latest factors of its first method."""
    street = next(iter(station.streets.values()))
    store, rolling = processor.store, processor.rolling
    windows = [
        store.newest_result(rolling.factors_key(street.name, window_ms, street.methods[0]))
        for window_ms in station.analysis.windows_ms[:_WINDOWS_SHOWN]
    ]
    increments = cast(Increments | None, store.newest_result(rolling.increments_key(street.name)))
    return increments, [window for window in windows if isinstance(window, Factors)]
