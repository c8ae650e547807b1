"""Marks the means that new or changed readings affect as stale."""

from bisect import bisect_right
from collections.abc import Iterator

from kerbwatch.config.station import Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import Series
from kerbwatch.model.time import MINUTE_MS, floor_to


class StaleMeans:
    """Call its methods inside a transaction of the store."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._amendments = Amendments(store)
        self._gaps = Gaps(store, station)
        self._interval_ms = station.analysis.interval_ms
        self._lengths_ms = {MINUTE_MS, self._interval_ms}
        self.late_change_fault = Fault("processor", "no more changes have come too late")

    def has_means(self, series: Series, length_ms: int) -> bool:
        """Return whether the series gets means of that length.

        Every series gets means over the analysis interval. It gets minute means too, unless its
        readings are longer than a minute.
        """
        return length_ms == self._interval_ms or series.span_ms <= length_ms == MINUTE_MS

    def mark_series(self, site: str, series: Series) -> None:
        """Mark the means that the series contributes to as stale."""
        lag_ms = self._amendments.corrections(series.instrument).longest_lag_ms
        for length_ms in self._lengths_ms:
            if self.has_means(series, length_ms):
                starts = _interval_starts(sorted(series.time_ms), lag_ms, series.span_ms, length_ms)
                key = ResultKey(Stage.MEANS, site, series.instrument, length_ms)
                self._store.mark_stale(key, starts, due_after_ms=length_ms + lag_ms)

    def mark_period(
        self, site: str, instrument: str, from_ms: int, to_ms: int, lag_ms: int = 0
    ) -> None:
        """Mark as stale the means that the period's readings are in, with or without a lag."""
        lag_ms = max(lag_ms, self._amendments.corrections(instrument).longest_lag_ms)
        span_ms = self._store.longest_span_ms(site, instrument)
        if self._gaps.of_instrument(site, instrument, from_ms, to_ms):
            self.late_change_fault.raise_(
                f'a flag or correction of "{instrument}" reaches back to readings that the store no'
                " longer has; their results stay as they were"
            )
        for length_ms in self._lengths_ms:
            key = ResultKey(Stage.MEANS, site, instrument, length_ms)
            first_ms = floor_to(from_ms - span_ms - lag_ms, length_ms)
            known = self._store.result_times(key, first_ms, to_ms + span_ms)
            margin_ms = -floor_to(-lag_ms, length_ms)  # the lag, rounded up to whole intervals
            starts: set[int] = set()
            for start_ms in known:
                starts.update(range(start_ms - margin_ms, start_ms + margin_ms + 1, length_ms))
            self._store.mark_stale(key, starts, due_after_ms=length_ms + lag_ms)

    def mark_increments(self, site: str, from_ms: int, to_ms: int) -> None:
        """Mark the period's increments as stale, and so its factors, even if no mean changes."""
        for street in self._station.streets.values():
            if site in street.sites:
                key = ResultKey(Stage.INCREMENTS, street.name, "", self._interval_ms)
                first_ms = floor_to(from_ms, self._interval_ms)
                self._store.mark_stale(key, self._store.result_times(key, first_ms, to_ms))


def _interval_starts(
    times_ms: list[int], before_ms: int, after_ms: int, length_ms: int
) -> Iterator[int]:
    """Yield the start of each interval that comes that near to any of the sorted times.

    Bisection skips the many times that fall in one interval.
    """
    start_ms = floor_to(times_ms[0] - before_ms, length_ms)
    index = bisect_right(times_ms, start_ms - after_ms)
    while index < len(times_ms):
        start_ms = max(start_ms, floor_to(times_ms[index] - before_ms, length_ms))
        yield start_ms
        start_ms += length_ms
        index = bisect_right(times_ms, start_ms - after_ms, index)
