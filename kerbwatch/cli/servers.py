"""Tries the broker and InfluxDB, for `kerbwatch check --probe`."""

import asyncio
from contextlib import closing

from kerbwatch.config.station import Broker, Influx, Station
from kerbwatch.daemon.mqtt.connection import Connection, Unreachable, connected
from kerbwatch.daemon.mqtt.messages import status_topic

_ECHO_S = 5


async def probe_servers(station: Station, site: str | None) -> bool:
    """With each login whose secret is on this computer; for a site, with its own."""
    roles = [site] if site else [None, *station.cabins]
    brokers = {station.broker_for(r): r for r in roles if site or station.has_login(r)}
    outcomes = [await _broker(b, status_topic(station, role)) for b, role in brokers.items() if b]
    if station.influx and not site and ("influxdb",) not in station.unread_secrets:
        outcomes.append(await asyncio.to_thread(_influx, station.influx))
    for works, text in outcomes:
        print(f"{'ok    ' if works else 'FAILED'} {text}", flush=True)
    return all(works for works, _ in outcomes)


async def _broker(broker: Broker, topic: str) -> tuple[bool, str]:
    async def echo(connection: Connection) -> None:
        await connection.subscribe(topic)
        await connection.publish(topic, b"")
        while arrived := await connection.receive(1, _ECHO_S):
            if not arrived[0].payload:
                return
        raise Unreachable(f"it drops what goes to {topic}; check the login and the access rules")

    name = f"broker {broker}" + (f", as {broker.login.username}" if broker.login else "")
    try:
        await connected(broker, "check", echo)
    except Unreachable as error:
        return False, f"{name}: {error}"
    return True, f"{name}: connected {'with' if broker.tls else 'without'} TLS"


def _influx(influx: Influx) -> tuple[bool, str]:
    from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable  # it is heavy

    with closing(InfluxHttp(influx, may_create=False)) as http:
        try:
            http.write([])
        except (Refused, Unavailable) as error:
            if influx.database and "database not found" in str(error):
                text = "it answers, but has no such database; the processor will create it"
                return True, f"InfluxDB {influx}: {text}"
            # InfluxDB 2 refuses an empty write, but first checks the org, bucket and token.
            if isinstance(error, Unavailable) or " org" in str(error):
                return False, f"InfluxDB {influx}: {error}"
        try:
            http.query("SELECT format FROM checkpoint LIMIT 1")
        except (Refused, Unavailable) as error:
            return False, f"InfluxDB {influx}: it cannot be read ({error}); give the right to read"
    return True, f"InfluxDB {influx}: it can be written and read"
