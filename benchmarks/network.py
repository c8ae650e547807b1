"""100 streets at real rates on one processor, and 300 on three that share broker and InfluxDB."""

import asyncio
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, NoReturn
from urllib.error import HTTPError

from benchmarks import closing as past
from benchmarks.rows import Row, beside, cpu_s, resident_mb, resident_with_children_mb
from benchmarks.streets import Cabins, fill_store, station_text
from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.checkpoints import cursor_key
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store, store_path
from kerbwatch.model.time import floor_to
from tests.support.inboxes import WebServer
from tests.support.servers import DIRECT, HOST, Influxd, Mosquitto, free_port, query
from tests.support.stations import KerbwatchProcess, load
from tests.support.waiting import eventually

STREETS, PROCESSORS = 100, 3
STEADY_S = 60  # so that it holds the closing of one minute's means
MOST_MB, MOST_GROWTH = 300, 1.2 * PROCESSORS
MOST_DELAY_S = 20  # after which an acquirer raises an alarm
MOST_CLOSING_S = 600  # a third of an interval
LONGEST_WAIT_S = 1500  # a late closing is still awaited, or the CPU that it takes would be left out
_TABLES = """
[broker]
host = "{host}"
port = {broker_port}
[influxdb]
url = "{influx.url}"
database = "{influx.database}"
[page]
port = {page_port}
users.bench.password = "for this run only"
[alarms]
send_to = ["{inbox.url}"]
start_after = "20 s"
daily_summary = "07:00"
heartbeat = "{inbox.heartbeat_url}"
heartbeat_interval = "1 min"
"""


class Load(NamedTuple):
    """Of one processor, or of several together."""

    share: float  # of a core
    mb: float
    readings: int
    lost: int
    closing_s: float
    worst_delay_s: float

    @classmethod
    def of_all(cls, loads: list["Load"]) -> "Load":
        *amounts, closings_s, delays_s = zip(*loads, strict=True)
        return cls(*map(sum, amounts), max(closings_s), max(delays_s))

    @property
    def is_closed(self) -> bool:
        return self.closing_s < LONGEST_WAIT_S

    def row(self, work: str) -> Row:
        closed = "closed" if self.is_closed else "not closed"
        found = (
            f"{self.lost} of {self.readings:,} readings missing; an interval {closed} in"
            f" {self.closing_s:.0f} s; slowest receipt {self.worst_delay_s:.1f} s"
        )
        is_prompt = self.closing_s < MOST_CLOSING_S and self.worst_delay_s < MOST_DELAY_S
        return Row(work, found, "keeps up", is_prompt and not self.lost)


def fetch(url: str) -> None:
    with DIRECT.open(url) as answer:
        answer.read()


class Watched:
    """A running processor with its cabins, and with someone who keeps its live page open."""

    def __init__(self, station: Station, pid: int) -> None:
        self._station, self._pid, self._cabins = station, pid, Cabins(station)
        self._peak_mb, self._pictures = 0.0, 0

    async def measure(self, all_closed: asyncio.Barrier) -> Load:
        """Feed it until an interval is closed and for a steady minute, and return the cost."""
        station, cabins = self._station, self._cabins
        await cabins.wait_for_processor()
        async with asyncio.TaskGroup() as group:
            work = cabins.run(), self._view_page(), self._note_memory()
            tasks = [group.create_task(one) for one in work]
            began, before_s = time.monotonic(), cpu_s(self._pid)
            # At its start, a processor closes the latest interval and makes the daily tests.
            while time.monotonic() - began < LONGEST_WAIT_S and not await self._has_closed():
                await asyncio.sleep(2)
            closing_s = time.monotonic() - began
            await all_closed.wait()
            closed, closed_s = time.monotonic(), cpu_s(self._pid)
            await asyncio.sleep(STEADY_S)
            steady = (cpu_s(self._pid) - closed_s) / (time.monotonic() - closed)
            cabins.is_sending = False
            lost = await self._lost_readings()
            for task in tasks:
                task.cancel()
        assert self._pictures, "the live page has not answered"
        extra_s = max(closed_s - before_s - steady * (closed - began), 0)
        share = steady + extra_s / (station.analysis.interval_ms / 1000)
        mb = max(self._peak_mb, resident_mb(self._pid, "VmHWM"))
        return Load(share, mb, cabins.readings, lost, closing_s, cabins.worst_delay_s)

    async def _count(self, measurement: str, condition: str = "") -> int:
        where = f"station = '{self._station.name}' {condition}"
        statement = f"SELECT count(valid) FROM {measurement} WHERE {where}"
        rows = await asyncio.to_thread(query, self._station.influx, statement)
        return sum(row["count"] for row in rows)

    async def _has_closed(self) -> bool:
        """Return whether no factor or test for change is left, and InfluxDB has the factors."""
        station = self._station
        with closing(sqlite3.connect(f"file:{store_path(station)}?mode=ro", uri=True)) as sql:
            stages = Stage.FACTORS, Stage.SCHEDULED, Stage.CHANGES
            due = "SELECT 1 FROM dirty WHERE stage IN (?, ?, ?) AND due_ms <= ?"
            store = Store.read_only(sql)
            if sql.execute(due, (*stages, time.time() * 1000)).fetchone() or store.get_value(
                "scheduled work in hand", ""
            ):
                return False
        condition = "AND quantity = 'pn' AND fleet = 'all' AND method = 'nox-tracer'"
        wanted = len(station.streets) * len(station.analysis.windows_ms)
        return await self._count("factor", condition) >= wanted

    async def _lost_readings(self) -> int:
        deadline = time.monotonic() + MOST_DELAY_S
        while True:
            await asyncio.sleep(1)
            lost = self._cabins.readings - await self._count("reading")
            if (not lost and self._cabins.have_all_receipts) or time.monotonic() > deadline:
                return lost

    async def _view_page(self) -> NoReturn:
        """Ask as often as the page's script does."""
        assert self._station.page
        address = f"http://{HOST}:{self._station.page.port}"
        while True:
            for feed in ("pictures", *5 * ["health"]):
                try:
                    await asyncio.to_thread(fetch, f"{address}/{feed}.json")
                except HTTPError as error:
                    assert error.code == 503, error  # the processor is busy
                else:
                    self._pictures += feed == "pictures"
                await asyncio.sleep(2 if feed == "health" else 0)

    async def _note_memory(self) -> NoReturn:
        while True:
            self._peak_mb = max(self._peak_mb, resident_with_children_mb(self._pid))
            await asyncio.sleep(0.2)


def prepare_station(folder: Path, text: str, filled_store: Path) -> Station:
    """Write the station file, and give it a copy of the store, as if that had been passed on."""
    folder.mkdir()
    path = folder / "station.toml"
    path.write_text(text)
    station = load(path)
    assert station.influx
    station.data_dir.mkdir(parents=True)
    shutil.copy(filled_store, store_path(station))
    with closing(Store(store_path(station))) as store:
        for cursor in ("results to MQTT", cursor_key("results", station.influx)):
            store.transact(store.set_value, cursor, store.last_id("results"))
    return station


def check_what_ran(station: Station, inbox: WebServer) -> None:
    """The figures mean nothing if a part was idle."""
    own = f"station = '{station.name}'"
    tests = query(station.influx, f"SELECT count(percent) FROM change WHERE {own} GROUP BY test")
    assert len(tests) == 2, "the watch and the intervention should each have given verdicts"
    slow = f"SELECT * FROM /.*/ WHERE {own} AND method = 'statistics' LIMIT 1"
    assert query(station.influx, slow), "no slow method has run"
    assert any(station.name in title for title in inbox.titles), "no alarm was sent"


async def run_network(folder: Path, processors: int, now_ms: int) -> tuple[Load, Load]:
    """Return the load of the processors, and that of the broker and InfluxDB."""
    await past.wait_for_interval_with(MOST_CLOSING_S + 3 * STEADY_S)  # or two closings count as one
    with ExitStack() as stack:
        subfolder = Path(stack.enter_context(TemporaryDirectory(dir=folder)))
        mosquitto = stack.enter_context(Mosquitto(subfolder))
        influxd, inbox = stack.enter_context(Influxd(subfolder)), stack.enter_context(WebServer())
        influx = Influx(influxd.url, "network")
        query(influx, f"CREATE DATABASE {influx.database}")
        shared = {"host": HOST, "broker_port": mosquitto.port, "influx": influx, "inbox": inbox}
        stations, programs = [], []
        for name in (f"station-{number}" for number in range(processors)):
            text = station_text(name, STREETS, now_ms)
            text += _TABLES.format(page_port=free_port(), **shared)
            stations.append(prepare_station(subfolder / name, text, folder / "filled.sqlite"))
        for station in stations:
            path = subfolder / station.name / "station.toml"
            program = KerbwatchProcess(path.with_name("log"), "run", path, "--only", "process")
            programs.append(stack.enter_context(program))
        await eventually(lambda: all("live page:" in one.output for one in programs), "processors")
        servers = mosquitto.process.pid, influxd.process.pid
        began, before_s = time.monotonic(), sum(map(cpu_s, servers))
        all_closed = asyncio.Barrier(processors)
        loads = await asyncio.gather(
            *(
                Watched(station, program.process.pid).measure(all_closed)
                for station, program in zip(stations, programs, strict=True)
            )
        )
        share = (sum(map(cpu_s, servers)) - before_s) / (time.monotonic() - began)
        for station, load_of_one in zip(stations, loads, strict=True):
            if load_of_one.is_closed:
                check_what_ran(station, inbox)
        mb = sum(resident_mb(pid, "VmHWM") for pid in servers)
        return Load.of_all(loads), Load(share, mb, 0, 0, 0, 0)


def prepare_store(folder: Path) -> int:
    """Write the store that each processor starts from, and return the time at which it ends."""
    now_ms = floor_to(round(time.time() * 1000), past.street().analysis.interval_ms)
    past.with_28_days(folder / "one.sqlite", now_ms)
    (folder / "station.toml").write_text(station_text("station", STREETS, now_ms))
    station = load(folder / "station.toml")
    fill_store(folder / "filled.sqlite", station, folder / "one.sqlite", now_ms)
    return now_ms


def measure(folder: Path) -> Iterator[Row]:
    now_ms = prepare_store(folder)
    one, servers_of_one = asyncio.run(run_network(folder, 1, now_ms))
    work = f"{STREETS} streets"
    yield one.row(work)
    yield Row(f"{work}, CPU", f"{one.share:.0%} of a core", "under one core", one.share < 1)
    yield Row(f"{work}, peak memory", f"{one.mb:.0f} MB", f"under {MOST_MB} MB", one.mb < MOST_MB)
    several, servers = asyncio.run(run_network(folder, PROCESSORS, now_ms))
    peer, work = work, f"{PROCESSORS * STREETS} streets"
    yield several.row(f"{work} on {PROCESSORS} processors")
    for name, figure, form in (("CPU", "share", "{:.0%} of a core"), ("memory", "mb", "{:.0f} MB")):
        many, few = getattr(several, figure), getattr(one, figure)
        found, target = beside(many, peer, few, form), f"linear: at most {MOST_GROWTH:.1f}×"
        yield Row(f"{work}, the processors' {name}", found, target, many <= MOST_GROWTH * few)
        found = beside(getattr(servers, figure), peer, getattr(servers_of_one, figure), form)
        yield Row(f"{work}, {name} of broker and InfluxDB", found)
