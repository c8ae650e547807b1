"""The slow methods. Their data is read in one transaction, and computed on another thread."""

import json
from collections.abc import Callable
from typing import NamedTuple

from kerbwatch.analysis.rolling import window_factors
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.processor.changes import ChangeTests
from kerbwatch.daemon.processor.windows import Windows
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.analysed import instruments_to_average
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Changes, Factors, Plumes
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing import plumes

_JOB_IN_PROGRESS = "scheduled work in hand"  # the key under which the store remembers it
_SLOW_STAGES = (Stage.PLUMES, Stage.SCHEDULED, Stage.CHANGES)
_STAGES = (Stage.MEANS, Stage.INCREMENTS, *_SLOW_STAGES)  # those that come first must be done first


class Job(NamedTuple):
    street: Street
    key: ResultKey  # where its result goes
    work: Callable[[], Factors | Plumes | Changes]  # it does not use the store's connection


class Scheduled:
    """Hands out the slow jobs one at a time. Each public method is one transaction."""

    def __init__(
        self,
        store: Store,
        station: Station,
        campaigns: Campaigns,
        windows: Windows,
        changes: ChangeTests,
    ) -> None:
        self._store, self._station = store, station
        self._campaigns, self._windows, self._changes = campaigns, windows, changes

    def recover(self) -> None:
        """Queue again the job that was in progress when the processor last stopped."""
        in_progress = self._store.get_value(_JOB_IN_PROGRESS, "")
        if in_progress:
            stage, place, source, length_ms, time_ms = json.loads(in_progress)
            self._store.mark_stale(ResultKey(Stage(stage), place, source, length_ms), [time_ms])
            self.clear_job()

    def is_behind(self, now_ms: int, since_ms: int = 0) -> bool:
        """Whether work is due or in progress, other than windows that end before `since_ms`.

        The tests for change count only without `since_ms`.
        """
        due = self._store.next_due(now_ms, _STAGES)
        if due is not None:
            key, time_ms = due
            if key.stage not in (Stage.SCHEDULED, Stage.CHANGES) or time_ms >= since_ms:
                return True
        in_progress = self._store.get_value(_JOB_IN_PROGRESS, "")
        return bool(in_progress) and json.loads(in_progress)[-1] >= since_ms

    def start_next(self, now_ms: int) -> Job | None:
        """Start the newest job that is due. There is none while means or increments are stale."""
        while True:
            due = self._store.next_due(now_ms, _STAGES)
            if due is None or due[0].stage not in _SLOW_STAGES:
                return None
            key, time_ms = due
            self._store.pop_stale_run(key, time_ms, 1, 1)
            if key.stage is Stage.PLUMES:
                job = self._plumes_job(key, time_ms)
            elif key.stage is Stage.CHANGES:
                work = self._changes.work_for(key, now_ms)
                job = Job(self._station.streets[key.place], key, work) if work else None
            else:
                job = self._factors_job(key, time_ms)
            if job:
                self._store.set_value(_JOB_IN_PROGRESS, json.dumps([*key, time_ms]))
                return job

    def finish(self, job: Job, result: Factors | Plumes | Changes) -> None:
        """Store the job's result. Changed plumes make the windows over them stale."""
        if isinstance(result, Changes):
            self._changes.put(result)
        elif self._store.put_result(job.key, result) and isinstance(result, Plumes):
            for method in job.street.chosen_methods:
                if method.uses_plumes:
                    self._windows.queue_containing(job.street, [result.time_ms], method.name)
        self.clear_job()

    def clear_job(self) -> None:
        """Forget the job in progress."""
        self._store.set_value(_JOB_IN_PROGRESS, "")

    def _factors_job(self, key: ResultKey, end_ms: int) -> Job | None:
        if not self._windows.is_wanted(key, end_ms):
            return None
        _, street_name, method, window_ms = key
        street = self._station.streets[street_name]
        if not self._windows.can_compute(street, end_ms, window_ms):
            return None
        load_window = self._campaigns.load(
            street, end_ms - window_ms, end_ms, with_plumes=METHODS[method].uses_plumes
        )
        return Job(
            street,
            self._campaigns.factors_key(street.name, window_ms, method),
            lambda: window_factors(street.name, method, load_window(), end_ms, window_ms),
        )

    def _plumes_job(self, key: ResultKey, start_ms: int) -> Job | None:
        street = self._station.streets.get(key.place)
        if street is None or not street.uses_plumes:
            return None
        from_ms, to_ms = start_ms - plumes.MARGIN_MS, start_ms + HOUR_MS + plumes.MARGIN_MS
        gaps, site = Gaps(self._store, self._station), street.kerbside
        if gaps.lacks_readings([site], from_ms, to_ms) or gaps.has_damage(site, from_ms, to_ms):
            return None
        with self._store.noting_skipped() as skipped:
            series = self._fast_readings(street.kerbside, from_ms, to_ms)
        if skipped:
            return None
        # An hour without readings needs a result only to replace an earlier one.
        if not series and not self._store.results(key, start_ms, start_ms + 1):
            return None
        return Job(
            street,
            key,
            lambda: plumes.plumes_in_hour(
                plumes.means_by_second(series), start_ms, street, street.name
            ),
        )

    def _fast_readings(self, site: str, from_ms: int, to_ms: int) -> list[Series]:
        """The readings of the site's pollutant instruments that are fast enough to show a plume."""
        spans_ms = self._store.instruments(site)
        series: list[Series] = []
        for name, ignored in instruments_to_average(self._store, self._station, site).items():
            # Imports, and instruments that the station no longer has, may hold anything.
            instrument = self._station.instruments.get(name)
            has_pollutants = instrument is None or any(
                is_pollutant(quantity, instrument.declared) for quantity in instrument.analysed
            )
            if has_pollutants and spans_ms[name] <= plumes.MAX_SPAN_MS:
                readings = Amendments(self._store).corrected_series(site, name, from_ms, to_ms)
                series += [one.without(ignored) for one in readings]
        return series
