"""The slow methods. Their data is read from the store, and worked on without holding it up."""

import json
from collections.abc import Callable
from typing import NamedTuple

from kerbwatch.analysis.run import window_factors
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.processor.windows import Windows
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.store import Stage, Store, Track
from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Factors, Plumes
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing import plumes

_IN_HAND = "scheduled work in hand"
_STAGES = (Stage.MEANS, Stage.INCREMENTS, Stage.PLUMES, Stage.SCHEDULED)


class Job(NamedTuple):
    street: Street
    track: Track  # of its result
    work: Callable[[], Factors | Plumes]


class Scheduled:
    """Its public methods are transactions. One job is in hand at a time."""

    def __init__(
        self, store: Store, station: Station, campaigns: Campaigns, windows: Windows
    ) -> None:
        self._store, self._station = store, station
        self._campaigns, self._windows = campaigns, windows

    def recover(self) -> None:
        """Puts back what was in hand when the processor last stopped."""
        if noted := self._store.recall(_IN_HAND, ""):
            stage, place, source, length_ms, time_ms = json.loads(noted)
            self._store.mark(Track(Stage(stage), place, source, length_ms), [time_ms])
            self.drop()

    def is_behind(self, now_ms: int, since_ms: int = 0) -> bool:
        noted, due = self._store.recall(_IN_HAND, ""), self._store.next_due(now_ms, _STAGES)
        is_late = due and (due[0].stage is not Stage.SCHEDULED or due[1] >= since_ms)
        return bool(is_late or (noted and json.loads(noted)[-1] >= since_ms))

    def take(self, now_ms: int) -> Job | None:
        """The newest that is due, once the means that it needs are up to date."""
        while (due := self._store.next_due(now_ms, _STAGES)) and due[0].stage in _STAGES[2:]:
            track, time_ms = due
            self._store.take_run(track, time_ms, 1, 1)
            if track.stage is Stage.PLUMES:
                job = self._plumes(track, time_ms)
            else:
                job = self._factors(track, time_ms)
            if job:
                self._store.note(_IN_HAND, json.dumps([*track, time_ms]))
                return job
        return None

    def finish(self, job: Job, result: Factors | Plumes) -> None:
        if self._store.put(job.track, result) and isinstance(result, Plumes):
            for method in job.street.chosen_methods:
                if method.uses_plumes:
                    self._windows.mark_over(job.street, [result.time_ms], only=method.name)
        self.drop()

    def drop(self) -> None:
        self._store.note(_IN_HAND, "")

    def _factors(self, track: Track, end_ms: int) -> Job | None:
        street, (_, _, method, window_ms) = self._windows.is_wanted(track, end_ms), track
        if not (street and self._windows.is_open(street, end_ms, window_ms)):
            return None
        load_window = self._campaigns.load(
            street, end_ms - window_ms, end_ms, with_plumes=METHODS[method].uses_plumes
        )
        return Job(
            street,
            self._campaigns.factors_track(street.name, window_ms, method),
            lambda: window_factors(street.name, method, load_window(), end_ms, window_ms),
        )

    def _plumes(self, track: Track, start_ms: int) -> Job | None:
        street = self._station.streets.get(track.place)
        if street is None or not street.uses_plumes:
            return None
        site, spans = street.kerbside, self._store.instruments(street.kerbside)
        period = start_ms - plumes.MARGIN_MS, start_ms + HOUR_MS + plumes.MARGIN_MS
        if Gaps(self._store, self._station).lacks_readings([site], *period):
            return None
        series: list[Series] = []
        for name, ignored in self._station.sources(site, spans).items():
            own = self._station.instruments.get(name)
            if spans[name] <= plumes.SLOWEST_MS and (
                not own or any(is_pollutant(name, own.declared) for name in own.analysed)
            ):
                read = Amendments(self._store).analysed(site, name, *period)
                series += [one.without(ignored) for one in read]
        if not series and not self._store.results(track, start_ms, start_ms + 1):
            return None
        return Job(
            street,
            track,
            lambda: plumes.of_hour(plumes.by_second(series), start_ms, street, street.name),
        )
