"""`kerbwatch run`."""

import asyncio
import logging
import signal
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.instrument import cannot_share
from kerbwatch.config.ports import socket_of
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.health.watchdog import feed_watchdog
from kerbwatch.daemon.mqtt.messages import root
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import together
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model.errors import InputError
from kerbwatch.model.faults import Fault

if TYPE_CHECKING:
    from kerbwatch.daemon.processor.processor import Processor

log = logging.getLogger("kerbwatch")

_WATCH_S = 0.5


def main(arguments: Namespace) -> int:
    path: Path = arguments.station
    loaded = _contents(path)  # first, so that any later save counts as a change
    station = station_from(path)
    sites = station.cabins
    if arguments.site is not None:
        if arguments.only == "process":
            raise InputError("--site chooses what to acquire; leave it out with --only process")
        sites = [named(path, "site", arguments.site, station.sites)]
    if arguments.only == "process":
        sites = []
    if arguments.only == "acquire" and not any(map(station.instruments_at, sites)):
        raise InputError(f"{path}: there is no instrument to acquire; add [instruments.NAME]")
    if arguments.only == "acquire" and station.broker is None:
        raise InputError(f"{path}: a processor elsewhere needs a shared broker; add [broker]")
    if not arguments.simulate:
        _refuse_shared_ports(path, station, sites)
        for one in (one for site in sites for one in station.instruments_at(site)):
            station.need_secrets("instruments", one.name)
    process = arguments.only != "acquire"
    for role in (*sites, *[None] * process):
        station.broker_for(role)
    if process:
        station.need_secrets("influxdb")
    if arguments.dry_run:
        return 0
    sessions: list[Session] = []
    run_until_signalled(_run(path, loaded, station, sites, process, arguments.simulate, sessions))
    faults = ((s, fault) for s in sessions for fault in (s.hazard, s.valves.fault))
    unsafe = [(session, fault) for session, fault in faults if fault.text]
    for session, fault in unsafe:
        log.error('stopped, but at "%s" %s', session.instrument.name, fault.text)
    if not unsafe:
        log.info("stopped")
    return 1 if unsafe else 0


def _refuse_shared_ports(path: Path, station: Station, sites: list[str]) -> None:
    """Ports may repeat across computers, but these sites are all about to run on this one."""
    owners: dict[tuple[str, str], Instrument] = {}
    for one in (one for site in sites for one in station.instruments_at(site)):
        for plug in one.plugs.values():
            other = owners.setdefault(socket_of(plug.port, ""), one)
            if other is not one and cannot_share(one, other):
                raise InputError(
                    f'{path}: "{other.name}" and "{one.name}" both have the port {plug.port};'
                    " run each site on its own computer, with --site"
                )


async def _run(
    path: Path,
    loaded: bytes,
    station: Station,
    sites: list[str],
    process: bool,
    simulate: bool,
    sessions: list[Session],
) -> None:
    """Runs until it is cancelled. Its instruments' sessions are added to `sessions`."""
    clock = SystemClock()
    with ExitStack() as stack:
        rig = None
        if simulate:
            from kerbwatch.simulation.rig import Rig  # it needs numpy, and a cabin does not

            rig = stack.enter_context(Rig(station, sites, clock))
            station = rig.station
        service = stack.enter_context(Service(station, clock, sites, process))
        sessions += (session for acquirer in service.acquirers for session in acquirer.sessions)
        if any(isinstance(one.instrument.settings, SizerSettings) for one in sessions):
            refusal = "not suspending, which would leave a sizer's voltage on; Ctrl-C stops"
            asyncio.get_running_loop().add_signal_handler(signal.SIGTSTP, log.warning, refusal)
        roles = [f"acquiring {site}" for site in sites] + ["processing"] * process
        log.info("%s station %s: %s", station.world, station.name, ", ".join(roles))
        log.info("broker %s, topics %s/#", service.broker, root(station))
        log.info("state in %s", station.data_dir)
        if process:
            log.info("InfluxDB: %s", station.influx or "none in the station file")
            for remark in station.remarks():
                log.warning("%s", remark)
        others = [feed_watchdog(service.is_stalled)]
        if processor := service.processor:
            from kerbwatch.cli.page import Page  # it needs numpy too

            others += [_watch(path, loaded, processor), Page(station, processor).run()]
        await together(service.run(), *others, *([rig.run()] if rig else []))


async def _watch(path: Path, loaded: bytes, processor: "Processor") -> NoReturn:
    """Applies the corrections whenever the file is saved, with no restart and so no gap."""
    fault = Fault(str(path), "it is valid again")
    processor.other_faults.append(fault)
    adopted = seen = loaded
    while True:
        await asyncio.sleep(_WATCH_S)
        # The same twice in a row, so that a file which is half written is not taken for whole.
        before, seen = seen, _contents(path)
        if seen == before != adopted:
            adopted = seen
            try:
                corrections = station_from(path).corrections
            except InputError as error:
                fault.raise_(f"its corrections stay as they were, since it is not valid: {error}")
            else:
                fault.clear()
                log.info("%s has changed; its corrections hold now, the rest after a restart", path)
                await processor.adopt_corrections(corrections)


def _contents(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.is_file() else b""  # a pipe can be read only once
    except OSError:
        return b""
