"""The readings that kerbwatch and Telegraf lose in the same kills and outages.

Both deliver the same backlog at once, through one broker into one InfluxDB, so that each fault
strikes both at the same moment. Each has a link of its own, slowed so that they keep pace.
"""

import asyncio
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

from benchmarks import telegraf
from benchmarks.delivery import MakePipeline, link_bytes
from benchmarks.pipelines import (
    Backlog,
    Pipeline,
    kerbwatch_pipeline,
    persistent_broker,
    telegraf_pipeline,
)
from benchmarks.rows import Row
from kerbwatch.model.time import HOUR_MS, floor_to
from tests.support.links import Link
from tests.support.servers import Influxd
from tests.support.waiting import eventually

HOURS, SENDING_S, OUTAGE_S = 1, 5, 2
STALLED_S = 25  # a processor that starts after a crash may wait 12 s to be sure that it is alone
# The parts that fail, in order. Those of one step fail together, and all return after the last.
FAULTS = {
    "consumer killed": [("consumer",)],
    "broker killed": [("broker",)],
    "InfluxDB killed": [("InfluxDB",)],
    "link drops all bytes": [("link",)],
    "InfluxDB killed, then broker and consumer": [("InfluxDB",), ("broker", "consumer")],
}
# The broker saves its queue after every change. That is slow, and loses the least.
_SAVE_OFTEN = "autosave_on_changes true\nautosave_interval 1"


class Outcome(NamedTuple):
    lost: int
    stalled: int  # readings that arrived only after the consumer was restarted by hand

    def __str__(self) -> str:
        remark = f", but {self.stalled:,} waited until it was restarted" if self.stalled else ""
        return f"{self.lost:,} lost{remark}"


async def final_count(pipeline: Pipeline, backlog: Backlog) -> int:
    """Return the number of readings in InfluxDB, once it has all or no more are coming."""
    count, changed_at = 0, time.monotonic()
    while count < backlog.count and time.monotonic() - changed_at < STALLED_S:
        await asyncio.sleep(0.25)
        if (latest := await pipeline.count()) != count:
            count, changed_at = latest, time.monotonic()
    return count


async def outcome_of(pipeline: Pipeline, backlog: Backlog) -> Outcome:
    """What a restart of the consumer still brings was not lost."""
    unaided = count = await final_count(pipeline, backlog)
    if count < backlog.count:
        await asyncio.to_thread(pipeline.consumer.stop)
        pipeline.consumer.start()
        count = await final_count(pipeline, backlog)
    if count == backlog.count:
        await pipeline.check_values(backlog)
    return Outcome(backlog.count - count, count - unaided)


async def with_fault(
    folder: Path,
    backlog: Backlog,
    link_rates: dict[MakePipeline, float],
    steps: Sequence[Sequence[str]],
) -> list[Outcome]:
    folder.mkdir()
    async with AsyncExitStack() as stack:
        broker = stack.enter_context(persistent_broker(folder, _SAVE_OFTEN))
        influxd = stack.enter_context(Influxd(folder))
        links, pipelines = [], []
        for make, bytes_per_s in link_rates.items():
            links.append(await stack.enter_async_context(Link(broker.port, bytes_per_s)))
            ports = links[-1].port, broker.port
            pipelines.append(stack.enter_context(make(folder, backlog, ports, influxd.empty())))
        await asyncio.gather(*(one.start_consumer() for one in pipelines))
        for one in pipelines:
            await one.start_sender()

        async def are_under_way() -> bool:
            counts = [await one.count() for one in pipelines]
            assert max(counts) < 0.9 * backlog.count, "the fault would come too late"
            return min(counts) > 0.1 * backlog.count

        def fail(part: str) -> None:
            if part == "consumer":
                for one in pipelines:
                    one.consumer.stop(signal.SIGKILL)
            elif part == "link":
                for link in links:
                    link.set("dead")
            else:
                {"broker": broker, "InfluxDB": influxd}[part].kill()

        await eventually(are_under_way, "the first readings")
        for parts in steps:
            for part in parts:
                fail(part)
            await asyncio.sleep(OUTAGE_S)
        for server in (influxd, broker):
            if server.process.poll() is not None:
                await asyncio.to_thread(server.start)
        for one, link in zip(pipelines, links, strict=True):
            if link.state != "up":
                link.set("up")
            if any("consumer" in parts for parts in steps):
                one.consumer.start()
        return await asyncio.gather(*(outcome_of(one, backlog) for one in pipelines))


def measure(folder: Path) -> Iterator[Row]:
    why_missing, end_ms = telegraf.why_missing(), floor_to(int(time.time()) * 1000, HOUR_MS)
    backlog = Backlog(folder / "backlog", end_ms - HOURS * HOUR_MS, end_ms)
    makers: list[MakePipeline] = [kerbwatch_pipeline]
    if why_missing:
        yield Row.skipped("Outages, beside Telegraf", why_missing, "")
    else:
        makers.append(telegraf_pipeline)
    link_rates = {
        make: asyncio.run(link_bytes(folder, make, backlog)) * backlog.count / SENDING_S
        for make in makers
    }
    for number, (name, steps) in enumerate(FAULTS.items()):
        own, *peers = asyncio.run(with_fault(folder / str(number), backlog, link_rates, steps))
        found = f"of {backlog.count:,} readings {own}" + "".join(f"; Telegraf {p}" for p in peers)
        yield Row(f"Outage: {name}", found, "none lost, unaided", own == (0, 0))
