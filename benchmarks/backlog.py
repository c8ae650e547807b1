"""Delivers a week's backlog from a cabin, and times the live data meanwhile."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.journals import INSTRUMENTS, fill_journal
from benchmarks.rows import Row, resident_mb
from kerbwatch.config.station import Influx
from kerbwatch.model.time import DAY_MS, HOUR_MS
from tests.support.servers import Influxd, Mosquitto, query
from tests.support.stations import KerbwatchProcess, load, write_station

DAYS = 7


def measure(folder: Path) -> Iterator[Row]:
    with Mosquitto(folder) as mosquitto, Influxd(folder) as influxd:
        influx = Influx(influxd.url, "backlog")
        path, end_ms = (
            write_station(folder, INSTRUMENTS, mosquitto.address, influx),
            int(time.time()) * 1000,
        )
        readings = fill_journal(replace(load(path), simulated=True), end_ms - DAYS * DAY_MS, end_ms)

        def newest_ms(period: str) -> int:
            statement = (
                f"SELECT last(pn) FROM simulated_reading WHERE instrument = 'cpc' AND {period}"
            )
            return max((row["time"] for row in query(influx, statement)), default=0)

        def count_in_hour(from_ms: int) -> int:
            hour = f"time >= {from_ms}ms AND time < {from_ms + HOUR_MS}ms"
            statement = f"SELECT count(valid) FROM simulated_reading WHERE {hour}"
            return sum(row["count"] for row in query(influx, statement))

        run = ("run", path, "--simulate", "--only")
        with (
            KerbwatchProcess(folder / "processor.log", *run, "process") as processor,
            KerbwatchProcess(folder / "acquirer.log", *run, "acquire") as acquirer,
        ):
            began, ages_s, peaks_mb = time.monotonic(), [], []
            while not newest_ms(f"time > {end_ms - 60_000}ms AND time < {end_ms - 30_000}ms"):
                time.sleep(0.5)
                peaks_mb.append(
                    [resident_mb(p.process.pid, "VmHWM") for p in (acquirer, processor)]
                )
                live_ms = newest_ms(f"time > {end_ms}ms")
                if live_ms:
                    ages_s.append(time.time() - live_ms / 1000)
            seconds = time.monotonic() - began
            time.sleep(5)
            stored = sum(map(count_in_hour, range(end_ms - DAYS * DAY_MS, end_ms, HOUR_MS)))
    found = f"{stored} of {readings} readings in {seconds:.0f} s"
    yield Row("A week's backlog", found, "none lost", stored == readings)
    ages_s.sort()
    found = f"median {ages_s[len(ages_s) // 2]:.1f} s, worst {ages_s[-1]:.1f} s"
    yield Row("Age of the newest reading meanwhile", found, "under 10 s", ages_s[-1] < 10)
    for index, name in enumerate(("the simulating acquirer", "the processor")):
        early, last = peaks_mb[len(peaks_mb) // 7][index], peaks_mb[-1][index]
        found = f"{early:.0f} MB after a seventh, {last:.0f} MB at the end"
        yield Row(f"Peak memory of {name}", found, "under twice", last < 2 * early)
