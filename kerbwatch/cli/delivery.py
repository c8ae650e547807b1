"""Sends a command's data to the running processor, through a temporary journal and the broker."""

import asyncio
import logging
import os
import shutil
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from kerbwatch.cli.inputs import load_station_file
from kerbwatch.cli.lifetime import run_until_signalled
from kerbwatch.cli.status import only_simulation_runs
from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.acquirer.journal import Entry, Journal
from kerbwatch.daemon.acquirer.sender import SHORT_BACKLOG, Sender
from kerbwatch.daemon.database import locked
from kerbwatch.daemon.mqtt.embedded import running_broker
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.errors import Failure

log = logging.getLogger("kerbwatch")

_FOLDER_PREFIX, _JOURNAL = "kerbwatch-delivery-", "journal.sqlite"
_PROGRESS_S = 2  # between two reports of progress
_STORING_S = 0.05  # allowed for each block; the processor stores them all once the last has come


class Delivery:
    """Sends imports, flags or reprocessed readings to the station in the file at `path`."""

    def __init__(self, path: Path, simulate: bool, timeout_ms: int) -> None:
        self.station = replace(load_station_file(path), simulated=simulate)
        self._timeout_s = timeout_ms / 1000
        if simulate:
            self._cure = f"start `kerbwatch run {path} --simulate`"
        else:
            self._cure = f"start `kerbwatch run {path}`"
            if replace(self.station, simulated=True).data_dir.exists():
                self._cure = f"add --simulate if you mean the simulated twin, or else {self._cure}"
        if only_simulation_runs(self.station, [None]):
            log.warning("only a simulated station runs here; add --simulate if you mean it")

    def send(self, site: str, entries: Iterable[Entry]) -> None:
        """Send the entries, and return once the processor has stored them all."""
        broker = self.station.broker_for(None, site) or running_broker(self.station.data_dir)
        if broker is None:
            raise Failure(f"nothing was changed: the station is not running; {self._cure}")
        _delete_abandoned_journals()
        with (
            TemporaryDirectory(prefix=_FOLDER_PREFIX) as folder,
            closing(Journal(Path(folder, _JOURNAL))) as journal,
        ):
            if not journal.transact(journal.append, entries, [], 0):
                return
            if not run_until_signalled(_send(journal, self.station, site, broker, self._timeout_s)):
                raise Failure(
                    f'the processor has not confirmed all of it for site "{site}", and uses no part'
                    f" without the rest; {self._cure} and repeat this command, which is safe"
                )


def _delete_abandoned_journals() -> None:
    """Delete what this user's killed commands have left. A running one holds its journal's lock."""
    for path in Path(gettempdir()).glob(f"{_FOLDER_PREFIX}*/{_JOURNAL}"):
        with suppress(OSError):
            if path.parent.lstat().st_uid == os.geteuid() and not path.parent.is_symlink():
                with locked(path):
                    shutil.rmtree(path.parent)


async def _send(
    journal: Journal, station: Station, site: str, broker: Broker, timeout_s: float
) -> bool:
    sender = Sender(journal, station, site, broker, all_or_nothing=True)
    return bool(await run_until_first_ends(sender.run(), _wait_for_receipts(sender, timeout_s)))


async def _wait_for_receipts(sender: Sender, timeout_s: float) -> bool:
    """Return True once every block has a receipt, or False if the receipts stop coming."""
    receipt = 0
    received_at = reported_at = time.monotonic()
    while sender.backlog:
        await asyncio.sleep(0.02)
        now = time.monotonic()
        storing_s = _STORING_S * sender.last if sender.backlog <= SHORT_BACKLOG else 0
        if sender.receipt != receipt:
            receipt, received_at = sender.receipt, now
            if now - reported_at > _PROGRESS_S:
                reported_at = now
                log.info("%d %% sent", 100 * receipt // sender.last)
        elif now - received_at > timeout_s + storing_s:
            return False
    return True
