"""Instruments that speak their makers' bytes. They do no I/O and read no clock."""

from collections.abc import Callable
from typing import Protocol

from kerbwatch.simulation.street import Air

AirSource = Callable[[float], Air]


class Device(Protocol):
    def receive(self, data: bytes, time_s: float) -> bytes:
        """Take bytes from the host, split anywhere, and return the reply; b"" is silence."""

    def emit(self, time_s: float) -> bytes:
        """Return the unasked output that is due. Call it once per sampling interval."""
