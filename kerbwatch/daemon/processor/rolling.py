"""Keeps means, increments and factors in step with the readings, however late those arrive.

Each step is one transaction: it takes some results off the store's list of those out of date,
works them out, and puts on the list what depends on the ones that changed.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kerbwatch.analysis.run import window_factors
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.analysis.versions import means_key, results_key
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.database import is_of_the_work
from kerbwatch.daemon.processor.scheduled import Scheduled
from kerbwatch.daemon.processor.windows import Windows
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.intake import Intake
from kerbwatch.daemon.store.store import Stage, Store, Track
from kerbwatch.model.amendments import Corrections
from kerbwatch.model.faults import Fault
from kerbwatch.model.methods import DEFAULT_METHOD, METHODS
from kerbwatch.model.quantities import unit_of
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.results import Increment, Increments, Mean, Means
from kerbwatch.model.time import floor_to, iso
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.methods.dispatch import interval_series
from kerbwatch.processing.methods.outcome import detail

log = logging.getLogger("kerbwatch")

GRACE_MS = 3000  # after an interval's end, for its last readings to arrive
_READINGS_A_STEP = 80_000
_RESULTS_A_STEP = 500
_WINDOWS_A_STEP = 12
_QUICK = (Stage.MEANS, Stage.INCREMENTS, Stage.FACTORS)


class Rolling:
    """Its public methods are transactions, for the store's `run`."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._analysis = station.analysis
        self._interval_ms = station.analysis.interval_ms
        self.intake, self._amendments = Intake(store, station), Amendments(store)
        self.campaigns = Campaigns(store, station)
        self._windows = Windows(store, station, self.campaigns)
        self.scheduled = Scheduled(store, station, self.campaigns, self._windows)
        self.means_track = self.campaigns.means_track
        self.fault = Fault("processor", "no more results have failed", is_grave=True)
        self._failed: set[Track] = set()  # from then on they go one by one

    def increments_track(self, street: str) -> Track:
        return Track(Stage.INCREMENTS, street, "", self._interval_ms)

    def factors_track(self, street: str, window_ms: int, method: str = DEFAULT_METHOD) -> Track:
        return self.campaigns.factors_track(street, window_ms, method)

    def adopt_settings(self, corrections: Mapping[str, Corrections] | None = None) -> None:
        """Queue every result that was computed with other settings, or by an older method."""
        self.scheduled.recover()
        self.intake.adopt_corrections(corrections or self._station.corrections)
        self._upgrade_means_key()
        if self._key_changed("means", means_key(self._interval_ms, self._analysis.min_coverage)):
            for _, site, _, series in self._store.readings_after(0):
                self.intake.mark_means(site, series)
        for street in self._station.streets.values():
            settings = AnalysisSettings.of_street(self._station, street)
            instruments = {site: self._analysed_at(site) for site in street.sites}
            if self._key_changed(f"results of {street.name}", results_key(settings, instruments)):
                self._queue_all_results(street)

    def _key_changed(self, what: str, key: str) -> bool:
        """Store the key of the settings on which `what` depends, and tell whether it is new."""
        stored = self._store.recall(f"settings of {what}", "")
        if stored and stored != key:
            log.info("the settings or a method have changed; computing all %s again", what)
        self._store.note(f"settings of {what}", key)
        return stored != key

    def _upgrade_means_key(self) -> None:
        """The first release wrote this key as a Python tuple. Its means are those of version 1."""
        stored = self._store.recall("settings of means", "")
        if stored.startswith("("):
            _, interval_ms, min_coverage = stored.strip("()").split(",")
            key = means_key(int(interval_ms), float(min_coverage), version=1)
            self._store.note("settings of means", key)

    def _queue_all_results(self, street: Street) -> None:
        track = self.increments_track(street.name)
        starts_ms = set(self._store.times(track))
        for site in street.sites:
            for instrument in self._store.instruments(site):
                starts_ms.update(self._store.times(self.means_track(site, instrument)))
        self._store.mark(track, starts_ms)
        self._windows.mark_stored(street)

    def step(self, now_ms: int) -> bool:
        """Brings some results up to date. False if there was nothing to do."""
        self._windows.close(now_ms - GRACE_MS)
        due = self._store.next_due(now_ms - GRACE_MS, _QUICK)
        if due is None:
            return False
        try:
            self._work(*due, is_careful=due[0] in self._failed)
        except Exception as error:
            if not is_of_the_work(error):
                raise
            self._store.sql.rollback()
            self._fail(*due, error)
        return True

    def _fail(self, track: Track, time_ms: int, error: Exception) -> None:
        """One result that cannot be worked out must not stop the others."""
        log.debug("in working out %s", track, exc_info=True)
        if track in self._failed:
            self._store.take_run(track, time_ms, 1, 1)
            what = f"the {track.stage.name.lower()} of {track.place} at {iso(time_ms)}"
            self.fault.raise_(f"{what} cannot be worked out: {error!r}", f"{track}")
        self._failed.add(track)

    def _work(self, track: Track, last_ms: int, is_careful: bool) -> None:
        if track.stage is Stage.MEANS:
            span_ms = self._store.instruments(track.place).get(track.source, track.length_ms)
            most = min(max(1, _READINGS_A_STEP * span_ms // track.length_ms), _RESULTS_A_STEP)
            run = self._store.take_run(track, last_ms, track.length_ms, 1 if is_careful else most)
            self._means(track, run)
            return
        # A step holds up the receipts, but each one has to load a whole window.
        most = max(_WINDOWS_A_STEP, track.length_ms // self._interval_ms // 32)
        most = most if track.stage is Stage.FACTORS else _RESULTS_A_STEP
        run = self._store.take_run(track, last_ms, self._interval_ms, 1 if is_careful else most)
        street = self._station.streets.get(track.place)
        # Anything else was marked under settings that have since changed.
        if street and track == self.increments_track(street.name):
            self._increments(street, run)
        elif street and self._windows.is_wanted(track, last_ms):
            self._factors(street, track.length_ms, run)

    def has_newest(self, now_ms: int) -> bool:
        due = self._store.next_due(now_ms - GRACE_MS, _QUICK)
        newest_ms = floor_to(now_ms - GRACE_MS, self._interval_ms)
        refit_ms = floor_to(newest_ms, self._analysis.refit_ms)
        is_quick = due is None or (due[0].stage is Stage.FACTORS and due[1] < newest_ms)
        return is_quick and not self.scheduled.is_behind(now_ms - GRACE_MS, refit_ms)

    def _means(self, track: Track, run: range) -> None:
        _, site, instrument, length_ms = track
        series = self._amendments.analysed(site, instrument, run[0], run[-1] + length_ms)
        series = [one for one in series if self.intake.has_means(one, length_ms)]
        table = interval_means(series, length_ms, self._analysis.min_coverage)
        rows = {start_ms: row for row, start_ms in enumerate(table.values.start_ms.tolist())}
        changed = []
        lacks = self.intake.gaps.lacks_readings
        has_gap = instrument != IMPORTED and lacks([site], run[0], run[-1] + length_ms)
        for start_ms in run:
            if has_gap and lacks([site], start_ms, start_ms + length_ms):
                continue
            # A replacement or a lag can leave an interval with none of the readings that it had.
            row = rows.get(start_ms)
            if row is None and not self._store.times(track, start_ms, start_ms + 1):
                continue
            means = {}
            for name, average in sorted(table.averages.items()):
                if row is not None and average.measured[row]:
                    value = float(table.values.columns[name][row])
                    means[name] = Mean(
                        None if math.isnan(value) else value,
                        unit_of(name, table.declared),
                        float(average.coverage[row]),
                        int(average.n[row]),
                    )
            flags = table.flags.get(start_ms, [])
            if self._store.put(track, Means(site, instrument, length_ms, start_ms, means, flags)):
                changed.append(start_ms)
        for street in self._station.streets.values():
            if length_ms == self._interval_ms and site in street.sites:
                self._store.mark(self.increments_track(street.name), changed)

    def _analysed_at(self, site: str) -> dict[str, dict[str, object]]:
        """By instrument, whether it is analysed, and which of its quantities are not."""
        return {
            one.name: {"analyse": one.analyse, "ignore": one.ignore}
            for one in self._station.instruments_at(site)
        }

    def _increments(self, street: Street, run: range) -> None:
        alone = replace(street, light_bore="")
        campaign = self.campaigns.load(alone, run.start, run.stop, is_open=True)()
        rows = {start_ms: row for row, start_ms in enumerate(campaign.start_ms.tolist())}
        kerbside, background, differences = (
            frame.at(np.array(run, np.int64)).columns
            for frame in (campaign.kerbside, campaign.background, campaign.increments)
        )
        derived = list(interval_series(campaign))
        for at, start_ms in enumerate(run):
            increments = {
                name: Increment(
                    float(column[at]),
                    unit_of(name, campaign.declared),
                    float(kerbside[name][at]),
                    float(background[name][at]),
                )
                for name, column in sorted(differences.items())
                if not math.isnan(column[at])
            }
            row = rows.get(start_ms)
            details = [
                detail(
                    one.name,
                    one.about,
                    value=one.values[row],
                    unit=one.unit,
                    **({} if one.in_range is None else {"in_range": one.in_range[row]}),
                )
                for one in derived
                if row is not None and not math.isnan(one.values[row])
            ]
            in_sector = street.sector is None if row is None else bool(campaign.in_sector[row])
            found = start_ms, increments, in_sector, details
            self._store.put(
                self.increments_track(street.name),
                Increments(street.name, self._interval_ms, *found),
            )
        self._windows.mark_over(street, run)
        self._windows.mark_plumes(street, run)

    def _factors(self, street: Street, window_ms: int, run: range) -> None:
        if not (ends_ms := [ms for ms in run if self._windows.is_open(street, ms, window_ms)]):
            return
        campaign = self.campaigns.load(street, ends_ms[0] - window_ms, ends_ms[-1])()
        for end_ms in ends_ms:
            window = replace(
                campaign.between(end_ms - window_ms, end_ms),
                is_thorough=not end_ms % self._analysis.refit_ms,
            )
            for method in (method for method in street.methods if not METHODS[method].is_slow):
                found = window_factors(street.name, method, window, end_ms, window_ms)
                self._store.put(self.factors_track(street.name, window_ms, method), found)
