"""Serial ports and TCP sockets as links. Both are asyncio streams."""

import asyncio
import contextlib

import serial_asyncio_fast

from kerbwatch.config.ports import Line, SerialPort, TcpPort
from kerbwatch.drivers.links.transports import OPEN_TIMEOUT_S, Link, LinkError


async def open_tcp(port: TcpPort) -> Link:
    return _StreamLink(*await asyncio.open_connection(port.host, port.number))


async def open_serial(port: SerialPort, line: Line) -> Link:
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
        # This does not wait for the buffer to drain, since a stuck line shows as a missing reply.
        if self._writer.is_closing():
            raise LinkError("the link was lost")
        self._writer.write(data)

    async def close(self) -> None:
        if not self._writer.is_closing():
            self._writer.transport.abort()
        with contextlib.suppress(OSError):
            async with asyncio.timeout(OPEN_TIMEOUT_S):
                await self._writer.wait_closed()  # a serial port stays locked until then
