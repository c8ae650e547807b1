"""Acquirers and processors that run in the test's own event loop."""

import asyncio
import json
from contextlib import asynccontextmanager, closing

import aiomqtt

from kerbwatch.daemon.acquirer.acquirer import Acquirer
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.model.readings import Series
from kerbwatch.simulation.clock import SteppedClock
from tests.support.times import HOUR, T0
from tests.support.waiting import eventually

CLOCK = SteppedClock(T0 + 12 * HOUR + 60_000)


@asynccontextmanager
async def running(station, site=None, clock=CLOCK, broker=None):
    """Run a site's acquirer, or the processor if no site is given, and yield it."""
    broker = broker or station.broker_for(site)
    role = Acquirer(station, site, broker, clock) if site else Processor(station, broker, clock)
    with closing(role):
        task = asyncio.create_task(role.run())
        try:
            yield role
            assert not task.done(), task.exception()
        finally:
            task.cancel()
            await asyncio.wait([task])


@asynccontextmanager
async def listening(station, topic):
    """Yield an MQTT client that is subscribed to one of the station's topics."""
    async with aiomqtt.Client(station.broker.host, station.broker.port) as client:
        await client.subscribe(f"kerbwatch/v1/{station.namespace}/{station.name}/{topic}", qos=1)
        yield client


async def next_payload(client):
    return json.loads((await anext(client.messages)).payload)


async def journal(acquirer, hours, **values):
    """Append one block to the journal for each hour after T0, with these values."""
    for hour in hours:
        columns = {name: [value] for name, value in (values or {"nox": 1.0}).items()}
        await acquirer.append([Series("it", HOUR, [T0 + hour * HOUR], columns, [()])], [])


async def delivered(*acquirers):
    """Wait until the acquirers have a receipt for every block."""
    await eventually(lambda: not any(one.sender.backlog for one in acquirers), "receipts")


async def stored_hours(processor):
    """Return the time of each reading in the store, in hours after T0."""
    rows = await processor.store.run(lambda: list(processor.store.readings_after(0)))
    return sorted((time_ms - T0) // HOUR for *_, series in rows for time_ms in series.time_ms)
