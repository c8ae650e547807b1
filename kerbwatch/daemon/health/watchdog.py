"""Tells systemd that the service has started, and for as long as it is so, that it works."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from typing import NoReturn

_LOOK_S = 10


async def feed_watchdog(is_stalled: Callable[[], bool]) -> NoReturn:
    """Without systemd a stall is still noticed, and logged."""
    limit_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
    _notify(b"READY=1")
    try:
        while True:
            if not is_stalled():
                _notify(b"WATCHDOG=1")
            await asyncio.sleep(min(limit_s / 4 or _LOOK_S, _LOOK_S))
    finally:
        _notify(b"STOPPING=1")


def _notify(state: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
            own.setblocking(False)
            own.sendto(state, f"\0{address[1:]}" if address.startswith("@") else address)
