"""Serial lines and TCP sockets, as carriers of raw bytes. VISA and MQTT have modules."""

import asyncio
import contextlib
import errno
import os
import termios
from typing import Protocol

import serial_asyncio_fast

from kerbwatch.config.ports import Line, MqttPort, Port, SerialPort, TcpPort

OPEN_TIMEOUT_S = 10
_CURES = {
    errno.ENOENT: "there is no such port; check the cable, and the name in /dev/serial/by-id",
    errno.EACCES: "no permission; add the user to the group that owns the port (often dialout)",
    **dict.fromkeys((errno.EBUSY, errno.EAGAIN), "the port is busy; stop the program that has it"),
    errno.ECONNREFUSED: "connection refused; check the port number, and that the instrument is on",
}


class LinkError(Exception):
    """The port cannot be opened, or is gone."""

    @classmethod
    def of(cls, error: BaseException) -> "LinkError":
        code = getattr(error, "errno", None) or 0
        if code in _CURES:
            return cls(_CURES[code])
        if isinstance(error, TimeoutError):
            return cls("no answer; check the address and the network")
        return cls(os.strerror(code) if code > 0 else str(error) or type(error).__name__)


class Link(Protocol):
    async def read(self, timeout_s: float) -> bytes:
        """Whatever has arrived, as soon as there is any; empty once the time is up."""

    async def write(self, data: bytes) -> None: ...

    async def close(self) -> None: ...


async def open_link(port: Port, line: Line) -> Link:
    try:
        async with asyncio.timeout(OPEN_TIMEOUT_S):
            if isinstance(port, TcpPort):
                return _StreamLink(*await asyncio.open_connection(port.host, port.number))
            if isinstance(port, SerialPort):
                return await _open_serial(port, line)
            if isinstance(port, MqttPort):
                from kerbwatch.drivers.links.subscription import subscribe

                return await subscribe(port)
            from kerbwatch.drivers.links.visa import open_visa  # pyvisa is heavy, and seldom needed

            return await open_visa(port, line)
    except (OSError, ValueError) as error:
        raise LinkError.of(error) from error
    except termios.error as error:  # no OSError
        raise LinkError(f"the port refuses {line.baud} {line.framing}") from error


async def _open_serial(port: SerialPort, line: Line) -> Link:
    streams = await serial_asyncio_fast.open_serial_connection(
        url=port.device,
        baudrate=line.baud,
        bytesize=line.data_bits,
        parity=line.parity,
        stopbits=line.stop_bits,
        exclusive=True,
    )
    return _StreamLink(*streams)


class _StreamLink:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def read(self, timeout_s: float) -> bytes:
        timer = asyncio.timeout(timeout_s)
        try:
            async with timer:
                data = await self._reader.read(65536)
        except OSError as error:
            if timer.expired():
                return b""
            raise LinkError(f"the link was lost: {error}") from error
        if not data:
            raise LinkError("the other end closed the link")
        return data

    async def write(self, data: bytes) -> None:
        # No waiting for the buffer to drain: a stuck line shows as a missing reply.
        if self._writer.is_closing():
            raise LinkError("the link was lost")
        self._writer.write(data)

    async def close(self) -> None:
        if not self._writer.is_closing():
            self._writer.transport.abort()
        with contextlib.suppress(OSError):
            async with asyncio.timeout(OPEN_TIMEOUT_S):
                await self._writer.wait_closed()  # until then a serial port is still locked
