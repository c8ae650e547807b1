"""Makes a journal's readings anew, with today's drivers and settings."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from msgspec import structs

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.acquirer.journal import BLOCK_CELLS, JournalReader, Revised
from kerbwatch.drivers.runtime.conversation import Raw
from kerbwatch.drivers.runtime.replay import Replay, Replayed, Unread
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark, Period, Replacement
from kerbwatch.model.readings import Reading, series_of
from kerbwatch.model.scans import Ramp, Scan
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS

_LONGEST_GAP_MS = 10 * MINUTE_MS


@dataclass(slots=True)
class Tally:
    """What was done for one instrument."""

    readings: int = 0
    from_ms: int = LAST_TIME_MS
    to_ms: int = 0
    withdrawn: int = 0  # polls or frames that give no reading today, amid others that do
    kept: int = 0  # the same, in stretches that are not replaced
    reason: str = ""  # for the first of either
    heard: set[int] = field(default_factory=set)  # hours with bytes from it
    read: set[int] = field(default_factory=set)  # hours with a reading

    def count(self, time_ms: int, span_ms: int) -> None:
        self.readings += 1
        self.from_ms, self.to_ms = min(self.from_ms, time_ms), max(self.to_ms, time_ms + span_ms)
        self.read.update((time_ms // HOUR_MS, (time_ms + span_ms) // HOUR_MS))


class Reprocessing:
    """Only stretches that give readings today are replaced.

    So the wrong model in the station file, or a gap in the journal, cannot empty the past.
    """

    def __init__(
        self, journal: JournalReader, instruments: Sequence[Instrument], period: Period
    ) -> None:
        self._journal, self._period = journal, period
        self._sizers = {i.name: i for i in instruments if isinstance(i.settings, SizerSettings)}
        self._runs = {i.name: _Run(i) for i in instruments if i.name not in self._sizers}
        self.tallies = {one.name: Tally() for one in instruments}
        # A state is recorded each hour, and a stuck value takes its time to show.
        self._lead_ms = HOUR_MS + max((one.stuck_after_ms for one in instruments), default=0)
        self.from_ms = period.from_ms
        if (pruned_ms := journal.pruned_until_ms()) is not None:
            self.from_ms = max(self.from_ms, pruned_ms + self._lead_ms)

    def entries(self) -> Iterator[Revised | Mark]:
        yield from self._scans()
        period, runs = self._period, self._runs
        # What has its own time may have come at any later one.
        comes_late = any(run.has_times for run in runs.values())
        to_ms = LAST_TIME_MS if comes_late else period.to_ms + self._lead_ms
        for records in self._journal.raw(period.from_ms - self._lead_ms, to_ms) if runs else ():
            for name, time_ms, kind, data in records:
                if run := runs.get(name):
                    if kind == Raw.RECEIVED and self._is_wanted(time_ms) and not run.has_times:
                        self.tallies[name].heard.add(time_ms // HOUR_MS)
                    yield from self._take(run, run.replay.feed([(time_ms, kind, data)]))
        for run in runs.values():
            yield from self._take(run, run.replay.finish())
            yield from run.close()
            yield from run.marks()
            tally = self.tallies[run.name]
            tally.withdrawn = sum(map(run.is_replaced, run.unread_ms))
            tally.kept = len(run.unread_ms) - tally.withdrawn

    def _is_wanted(self, time_ms: int) -> bool:
        return self.from_ms <= time_ms < self._period.to_ms

    def _take(self, run: "_Run", replayed: Iterator[Replayed]) -> Iterator[Revised]:
        tally = self.tallies[run.name]
        for one in replayed:
            if isinstance(one, Mark):
                if one.touches(self.from_ms, self._period.to_ms):
                    run.stuck.append(one)
            elif not self._is_wanted(one.time_ms):
                continue
            elif isinstance(one, Unread):
                tally.reason = tally.reason or one.reason
                run.unread_ms.append(one.time_ms)
                if one.is_unasked:
                    yield from run.close()
            else:
                tally.count(one.time_ms, one.span_ms)
                yield from run.add(one)

    def _scans(self) -> Iterator[Revised]:
        """A scan's commands depend on its replies, so it is the raw counts that are taken again."""
        period = self._period
        scans = self._journal.scans(period.from_ms, period.to_ms + DAY_MS) if self._sizers else ()
        for scan in scans:
            if scan.instrument in self._sizers and period.touches(scan.time_ms, scan.time_ms + 1):
                self.tallies[scan.instrument].count(scan.time_ms, scan.span_ms)
                moment = Replacement(scan.time_ms, scan.time_ms + 1, scan.instrument)
                yield Revised(moment, [], [_renewed(scan, self._sizers[scan.instrument].settings)])


class _Run:
    """Gathers one instrument's readings into blocks that follow each other without a hole."""

    def __init__(self, instrument: Instrument) -> None:
        self.name, self.replay = instrument.name, Replay(instrument)
        self.has_times = bool(getattr(instrument.settings, "has_times", False))
        self.stuck: list[Mark] = []
        self.unread_ms = array("q")
        self._readings: list[Reading] = []
        self._replaced: list[list[int]] = []

    def add(self, reading: Reading) -> Iterator[Revised]:
        if held := self._readings:
            longest_ms = reading.span_ms if self.has_times else _LONGEST_GAP_MS + reading.span_ms
            if not 0 < reading.time_ms - held[-1].time_ms <= min(longest_ms, DAY_MS // 2):
                yield from self.close()
            elif (
                len(held) * (len(reading.values) + 1) >= BLOCK_CELLS
                or reading.time_ms - held[0].time_ms > DAY_MS
            ):
                yield from self.close(reading.time_ms)
        self._readings.append(reading)

    def close(self, to_ms: int = 0) -> Iterator[Revised]:
        readings, self._readings = self._readings, []
        if readings:
            period = Replacement(readings[0].time_ms, to_ms or readings[-1].time_ms + 1, self.name)
            if self._replaced and self._replaced[-1][1] == period.from_ms:
                self._replaced[-1][1] = period.to_ms
            else:
                self._replaced.append([period.from_ms, period.to_ms])
            yield Revised(period, series_of(self.name, 0, readings), [])

    def is_replaced(self, time_ms: int) -> bool:
        at = bisect_right(self._replaced, time_ms, key=lambda period: period[0])
        return at > 0 and time_ms < self._replaced[at - 1][1]

    def marks(self) -> Iterator[Mark]:
        """Takes the marks off where today's driver finds no stuck value, and adds its own."""
        for from_ms, to_ms in self._replaced:
            for mark in sorted(self.stuck, key=lambda mark: mark.from_ms):
                if mark.touches(from_ms, to_ms):
                    if from_ms < mark.from_ms:
                        yield Mark(from_ms, mark.from_ms, self.name, flags.STUCK, remove=True)
                    from_ms = mark.to_ms
            if from_ms < to_ms:
                yield Mark(from_ms, to_ms, self.name, flags.STUCK, remove=True)
        yield from self.stuck


def _renewed(scan: Scan, settings: SizerSettings) -> Scan:
    """The DMA, its sheath flow and the channels stay, since the voltages were chosen for them."""
    kept = ("dma", "sheath_lpm", "per_decade", "first_edge", "channels")
    sizer = structs.replace(settings.sizer, **{name: getattr(scan.sizer, name) for name in kept})
    sweep = scan.sweep
    if isinstance(sweep, Ramp):
        sweep = structs.replace(sweep, delay_s=settings.delay_s)
    total = scan.total and structs.replace(scan.total, tolerance=settings.cpc_tolerance)
    return structs.replace(scan, sizer=sizer, sweep=sweep, total=total)
