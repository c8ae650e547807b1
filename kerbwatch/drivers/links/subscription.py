"""An MQTT topic as a link: each message is its payload and a zero byte."""

import asyncio
import contextlib
import logging

import aiomqtt

from kerbwatch.config.ports import MqttPort
from kerbwatch.drivers.generic.mqtt import END, LONGEST_PAYLOAD
from kerbwatch.drivers.links.transports import Link, LinkError

_MOST_WAITING = 50_000
_LIBRARY_LOG = logging.getLogger("aiomqtt")
_LIBRARY_LOG.setLevel(logging.CRITICAL)


async def subscribe(port: MqttPort) -> Link:
    client = aiomqtt.Client(
        port.host,
        port.number,
        username=port.username or None,
        password=port.password or None,
        identifier=port.client or None,
        clean_session=not port.client,
        logger=_LIBRARY_LOG,
        max_queued_incoming_messages=_MOST_WAITING,
    )
    try:
        async with contextlib.AsyncExitStack() as opened:
            await opened.enter_async_context(client)
            if any(
                getattr(c, "is_failure", c == 128) for c in await client.subscribe(port.topic, 1)
            ):
                raise LinkError("the broker refuses the subscription; check its access rules")
            return _Subscription(client, opened.pop_all(), port.takes_retained)
    except aiomqtt.MqttError as error:
        raise LinkError(f"{error}; check the broker's address, username and password") from error


class _Subscription:
    def __init__(
        self, client: aiomqtt.Client, opened: contextlib.AsyncExitStack, takes_retained: bool
    ) -> None:
        self._client, self._opened, self._takes_retained = client, opened, takes_retained
        self._next: asyncio.Future[aiomqtt.Message] | None = None

    async def read(self, timeout_s: float) -> bytes:
        # The wait outlives a timeout, since cancelling it could lose a message.
        self._next = self._next or asyncio.ensure_future(anext(self._client.messages))
        if not (await asyncio.wait([self._next], timeout=timeout_s))[0]:
            return b""
        arrived, self._next = self._next, None
        try:
            message = arrived.result()
        except aiomqtt.MqttError as error:
            raise LinkError(f"the broker was lost: {error}") from error
        if message.retain and not self._takes_retained:
            return b""  # of unknown age
        # What is cut or replaced here is no longer JSON, and is reported as such.
        return message.payload[:LONGEST_PAYLOAD].replace(END, b"\xff") + END

    async def write(self, data: bytes) -> None:
        raise LinkError("nothing is ever sent to a topic")

    async def close(self) -> None:
        if self._next:
            self._next.cancel()
            await asyncio.gather(self._next, return_exceptions=True)
        with contextlib.suppress(aiomqtt.MqttError):
            await self._opened.aclose()
