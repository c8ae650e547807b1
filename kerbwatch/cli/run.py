"""`kerbwatch run`."""

import logging
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.ports import socket_of
from kerbwatch.config.station import Station
from kerbwatch.daemon.clock import SystemClock
from kerbwatch.daemon.messages import root
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import together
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
    run_until_signalled(_run(station, sites, arguments.only != "acquire", arguments.simulate))
    log.info("stopped")
    return 0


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


async def _run(station: Station, sites: list[str], process: bool, simulate: bool) -> None:
    clock = SystemClock()
    with ExitStack() as stack:
        rig = None
        if simulate:
            from kerbwatch.simulation.rig import Rig  # it needs numpy, and a cabin does not

            rig = stack.enter_context(Rig(station, sites, clock))
            station = rig.station
        service = stack.enter_context(Service(station, clock, sites, process))
        roles = [f"acquiring {site}" for site in sites] + ["processing"] * process
        log.info("%s station %s: %s", station.world, station.name, ", ".join(roles))
        log.info("broker %s, topics %s/#", service.broker, root(station))
        log.info("state in %s", station.data_dir)
        if process:
            log.info("InfluxDB: %s", station.influx or "none in the station file")
            for remark in station.remarks():
                log.warning("%s", remark)
        await together(service.run(), *([rig.run()] if rig else []))
