"""Takes a running, simulated station through days in seconds, without skipping a byte."""

import asyncio
from collections.abc import Callable

from kerbwatch.daemon.rolling import GRACE_MS
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import woken
from kerbwatch.simulation.clock import SteppedClock

_PATIENCE_S = 30
_LOOK_S = 0.05


class Stalled(Exception):
    """A part of the station has stopped answering."""


async def fast_forward(service: Service, clock: SteppedClock, times_ms: range) -> None:
    """Moves the clock to each time, and waits there until every instrument has given its reading.

    So a slow computer takes longer, but gets the same numbers.
    """
    sessions = [session for acquirer in service.acquirers for session in acquirer.sessions]
    await _until(lambda: all(session.listening for session in sessions), "the instruments")
    for time_ms in times_ms:
        clock.set(time_ms)
        try:
            async with asyncio.timeout(_PATIENCE_S):
                for session in sessions:
                    while session.latest is None or session.latest.time_ms < time_ms:
                        await woken(session.delivered, None)
        except TimeoutError:
            raise Stalled(f'no reading from "{session.instrument.name}"') from None


async def catch_up(service: Service, clock: SteppedClock, end_ms: int) -> None:
    """Closes the last interval, and waits until every result has been passed on."""
    clock.set(end_ms + GRACE_MS, wake=False)
    for acquirer in service.acquirers:
        await acquirer.commit()
    await _until(lambda: not any(one.sender.backlog for one in service.acquirers), "receipts")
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
