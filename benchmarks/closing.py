"""Closing one interval of the `street` design, with 28 days in the store and with a year."""

import asyncio
import shutil
import statistics
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from benchmarks.rows import Row
from kerbwatch.config.shipped import station_template
from kerbwatch.config.station import Station
from kerbwatch.daemon.processor.rolling import GRACE_MS, Rolling
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.time import DAY_MS, MINUTE_MS
from kerbwatch.simulation.history import past_readings, streets_by_site
from tests.support.stations import load

END_MS, CLOSES = 20_000 * DAY_MS + 30 * MINUTE_MS, 25


def street(end_ms: int = END_MS) -> Station:
    station = load(station_template("street"))
    return replace(station, analysis=replace(station.analysis, first_window_ms=end_ms))


async def wait_for_interval_with(seconds: float) -> None:
    """Wait for the next real interval, unless the present one has that many seconds left."""
    interval_s = street().analysis.interval_ms / 1000
    left_s = interval_s - time.time() % interval_s
    if left_s < seconds < interval_s:
        await asyncio.sleep(left_s)


def take(store: Store, station: Station, times_ms: range) -> float:
    """Stores the simulator's readings. Returns the seconds for all that follows from them."""
    rolling, streets = Rolling(store, station), streets_by_site(station, 0)
    for site in station.sites:
        series = past_readings(streets[site], station, site, times_ms, 0)
        store.transact(
            rolling.ingester.add_series, site, [p for one in series for p in one.split_rows(500)]
        )
    began = time.monotonic()
    while store.transact(rolling.step, times_ms.stop + GRACE_MS):
        pass
    return time.monotonic() - began


def with_28_days(path: Path, end_ms: int = END_MS) -> None:
    with closing(Store(path)) as store:
        station, last_day_ms = street(end_ms), end_ms - DAY_MS
        take(store, station, range(end_ms - 28 * DAY_MS, last_day_ms, 30 * MINUTE_MS))
        take(store, station, range(last_day_ms, end_ms, MINUTE_MS))


def add_days(store: Store, days: int) -> None:
    """Copies of the last day's rows, minute means and all, to wherever the past has none."""
    last_day_ms = END_MS - DAY_MS
    tables = {
        "results": ("stage, place, source, length_ms, result, retracted", ["time_ms"]),
        "readings": ("site, instrument, reach, series", ["from_ms", "to_ms"]),
    }
    store.sql.execute("PRAGMA cache_size = -500000")
    for table, (same, times) in tables.items():
        store.sql.execute(
            f"CREATE TEMP TABLE day AS SELECT * FROM {table} WHERE {times[0]} >= {last_day_ms}"
        )
        for day in range(days - 1, 0, -1):
            moved = ", ".join(f"{name} - {day * DAY_MS}" for name in times)
            store.sql.execute(
                f"INSERT OR IGNORE INTO {table} ({same}, {', '.join(times)}) SELECT {same}, {moved}"
                " FROM day"
            )
        store.sql.execute("DROP TABLE day")


def measure(folder: Path) -> Iterator[Row]:
    paths, station = {days: folder / f"{days}.sqlite" for days in (28, 365)}, street()
    with_28_days(paths[28])
    shutil.copy(paths[28], paths[365])
    for days, path in paths.items():
        with closing(Store(path)) as store:
            store.transact(add_days, store, days)
    interval_ms, runs_s = station.analysis.interval_ms, {days: [] for days in paths}
    for start_ms in range(END_MS, END_MS + CLOSES * interval_ms, interval_ms):
        for days, path in paths.items():
            with closing(Store(path)) as store:
                runs_s[days].append(
                    take(store, station, range(start_ms, start_ms + interval_ms, MINUTE_MS))
                )
    month_s, year_s = map(statistics.mean, runs_s.values())
    size = f"{paths[365].stat().st_size / 1e9:.1f} GB"
    found = f"{year_s:.2f} s with a year ({size}); {month_s:.2f} s with 28 days"
    found += f": {year_s / month_s:.2f}×"
    yield Row("Closing an interval", found, "at most 1.5×", year_s <= 1.5 * month_s)
