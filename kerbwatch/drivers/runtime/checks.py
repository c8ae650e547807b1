"""Follows an instrument's schedule of zero and span checks, and works out their results."""

from collections.abc import Callable
from statistics import fmean

from kerbwatch.config.checks import Phase
from kerbwatch.config.station import Instrument
from kerbwatch.drivers.protocol import Sample
from kerbwatch.drivers.runtime.quality import Memory
from kerbwatch.model import flags
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.faults import Fault
from kerbwatch.model.quantities import Declared, is_possible, unit_of
from kerbwatch.model.time import iso

_GASES = frozenset({flags.ZERO, flags.SPAN})


class Checks:
    def __init__(
        self, instrument: Instrument, memory: Memory, subject: str, report: Callable[[Check], None]
    ) -> None:
        self.subject, self.place = subject, place_of(instrument)
        self.switches = instrument.check is None or instrument.check.switches
        self.shown: frozenset[str] = frozenset()  # the instrument's own flags, as last seen
        self._name, self._schedule = instrument.name, instrument.check
        self._declared = instrument.declared
        self._memory, self._report = memory, report
        self.faults = {gas: Fault(subject, f"its {gas} check passes again") for gas in _GASES}
        self._open: list[Phase] = []  # of the check that has begun, those without a result
        self._steady: list[Sample] = []
        if instrument.check and memory.valve in _GASES:
            phases = instrument.check.phases
            self._open = [p for p in phases if memory.valve == flags.ZERO or p.gas == flags.SPAN]
            self.abandon("kerbwatch stopped during the check")

    def due(self, time_ms: int) -> str:
        """The gas that is to flow now, or nothing. Reports the phases that have ended."""
        schedule, memory = self._schedule, self._memory
        if schedule is None or time_ms < schedule.first_ms:
            return ""
        start_ms, phase = schedule.start_ms(time_ms), schedule.phase(time_ms)
        while self._open and (self._open[0] is not phase or start_ms != memory.checked_ms):
            self._close("it gave no usable reading")
        if start_ms != memory.checked_ms:
            is_first, memory.checked_ms = not memory.checked_ms, start_ms
            is_late = time_ms - start_ms > schedule.phases[0].length_ms // 3
            self._open = [] if is_first and is_late else list(schedule.phases)
            if is_late:
                self.abandon("it was not being read when the check was due")
            elif self.switches and self.shown & flags.NOT_AMBIENT:
                self.abandon("it was being calibrated or serviced")
        return phase.gas if phase and (self._open or not self.switches) else ""

    def note(self, time_ms: int, sample: Sample) -> None:
        self.shown = sample.flags
        if self._open:
            phase = self._open[0]
            steady_ms = phase.after_ms + phase.length_ms * 2 // 3
            if time_ms - self._memory.checked_ms >= steady_ms:
                self._steady.append(sample)

    def abandon(self, reason: str) -> None:
        self._steady = []
        while self._open:
            self._close(reason)

    def _close(self, reason: str) -> None:
        phase, steady, self._steady = self._open.pop(0), self._steady, []
        switched = [one for one in steady if phase.gas in one.flags or not self.switches]
        if steady and not switched:
            reason = f"it did not switch to {phase.gas} gas"
        used = [
            one.values
            for one in switched
            if flags.is_valid(one.flags - {phase.gas, flags.CALIBRATION})
            and all(
                n in one.values and is_possible(n, one.values[n], self._declared)
                for n in phase.targets
            )
        ]
        responses = {
            name: Response(fmean(values[name] for values in used) if used else None, *target)
            for name, target in phase.targets.items()
        }
        time_ms = self._memory.checked_ms + phase.after_ms
        check = Check(self._name, time_ms, phase.gas, responses, len(used), "" if used else reason)
        self._report(check)
        if findings := check.reason or ", ".join(_drifts(check, self._declared)):
            text = f"its {phase.gas} check of {iso(time_ms)} failed: {findings}"
            self.faults[phase.gas].raise_(text)
        else:
            self.faults[phase.gas].clear()


def _drifts(check: Check, declared: Declared) -> list[str]:
    return [
        f"{name} has drifted to {one.value:.4g} {unit_of(name, declared)}"
        f" from {one.expected:.4g} ± {one.limit:.2g}"
        for name, one in check.responses.items()
        if not one.passed
    ]


def place_of(instrument: Instrument) -> str:
    address = f", address {min(instrument.addresses)}" if instrument.addresses else ""
    return f"{instrument.port}{address}"
