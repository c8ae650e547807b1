"""The connection to the broker, and what an operator is told when the broker goes away."""

import asyncio

import aiomqtt
import pytest
from paho.mqtt.enums import MQTTErrorCode

from kerbwatch.config.station import Broker
from kerbwatch.daemon.mqtt.connection import BrokerUnreachable, run_connected
from tests.support.links import Link
from tests.support.servers import HOST, free_port


async def publish_without_connection(connection):
    """This is what aiomqtt raises if the broker has just died. Its code is 4, as a bad login's."""
    raise aiomqtt.MqttCodeError(MQTTErrorCode.MQTT_ERR_NO_CONN, "Could not publish message")


async def test_a_proxy_whose_broker_is_down_is_not_waited_for():
    async with Link(free_port()) as link:
        with pytest.raises(BrokerUnreachable, match="closed the connection; check that it runs"):
            await run_connected(Broker(HOST, link.port), "kerb", publish_without_connection)


async def test_a_broker_that_dies_is_not_said_to_refuse_the_login(mosquitto):
    with pytest.raises(BrokerUnreachable, match=r"not currently connected.*check that it runs"):
        await run_connected(mosquitto, "kerb", publish_without_connection)


async def test_messages_that_are_published_together_all_arrive_in_order(mosquitto):
    sent = {f"together/{number}": b"%d" % number for number in range(50)}
    received = []

    async def work(connection):
        await connection.subscribe("together/+")
        await connection.publish_all(sent)
        while len(received) < len(sent):
            arrived = await connection.receive(20)
            assert 0 < len(arrived) <= 20
            received.extend((one.topic.value, one.payload) for one in arrived)

    await run_connected(mosquitto, "processor", work)
    assert received == list(sent.items())


@pytest.mark.parametrize("broker_closes", [True, False])
async def test_a_stop_before_the_brokers_answer_is_quiet_and_disconnects(broker_closes):
    errors, accepted = [], asyncio.Queue()
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    server = await asyncio.start_server(lambda *streams: accepted.put_nowait(streams), HOST, 0)
    async with server, asyncio.timeout(15):
        broker = Broker(HOST, server.sockets[0].getsockname()[1])
        task = asyncio.create_task(run_connected(broker, "kerb", publish_without_connection))
        reader, writer = await accepted.get()
        assert b"MQTT" in await reader.read(1000)
        task.cancel()
        if broker_closes:
            writer.write_eof()
        await asyncio.wait([task])
        await reader.read()  # until the client has closed its end
        writer.close()
    assert task.cancelled()
    assert errors == []


async def test_a_link_that_is_lost_just_after_a_publish_leaves_no_error_behind(mosquitto):
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))

    async def publish_and_lose_the_link(connection):
        paho = connection._client._client
        paho.publish("topic", b"payload")
        paho._loop_rc_handle(MQTTErrorCode.MQTT_ERR_CONN_LOST)  # as when a read finds it closed
        await connection.receive(1)

    with pytest.raises(BrokerUnreachable):
        await run_connected(mosquitto, "kerb", publish_and_lose_the_link)
    assert errors == []
