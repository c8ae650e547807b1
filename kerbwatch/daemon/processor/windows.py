"""Decides which rolling windows are stale, and queues them."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.methods import METHODS
from kerbwatch.model.time import HOUR_MS, floor_to
from kerbwatch.processing.plumes import MARGIN_MS


class Windows:
    """The quick methods share one entry in the queue, as they share the loading of their window."""

    def __init__(self, store: Store, station: Station, campaigns: Campaigns) -> None:
        self._store, self._station, self._campaigns = store, station, campaigns
        self._analysis = station.analysis

    def queue_containing(self, street: Street, starts_ms: Iterable[int], method: str = "") -> None:
        """Queue the windows that contain any of these intervals, for one method or for all.

        That includes the windows of any street that has this one as its light bore.
        """
        # Each interval queues the ends up to the next interval, which queues the later ones.
        neighbours = list(pairwise([*sorted(starts_ms), math.inf]))
        for dependent in self._station.streets.values():
            if street.name not in (dependent.name, dependent.light_bore):
                continue
            for key, step_ms in self._queue_entries(dependent, method):
                for start_ms, next_ms in neighbours:
                    last_ms = int(min(start_ms + key.length_ms, next_ms))
                    self._queue(key, step_ms, int(start_ms), last_ms)

    def queue_plumes(self, street: Street, starts_ms: Iterable[int]) -> None:
        """Queue the search for plumes in each hour that these intervals can affect."""
        if not street.uses_plumes:
            return
        hours_ms: set[int] = set()
        for start_ms in starts_ms:
            end_ms = start_ms + self._analysis.interval_ms
            hours_ms.update(
                range(floor_to(start_ms - MARGIN_MS, HOUR_MS), end_ms + MARGIN_MS, HOUR_MS)
            )
        key = self._campaigns.plumes_key(street.name)
        self._store.mark_stale(key, hours_ms, due_after_ms=HOUR_MS + MARGIN_MS)

    def queue_stored(self, street: Street) -> None:
        """Queue every window of the street for which any method has a stored result."""
        for key, step_ms in self._queue_entries(street):
            for method in METHODS:
                stored = self._campaigns.factors_key(street.name, key.length_ms, method)
                self._store.mark_stale(
                    key, (ms for ms in self._store.result_times(stored) if ms % step_ms == 0)
                )

    def advance(self, now_ms: int) -> None:
        """Queue the windows that have ended since the last call.

        Windows move on with the clock, so that factors age and lapse when readings stop.
        """
        interval_ms = self._analysis.interval_ms
        end_ms = floor_to(now_ms, interval_ms)
        previous_ms = floor_to(self._store.get_value("windows closed", end_ms - 1), interval_ms)
        if end_ms == previous_ms:
            return
        self._store.set_value("windows closed", end_ms)
        # After a long stop, go back one window at most. After a clock was set back, do the last.
        after_ms = min(
            max(previous_ms, end_ms - max(self._analysis.windows_ms)), end_ms - interval_ms
        )
        for street in self._station.streets.values():
            for key, step_ms in self._queue_entries(street):
                self._queue(key, step_ms, after_ms, end_ms)

    def is_wanted(self, key: ResultKey, end_ms: int) -> bool:
        """False if the window was queued under settings that have since changed."""
        street = self._station.streets.get(key.place)
        step_ms = dict(self._queue_entries(street)).get(key) if street else None
        return step_ms is not None and end_ms % step_ms == 0

    def can_compute(self, street: Street, end_ms: int, window_ms: int) -> bool:
        """False if InfluxDB has the window's factors from data that the store does not have."""
        gaps = Gaps(self._store, self._station)
        if gaps.lost_means(street.sites, end_ms - window_ms, end_ms, end_ms):
            return False
        if not gaps.lacks_readings(street.sites, end_ms - window_ms, end_ms, end_ms):
            return True
        keys = (self._campaigns.factors_key(street.name, window_ms, m) for m in street.methods)
        return any(self._store.results(key, end_ms, end_ms + 1) for key in keys)

    def _queue(self, key: ResultKey, step_ms: int, after_ms: int, last_ms: int) -> None:
        """Queue the windows that end after `after_ms`, up to and including `last_ms`."""
        after_ms = max(after_ms, self._analysis.first_window_ms - 1)
        self._store.mark_stale(
            key, range(floor_to(after_ms, step_ms) + step_ms, last_ms + 1, step_ms)
        )

    def _queue_entries(self, street: Street, only: str = "") -> Iterator[tuple[ResultKey, int]]:
        """Yield the key of each kind of window, with the time between the ends of two.

        With `only`, just those of that slow method.
        """
        interval_ms, refit_ms = self._analysis.interval_ms, self._analysis.refit_ms
        has_quick_method = not all(method.is_slow for method in street.chosen_methods)
        for window_ms in self._analysis.windows_ms:
            if has_quick_method and not only:
                yield (
                    ResultKey(Stage.FACTORS, street.name, f"{interval_ms}", window_ms),
                    interval_ms,
                )
            for method in street.chosen_methods:
                if method.is_slow and only in ("", method.name):
                    yield ResultKey(Stage.SCHEDULED, street.name, method.name, window_ms), refit_ms
