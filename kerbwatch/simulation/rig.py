"""Replaces every instrument of a station file with a simulator.

Each simulator is on the same kind of transport as its instrument, and no real port is opened. `run
--simulate` uses the station's broker and InfluxDB, but keeps its state in
STATE_DIR/STATION/simulated/, its topics under kerbwatch/v1/simulated/ and its measurements as
simulated_reading and so on. So it can run beside the real station. It starts without past readings,
so factors are withheld for five hours by default. Every kerbside site gets the same street.

Simulated analysers have span gases of 400 ppb NO, 8 ppm CO and 200 ppb O3, which flush out with a
time constant of 10 s. They have no diluter or lag, so such corrections in the station file move the
results away from the true values. A generic instrument sends whatever the station file describes,
which cannot show that the description matches the real instrument. A simulated `generic-mqtt` does
not use its broker.

A model without a simulator, such as one from another package, is left out with a warning. So is a
quantity that the street does not have.
"""

import asyncio
import logging
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn, Self

from kerbwatch.config.ports import MAIN, Line, Port, PortSettings, SerialPort, TcpPort, VisaPort
from kerbwatch.config.sizer import Scanning, SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.model.time import Clock, floor_to
from kerbwatch.simulation.catalogue import device_for
from kerbwatch.simulation.dma import Column
from kerbwatch.simulation.drift import InstrumentErrors
from kerbwatch.simulation.file_writer import FileWriter
from kerbwatch.simulation.history import streets_by_site
from kerbwatch.simulation.instruments import Device
from kerbwatch.simulation.instruments.hessen import SharedLine
from kerbwatch.simulation.missing import missing_quantities, without_missing_quantities
from kerbwatch.simulation.sizer_rig import sizer_devices
from kerbwatch.simulation.wires import PtyWire, SocketWire, Wire

log = logging.getLogger("kerbwatch")


class Rig:
    """A context manager that runs the simulators for the instruments at `sites`.

    Inside the context, `station` is a copy of the given station whose ports lead to the simulators.
    Each instrument keeps its kind of transport, and no real port is opened. An instrument or a
    quantity that cannot be simulated is left out, with a warning in the log.
    """

    def __init__(self, station: Station, sites: Sequence[str], clock: Clock, seed: int = 0) -> None:
        self.streets = streets_by_site(station, seed)  # by site
        self.station = replace(station, simulated=True)
        self.wires: dict[str, Wire] = {}
        self.devices: dict[str, Device] = {}
        self.file_writers: list[FileWriter] = []
        self.columns: dict[str, Column] = {}  # the sizers' DMAs
        self._sites, self._clock, self._seed = sites, clock, seed

    def __enter__(self) -> Self:
        self._port_folder = TemporaryDirectory(prefix="kerbwatch-ports-")
        instruments = dict(self.station.instruments)
        first_on_port: dict[tuple[str, Port], str] = {}
        for name, instrument in self.station.instruments.items():
            if instrument.site not in self._sites:
                continue
            missing = ", ".join(missing_quantities(instrument))
            instrument = without_missing_quantities(instrument)
            try:
                if missing and not instrument.quantities:
                    raise ValueError(f"the simulated street has no {missing}")
                devices = {} if instrument.is_followed else self._create_devices(instrument)
            except ValueError as error:
                log.warning(
                    'instrument "%s" is left out, as it cannot be simulated: %s', name, error
                )
                del instruments[name]
                continue
            if missing:
                log.warning(
                    'instrument "%s" reports no %s, which the simulated street does not have',
                    name,
                    missing,
                )
            if instrument.is_followed:
                instruments[name] = self._write_files(instrument)
                continue
            self.devices[name] = devices[MAIN]
            first = name
            if instrument.addresses:  # only instruments with addresses can share a port
                first = first_on_port.setdefault((instrument.site, instrument.port), name)
            if first == name:
                plugs = {}
                for link, device in devices.items():
                    wire_name = name if link == MAIN else f"{name}.{link}"
                    plugs[link] = self._connect(wire_name, instrument.ports[link], device)
                instruments[name] = replace(instrument, ports=plugs)
            else:
                self.wires[first].device = SharedLine([self.wires[first].device, devices[MAIN]])
                instruments[name] = replace(instrument, ports=instruments[first].ports)
        self.station = replace(self.station, instruments=instruments)
        return self

    def __exit__(self, *_: object) -> None:
        for wire in self.wires.values():
            wire.unplug()
        self._port_folder.cleanup()

    async def run(self) -> None:
        """Send each instrument's unsolicited output at its own interval, until cancelled."""
        # The event is never set. It keeps this running even if there are no instruments.
        await asyncio.gather(
            asyncio.Event().wait(),
            *map(self._emit_regularly, self.emitters),
            *(writer.run(self._clock) for writer in self.file_writers),
        )

    @property
    def emitters(self) -> list[str]:
        """The instruments for which `run` has a task: one for each main port."""
        return [name for name in self.wires if name in self.station.instruments]

    async def _emit_regularly(self, name: str) -> NoReturn:
        instrument = self.station.instruments[name]
        sweep = getattr(instrument.settings, "sweep", None)
        interval_ms = sweep.poll_ms if isinstance(sweep, Scanning) else instrument.interval_ms
        while True:
            await self._clock.sleep_until(floor_to(self._clock.now_ms(), interval_ms) + interval_ms)
            self.wires[name].emit()

    def _write_files(self, instrument: Instrument) -> Instrument:
        """Simulate the program that writes its files, and return the instrument that reads them."""
        site = self.station.sites[instrument.site]
        folder = Path(self._port_folder.name, instrument.name)
        street, simulation = self.streets[site.name], self.station.simulation
        self.file_writers.append(
            FileWriter(instrument, street, site.role.value, simulation, folder)
        )
        return self.file_writers[-1].instrument

    def _create_devices(self, instrument: Instrument) -> dict[str, Device]:
        """Return the device for each of the instrument's links. Only a sizer can have two."""
        role = self.station.sites[instrument.site].role.value
        street = self.streets[instrument.site]
        seed = zlib.crc32(f"{self._seed} {instrument.name}".encode())
        simulation = self.station.simulation
        if not isinstance(instrument.settings, SizerSettings):
            return {MAIN: device_for(instrument, street, role, seed, simulation)}
        air = InstrumentErrors(simulation, instrument).measured_source(partial(street.air, role))
        self.columns[instrument.name], devices = sizer_devices(instrument.settings, air, seed)
        return devices

    def _connect(self, name: str, real: PortSettings, device: Device) -> PortSettings:
        """Put the device on a new port of the same kind as the real one, and return that port."""
        by_visa = isinstance(real.port, VisaPort)
        transport = real.port.underlying_port if isinstance(real.port, VisaPort) else real.port
        port: Port
        if isinstance(transport, TcpPort):
            tcp = self.wires[name] = SocketWire(device, self._clock)
            tcp.plug_in()
            resource = f"TCPIP::{tcp.host}::{tcp.port}::SOCKET"
            port = VisaPort(resource) if by_visa else TcpPort(tcp.host, tcp.port)
        else:
            path = Path(self._port_folder.name, name)
            self.wires[name] = PtyWire(device, self._clock, path)
            self.wires[name].plug_in()
            port = VisaPort(f"ASRL{path}::INSTR") if by_visa else SerialPort(str(path))
        return PortSettings(port, Line(real.line.baud))  # a pty refuses any framing but 8N1
