"""Times a reading from the instrument's last byte until a query of InfluxDB returns it."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.acquirer import cabin
from benchmarks.rows import Row
from kerbwatch.config.station import Influx
from tests.faults.testbed import RecordingDevice
from tests.support.servers import Influxd, Mosquitto, query
from tests.support.stations import KerbwatchProcess
from tests.support.waiting import eventually

SECONDS = 45


async def delays_s(folder: Path, mosquitto: Mosquitto, influx: Influx) -> np.ndarray:
    def seen_after(time_ms: int) -> list[int]:
        statement = (
            f"SELECT wind_speed FROM reading WHERE instrument = 'sonic' AND time > {time_ms}ms"
        )
        return [row["time"] for row in query(influx, statement)]

    async with cabin(folder, mosquitto, influx) as (path, rig, _):
        sonic = rig.wires["sonic"].device = RecordingDevice(rig.wires["sonic"].device, "wind")
        with KerbwatchProcess(folder / "processor.log", "run", path, "--only", "process"):
            await eventually(lambda: asyncio.to_thread(seen_after, 0), "the first reading")
            last_ms, seen = round(time.time() * 1000), []
            deadline = time.monotonic() + SECONDS
            while time.monotonic() < deadline:
                await asyncio.sleep(0.03)
                for last_ms in await asyncio.to_thread(seen_after, last_ms):  # noqa: B020
                    seen.append((last_ms, time.time() * 1000))
    sent_ms, (stamps_ms, seen_ms) = np.array(sonic.sent)[:, 0], np.array(seen).T
    assert len(seen) > 0.95 * 20 * SECONDS
    return (seen_ms - sent_ms[np.abs(sent_ms - stamps_ms[:, None]).argmin(axis=1)]) / 1000


def measure(folder: Path) -> Iterator[Row]:
    with Mosquitto(folder) as mosquitto, Influxd(folder) as influxd:
        found_s = asyncio.run(delays_s(folder, mosquitto, Influx(influxd.url, "latency")))
    median_s, worst_s = np.percentile(found_s, (50, 99))
    found = f"p99 {worst_s:.2f} s, median {median_s:.2f} s, of {len(found_s)}"
    yield Row("Last byte to queryable", found, "p99 under 3 s", worst_s < 3)
