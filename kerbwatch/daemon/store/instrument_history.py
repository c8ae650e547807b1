"""Reads one instrument from the store for its own page, on a read-only connection.

The two generators may take minutes, and are meant for `reader_process`. They hold no transaction,
as that would keep the processor's write-ahead log from being emptied meanwhile.
"""

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbwatch.analysis.instrument_history import InstrumentHistory, InstrumentRecord
from kerbwatch.config.station import Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.instrument_readings import InstrumentStore
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.month_files import Unreadable
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store, open_store
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.periods import inside, merged
from kerbwatch.model.reading_rows import ReadingRows
from kerbwatch.model.readings import Reading, Series
from kerbwatch.model.results import Means
from kerbwatch.model.time import DAY_MS, LAST_TIME_MS
from kerbwatch.processing.averaging.overview import Overview
from kerbwatch.processing.sizes.spectra import size_sums, spectra_in

_MEANS_AT_ONCE_MS = 7 * DAY_MS


class Selection(NamedTuple):
    """The readings that someone has asked for."""

    site: str
    instrument: str
    period: Period
    is_corrected: bool = False


def stored_instruments(store: Store) -> list[tuple[str, str]]:
    """Return the name and the site of each instrument that has ever had readings."""
    return store.sql.execute("SELECT DISTINCT instrument, site FROM sources ORDER BY 1").fetchall()


def read_record(store: Store, station: Station, site: str, name: str) -> InstrumentRecord:
    """This is quick, however many readings there are."""
    units, interval_ms = SiteLog(store).units(site, name), station.analysis.interval_ms
    first_ms = store.first_reading_ms(site, name, 0, LAST_TIME_MS)
    end_ms = store.end_of_readings_ms(site, name)
    if means := store.result_extent(ResultKey(Stage.MEANS, site, name, interval_ms)):
        if means[0] + interval_ms <= first_ms:  # the means outlast pruned readings
            first_ms = means[0]
        end_ms = end_ms or means[1] + interval_ms
    if not end_ms:
        return InstrumentRecord(latest_values={}, units=units)
    series = []
    with suppress(Unreadable):
        series = list(Amendments(store).flagged(store.readings(site, name, end_ms - 1, end_ms)))
    rows = _with_size_sums(ReadingRows.from_series(series), station) if series else None
    values = {key: float(column[-1]) for key, column in rows.values.items()} if rows else {}
    return InstrumentRecord(
        extent=Period(first_ms, end_ms),
        latest_values={key: value for key, value in values.items() if not math.isnan(value)},
        latest_flags=rows.flags[-1] if rows else (),
        units=units,
    )


def read_history(
    station: Station, selection: Selection, now_ms: int
) -> Iterator[float | InstrumentHistory]:
    """Yield the fraction of the period that has been read so far, and at last the result."""
    site, name, period, is_corrected = selection
    from_ms, to_ms = period.from_ms, period.to_ms
    with open_store(station) as store:
        source, readings = InstrumentStore(store, station, name, site, period), Overview(period)
        with store.noting_skipped() as skipped:
            for part in source.parts_if_any(is_corrected):
                readings.add(_with_size_sums(part, station))
                yield min((readings.reached_ms - from_ms) / (to_ms - from_ms), 1.0)
        readings.finish(now_ms)
        gaps = Gaps(store, station).of_instrument(site, name, from_ms, to_ms)
        pruned, means = inside(merged(Period(*gap) for gap in gaps), [period]), Overview(period)
        key = ResultKey(Stage.MEANS, site, name, station.analysis.interval_ms)
        for gap in pruned:
            for part in _means(store, key, gap):
                means.add(part)
        flagged = Amendments(store).whole_flagged_periods(site, period)
        yield InstrumentHistory(
            readings=readings,
            is_corrected=is_corrected,
            has_corrections=source.has_corrections or source.has_lag,
            status=source.status(),
            flagged=[mark for mark in flagged if mark.instrument in (None, name)],
            log=[
                logged
                for logged in SiteLog(store).entries(period)
                if logged.site == site and logged.entry.instrument in (None, name)
            ],
            pruned=pruned,
            means=means,
            unreadable=inside(merged(Period(*ends) for ends in skipped), [period]),
            missing_files=store.missing_archive_files(from_ms, to_ms),
        )


def read_csv(station: Station, selection: Selection) -> Iterator[bytes]:
    """Yield in pieces what `kerbwatch export --instrument` writes.

    The readings are first searched for their columns, and meanwhile the pieces are empty.
    """
    # It is imported here because it needs pandas, which would delay each figure by a second.
    from kerbwatch.files.export.readings import (
        need_milliseconds,
        survey,
        value_headings,
        write_heading,
        write_rows,
    )

    site, name, period, is_corrected = selection
    with open_store(station) as store:
        source = InstrumentStore(store, station, name, site, period)
        texts, names = source.text_columns(), set[str]()
        examples: list[ReadingRows] = []  # one reading of each part that has a new value
        for example in survey(source.parts_if_any(is_corrected)):
            if example is not None:
                examples.append(example)
                names.update(example.values)
            yield b""
        if not examples:
            raise InputError(f'"{name}" has no readings in that period')
        headings, out = value_headings(examples, texts), io.StringIO()
        write_heading(out, headings, texts)
        for part in source.parts_if_any(is_corrected):
            if not names.issuperset(part.values):
                raise InputError("readings with another column have arrived; download it again")
            write_rows(out, part, headings, texts, need_milliseconds(examples))
            yield out.getvalue().encode()
            out = io.StringIO()


def _with_size_sums(rows: ReadingRows, station: Station) -> ReadingRows:
    """Give their totals to size distributions that came without, as those from files do."""
    values = dict(rows.values)
    for spectra in spectra_in(rows.values):
        grid, classes = spectra.grid, station.analysis.size_classes
        sums = size_sums(spectra.channels, grid, classes, grid.edges_nm[0], grid.edges_nm[-1])
        for name, column in sums.items():
            known = values.get(name, rows.column(name))
            values[name] = np.where(spectra.rows & np.isnan(known), column, known)
    return replace(rows, values=values)


def _means(store: Store, key: ResultKey, period: Period) -> Iterator[ReadingRows]:
    for from_ms in range(period.from_ms, period.to_ms, _MEANS_AT_ONCE_MS):
        results = store.results(key, from_ms, min(from_ms + _MEANS_AT_ONCE_MS, period.to_ms))
        means = [
            Reading(one.time_ms, {q: m.value for q, m in one.means.items() if m.value is not None})
            for one in results
            if isinstance(one, Means)
        ]
        if means:
            yield ReadingRows.from_series([Series.of(key.source, key.length_ms, means)])
