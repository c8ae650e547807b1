"""An MQTT broker on loopback, for the demo and for a station on one computer."""

import asyncio
import contextlib
import logging
import signal
import socket
from pathlib import Path
from typing import NoReturn

from kerbwatch.config.station import Broker

log = logging.getLogger("kerbwatch")

_LOOPBACK = "127.0.0.1"
_MAX_PAYLOAD_BYTES = 16_000_000  # results can be far larger than blocks
_PORT_FILE = "broker.port"


class EmbeddedBroker:
    """Runs the broker as a child process, which ends by itself if this process is killed."""

    def __init__(self, data_dir: Path) -> None:
        import iotcore  # imported here because a lean install needs `running_broker` without it

        with socket.socket() as probe:
            probe.bind((_LOOPBACK, 0))
            self.address = Broker(_LOOPBACK, probe.getsockname()[1])
        self._port_file = data_dir / _PORT_FILE
        self._child = iotcore.Broker(
            self.address.port, listen=_LOOPBACK, max_payload_size=_MAX_PAYLOAD_BYTES
        )

    def start(self) -> None:
        # The child inherits the blocked SIGINT. Otherwise Ctrl-C would stop it before the roles.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self._child.start(timeout=30)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    async def run(self) -> NoReturn:
        """Write the port to a file for other commands, and restart the broker if it ends."""
        with contextlib.suppress(OSError):  # a full disk is reported elsewhere
            self._port_file.write_text(f"{self.address.port}\n")
        try:
            while True:
                await asyncio.sleep(1)
                if not self._child.is_running:
                    log.warning("the embedded broker has ended; starting it again")
                    await asyncio.to_thread(self.start)
        finally:
            self._port_file.unlink(missing_ok=True)

    def close(self) -> None:
        self._child.stop()


def running_broker(data_dir: Path) -> Broker | None:
    """Return the address of the embedded broker that is running for this station, if any."""
    try:
        return Broker(_LOOPBACK, int((data_dir / _PORT_FILE).read_text()))
    except (OSError, ValueError):
        return None
