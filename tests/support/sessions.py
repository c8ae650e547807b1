"""The real drivers and transports against the simulators, over ptys and loopback sockets."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

from kerbwatch.daemon.tasks import run_until_first_ends, wait_and_clear
from kerbwatch.drivers.links.shared_line import shared_lines
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model.readings import Reading
from kerbwatch.simulation.rig import Rig
from tests.support.stations import make_station
from tests.support.waiting import eventually

NOON_MS = 1_207_224_000_000
# The rig keeps the kind of transport and replaces the address, so none of these is opened.
TRANSPORTS = {
    "serial": "/dev/absent",
    "tcp": "tcp://127.0.0.1:9",
    "visa-serial": "ASRL/dev/absent::INSTR",
    "visa-socket": "TCPIP::127.0.0.1::9::SOCKET",
}


@asynccontextmanager
async def running(tmp_path, clock, **instruments):
    """Run a session for each of these station-file tables, against its simulator."""
    with Rig(make_station(tmp_path, instruments), ["kerb"], clock) as rig:
        async with running_sessions(list(rig.station.instruments.values()), clock, rig) as bench:
            yield bench


@asynccontextmanager
async def running_sessions(instruments, clock, rig=None):
    """Run a session for each instrument, and yield an object that collects what they deliver."""
    bench = SimpleNamespace(rig=rig, clock=clock, sessions={}, readings={}, raw=[], others=[])
    lines = shared_lines(instruments)
    for instrument in instruments:
        name = instrument.name
        bench.readings[name] = []

        def deliver(output, name=name):
            (bench.readings[name] if isinstance(output, Reading) else bench.others).append(output)

        bench.sessions[name] = Session(
            instrument,
            clock,
            lambda *record: bench.raw.append(record),
            deliver,
            shared=lines.get(name),
        )
    simulators = [rig.run()] if rig else []
    task = asyncio.create_task(
        run_until_first_ends(*simulators, *(s.run() for s in bench.sessions.values()))
    )
    bench.stop = task.cancel
    try:
        await eventually(lambda: all(s.is_connected for s in bench.sessions.values()), "links")
        yield bench
    finally:
        task.cancel()
        await asyncio.wait([task])


async def next_slot(bench, name="it"):
    """Move the clock on by one interval, and wait until the instrument has answered."""
    session = bench.sessions[name]
    time_ms = bench.clock.now_ms() + session.instrument.interval_ms
    bench.clock.set(time_ms)
    async with asyncio.timeout(20):
        while session.answered_ms < time_ms:
            await wait_and_clear(session.answered, None)


async def next_reading(bench, name="it"):
    """Move the clock on until the instrument gives a new reading, and return that."""
    count = len(bench.readings[name])
    while len(bench.readings[name]) == count:
        await next_slot(bench, name)
    return bench.readings[name][-1]
