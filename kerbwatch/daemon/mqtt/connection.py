"""Connects to the MQTT broker, and reconnects when the link is lost."""

import asyncio
import logging
import secrets
import socket
import ssl
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from typing import Any, NoReturn

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from kerbwatch.config.station import Broker
from kerbwatch.daemon.mqtt.messages import MAX_PAYLOAD_BYTES
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.faults import Backoff, Fault, Heartbeat

_MAX_QUEUED_MESSAGES = 5000  # further messages are dropped; blocks among them are sent again
_MAX_QUEUED_BYTES = 32 * 2**20
_MAX_BATCH_BYTES = 2**20  # while more was stored at once, InfluxDB would be left waiting
_RECEIVE_TIMEOUT_S = 10
_TIMEOUT_S = 20  # for any answer. On a slow link, the TLS handshake alone takes over ten.
_RESUBSCRIBE_S = 5
_BAD_LOGIN_CODES = (4, 5, 134, 135)  # of MQTT 3.1.1 and 5: bad password, not authorised
_LIBRARY_LOG = logging.getLogger("aiomqtt")
_LIBRARY_LOG.setLevel(logging.CRITICAL)  # it repeats, at every attempt, what we report once


class _Inbox(asyncio.Queue[aiomqtt.Message]):
    """The queue of incoming messages, limited in bytes as well as in number.

    An oversized message is cut to one byte over the limit, so that it is still seen as oversized.
    """

    _bytes = 0

    def put_nowait(self, item: aiomqtt.Message) -> None:
        item.payload = item.payload[: MAX_PAYLOAD_BYTES + 1]
        if self._bytes > _MAX_QUEUED_BYTES:
            raise asyncio.QueueFull
        super().put_nowait(item)
        self._bytes += len(item.payload)

    def get_nowait(self) -> aiomqtt.Message:
        item = super().get_nowait()
        self._bytes -= len(item.payload)
        return item


class Connection:
    """One open connection to the broker."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client
        self._next_message: asyncio.Future[aiomqtt.Message] | None = None
        self.on_refusal: Callable[[str], None] = _fail_for_refusal

    async def subscribe(self, topic: str) -> bool:
        """Return whether the broker allows it. If not, `on_refusal` is called with the topic."""
        codes = await self._client.subscribe(topic)
        _stop_if_cancelled()
        if is_refusal(codes):
            self.on_refusal(topic)
        return not is_refusal(codes)

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        await self._client.publish(topic, payload, qos, retain)
        _stop_if_cancelled()

    async def publish_all(self, payloads_by_topic: Mapping[str, bytes]) -> None:
        """Publish with QoS 0, and wait only for the last, as they are written in order."""
        for number, (topic, payload) in enumerate(payloads_by_topic.items(), 1):
            if number < len(payloads_by_topic):
                self._client._client.publish(topic, payload)
            else:
                await self.publish(topic, payload)

    async def receive(
        self, max_messages: int, timeout_s: float = _RECEIVE_TIMEOUT_S
    ) -> list[aiomqtt.Message]:
        """Return the next message and those queued behind it, or an empty list on a timeout.

        Raises `aiomqtt.MqttError` when the link is lost.
        """
        # A read that times out is kept for the next call, since cancelling it could lose a message.
        self._next_message = self._next_message or asyncio.ensure_future(
            anext(self._client.messages)
        )
        done, _ = await asyncio.wait([self._next_message], timeout=timeout_s)
        if not done:
            return []
        arrived, self._next_message = self._next_message, None
        messages, size = [arrived.result()], 0
        inbox = self._client._queue  # aiomqtt's iterator would make a task for each message
        while not inbox.empty() and len(messages) < max_messages and size < _MAX_BATCH_BYTES:
            messages.append(inbox.get_nowait())
            size += len(messages[-1].payload)
        return messages

    async def close(self) -> None:
        if self._next_message:
            self._next_message.cancel()
            await asyncio.gather(self._next_message, return_exceptions=True)


class BrokerUnreachable(Exception):
    """The broker cannot be reached or refuses the connection. The message says what to check."""


def is_refusal(codes: Iterable[object]) -> bool:
    # The library gives either reason-code objects or plain numbers, of which 128 is "no".
    return any(getattr(code, "is_failure", code == 128) for code in codes)


def _refusal_text(topic: str) -> str:
    return f"the broker refuses its subscription to {topic}; check the access rules"


def _fail_for_refusal(topic: str) -> None:
    raise BrokerUnreachable(_refusal_text(topic))


async def run_connected(
    broker: Broker,
    role: str,
    work: Callable[[Connection], Awaitable[None]],
    will: tuple[str, bytes] | None = None,
) -> None:
    """Connect, run `work`, and disconnect. Raise `BrokerUnreachable` if the connection fails.

    The session is clean, so the broker keeps no messages for us between connections. `will` is the
    topic and payload that the broker publishes if the link breaks.
    """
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
            timeout=_TIMEOUT_S,
            logger=_LIBRARY_LOG,
            queue_type=_Inbox,
            max_queued_incoming_messages=_MAX_QUEUED_MESSAGES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client._client.connect_timeout = _TIMEOUT_S  # aiomqtt has no argument for it
        _fail_if_closed_before_answer(client)
        _write_only_to_open_socket(client)
        async with client:
            _stop_if_cancelled()
            connection = Connection(client)
            try:
                await work(connection)
            finally:
                await connection.close()
    except aiomqtt.MqttError as error:
        _stop_if_cancelled()
        raise BrokerUnreachable(_explain(error)) from None
    except asyncio.CancelledError:
        _close_if_unanswered(client)
        raise


def _close_if_unanswered(client: aiomqtt.Client) -> None:
    """aiomqtt leaves its socket open if it is cancelled before the broker has answered."""
    client._connected.cancel()  # this has no effect once the answer has come
    if client._connected.cancelled():
        # Not at once, as aiomqtt may still have to register the socket with the loop.
        asyncio.get_running_loop().call_soon(client._client._sock_close)


def _fail_if_closed_before_answer(client: aiomqtt.Client) -> None:
    """A tunnel or proxy whose broker is down accepts a connection, and then closes it.

    aiomqtt overlooks that, and would wait out its whole timeout for the broker's answer.
    """

    def on_disconnect(*arguments: Any) -> None:
        if client._connected.cancelled():
            return  # nothing waits for this connection any more
        if not client._connected.done():
            client._connected.set_exception(aiomqtt.MqttError("it has closed the connection"))
        client._on_disconnect(*arguments)

    client._client.on_disconnect = on_disconnect


def _write_only_to_open_socket(client: aiomqtt.Client) -> None:
    """aiomqtt starts to watch its socket's descriptor a moment after a publish.

    If the link is lost in that moment, the descriptor may by then be that of another file.
    """
    loop = asyncio.get_running_loop()

    def write() -> None:
        try:
            client._client.loop_write()
        except Exception as error:  # it ends the connection, as it does in aiomqtt
            if not client._disconnected.done():
                client._disconnected.set_exception(error)

    def watch(sock: socket.socket) -> None:
        if sock.fileno() != -1:
            loop.add_writer(sock.fileno(), write)

    def on_data_to_write(_paho: Any, _userdata: Any, sock: Any) -> None:
        loop.call_soon_threadsafe(watch, sock)  # the connecting thread calls this too

    client._client.on_socket_register_write = on_data_to_write


async def stay_connected(
    broker: Broker,
    role: str,
    fault: Fault,
    pulse: Heartbeat,
    work: Callable[[Connection], Coroutine[Any, Any, None]],
    will: tuple[str, bytes] | None = None,
    refusal_fault: Fault | None = None,
) -> NoReturn:
    """Run `work` on a connection, and again on a new one whenever it ends or the link is lost.

    A subscription that is refused raises `refusal_fault`, or else `fault`, and is tried again.
    """
    backoff = Backoff(first_s=0.25, longest_s=10)

    async def on_connect(connection: Connection) -> None:
        fault.clear()
        backoff.reset()
        await run_until_first_ends(
            _resubscribe(connection, refusal_fault or fault), work(connection)
        )

    while True:
        pulse.beat()
        try:
            await run_connected(broker, role, on_connect, will)
        except BrokerUnreachable as error:
            advice = str(error).rpartition(";")[2]  # errors with the same advice are logged once
            fault.raise_(f"{error}; trying again", advice)
        await asyncio.sleep(backoff.next_s())


async def _resubscribe(connection: Connection, fault: Fault) -> NoReturn:
    refused: set[str] = set()

    def on_refusal(topic: str) -> None:
        refused.add(topic)
        fault.raise_(_refusal_text(topic))

    connection.on_refusal = on_refusal
    while True:
        await asyncio.sleep(_RESUBSCRIBE_S)
        for topic in list(refused):
            if await connection.subscribe(topic):
                refused.remove(topic)
        if not refused:
            fault.clear()


def _tls_context(broker: Broker) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=broker.ca_file) if broker.tls else None
    except OSError as error:
        reason = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise BrokerUnreachable(f"{broker.ca_file}: {reason}; check ca_file") from None


def _explain(error: aiomqtt.MqttError) -> str:
    """Describe a connection error for an operator, with what to check."""
    if isinstance(error, MqttConnectError) and error.rc in _BAD_LOGIN_CODES:
        return "it refuses the login; check the username and the password"
    text = str(error)
    if "CERTIFICATE_VERIFY_FAILED" in text:
        reason = text.partition("failed: ")[2].partition(" (_ssl")[0]
        return f"its certificate is not trusted ({reason}); check ca_file, host and the clock"
    return f"{text}; check that it runs, and host, port and tls in [broker]"


def _stop_if_cancelled() -> None:
    # aiomqtt waits with asyncio.wait_for, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
