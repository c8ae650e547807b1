"""Takes blocks and corrections into the store, and lists the means that they put out of date."""

import logging
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import msgspec
from msgspec import structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.gaps import Gaps
from kerbwatch.daemon.store.packing import packed
from kerbwatch.daemon.store.receipts import Receipts
from kerbwatch.daemon.store.store import Stage, Store, Track
from kerbwatch.model import flags
from kerbwatch.model.amendments import SPECTRUM, Corrections, Mark, Period, Replacement
from kerbwatch.model.faults import Fault
from kerbwatch.model.quantities import quantity
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.model.results import Checked, Exclusion
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS, floor_to
from kerbwatch.processing.averaging.corrections import corrected_value
from kerbwatch.processing.sizes.scans import scan_series

log = logging.getLogger("kerbwatch")


class Intake:
    """Its public methods are transactions, for the store's `run`."""

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._amendments, self._receipts = Amendments(store), Receipts(store)
        self.gaps = Gaps(store, station)
        self._interval_ms = station.analysis.interval_ms
        self._lengths_ms = {MINUTE_MS, self._interval_ms}
        self.unusable: dict[str, Fault] = {}
        self.too_late = Fault("processor", "no more changes have come too late")

    def ingest(self, blocks: Iterable[Block], now_ms: int = 0) -> dict[tuple[str, str], int]:
        """Stores the blocks, and returns the receipt number for each site and journal."""
        receipts: dict[tuple[str, str], int] = {}
        plain: dict[str, list[Series]] = {}

        def add_plain() -> None:
            while plain:
                site, series = plain.popitem()
                self.add(site, packed(series))

        for block, receipt in self._receipts.new_among(blocks, receipts):
            if block.oldest <= block.number <= block.oldest + 1 and not block.whole:
                add_plain()
                self.gaps.note_journal(block, now_ms)
            if block.whole:
                add_plain()
                self._receipts.stage(block, now_ms)
                if receipt >= block.whole:
                    for staged in self._receipts.take_staged(block.site, block.journal):
                        self._take(staged)
            elif block.replaces or block.scans or block.marks or block.checks:
                add_plain()
                self._take(block)
            else:
                plain.setdefault(block.site, []).extend(block.series)
        add_plain()
        return receipts

    def add(self, site: str, series: Iterable[Series], revision: int = 0) -> None:
        for one in series:
            if one.instrument != IMPORTED or not self._is_imported(site, one):
                self._store.add_series(site, one, revision)
                self.mark_means(site, one)

    def _is_imported(self, site: str, new: Series) -> bool:
        """Whether this very series is there, and nothing since has taken the place of any of it."""
        period = min(new.time_ms), max(new.time_ms) + new.span_ms
        for _, old in reversed(self._store.readings(site, IMPORTED, *period)):
            if old == new:
                return True
            if any(map(quantity, old.values.keys() & new.values.keys())):
                return False
        return False

    def adopt_corrections(self, by_instrument: Mapping[str, Corrections]) -> None:
        for name, new in by_instrument.items():
            if (old := self._amendments.corrections(name)) == new:
                continue
            self._amendments.set_corrections(name, new)
            lag_ms = max(old.longest_lag_ms, new.longest_lag_ms)
            for site in (s for s in self._station.sites if name in self._store.instruments(s)):
                log.info('instrument "%s": its corrections have changed; applying them', name)
                for from_ms, to_ms in _differences(old, new):
                    self._mark_period(site, name, from_ms, to_ms, lag_ms)

    def has_means(self, series: Series, length_ms: int) -> bool:
        """Minute means are made only of readings that are no coarser than that."""
        return length_ms == self._interval_ms or series.span_ms <= length_ms == MINUTE_MS

    def mark_means(self, site: str, series: Series) -> None:
        lag_ms = self._amendments.corrections(series.instrument).longest_lag_ms
        for length_ms in self._lengths_ms:
            if self.has_means(series, length_ms):
                starts = _starts(sorted(series.time_ms), lag_ms, series.span_ms, length_ms)
                track = Track(Stage.MEANS, site, series.instrument, length_ms)
                self._store.mark(track, starts, due_after_ms=length_ms + lag_ms)

    def _take(self, block: Block) -> None:
        site = block.site
        series = [*block.series, *(self._invert(site, scan) for scan in block.scans)]
        revision = self._replace(site, block.replaces, series) if block.replaces else 0
        if revision is not None:
            for scan in block.scans:
                self._store.add_scan(site, scan)
            self.add(site, series, revision)
        for mark in block.marks:
            self.mark(site, mark)
        for check in block.checks:
            track = Track(Stage.RECORDS, site, f"{check.gas} check of {check.instrument}", 0)
            self._store.put(track, Checked(site, check.time_ms, check))

    def _replace(self, site: str, period: Replacement, series: list[Series]) -> int | None:
        """The revision of the new series; None if they are what the store has already."""
        instrument, from_ms, to_ms = period.instrument, period.from_ms, period.to_ms
        old = _rows(self._amendments.reported(site, instrument, from_ms, to_ms), period)
        new = _rows(series, period)
        if old == new:
            return None
        if any(key not in new or old[key][0].keys() - new[key][0].keys() for key in old):
            self._amendments.add_rewrite(site, instrument, from_ms, to_ms, lost=True)
        if old:
            self._mark_period(site, instrument, from_ms, to_ms)
        return self._amendments.add_replacement(site, period)

    def mark(self, site: str, mark: Mark) -> None:
        before = self._amendments.marks(site, 0, LAST_TIME_MS)
        self._amendments.add_mark(site, mark)
        after = self._amendments.marks(site, 0, LAST_TIME_MS)
        gone, come = [m for m in before if m not in after], [m for m in after if m not in before]
        for one in (*gone, *come):
            track = Track(Stage.RECORDS, site, f"{one.flag} mark of {one.instrument or ''}", 0)
            record = (one.instrument, one.flag, one.from_ms, one.to_ms, one.reason, one in come)
            self._store.put(track, Exclusion(site, *record))
        for instrument in self._store.instruments(site) if gone or come else ():
            if mark.instrument in (None, instrument):
                self._mark_period(site, instrument, mark.from_ms, mark.to_ms)
                from_ms = mark.from_ms - self._store.longest_span_ms(site, instrument)
                self._amendments.add_rewrite(site, instrument, from_ms, mark.to_ms, lost=False)

    def _mark_period(
        self, site: str, instrument: str, from_ms: int, to_ms: int, lag_ms: int = 0
    ) -> None:
        """Marks the means that readings of the period are in, or that a lag could move them to."""
        lag_ms = max(lag_ms, self._amendments.corrections(instrument).longest_lag_ms)
        span_ms = self._store.longest_span_ms(site, instrument)
        if instrument != IMPORTED and self.gaps.lacks_readings([site], from_ms, to_ms):
            self.too_late.raise_(
                f'a flag or correction of "{instrument}" reaches back to readings that the store no'
                " longer has; their results stay as they were"
            )
        for length_ms in self._lengths_ms:
            track = Track(Stage.MEANS, site, instrument, length_ms)
            first_ms = floor_to(from_ms - span_ms - lag_ms, length_ms)
            known = self._store.times(track, first_ms, to_ms + span_ms)
            reach_ms = -floor_to(-lag_ms, length_ms)
            starts = {s for t in known for s in range(t - reach_ms, t + reach_ms + 1, length_ms)}
            self._store.mark(track, starts, due_after_ms=length_ms + lag_ms)

    def _invert(self, site: str, scan: Scan) -> Series:
        if (total := scan.total) and total.instrument:
            # A diluter ahead of either must not make the sizer seem to see more than the counter.
            counter, own = map(self._amendments.corrections, (total.instrument, scan.instrument))
            mean_cm3 = corrected_value("pn", total.mean_cm3, scan.time_ms, counter)
            mean_cm3 /= corrected_value(SPECTRUM, 1.0, scan.time_ms, own)
            scan = structs.replace(scan, total=structs.replace(total, mean_cm3=mean_cm3))
        series = scan_series(scan, self._station.analysis.size_classes)
        msgspec.msgpack.decode(msgspec.msgpack.encode(series), type=Series)  # or it is not stored
        fault = self.unusable.setdefault(
            scan.instrument, Fault(f'instrument "{scan.instrument}"', "its scans are used again")
        )
        if found := sorted(set(series.flags[0]) - set(scan.flags) - flags.ADVISORY):
            fault.raise_(f"its scans are flagged {', '.join(found)}, and are not used")
        elif flags.is_valid(scan.flags):
            fault.clear()
        return series


def _starts(times_ms: list[int], before_ms: int, after_ms: int, length_ms: int) -> Iterator[int]:
    """Of the intervals that lie within that much before or after any of these rising times."""
    at, start_ms = 0, floor_to(times_ms[0] - before_ms, length_ms)
    while (at := bisect_right(times_ms, start_ms - after_ms, at)) < len(times_ms):
        start_ms = max(start_ms, floor_to(times_ms[at] - before_ms, length_ms))
        yield start_ms
        start_ms += length_ms


def _rows(
    series: Sequence[Series], period: Period
) -> dict[tuple[int, int], tuple[dict[str, float], tuple[str, ...]]]:
    """Values and flags by time and span."""
    return {
        (time_ms, one.span_ms): (
            {name: v for name, column in one.values.items() if (v := column[row]) is not None},
            one.flags[row],
        )
        for one in series
        for row, time_ms in enumerate(one.time_ms)
        if period.from_ms <= time_ms < period.to_ms
    }


def _differences(old: Corrections, new: Corrections) -> list[tuple[int, int]]:
    """The periods in which the two do not say the same."""

    def holding(corrections: Corrections, time_ms: int) -> list[Period]:
        entries = (*corrections.steps, *corrections.lags)
        return [
            structs.replace(e, from_ms=0, to_ms=1)
            for e in entries
            if e.touches(time_ms, time_ms + 1)
        ]

    periods = (*old.steps, *old.lags, *new.steps, *new.lags)
    edges = sorted({edge for period in periods for edge in (period.from_ms, period.to_ms)})
    return [(a, b) for a, b in pairwise(edges) if holding(old, a) != holding(new, a)]
