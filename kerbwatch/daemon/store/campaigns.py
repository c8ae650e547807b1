"""A street's means from the store, as the campaign that `analyse` would make of the same data."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.store.store import Stage, Store, Track
from kerbwatch.model.readings import IMPORTED
from kerbwatch.model.results import Factors, Means
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing.campaign import Campaign, campaign_of
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.dispatch import run_method


class Campaigns:
    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._interval_ms = station.analysis.interval_ms

    def means_track(self, site: str, instrument: str) -> Track:
        return Track(Stage.MEANS, site, instrument, self._interval_ms)

    def plumes_track(self, street: str) -> Track:
        return Track(Stage.PLUMES, street, "", HOUR_MS)

    def factors_track(self, street: str, window_ms: int, method: str) -> Track:
        return Track(Stage.FACTORS, street, f"{method} {self._interval_ms}", window_ms)

    def load(
        self, street: Street, from_ms: int, to_ms: int, length_ms: int = 0, is_open: bool = False
    ) -> Callable[[], Campaign]:
        """Reads the store now. What it returns does the sums, on any thread."""
        analysis = replace(self._station.analysis, interval_ms=length_ms or self._interval_ms)
        period = from_ms, to_ms, analysis.interval_ms
        frames = {site: self._site_frame(site, *period) for site in street.sites}
        expected, station = frozenset(self._expected(street.kerbside)), self._station
        bore = station.streets.get(street.light_bore)
        light = bore and self.load(bore, *period)

        def campaign() -> Campaign:
            own = frames[street.kerbside], frames.get(street.background, Frame())
            others = [frames[site] for site in street.weather_sites]
            found = campaign_of(
                street, analysis, station.calendar, *own, frames[street.wind_site], others, is_open
            )
            found = replace(found, expected=expected, is_simulated=station.simulated)
            return replace(found, light_bore=light() if light else None)

        return campaign

    def factors(
        self, street: Street, method: str, window: Campaign, end_ms: int, ms: int
    ) -> Factors:
        outcome = run_method(method, window)
        found = outcome.factors, outcome.withheld, outcome.details
        return Factors(
            street.name, method, self._interval_ms, ms, end_ms, street.ef_nox_g_km, *found
        )

    def _site_frame(self, site: str, from_ms: int, to_ms: int, length_ms: int) -> Frame:
        rows: dict[int, dict[str, float]] = {}
        for source, ignored in self._station.sources(site, self._store.instruments(site)).items():
            results = self._store.results(
                Track(Stage.MEANS, site, source, length_ms), from_ms, to_ms
            )
            for result in cast(list[Means], results):
                rows.setdefault(result.time_ms, {}).update(
                    (name, mean.value)
                    for name, mean in result.means.items()
                    if mean.value is not None and name not in ignored
                )
        return Frame.of_rows(rows)

    def _expected(self, site: str) -> list[str]:
        """What the site measures; for one that lives on imports, what was last imported."""
        instruments = [one for one in self._station.instruments_at(site) if one.analyse]
        imported = self._store.newest(self.means_track(site, IMPORTED))
        if not instruments and isinstance(imported, Means):
            return list(imported.means)
        names = [name for one in instruments for name in one.analysed]
        classes = self._station.analysis.size_classes
        return names + [one.name for one in classes if "pn_sizer" in names]
