"""Which windows of which methods are out of date."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.store import Stage, Store, Track
from kerbwatch.model.methods import METHODS
from kerbwatch.model.time import HOUR_MS, floor_to
from kerbwatch.processing.plumes import MARGIN_MS


class Windows:
    """The quick methods share a place on the list, as they share the loading of their window."""

    def __init__(self, store: Store, station: Station, campaigns: Campaigns) -> None:
        self._store, self._station, self._campaigns = store, station, campaigns
        self._analysis = station.analysis

    def mark_over(self, street: Street, starts_ms: Iterable[int], only: str = "") -> None:
        """Those that hold any of these intervals, in each street that depends on this one."""
        streets = [
            s for s in self._station.streets.values() if street.name in (s.name, s.light_bore)
        ]
        neighbours = list(pairwise([*sorted(starts_ms), math.inf]))
        for track, step_ms in (pair for one in streets for pair in self._tracks(one, only)):
            for start_ms, next_ms in neighbours:
                last_ms = int(min(start_ms + track.length_ms, next_ms))
                self._mark(track, step_ms, int(start_ms), last_ms)

    def mark_plumes(self, street: Street, starts_ms: Iterable[int]) -> None:
        if street.uses_plumes:
            reach_ms = self._analysis.interval_ms + MARGIN_MS
            spans = ((floor_to(ms - MARGIN_MS, HOUR_MS), ms + reach_ms) for ms in starts_ms)
            hours = {hour_ms for span in spans for hour_ms in range(*span, HOUR_MS)}
            track = self._campaigns.plumes_track(street.name)
            self._store.mark(track, hours, due_after_ms=HOUR_MS + MARGIN_MS)

    def mark_stored(self, street: Street) -> None:
        for track, step_ms in self._tracks(street):
            for method in METHODS:
                own = self._campaigns.factors_track(street.name, track.length_ms, method)
                self._store.mark(track, (ms for ms in self._store.times(own) if not ms % step_ms))

    def close(self, now_ms: int) -> None:
        """Windows move on with the clock, so that factors age and lapse when readings stop."""
        interval_ms = self._analysis.interval_ms
        end_ms = floor_to(now_ms, interval_ms)
        before_ms = floor_to(self._store.recall("windows closed", end_ms - 1), interval_ms)
        if end_ms != before_ms:
            self._store.note("windows closed", end_ms)
            after_ms = max(before_ms, end_ms - max(self._analysis.windows_ms))
            for street in self._station.streets.values():
                for track, step_ms in self._tracks(street):
                    self._mark(track, step_ms, min(after_ms, end_ms - interval_ms), end_ms)

    def is_wanted(self, track: Track, end_ms: int) -> Street | None:
        """Its street, unless it was marked under settings that have since changed."""
        street = self._station.streets.get(track.place)
        step_ms = dict(self._tracks(street)).get(track) if street else None
        return street if step_ms and not end_ms % step_ms else None

    def is_open(self, street: Street, end_ms: int, window_ms: int) -> bool:
        """False if its factors were worked out from data that the store does not have."""
        if not Gaps(self._store, self._station).lacks_readings(
            street.sites, end_ms - window_ms, end_ms, end_ms
        ):
            return True
        tracks = (self._campaigns.factors_track(street.name, window_ms, m) for m in street.methods)
        return any(self._store.results(track, end_ms, end_ms + 1) for track in tracks)

    def _mark(self, track: Track, step_ms: int, after_ms: int, last_ms: int) -> None:
        after_ms = max(after_ms, self._analysis.first_window_ms - 1)
        self._store.mark(track, range(floor_to(after_ms, step_ms) + step_ms, last_ms + 1, step_ms))

    def _tracks(self, street: Street, only: str = "") -> Iterator[tuple[Track, int]]:
        """With the time between their windows' ends."""
        interval_ms, refit_ms = self._analysis.interval_ms, self._analysis.refit_ms
        for window_ms in self._analysis.windows_ms:
            if not only and not all(method.is_slow for method in street.chosen_methods):
                yield Track(Stage.FACTORS, street.name, f"{interval_ms}", window_ms), interval_ms
            for method in street.methods:
                if METHODS[method].is_slow and only in ("", method):
                    yield Track(Stage.SCHEDULED, street.name, method, window_ms), refit_ms
