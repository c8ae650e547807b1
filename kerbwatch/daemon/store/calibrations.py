"""One analyser's checks and calibrations from the store, and the scaling that follows from them.

- Nothing is interpolated across maintenance, a swap, a new serial number or firmware, or a
  calibration as left. What is read during a visit counts for the time before it, until the swap or
  the calibration as left. An automatic check during maintenance is not used.
- Before the first check after a visit and after the last one, the nearest check holds for up to 31
  days. Beyond that the data is not corrected.
- NO and NOx are scaled, and NO2 follows. A span must have both, or it corrects neither.
- A converter's efficiency divides NO2, and NOx changes with it. It is interpolated too, ends only
  at a swap or a converter test as left, and holds for a year. Below 98 % it gives a warning, and
  below 95 % the advice to replace the converter, as in EN 14211.
- Certificates and limits hold as they stand in the station file now, so a corrected certificate
  corrects the past. Checks after a cylinder's expiry are not used, and the status warns 30 days
  before. An analyser that is only calibrated by hand has a `check` table with nothing but limits.
- Data beside a failed check is used until that is applied, and `analyse` and the report say so.
  With `apply = true`, an undone scaling returns at the next check, so discard the check instead.
- The error that remains is the root mean square of the last 14 differences between a check and the
  line through its neighbours, times Student's t. Beyond the last check, the changes from one check
  to the next take their place. This and the cylinder's uncertainty enter each factor's budget. They
  are errors of single hours, and overstate that of a long mean. A check at one concentration cannot
  show a curved response.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from kerbwatch.analysis.quality import CheckReview
from kerbwatch.config.checks import gases_among
from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.log_effects import LogEffects, usable_steps
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import COLOCATION, Period
from kerbwatch.model.checks import Check
from kerbwatch.model.log import Calibration, Discard, Scaling
from kerbwatch.model.log_words import printable
from kerbwatch.model.periods import differing, inside, merged, outside
from kerbwatch.model.results import CheckResult
from kerbwatch.model.time import HOUR_MS, LAST_TIME_MS, format_date, format_iso
from kerbwatch.processing import calibration
from kerbwatch.processing.calibration import CONVERTER_LIMIT, Test

_SAME_CHECK_MS = 2 * HOUR_MS  # a span that follows a zero within this belongs to it


class Calibrations:
    """Reads the store, and changes nothing. Use it inside one transaction."""

    def __init__(
        self, store: Store, station: Station, instrument: Instrument, until_ms: int = LAST_TIME_MS
    ) -> None:
        self._until_ms = until_ms  # later tests are left out
        self._store, self._station, self.instrument = store, station, instrument
        self._log, self._effects = SiteLog(store), LogEffects(store)
        self._where = instrument.site, instrument.name
        self._gases = gases_among(instrument.quantities, instrument.declared)
        self._is_nox_analyser = {"nox", "no"} <= self._gases.keys()
        self.visits = self._effects.visits(*self._where)

    @cached_property
    def tests(self) -> list[Test]:
        """The automatic checks and the calibrations by hand, in order of time."""
        tests = [*self._automatic_tests(), *self._tests_by_hand()]
        return sorted((t for t in tests if t.time_ms <= self._until_ms), key=lambda t: t.time_ms)

    @cached_property
    def _wanted(self) -> Scaling:
        """The scaling that all the tests give."""
        instrument, visits_ms = self.instrument, self.visits.for_response
        # NO2 is the difference of the two channels, and follows from them.
        names = [name for name in self._gases if not (self._is_nox_analyser and name == "no2")]
        tests = list(map(self._without_single_channel, self.tests))
        steps = calibration.scaling_steps(tests, instrument.control, visits_ms, names)
        steps += calibration.converter_steps(tests, self.visits.for_converter)
        every_ms = instrument.check.every_ms + HOUR_MS if instrument.check else calibration.HOLD_MS
        suspect = calibration.suspect_periods(self.tests, instrument.control, visits_ms, every_ms)
        return Scaling(0, LAST_TIME_MS, tuple(steps), tuple(suspect))

    def pending(self, period: Period) -> Scaling | None:
        """Return the part of the scaling that differs from what is applied, if any does."""
        wanted, applied = self._wanted, self._effects.scaling(*self._where)
        changed = differing([*applied.steps, *applied.suspect], [*wanted.steps, *wanted.suspect])
        changed = inside(changed, [period])
        if not changed:
            return None
        extent = Period(changed[0].from_ms, changed[-1].to_ms)
        steps, suspect = inside(wanted.steps, [extent]), inside(wanted.suspect, [extent])
        return Scaling(extent.from_ms, extent.to_ms, tuple(steps), tuple(suspect))

    def review(self, period: Period) -> CheckReview:
        """Return the period's checks, and the corrections before and after they are applied."""
        amendments, (site, name) = Amendments(self._store), self._where
        ratified = self._log.ratified(site, name)
        steps = [step for step in amendments.logged_steps(name) if step.kind != COLOCATION]
        marks = amendments.flagged_periods(site, 0, LAST_TIME_MS)
        suspect = merged(m for m in marks if (m.instrument, m.flag) == (name, flags.SUSPECT))
        steps_then, suspect_then = steps, suspect
        pending = self.pending(period)
        if pending:
            changing = outside([Period(pending.from_ms, pending.to_ms)], ratified)
            usable = usable_steps(pending.steps, self.visits, self.instrument.corrections.steps)
            steps_then = [*outside(steps, changing), *inside(usable, changing)]
            suspect_then = merged([*outside(suspect, changing), *inside(pending.suspect, changing)])
        tests = [test for test in self.tests if period.overlaps(test.time_ms, test.time_ms + 1)]
        control = self.instrument.control
        # A check's correction is held for weeks, also where there are no readings to correct.
        interval_ms = self._station.analysis.interval_ms
        extent = self._store.result_extent(ResultKey(Stage.MEANS, site, name, interval_ms))
        shown = inside([Period(extent[0], extent[1] + interval_ms)], [period]) if extent else []
        return CheckReview(
            instrument=name,
            declared=self.instrument.declared,
            verdicts=[verdict for test in tests for verdict in calibration.judge(test, control)],
            visits_ms=[ms for ms in self.visits.for_response if period.overlaps(ms, ms + 1)],
            steps_now=inside(steps, shown),
            suspect_now=inside(suspect, [period]),
            steps_then=inside(steps_then, shown),
            suspect_then=inside(suspect_then, [period]),
            changed=pending,
            remarks=list(self._remarks(tests, period, pending)),
        )

    def _remarks(self, tests: list[Test], period: Period, pending: Scaling | None) -> Iterator[str]:
        control = self.instrument.control
        for reason, count in Counter(test.why_unused for test in tests if test.why_unused).items():
            yield f"{count} not used, {printable(reason)}"
        used = [test for test in tests if not test.why_unused]
        if any(self._without_single_channel(test).span != test.span for test in used):
            yield "a span that lacks no or nox corrects neither, since NO2 is their difference"
        failed = [test for test in used if calibration.has_failed(test, control)]
        if any(not test.is_by_hand for test in failed):
            yield "if a check failed because of its gas, use --discard"
        if any(test.is_by_hand for test in failed):
            yield "if a calibration was entered wrongly, undo its entry with `kerbwatch log --undo`"
        if failed:
            yield "to correct a steady drift beyond its limit, raise zero_limit or span_limit"
        if any(test.converter and 1 - test.converter > CONVERTER_LIMIT.action for test in used):
            yield "a converter below 95 % is corrected for, but should be replaced"
        wanted = inside(self._wanted.steps, [period])
        for time_ms, name, change in calibration.jumps(wanted):
            yield (
                f"the span of {name} jumps by {100 * change:+.0f} % after {format_iso(time_ms)},"
                " and is interpolated all the same; if it was serviced then, log that"
            )
        if differing(wanted, usable_steps(wanted, self.visits, self.instrument.corrections.steps)):
            yield "where the station file has a calibration, that holds instead; give it an until"
        if pending and inside([pending], self._log.ratified(*self._where)):
            yield "the ratified period stays as it is"

    def _without_single_channel(self, test: Test) -> Test:
        """Scaling only one of NO and NOx would put the whole correction into NO2."""
        if not self._is_nox_analyser:
            return test
        both = {"nox", "no"}
        zero, span = (one if both <= one.keys() else {} for one in (test.zero, test.span))
        return replace(test, zero=zero, span=span)

    def _automatic_tests(self) -> Iterator[Test]:
        site, name = self._where
        checks = [
            result.check
            for gas in ("zero", "span")
            for result in self._store.results(
                ResultKey(Stage.RECORDS, site, f"{gas} check of {name}", 0), 0, LAST_TIME_MS
            )
            if isinstance(result, CheckResult) and result.check.n
        ]
        unused: list[tuple[Period, str]] = [
            (period, f"discarded: {entry.text}")
            for entry, period in self._log.in_force(Discard, site, name)
        ]
        unused += [
            (period, "during maintenance") for _, period in self._log.maintenance(site, name)
        ]
        for zero, span in _in_pairs(sorted(checks, key=lambda check: check.time_ms)):
            times_ms = [check.time_ms for check in (zero, span) if check]
            test = Test(times_ms[0], False, _readings(zero), _readings(span))
            if span:
                recorded = {name: one.expected for name, one in span.responses.items()}
                test = self._with_span_gas(test, recorded, span.cylinder, span.dilution)
            for period, reason in unused:
                if period.overlaps(times_ms[0], times_ms[-1] + 1):
                    test = replace(test, why_unused=reason)
            yield test

    def _tests_by_hand(self) -> Iterator[Test]:
        for entry, one in self._log.in_force(Calibration, *self._where):
            # What was found at the very time of a swap or an adjustment came just before it.
            visits_ms = (*self.visits.for_response, *self.visits.for_converter)
            time_ms = entry.time_ms - (entry.time_ms in visits_ms and not one.is_as_left)
            test = Test(time_ms, True, one.zero, one.span, converter=one.converter)
            yield self._with_span_gas(test, one.span_gas, one.cylinder, one.dilution)

    def _with_span_gas(
        self, test: Test, recorded: Mapping[str, float], cylinder_name: str, dilution: float
    ) -> Test:
        """Add what the span gas held. The certificate holds as it now stands in the file."""
        cylinder = self._station.cylinders.get(cylinder_name)
        span_gas = dict(recorded)
        if cylinder:
            with suppress(ValueError):
                span_gas |= cylinder.delivered(self._gases, dilution)
            test = replace(test, cylinder_error=cylinder.uncertainty)
            if test.span and test.time_ms >= cylinder.expires_ms:
                reason = f'cylinder "{cylinder_name}" expired on {format_date(cylinder.expires_ms)}'
                test = replace(test, why_unused=reason)
        span = {name: value for name, value in test.span.items() if span_gas.get(name, 0) > 0}
        return replace(test, span=span, span_gas=span_gas, cylinder=cylinder_name)


def _in_pairs(checks: list[Check]) -> list[tuple[Check | None, Check | None]]:
    """Put each span with the zero that it follows."""
    pairs: list[tuple[Check | None, Check | None]] = []
    for check in checks:
        zero, span = pairs[-1] if pairs else (None, None)
        if check.gas == "zero":
            pairs.append((check, None))
        elif zero and not span and check.time_ms - zero.time_ms <= _SAME_CHECK_MS:
            pairs[-1] = zero, check
        else:
            pairs.append((None, check))
    return pairs


def _readings(check: Check | None) -> dict[str, float]:
    responses = check.responses if check else {}
    return {name: one.value for name, one in responses.items() if one.value is not None}
