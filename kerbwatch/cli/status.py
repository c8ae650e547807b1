"""`kerbwatch status`: asks the roles on this computer, and the broker about the others."""

import asyncio
import socket
import time
from argparse import Namespace
from dataclasses import replace

import msgspec
from msgspec import structs

from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.selection import known_name
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.health.health import not_running_status
from kerbwatch.daemon.health.status_reporter import STALE_S, decode_status, local_address
from kerbwatch.daemon.mqtt.connection import BrokerUnreachable, Connection, run_connected
from kerbwatch.daemon.mqtt.messages import site_of, status_topic
from kerbwatch.model.errors import InputError
from kerbwatch.model.status import Status
from kerbwatch.model.time import format_rough_duration
from kerbwatch.views.status import as_json, as_text

_TIMEOUT_S = 5
_RETAINED_WAIT_S = 2  # a broker sends its retained messages at once, if it has any
Roles = list[str | None]  # sites, and None for the processor


def main(arguments: Namespace) -> int:
    try:
        station = replace(load_station_file(arguments.station), simulated=arguments.simulate)
    except InputError as error:
        raise InputError(f"{error}\nThe station cannot start until that is mended.") from None
    roles: Roles = [None, *station.cabins]
    if arguments.site is not None:
        if arguments.only == "process":
            raise InputError("--site chooses an acquirer; leave it out with --only process")
        roles = [known_name(arguments.station, "site", arguments.site, station.sites)]
    elif arguments.only:
        roles = [None] if arguments.only == "process" else roles[1:]
    found: dict[str | None, Status] = {}
    # The processor also reports on the cabins. It is asked first, so that their own answers win.
    for role in (None, *station.cabins):
        for status in ask_locally(station, role):
            found[status.site] = _with_start_times(status, found.get(status.site))
    missing = [role for role in roles if role not in found]
    if missing:
        found |= asyncio.run(_ask_broker(station, missing))
    statuses = [found[role] for role in roles]
    print(as_json(station, statuses) if arguments.json else as_text(station, statuses))
    return max((status.level for status in statuses), default=0)


def _with_start_times(own: Status, processors_view: Status | None) -> Status:
    """Add to a cabin's own problems since when the processor has seen them."""
    if processors_view is None:
        return own
    since_ms = {(one.subject, one.text): one.since_ms for one in processors_view.problems}
    problems = [
        structs.replace(one, since_ms=since_ms.get((one.subject, one.text))) for one in own.problems
    ]
    return structs.replace(own, problems=problems)


def only_simulation_runs(station: Station, roles: Roles) -> bool:
    """Return whether one of the roles runs on this computer with `--simulate`, but not without."""
    twin = replace(station, simulated=True)
    return not station.simulated and any(
        ask_locally(twin, role) and not ask_locally(station, role) for role in roles
    )


def ask_locally(station: Station, role: str | None) -> list[Status]:
    """Ask a role on this computer for the statuses that it has.

    The list is empty if the role does not run here.
    """
    try:
        with socket.socket(socket.AF_UNIX) as client:
            client.settimeout(_TIMEOUT_S)
            client.connect(local_address(station, role))
            return msgspec.json.decode(client.makefile("rb").read(), type=list[Status])
    except (TimeoutError, BlockingIOError):
        return [not_running_status(station, role, "it runs on this computer, but does not answer")]
    except OSError:
        return []
    except ValueError:
        return [
            not_running_status(station, role, "it runs another version of kerbwatch; restart it")
        ]


async def _ask_broker(station: Station, roles: Roles) -> dict[str | None, Status]:
    """Read the roles' retained statuses from the broker, or say for each why there is none."""
    found: dict[str | None, Status] = {}

    async def listen(connection: Connection) -> None:
        for role in roles:
            await connection.subscribe(status_topic(station, role))
        while len(found) < len(roles):
            arrived = await connection.receive(99, _RETAINED_WAIT_S)
            for message in arrived:
                role = site_of(message.topic.value)
                found[role] = _current_status(station, role, message.payload)
            if not arrived or time.monotonic() > deadline:
                return

    deadline = time.monotonic() + 2 * _TIMEOUT_S
    why = "it does not run on this computer"
    if only_simulation_runs(station, roles):
        why += " (a simulated one does; add --simulate if you mean that)"
    try:
        broker = station.broker_for(None, *station.cabins)
        if broker:
            await run_connected(broker, "status", listen)
            why += ", and the broker knows nothing of it"
    except (InputError, BrokerUnreachable) as error:
        why += f", and the broker cannot be asked: {error}"
    return {role: found.get(role) or not_running_status(station, role, why) for role in roles}


def _current_status(station: Station, role: str | None, payload: bytes) -> Status:
    """Decode a retained status and bring its ages up to date.

    If the status is too old, the role is reported as not running.
    """
    try:
        status = decode_status(payload)
    except ValueError as error:
        return not_running_status(station, role, str(error))
    age_ms = SystemClock().now_ms() - (status.time_ms or 0)
    if status.running and age_ms > 2 * STALE_S * 1000:
        age = format_rough_duration(age_ms)
        why = f"its last status is {age} old, unless one of the clocks is wrong"
        return not_running_status(station, role, why)
    instruments = []
    for instrument in status.instruments:
        if instrument.age_s is not None:
            instrument = structs.replace(instrument, age_s=instrument.age_s + max(age_ms, 0) / 1000)
        instruments.append(instrument)
    return structs.replace(status, site=role, instruments=instruments)
