"""One line with several instruments on it, which take turns."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from kerbwatch.config.ports import Line, Port
from kerbwatch.config.station import Instrument
from kerbwatch.drivers.links.transports import Link, LinkError, open_link


class SharedLine:
    def __init__(self) -> None:
        self.turn = asyncio.Lock()  # held from a question to its answer
        self.link: Link | None = None
        self.is_alive = False  # something was heard since anyone last gave the line up
        self._users = 0

    async def open(self, port: Port, line: Line) -> Link:
        async with self.turn:
            if self.link is None:
                self.link, self._users = await open_link(port, line), 0
            self._users += 1
            return _Tap(self, self.link)

    async def give_up(self, link: Link) -> None:
        """One silent instrument must not close it for the others, but a dead line is reopened."""
        async with self.turn:
            if link is self.link:
                self._users -= 1
                if not (self._users and self.is_alive):
                    self.link = None
                    await link.close()
                self.is_alive = False


class _Tap:
    def __init__(self, line: SharedLine, link: Link) -> None:
        self._line, self._link = line, link

    async def read(self, timeout_s: float) -> bytes:
        data = await self._open_link().read(timeout_s)
        self._line.is_alive |= bool(data)
        return data

    async def write(self, data: bytes) -> None:
        await self._open_link().write(data)

    async def close(self) -> None:
        await self._line.give_up(self._link)

    def _open_link(self) -> Link:
        if self._link is not self._line.link:
            raise LinkError("the line that it shares was reopened")
        return self._link


def shared_lines(instruments: Sequence[Instrument]) -> dict[str, SharedLine]:
    """By name, for the instruments that have a port in common."""
    users = Counter((one.site, one.port) for one in instruments if one.addresses)
    lines = {key: SharedLine() for key, count in users.items() if count > 1}
    return {one.name: lines[key] for one in instruments if (key := (one.site, one.port)) in lines}
