"""Whether data from several instruments is provisional or ratified."""

from collections.abc import Iterable

from kerbwatch.analysis.quality import Status, status_of
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Period
from kerbwatch.model.periods import inside, merged


class Ratified:
    """Each instrument, given with its site, counts from its first mean to its last."""

    def __init__(
        self, store: Store, interval_ms: int, instruments: Iterable[tuple[str, str]]
    ) -> None:
        self._by_instrument: list[tuple[Period, list[Period]]] = []
        for site, name in instruments:
            extent = store.result_extent(ResultKey(Stage.MEANS, site, name, interval_ms))
            if extent:
                measured = Period(extent[0], extent[1] + interval_ms)
                self._by_instrument.append((measured, SiteLog(store).ratified(site, name)))
        self.periods = merged(one for _, ratified in self._by_instrument for one in ratified)

    def of(self, period: Period) -> Status:
        found = {
            status_of(part, ratified)
            for measured, ratified in self._by_instrument
            for part in inside([measured], [period])
        }
        return "partly ratified" if len(found) > 1 else next(iter(found), "provisional")
