"""An MQTT topic as a link. Each message is read as its payload followed by a zero byte."""

import asyncio
import contextlib
import logging

import aiomqtt

from kerbwatch.config.ports import MqttPort
from kerbwatch.drivers.framing import LONGEST_MESSAGE, MESSAGE_END
from kerbwatch.drivers.links.transports import Link, LinkError

_MAX_QUEUED_MESSAGES = 50_000
_LIBRARY_LOG = logging.getLogger("aiomqtt")
_LIBRARY_LOG.setLevel(logging.CRITICAL)  # its errors reach the log as `LinkError`


async def subscribe(port: MqttPort) -> Link:
    client = aiomqtt.Client(
        port.host,
        port.number,
        username=port.username or None,
        password=port.password or None,
        identifier=port.client_id or None,
        clean_session=not port.client_id,
        logger=_LIBRARY_LOG,
        max_queued_incoming_messages=_MAX_QUEUED_MESSAGES,
    )
    try:
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(client)
            codes = await client.subscribe(port.topic, qos=1)
            # The library gives either reason-code objects or plain numbers, of which 128 is "no".
            if any(getattr(code, "is_failure", code == 128) for code in codes):
                raise LinkError("the broker refuses the subscription; check its access rules")
            return _Subscription(client, stack.pop_all(), port.accepts_retained)
    except aiomqtt.MqttError as error:
        raise LinkError(f"{error}; check the broker's address, username and password") from error


class _Subscription:
    def __init__(
        self, client: aiomqtt.Client, stack: contextlib.AsyncExitStack, takes_retained: bool
    ) -> None:
        self._client, self._stack, self._takes_retained = client, stack, takes_retained
        self._next_message: asyncio.Future[aiomqtt.Message] | None = None

    async def read(self, timeout_s: float) -> bytes:
        # The wait outlives a timeout, since cancelling it could lose a message.
        self._next_message = self._next_message or asyncio.ensure_future(
            anext(self._client.messages)
        )
        done, _ = await asyncio.wait([self._next_message], timeout=timeout_s)
        if not done:
            return b""
        arrived, self._next_message = self._next_message, None
        try:
            message = arrived.result()
        except aiomqtt.MqttError as error:
            raise LinkError(f"the broker was lost: {error}") from error
        if message.retain and not self._takes_retained:
            return b""  # without a time of its own, its age is unknown
        # A message that is cut or altered here is no longer JSON, and the driver reports that.
        return message.payload[:LONGEST_MESSAGE].replace(MESSAGE_END, b"\xff") + MESSAGE_END

    async def write(self, data: bytes) -> None:
        raise LinkError("nothing is ever sent to a topic")

    async def close(self) -> None:
        if self._next_message:
            self._next_message.cancel()
            await asyncio.gather(self._next_message, return_exceptions=True)
        with contextlib.suppress(aiomqtt.MqttError):
            await self._stack.aclose()
