"""One processor with 100 streets of the `street` design at real rates, beside one with 10."""

import asyncio
import random
import re
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import aiomqtt
import msgspec
from msgspec import structs

from benchmarks import closing as past
from benchmarks.inversion import scans
from benchmarks.journals import COMMIT_MS
from benchmarks.rows import Row, cpu_s, resident_mb
from kerbwatch.config.shipped import station_template
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.health.health import not_running_status
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.processor.rolling import Rolling
from kerbwatch.daemon.store.store import Store, store_path
from kerbwatch.model.readings import Series
from kerbwatch.model.time import floor_to
from tests.support.servers import HOST, Influxd, Mosquitto, query
from tests.support.stations import KerbwatchProcess, load
from tests.support.waiting import eventually

STEADY_S, MOST_DELAY_S = 30, 20  # after which an acquirer raises an alarm


class Load(NamedTuple):
    share: float  # of a core
    mb: float
    closing_s: float
    worst_delay_s: float
    readings: int
    lost: int


def network(folder: Path, streets: int, more: str) -> Path:
    """Write the design's station file with its sites, street and instruments repeated."""
    text = re.sub(r"(?m)\s*#.*$", "", station_template("street").read_text())
    tables = re.split(r"(?m)^(?=\[)", text)
    repeated = "\n".join(
        table for table in tables if table.startswith(("[sites", "[streets", "[instruments"))
    )
    repeated = re.sub(
        r'(?m)(^\[\w+\.|site = "|sites = \["|, ")(?=kerb|roof|main|traffic)', r"\1s@-", repeated
    )
    repeated = re.sub(r"(?m)^role = .*", r'\g<0>\ncomputer = "@"', repeated).replace(
        ".invalid", "-@.invalid"
    )
    shared = (table for table in tables if table.startswith(("[station", "[analysis")))
    path = folder / "station.toml"
    path.write_text(
        "\n".join([*shared, more, *(repeated.replace("@", str(n)) for n in range(streets))])
    )
    return path


def copy_28_days_of_means(station: Station, one_street: Path) -> None:
    """Give every street the stored means of one, as if they were already passed on."""
    with closing(Store(store_path(station))) as store:
        store.transact(Rolling(store, station).adopt_settings)
        store.sql.execute("ATTACH ? AS one", (str(one_street),))
        for prefix in (name.removesuffix("main") for name in station.streets):
            store.sql.execute(
                "INSERT INTO results (stage, place, source, length_ms, time_ms, result, retracted)"
                " SELECT stage, ?1 || place, ?1 || source, length_ms, time_ms, result, ''"
                " FROM one.results WHERE stage = 1 AND length_ms = ?2",
                (prefix, station.analysis.interval_ms),
            )
            sources = "SELECT ?1 || site, ?1 || instrument, reach, span_ms FROM one.sources"
            store.sql.execute(f"INSERT INTO sources {sources}", (prefix,))
        for cursor in ("results to MQTT", f"results to {station.influx}"):
            store.set_value(cursor, store.last_id("results"))
        store.sql.commit()


class CabinMonitor:
    """Sends what each site's acquirer would, and times the receipts. It never sends again."""

    def __init__(self, station: Station) -> None:
        self._station, self._scan, self._rng = station, next(scans())[0], random.Random(0)
        self._instruments = {site: station.instruments_at(site) for site in station.sites}
        self.waiting: dict[str, dict[int, float]] = {site: {} for site in station.sites}
        self.readings, self.worst_delay_s = 0, 0.0

    async def send(self, client: aiomqtt.Client, site: str) -> None:
        station, offset_ms = self._station, self._rng.randrange(300_000)
        status = structs.replace(
            not_running_status(station, site, ""), running=True, problems=[], steady_ms=0
        )
        start_ms = round(time.time() * 1000) + offset_ms % COMMIT_MS
        for number, from_ms in enumerate(range(start_ms, 2**53, COMMIT_MS), 1):
            await asyncio.sleep((from_ms + COMMIT_MS) / 1000 - time.time())
            block = messages.Block(1, False, site, "journal", number, 1)
            for one in self._instruments[site]:
                first_ms = from_ms + (offset_ms - from_ms) % one.interval_ms
                times = list(range(first_ms, from_ms + COMMIT_MS, one.interval_ms))
                self.readings += len(times)
                if times and isinstance(one.settings, SizerSettings):
                    moved = {
                        "instrument": one.name,
                        "time_ms": times[0],
                        "span_ms": one.interval_ms,
                    }
                    block.scans.append(structs.replace(self._scan, **moved))
                elif times:
                    values = {
                        q: [round(self._rng.uniform(1, 9), 3) for _ in times]
                        for q in one.quantities
                    }
                    block.series.append(
                        Series(one.name, one.interval_ms, times, values, [()] * len(times))
                    )
            self.waiting[site][number] = time.monotonic()
            await client.publish(messages.blocks_topic(station, site), msgspec.json.encode(block))
            if (number + offset_ms) % 12 == 0:
                await client.publish(
                    messages.status_topic(station, site), msgspec.json.encode(status)
                )

    async def receive_receipts(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            sent_at = self.waiting[messages.site_of(message.topic.value) or ""]
            receipt = msgspec.json.decode(message.payload)["number"]
            for number in [number for number in sent_at if number <= receipt]:
                self.worst_delay_s = max(self.worst_delay_s, time.monotonic() - sent_at.pop(number))


async def under_load(station: Station, pid: int) -> Load:
    """Feed a running processor until it has closed an interval, and measure what that costs."""
    cabins, influx = CabinMonitor(station), station.influx
    assert station.broker

    async def count(what: str) -> int:
        return sum(
            row["count"]
            for row in await asyncio.to_thread(query, influx, f"SELECT count(valid) FROM {what}")
        )

    async with aiomqtt.Client(HOST, station.broker.port) as client:
        client.pending_calls_threshold = 10**6
        await client.subscribe(messages.receipts_topic(station, "+", "+"))
        receiving = asyncio.create_task(cabins.receive_receipts(client))
        sending = asyncio.gather(*(cabins.send(client, site) for site in station.sites))
        began, before_s = time.monotonic(), cpu_s(pid)
        # A processor closes the latest interval when it starts.
        closed = "factor WHERE quantity = 'pn' AND fleet = 'all' AND method = 'nox-tracer'"
        while await count(closed) < len(station.streets) * len(station.analysis.windows_ms):
            await asyncio.sleep(1)
        closing_s, closed_s = time.monotonic() - began, cpu_s(pid)
        await asyncio.sleep(STEADY_S)
        steady = (cpu_s(pid) - closed_s) / STEADY_S
        sending.cancel()
        await asyncio.gather(sending, return_exceptions=True)
        await asyncio.sleep(3)
        receiving.cancel()
    share = steady + (closed_s - before_s - steady * closing_s) / (
        station.analysis.interval_ms / 1000
    )
    lost = cabins.readings - await count("reading")
    return Load(
        share, resident_mb(pid, "VmHWM"), closing_s, cabins.worst_delay_s, cabins.readings, lost
    )


def with_streets(folder: Path, streets: int, mosquitto: Mosquitto, influxd: Influxd) -> Load:
    subfolder = folder / str(streets)
    subfolder.mkdir()
    influx = Influx(influxd.url, f"streets{streets}")
    servers = f'[broker]\nhost = "{HOST}"\nport = {mosquitto.port}\n'
    servers += f'[influxdb]\nurl = "{influx.url}"\ndatabase = "{influx.database}"'
    path = network(subfolder, streets, servers)
    station = load(path)
    copy_28_days_of_means(station, folder / "one.sqlite")

    async def run() -> Load:
        with KerbwatchProcess(subfolder / "log", "run", path, "--only", "process") as processor:
            await eventually(lambda: "created the database" in processor.output, "the processor")
            await asyncio.sleep(2)
            return await under_load(station, processor.process.pid)

    return asyncio.run(run())


def measure(folder: Path) -> Iterator[Row]:
    now_ms = floor_to(round(time.time() * 1000), past.street().analysis.interval_ms)
    past.with_28_days(folder / "one.sqlite", now_ms)
    with Mosquitto(folder) as mosquitto, Influxd(folder) as influxd:
        few, many = (with_streets(folder, streets, mosquitto, influxd) for streets in (10, 100))
    found = (
        f"{many.lost} of {many.readings} readings missing; an interval closed in"
        f" {many.closing_s:.0f} s; slowest receipt {many.worst_delay_s:.1f} s"
    )
    keeps_up = not many.lost and many.closing_s < 900 and many.worst_delay_s < MOST_DELAY_S
    yield Row("100 streets", found, "keeps up", keeps_up)
    found = f"{many.share:.0%} of a core; 10 streets {few.share:.1%}: {many.share / few.share:.1f}×"
    yield Row("100 streets, CPU", found, "at most 12×", many.share <= 12 * few.share)
    found = f"{many.mb:.0f} MB; 10 streets {few.mb:.0f} MB: {many.mb / few.mb:.1f}×"
    yield Row("100 streets, memory", found, "at most 12×", many.mb <= 12 * few.mb)
