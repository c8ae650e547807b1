"""Telegraf's sender: publishes ready-made messages with QoS 1, and repeats those not acknowledged.

The arguments are the broker's port, the topic, and a file with an empty line after each message.
"""

import signal
import sys
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

IN_FLIGHT = 20

port, topic, path = sys.argv[1:]
room = threading.Semaphore(IN_FLIGHT)
client = Client(CallbackAPIVersion.VERSION2, f"sender of {topic}", clean_session=False)
client.max_inflight_messages = IN_FLIGHT
client.reconnect_delay_set(1, 1)
client.on_publish = lambda *_: room.release()
client.connect("127.0.0.1", int(port))
client.loop_start()
print("sending", flush=True)
with open(path, "rb") as file:
    rest = b""
    while piece := file.read(2**20):
        *messages, rest = (rest + piece).split(b"\n\n")
        for message in messages:
            room.acquire()
            client.publish(topic, message, qos=1)
signal.pause()
