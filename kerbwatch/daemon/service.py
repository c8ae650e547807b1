"""Starts and stops the roles that one process runs for a station."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Self

from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer.acquirer import Acquirer
from kerbwatch.daemon.health.timekeeper import ComputerClock
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.errors import InputError

if TYPE_CHECKING:
    from kerbwatch.daemon.mqtt.embedded import EmbeddedBroker
    from kerbwatch.daemon.processor.processor import Processor


class Service:
    """Runs an acquirer for each of `sites`, and the processor if `process` is true.

    If the station file names no broker, an embedded one is started too. The processor and that
    broker are imported only when needed, so that a cabin's acquirer runs without numpy.
    """

    def __init__(
        self, station: Station, clock: ComputerClock, sites: Sequence[str], process: bool
    ) -> None:
        self.processor: Processor | None = None
        self._embedded: EmbeddedBroker | None = None
        _refuse_root(station)
        with ExitStack() as opened:
            broker = station.broker
            if broker is None:
                from kerbwatch.daemon.mqtt import embedded

                self._embedded = embedded.EmbeddedBroker(station.data_dir)
                opened.enter_context(closing(self._embedded))
                broker = self._embedded.address
            self.broker = broker
            if process:
                from kerbwatch.daemon.processor import processor

                self.processor = processor.Processor(
                    station, station.broker_for(None) or broker, clock
                )
                opened.enter_context(closing(self.processor))
            self.acquirers: list[Acquirer] = []
            for site in sites:
                acquirer = Acquirer(station, site, station.broker_for(site) or broker, clock)
                self.acquirers.append(opened.enter_context(closing(acquirer)))
            if self._embedded:
                self._embedded.start()
            self._resources = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    async def run(self) -> None:
        parts = (self._embedded, self.processor, *self.acquirers)
        await run_until_first_ends(*(part.run() for part in parts if part))

    def is_stalled(self) -> bool:
        """Return whether any role's work has hung."""
        # Every role is asked, since that is also what logs its stall.
        stalled = [role.is_stalled() for role in (self.processor, *self.acquirers) if role]
        return any(stalled)


def _refuse_root(station: Station) -> None:
    """Refuse to run as root in another user's state directory.

    The service could not write to the files that root would leave there.
    """
    if os.geteuid() == 0 and station.state_dir.exists() and station.state_dir.stat().st_uid:
        raise InputError(f"{station.state_dir}: it is not root's; run this as its owner")
