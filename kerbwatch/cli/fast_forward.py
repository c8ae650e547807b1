"""Runs a simulated station through days in seconds, with every reading passing its driver."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from kerbwatch.config.sizer import Scanning, SizerSettings
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.processor.rolling import GRACE_MS
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import wait_and_clear
from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig

_TIMEOUT_S = 30
_POLL_INTERVAL_S = 0.05
_SCAN_READ_INTERVAL_MS = 30_000  # between reads of a scanning sizer's counts


class Stalled(Exception):
    """A part of the station has stopped answering."""


def with_longer_intervals(instrument: Instrument, reading_ms: int, scan_ms: int) -> Instrument:
    """Return the instrument with longer intervals, so that there is less to simulate per hour."""
    settings = instrument.settings
    if not isinstance(settings, SizerSettings):
        return replace(instrument, interval_ms=reading_ms)
    if isinstance(settings.sweep, Scanning):
        settings = replace(settings, sweep=replace(settings.sweep, poll_ms=_SCAN_READ_INTERVAL_MS))
    return replace(instrument, interval_ms=scan_ms, settings=settings)


async def fast_forward(service: Service, rig: Rig, clock: SteppedClock, until_ms: int) -> None:
    """Advance the clock to each time at which something is due, and wait until that is done.

    A slow computer therefore takes longer but gets the same numbers. Anything that is due at
    `until_ms` itself is not run. Raises `Stalled` if an instrument stops answering.
    """
    sessions = [session for acquirer in service.acquirers for session in acquirer.sessions]
    streams = [session for session in sessions if driver_for(session.instrument).streams]
    # A step is complete when every simulator and every polled session waits on the clock again.
    sleepers = len(rig.emitters) + len(sessions) - len(streams)
    await _wait_until(lambda: all(session.is_connected for session in sessions), "the instruments")
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(_TIMEOUT_S) as timeout:
            while (time_ms := await clock.next_wakeup_ms(sleepers)) < until_ms:
                timeout.reschedule(loop.time() + _TIMEOUT_S)
                clock.set(time_ms)
                # A streaming session does not wait on the clock, so wait for its reading instead.
                for session in streams:
                    is_due = time_ms % session.instrument.interval_ms == 0
                    while is_due and session.answered_ms < time_ms:
                        await wait_and_clear(session.answered, None)
    except TimeoutError:
        faulty = [session.instrument.name for session in sessions if session.fault.text]
        raise Stalled(f"gave up waiting for the instruments {faulty}") from None


async def catch_up(service: Service, clock: SteppedClock, end_ms: int) -> None:
    """Close the last interval, and wait until every block is stored and every result is sent."""
    clock.set(end_ms + GRACE_MS, wake=False)
    for acquirer in service.acquirers:
        await acquirer.commit()
    # The timeout applies to each receipt, so a long backlog may take as long as it needs.
    while backlog := _backlog(service):
        await _wait_until(lambda: _backlog(service) < backlog, "receipts")
    processor = service.processor
    failing_for_s = 0.0
    while processor and not await processor.is_current():
        await asyncio.sleep(_POLL_INTERVAL_S)
        fault = processor.broker_fault.text or (processor.feed and processor.feed.fault.text)
        failing_for_s = failing_for_s + _POLL_INTERVAL_S if fault else 0
        if failing_for_s > _TIMEOUT_S / 3:
            raise Stalled(f"the results could not be passed on: {fault}")


def _backlog(service: Service) -> int:
    """Return the number of blocks that have no receipt yet."""
    return sum(acquirer.sender.backlog for acquirer in service.acquirers)


async def _wait_until(condition: Callable[[], bool], waiting_for: str) -> None:
    for _ in range(round(_TIMEOUT_S / _POLL_INTERVAL_S)):
        if condition():
            return
        await asyncio.sleep(_POLL_INTERVAL_S)
    raise Stalled(f"gave up waiting for {waiting_for}")
