"""A connection to the broker that comes back by itself."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Awaitable, Callable
from typing import NoReturn

import aiomqtt

from kerbwatch.config.station import Broker
from kerbwatch.model.faults import Backoff, Fault

_MOST_WAITING = 5000  # further messages are dropped; blocks among them are sent again
_LIBRARY_LOG = logging.getLogger("aiomqtt")
_LIBRARY_LOG.setLevel(logging.CRITICAL)  # it repeats, at every attempt, what we report once


class Connection:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def subscribe(self, topic: str) -> None:
        await self._client.subscribe(topic)
        _stop_if_cancelled()

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        await self._client.publish(topic, payload, qos, retain)
        _stop_if_cancelled()

    async def receive(self, most: int) -> list[tuple[str, bytes]]:
        """The next message and those already waiting behind it. Raises when the link is lost."""
        messages = [await anext(self._client.messages)]
        while len(self._client.messages) and len(messages) < most:
            messages.append(await anext(self._client.messages))
        return [(message.topic.value, message.payload) for message in messages]


async def stay_connected(
    broker: Broker, role: str, fault: Fault, work: Callable[[Connection], Awaitable[None]]
) -> NoReturn:
    """Runs `work` on each new connection. The broker keeps nothing for us in between."""
    backoff = Backoff(first_s=0.25, longest_s=10)
    while True:
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username or None,
            password=broker.password or None,
            identifier=f"kerbwatch-{role}-{secrets.token_hex(4)}",
            keepalive=30,
            logger=_LIBRARY_LOG,
            max_queued_incoming_messages=_MOST_WAITING,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            async with client:
                _stop_if_cancelled()
                fault.clear()
                backoff.reset()
                await work(Connection(client))
        except aiomqtt.MqttError as error:
            _stop_if_cancelled()
            fault.raise_(f"{error}; trying again (check [broker], and that it runs)", "down")
        await asyncio.sleep(backoff.next_s())


def _stop_if_cancelled() -> None:
    # aiomqtt waits with asyncio.wait_for, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
