"""Passes entries to a station's running processor, as the blocks of a short-lived journal."""

import asyncio
import logging
import time
from argparse import Namespace
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from kerbwatch.cli.inputs import station_from
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.acquirer.journal import Entry, Journal
from kerbwatch.daemon.acquirer.sender import WINDOW, Sender
from kerbwatch.daemon.mqtt.embedded import running_broker
from kerbwatch.daemon.tasks import together
from kerbwatch.model.errors import Failure

log = logging.getLogger("kerbwatch")

_PROGRESS_S = 2
_STORING_S = 0.05  # for each block, which the processor stores when the last has come


class Delivery:
    def __init__(self, arguments: Namespace) -> None:
        self.station = replace(station_from(arguments.station), simulated=arguments.simulate)
        self._timeout_s = arguments.timeout / 1000
        self._start = (
            f"start `kerbwatch run {arguments.station}{' --simulate' * arguments.simulate}`"
        )
        if not arguments.simulate and replace(self.station, simulated=True).data_dir.exists():
            self._start = f"add --simulate if you mean the simulated twin, or else {self._start}"

    def send(self, site: str, entries: Iterable[Entry]) -> None:
        """Returns once the processor has them all on its disk."""
        broker = self.station.broker_for(None, site) or running_broker(self.station.data_dir)
        if broker is None:
            raise Failure(f"nothing was changed: the station is not running; {self._start}")
        with (
            TemporaryDirectory(prefix="kerbwatch-") as folder,
            closing(Journal(Path(folder, "journal.sqlite"))) as journal,
        ):
            if not journal.transact(journal.append, entries, [], 0):
                return
            if not run_until_signalled(_send(journal, self.station, site, broker, self._timeout_s)):
                raise Failure(
                    f'the processor has not confirmed all of it for site "{site}", and uses no part'
                    f" without the rest; {self._start} and repeat this command, which is safe"
                )


async def _send(
    journal: Journal, station: Station, site: str, broker: Broker, timeout_s: float
) -> bool:
    sender = Sender(journal, station, site, broker, is_whole=True)
    return bool(await together(sender.run(), _confirmed(sender, timeout_s)))


async def _confirmed(sender: Sender, timeout_s: float) -> bool:
    receipt, progress_at = 0, time.monotonic()
    reported_at = progress_at
    while sender.backlog:
        await asyncio.sleep(0.02)
        now = time.monotonic()
        if sender.receipt != receipt:
            receipt, progress_at = sender.receipt, now
            if now - reported_at > _PROGRESS_S:
                reported_at = now
                log.info("%d %% sent", 100 * receipt // sender.last)
        elif now - progress_at > timeout_s + _STORING_S * sender.last * (sender.backlog <= WINDOW):
            return False
    return True
