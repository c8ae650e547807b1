"""Runs two cabins, a processor, Mosquitto and InfluxDB as processes, with simulated instruments."""

import asyncio
import json
import re
import secrets
import subprocess
import sys
from contextlib import AsyncExitStack, closing
from dataclasses import replace

from kerbwatch.config.station import Broker
from kerbwatch.daemon.acquirer.journal import Journal, journal_path
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.model.readings import Series
from kerbwatch.simulation.rig import Rig
from tests.support.links import Link
from tests.support.servers import HOST, Mosquitto, chosen_influxd
from tests.support.stations import instrument, load, write_station
from tests.support.times import MINUTE
from tests.support.waiting import eventually

POLL_MS, WINDOW_MS, TOLERANCE_MS = 500, 10 * MINUTE, 2000
SITES = ("kerb", "roof")
INSTRUMENTS = {
    f"{site}-{name}": instrument(site, model, interval=f"{interval_ms} ms", timeout="1 s")
    for site in SITES
    for name, model, interval_ms in (
        ("nox", "thermo-42i", POLL_MS),
        ("co", "thermo-48i", POLL_MS),
        ("wind", "gill-windsonic", 100),
    )
}
# By kind of instrument: its quantity, a pattern for the value, and the factor to our unit.
REPLY_FORMATS = {
    "nox": ("nox", rb"^nox (\S+) ppb", 1.9125),
    "co": ("co", rb"^co (\S+) ppm", 1.1644),
    "wind": ("wind_speed", rb"Q,\d*,([\d.]+),", 1.0),
}
SETTINGS = {
    "station": {"name": "faults", "clock_tolerance": f"{TOLERANCE_MS} ms"},
    "analysis": {
        "interval": "1 min",
        "windows": [f"{WINDOW_MS} ms"],
        "min_intervals": 5,
        "min_coverage": "30 %",
    },
}


class TrueClock(SystemClock):
    """Starts at a fixed second, so that even a short run sees an interval close."""

    def __init__(self):
        self.ahead_ms = (45_000 - super().now_ms()) % MINUTE

    def now_ms(self):
        return super().now_ms() + self.ahead_ms


class RecordingDevice:
    """Wraps a simulator, and records the time and value of each measurement that it sends."""

    def __init__(self, device, kind):
        self._device, (_, self._pattern, self._scale) = device, REPLY_FORMATS[kind]
        self.sent, self.garble = [], None

    def receive(self, data, time_s):
        return self._record(self._device.receive(data, time_s), time_s)

    def emit(self, time_s):
        return self._record(self._device.emit(time_s), time_s)

    def _record(self, data, time_s):
        for text in re.findall(self._pattern, data):
            self.sent.append((time_s * 1000, float(text) * self._scale))
        return self.garble(data) if self.garble and data else data


class Computer:
    """One role, with a clock and a disk of its own."""

    def __init__(self, testbed, name, role):
        self.name, self._testbed, self._role = name, testbed, role
        self.folder = testbed.folder / name
        self.disk, self.log = self.folder / "kerbwatch-state", self.folder / "log"
        self.disk.mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128m", "none", self.disk], check=True)
        self._boot = secrets.token_hex(4)
        self.set_clock()

    def set_clock(self, wrong_ms=0, reboot=False):
        self._boot = secrets.token_hex(4) if reboot else self._boot
        ahead_ms = self._testbed.clock.ahead_ms + wrong_ms
        text = json.dumps({"ahead_ms": ahead_ms, "boot": self._boot, "synchronised": not wrong_ms})
        (self.folder / "clock.new").write_text(text)
        (self.folder / "clock.new").rename(self.folder / "clock")

    async def start(self):
        """Start the process, and return once its log shows that it is working."""
        log_text, occurrences = (": opened, ", 3) if self.name in SITES else ("InfluxDB: http", 1)
        with self.log.open("ab") as log:
            before = self.log.read_text().count(log_text)
            launcher = [sys.executable, "-m", "tests.faults.launcher", self.folder / "clock"]
            command = [self._testbed.receipts, "run", self.folder / "station.toml", *self._role]
            self.process = subprocess.Popen([*launcher, *command], stdout=log, stderr=log)

        def has_started():
            assert self.process.poll() is None, self.log.read_text()
            return self.log.read_text().count(log_text) >= before + occurrences

        await eventually(has_started, self.name)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if hasattr(self, "process"):
            self.kill()
        subprocess.run(["umount", self.disk], check=True)


class Testbed:
    def __init__(self, folder, seed, receipts):
        self.folder, self._seed, self.receipts, self.clock = folder, seed, receipts, TrueClock()
        # By instrument, the (cause, from_ms, to_ms) of each period in which it may lose readings.
        self.outages = {name: [] for name in INSTRUMENTS}
        self.pauses = {site: [] for site in SITES}

    async def __aenter__(self):
        self._opened = opened = AsyncExitStack()
        try:
            await self._open(opened)
        except BaseException:
            await opened.aclose()
            raise
        return self

    async def __aexit__(self, *_):
        await self._opened.aclose()

    async def _open(self, opened):
        self.mosquitto = opened.enter_context(Mosquitto(self.folder))
        self.influxd = opened.enter_context(chosen_influxd(self.folder))
        self.influx = self.influxd.empty()
        self.station_file = write_station(self.folder, INSTRUMENTS, **SETTINGS)
        station = load(self.station_file)
        self.rig = opened.enter_context(Rig(station, SITES, self.clock, self._seed))
        self.devices = {}
        for name, wire in self.rig.wires.items():
            wire.device = self.devices[name] = RecordingDevice(wire.device, name.partition("-")[2])
        ports = {name: str(one.port) for name, one in self.rig.station.instruments.items()}
        instruments = {name: keys | {"port": ports[name]} for name, keys in INSTRUMENTS.items()}
        self.links = {"InfluxDB": await opened.enter_async_context(Link(self.influxd.port))}
        influx = replace(self.influx, url=f"http://{HOST}:{self.links['InfluxDB'].port}")
        self.computers = {}
        for name in (*SITES, "processor"):
            role = ["--only", "acquire", "--site", name] if name in SITES else ["--only", "process"]
            computer = self.computers[name] = Computer(self, name, role)
            opened.callback(computer.close)
            link = self.links[name] = await opened.enter_async_context(Link(self.mosquitto.port))
            write_station(computer.folder, instruments, Broker(HOST, link.port), influx, **SETTINGS)
        self.began_ms = self.clock.now_ms()
        for site in SITES:
            self._write_backlog(site)
        self.simulators = asyncio.create_task(self.rig.run())
        opened.callback(self.simulators.cancel)
        await asyncio.gather(*(computer.start() for computer in self.computers.values()))
        for outages in self.outages.values():
            outages.append(("not yet started", self.began_ms, self.clock.now_ms() + 1000))

    def journal(self, site):
        return journal_path(load(self.computers[site].folder / "station.toml"), site)

    def _write_backlog(self, site):
        """Put one window of readings in the journal, so that there are factors from the start."""
        end_ms = self.began_ms // POLL_MS * POLL_MS - TOLERANCE_MS
        times = range(end_ms - WINDOW_MS, end_ms, POLL_MS)
        with closing(Journal(self.journal(site))) as journal:
            for kind, question in (("nox", b"\xaanox\r"), ("co", b"\xb0co\r")):
                name = f"{site}-{kind}"
                device = self.devices[name]
                for time_ms in times:
                    device.receive(question, time_ms / 1000)
                values = {kind: [value for _, value in device.sent]}
                series = Series(name, POLL_MS, list(times), values, [()] * len(times))
                journal.transact(journal.append, [series], [], end_ms)

    async def unplug_instruments(self):
        self.ended_ms = self.clock.now_ms()
        for wire in self.rig.wires.values():
            wire.unplug()
        await asyncio.sleep(2)

    def part(self, target):
        return ({"Mosquitto": self.mosquitto, "InfluxDB": self.influxd} | self.computers)[target]
