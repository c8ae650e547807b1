"""A simulated station with six hours of readings behind it, as far as InfluxDB."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

from kerbwatch.cli.fast_forward import catch_up, fast_forward
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from tests.support.servers import query
from tests.support.stations import instrument, kerbwatch, load, write_station
from tests.support.times import HOUR, MINUTE

START = 1_709_532_000_000  # Monday, 4 March 2024, 06:00
END = START + 6 * HOUR
SPAN = {"at": "08:00", "span": "6 min", "span_gas": {"nox": "400 ppb"}}


class Campaign:
    """Six hours of a simulated station, whose file can then be changed."""

    def __init__(self, folder, mosquitto, influx, **changes):
        folder.mkdir(exist_ok=True)
        self._folder, self._servers, self._name = folder, (mosquitto, influx), f"s-{id(self)}"
        self.instruments = {
            f"{site}-{name}": instrument(site, model, interval="30 s")
            for site in ("kerb", "roof")
            for name, model in (("nox", "teledyne-200"), ("cpc", "tsi-3775"))
        }
        self.change(**changes)

    def change(self, **changes):
        for name, keys in changes.items():
            self.instruments.setdefault(name.replace("_", "-"), {}).update(keys)
        tables = {
            "station": {"name": self._name},
            "analysis": {"windows": ["6 h"], "min_intervals": 5},
        }
        self.path = write_station(self._folder, self.instruments, *self._servers, **tables)

    async def acquire(self, end_ms=END, prepare=lambda rig: None):
        clock, sites = SteppedClock(START - 1), ["kerb", "roof"]

        async def campaign():
            await fast_forward(service, rig, clock, end_ms)
            await catch_up(service, clock, end_ms)

        with (
            Rig(load(self.path), sites, clock, 1) as rig,
            Service(rig.station, clock, sites, True) as service,
        ):
            prepare(rig)
            await run_until_first_ends(service.run(), rig.run(), campaign())

    @asynccontextmanager
    async def processing(self):
        station = replace(load(self.path), simulated=True)
        with Service(station, SteppedClock(END + MINUTE), [], True) as service:
            task = asyncio.create_task(service.run())

            async def command(name, *options):
                done = await asyncio.to_thread(kerbwatch, name, self.path, "--simulate", *options)
                while not await service.processor.is_current():
                    await asyncio.sleep(0.05)
                return done

            try:
                yield command
            finally:
                task.cancel()
                await asyncio.wait([task])

    def select(self, kind, where="", fields="*"):
        own = f"station = '{self._name}'" + (f" AND {where}" if where else "")
        return query(self._servers[1], f"SELECT {fields} FROM simulated_{kind} WHERE {own}")

    def increments(self, name="nox"):
        return {
            r["time"]: r["value"]
            for r in self.select("increment", f"quantity = '{name}' AND valid = true")
        }

    def factor(self):
        (row,) = self.select("factor", f"quantity = 'pn' AND time = {END}ms")
        return row
