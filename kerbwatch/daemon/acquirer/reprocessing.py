"""Decodes a journal's raw bytes again, with today's drivers and settings.

It reaches back as far as `keep_journal`, minus an hour and `stuck_after`. A period stays as it was
if it now gives no reading at all, or if the driver sends a command whose reply the journal lacks. A
single reading that is now refused among valid ones is withdrawn. The results of checks do not
change.

A sizer's scans are inverted again with the current corrections, flows and delay, and compared again
with the total counter. Their DMA, sheath flow and channels stay as they were.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from msgspec import structs

from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Instrument
from kerbwatch.daemon.acquirer.journal import BLOCK_CELLS, BlockContent, JournalReader
from kerbwatch.drivers.runtime.conversation import RawKind
from kerbwatch.drivers.runtime.replay import Replay, Replayed, Undecoded
from kerbwatch.model import flags
from kerbwatch.model.amendments import Period, PeriodFlag, Replacement
from kerbwatch.model.readings import Reading, series_of
from kerbwatch.model.scans import Ramp, Scan
from kerbwatch.model.time import DAY_MS, HOUR_MS, LAST_TIME_MS, MINUTE_MS

_LONGEST_GAP_MS = 10 * MINUTE_MS


@dataclass(slots=True)
class ReprocessingSummary:
    """What the reprocessing did for one instrument."""

    readings: int = 0
    from_ms: int = LAST_TIME_MS
    to_ms: int = 0
    # Polls or frames that no longer give a reading, inside and outside the replaced periods.
    withdrawn: int = 0
    unchanged: int = 0
    reason: str = ""  # why the first of them gives no reading
    hours_with_bytes: set[int] = field(default_factory=set)
    hours_with_readings: set[int] = field(default_factory=set)

    def add_reading(self, time_ms: int, span_ms: int) -> None:
        self.readings += 1
        self.from_ms, self.to_ms = min(self.from_ms, time_ms), max(self.to_ms, time_ms + span_ms)
        self.hours_with_readings.update((time_ms // HOUR_MS, (time_ms + span_ms) // HOUR_MS))


class Reprocessing:
    """Makes the journal entries that replace a period's readings.

    Only stretches that give readings today are replaced. So neither a wrong model in the station
    file nor a gap in the journal can erase the past.
    """

    def __init__(
        self, journal: JournalReader, instruments: Sequence[Instrument], period: Period
    ) -> None:
        self._journal, self._period = journal, period
        self._sizers = {
            instrument.name: instrument
            for instrument in instruments
            if isinstance(instrument.settings, SizerSettings)
        }
        self._replays = {
            instrument.name: _InstrumentReplay(instrument)
            for instrument in instruments
            if instrument.name not in self._sizers
        }
        self.summaries = {instrument.name: ReprocessingSummary() for instrument in instruments}
        # The replay starts early: an instrument's state is recorded only once an hour, and a stuck
        # value is recognised only after it has lasted for a while.
        self._lead_in_ms = HOUR_MS + max(
            (instrument.stuck_after_ms for instrument in instruments), default=0
        )
        self.from_ms = period.from_ms
        pruned_ms = journal.pruned_until_ms()
        if pruned_ms is not None:
            self.from_ms = max(self.from_ms, pruned_ms + self._lead_in_ms)

    def entries(self) -> Iterator[BlockContent | PeriodFlag]:
        """Yield the replacement blocks and changes to `stuck` flags, and fill in `summaries`."""
        yield from self._scans()
        if not self._replays:
            return
        # An instrument that stamps its own readings may have sent them at any later time.
        may_arrive_late = any(replay.has_times for replay in self._replays.values())
        to_ms = LAST_TIME_MS if may_arrive_late else self._period.to_ms + self._lead_in_ms
        for records in self._journal.raw(self._period.from_ms - self._lead_in_ms, to_ms):
            for name, time_ms, kind, data in records:
                replay = self._replays.get(name)
                if replay is None:
                    continue
                if (
                    kind == RawKind.RECEIVED
                    and self._is_in_period(time_ms)
                    and not replay.has_times
                ):
                    self.summaries[name].hours_with_bytes.add(time_ms // HOUR_MS)
                yield from self._collect(replay, replay.decoder.feed([(time_ms, kind, data)]))
        for replay in self._replays.values():
            yield from self._collect(replay, replay.decoder.finish())
            yield from replay.finish_block()
            yield from replay.stuck_flag_changes()
            summary = self.summaries[replay.name]
            summary.withdrawn = sum(map(replay.is_replaced, replay.unread_ms))
            summary.unchanged = len(replay.unread_ms) - summary.withdrawn

    def _is_in_period(self, time_ms: int) -> bool:
        return self.from_ms <= time_ms < self._period.to_ms

    def _collect(
        self, replay: "_InstrumentReplay", replayed: Iterator[Replayed]
    ) -> Iterator[BlockContent]:
        """Sort the decoder's output into readings, stuck periods and failures.

        Yield full blocks.
        """
        summary = self.summaries[replay.name]
        for item in replayed:
            if isinstance(item, PeriodFlag):
                if item.overlaps(self.from_ms, self._period.to_ms):
                    replay.stuck.append(item)
            elif not self._is_in_period(item.time_ms):
                continue
            elif isinstance(item, Undecoded):
                summary.reason = summary.reason or item.reason
                replay.unread_ms.append(item.time_ms)
                if item.command_was_not_sent:
                    yield from replay.finish_block()
            else:
                summary.add_reading(item.time_ms, item.span_ms)
                yield from replay.add(item)

    def _scans(self) -> Iterator[BlockContent]:
        """Yield each stored scan's raw counts with today's settings.

        Scans cannot be replayed from their bytes, because a scan's commands depend on the replies.
        """
        period = self._period
        scans = self._journal.scans(period.from_ms, period.to_ms + DAY_MS) if self._sizers else ()
        for scan in scans:
            if scan.instrument in self._sizers and period.overlaps(scan.time_ms, scan.time_ms + 1):
                self.summaries[scan.instrument].add_reading(scan.time_ms, scan.span_ms)
                moment = Replacement(scan.time_ms, scan.time_ms + 1, scan.instrument)
                updated = _with_current_settings(scan, self._sizers[scan.instrument].settings)
                yield BlockContent(replaces=moment, series=[], scans=[updated])


class _InstrumentReplay:
    """Gathers one instrument's replayed readings into blocks that replace adjoining periods."""

    def __init__(self, instrument: Instrument) -> None:
        self.name = instrument.name
        self.decoder = Replay(instrument)
        self._declared = instrument.declared
        self.has_times = bool(getattr(instrument.settings, "has_times", False))
        self.stuck: list[PeriodFlag] = []
        self.unread_ms = array("q")
        self._readings: list[Reading] = []
        self._replaced: list[list[int]] = []  # the start and end of each replaced period

    def add(self, reading: Reading) -> Iterator[BlockContent]:
        """Add a reading. Yield the pending block first if it is full or a gap follows it."""
        pending = self._readings
        if pending:
            longest_ms = reading.span_ms if self.has_times else _LONGEST_GAP_MS + reading.span_ms
            step_ms = reading.time_ms - pending[-1].time_ms
            if not 0 < step_ms <= min(longest_ms, DAY_MS // 2):
                yield from self.finish_block()
            elif (
                len(pending) * (len(reading.values) + 1) >= BLOCK_CELLS
                or reading.time_ms - pending[0].time_ms > DAY_MS
            ):
                yield from self.finish_block(reading.time_ms)
        self._readings.append(reading)

    def finish_block(self, to_ms: int = 0) -> Iterator[BlockContent]:
        """Yield the pending readings as a block.

        The block replaces the period up to `to_ms`, or by default up to its last reading.
        """
        readings, self._readings = self._readings, []
        if readings:
            period = Replacement(readings[0].time_ms, to_ms or readings[-1].time_ms + 1, self.name)
            if self._replaced and self._replaced[-1][1] == period.from_ms:
                self._replaced[-1][1] = period.to_ms
            else:
                self._replaced.append([period.from_ms, period.to_ms])
            series = series_of(self.name, 0, readings, self._declared)
            yield BlockContent(replaces=period, series=series, scans=[])

    def is_replaced(self, time_ms: int) -> bool:
        index = bisect_right(self._replaced, time_ms, key=lambda period: period[0])
        return index > 0 and time_ms < self._replaced[index - 1][1]

    def stuck_flag_changes(self) -> Iterator[PeriodFlag]:
        """Flag the stuck periods that were found today, and unflag the rest of what is replaced."""
        for from_ms, to_ms in self._replaced:
            for stuck in sorted(self.stuck, key=lambda stuck: stuck.from_ms):
                if stuck.overlaps(from_ms, to_ms):
                    if from_ms < stuck.from_ms:
                        yield PeriodFlag(
                            from_ms, stuck.from_ms, self.name, flags.STUCK, remove=True
                        )
                    from_ms = stuck.to_ms
            if from_ms < to_ms:
                yield PeriodFlag(from_ms, to_ms, self.name, flags.STUCK, remove=True)
        yield from self.stuck


def _with_current_settings(scan: Scan, settings: SizerSettings) -> Scan:
    """Return the scan with the sizer's settings of today.

    The DMA, its sheath flow and the channels stay, since the voltages were chosen for them.
    """
    fixed = ("dma", "sheath_lpm", "per_decade", "first_edge", "channels")
    sizer = structs.replace(settings.sizer, **{name: getattr(scan.sizer, name) for name in fixed})
    sweep = scan.sweep
    if isinstance(sweep, Ramp):
        sweep = structs.replace(sweep, delay_s=settings.delay_s)
    total = scan.total and structs.replace(scan.total, tolerance=settings.cpc_tolerance)
    return structs.replace(scan, sizer=sizer, sweep=sweep, total=total)
