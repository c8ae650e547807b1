"""A VISA resource as a carrier of raw bytes. pyvisa blocks, so each link has its own thread."""

import asyncio
import contextlib
import fcntl
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import pyvisa
from pyvisa.constants import Parity, ResourceAttribute, SerialTermination, StatusCode, StopBits

from kerbwatch.config.ports import Line, SerialPort, VisaPort
from kerbwatch.drivers.links.transports import OPEN_TIMEOUT_S, Link, LinkError

T = TypeVar("T")

_SLICE_S = 0.25  # a thread cannot be cancelled, so it never waits longer for the instrument
# For bytes that are already in the buffer. pyvisa-py takes them one by one, and its timeout also
# counts the time for which a busy computer holds the thread up.
_TRANSFER_S = 60
_PARITY = {"N": Parity.none, "E": Parity.even, "O": Parity.odd}
_STOP_BITS = {1: StopBits.one, 2: StopBits.two}
_MOST_BYTES = 4096


async def open_visa(port: VisaPort, line: Line) -> Link:
    link = _VisaLink(port)
    try:
        await link.call(lambda: link.open(line))
    except BaseException:
        link.abandon()
        raise
    return link


class _VisaLink:
    """A closed socket looks like silence here, and `clear()` then never returns.

    So nothing is ever cleared: after repeated silence the session closes the link and reopens it.
    """

    def __init__(self, port: VisaPort) -> None:
        self._port = port
        self._is_serial = isinstance(port.beneath, SerialPort)
        self._is_stream = port.beneath is not None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="visa")
        self._resource: Any = None
        self._opened = contextlib.ExitStack()
        self._timeout_ms = -1

    async def call(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except Exception as error:  # the backends raise anything, a bare Exception included
            raise LinkError.of(error) from error

    def open(self, line: Line) -> None:
        beneath = self._port.beneath
        if isinstance(beneath, SerialPort) and beneath.device.startswith("/"):
            # The lock that a plain serial port takes, and that VISA does not.
            lock = os.open(beneath.device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            self._opened.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The manager is shared by the whole process, and closing it would close every link.
        manager = pyvisa.ResourceManager(self._port.library)
        self._resource = manager.open_resource(
            self._port.resource, open_timeout=OPEN_TIMEOUT_S * 1000
        )
        self._opened.callback(self._resource.close)
        if self._is_serial:
            self._resource.baud_rate = line.baud
            self._resource.data_bits = line.data_bits
            self._resource.parity = _PARITY[line.parity]
            self._resource.stop_bits = _STOP_BITS[line.stop_bits]
            self._resource.end_input = SerialTermination.none
        elif self._is_stream:
            # A read then gives what is there. The terminator only spares it a wait for more.
            self._resource.set_visa_attribute(ResourceAttribute.suppress_end_enabled, False)
            self._resource.read_termination = "\r"

    async def read(self, timeout_s: float) -> bytes:
        if not self._is_stream:
            # Asking such a bus for a message that nobody ordered is an error on the instrument.
            return await self.call(lambda: self._message(timeout_s)) if timeout_s > 0 else b""
        deadline = time.monotonic() + timeout_s
        while True:
            data = await self.call(lambda: self._bytes(min(deadline - time.monotonic(), _SLICE_S)))
            if data or time.monotonic() >= deadline:
                return data

    async def write(self, data: bytes) -> None:
        def send() -> None:
            self._set_timeout(OPEN_TIMEOUT_S)
            self._resource.write_raw(data)

        await self.call(send)

    async def close(self) -> None:
        await asyncio.wait([asyncio.wrap_future(self.abandon())], timeout=OPEN_TIMEOUT_S)

    def abandon(self) -> Future[None]:
        """Closes the resource once the thread has finished what it is doing."""
        closing = self._thread.submit(self._close)
        self._thread.shutdown(wait=False)
        return closing

    def _close(self) -> None:
        with contextlib.suppress(Exception):
            self._opened.close()

    def _message(self, timeout_s: float) -> bytes:
        return self._within(timeout_s, self._resource.read_raw)

    def _bytes(self, timeout_s: float) -> bytes:
        # A read that times out loses what it had, so the one that waits asks for a single byte.
        first = self._within(timeout_s, lambda: self._resource.read_bytes(1))
        count = first and (self._resource.bytes_in_buffer if self._is_serial else _MOST_BYTES)
        if not count:
            return first
        return first + self._within(
            _TRANSFER_S if self._is_serial else 0,
            lambda: self._resource.read_bytes(count, break_on_termchar=True),
        )

    def _within(self, timeout_s: float, read: Callable[[], bytes]) -> bytes:
        self._set_timeout(timeout_s)
        try:
            return read()
        except pyvisa.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
            return b""

    def _set_timeout(self, timeout_s: float) -> None:
        timeout_ms = max(0, round(timeout_s * 1000))
        if timeout_ms != self._timeout_ms:
            self._resource.timeout = self._timeout_ms = timeout_ms
