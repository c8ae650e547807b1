"""Two instruments' readings from the store, and the co-location that follows from them.

The line is reference = gain × instrument + offset, by orthogonal regression. The pairs are the
intervals that lie wholly in the period and are valid in both instruments. All flags and corrections
apply except the instrument's own co-locations, so a second run gives the same answer. No outlier is
removed. The between-instrument uncertainty is u = √(Σ (instrument − reference)² / 2n).

A fit is refused if any quantity has fewer than 20 pairs, a range under 5 % of its mean (unless the
fit is through zero), r² under 0.8, a falling line, or a gain whose 95 % interval is wider than
±10 %. There is a caution for checks that are not applied, a gain outside 0.75 to 1.33, a period
under a day, and pairs that cover under half the range up to the kerbside's 95th percentile.

The intervals of the gain and offset enter the uncertainty budget. They cover neither the
reference's own error nor a later change. A correction never reaches across a swap of either
instrument. Where two are valid, that of the later co-location holds, or the one entered later if
their periods overlap. If other corrections change the ratio of the two gains by over 1 %, the
status asks for a new fit.

Every pollutant that both measure gets its own line, and weather gets none. Two counters with
different cut-off sizes agree only for the aerosol in which they were compared. A sizer is not
fitted against a counter, which also counts particles outside the sizer's range.

Two sizers get a gain through zero for each channel of the coarser grid that both cover. A channel
has none if its gain is uncertain by 10 % or more, or its u exceeds 30 % of its mean. The other
channels must hold over 80 % of the particles, and the total number must pass the tests above. The
gain is interpolated between the fitted channels, and beyond them the nearest holds. So it also
applies after a change of grid, but a change of flows or inlet needs a new comparison. The budget
takes the interval of the total number's gain for all sizes.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from kerbwatch.config.station import Instrument, Station
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.calibrations import Calibrations
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.log_effects import LogEffects
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import COLOCATION, Period
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.log import Colocation
from kerbwatch.model.periods import inside
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.readings import Series
from kerbwatch.model.time import DAY_MS, floor_to, format_iso
from kerbwatch.processing import colocation
from kerbwatch.processing.averaging.corrections import corrected
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.colocation import SIZER, Comparison, Fit
from kerbwatch.processing.frame import Frame

_STREET_MS = 28 * DAY_MS  # the street's usual range is taken from this long before and after


class _Means(NamedTuple):
    values: Frame
    flags: set[str]  # those that made readings invalid
    state_factor: float  # the mean factor that converted particles to the reference state


class SideBySide:
    """Reads the store, and changes nothing. Use it inside one transaction."""

    def __init__(
        self,
        store: Store,
        station: Station,
        instrument: Instrument,
        reference: Instrument,
        period: Period,
        interval_ms: int,
    ) -> None:
        self._store, self._station = store, station
        self._amendments, self._effects = Amendments(store), LogEffects(store)
        self._instrument, self._reference = instrument, reference
        self._period, self._interval_ms = period, interval_ms
        self._uncorrected = Colocation(period.from_ms, period.to_ms, reference.name)

    def compare(self, chosen: Collection[str], through_zero: bool, valid: Period) -> Comparison:
        """Fit the chosen quantities, or else all. `valid` is when the correction is to hold."""
        names, valid = self._names(chosen), self._for_these_units(valid)
        own, other = self._own_means, self._means(self._reference)
        fits = colocation.fit_quantities(own.values, other.values, names, through_zero)
        cautions = [
            *self._unapplied_checks(),
            *self._flags_that_cost_pairs(fits, (own, other)),
            *colocation.fit_cautions(fits, self._street_highs(names)),
        ]
        if self._period.to_ms - self._period.from_ms < DAY_MS:
            cautions.append(
                "less than a day misses part of the daily cycle, and gives intervals that are too"
                " narrow if the two drift apart slowly; three days or more are better"
            )
        return Comparison(
            instrument=self._instrument.name,
            reference=self._reference.name,
            period=self._period,
            valid=valid,
            interval_ms=self._interval_ms,
            fits=fits,
            cautions=cautions,
            declared=self._station.declared,
            is_simulated=self._station.simulated,
        )

    def log_action(self, comparison: Comparison) -> Colocation:
        """Return what to enter in the log, for a comparison in which no fit is refused."""
        state_factor, declared = self._own_means.state_factor, comparison.declared
        steps = tuple(
            colocation.correction(fit, comparison.valid, state_factor, declared)
            for fit in comparison.fits
        )
        ratios = {
            name: self._effects.gain_ratio(self._instrument.name, self._uncorrected, name)
            for name in (step.quantity for step in steps)
        }
        return structs.replace(self._uncorrected, steps=steps, gain_ratios=ratios)

    def _names(self, chosen: Collection[str]) -> list[str]:
        own, other = self._instrument, self._reference
        names = colocation.comparable(own.quantities, other.quantities, self._station.declared)
        if not names:
            reason = f'"{own.name}" and "{other.name}" have no pollutant that can be fitted'
            if {SIZER, "pn"} <= {*own.quantities, *other.quantities}:
                reason = (
                    "a sizer is not fitted against a counter, which also counts particles outside"
                    " the sizer's range"
                )
            raise InputError(f"{reason}; to only log the period, add --no-correction")
        for name in chosen:
            if not colocation.chosen_with_partners([name], names):
                raise InputError(f'--quantity: "{name}" cannot be fitted; {suggest(name, names)}')
        return colocation.chosen_with_partners(chosen or names, names)

    def _for_these_units(self, valid: Period) -> Period:
        """Return the part of the period in which neither unit has been swapped."""
        units = self._effects.without_swaps(self._instrument.name, self._uncorrected)
        if units.to_ms < self._period.to_ms:
            raise InputError(
                f"one of the two was swapped at {format_iso(units.to_ms)}; give a period before or"
                " after that"
            )
        parts = inside([valid], [units])
        if not parts:
            raise InputError(
                "a swap lies between the co-location and the time for which the correction is"
                " meant; change --valid-from or --valid-until"
            )
        return parts[0]

    @cached_property
    def _own_means(self) -> _Means:
        return self._means(self._instrument)

    def _means(self, instrument: Instrument) -> _Means:
        """Average over the intervals that lie wholly in the period, a day at a time."""
        interval_ms, min_coverage = self._interval_ms, self._station.analysis.min_coverage
        first_ms = -floor_to(-self._period.from_ms, interval_ms)
        end_ms = floor_to(self._period.to_ms, interval_ms)
        step_ms = max(floor_to(DAY_MS, interval_ms), interval_ms)
        rows: dict[int, dict[str, float]] = {}
        raised: set[str] = set()
        factors: list[float] = []
        for from_ms in range(first_ms, end_ms, step_ms):
            to_ms = min(from_ms + step_ms, end_ms)
            series = list(self._series(instrument, from_ms, to_ms))
            if not series:
                continue
            means = interval_means(series, interval_ms, min_coverage)
            for row, start_ms in enumerate(means.start_ms.tolist()):
                if from_ms <= start_ms < to_ms:
                    rows[start_ms] = {name: c[row] for name, c in means.values.columns.items()}
                    raised.update(means.flags.get(start_ms, ()))
            ones = interval_means([*map(_one_particle, series)], interval_ms, min_coverage).values
            factors += filter(np.isfinite, ones.column("pn")[ones.rows_between(from_ms, to_ms)])
        state_factor = float(np.mean(factors or [1.0]))
        return _Means(Frame.from_rows(rows), raised - flags.ADVISORY, state_factor)

    def _series(self, instrument: Instrument, from_ms: int, to_ms: int) -> Iterator[Series]:
        """Yield the readings as they would be if the instrument had never been co-located.

        The reference keeps its own co-locations, so that it can pass on a third one's scale.
        """
        name, amendments = instrument.name, self._amendments
        to_ms += amendments.corrections(name).longest_lag_ms
        stored = self._store.readings(instrument.site, name, from_ms, to_ms)
        for series in amendments.flagged(stored):
            corrections = amendments.all_corrections(
                name, min(series.time_ms), max(series.time_ms) + 1
            )
            if instrument is self._instrument:
                steps = tuple(step for step in corrections.steps if step.kind != COLOCATION)
                corrections = structs.replace(corrections, steps=steps)
            others = [tuple(f for f in own if f != flags.COLOCATION) for own in series.flags]
            yield corrected(structs.replace(series, flags=others), corrections)

    def _unapplied_checks(self) -> Iterator[str]:
        for one in (self._instrument, self._reference):
            if Calibrations(self._store, self._station, one).pending(self._period):
                yield (
                    f'"{one.name}" has zero or span checks that are not applied to this period; run'
                    " `kerbwatch calibrate --apply` first, or its error will be corrected twice"
                )

    def _flags_that_cost_pairs(self, fits: Sequence[Fit], both: Sequence[_Means]) -> Iterator[str]:
        """Say where the pairs have gone, if half of the period has none."""
        length_ms = self._period.to_ms - self._period.from_ms
        if 2 * min(fit.n for fit in fits) * self._interval_ms > length_ms:
            return
        for one, means in zip((self._instrument, self._reference), both, strict=True):
            if not len(means.values.start_ms):
                yield f'the store has no readings of "{one.name}" in the period'
            elif means.flags:
                yield f'"{one.name}" has readings flagged {", ".join(sorted(means.flags))}'

    def _street_highs(self, names: Sequence[str]) -> dict[str, float]:
        """Return the 95th percentiles at the kerbside of the streets that the two belong to."""
        campaigns, highs = Campaigns(self._store, self._station), dict[str, float]()
        around_ms = self._period.from_ms - _STREET_MS, self._period.to_ms + _STREET_MS
        for street in self._station.streets.values():
            if {self._instrument.site, self._reference.site}.isdisjoint(street.sites):
                continue
            kerbside = campaigns.street_means(street, *around_ms).kerbside
            for name in names:
                column = kerbside.column(name)
                if np.isfinite(column).any():
                    highs[name] = max(highs.get(name, 0.0), float(np.nanpercentile(column, 95)))
        return highs


def _one_particle(series: Series) -> Series:
    """Return readings of 1 per cm³ of the same sample, whose mean is the conversion's factor."""
    state = {n: c for n, c in series.values.items() if n in (SAMPLE_TEMPERATURE, SAMPLE_PRESSURE)}
    return structs.replace(series, values={**state, "pn": [1.0] * len(series.time_ms)})
