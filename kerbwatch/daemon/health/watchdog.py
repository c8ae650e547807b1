"""Tells systemd that the service has started, and regularly that it is still working.

A failed instrument, link or disk causes no restart, but a task that makes no progress for 2 min
does. The limit is 5 min for an instrument, 10 for InfluxDB and 60 for a slow method. The restart
comes a minute later, and the log then has each thread's traceback.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from typing import NoReturn

_CHECK_S = 10


async def feed_watchdog(is_stalled: Callable[[], bool]) -> NoReturn:
    """Notify systemd's watchdog for as long as no work has stalled.

    Without systemd, `is_stalled` is still called, so a stall is still logged.
    """
    limit_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
    _notify(b"READY=1")
    try:
        while True:
            if not is_stalled():
                _notify(b"WATCHDOG=1")
            await asyncio.sleep(min(limit_s / 4 or _CHECK_S, _CHECK_S))
    finally:
        _notify(b"STOPPING=1")


def _notify(state: bytes) -> None:
    """Send a state to systemd, as sd_notify(3) does."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # a socket in the abstract namespace
        address = f"\0{address[1:]}"
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
        client.setblocking(False)
        client.sendto(state, address)
