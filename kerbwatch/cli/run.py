"""`kerbwatch run`."""

import asyncio
import logging
import signal
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.ports import socket_of
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.messages import root
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import together
from kerbwatch.drivers.session import Session
from kerbwatch.model.errors import InputError

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    path: Path = arguments.station
    station = station_from(path)
    sites = [site for site in station.sites if station.instruments_at(site)]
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
    sessions: list[Session] = []
    process = arguments.only != "acquire"
    run_until_signalled(_run(station, sites, process, arguments.simulate, sessions))
    unsafe = [session for session in sessions if session.hazard.text]
    for session in unsafe:
        log.error('stopped, but at "%s" %s', session.instrument.name, session.hazard.text)
    if not unsafe:
        log.info("stopped")
    return 1 if unsafe else 0


def _refuse_shared_ports(path: Path, station: Station, sites: list[str]) -> None:
    """Ports may repeat across computers, but these sites are all about to run on this one."""
    owners: dict[tuple[str, str], str] = {}
    for one in (one for site in sites for one in station.instruments_at(site)):
        for plug in one.plugs.values():
            other = owners.setdefault(socket_of(plug.port, ""), one.name)
            if other != one.name:
                raise InputError(
                    f'{path}: "{other}" and "{one.name}" both have the port {plug.port};'
                    " run each site on its own computer, with --site"
                )


async def _run(
    station: Station, sites: list[str], process: bool, simulate: bool, sessions: list[Session]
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
        await together(service.run(), *([rig.run()] if rig else []))
