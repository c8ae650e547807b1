"""The roles that one process plays for a station."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Self

from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer.acquirer import Acquirer
from kerbwatch.daemon.health.timekeeper import ComputerClock
from kerbwatch.daemon.tasks import together
from kerbwatch.model.errors import InputError

if TYPE_CHECKING:
    from kerbwatch.daemon.mqtt.embedded import EmbeddedBroker
    from kerbwatch.daemon.processor.processor import Processor


class Service:
    """An acquirer for each of `sites`, the processor if wanted, and a broker if there is none.

    What a role does not need is not imported: a cabin's acquirer runs without numpy.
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
            self.acquirers = [
                opened.enter_context(
                    closing(Acquirer(station, site, station.broker_for(site) or broker, clock))
                )
                for site in sites
            ]
            if self._embedded:
                self._embedded.start()
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    async def run(self) -> None:
        parts = (self._embedded, self.processor, *self.acquirers)
        await together(*(part.run() for part in parts if part))

    def is_stalled(self) -> bool:
        stalled = [role.is_stalled() for role in (self.processor, *self.acquirers) if role]
        return any(stalled)


def _refuse_root(station: Station) -> None:
    """The files that root would leave there could stop the service."""
    if os.geteuid() == 0 and station.state_dir.exists() and station.state_dir.stat().st_uid:
        raise InputError(f"{station.state_dir}: it is not root's; run this as its owner")
