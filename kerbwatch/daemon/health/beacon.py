"""Tells a role's status to the broker, and to `kerbwatch status` on the same computer."""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn

import aiomqtt
import msgspec

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.health.health import Health
from kerbwatch.daemon.mqtt.connection import Connection, stay_connected
from kerbwatch.daemon.mqtt.messages import refuse_newer, status_topic
from kerbwatch.daemon.tasks import together
from kerbwatch.model.faults import Fault, Pulse
from kerbwatch.model.status import Status, role_name

log = logging.getLogger("kerbwatch")

EVERY_S = 10
STALE_S = 60
LOST = "its link to the broker was lost, or it was killed"
_FAREWELL_S = 1


class Beacon:
    """It has a connection of its own, so that it gets through when the store or a backlog does not.

    `known` gives the role's status, followed by those that it has from others. `hear` takes the
    messages on `topics`, and may answer them.
    """

    def __init__(
        self,
        station: Station,
        site: str | None,
        broker: Broker,
        health: Health,
        known: Callable[[], list[Status]],
        topics: Sequence[str],
        hear: Callable[[aiomqtt.Message, Connection], Awaitable[None]],
    ) -> None:
        self._station, self._site, self._broker, self._health = station, site, broker, health
        self._known, self._topics, self._hear = known, topics, hear
        self._topic, name = status_topic(station, site), role_name(site)
        self.pulse = Pulse(f"{name}, status")
        self._twin = Fault(name, "the other one has gone", is_grave=True)
        self._muted = Fault(name, "the broker passes on its messages again", is_grave=True)
        self.faults = [self._twin, self._muted]
        self._echoed_at = 0.0

    async def run(self) -> None:
        will = self._topic, msgspec.json.encode(self._health.ended(LOST))
        role = f"{self._site or 'processor'}-status"
        # The role's other connection reports the same trouble.
        work = stay_connected(self._broker, role, _Unlogged("", ""), self.pulse, self._serve, will)
        await together(work, self._answer_locally(), self._look())

    async def _look(self) -> NoReturn:
        """Some faults are found, and logged, in the making of a status."""
        while True:
            await asyncio.sleep(EVERY_S)
            self._twin.lapse()
            self._known()

    async def _answer_locally(self) -> None:
        def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            writer.write(msgspec.json.encode(self._known()))
            writer.close()

        with contextlib.ExitStack() as opened:
            try:
                address = local_address(self._station, self._site)
                opened.callback((await asyncio.start_unix_server(answer, address)).close)
            except OSError as error:
                log.warning("`kerbwatch status` will have to ask the broker: %s", error)
            await asyncio.Event().wait()

    async def _serve(self, connection: Connection) -> None:
        for topic in (self._topic, *self._topics):
            await connection.subscribe(topic)
        self._echoed_at = time.monotonic()
        try:
            await together(self._tell(connection), self._listen(connection))
        except asyncio.CancelledError:
            farewell = msgspec.json.encode(self._health.ended("it has been stopped"))
            leaving = asyncio.create_task(connection.publish(self._topic, farewell, 1, True))
            await asyncio.wait([leaving], timeout=_FAREWELL_S)
            leaving.cancel()
            await asyncio.gather(leaving, return_exceptions=True)
            raise

    async def _tell(self, connection: Connection) -> NoReturn:
        wait_s = 1.0  # soon at first, since the clocks are compared in the answer
        while True:
            self.pulse.beat()
            await connection.publish(self._topic, msgspec.json.encode(self._known()[0]), 1, True)
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, EVERY_S)
            if time.monotonic() - self._echoed_at > 2 * EVERY_S:
                self._muted.raise_(
                    "the broker drops its messages, or the link is dead; check its login and the"
                    " access rules"
                )

    async def _listen(self, connection: Connection) -> NoReturn:
        while True:
            for message in await connection.receive(100):
                if not message.payload:  # from `check --probe`
                    continue
                if message.topic.value != self._topic:
                    await self._hear(message, connection)
                elif not message.retain:
                    with contextlib.suppress(ValueError):
                        self._hear_own(decoded_status(message.payload))

    def _hear_own(self, status: Status) -> None:
        if status.instance == self._health.instance:
            self._echoed_at = time.monotonic()
            self._muted.clear()
        elif status.running and status.clock and time.monotonic() - self._echoed_at < STALE_S:
            self._twin.raise_("another one runs under the same name, and shares the data; stop one")


class _Unlogged(Fault):
    def raise_(self, text: str, kind: str = "") -> None:
        pass


def decoded_status(payload: bytes) -> Status:
    try:
        return msgspec.json.decode(payload, type=Status)
    except (ValueError, RecursionError) as error:
        refuse_newer(payload)
        raise ValueError(f"its status cannot be read: {error}"[:300]) from None


def local_address(station: Station, site: str | None) -> str:
    """In the abstract namespace, where a socket needs no room on the disk."""
    name = f"{station.data_dir.resolve()} {site or ''}".encode(errors="replace")
    return f"\0kerbwatch-{hashlib.sha256(name).hexdigest()[:32]}"
