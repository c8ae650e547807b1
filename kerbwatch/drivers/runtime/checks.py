"""Follows an instrument's schedule of zero and span checks, and works out their results.

A result is the mean of the last third of a phase, before any correction. Readings are flagged from
when the command is sent, whether or not the analyser obeys. A check is skipped while the analyser
is in service or calibration mode, and the reason for any missed or broken check is recorded. With
`every = "23 h"`, the checks move round the clock, so the same hour is not lost every day.
"""

from collections.abc import Callable
from statistics import fmean

from kerbwatch.config.checks import Phase
from kerbwatch.config.station import Instrument
from kerbwatch.drivers.protocol import Sample
from kerbwatch.drivers.runtime.quality import Memory
from kerbwatch.model import flags
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.faults import Fault
from kerbwatch.model.quantities import Declared, is_plausible, unit_of
from kerbwatch.model.time import format_iso

CHECK_GASES = frozenset({flags.ZERO, flags.SPAN})


class Checks:
    """The checks of one instrument. Each phase, zero or span, ends with a call to `report`."""

    def __init__(
        self, instrument: Instrument, memory: Memory, subject: str, report: Callable[[Check], None]
    ) -> None:
        self.subject = subject  # how log messages name the instrument
        self.place = port_and_address(instrument)
        # False if the instrument's own timer, or a calibrator's, moves the valves.
        self.moves_valves = instrument.check is None or instrument.check.moves_valves
        self.instrument_flags: frozenset[str] = frozenset()  # those of its latest sample
        self.faults = {gas: Fault(subject, f"its {gas} check passes again") for gas in CHECK_GASES}
        self._name = instrument.name
        self._schedule = instrument.check
        self._declared = instrument.declared
        self._memory = memory
        self._report = report
        self._unfinished: list[Phase] = []  # the phases of the current check that have no result
        self._steady_samples: list[Sample] = []  # from the last third of the current phase
        if instrument.check and memory.valve in CHECK_GASES:
            # A check was under way at the last stop. If it had reached span, zero has its result.
            self._unfinished = [
                phase
                for phase in instrument.check.phases
                if memory.valve == flags.ZERO or phase.gas == flags.SPAN
            ]
            self.abandon("kerbwatch stopped during the check")

    def advance(self, time_ms: int) -> str:
        """Report the phases that have ended, and return the gas that is to flow now, or ""."""
        schedule, memory = self._schedule, self._memory
        if schedule is None or time_ms < schedule.first_ms:
            return ""
        start_ms, phase = schedule.latest_start_ms(time_ms), schedule.phase_at(time_ms)
        is_new_check = start_ms != memory.checked_ms
        while self._unfinished and (is_new_check or self._unfinished[0] is not phase):
            self._finish_phase("it gave no usable reading")
        if is_new_check:
            is_first = not memory.checked_ms
            is_late = time_ms - start_ms > schedule.phases[0].length_ms // 3
            memory.checked_ms = start_ms
            # A check that was due before the instrument was ever read does not count as missed.
            self._unfinished = [] if is_first and is_late else list(schedule.phases)
            if is_late:
                self.abandon("it was not being read when the check was due")
            elif self.moves_valves and self.instrument_flags & flags.NOT_AMBIENT:
                self.abandon("it was being calibrated or serviced")
        if phase and (self._unfinished or not self.moves_valves):
            return phase.gas
        return ""

    def add_sample(self, time_ms: int, sample: Sample) -> None:
        self.instrument_flags = sample.flags
        if self._unfinished:
            phase = self._unfinished[0]
            steady_after_ms = phase.offset_ms + phase.length_ms * 2 // 3
            if time_ms - self._memory.checked_ms >= steady_after_ms:
                self._steady_samples.append(sample)

    def abandon(self, reason: str) -> None:
        """Report each unfinished phase of the current check as failed, for that reason."""
        self._steady_samples = []
        while self._unfinished:
            self._finish_phase(reason)

    def _finish_phase(self, reason: str) -> None:
        """Report the current phase. `reason` is given if it has no usable sample."""
        phase = self._unfinished.pop(0)
        steady, self._steady_samples = self._steady_samples, []
        on_gas = [sample for sample in steady if phase.gas in sample.flags or not self.moves_valves]
        if steady and not on_gas:
            reason = f"it did not switch to {phase.gas} gas"
        used = [sample for sample in on_gas if self._is_usable(sample, phase)]
        responses = {}
        for name, (expected, limit) in phase.targets.items():
            mean = fmean(sample.values[name] for sample in used) if used else None
            responses[name] = Response(mean, expected, limit)
        time_ms = self._memory.checked_ms + phase.offset_ms
        reason = "" if used else reason
        check = Check(
            self._name,
            time_ms,
            phase.gas,
            responses,
            len(used),
            reason,
            phase.cylinder,
            phase.dilution,
        )
        self._report(check)

        failure = check.reason or _describe_drift(check, self._declared)
        fault = self.faults[phase.gas]
        if failure:
            fault.raise_(f"its {phase.gas} check of {format_iso(time_ms)} failed: {failure}")
        else:
            fault.clear()

    def _is_usable(self, sample: Sample, phase: Phase) -> bool:
        """Whether the sample has every value that is checked, and no fault beside the check."""
        return flags.is_valid(sample.flags - {phase.gas, flags.CALIBRATION}) and all(
            name in sample.values and is_plausible(name, sample.values[name], self._declared)
            for name in phase.targets
        )


def _describe_drift(check: Check, declared: Declared) -> str:
    """List the quantities that are outside their limits. The text is empty if there are none."""
    return ", ".join(
        f"{name} has drifted to {response.value:.4g} {unit_of(name, declared)}"
        f" from {response.expected:.4g} ± {response.limit:.2g}"
        for name, response in check.responses.items()
        if not response.passed
    )


def port_and_address(instrument: Instrument) -> str:
    """Return the instrument's port and bus address, which identify it even if it is renamed."""
    address = f", address {min(instrument.addresses)}" if instrument.addresses else ""
    return f"{instrument.port}{address}"
