"""`kerbwatch run`: run a station's acquirers, its processor, or both."""

import asyncio
import logging
import signal
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from kerbwatch.cli import memory
from kerbwatch.cli.inputs import load_station_file
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.instrument import port_sharing_problem
from kerbwatch.config.ports import endpoint_key
from kerbwatch.config.selection import known_name
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.health.watchdog import feed_watchdog
from kerbwatch.daemon.mqtt.messages import topic_prefix
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model.errors import InputError
from kerbwatch.model.faults import Fault

if TYPE_CHECKING:
    from kerbwatch.daemon.processor.processor import Processor

log = logging.getLogger("kerbwatch")

_FILE_POLL_S = 0.5


def main(arguments: Namespace) -> int:
    path: Path = arguments.station
    # Read before the station is loaded, so that any later save counts as a change.
    loaded = _read_if_regular_file(path)
    station = load_station_file(path)
    sites = _sites_to_acquire(path, station, arguments.site, arguments.only)
    process = arguments.only != "acquire"
    if not arguments.simulate:
        _refuse_shared_ports(path, station, sites)
    _check_secrets(station, sites, process, arguments.simulate)
    if arguments.dry_run:
        return 0
    memory.share_one_heap()
    if not process:
        memory.collect_garbage_early()
    sessions: list[Session] = []
    run_until_signalled(_run(path, loaded, station, sites, process, arguments.simulate, sessions))
    return _report_stop(sessions)


def _sites_to_acquire(
    path: Path, station: Station, site: str | None, only: str | None
) -> list[str]:
    """Return the sites whose acquirers are to run, according to --site and --only."""
    if only == "process":
        if site is not None:
            raise InputError("--site chooses what to acquire; leave it out with --only process")
        return []
    sites = station.cabins if site is None else [known_name(path, "site", site, station.sites)]
    if only == "acquire" and not _instruments_at(station, sites):
        raise InputError(f"{path}: there is no instrument to acquire; add [instruments.NAME]")
    if only == "acquire" and station.broker is None:
        raise InputError(f"{path}: a processor elsewhere needs a shared broker; add [broker]")
    return sites


def _instruments_at(station: Station, sites: list[str]) -> list[Instrument]:
    return [instrument for site in sites for instrument in station.instruments_at(site)]


def _check_secrets(station: Station, sites: list[str], process: bool, simulate: bool) -> None:
    """Raise `InputError` if a password or token that these roles need cannot be read."""
    if not simulate:
        for instrument in _instruments_at(station, sites):
            station.require_secrets("instruments", instrument.name)
    for site in sites:
        station.broker_for(site)
    if process:
        station.broker_for(None)
        station.require_secrets("influxdb")
        if not simulate or (station.alarms and station.alarms.send_simulated):
            station.require_secrets("alarms")
        for user in station.page.passwords if station.page else ():
            station.require_secrets("page", "users", user)


def _report_stop(sessions: list[Session]) -> int:
    """Log any instrument that may be left on high voltage or check gas. Return the exit code."""
    is_safe = True
    for session in sessions:
        for fault in (session.high_voltage_fault, session.valves.fault):
            if fault.text:
                log.error('stopped, but at "%s" %s', session.instrument.name, fault.text)
                is_safe = False
    if not is_safe:
        return 1
    log.info("stopped")
    return 0


def _refuse_shared_ports(path: Path, station: Station, sites: list[str]) -> None:
    """Raise `InputError` if two instruments have a port that they cannot share.

    The station file allows this for sites on different computers, but these sites are all about to
    run on this one.
    """
    owners: dict[tuple[str, str], Instrument] = {}
    for instrument in _instruments_at(station, sites):
        for plug in instrument.ports.values():
            other = owners.setdefault(endpoint_key(plug.port, ""), instrument)
            if other is not instrument and port_sharing_problem(instrument, other):
                raise InputError(
                    f'{path}: "{other.name}" and "{instrument.name}" both have the port'
                    f" {plug.port}; run each site on its own computer, with --site"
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
    """Run the roles until cancelled.

    The instruments' sessions are appended to `sessions`, so that the caller can inspect them
    afterwards.
    """
    clock = SystemClock()
    with ExitStack() as stack:
        rig = None
        if simulate:
            from kerbwatch.simulation.rig import Rig  # imported here, as it loads numpy

            rig = stack.enter_context(Rig(station, sites, clock))
            station = rig.station
        service = stack.enter_context(Service(station, clock, sites, process))
        sessions += (session for acquirer in service.acquirers for session in acquirer.sessions)
        if any(isinstance(session.instrument.settings, SizerSettings) for session in sessions):
            refusal = "not suspending, which would leave a sizer's voltage on; Ctrl-C stops"
            asyncio.get_running_loop().add_signal_handler(signal.SIGTSTP, log.warning, refusal)
        roles = [f"acquiring {site}" for site in sites]
        if process:
            roles.append("processing")
        log.info("%s station %s: %s", station.namespace, station.name, ", ".join(roles))
        log.info("broker %s, topics %s/#", service.broker, topic_prefix(station))
        log.info("state in %s", station.data_dir)
        if process:
            log.info("InfluxDB: %s", station.influx or "none in the station file")
            for remark in station.warnings():
                log.warning("%s", remark)
        tasks = [service.run(), feed_watchdog(service.is_stalled)]
        processor = service.processor
        if processor:
            from kerbwatch.cli.page import Page  # imported here, as it loads numpy

            tasks += [_reload_corrections(path, loaded, processor), Page(station, processor).run()]
        if rig:
            tasks.append(rig.run())
        await run_until_first_ends(*tasks)


async def _reload_corrections(path: Path, loaded: bytes, processor: "Processor") -> NoReturn:
    """Apply the station file's corrections, cylinders and limits whenever it is saved.

    This needs no restart, so it leaves no gap in the data.
    """
    fault = Fault(str(path), "it is valid again")
    processor.other_faults.append(fault)
    applied = current = loaded
    while True:
        await asyncio.sleep(_FILE_POLL_S)
        # Wait until two reads agree, so that a half-written file is not loaded.
        previous, current = current, _read_if_regular_file(path)
        if current == previous and current != applied:
            applied = current
            try:
                saved = load_station_file(path)
            except InputError as error:
                fault.raise_(
                    "it is not valid, so the station would not start again after a stop or a"
                    f" reboot. It runs on with the earlier settings: {error}"
                )
            else:
                fault.clear()
                log.info("%s has changed; its corrections hold now, the rest after a restart", path)
                await processor.adopt_saved_file(saved)


def _read_if_regular_file(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.is_file() else b""  # a pipe can be read only once
    except OSError:
        return b""
