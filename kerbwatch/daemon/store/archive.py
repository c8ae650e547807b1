"""Readings and campaigns from the store of a processor that may be running."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.database import reading
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.store import STEPS, Store, store_path
from kerbwatch.model.amendments import Corrections, Mark, Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Plumes
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, floor_to
from kerbwatch.processing.campaign import Campaign

_READINGS_AT_ONCE = 100_000


class Archive:
    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station, self._amendments = store, station, Amendments(store)

    def sources(self, site: str) -> dict[str, frozenset[str]]:
        """The instruments that count, the one that holds last, with what each is not to give."""
        return self._station.sources(site, self._store.instruments(site))

    def longest_span_ms(self, site: str, instrument: str) -> int:
        return self._store.longest_span_ms(site, instrument)

    def corrections(self, instrument: str) -> Corrections:
        return self._amendments.corrections(instrument)

    def flagged(self, street: Street, from_ms: int, to_ms: int) -> list[tuple[str, Mark]]:
        """In order of time, each with its site's label."""
        marks = [
            (self._station.sites[site].label, mark)
            for site in self._station.sites_behind(street)
            for mark in self._amendments.marks(site, 0, LAST_TIME_MS)
            if mark.touches(from_ms, to_ms)
        ]
        return sorted(marks, key=lambda pair: pair[1].from_ms)

    def campaign(self, street: Street, from_ms: int, to_ms: int) -> Campaign:
        campaigns = Campaigns(self._store, self._station)
        hours = self._store.results(campaigns.plumes_track(street.name), from_ms, to_ms)
        return replace(campaigns.load(street, from_ms, to_ms)(), plumes=cast(list[Plumes], hours))

    def pieces(
        self, site: str, instrument: str, period: Period, step_ms: int
    ) -> Iterator[tuple[Period, list[Series]]]:
        """The series that touch each part of the period. The parts end at whole steps."""
        span_ms = self._store.instruments(site)[instrument]
        length_ms = max(
            floor_to(min(max(span_ms * _READINGS_AT_ONCE, HOUR_MS), 7 * DAY_MS), step_ms), step_ms
        )
        lag_ms, from_ms = self._amendments.corrections(instrument).longest_lag_ms, period.from_ms
        while from_ms < period.to_ms:
            first_ms = self._store.first_reading_ms(
                site, instrument, from_ms, period.to_ms + lag_ms
            )
            from_ms = max(from_ms, floor_to(first_ms - lag_ms, step_ms))
            if first_ms >= period.to_ms + lag_ms:
                return
            to_ms = min(floor_to(from_ms, step_ms) + length_ms, period.to_ms)
            yield (
                Period(from_ms, to_ms),
                self._amendments.analysed(site, instrument, from_ms, to_ms),
            )
            from_ms = to_ms


@contextmanager
def open_archive(station: Station) -> Iterator[Archive]:
    if not (path := store_path(station)).exists():
        cure = "" if station.simulated else ", or add --simulate"
        raise InputError(f"{path}: not found; run this on the processor's computer{cure}")
    with reading(path, len(STEPS)) as sql:
        yield Archive(Store.reading(sql), station)
