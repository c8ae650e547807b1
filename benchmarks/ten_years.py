"""Start-up, `status`, the live page and one new flag, with a year in the store and with ten.

The stores have as many rows as that of the `street` design. Its four gas analysers are checked
daily with `apply = true` and serviced every four weeks, with a flag a day and a ratification a
month. Before the last 200 days, which the processor reads, the blobs are one byte long.
"""

import random
import re
import sqlite3
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from benchmarks.closing import take
from benchmarks.rows import Row, cpu_s, resident_mb
from kerbwatch.cli.status import ask_locally
from kerbwatch.config.shipped import station_template
from kerbwatch.config.station import Station
from kerbwatch.daemon.processor.archiving import COMPACTED_KEY
from kerbwatch.daemon.processor.rolling import Rolling
from kerbwatch.daemon.store.calibrations import Calibrations
from kerbwatch.daemon.store.log import flag_entry
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store, store_path
from kerbwatch.model import log
from kerbwatch.model.amendments import Period, PeriodFlag
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.periods import ALL_TIME, inside
from kerbwatch.model.results import CheckResult
from kerbwatch.model.time import DAY_MS, HOUR_MS, MINUTE_MS, floor_to, format_iso
from tests.support.servers import DIRECT, free_port
from tests.support.stations import KERBWATCH, KerbwatchProcess, load
from tests.support.waiting import until

REAL_DAYS, ROUNDS = 200, 3
SPAN_GAS = {"nox": '{ no = "400 ppb", nox = "400 ppb" }', "co": '{ co = "10 ppm" }'}
ANALYSERS = [f"{site}-{gas}" for site in ("kerb", "roof") for gas in SPAN_GAS]
_TIMES = "WITH RECURSIVE t(ms) AS (SELECT ? UNION ALL SELECT ms + ?3 FROM t WHERE ms + ?3 < ?2)"


def write_station_file(folder: Path) -> Path:
    text = station_template("street").read_text() + f"\n[page]\nport = {free_port()}\n"
    for name in ANALYSERS:
        text += (
            f'[instruments.{name}.check]\nat = "02:00"\nzero = "10 min"\nspan = "10 min"\n'
            f'valves = "own"\napply = true\nspan_gas = {SPAN_GAS[name.partition("-")[2]]}\n'
        )
    folder.mkdir()
    (folder / "station.toml").write_text(text.replace("my-station", f"years-{folder.name}"))
    return folder / "station.toml"


def add_rows(store: Store, station: Station, from_ms: int, real_ms: int) -> None:
    """Add the rows of readings, scans and results from before `real_ms`."""

    def insert(table: str, values: str, step_ms: int) -> None:
        query = f"{_TIMES} INSERT OR IGNORE INTO {table} SELECT {values} FROM t"
        store.sql.execute(query, (from_ms, real_ms, step_ms))

    def results(key: ResultKey, step_ms: int) -> None:
        values = (
            f"NULL, {key.stage:d}, '{key.place}', '{key.source}', {key.length_ms}, ms, x'00', ''"
        )
        insert("results", values, step_ms)

    interval_ms = station.analysis.interval_ms
    for name, one in station.instruments.items():
        step_ms = 10 * MINUTE_MS if one.interval_ms <= 1000 else HOUR_MS
        source = f"'{one.site}', '{name}'"
        reach = step_ms.bit_length()
        insert("readings", f"NULL, {source}, ms, ms + {step_ms}, {reach}, x'00', 0", step_ms)
        store.sql.execute(f"INSERT OR IGNORE INTO sources VALUES ({source}, {reach}, 1800000)")
        if "pn_sizer" in one.quantities:
            insert("scans", f"{source}, ms, x'00'", one.interval_ms)
        for length_ms in (MINUTE_MS, interval_ms)[one.interval_ms > MINUTE_MS :]:
            results(ResultKey(Stage.MEANS, one.site, name, length_ms), length_ms)
    results(ResultKey(Stage.INCREMENTS, "main", "", interval_ms), interval_ms)
    for method in station.streets["main"].chosen_methods:
        for window_ms in station.analysis.windows_ms:
            key = ResultKey(Stage.FACTORS, "main", f"{method.name} {interval_ms}", window_ms)
            results(key, station.analysis.refit_ms if method.is_slow else interval_ms)
    insert("hours", f"ms / {HOUR_MS}", HOUR_MS)


def add_log(store: Store, station: Station, days_ms: range) -> None:
    """Add the checks, with a scaling for each day, and what people enter."""
    editor, rng = Rolling(store, station).ingester.editor, random.Random(0)

    def enter(site: str, action: log.Action, name: str | None, time_ms: int) -> None:
        author = "" if isinstance(action, log.Scaling) else "anna"
        editor.log.append(site, log.LogEntry.by(author, action, name, "", time_ms, time_ms))

    for name in ANALYSERS:
        instrument = station.instruments[name]
        site = instrument.site
        for day_ms in days_ms:
            for phase in instrument.check.phases:
                responses = {
                    gas: Response(expected + rng.gauss(0, limit / 10), expected, limit)
                    for gas, (expected, limit) in phase.targets.items()
                }
                check = Check(name, day_ms + 2 * HOUR_MS + phase.offset_ms, phase.gas, responses, 9)
                key = ResultKey(Stage.RECORDS, site, f"{phase.gas} check of {name}", 0)
                store.put_result(key, CheckResult(site, check.time_ms, check))
        for day_ms in days_ms[::28]:
            visit = log.Maintenance(day_ms + 9 * HOUR_MS, day_ms + 13 * HOUR_MS, True)
            enter(site, visit, name, visit.from_ms)
            enter(site, log.MaintenanceEnd(), name, visit.from_ms + HOUR_MS)
        steps = Calibrations(store, station, instrument).pending(ALL_TIME).steps
        by_day: dict[int, list] = {}
        for step in steps:
            for day_ms in range(floor_to(step.from_ms, DAY_MS), step.to_ms, DAY_MS):
                by_day.setdefault(day_ms, []).extend(
                    inside([step], [Period(day_ms, day_ms + DAY_MS)])
                )
        for day_ms, own in sorted(by_day.items()):
            if day_ms >= days_ms[0]:
                enter(site, log.Scaling(day_ms, day_ms + DAY_MS, tuple(own)), name, day_ms)
    for day_ms in days_ms:
        name = rng.choice(ANALYSERS)
        flag = PeriodFlag(day_ms + 15 * HOUR_MS, day_ms + 16 * HOUR_MS, name, author="anna")
        site = station.instruments[name].site
        editor.log.append(site, flag_entry(flag, f"flag{day_ms}", day_ms))
        editor._amendments.add_flagged_period(site, flag)
    for name in ANALYSERS:
        site = station.instruments[name].site
        editor._scale_if_automatic(name)
        editor._update_corrections(site, name)
        editor._update_flags(site, name)
    for site in station.sites:
        for day_ms in days_ms[: -REAL_DAYS - 30 : 30]:
            enter(site, log.Ratification(day_ms, day_ms + 30 * DAY_MS), None, day_ms)


def add_slow_factors(store: Store, station: Station, end_ms: int) -> None:
    """Compute the latest of them, which the live page shows."""
    scheduled = Rolling(store, station).scheduled
    store.sql.execute("DELETE FROM dirty")
    for window_ms in station.analysis.windows_ms:
        key = ResultKey(Stage.SCHEDULED, "main", "statistics", window_ms)
        store.mark_stale(key, [floor_to(end_ms, station.analysis.refit_ms)])
    while job := scheduled.start_next(end_ms):
        scheduled.finish(job, job.work())


def build(path: Path, years: int, end_ms: int) -> None:
    station = load(path)
    from_ms, real_ms = (floor_to(end_ms, DAY_MS) - n * DAY_MS for n in (365 * years, REAL_DAYS))
    with closing(Store(store_path(station))) as store:
        for pragma in ("journal_mode = OFF", "synchronous = OFF", "cache_size = -200000"):
            store.sql.execute(f"PRAGMA {pragma}")
        store.transact(Rolling(store, station).adopt_settings)
        store.transact(add_log, store, station, range(from_ms, end_ms - DAY_MS, DAY_MS))
        store.transact(add_rows, store, station, from_ms, real_ms)
        recent = replace(station, analysis=replace(station.analysis, first_window_ms=end_ms))
        take(store, recent, range(real_ms, end_ms, 30 * MINUTE_MS))
        store.transact(Rolling(store, station).adopt_settings)
        store.transact(add_slow_factors, store, station, end_ms)
        store.set_value("results to MQTT", store.last_id("results"))
        store.set_value(COMPACTED_KEY, store.last_id("readings"))
        store.sql.commit()


def is_idle(station: Station) -> bool:
    """Whether the processor has computed everything that is due."""
    with closing(sqlite3.connect(f"{store_path(station).as_uri()}?mode=ro", uri=True)) as sql:
        (due,) = sql.execute(
            "SELECT count(*) FROM dirty WHERE due_ms <= ?", (time.time() * 1000,)
        ).fetchone()
        notes = dict(sql.execute("SELECT key, value FROM notes"))
    return not due and not notes.get("scheduled work in hand")


def command(*arguments: object) -> tuple[float, float]:
    """Run a command, and return its CPU time in seconds and its peak memory in MB."""
    process = subprocess.Popen([*KERBWATCH, *map(str, arguments)], stdout=subprocess.DEVNULL)
    peak_mb, stat = 0.0, Path(f"/proc/{process.pid}/stat")
    # Its own record is read, since that of `wait` includes the memory of this process.
    while stat.read_text().rpartition(")")[2].split()[0] != "Z":
        with suppress(ValueError):
            peak_mb = resident_mb(process.pid, "VmHWM")
        time.sleep(0.01)
    seconds = cpu_s(process.pid)
    assert process.wait() == 0 or arguments[0] == "status"  # no cabin runs, so it has an alarm
    return seconds, peak_mb


def one_round(path: Path, flag_ms: int) -> dict[str, tuple[float, float]]:
    """Return the CPU time and the peak memory of each, in the processor and the command."""
    station, found, log_file = load(path), {}, path.with_name("processor.log")
    log_file.unlink(missing_ok=True)
    with KerbwatchProcess(log_file, "run", path, "--only", "process") as processor:
        pid, used_s = processor.process.pid, 0.0

        def record(work: str, own_s: float = 0, own_mb: float = 0) -> None:
            nonlocal used_s
            until(lambda: is_idle(station), work)
            found[work] = cpu_s(pid) - used_s + own_s, resident_mb(pid, "VmHWM") + own_mb
            used_s = cpu_s(pid)

        until(lambda: "live page" in processor.output and ask_locally(station, None), "a start")
        command("log", path, "started", "--site", "kerb", "--author", "anna")  # it has then begun
        record("Start-up")
        record("`status`", *command("status", path))
        (address,) = re.findall(r"live page: (\S+)", processor.output)
        for route in ("health.json", "pictures.json"):
            DIRECT.open(f"{address.rstrip('/')}/{route}").read()
        record("The live page")
        period = ("--from", format_iso(flag_ms), "--to", format_iso(flag_ms + 30 * MINUTE_MS))
        who = ("--instrument", "kerb-nox", "--reason", "a test", "--author", "anna")
        record("One new flag", *command("flag", path, *period, *who))
    return found


def compare(paths: dict[int, Path], end_ms: int) -> Iterator[Row]:
    rounds: dict[int, list] = {years: [] for years in paths}
    for number in range(ROUNDS):
        for years, path in paths.items():
            rounds[years].append(one_round(path, end_ms - (number + 1) * HOUR_MS))
    for work in rounds[1][0]:
        (one_s, one_mb), (ten_s, ten_mb) = (
            map(statistics.median, zip(*(found[work] for found in own), strict=True))
            for own in rounds.values()
        )
        found = (
            f"{ten_s:.2f} s of CPU and {ten_mb:.0f} MB; with a year {one_s:.2f} s and"
            f" {one_mb:.0f} MB: {ten_s / one_s:.2f}× and {ten_mb / one_mb:.2f}×"
        )
        holds = ten_s <= 2 * one_s and ten_mb <= 2 * one_mb
        yield Row(f"{work}, with ten years", found, "at most 2×", holds)


def measure(folder: Path) -> Iterator[Row]:
    end_ms = floor_to(int(time.time() * 1000), 30 * MINUTE_MS)
    paths = {years: write_station_file(folder / str(years)) for years in (1, 10)}
    for years, path in paths.items():
        build(path, years, end_ms)
    yield from compare(paths, end_ms)
