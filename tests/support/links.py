"""A TCP link on loopback that can be cut, or be as slow as a modem."""

import asyncio
import contextlib

from tests.support.servers import HOST, free_port


class Link:
    """A proxy whose `state` is "up", "cut" (refuses connections) or "dead" (drops all bytes)."""

    def __init__(self, to_port, bytes_per_s=None, delay_s=0):
        self.port, self.state = free_port(), "up"
        self._to_port, self._bytes_per_s, self._delay_s = to_port, bytes_per_s, delay_s
        self._open = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, HOST, self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.set("cut")
        await asyncio.sleep(0.05)

    def set(self, state):
        if state != "dead":  # a connection that has lost bytes cannot carry on
            for writer in self._open:
                writer.transport.abort()
        self.state = state

    async def _serve(self, reader, writer):
        writers = {writer}
        with contextlib.suppress(OSError, asyncio.CancelledError):
            if self.state != "cut":
                far_reader, far_writer = await asyncio.open_connection(HOST, self._to_port)
                writers.add(far_writer)
                self._open |= writers
                await asyncio.gather(
                    self._forward(reader, far_writer), self._forward(far_reader, writer)
                )
        self._open -= writers
        for one in writers:
            one.transport.abort()

    async def _forward(self, reader, writer):
        loop = asyncio.get_running_loop()

        def arrive(data):
            if not data:
                writer.close()
            elif not writer.is_closing():
                writer.write(data)

        try:
            while data := await reader.read(8192 if self._bytes_per_s else 65536):
                if self._bytes_per_s:
                    await asyncio.sleep(len(data) / self._bytes_per_s)
                if self.state == "up" and self._delay_s:
                    loop.call_later(self._delay_s, arrive, data)
                elif self.state == "up":
                    arrive(data)
        finally:
            loop.call_later(self._delay_s, arrive, b"")
