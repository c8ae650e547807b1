"""Tests the connections to the broker and InfluxDB, for `kerbwatch check --probe`."""

import asyncio

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.mqtt.connection import BrokerUnreachable, Connection, run_connected
from kerbwatch.daemon.mqtt.messages import status_topic

_ECHO_TIMEOUT_S = 5


async def probe_servers(station: Station, site: str | None) -> bool:
    """Print a line for each server and login that is tested, and return whether all of them work.

    With a site, only that site's broker login is tested. Otherwise every login is tested whose
    secret is on this computer.
    """
    if site:
        roles: list[str | None] = [site]
    else:
        roles = [role for role in (None, *station.cabins) if station.has_login(role)]
    # Roles that share a login are tested once.
    role_by_broker = {station.broker_for(role): role for role in roles}
    outcomes = []
    for broker, role in role_by_broker.items():
        if broker:
            outcomes.append(await _probe_broker(broker, status_topic(station, role)))
    if station.influx and not site and ("influxdb",) not in station.unread_secrets:
        # Imported here because the InfluxDB client is slow to load.
        from kerbwatch.daemon.influx.probe import probe_influx

        works, text = await asyncio.to_thread(probe_influx, station.influx)
        outcomes.append((works, f"InfluxDB {station.influx}: {text}"))
    for works, text in outcomes:
        print(f"{'ok    ' if works else 'FAILED'} {text}", flush=True)
    return all(works for works, _ in outcomes)


async def _probe_broker(broker: Broker, topic: str) -> tuple[bool, str]:
    """Publish an empty message on the topic, and check that the broker sends it back."""

    async def echo(connection: Connection) -> None:
        await connection.subscribe(topic)
        await connection.publish(topic, b"")
        while arrived := await connection.receive(1, _ECHO_TIMEOUT_S):
            if not arrived[0].payload:
                return
        raise BrokerUnreachable(
            f"it drops what goes to {topic}; check the login and the access rules"
        )

    name = f"broker {broker}" + (f", as {broker.login.username}" if broker.login else "")
    try:
        await run_connected(broker, "check", echo)
    except BrokerUnreachable as error:
        return False, f"{name}: {error}"
    return True, f"{name}: connected {'with' if broker.tls else 'without'} TLS"
