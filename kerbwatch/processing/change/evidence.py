"""The work behind a verdict: the weekly series, the model's skill, placebo dates and the trend.

- `adjusted_week` has each week's `observed` mean, the one `expected` from its weather without the
  change, its `adjusted` level, and the `fitted` line with and `without_change`.
- `held_out_weeks` has the error of the weekly means, and r² of the hours, when each half of the
  weeks is predicted by a weather model of the other half.
- `placebo` and `placebo_date` have the same test at up to 40 other dates.
- `trend` is in per cent a year beside the step, from 60 weeks on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kerbwatch.model.time import format_iso
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.change.dates import Step, other_dates
from kerbwatch.processing.change.series import Series
from kerbwatch.processing.change.steps import WeeklyModel
from kerbwatch.processing.change.weeks import Weeks
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Outcome

_MAX_PLACEBO_DATES = 40


def as_percent(log_ratio: float) -> float:
    return float(100 * np.expm1(min(log_ratio, 20)))


def in_percent(estimate: Estimate) -> Estimate:
    return Estimate(*map(as_percent, estimate))


@dataclass(frozen=True)
class FittedSeries:
    """A series with the steps that were tested in it."""

    series: Series
    weeks: Weeks
    model: WeeklyModel
    steps: list[Step]

    @cached_property
    def shares(self) -> list[Floats]:
        """For each step, the share of each week that comes after it."""
        return [self.weeks.share_from(step.time_ms) for step in self.steps]

    @cached_property
    def trend_and_season(self) -> tuple[Floats, Floats]:
        return self.model.trend_and_season(self.shares, [step.size.value for step in self.steps])

    @cached_property
    def without_steps(self) -> Floats:
        """The adjusted level that each week would have had without any of the steps."""
        smooth = np.exp(sum(self.trend_and_season))
        fitted = smooth * self._effect_of_steps
        weights = self.weeks.weights / fitted
        return np.asarray(smooth * (weights @ self.weeks.adjusted) / (weights @ fitted))

    @cached_property
    def fitted(self) -> Floats:
        return self.without_steps * self._effect_of_steps

    @property
    def _effect_of_steps(self) -> Floats:
        return np.asarray(np.exp([step.size.value for step in self.steps] @ np.array(self.shares)))

    def weekly_error_percent(self, predicted: Floats) -> float:
        """The root mean square error of a prediction of the weekly means."""
        errors = (self.weeks.observed - predicted) / self.fitted
        return 100 * float(np.average(errors**2, weights=self.weeks.weights) ** 0.5)

    @property
    def held_out_error_percent(self) -> float:
        """The error in weeks that the weather model was not fitted to."""
        return self.weekly_error_percent(self.fitted * self.weeks.held_out_weather_factors)

    def level_before(self, step: Step) -> float:
        """The adjusted level just before the step, without the season."""
        level = self.without_steps / np.exp(self.trend_and_season[1])
        earlier = sum(other.size.value for other in self.steps if other.time_ms < step.time_ms)
        return float(np.interp(step.time_ms, self.weeks.middle_ms, level) * np.exp(earlier))

    @cached_property
    def placebos(self) -> dict[int, Estimate]:
        """The same test at other dates, with the steps that were tested left in the model."""
        firsts, candidates = other_dates(self.weeks, [step.time_ms for step in self.steps])
        if not len(firsts):
            return {}
        chosen = slice(None, None, -(-len(firsts) // _MAX_PLACEBO_DATES))
        estimates = self.model.fit(candidates[:, chosen], self.shares).estimates()
        return dict(zip(self.weeks.start_ms[firsts[chosen]].tolist(), estimates, strict=True))

    @property
    def false_alarms(self) -> int:
        return sum(one.low > 0 or one.high < 0 for one in self.placebos.values())


def add_evidence(outcome: Outcome, fit: FittedSeries, with_series: bool) -> None:
    """Add the details. Those with a row for each week or date are added only `with_series`."""
    about = {"quantity": fit.series.quantity, "of": fit.series.of}
    if fit.model.is_long:
        trend = in_percent(fit.model.trend_per_year(fit.shares))
        outcome.add_detail(
            "trend", about, percent_per_year=trend.value, low=trend.low, high=trend.high
        )
    _add_skill(outcome, fit, about)
    if fit.placebos:
        outcome.add_detail("placebo", about, dates=len(fit.placebos), changes=fit.false_alarms)
    if not with_series:
        return
    for time_ms, estimate in fit.placebos.items():
        percent, low, high = in_percent(estimate)
        at = {"at": format_iso(time_ms)}
        outcome.add_detail("placebo_date", about | at, percent=percent, low=low, high=high)
    weeks = fit.weeks
    for week, start_ms in enumerate(weeks.start_ms.tolist()):
        outcome.add_detail(
            "adjusted_week",
            about | {"week": format_iso(start_ms)},
            observed=weeks.observed[week],
            expected=fit.without_steps[week] * weeks.weather_factors[week],
            adjusted=weeks.adjusted[week],
            fitted=fit.fitted[week],
            without_change=fit.without_steps[week],
            unit=fit.series.unit,
            n=weeks.n[week],
        )


def _add_skill(outcome: Outcome, fit: FittedSeries, about: dict[str, str]) -> None:
    """Add how well the weather model predicts the weeks that it was not fitted to."""
    weeks = fit.weeks
    r2 = np.nan
    if weeks.hourly is not None and weeks.hourly.var() > 0:
        predicted = np.repeat(fit.fitted, weeks.n) * weeks.held_out_hourly_factors
        r2 = 1 - np.mean((weeks.hourly - predicted) ** 2) / weeks.hourly.var()
    outcome.add_detail(
        "held_out_weeks",
        about,
        weekly_error_percent=fit.held_out_error_percent,
        unadjusted_error_percent=fit.weekly_error_percent(fit.fitted),
        hourly_r2=r2,
        weeks=len(weeks.n),
    )
