"""An acquirer with a 20 Hz sonic, a sizer and six analysers."""

import asyncio
import gc
import multiprocessing
import os
import sqlite3
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.journals import COMMIT_MS, fill_journal
from benchmarks.rows import Row, cpu_s, resident_mb
from kerbwatch.cli.fast_forward import fast_forward, with_longer_intervals
from kerbwatch.config.station import Broker, Influx
from kerbwatch.daemon.acquirer.journal import journal_path
from kerbwatch.daemon.acquirer.journal_packs import BLOCKS, PACK_ROWS, UNPACKED_ROWS
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.time import DAY_MS, MINUTE_MS
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from tests.support.servers import Mosquitto
from tests.support.stations import (
    KerbwatchProcess,
    instrument,
    load,
    make_station,
    sizer,
    write_station,
)
from tests.support.waiting import eventually

SECONDS, MONTH_DAYS, MOST_MB = 45, 30, 40
_ANALYSERS = ("tsi-3775", "thermo-42i", "thermo-48i", "thermo-49i", "licor-840", "magee-ae33")
INSTRUMENTS = {
    "sonic": instrument("kerb", "gill-windmaster", interval="50 ms"),
    "sizer": sizer("kerb", "smps", "tsi-3776", "tsi-3080", up_time="40 s", interval="60 s"),
    **{model: instrument("kerb", model) for model in _ANALYSERS},
}


@asynccontextmanager
async def cabin(
    folder: Path, mosquitto: Mosquitto, influx: Influx | None, earlier_commits: int = 0
) -> AsyncIterator[tuple[Path, Rig, int]]:
    """Run the simulators here and the acquirer as a process.

    Yield its file, the rig and its pid.
    """
    with Rig(make_station(folder, INSTRUMENTS), ["kerb"], SystemClock()) as rig:
        plugged = {name: dict(keys) for name, keys in INSTRUMENTS.items()}
        for name, one in rig.station.instruments.items():
            for link, plug in one.ports.items():
                prefix = "" if link == "main" else f"{link}_"
                plugged[name] |= {f"{prefix}port": str(plug.port), f"{prefix}framing": "8N1"}
        path, simulators = (
            write_station(folder, plugged, mosquitto.address, influx),
            asyncio.create_task(rig.run()),
        )
        now_ms = SystemClock().now_ms()
        fill_journal(load(path), now_ms - earlier_commits * COMMIT_MS, now_ms)
        with KerbwatchProcess(
            folder / "acquirer.log", "run", path, "--only", "acquire"
        ) as acquirer:
            await eventually(
                lambda: acquirer.output.count(": opened") == len(plugged), "instruments"
            )
            yield path, rig, acquirer.process.pid
        simulators.cancel()


async def at_real_rates(folder: Path, mosquitto: Mosquitto) -> tuple[float, float]:
    """Return the acquirer's share of a core and its peak memory in MB.

    Its journal begins with a few minutes of blocks, so that it packs some of them meanwhile.
    """
    async with cabin(folder, mosquitto, None, PACK_ROWS + UNPACKED_ROWS) as (path, rig, pid):
        with KerbwatchProcess(folder / "processor.log", "run", path, "--only", "process"):
            while not rig.columns["sizer"].highest_v > 20:  # so that it is scanning meanwhile
                await asyncio.sleep(0.5)
            before_s, began = cpu_s(pid), time.monotonic()
            await asyncio.sleep(SECONDS)
            share = (cpu_s(pid) - before_s) / (time.monotonic() - began)
            with closing(sqlite3.connect(journal_path(load(path), "kerb"))) as sql:
                assert sql.execute(f"SELECT 1 FROM {BLOCKS.packs}").fetchone(), "nothing was packed"
            return share, resident_mb(pid, "VmHWM")


async def over_a_month(folder: Path, broker: Broker) -> list[float]:
    """Return the memory in MB after each simulated day, including that of the simulators.

    The instruments are slowed down, or this would take a month.
    """
    path = write_station(folder, INSTRUMENTS, broker)
    station, clock = load(path), SteppedClock(20_000 * DAY_MS)
    slower = {
        n: with_longer_intervals(i, 5 * MINUTE_MS, 60 * MINUTE_MS)
        for n, i in station.instruments.items()
    }

    async def month() -> list[float]:
        sizes_mb = []
        for day in range(1, MONTH_DAYS + 1):
            await fast_forward(service, rig, clock, (20_000 + day) * DAY_MS)
            rig.streets["kerb"].clear_caches()
            gc.collect()
            sizes_mb.append(resident_mb(os.getpid()))
        return sizes_mb

    with (
        Rig(replace(station, instruments=slower), ["kerb"], clock) as rig,
        Service(rig.station, clock, ["kerb"], False) as service,
    ):
        return await run_until_first_ends(service.run(), rig.run(), month())


def run_month(folder: Path, broker: Broker) -> list[float]:
    return asyncio.run(over_a_month(folder, broker))


def measure(folder: Path) -> Iterator[Row]:
    with Mosquitto(folder) as mosquitto:
        share, mb = asyncio.run(at_real_rates(folder, mosquitto))
        yield Row("Acquirer, CPU", f"{share:.1%} of a core", "under 5 %", share < 0.05)
        yield Row("Acquirer, peak memory", f"{mb:.1f} MB", f"under {MOST_MB} MB", mb < MOST_MB)
        # A new process has no heap left over from the other benchmarks.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            sizes_mb = pool.apply(run_month, (folder, mosquitto.address))
    # The heap's free room varies by 1 MB from day to day, so each size is the median of five days.
    start_mb, middle_mb, end_mb = (median(sizes_mb[day : day + 5]) for day in (0, 12, 25))
    first_mb, second_mb = middle_mb - start_mb, end_mb - middle_mb
    found = f"{first_mb:+.1f} MB in its first half, {second_mb:+.1f} MB in the second"
    yield Row("Acquirer, a simulated month", found, "flat: then under 1 MB", second_mb < 1)
