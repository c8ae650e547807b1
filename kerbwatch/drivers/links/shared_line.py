"""One serial line or socket with several instruments on it, which take turns."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from kerbwatch.config.ports import Line, Port
from kerbwatch.config.station import Instrument
from kerbwatch.drivers.links.opening import open_link
from kerbwatch.drivers.links.transports import Link, LinkError


class SharedLine:
    """Opens the port for its first user, and gives each user a handle on it."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()  # held for the whole of one dialogue
        self.link: Link | None = None
        self.is_alive = False  # bytes have arrived since a user last released the line
        self._users = 0

    async def open(self, port: Port, line: Line) -> Link:
        async with self.lock:
            if self.link is None:
                self.link = await open_link(port, line)
                self._users = 0
            self._users += 1
            return _Handle(self, self.link)

    async def release(self, link: Link) -> None:
        """Close the port if nobody else uses it, or if it seems dead.

        One silent instrument must not close the port for the others, but a dead line is reopened.
        """
        async with self.lock:
            if link is self.link:
                self._users -= 1
                if not (self._users and self.is_alive):
                    self.link = None
                    await link.close()
                self.is_alive = False


class _Handle:
    """One instrument's link on a shared line. It fails once the port has been closed."""

    def __init__(self, line: SharedLine, link: Link) -> None:
        self._line = line
        self._link = link

    async def read(self, timeout_s: float) -> bytes:
        self._check_open()
        data = await self._link.read(timeout_s)
        if data:
            self._line.is_alive = True
        return data

    async def write(self, data: bytes) -> None:
        self._check_open()
        await self._link.write(data)

    async def close(self) -> None:
        await self._line.release(self._link)

    def _check_open(self) -> None:
        if self._link is not self._line.link:
            raise LinkError("the line that it shares was reopened")


def shared_lines(instruments: Sequence[Instrument]) -> dict[str, SharedLine]:
    """Return the shared line of each instrument that has its port in common with another."""
    ports = {instrument.name: (instrument.site, instrument.port) for instrument in instruments}
    users = Counter(ports[instrument.name] for instrument in instruments if instrument.addresses)
    lines = {port: SharedLine() for port, count in users.items() if count > 1}
    return {name: lines[port] for name, port in ports.items() if port in lines}
