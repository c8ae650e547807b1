"""Takes a running, simulated station through days in seconds, without skipping a byte."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from kerbwatch.config.sizer import Scanning, SizerSettings
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.processor.rolling import GRACE_MS
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import woken
from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig

_PATIENCE_S = 30
_LOOK_S = 0.05
_LOOK_MS = 30_000  # at a scanning sizer's counts


class Stalled(Exception):
    """A part of the station has stopped answering."""


def at_a_slower_pace(instrument: Instrument, reading_ms: int, scan_ms: int) -> Instrument:
    """Fewer readings and scans, so that hours take seconds."""
    settings = instrument.settings
    if not isinstance(settings, SizerSettings):
        return replace(instrument, interval_ms=reading_ms)
    if isinstance(settings.sweep, Scanning):
        settings = replace(settings, sweep=replace(settings.sweep, look_ms=_LOOK_MS))
    return replace(instrument, interval_ms=scan_ms, settings=settings)


async def fast_forward(service: Service, rig: Rig, clock: SteppedClock, until_ms: int) -> None:
    """Moves the clock from one thing that is due to the next, and waits until each is done.

    So a slow computer takes longer, but gets the same numbers. What is due at `until_ms` is left.
    """
    sessions = [session for acquirer in service.acquirers for session in acquirer.sessions]
    streams = [session for session in sessions if driver_for(session.instrument).streams]
    sleepers = len(rig.speakers) + len(sessions) - len(streams)
    await _until(lambda: all(session.listening for session in sessions), "the instruments")
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(_PATIENCE_S) as patience:
            while (time_ms := await clock.next_alarm_ms(sleepers)) < until_ms:
                patience.reschedule(loop.time() + _PATIENCE_S)
                clock.set(time_ms)
                for session in (s for s in streams if time_ms % s.instrument.interval_ms == 0):
                    while session.heard_ms < time_ms:
                        await woken(session.delivered, None)
    except TimeoutError:
        troubled = [session.instrument.name for session in sessions if session.fault.text]
        raise Stalled(f"gave up waiting for the instruments {troubled}") from None


async def catch_up(service: Service, clock: SteppedClock, end_ms: int) -> None:
    """Closes the last interval, and waits until every result has been passed on."""
    clock.set(end_ms + GRACE_MS, wake=False)
    for acquirer in service.acquirers:
        await acquirer.commit()
    while backlog := sum(one.sender.backlog for one in service.acquirers):
        await _until(lambda: sum(a.sender.backlog for a in service.acquirers) < backlog, "receipts")
    processor = service.processor
    troubled_s = 0.0
    while processor and not await processor.is_current():
        await asyncio.sleep(_LOOK_S)
        trouble = processor.broker_fault.text or (processor.feed and processor.feed.fault.text)
        troubled_s = troubled_s + _LOOK_S if trouble else 0
        if troubled_s > _PATIENCE_S / 3:
            raise Stalled(f"the results could not be passed on: {trouble}")


async def _until(condition: Callable[[], bool], waiting_for: str) -> None:
    for _ in range(round(_PATIENCE_S / _LOOK_S)):
        if condition():
            return
        await asyncio.sleep(_LOOK_S)
    raise Stalled(f"gave up waiting for {waiting_for}")
