"""Stores blocks and corrections, and marks the means that they affect as stale."""

import logging
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import msgspec
from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.compaction import compacted
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.identities import add_identity
from kerbwatch.daemon.store.receipts import Receipts
from kerbwatch.daemon.store.store import ResultKey, Stage, Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import SPECTRUM, Corrections, Period, PeriodFlag, Replacement
from kerbwatch.model.faults import Fault
from kerbwatch.model.quantities import Declared, quantity
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.results import CheckResult, Exclusion
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS, floor_to
from kerbwatch.processing.averaging.corrections import corrected_value
from kerbwatch.processing.sizes.scans import scan_series

log = logging.getLogger("kerbwatch")


class Ingester:
    """Writes incoming data to the store. Call its methods inside a transaction of the store."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._amendments = Amendments(store)
        self._receipts = Receipts(store)
        self.gaps = Gaps(store, station)
        self._interval_ms = station.analysis.interval_ms
        self._lengths_ms = {MINUTE_MS, self._interval_ms}
        self.scan_faults: dict[str, Fault] = {}
        self.late_change_fault = Fault("processor", "no more changes have come too late")

    def ingest(self, blocks: Iterable[Block], now_ms: int = 0) -> dict[tuple[str, str], int]:
        """Store the blocks that are new, and return the receipt for each site and journal."""
        receipts: dict[tuple[str, str], int] = {}
        # Blocks that hold only series are gathered by site and joined. They are flushed before any
        # other kind of block, to keep the order of arrival.
        pending: dict[str, list[Series]] = {}

        def flush_pending() -> None:
            while pending:
                site, series = pending.popitem()
                self.add_series(site, compacted(series))

        for block, receipt in self._receipts.filter_new(blocks, receipts):
            if block.oldest <= block.number <= block.oldest + 1 and not block.whole:
                flush_pending()
                self.gaps.check_journal_start(block, now_ms)
            if block.whole:
                flush_pending()
                self._receipts.stage(block, now_ms)
                if receipt >= block.whole:
                    for staged in self._receipts.pop_staged(block.site, block.journal):
                        self._store_block(staged)
            elif block.replaces or block.scans or block.marks or block.checks or block.identities:
                flush_pending()
                self._store_block(block)
            else:
                pending.setdefault(block.site, []).extend(block.series)
        flush_pending()
        return receipts

    def add_series(self, site: str, series_list: Iterable[Series], revision: int = 0) -> None:
        """Store the series and mark their means as stale. A repeated import is skipped."""
        for series in series_list:
            if series.instrument == IMPORTED and self._is_already_imported(site, series):
                continue
            self._store.add_series(site, series, revision)
            self.mark_means_stale(site, series)

    def _is_already_imported(self, site: str, new: Series) -> bool:
        """Return whether this very series is stored, and no later import overrides any of it."""
        period = min(new.time_ms), max(new.time_ms) + new.span_ms
        for row in reversed(self._store.readings(site, IMPORTED, *period)):
            if row.series == new:
                return True
            declared = row.series.declared | new.declared
            shared_names = row.series.values.keys() & new.values.keys()
            if any(quantity(name, declared) for name in shared_names):
                return False
        return False

    def apply_corrections(self, by_instrument: Mapping[str, Corrections]) -> None:
        """Store the instruments' corrections, and mark means as stale where those have changed."""
        for name, new in by_instrument.items():
            old = self._amendments.corrections(name)
            if old == new:
                continue
            self._amendments.set_corrections(name, new)
            lag_ms = max(old.longest_lag_ms, new.longest_lag_ms)
            for site in self._station.sites:
                if name not in self._store.instruments(site):
                    continue
                log.info('instrument "%s": its corrections have changed; applying them', name)
                for from_ms, to_ms in _changed_periods(old, new):
                    self._mark_period_stale(site, name, from_ms, to_ms, lag_ms)

    def has_means(self, series: Series, length_ms: int) -> bool:
        """Return whether the series gets means of that length.

        Every series gets means over the analysis interval. It gets minute means too, unless its
        readings are longer than a minute.
        """
        return length_ms == self._interval_ms or series.span_ms <= length_ms == MINUTE_MS

    def mark_means_stale(self, site: str, series: Series) -> None:
        """Mark the means that the series contributes to as stale."""
        lag_ms = self._amendments.corrections(series.instrument).longest_lag_ms
        for length_ms in self._lengths_ms:
            if self.has_means(series, length_ms):
                starts = _interval_starts(sorted(series.time_ms), lag_ms, series.span_ms, length_ms)
                key = ResultKey(Stage.MEANS, site, series.instrument, length_ms)
                self._store.mark_stale(key, starts, due_after_ms=length_ms + lag_ms)

    def _store_block(self, block: Block) -> None:
        site = block.site
        series = [*block.series, *(self._invert(site, scan) for scan in block.scans)]
        revision = self._store_replacement(site, block.replaces, series) if block.replaces else 0
        if revision is not None:
            for scan in block.scans:
                self._store.add_scan(site, scan)
            self.add_series(site, series, revision)
        for period in block.marks:
            self.apply_flag(site, period)
        for identity in block.identities:
            add_identity(self._store, site, identity)
        for check in block.checks:
            key = ResultKey(Stage.RECORDS, site, f"{check.gas} check of {check.instrument}", 0)
            self._store.put_result(key, CheckResult(site, check.time_ms, check))

    def _store_replacement(
        self, site: str, period: Replacement, series: list[Series]
    ) -> int | None:
        """Store a replacement. Return its series' revision, or None if it changes nothing."""
        instrument = period.instrument
        from_ms = period.from_ms
        to_ms = period.to_ms
        old = _readings_by_time(self._amendments.reported(site, instrument, from_ms, to_ms), period)
        new = _readings_by_time(series, period)
        if old == new:
            return None
        if any(key not in new or old[key].values.keys() - new[key].values.keys() for key in old):
            self._amendments.add_rewrite(site, instrument, from_ms, to_ms, has_deletions=True)
        if old:
            self._mark_period_stale(site, instrument, from_ms, to_ms)
        return self._amendments.add_replacement(site, period)

    def apply_flag(self, site: str, change: PeriodFlag) -> None:
        """Flag or unflag a period, and queue the means and InfluxDB points that this affects."""
        before = self._amendments.flagged_periods(site, 0, LAST_TIME_MS)
        self._amendments.add_flagged_period(site, change)
        after = self._amendments.flagged_periods(site, 0, LAST_TIME_MS)
        removed = [period for period in before if period not in after]
        added = [period for period in after if period not in before]
        if not (removed or added):
            return
        for period in (*removed, *added):
            instrument, flag = period.instrument, period.flag
            key = ResultKey(Stage.RECORDS, site, f"{flag} mark of {instrument or ''}", 0)
            record = Exclusion(
                site, instrument, flag, period.from_ms, period.to_ms, period.reason, period in added
            )
            self._store.put_result(key, record)
        for name in self._store.instruments(site):
            if change.instrument in (None, name):
                self._mark_period_stale(site, name, change.from_ms, change.to_ms)
                # A reading that starts before the period may last into it.
                from_ms = change.from_ms - self._store.longest_span_ms(site, name)
                self._amendments.add_rewrite(site, name, from_ms, change.to_ms, has_deletions=False)

    def _mark_period_stale(
        self, site: str, instrument: str, from_ms: int, to_ms: int, lag_ms: int = 0
    ) -> None:
        """Mark as stale the means that the period's readings are in, with or without a lag."""
        lag_ms = max(lag_ms, self._amendments.corrections(instrument).longest_lag_ms)
        span_ms = self._store.longest_span_ms(site, instrument)
        if instrument != IMPORTED and self.gaps.lacks_readings([site], from_ms, to_ms):
            self.late_change_fault.raise_(
                f'a flag or correction of "{instrument}" reaches back to readings that the store no'
                " longer has; their results stay as they were"
            )
        for length_ms in self._lengths_ms:
            key = ResultKey(Stage.MEANS, site, instrument, length_ms)
            first_ms = floor_to(from_ms - span_ms - lag_ms, length_ms)
            known = self._store.result_times(key, first_ms, to_ms + span_ms)
            margin_ms = -floor_to(-lag_ms, length_ms)  # the lag, rounded up to whole intervals
            starts: set[int] = set()
            for start_ms in known:
                starts.update(range(start_ms - margin_ms, start_ms + margin_ms + 1, length_ms))
            self._store.mark_stale(key, starts, due_after_ms=length_ms + lag_ms)

    def _invert(self, site: str, scan: Scan) -> Series:
        """Invert a scan to a size distribution, and raise a fault if that makes it invalid."""
        total = scan.total
        if total and total.instrument:
            # Put the total count on the sizer's uncorrected scale. Otherwise a diluter ahead of
            # either instrument would make the two seem to disagree.
            counter = self._amendments.corrections(total.instrument)
            sizer = self._amendments.corrections(scan.instrument)
            mean_cm3 = corrected_value("pn", total.mean_cm3, scan.time_ms, counter)
            mean_cm3 /= corrected_value(SPECTRUM, 1.0, scan.time_ms, sizer)
            scan = structs.replace(scan, total=structs.replace(total, mean_cm3=mean_cm3))
        series = scan_series(scan, self._station.analysis.size_classes)
        # Decoding validates the values, so a series that could not be read back is never stored.
        msgspec.msgpack.decode(msgspec.msgpack.encode(series), type=Series)
        fault = self.scan_faults.setdefault(
            scan.instrument, Fault(f'instrument "{scan.instrument}"', "its scans are used again")
        )
        new_flags = sorted(set(series.flags[0]) - set(scan.flags) - flags.ADVISORY)
        if new_flags:
            fault.raise_(f"its scans are flagged {', '.join(new_flags)}, and are not used")
        elif flags.is_valid(scan.flags):
            fault.clear()
        return series


def _interval_starts(
    times_ms: list[int], before_ms: int, after_ms: int, length_ms: int
) -> Iterator[int]:
    """Yield the start of each interval that comes that near to any of the sorted times.

    Bisection skips the many times that fall in one interval.
    """
    start_ms = floor_to(times_ms[0] - before_ms, length_ms)
    index = bisect_right(times_ms, start_ms - after_ms)
    while index < len(times_ms):
        start_ms = max(start_ms, floor_to(times_ms[index] - before_ms, length_ms))
        yield start_ms
        start_ms += length_ms
        index = bisect_right(times_ms, start_ms - after_ms, index)


class _ReadingContent(NamedTuple):
    values: dict[str, float]
    flags: tuple[str, ...]
    # A diagnostic that has since been declared has the same values, but now gets means.
    declared: Declared


def _readings_by_time(
    series_list: Sequence[Series], period: Period
) -> dict[tuple[int, int], _ReadingContent]:
    """Return the period's readings by time and span, to compare them however they are grouped."""
    readings = {}
    for series in series_list:
        for row, time_ms in enumerate(series.time_ms):
            if period.from_ms <= time_ms < period.to_ms:
                cells = ((name, column[row]) for name, column in series.values.items())
                values = {name: value for name, value in cells if value is not None}
                content = _ReadingContent(values, series.flags[row], series.declared)
                readings[time_ms, series.span_ms] = content
    return readings


def _changed_periods(old: Corrections, new: Corrections) -> list[tuple[int, int]]:
    """Return the periods in which the two sets of corrections differ."""

    def in_force_at(corrections: Corrections, time_ms: int) -> list[Period]:
        """Return the entries that apply at that time, with their dates made equal."""
        entries = (*corrections.steps, *corrections.lags)
        return [
            structs.replace(entry, from_ms=0, to_ms=1)
            for entry in entries
            if entry.overlaps(time_ms, time_ms + 1)
        ]

    periods = (*old.steps, *old.lags, *new.steps, *new.lags)
    edges = sorted({edge for period in periods for edge in (period.from_ms, period.to_ms)})
    return [
        (start, end)
        for start, end in pairwise(edges)
        if in_force_at(old, start) != in_force_at(new, start)
    ]
