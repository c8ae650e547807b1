"""Two ways to get a cabin's backlog through Mosquitto into InfluxDB: kerbwatch and Telegraf."""

import asyncio
import math
import shutil
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from benchmarks import telegraf
from benchmarks.journals import INSTRUMENTS, commits, fill_journal
from benchmarks.rows import BASELINES
from kerbwatch.config.station import Influx, Station
from kerbwatch.daemon.influx.reading_lines import reading_lines
from tests.support.servers import HOST, Mosquitto, query
from tests.support.stations import KerbwatchProcess, load, make_station, write_station
from tests.support.waiting import eventually

_LINES_PER_MESSAGE = 1000
_GO_SETTINGS = "GOGC=400"


def persistent_broker(folder: Path, more: str = "") -> Mosquitto:
    """By default, Mosquitto drops what passes 1000 queued messages, and sends 20 at a time."""
    limits = "max_queued_messages 0\nmax_inflight_messages 0"
    return Mosquitto(folder, f"{limits}\npersistence true\npersistence_location {folder}/\n{more}")


class Backlog:
    """The same readings in two forms: a journal, and a file of messages in line protocol."""

    def __init__(self, folder: Path, from_ms: int, to_ms: int) -> None:
        folder.mkdir()
        self.station: Station = make_station(folder, INSTRUMENTS)
        self.count = fill_journal(self.station, from_ms, to_ms)
        self.to_ms = to_ms
        self.lines: list[str] = []  # as InfluxDB is to have them
        self.sums: Counter[str] = Counter()  # of each quantity
        for _, all_series in commits(from_ms, to_ms):
            for series in all_series:
                self.lines += reading_lines(self.station, "kerb", series)
                for name, column in series.values.items():
                    self.sums[name] += sum(filter(None, column))
        # Telegraf's configuration supplies the tags that all lines share, and takes times in ms.
        shared_tags = f",site=kerb,station={self.station.name}"
        short = [line.replace(shared_tags, "").removesuffix("000000") for line in self.lines]
        self.messages = folder / "messages"
        with self.messages.open("w") as file:
            for first in range(0, len(short), _LINES_PER_MESSAGE):
                print(*short[first : first + _LINES_PER_MESSAGE], "", sep="\n", file=file)


class Program(KerbwatchProcess):
    """Any other program, which is started and stopped in the same way."""

    def __init__(self, log: Path, *command: object) -> None:
        super().__init__(log)
        self._command = list(map(str, command))


@dataclass
class Pipeline:
    """A sender in the cabin, and a consumer that writes to a database of its own."""

    sender: KerbwatchProcess
    consumer: KerbwatchProcess
    influx: Influx
    sending: str  # what the sender logs as it begins to send
    consuming: str  # and the consumer when it is ready

    async def start_consumer(self) -> None:
        self.consumer.start()
        await eventually(lambda: self.consuming in self.consumer.output, "the consumer")
        await asyncio.sleep(0.5)  # for its subscription

    async def start_sender(self) -> None:
        self.sender.start()
        await eventually(lambda: self.sending in self.sender.output, "the sender")

    async def rows(self, influxql: str) -> list[dict[str, float]]:
        return await asyncio.to_thread(query, self.influx, influxql)

    async def count(self) -> int:
        """Return the number of readings in InfluxDB. One that was written twice counts once."""
        return sum(int(row["count"]) for row in await self.rows("SELECT count(valid) FROM reading"))

    async def check_values(self, backlog: Backlog) -> None:
        sums = ", ".join(f'sum("{name}") AS "{name}"' for name in backlog.sums)
        tags = f"station = '{backlog.station.name}' AND site = 'kerb'"
        (found,) = await self.rows(f"SELECT {sums} FROM reading WHERE {tags}")
        for name, total in backlog.sums.items():
            assert math.isclose(found[name], total, abs_tol=1e-6), f"the values of {name} differ"

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *_: object) -> None:
        for program in (self.sender, self.consumer):
            if hasattr(program, "process"):
                program.__exit__()


def kerbwatch_pipeline(
    folder: Path, backlog: Backlog, ports: tuple[int, int], influx: Influx, metered: bool = False
) -> Pipeline:
    """`ports` are those at which the sender and the consumer reach the broker."""
    station_keys = {"name": backlog.station.name, "timezone": backlog.station.timezone}
    programs = []
    for role, port in zip(("acquire", "process"), ports, strict=True):
        subfolder = folder / influx.database / role
        subfolder.mkdir(parents=True)
        path = write_station(subfolder, INSTRUMENTS, None, influx, station=station_keys)
        broker = f'[broker]\nhost = "{HOST}"\nport = {port}\nmetered = {str(metered).lower()}\n'
        path.write_text(path.read_text() + broker)
        if role == "acquire":
            shutil.copytree(backlog.station.data_dir, load(path).data_dir)
        programs.append(KerbwatchProcess(subfolder / "log", "run", path, "--only", role))
    return Pipeline(*programs, influx, "acquiring", "created the database")


def telegraf_pipeline(
    folder: Path, backlog: Backlog, ports: tuple[int, int], influx: Influx
) -> Pipeline:
    """`ports` are those at which the sender and the consumer reach the broker."""
    name = influx.database
    variables = {
        "BROKER_PORT": ports[1],
        "TOPIC": name,
        "STATION": backlog.station.name,
        "INFLUX_URL": influx.url,
        "DATABASE": name,
    }
    sender = Program(
        folder / f"{name}-sender.log",
        *(sys.executable, BASELINES / "mqtt_sender.py", ports[0], name, backlog.messages),
    )
    consumer = Program(
        folder / f"{name}-telegraf.log",
        *("env", _GO_SETTINGS, *(f"{key}={value}" for key, value in variables.items())),
        *(telegraf.PROGRAM, "--config", BASELINES / "telegraf.conf"),
    )
    return Pipeline(sender, consumer, influx, "sending", "Connected")
