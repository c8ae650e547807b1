"""What every transport provides: a `Link` that carries raw bytes, and `LinkError` when it fails."""

import errno
import os
from typing import Protocol

OPEN_TIMEOUT_S = 10
_ADVICE = {
    errno.ENOENT: "there is no such port; check the cable, and the name in /dev/serial/by-id",
    errno.EACCES: "no permission; add the user to the group that owns the port (often dialout)",
    **dict.fromkeys((errno.EBUSY, errno.EAGAIN), "the port is busy; stop the program that has it"),
    errno.ECONNREFUSED: "connection refused; check the port number, and that the instrument is on",
}


class LinkError(Exception):
    """The port cannot be opened, or is gone."""

    @classmethod
    def of(cls, error: BaseException) -> "LinkError":
        """Reword an error from the system or a library, with advice where there is some."""
        code = getattr(error, "errno", None) or 0
        if code in _ADVICE:
            return cls(_ADVICE[code])
        if isinstance(error, TimeoutError):
            return cls("no answer; check the address and the network")
        if code > 0:
            return cls(os.strerror(code))
        return cls(str(error) or type(error).__name__)


class Link(Protocol):
    """An open connection to an instrument."""

    async def read(self, timeout_s: float) -> bytes:
        """Return the received bytes as soon as there are any, or b"" after the timeout."""

    async def write(self, data: bytes) -> None: ...

    async def close(self) -> None: ...
