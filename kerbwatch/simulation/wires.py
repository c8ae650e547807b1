"""Connects a simulated instrument to a pseudo-terminal (pty) or a loopback socket."""

import asyncio
import contextlib
import os
import socket
import tty
from pathlib import Path

from kerbwatch.model.time import Clock
from kerbwatch.simulation.instruments import Device


class Wire:
    """The connection between a device and the drivers that have its port open.

    Like a real serial cable it has no flow control, so bytes that are not read in time are lost.
    """

    def __init__(self, device: Device, clock: Clock) -> None:
        self.device = device
        self._clock = clock
        self._descriptors: set[int] = set()

    def plug_in(self) -> None:
        """Create the port. This must be called in a running event loop."""

    def unplug(self) -> None:
        """Close all connections and remove the port."""
        for descriptor in list(self._descriptors):
            self._close_connection(descriptor)

    def emit(self) -> None:
        """Send the unsolicited output that the device has at this moment."""
        self.send(self.device.emit(self._clock.now_ms() / 1000))

    def send(self, data: bytes) -> None:
        """Write bytes to every connected driver."""
        for descriptor in self._descriptors:
            _write(descriptor, data)

    def _add_connection(self, descriptor: int) -> None:
        os.set_blocking(descriptor, False)
        self._descriptors.add(descriptor)
        asyncio.get_running_loop().add_reader(descriptor, self._on_readable, descriptor)

    def _on_readable(self, descriptor: int) -> None:
        """Pass a driver's bytes to the device and write the reply, or close on end of file."""
        try:
            request = os.read(descriptor, 4096)
        except BlockingIOError:
            return
        except OSError:
            request = b""
        if request:
            _write(descriptor, self.device.receive(request, self._clock.now_ms() / 1000))
        else:
            self._close_connection(descriptor)

    def _close_connection(self, descriptor: int) -> None:
        asyncio.get_running_loop().remove_reader(descriptor)
        self._descriptors.remove(descriptor)
        os.close(descriptor)


class PtyWire(Wire):
    """A serial port, reached through a symlink that exists only while it is plugged in.

    The links in /dev/serial/by-id behave in the same way.
    """

    def __init__(self, device: Device, clock: Clock, path: Path) -> None:
        super().__init__(device, clock)
        self.path = path
        self._driver_end: int | None = None

    def plug_in(self) -> None:
        # The driver's end is held open, or reading the device's end would fail between drivers.
        device_end, self._driver_end = os.openpty()
        tty.setraw(self._driver_end)
        self.path.symlink_to(os.ttyname(self._driver_end))
        self._add_connection(device_end)

    def unplug(self) -> None:
        super().unplug()
        if self._driver_end is not None:
            self.path.unlink()
            os.close(self._driver_end)
            self._driver_end = None


class SocketWire(Wire):
    """A TCP port on loopback, which keeps its number when it is plugged in again."""

    host = "127.0.0.1"

    def __init__(self, device: Device, clock: Clock) -> None:
        super().__init__(device, clock)
        self.port = 0
        self._listener: socket.socket | None = None

    def plug_in(self) -> None:
        self._listener = socket.create_server((self.host, self.port))
        self._listener.setblocking(False)
        self.port = self._listener.getsockname()[1]
        asyncio.get_running_loop().add_reader(self._listener, self._accept, self._listener)

    def unplug(self) -> None:
        super().unplug()
        if self._listener is not None:
            asyncio.get_running_loop().remove_reader(self._listener)
            self._listener.close()
            self._listener = None

    def emit(self) -> None:
        if self._listener is not None:
            self._accept(self._listener)  # so that a driver that has just connected receives it too
        super().emit()

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            connection, _ = listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._add_connection(connection.detach())


def _write(descriptor: int, data: bytes) -> None:
    """Write what fits without blocking, and discard the rest."""
    if data:
        with contextlib.suppress(OSError):
            os.write(descriptor, data)
