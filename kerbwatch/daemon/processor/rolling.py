"""Keeps means, increments and factors in step with the readings, however late those arrive.

The store has a queue of stale results. Each step is one transaction: it takes some of them off the
queue, computes them, and queues whatever depends on those that changed.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from kerbwatch.analysis.rolling import interval_increments, window_factors
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.analysis.versions import means_fingerprint, results_fingerprint
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.database import is_data_error
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.processor.changes import ChangeTests
from kerbwatch.daemon.processor.repair import Repair
from kerbwatch.daemon.processor.scheduled import Scheduled
from kerbwatch.daemon.processor.windows import Windows
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.ingester import Ingester
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.faults import Fault
from kerbwatch.model.methods import DEFAULT_METHOD
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.results import Mean, Means
from kerbwatch.model.time import floor_to, format_iso
from kerbwatch.processing.averaging.means import IntervalMeans, interval_means

log = logging.getLogger("kerbwatch")

GRACE_MS = 3000  # after an interval's end, for its last readings to arrive
# A step delays the receipts for as long as it runs, so its size is limited.
_READINGS_PER_STEP = 80_000
_RESULTS_PER_STEP = 500
_WINDOWS_PER_STEP = 12
_QUICK_STAGES = (Stage.MEANS, Stage.INCREMENTS, Stage.FACTORS)


class Rolling:
    """Computes the stale results of the quick stages. `Scheduled` does the slow methods.

    Each public method is one transaction, to be passed to the store's `run`.
    """

    def __init__(
        self, store: Store, station: Station, now_ms: Callable[[], int] | None = None
    ) -> None:
        self._store, self._station = store, station
        self._analysis = station.analysis
        self._interval_ms = station.analysis.interval_ms
        self.ingester = Ingester(store, station, now_ms or SystemClock().now_ms)
        self._amendments = Amendments(store)
        self.campaigns = Campaigns(store, station)
        self._windows = Windows(store, station, self.campaigns)
        self.changes = ChangeTests(store, station)
        self.scheduled = Scheduled(store, station, self.campaigns, self._windows, self.changes)
        self.means_key = self.campaigns.means_key
        self.fault = Fault("processor", "no more results have failed", is_critical=True)
        # After a failure, results of the same kind are computed one at a time to find the bad one.
        self._failed: set[ResultKey] = set()

    def increments_key(self, street: str) -> ResultKey:
        return ResultKey(Stage.INCREMENTS, street, "", self._interval_ms)

    def factors_key(self, street: str, window_ms: int, method: str = DEFAULT_METHOD) -> ResultKey:
        return self.campaigns.factors_key(street, window_ms, method)

    def adopt_settings(self, saved: Station | None = None) -> None:
        """Queue every result that was computed with other settings, or by an older method.

        `saved` is the station file as it was last saved, if that was after the start.
        """
        Repair(self._store, self._station).run()
        self.scheduled.recover()
        self.ingester.editor.start(saved or self._station)
        if self._fingerprint_changed(
            "means", means_fingerprint(self._interval_ms, self._analysis.min_coverage)
        ):
            for _, site, _, series in self._store.readings_after(0):
                self.ingester.stale.mark_series(site, series)
        for street in self._station.streets.values():
            settings = AnalysisSettings.of_street(self._station, street)
            instruments = {site: self._analysed_at(site) for site in street.sites}
            if self._fingerprint_changed(
                f"results of {street.name}", results_fingerprint(settings, instruments)
            ):
                self._queue_all_results(street)

    def _fingerprint_changed(self, what: str, fingerprint: str) -> bool:
        """Store the fingerprint of the settings behind `what`, and tell whether it is new."""
        stored = self._store.get_value(f"settings of {what}", "")
        if stored and stored != fingerprint:
            log.info("the settings or a method have changed; computing all %s again", what)
            self.ingester.editor.log_recomputation(what)
        self._store.set_value(f"settings of {what}", fingerprint)
        return stored != fingerprint

    def _queue_all_results(self, street: Street) -> None:
        key = self.increments_key(street.name)
        starts_ms = set(self._store.result_times(key))
        for site in street.sites:
            for instrument in self._store.instruments(site):
                starts_ms.update(self._store.result_times(self.means_key(site, instrument)))
        self._store.mark_stale(key, starts_ms)
        self._windows.queue_stored(street)

    def step(self, now_ms: int) -> bool:
        """Bring some results up to date. Returns False if there was nothing to do."""
        self.changes.advance(now_ms - GRACE_MS)
        self._windows.advance(now_ms - GRACE_MS)
        due = self._store.next_due(now_ms - GRACE_MS, _QUICK_STAGES)
        if due is None:
            return False
        key, time_ms = due
        try:
            self._compute(key, time_ms)
        except Exception as error:
            if not is_data_error(error):
                raise
            self._store.sql.rollback()
            self._record_failure(key, time_ms, error)
        return True

    def has_newest(self, now_ms: int) -> bool:
        """Whether the latest interval and windows are computed. Older windows may be stale."""
        now_ms -= GRACE_MS
        newest_ms = floor_to(now_ms, self._interval_ms)
        due = self._store.next_due(now_ms, _QUICK_STAGES)
        if due is not None:
            key, time_ms = due
            if key.stage is not Stage.FACTORS or time_ms >= newest_ms:
                return False
        return not self.scheduled.is_behind(now_ms, floor_to(newest_ms, self._analysis.refit_ms))

    def _record_failure(self, key: ResultKey, time_ms: int, error: Exception) -> None:
        """Retry one by one, and then drop the result that fails so that the others can go on."""
        log.debug("while computing %s", key, exc_info=True)
        if key in self._failed:
            self._store.pop_stale_run(key, time_ms, 1, 1)
            what = f"the {key.stage.name.lower()} of {key.place} at {format_iso(time_ms)}"
            self.fault.raise_(f"{what} cannot be worked out: {error!r}", f"{key}")
        self._failed.add(key)

    def _compute(self, key: ResultKey, last_ms: int) -> None:
        """Compute the stale result at `last_ms`, and a batch of those just before it."""
        step_ms = key.length_ms if key.stage is Stage.MEANS else self._interval_ms
        times_ms = self._store.pop_stale_run(key, last_ms, step_ms, self._batch_size(key))
        street = self._station.streets.get(key.place)
        # What matches none of these was queued under settings that have since changed.
        if key.stage is Stage.MEANS:
            self._compute_means(key, times_ms)
        elif street and key == self.increments_key(street.name):
            self._compute_increments(street, times_ms)
        elif street and self._windows.is_wanted(key, last_ms):
            self._compute_factors(street, key.length_ms, times_ms)

    def _batch_size(self, key: ResultKey) -> int:
        if key in self._failed:
            return 1
        if key.stage is Stage.MEANS:
            span_ms = self._store.instruments(key.place).get(key.source, key.length_ms)
            return min(max(1, _READINGS_PER_STEP * span_ms // key.length_ms), _RESULTS_PER_STEP)
        if key.stage is Stage.FACTORS:
            # Each batch loads a whole window of means, so long windows get larger batches.
            return max(_WINDOWS_PER_STEP, key.length_ms // self._interval_ms // 32)
        return _RESULTS_PER_STEP

    def _compute_means(self, key: ResultKey, starts_ms: range) -> None:
        _, site, instrument, length_ms = key
        from_ms, to_ms = starts_ms[0], starts_ms[-1] + length_ms
        with self._store.noting_skipped() as skipped:
            series = self._amendments.corrected_series(site, instrument, from_ms, to_ms)
        series = [one for one in series if self.ingester.stale.has_means(one, length_ms)]
        table = interval_means(series, length_ms, self._analysis.min_coverage)
        rows = {start_ms: row for row, start_ms in enumerate(table.values.start_ms.tolist())}
        # Where the store lacks the readings, the means that were computed from them must stay.
        lag_ms = self._amendments.corrections(instrument).longest_lag_ms
        gaps = skipped + self.ingester.gaps.of_instrument(site, instrument, from_ms, to_ms + lag_ms)
        changed_ms = []
        for start_ms in starts_ms:
            if any(first - lag_ms < start_ms + length_ms and start_ms < end for first, end in gaps):
                continue
            # A replacement or a lag can leave an interval with none of the readings that it had.
            row = rows.get(start_ms)
            if row is None and not self._store.result_times(key, start_ms, start_ms + 1):
                continue
            means = {} if row is None else _means_in_row(table, row)
            flags = table.flags.get(start_ms, [])
            if self._store.put_result(
                key, Means(site, instrument, length_ms, start_ms, means, flags)
            ):
                changed_ms.append(start_ms)
        if length_ms == self._interval_ms:
            self.ingester.gaps.remove_lost_means(site, instrument, changed_ms)
        for street in self._station.streets.values():
            if length_ms == self._interval_ms and site in street.sites:
                self._store.mark_stale(self.increments_key(street.name), changed_ms)

    def _analysed_at(self, site: str) -> dict[str, dict[str, object]]:
        """By instrument, whether it is analysed, and which of its quantities are not."""
        return {
            one.name: {"analyse": one.analyse, "ignore": one.ignore}
            for one in self._station.instruments_at(site)
        }

    def _compute_increments(self, street: Street, starts_ms: range) -> None:
        without_bore = replace(street, light_bore="")
        campaign = self.campaigns.load(
            without_bore, starts_ms.start, starts_ms.stop, is_open=True
        )()
        lost_ms = self.ingester.gaps.lost_means(street.sites, starts_ms.start, starts_ms.stop)
        for increments in interval_increments(street.name, campaign, starts_ms):
            if increments.time_ms not in lost_ms:
                self._store.put_result(self.increments_key(street.name), increments)
        self._windows.queue_containing(street, starts_ms)
        self._windows.queue_plumes(street, starts_ms)
        self.changes.queue_containing(street, starts_ms)

    def _compute_factors(self, street: Street, window_ms: int, times_ms: range) -> None:
        ends_ms = [ms for ms in times_ms if self._windows.can_compute(street, ms, window_ms)]
        if not ends_ms:
            return
        campaign = self.campaigns.load(street, ends_ms[0] - window_ms, ends_ms[-1])()
        quick_methods = [method.name for method in street.chosen_methods if not method.is_slow]
        for end_ms in ends_ms:
            window = replace(
                campaign.between(end_ms - window_ms, end_ms),
                wants_hourly_results=end_ms % self._analysis.refit_ms == 0,
            )
            for method in quick_methods:
                factors = window_factors(street.name, method, window, end_ms, window_ms)
                self._store.put_result(self.factors_key(street.name, window_ms, method), factors)


def _means_in_row(table: IntervalMeans, row: int) -> dict[str, Mean]:
    """The means of one interval as they are stored, for the quantities that were measured in it."""
    means = {}
    for name, average in sorted(table.averages.items()):
        if average.measured[row]:
            value = float(table.values.columns[name][row])
            means[name] = Mean(
                value=None if math.isnan(value) else value,
                unit=unit_of(name, table.declared),
                coverage=float(average.coverage[row]),
                n=int(average.n[row]),
            )
    return means
