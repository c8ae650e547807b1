"""Simulated instruments for `discover`, and a serial line that garbles bytes as a real one does."""

import copy
import functools
from pathlib import Path
from tempfile import TemporaryDirectory

from kerbwatch.config.ports import Line, SerialPort
from kerbwatch.drivers.discovery.search import NotIdentified, Plan, Search
from kerbwatch.simulation.catalogue import device_for
from kerbwatch.simulation.street import Street
from tests.support.models import setup
from tests.support.stations import make_station

NOW_S = 1_714_564_800
STREET = Street()
PORT = SerialPort("/dev/absent")


@functools.cache
def instrument_of(name):
    """One of the `SETUPS`, as a station file would give it."""
    with TemporaryDirectory() as folder:
        return make_station(Path(folder), {"it": setup(name)}).instruments["it"]


def device_of(name):
    return device_for(instrument_of(name), STREET, "kerbside", seed=0)


def air(time_s):
    return STREET.air("kerbside", NOW_S)


@functools.cache
def as_received(data, sender, receiver):
    """What a UART makes of bytes sent back to back. It keeps bytes with framing or parity errors.

    It waits for a falling edge, and samples each bit in its middle.
    """
    if sender == receiver:
        return bytes(byte % 2**sender.data_bits for byte in data)
    bits = []
    for byte in data:
        payload = [byte >> n & 1 for n in range(sender.data_bits)]
        parity = {"N": [], "E": [sum(payload) % 2], "O": [1 - sum(payload) % 2]}[sender.parity]
        bits += [0, *payload, *parity, *[1] * sender.stop_bits]
    width = sender.baud / receiver.baud  # of the receiver's bit, in the sender's bits

    def level(at):
        return bits[int(at)] if at < len(bits) else 1

    received, ready_at = bytearray(), 0
    for edge, bit in enumerate(bits):
        is_falling = not bit and (edge == 0 or bits[edge - 1])
        if is_falling and edge >= ready_at and not level(edge + width / 2):
            samples = (level(edge + (n + 1.5) * width) for n in range(receiver.data_bits))
            received.append(sum(sample << n for n, sample in enumerate(samples)))
            ready_at = edge + (1.5 + receiver.data_bits + (receiver.parity != "N")) * width
    return bytes(received)


class Cable:
    """A channel to a device with its own line settings, on a clock that needs no waiting.

    With `is_strict`, nothing reaches the device in another framing, as if it checked parity.
    """

    def __init__(self, device, line, interval_s=1.0, delay_s=0.0, is_strict=False):
        self.device, self.sent, self.time_s = device, [], 0.0
        self._line, self._interval_s, self._delay_s = line, interval_s, delay_s
        self._is_strict = is_strict
        self._emits_at_s = min(interval_s, 1) / 3
        self._replies = []

    async def select(self, line, reconnect=False):
        self._ours = line
        return True

    def now_s(self):
        return self.time_s

    async def write(self, data):
        self.sent.append((self._ours, data))
        self.time_s += len(data) * 10 / self._ours.baud
        if not self._is_strict or self._ours.framing[:2] == self._line.framing[:2]:
            arrived = as_received(data, self._ours, self._line)
            if reply := self.device.receive(arrived, NOW_S + self.time_s):
                self._replies.append((self.time_s + self._delay_s, reply))

    async def read(self, timeout_s):
        end_s = self.time_s + timeout_s
        if self._replies and self._replies[0][0] <= end_s:
            due_s, data = self._replies.pop(0)
        elif self._emits_at_s <= end_s:
            due_s, data = self._emits_at_s, self.device.emit(NOW_S + self._emits_at_s)
            self._emits_at_s += self._interval_s
        else:
            due_s, data = end_s, b""
        self.time_s = max(self.time_s, due_s)
        return as_received(data, self._line, self._ours)

    async def search(self, **plan):
        """Return what is identified, or the message that says why nothing is."""
        try:
            return await Search(PORT, self, Plan(**plan)).run()
        except NotIdentified as error:
            return str(error)


class Scripted:
    """A device that streams `stream`, and sends a reply whenever its input ends in that key."""

    def __init__(self, stream=b"", replies=None, echoes=False):
        self.stream, self.heard = stream, b""
        self._replies, self._echoes = replies or {}, echoes

    def receive(self, data, time_s):
        output = b""
        for byte in (bytes([value]) for value in data):
            self.heard += byte
            output += byte if self._echoes else b""
            output += b"".join(v for k, v in self._replies.items() if self.heard.endswith(k))
        return output

    def emit(self, time_s):
        return self.stream


# The noise, what holds an unfinished command, and the count of refused ones.
_NOT_SETTINGS = {
    "_noise",
    "_line",
    "_pending",
    "_frame",
    "_frame_was_interrupted",
    "_rejected_commands",
}


def settings_of(device):
    """Every plain attribute of a simulator and of its gas bench: modes, valves and set points."""
    return {
        name: copy.copy(value)
        for part in (device, getattr(device, "bench", None), getattr(device, "_tsi_377x", None))
        for name, value in getattr(part, "__dict__", {}).items()
        if isinstance(value, str | int | float | list | dict) and name not in _NOT_SETTINGS
    }


def overwrites_of(device):
    return getattr(getattr(device, "bench", device), "overwrites", [])


def usual_line(name):
    return instrument_of(name).model.line or Line(9600)
