"""A cabin's backlog through Mosquitto into InfluxDB, beside Telegraf's `mqtt_consumer`."""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import telegraf
from benchmarks.pipelines import (
    Backlog,
    Pipeline,
    kerbwatch_pipeline,
    persistent_broker,
    telegraf_pipeline,
)
from benchmarks.rows import Row, beside, cpu_s, resident_mb
from kerbwatch.model.time import HOUR_MS, floor_to
from tests.support.links import Link
from tests.support.servers import DIRECT, Influxd, query

HOURS, ROUNDS, LINK_HOURS = 12, 3, 1
_LONGEST_S = 600
_FASTER = "at least as fast"
MakePipeline = Callable[..., Pipeline]


class Delivery(NamedTuple):
    per_s: float
    cpu_us: float  # for each reading, of sender, broker and consumer
    influxdb_cpu_us: float
    sender_mb: float
    broker_mb: float
    consumer_mb: float


async def wait_for_all(pipeline: Pipeline, backlog: Backlog) -> float:
    """Return the monotonic time at which InfluxDB had every reading.

    Counting them often would cost InfluxDB more than the writing does. So this waits for the last
    one, and then counts.
    """
    deadline = time.monotonic() + _LONGEST_S
    last = f"SELECT wind_speed FROM reading WHERE time = {backlog.to_ms - 50}ms"
    while True:
        if await pipeline.rows(last):
            seen_at = time.monotonic()
            if await pipeline.count() == backlog.count:
                return seen_at
        assert time.monotonic() < deadline, "readings were lost"
        await asyncio.sleep(0.1)


async def wait_until_idle(pid: int) -> None:
    """The processor may still be working out means, and their CPU time is to count too."""
    before_s = -1.0
    while (now_s := cpu_s(pid)) - before_s > 0.05:
        before_s = now_s
        await asyncio.sleep(0.6)


@asynccontextmanager
async def ready_to_send(
    folder: Path, make: MakePipeline, backlog: Backlog, through_link: bool
) -> AsyncIterator[tuple[Pipeline, Link, list[int]]]:
    """Start new servers and the consumer. Yield the pids of the broker and InfluxDB too."""
    with TemporaryDirectory(dir=folder) as name:
        folder = Path(name)
        with persistent_broker(folder) as broker, Influxd(folder) as influxd:
            async with Link(broker.port) as link:
                ports = (link.port if through_link else broker.port), broker.port
                with make(folder, backlog, ports, influxd.empty()) as pipeline:
                    await pipeline.start_consumer()
                    yield pipeline, link, [broker.process.pid, influxd.process.pid]


async def deliver(folder: Path, make: MakePipeline, backlog: Backlog) -> Delivery:
    """The time and the CPU count from when the sender has started."""
    async with ready_to_send(folder, make, backlog, False) as (pipeline, _, (broker, influxd)):
        await pipeline.start_sender()
        pids = pipeline.sender.process.pid, broker, pipeline.consumer.process.pid
        began, before_s, influxd_s = time.monotonic(), sum(map(cpu_s, pids)), cpu_s(influxd)
        seconds = await wait_for_all(pipeline, backlog) - began
        await wait_until_idle(pipeline.consumer.process.pid)
        used_s = sum(map(cpu_s, pids)) - before_s, cpu_s(influxd) - influxd_s
        await pipeline.check_values(backlog)
        return Delivery(
            backlog.count / seconds,
            *(1e6 * one_s / backlog.count for one_s in used_s),
            *(resident_mb(pid, "VmHWM") for pid in pids),
        )


async def link_bytes(folder: Path, make: MakePipeline, backlog: Backlog) -> float:
    """Return the bytes of MQTT for each reading, both ways between the cabin and the broker."""
    async with ready_to_send(folder, make, backlog, True) as (pipeline, link, _):
        await pipeline.start_sender()
        await wait_for_all(pipeline, backlog)
        return sum(link.carried.values()) / backlog.count


def influxdb_rate(folder: Path, backlog: Backlog) -> float:
    """Return the lines per second that InfluxDB takes when they are ready-made."""
    lines = backlog.lines
    batches = ["\n".join(lines[at : at + 10_000]).encode() for at in range(0, len(lines), 10_000)]
    with Influxd(folder) as influxd:
        influx = influxd.empty()
        query(influx, f"CREATE DATABASE {influx.database}")
        began = time.monotonic()
        for batch in batches:
            DIRECT.open(f"{influx.url}/write?db={influx.database}", batch).close()
        return len(lines) / (time.monotonic() - began)


def medians(deliveries: list[Delivery]) -> Delivery:
    return Delivery(*map(statistics.median, zip(*deliveries, strict=True)))


def rows_beside_telegraf(ours: list[Delivery], theirs: list[Delivery]) -> Iterator[Row]:
    own, peer = medians(ours), medians(theirs)
    ratios = [one.per_s / other.per_s for one, other in zip(ours, theirs, strict=True)]
    found = beside(own.per_s, "Telegraf", peer.per_s, "{:,.0f} readings/s")
    found += f" ({min(ratios):.2f} to {max(ratios):.2f} by round)"
    yield Row("Delivery", found, _FASTER, own.per_s >= peer.per_s)
    for work, figure, form in (
        ("CPU a reading, of sender, broker and consumer", "cpu_us", "{:.1f} µs"),
        ("CPU a reading, of InfluxDB", "influxdb_cpu_us", "{:.1f} µs"),
        ("peak memory of the sender", "sender_mb", "{:.0f} MB"),
        ("peak memory of the broker", "broker_mb", "{:.0f} MB"),
        ("peak memory of the consumer", "consumer_mb", "{:.0f} MB"),
    ):
        found = beside(getattr(own, figure), "Telegraf", getattr(peer, figure), form)
        yield Row(f"Delivery, {work}", found)


def link_rows(folder: Path, end_ms: int) -> Iterator[Row]:
    backlog = Backlog(folder / "short", end_ms - LINK_HOURS * HOUR_MS, end_ms)
    peer = asyncio.run(link_bytes(folder, telegraf_pipeline, backlog))
    for work, metered in (("link", False), ("link, with `metered`", True)):
        own = asyncio.run(link_bytes(folder, partial(kerbwatch_pipeline, metered=metered), backlog))
        yield Row(f"Delivery, {work}", beside(own, "Telegraf", peer, "{:.1f} B a reading"))


def measure(folder: Path) -> Iterator[Row]:
    why_missing, end_ms = telegraf.why_missing(), floor_to(int(time.time()) * 1000, HOUR_MS)
    backlog = Backlog(folder / "long", end_ms - HOURS * HOUR_MS, end_ms)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(asyncio.run(deliver(folder, kerbwatch_pipeline, backlog)))
        if not why_missing:
            theirs.append(asyncio.run(deliver(folder, telegraf_pipeline, backlog)))
    if why_missing:
        yield Row.skipped("Delivery, beside Telegraf", why_missing, _FASTER)
    else:
        yield from rows_beside_telegraf(ours, theirs)
        yield from link_rows(folder, end_ms)
    own, most = medians(ours).per_s, influxdb_rate(folder, backlog)
    found = beside(own, "InfluxDB alone", most, "{:,.0f} readings/s")
    yield Row("Delivery, beside InfluxDB alone", found, "at least 0.25×", own >= most / 4)
