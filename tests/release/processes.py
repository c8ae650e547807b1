"""kerbwatch as a process, and its broker as any other MQTT client sees it."""

import contextlib
import json
import subprocess
import sys
import threading

import paho.mqtt.client as paho

from tests.support.waiting import LIMIT_S

KERBWATCH = [sys.executable, "-m", "kerbwatch"]


def kerbwatch(*arguments, input=None):
    command = [*KERBWATCH, *arguments]
    return subprocess.run(command, input=input, capture_output=True, text=True, timeout=LIMIT_S)


@contextlib.contextmanager
def running(station, *options):
    """Run `kerbwatch run` for the length of the block, and check that it then stops cleanly."""
    command = [*KERBWATCH, "run", station, *options]
    log = station.with_suffix(".log")
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        yield
        process.terminate()
        assert process.wait(LIMIT_S) == 0
    finally:
        process.kill()
        process.wait()
        print(log.read_text(), file=sys.stderr)  # pytest shows it if the test failed


@contextlib.contextmanager
def subscribed(broker, topics):
    """Yield a client, and a list that fills with the (topic, JSON payload) of each message."""
    messages, is_subscribed = [], threading.Event()

    def on_message(_client, _userdata, message):
        if message.payload:
            messages.append((message.topic, json.loads(message.payload)))

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = on_message
    client.on_subscribe = lambda *_: is_subscribed.set()
    client.connect(broker.host, broker.port)
    client.subscribe(topics)
    client.loop_start()
    try:
        assert is_subscribed.wait(LIMIT_S)
        yield client, messages
    finally:
        client.disconnect()
        client.loop_stop()


def blocks_in(messages):
    """The blocks among the messages. A backlog is sent as lists of blocks."""
    blocks = []
    for topic, payload in list(messages):
        if topic.endswith("/blocks"):
            blocks += payload if isinstance(payload, list) else [payload]
    return blocks
