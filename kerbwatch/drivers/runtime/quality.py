"""Makes readings of a driver's samples, with the flags that no single frame can show."""

from msgspec import Struct

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.protocol import Sample
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark
from kerbwatch.model.quantities import WIND, is_pollutant, is_possible
from kerbwatch.model.readings import Reading
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS

SAMPLE = "sample"
_SHORTEST_OUTAGE_MS = 2 * MINUTE_MS
_FEWEST_STUCK = 10


class Memory(Struct):
    """What is known of an instrument across restarts."""

    heard_ms: int = 0
    record: str = ""
    settled_ms: int = 0
    warm_ms: int = 0
    valve: str = ""  # the gas that a check has called for; SAMPLE until the return has been seen
    moved_at: str = ""  # where the valve is that we moved, so that it is found under any name
    checked_ms: int = 0  # the start of the latest check that was begun or missed


class State(Struct, frozen=True):
    interval_ms: int
    memory: Memory


class Quality:
    def __init__(self, instrument: Instrument, memory: Memory, streams: bool) -> None:
        self._instrument, self._memory, self._streams = instrument, memory, streams
        # Rain, humidity and traffic can truly stay the same for hours.
        pollutants = [
            name for name in instrument.quantities if is_pollutant(name, instrument.declared)
        ]
        self._watched = pollutants or [name for name in instrument.quantities if name in WIND]
        self._same: list[float | None] = []
        self._same_from_ms = self._same_count = 0
        self._is_stuck = False

    def judge(self, now_ms: int, sample: Sample | None) -> list[Reading | Mark]:
        """Nothing for a repeated record; beside a reading, a mark for a past that proves stuck."""
        instrument, memory = self._instrument, self._memory
        unheard_ms, memory.heard_ms = now_ms - memory.heard_ms, now_ms
        if unheard_ms > max(_SHORTEST_OUTAGE_MS, 5 * instrument.interval_ms):
            memory.warm_ms = now_ms + instrument.warm_up_ms
        if sample is None or (sample.record and sample.record == memory.record):
            return []
        memory.record = sample.record
        span_ms = sample.span_ms or instrument.interval_ms
        time_ms = now_ms if sample.time_ms is None else sample.time_ms
        time_ms = max(time_ms - span_ms * sample.has_ended, 0)
        raised = set(sample.flags) | self._out_of_range(sample)
        if sample.record and not self._streams and unheard_ms > span_ms + instrument.interval_ms:
            raised.add(flags.AGE_UNKNOWN)  # it may have been stored at any time since
        # A clock that was set back must not prolong it.
        memory.warm_ms = min(memory.warm_ms, now_ms + instrument.warm_up_ms)
        if instrument.warm_up_ms and time_ms < memory.warm_ms:
            raised.add(flags.WARM_UP)
        raised |= self._not_ambient(time_ms, raised)
        marks = self._stuck(time_ms, sample, raised)
        return [*marks, Reading(time_ms, sample.values, tuple(sorted(raised)), sample.span_ms)]

    def _out_of_range(self, sample: Sample) -> set[str]:
        raised, tops = set(), self._instrument.tops
        for name, value in sample.values.items():
            if not is_possible(name, value, self._instrument.declared):
                raised.add(flags.IMPOSSIBLE)
            elif name in tops and value >= tops[name] * (1 - 1e-9):
                raised.add(flags.OVER_RANGE)
        return raised

    def _not_ambient(self, time_ms: int, raised: set[str]) -> set[str]:
        memory = self._memory
        # Whether or not the instrument says that it has switched.
        called_for = {memory.valve} & {flags.ZERO, flags.SPAN}
        if called_for or raised & flags.NOT_AMBIENT:
            memory.settled_ms = LAST_TIME_MS
            return called_for
        # Counted from the first ambient reading: a check may have gone on through a gap.
        memory.settled_ms = min(memory.settled_ms, time_ms + self._instrument.settling_ms)
        return {flags.SETTLING} if time_ms < memory.settled_ms or memory.valve else set()

    def _stuck(self, time_ms: int, sample: Sample, raised: set[str]) -> list[Mark]:
        after_ms = self._instrument.stuck_after_ms
        values = [sample.values.get(name) for name in self._watched]
        if not (after_ms and flags.is_valid(raised) and any(v is not None for v in values)):
            return []
        if values != self._same or time_ms < self._same_from_ms:
            self._same, self._same_from_ms = values, time_ms
            self._same_count, self._is_stuck = 0, False
        self._same_count += 1
        if self._same_count < _FEWEST_STUCK or time_ms - self._same_from_ms < after_ms:
            return []
        raised.add(flags.STUCK)
        was_stuck, self._is_stuck = self._is_stuck, True
        mark = Mark(self._same_from_ms, time_ms, self._instrument.name, flags.STUCK)
        return [] if was_stuck else [mark]
