"""Brokers that limit a message's size or refuse a topic, and slow or metered links."""

import heapq
import json
import random
import zlib
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbwatch.daemon.acquirer import sender
from kerbwatch.daemon.acquirer.send_window import SendWindow, Sent
from kerbwatch.daemon.mqtt import connection
from kerbwatch.daemon.mqtt.messages import decompressed, topic_prefix
from kerbwatch.daemon.processor import cabins
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Detail, Factors
from tests.support.roles import delivered, journal, listening, next_payload, running, stored_hours
from tests.support.servers import Mosquitto
from tests.support.stations import instrument, make_station
from tests.support.times import DAY, HOUR, T0
from tests.support.waiting import eventually

CO = {"co": instrument("kerb", "thermo-48i")}


def problems(status):
    return " ".join(problem.text for problem in status.problems)


async def test_a_result_over_the_limit_goes_without_its_details_and_stops_nothing(tmp_path):
    details = [Detail("x", {"n": str(n)}, {"value": 1.0}) for n in range(5000)]
    large = Factors("main", "statistics", HOUR, DAY, T0, None, [], [], details)
    with Mosquitto(tmp_path, "max_packet_size 100000") as broker:
        station = make_station(tmp_path, broker=broker.address)
        async with (
            listening(station, "streets/main/factors/statistics/#") as client,
            running(station) as processor,
            running(station, "kerb") as kerb,
        ):
            key = ResultKey(Stage.FACTORS, "main", "statistics", DAY)
            await processor.store.run(processor.store.put_result, key, large)
            await journal(kerb, range(3))
            message = await next_payload(client)
            assert (message["details"], message["details_left_out"]) == ([], True)
            await delivered(kerb)
            await eventually(processor.is_current, "the other results")
            assert "max_packet_size" in problems(processor.statuses()[0])


@pytest.mark.parametrize("compresses", [True, False])
async def test_a_block_over_the_limit_is_compressed_or_else_reported(tmp_path, compresses):
    draw = random.Random(1).random
    values = {f"v{n}": [1.0 if compresses else draw()] for n in range(3000)}
    with Mosquitto(tmp_path, "max_packet_size 20000") as broker:
        station = make_station(tmp_path, broker=broker.address)
        async with running(station) as processor, running(station, "kerb") as kerb:
            await kerb.append([Series("it", HOUR, [T0], values, [()])], [])
            if compresses:
                await delivered(kerb)
            else:
                await eventually(lambda: "max_packet_size" in problems(kerb.status()), "the alarm")
                await eventually(lambda: not kerb.sender.broker_fault.text, "the connection")
            await journal(kerb, [1])

            async def has_the_live_one():
                return await stored_hours(processor) == ([0, 1] if compresses else [1])

            await eventually(has_the_live_one, "the later reading")


async def test_a_subscription_that_the_access_list_silently_ignores_is_noticed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(cabins, "BLOCKS_OVERDUE_S", 0.5)
    topics = "kerbwatch/v1/real/+"
    rules = [
        f"topic readwrite {topics}/{one}" for one in ("status", "sites/+/status", "sites/+/time")
    ]
    (tmp_path / "acl").write_text("\n".join([*rules, f"topic write {topics}/sites/+/blocks\n"]))
    with Mosquitto(tmp_path, f"acl_file {tmp_path}/acl") as broker:
        station = make_station(tmp_path, CO, broker.address)
        async with running(station) as processor, running(station, "kerb") as kerb:
            await journal(kerb, [0])
            await eventually(
                lambda: "arrives, but its blocks do not" in problems(processor.statuses()[0]), "it"
            )


async def test_a_subscription_that_the_broker_refuses_is_reported(tmp_path, monkeypatch):
    """Mosquitto's dynamic security refuses in its answer, as other brokers do."""
    monkeypatch.setattr(connection, "_RESUBSCRIBE_S", 0.1)
    (plugin,) = Path("/usr/lib").glob("**/mosquitto_dynamic_security.so")
    access = {"publishClientSend": True, "publishClientReceive": True, "subscribe": False}
    (tmp_path / "rules.json").write_text(json.dumps({"defaultACLAccess": access}))
    more = f"plugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json"
    with Mosquitto(tmp_path, more) as broker:
        station = make_station(tmp_path, CO, broker.address)
        async with running(station, "kerb") as kerb:
            kerb._health.duplicates.stop_waiting()
            for topic in ("receipts/+", "time"):
                words = f"refuses its subscription to {topic_prefix(station)}/sites/kerb/{topic}"
                await eventually(lambda words=words: words in problems(kerb.status()), words)


async def test_on_a_metered_link_blocks_go_together_and_compressed(
    tmp_path, mosquitto, monkeypatch
):
    monkeypatch.setattr(sender, "METERED_S", 1)
    station = make_station(tmp_path, broker=mosquitto)
    metered = replace(mosquitto, is_metered=True)
    async with (
        listening(station, "sites/kerb/blocks") as client,
        running(station) as processor,
        running(station, "kerb", broker=metered) as kerb,
    ):
        await journal(kerb, [0])
        await delivered(kerb)
        await journal(kerb, range(1, 13))
        await delivered(kerb)
        assert await stored_hours(processor) == list(range(13))
        payloads = [(await anext(client.messages)).payload for _ in range(len(client.messages))]
    texts = [zlib.decompress(payload) for payload in payloads]
    assert max(text.count(b'"number"') for text in texts) >= 6


def test_a_compressed_message_cannot_grow_beyond_the_limit():
    with pytest.raises(ValueError, match="larger than"):
        decompressed(zlib.compress(bytes(50_000_000)))
    with pytest.raises(ValueError, match="cannot be decompressed"):
        decompressed(b"xyz")


@settings(max_examples=30)
@given(st.sampled_from([4000, 8000, 50_000, 500_000]), st.floats(0.01, 2), st.integers(300, 2000))
def test_the_window_fills_the_link_and_keeps_its_queue_short(bytes_per_s, delay_s, size):
    """A link with that rate, and that delay each way, has an endless backlog to carry."""
    window, receipts, now_s, free_at_s, number, waits_s = SendWindow(), [], 0.0, 0.0, 0, []
    size *= max(1, bytes_per_s // 20_000)
    halfway = None
    while now_s < 200:
        while window.room > 0:
            number += 1
            waits_s.append(max(free_at_s - now_s, 0))
            free_at_s = max(free_at_s, now_s) + size / bytes_per_s
            window.add(Sent(number, size, now_s))
            heapq.heappush(receipts, (free_at_s + 2 * delay_s, number))
        now_s, receipt = heapq.heappop(receipts)
        window.confirm(receipt, now_s)
        if halfway is None and now_s > 100:
            halfway = now_s, receipt
    assert (receipt - halfway[1]) * size / (now_s - halfway[0]) > 0.95 * bytes_per_s
    assert max(waits_s[len(waits_s) // 2 :]) < 3
