"""A connection to the broker that comes back by itself."""

import asyncio
import logging
import secrets
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import NoReturn

import aiomqtt

from kerbwatch.config.station import Broker
from kerbwatch.daemon.mqtt.messages import LARGEST_PAYLOAD
from kerbwatch.model.faults import Backoff, Fault, Pulse

_MOST_WAITING = 5000  # further messages are dropped; blocks among them are sent again
_MOST_WAITING_BYTES = 32 * 2**20
_BYTES_AT_ONCE = 4 * 2**20
_WAIT_S = 10
_REFUSED_LOGIN = (4, 5, 134, 135)
_LIBRARY_LOG = logging.getLogger("aiomqtt")
_LIBRARY_LOG.setLevel(logging.CRITICAL)  # it repeats, at every attempt, what we report once


class _Inbox(asyncio.Queue[aiomqtt.Message]):
    """Bounded in bytes too. Of an oversized message it keeps enough to show that it is one."""

    _bytes = 0

    def put_nowait(self, item: aiomqtt.Message) -> None:
        item.payload = item.payload[: LARGEST_PAYLOAD + 1]
        if self._bytes > _MOST_WAITING_BYTES:
            raise asyncio.QueueFull
        super().put_nowait(item)
        self._bytes += len(item.payload)

    def get_nowait(self) -> aiomqtt.Message:
        item = super().get_nowait()
        self._bytes -= len(item.payload)
        return item


class Connection:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client
        self._next: asyncio.Future[aiomqtt.Message] | None = None

    async def subscribe(self, topic: str) -> None:
        await self._client.subscribe(topic)
        _stop_if_cancelled()

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        await self._client.publish(topic, payload, qos, retain)
        _stop_if_cancelled()

    async def receive(self, most: int, timeout_s: float = _WAIT_S) -> list[aiomqtt.Message]:
        """The next message and those already waiting behind it. Raises when the link is lost."""
        # The wait outlives a timeout, since cancelling it could lose a message.
        self._next = self._next or asyncio.ensure_future(anext(self._client.messages))
        if not (await asyncio.wait([self._next], timeout=timeout_s))[0]:
            return []
        arrived, self._next = self._next, None
        messages, size = [arrived.result()], 0
        while len(self._client.messages) and len(messages) < most and size < _BYTES_AT_ONCE:
            messages.append(await anext(self._client.messages))
            size += len(messages[-1].payload)
        return messages

    async def close(self) -> None:
        if self._next:
            self._next.cancel()
            await asyncio.gather(self._next, return_exceptions=True)


class Unreachable(Exception):
    """The broker is lost or will not have us. The text has the cure."""


async def connected(
    broker: Broker,
    role: str,
    work: Callable[[Connection], Awaitable[None]],
    will: tuple[str, bytes] | None = None,
) -> None:
    """Runs `work` on a connection of its own. The broker keeps nothing for us in between."""
    try:
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.login.username if broker.login else None,
            password=(broker.login and broker.login.password) or None,
            identifier=f"kerbwatch-{role}-{secrets.token_hex(4)}",
            will=will and aiomqtt.Will(*will, qos=1, retain=True),
            tls_context=_tls_context(broker),
            keepalive=30,
            logger=_LIBRARY_LOG,
            queue_type=_Inbox,
            max_queued_incoming_messages=_MOST_WAITING,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client:
            _stop_if_cancelled()
            connection = Connection(client)
            try:
                await work(connection)
            finally:
                await connection.close()
    except aiomqtt.MqttError as error:
        _stop_if_cancelled()
        raise Unreachable(_explained(error)) from None


async def stay_connected(
    broker: Broker,
    role: str,
    fault: Fault,
    pulse: Pulse,
    work: Callable[[Connection], Awaitable[None]],
    will: tuple[str, bytes] | None = None,
) -> NoReturn:
    backoff = Backoff(first_s=0.25, longest_s=10)

    async def recovered(connection: Connection) -> None:
        fault.clear()
        backoff.reset()
        await work(connection)

    while True:
        pulse.beat()
        try:
            await connected(broker, role, recovered, will)
        except Unreachable as error:
            fault.raise_(f"{error}; trying again", str(error).rpartition(";")[2])
        await asyncio.sleep(backoff.next_s())


def _tls_context(broker: Broker) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=broker.ca_file) if broker.tls else None
    except OSError as error:
        reason = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise Unreachable(f"{broker.ca_file}: {reason}; check ca_file") from None


def _explained(error: aiomqtt.MqttError) -> str:
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _REFUSED_LOGIN:
        return "it refuses the login; check the username and the password"
    if "CERTIFICATE_VERIFY_FAILED" in (text := str(error)):
        reason = text.partition("failed: ")[2].partition(" (_ssl")[0]
        return f"its certificate is not trusted ({reason}); check ca_file, host and the clock"
    return f"{text}; check that it runs, and host, port and tls in [broker]"


def _stop_if_cancelled() -> None:
    # aiomqtt waits with asyncio.wait_for, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
