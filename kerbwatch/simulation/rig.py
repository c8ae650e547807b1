"""Stands a simulator in for every instrument of a station file."""

import asyncio
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn, Self

from kerbwatch.config.ports import MAIN, Line, Plug, Port, SerialPort, TcpPort, VisaPort
from kerbwatch.config.sizer import Scanning, SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.model.time import Clock, floor_to
from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.instruments import AirSource, Device
from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.teledyne import Teledyne200
from kerbwatch.simulation.instruments.thermo import Thermo48
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.sizer_rig import sizer_devices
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
        self.columns: dict[str, Column] = {}  # the sizers' DMAs
        self._sites, self._clock, self._seed = sites, clock, seed

    def __enter__(self) -> Self:
        self._links = TemporaryDirectory(prefix="kerbwatch-ports-")
        instruments = dict(self.station.instruments)
        for name, one in instruments.items():
            if one.site in self._sites:
                plugs = {
                    link: self._plug(
                        name if link == MAIN else f"{name}.{link}", one.plugs[link], device
                    )
                    for link, device in self._devices(one).items()
                }
                instruments[name] = replace(one, plugs=plugs)
        self.station = replace(self.station, instruments=instruments)
        return self

    def __exit__(self, *_: object) -> None:
        for wire in self.wires.values():
            wire.unplug()
        self._links.cleanup()

    async def run(self) -> None:
        """Lets the instruments speak unasked, each at its own rate."""
        await asyncio.gather(asyncio.Event().wait(), *map(self._speak, self.speakers))

    @property
    def speakers(self) -> list[str]:
        return [name for name in self.wires if name in self.station.instruments]

    async def _speak(self, name: str) -> NoReturn:
        instrument = self.station.instruments[name]
        sweep = getattr(instrument.settings, "sweep", None)
        interval_ms = sweep.look_ms if isinstance(sweep, Scanning) else instrument.interval_ms
        while True:
            await self._clock.sleep_until(floor_to(self._clock.now_ms(), interval_ms) + interval_ms)
            self.wires[name].emit()

    def _devices(self, instrument: Instrument) -> dict[str, Device]:
        air = partial(self.street.air, self.station.sites[instrument.site].role.value)
        seed = zlib.crc32(f"{self._seed} {instrument.name}".encode())
        if isinstance(instrument.settings, SizerSettings):
            self.columns[instrument.name], devices = sizer_devices(instrument.settings, air, seed)
            return devices
        maker, _, model = instrument.model.name.partition("-")
        return {MAIN: _SIMULATORS[maker](air, seed, model, instrument)}

    def _plug(self, name: str, real: Plug, device: Device) -> Plug:
        by_visa = isinstance(real.port, VisaPort)
        port: Port
        if isinstance(real.port.beneath if isinstance(real.port, VisaPort) else real.port, TcpPort):
            tcp = self.wires[name] = SocketWire(device, self._clock)
            tcp.plug()
            resource = f"TCPIP::{tcp.host}::{tcp.port}::SOCKET"
            port = VisaPort(resource) if by_visa else TcpPort(tcp.host, tcp.port)
        else:
            path = Path(self._links.name, name)
            self.wires[name] = PtyWire(device, self._clock, path)
            self.wires[name].plug()
            port = VisaPort(f"ASRL{path}::INSTR") if by_visa else SerialPort(str(path))
        return Plug(port, Line(real.line.baud))  # a pty refuses any framing but 8N1
