"""Turns a driver's samples into readings, with a time and the flags of quality control.

An instrument that cannot report its warm-up is flagged for the time `warm_up` after a silence of
two minutes or five intervals, whichever is longer. `settling` lasts over a restart. When values are
found to be stuck, the earlier readings of that period are flagged too.
"""

from msgspec import Struct

from kerbwatch.config.station import Instrument
from kerbwatch.drivers.protocol import Sample
from kerbwatch.model import flags
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.quantities import WIND, is_plausible, is_pollutant
from kerbwatch.model.readings import VALUE_NAME, Reading
from kerbwatch.model.time import LAST_TIME_MS, MINUTE_MS

SAMPLE = "sample"  # the position of the valves in which the analyser measures ambient air
_SHORTEST_OUTAGE_MS = 2 * MINUTE_MS  # after a longer silence, it may have been switched off
_FEWEST_STUCK_READINGS = 10


class Memory(Struct):
    """What is remembered about an instrument across restarts. Journals hold these field names."""

    heard_ms: int = 0  # when it last answered
    record: str = ""  # the `Sample.record` of its latest reading
    settled_ms: int = 0  # readings before this time are flagged as settling
    warm_ms: int = 0  # readings before this time are flagged as warming up
    valve: str = ""  # the gas that a check requests; then SAMPLE, until the return is confirmed
    moved_at: str = ""  # the port on which a valve was moved, in case the instrument is renamed
    checked_ms: int = 0  # the start of the latest check that was begun or missed


class State(Struct, frozen=True):
    """What is journalled each hour, so that a replay can start there."""

    interval_ms: int
    memory: Memory


class QualityControl:
    """Flags one instrument's readings as out of range, warming up, settling or stuck."""

    def __init__(self, instrument: Instrument, memory: Memory, streams: bool) -> None:
        self._instrument = instrument
        self._memory = memory
        self._streams = streams
        # Only these are tested for being stuck: rain, humidity and traffic can truly stay the same.
        names = instrument.quantities
        pollutants = [name for name in names if is_pollutant(name, instrument.declared)]
        self._must_vary = pollutants or [name for name in names if name in WIND]
        self._repeated_values: list[float | None] = []
        self._repeated_since_ms = 0
        self._repeats = 0
        self._is_stuck = False
        self.unusable_names: list[str] = []  # of the values left out of the latest reading

    def process(self, now_ms: int, sample: Sample | None) -> list[Reading | PeriodFlag]:
        """Return the sample as a reading, or nothing if it is absent or a repeated record.

        When the values first prove to be stuck, the reading is preceded by a `PeriodFlag` that
        flags the earlier readings too.
        """
        instrument, memory = self._instrument, self._memory
        silent_ms = now_ms - memory.heard_ms
        memory.heard_ms = now_ms
        if silent_ms > max(_SHORTEST_OUTAGE_MS, 5 * instrument.interval_ms):
            memory.warm_ms = now_ms + instrument.warm_up_ms
        if sample is None or (sample.record and sample.record == memory.record):
            return []
        memory.record = sample.record

        span_ms = sample.span_ms or instrument.interval_ms
        time_ms = now_ms if sample.time_ms is None else sample.time_ms
        if sample.has_ended:
            time_ms -= span_ms
        time_ms = max(time_ms, 0)

        raised = set(sample.flags) | self._range_flags(sample)
        if sample.record and not self._streams and silent_ms > span_ms + instrument.interval_ms:
            raised.add(flags.AGE_UNKNOWN)  # the record may be from any time during the silence
        # A clock that was set back must not prolong the warm-up.
        memory.warm_ms = min(memory.warm_ms, now_ms + instrument.warm_up_ms)
        if instrument.warm_up_ms and time_ms < memory.warm_ms:
            raised.add(flags.WARM_UP)
        raised |= self._check_and_settling_flags(time_ms, raised)
        marks = self._flag_if_stuck(time_ms, sample, raised)
        # One value with such a name would make the processor refuse the whole block.
        values = {name: value for name, value in sample.values.items() if VALUE_NAME.match(name)}
        self.unusable_names = sorted(sample.values.keys() - values.keys())
        return [*marks, Reading(time_ms, values, tuple(sorted(raised)), sample.span_ms)]

    def _range_flags(self, sample: Sample) -> set[str]:
        tops, declared = self._instrument.range_limits, self._instrument.declared
        raised = set()
        for name, value in sample.values.items():
            if not is_plausible(name, value, declared):
                raised.add(flags.IMPOSSIBLE)
            elif name in tops and value >= tops[name] * (1 - 1e-9):  # allows for rounding
                raised.add(flags.OVER_RANGE)
        return raised

    def _check_and_settling_flags(self, time_ms: int, raised: set[str]) -> set[str]:
        """Return the flags for check gas, and for the time that it takes to settle afterwards."""
        memory = self._memory
        # A requested gas is flagged whether or not the instrument says that it has switched.
        requested = {memory.valve} & {flags.ZERO, flags.SPAN}
        if requested or raised & flags.NOT_AMBIENT:
            memory.settled_ms = LAST_TIME_MS
            return requested
        # Settling counts from the first ambient reading, as a check may have lasted through a gap.
        memory.settled_ms = min(memory.settled_ms, time_ms + self._instrument.settling_ms)
        return {flags.SETTLING} if time_ms < memory.settled_ms or memory.valve else set()

    def _flag_if_stuck(self, time_ms: int, sample: Sample, raised: set[str]) -> list[PeriodFlag]:
        """Add the stuck flag to `raised` if the values have not changed for too long.

        The first time, also return a `PeriodFlag` for the period since they last changed.
        """
        limit_ms = self._instrument.stuck_after_ms
        values = [sample.values.get(name) for name in self._must_vary]
        if not limit_ms or not flags.is_valid(raised) or all(value is None for value in values):
            return []
        if values != self._repeated_values or time_ms < self._repeated_since_ms:
            self._repeated_values = values
            self._repeated_since_ms = time_ms
            self._repeats = 0
            self._is_stuck = False
        self._repeats += 1
        if self._repeats < _FEWEST_STUCK_READINGS or time_ms - self._repeated_since_ms < limit_ms:
            return []
        raised.add(flags.STUCK)
        if self._is_stuck:
            return []
        self._is_stuck = True
        return [PeriodFlag(self._repeated_since_ms, time_ms, self._instrument.name, flags.STUCK)]
