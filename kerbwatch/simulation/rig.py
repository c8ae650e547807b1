"""Stands a simulator in for every instrument of a station file."""

import asyncio
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn, Self

from kerbwatch.config.ports import Line, Port, SerialPort, TcpPort, VisaPort
from kerbwatch.config.station import Instrument, Station
from kerbwatch.model.time import Clock, floor_to
from kerbwatch.simulation.instruments import AirSource, Device
from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.teledyne import Teledyne200
from kerbwatch.simulation.instruments.thermo import Thermo48
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.street import Street
from kerbwatch.simulation.wires import PtyWire, SocketWire, Wire

# By maker: the simulator for a model name without the maker, set up as the station file says.
_SIMULATORS: dict[str, Callable[[AirSource, int, str, Instrument], Device]] = {
    "teledyne": lambda air, seed, _, one: Teledyne200(
        air, seed, instrument_id=200 if one.settings.id is None else one.settings.id
    ),
    "thermo": lambda air, seed, model, one: Thermo48(
        air, seed, instrument_id=one.settings.id, series=model[-1]
    ),
    "tsi": lambda air, seed, model, one: Tsi377x(
        air, seed, model=model, sample_temperature_c=one.settings.sample_temperature_c
    ),
    "gill": lambda air, seed, model, one: GillSonic(
        air, seed, model=model, north_offset_deg=one.settings.north_offset_deg
    ),
}


class Rig:
    """While it is entered, `station` is the simulated twin of the station that was given.

    Each instrument of `sites` keeps its kind of transport. No real port is ever opened.
    """

    def __init__(self, station: Station, sites: Sequence[str], clock: Clock, seed: int = 0) -> None:
        self.street = Street(seed, station.timezone)
        self.station = replace(station, simulated=True)
        self.wires: dict[str, Wire] = {}
        self._sites, self._clock, self._seed = sites, clock, seed

    def __enter__(self) -> Self:
        self._links = TemporaryDirectory(prefix="kerbwatch-ports-")
        instruments = dict(self.station.instruments)
        for name, one in instruments.items():
            if one.site in self._sites:
                # A pty has no line, and refuses any framing but 8N1.
                instruments[name] = replace(one, port=self._plug(one), line=Line(one.line.baud))
        self.station = replace(self.station, instruments=instruments)
        return self

    def __exit__(self, *_: object) -> None:
        for wire in self.wires.values():
            wire.unplug()
        self._links.cleanup()

    async def run(self) -> None:
        """Lets the instruments speak unasked, each at its own rate."""
        await asyncio.gather(asyncio.Event().wait(), *map(self._speak, self.wires))

    async def _speak(self, name: str) -> NoReturn:
        interval_ms = self.station.instruments[name].interval_ms
        while True:
            await self._clock.sleep_until(floor_to(self._clock.now_ms(), interval_ms) + interval_ms)
            self.wires[name].emit()

    def _plug(self, instrument: Instrument) -> Port:
        maker, _, model = instrument.model.name.partition("-")
        air = partial(self.street.air, self.station.sites[instrument.site].role.value)
        seed = zlib.crc32(f"{self._seed} {instrument.name}".encode())
        device = _SIMULATORS[maker](air, seed, model, instrument)
        port = instrument.port
        by_visa = isinstance(port, VisaPort)
        if isinstance(port.beneath if isinstance(port, VisaPort) else port, TcpPort):
            tcp = self.wires[instrument.name] = SocketWire(device, self._clock)
            tcp.plug()
            if by_visa:
                return VisaPort(f"TCPIP::{tcp.host}::{tcp.port}::SOCKET")
            return TcpPort(tcp.host, tcp.port)
        path = Path(self._links.name, instrument.name)
        self.wires[instrument.name] = PtyWire(device, self._clock, path)
        self.wires[instrument.name].plug()
        return VisaPort(f"ASRL{path}::INSTR") if by_visa else SerialPort(str(path))
