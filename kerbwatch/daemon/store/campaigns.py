"""Loads a street's interval means from the store, for the analysis to assemble."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import cast

import numpy as np
from msgspec import structs

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.analysed import instruments_to_average
from kerbwatch.daemon.store.events import instrument_events
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.amendments import Correction
from kerbwatch.model.cautions import is_negative_period
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.pollutants import can_declare, declare
from kerbwatch.model.quantities import Pollutant, is_size_resolved
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.results import Factor, Factors, Means, Plumes, Withheld
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, union

log = logging.getLogger("kerbwatch")

_INTERVALS_PER_PART = 336


class Campaigns:
    """Knows where a street's results are kept in the store, and reads its means from there."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._interval_ms = station.analysis.interval_ms
        self._declared = station.declared
        self._reported_units: set[tuple[str, str, str]] = set()
        self._summaries: dict[int, Factors] = {}  # by the result's id

    def means_key(self, site: str, instrument: str) -> ResultKey:
        return ResultKey(Stage.MEANS, site, instrument, self._interval_ms)

    def plumes_key(self, street: str) -> ResultKey:
        return ResultKey(Stage.PLUMES, street, "", HOUR_MS)

    def factors_key(self, street: str, window_ms: int, method: str) -> ResultKey:
        return ResultKey(Stage.FACTORS, street, f"{method} {self._interval_ms}", window_ms)

    def newest_windows(self, streets: Iterable[Street], now_ms: int) -> list[Factors]:
        """Read the latest result of each street's methods for each length of window."""
        newest = (self._store.newest_result(key, now_ms) for key in self._window_keys(streets))
        return [result for result in newest if isinstance(result, Factors)]

    def newest_summaries(self, now_ms: int) -> list[Factors]:
        """Return the newest windows of all streets, cut down to their cautions and main factors.

        The status and the live page ask for them every few seconds, so each is read only once.
        """
        known, self._summaries = self._summaries, {}
        for key in self._window_keys(self._station.streets.values()):
            result_id = self._store.newest_id(key, now_ms)
            if result_id is None:
                continue
            if result_id in known:
                self._summaries[result_id] = known.pop(result_id)
            elif isinstance(window := self._store.newest_result(key, now_ms), Factors):
                self._summaries[result_id] = _summary(window)
        return list(self._summaries.values())

    def _window_keys(self, streets: Iterable[Street]) -> Iterator[ResultKey]:
        for street in streets:
            for method in street.methods:
                for window_ms in self._station.analysis.windows_ms:
                    yield self.factors_key(street.name, window_ms, method)

    def load(
        self,
        street: Street,
        from_ms: int,
        to_ms: int,
        interval_ms: int = 0,
        is_open: bool = False,
        with_plumes: bool = False,
    ) -> Callable[[], Campaign]:
        """Read the means now, and return a function that assembles them on any thread."""
        means = self.street_means(street, from_ms, to_ms, interval_ms, with_plumes)
        return partial(assemble, means, AnalysisSettings.of_street(self._station, street), is_open)

    def street_means(
        self,
        street: Street,
        from_ms: int,
        to_ms: int,
        interval_ms: int = 0,
        with_plumes: bool = False,
        with_events: bool = False,
    ) -> StreetMeans:
        """The means of the street's sites; by default over the analysis interval."""
        interval_ms = interval_ms or self._interval_ms
        declared = dict(self._declared)
        frames = {
            site: self._site_means(site, from_ms, to_ms, interval_ms, declared)
            for site in street.sites
        }
        bore = self._station.streets.get(street.light_bore)
        plumes = []
        if with_plumes:
            plumes = self._store.results(self.plumes_key(street.name), from_ms, to_ms)
        return StreetMeans(
            interval_ms=interval_ms,
            kerbside=frames[street.kerbside],
            background=frames.get(street.background, Frame()),
            wind=frames[street.wind_site],
            others=[frames[site] for site in street.weather_sites],
            expected=frozenset(self._expected(street.kerbside, declared)),
            declared=declared,
            light_bore=self.street_means(bore, from_ms, to_ms, interval_ms) if bore else None,
            plumes=cast(list[Plumes], plumes),
            events=instrument_events(self._store, self._station, street) if with_events else (),
            calibrations={
                "kerbside": self._calibrations(street.kerbside, from_ms, to_ms),
                "background": self._calibrations(street.background, from_ms, to_ms),
            },
            is_simulated=self._station.simulated,
        )

    def _calibrations(self, site: str, from_ms: int, to_ms: int) -> list[Correction]:
        """The corrections of the site's analysed quantities whose residual errors are known."""
        averaged = instruments_to_average(self._store, self._station, site)
        return [
            step
            for name, ignored in averaged.items()
            for step in Amendments(self._store).logged_steps(name, from_ms, to_ms)
            if step.residual and step.quantity not in ignored
        ]

    def _site_means(
        self, site: str, from_ms: int, to_ms: int, interval_ms: int, declared: dict[str, Pollutant]
    ) -> Frame:
        """The valid means of all the site's instruments. Adds what they declare to `declared`."""
        if to_ms - from_ms <= _INTERVALS_PER_PART * interval_ms:
            return self._read_means(site, from_ms, to_ms, interval_ms, declared)
        # Decoded means take far more memory than a frame, so a long record is read in parts.
        keys = (
            ResultKey(Stage.MEANS, site, one, interval_ms) for one in self._store.instruments(site)
        )
        ends_ms = [ms for key in keys for ms in self._store.result_extent(key) or ()]
        if not ends_ms:
            return Frame()
        from_ms, to_ms = max(from_ms, min(ends_ms)), min(to_ms, max(ends_ms) + 1)
        step_ms = _INTERVALS_PER_PART * interval_ms
        newest_first = [  # since the newest unit of a pollutant is the one that holds
            self._read_means(site, start_ms, min(start_ms + step_ms, to_ms), interval_ms, declared)
            for start_ms in reversed(range(from_ms, to_ms, step_ms))
        ]
        return _concatenated(newest_first[::-1])

    def _read_means(
        self, site: str, from_ms: int, to_ms: int, interval_ms: int, declared: dict[str, Pollutant]
    ) -> Frame:
        frames: list[Frame] = []
        for source, ignored in instruments_to_average(self._store, self._station, site).items():
            key = ResultKey(Stage.MEANS, site, source, interval_ms)
            results = cast(list[Means], self._store.results(key, from_ms, to_ms))
            if other_units := self._declare(results, declared):
                results = [_without_units(result, other_units) for result in results]
            frames += _as_frames(results, ignored)
        return _overlaid(frames)

    def _declare(
        self, results: list[Means], declared: dict[str, Pollutant]
    ) -> set[tuple[str, str]]:
        """Add the pollutants that only the stored means tell of, such as imported ones.

        Returns each name and unit that cannot be compared with what is declared under that name.
        """
        names: set[str] = set()
        for result in results:
            names.update(result.means)
        other_units = set()
        for name in filter(can_declare, names):
            newest_first = (one.means[name].unit for one in reversed(results) if name in one.means)
            for unit in dict.fromkeys(newest_first):
                pollutant = declare(name, unit, self._station.molar_masses_g)
                if pollutant and declared.setdefault(name, pollutant).unit != unit:
                    other_units.add((name, unit))
                    self._report_other_unit(results[0].site, name, unit, declared[name].unit)
        return other_units

    def _report_other_unit(self, site: str, name: str, unit: str, used_unit: str) -> None:
        if (site, name, unit) not in self._reported_units:
            self._reported_units.add((site, name, unit))
            log.warning(
                'site "%s": means of %s in %s are left out, as it is analysed in %s; give one of'
                " the two another name",
                *(site, name, unit, used_unit),
            )

    def _expected(self, site: str, declared: dict[str, Pollutant]) -> list[str]:
        """What the site measures; for one that has only imports, what was last imported."""
        instruments = [one for one in self._station.instruments_at(site) if one.analyse]
        imported = self._store.newest_result(self.means_key(site, IMPORTED))
        if not instruments and isinstance(imported, Means):
            self._declare([imported], declared)
            return list(imported.means)
        names = [name for one in instruments for name in one.analysed]
        if "pn_sizer" in names:
            names += [size_class.name for size_class in self._station.analysis.size_classes]
        return names


def _without_units(result: Means, names_and_units: set[tuple[str, str]]) -> Means:
    kept = {
        name: mean
        for name, mean in result.means.items()
        if (name, mean.unit) not in names_and_units
    }
    return structs.replace(result, means=kept)


def _as_frames(results: list[Means], ignored: frozenset[str]) -> Iterator[Frame]:
    """Yield a frame for each set of quantities that one instrument's intervals have."""
    by_names: dict[tuple[str, ...], list[Means]] = {}
    for result in results:
        by_names.setdefault(tuple(result.means), []).append(result)
    for names, alike in by_names.items():
        values = np.array([[mean.value for mean in one.means.values()] for one in alike], float)
        yield Frame(
            np.array([one.time_ms for one in alike], np.int64),
            {name: values[:, at] for at, name in enumerate(names) if name not in ignored},
        )


def _overlaid(frames: list[Frame]) -> Frame:
    """Join the frames, without columns that have no value. Of two values, the later one holds."""
    start_ms = reduce(union, (frame.start_ms for frame in frames), Frame().start_ms)
    columns: dict[str, Floats] = defaultdict(lambda: np.full(len(start_ms), np.nan))
    for frame in frames:
        rows = np.searchsorted(start_ms, frame.start_ms)
        for name, column in frame.columns.items():
            has_value = ~np.isnan(column)
            if has_value.any():
                columns[name][rows[has_value]] = column[has_value]
    return Frame(start_ms, dict(columns))


def _concatenated(parts: list[Frame]) -> Frame:
    """Join frames that follow each other in time."""
    if not parts:
        return Frame()
    names = dict.fromkeys(name for part in parts for name in part.columns)
    return Frame(
        np.concatenate([part.start_ms for part in parts]),
        {name: np.concatenate([part.column(name) for part in parts]) for name in names},
    )


def _summary(window: Factors) -> Factors:
    """Leave out what is by size or class, and the budgets: 100 streets have a thousand windows."""

    def is_kept(result: Factor | Withheld) -> bool:
        return result.fleet not in CLASSES and not is_size_resolved(result.quantity)

    factors = filter(is_kept, window.factors)
    return structs.replace(
        window,
        factors=[structs.replace(one, budget=None, not_included=None) for one in factors],
        withheld=list(filter(is_kept, window.withheld)),
        details=list(filter(is_negative_period, window.details)),
    )
