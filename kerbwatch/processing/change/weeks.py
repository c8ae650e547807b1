"""Takes the weather out of a series, and leaves one level for each week.

    value = level(week) × exp(terms · coefficients)

Because each week has a level of its own, the weather's effect is learnt only from the differences
within weeks. It cannot absorb a step or a trend, and neither can be mistaken for weather.
"""

from dataclasses import dataclass, replace

import numpy as np

from kerbwatch.model.time import WEEK_MS
from kerbwatch.processing.change.series import Series
from kerbwatch.processing.change.terms import Terms
from kerbwatch.processing.frame import Floats, Mask, Times

_MIN_WEEK_SHARE = 0.25  # of the hours of a full week of the series
_MIN_WEEK_ROWS = 3
_MAX_FITTED_ROWS = 12_000  # more would take longer, and change little
_ITERATIONS = 5
_MAX_LOG_EFFECT = 3.0
# An hour's scatter grows with its expected value, plus this share of the series' mean. An increment
# keeps the noise of two instruments even when the wind leaves nothing of it.
_NOISE_FLOOR = {"kerbside": 0.1, "increment": 1.0, "ratio": 1.0}
_RIDGE_PENALTY = {"kerbside": 0.1, "increment": 0.1, "ratio": 10.0}


@dataclass(frozen=True)
class Weeks:
    """A series by week. Weeks with too little data are left out."""

    start_ms: Times
    n: Times  # hours
    weights: Floats  # how much data each has, relative to the median week
    observed: Floats
    adjusted: Floats  # to the average weather, hours and days of the whole series
    hours_ms: Times  # the start of every hour that was used
    weather_factors: Floats  # by which each week's weather multiplies its level
    held_out_weather_factors: Floats  # the same from a model that was fitted to other weeks
    held_out_hourly_factors: Floats
    hourly: Floats | None  # the values, unless they are ratios

    @property
    def middle_ms(self) -> Times:
        return self.start_ms + WEEK_MS // 2

    def share_from(self, time_ms: int) -> Floats:
        """Return the share of each week's hours that start at the time or later."""
        earlier = np.searchsorted(self.hours_ms, time_ms) - (np.cumsum(self.n) - self.n)
        return np.asarray(1 - np.clip(earlier / self.n, 0, 1))


@dataclass(frozen=True)
class _Hours:
    """The hours of some weeks. A week's mean is Σ amounts / Σ bases."""

    amounts: Floats
    bases: Floats  # 1 for a concentration, ΔNOx for a ratio, and (NOx − its mean)² for a slope
    all_terms: Floats  # of the whole record. It is large, so selections of hours share it.
    rows: Times  # of these hours in `all_terms`
    n: Times  # for each week

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, np.cumsum(self.n) - self.n))

    def less_weekly_mean(self, values: Floats) -> Floats:
        return np.asarray(values - np.repeat(self.sums(values) / self.n, self.n))

    def of_weeks(self, is_kept: Mask) -> "_Hours":
        kept = np.repeat(is_kept, self.n)
        return _Hours(
            self.amounts[kept], self.bases[kept], self.all_terms, self.rows[kept], self.n[is_kept]
        )


def adjusted_weeks(series: Series, terms: Terms, start_ms: Times, origin_ms: int) -> Weeks | None:
    """Cut the series into weeks, one of which starts at `origin_ms`, and adjust them.

    Returns None if fewer than two weeks have data.
    """
    rows = np.flatnonzero(np.isfinite(series.values) & terms.is_usable)
    numbers, n = np.unique((start_ms[rows] - origin_ms) // WEEK_MS, return_counts=True)
    if len(n) < 2:
        return None
    values = series.values[rows]
    hours = _Hours(values, np.ones(len(rows)), terms.matrix, rows, n)
    if series.nox is not None and series.is_slope:
        nox = hours.less_weekly_mean(series.nox[rows])
        nox[np.abs(nox) < 1e-9 * np.abs(series.nox[rows])] = 0  # a constant leaves rounding errors
        hours = replace(hours, amounts=nox * hours.less_weekly_mean(values), bases=nox * nox)
    elif series.nox is not None:
        hours = replace(hours, bases=series.nox[rows])
    # A week without a NOx increment has no ratio, and counts as one without data.
    bases = hours.sums(hours.bases)
    is_kept = (n >= _MIN_WEEK_ROWS) & (n >= _MIN_WEEK_SHARE * np.percentile(n, 75))
    is_kept &= bases > max(0.05 * float(np.median(bases)), 0)
    hours = hours.of_weeks(is_kept)
    if len(hours.n) < 2:
        return None

    position = np.arange(len(hours.n))
    stride = -(-len(hours.rows) // _MAX_FITTED_ROWS)
    fitted = hours.of_weeks(position % stride == 0)

    def factors_learnt_from(weeks: _Hours) -> Floats:
        return _factors(hours, (terms.matrix @ _fit(weeks, series.of))[hours.rows])

    factors = factors_learnt_from(fitted)
    held_out = np.empty(len(hours.rows))
    for half in (0, 1):  # each half of the weeks is predicted from the other
        is_other = np.arange(len(fitted.n)) % 2 != half
        in_half = np.repeat(position // stride % 2 == half, hours.n)
        held_out[in_half] = factors_learnt_from(fitted.of_weeks(is_other))[in_half]
    return Weeks(
        start_ms=origin_ms + numbers[is_kept] * WEEK_MS,
        n=hours.n,
        weights=bases[is_kept] / np.median(bases[is_kept]),
        observed=hours.sums(hours.amounts) / bases[is_kept],
        adjusted=_levels(hours, factors, 1 / (factors + _NOISE_FLOOR[series.of])),
        hours_ms=start_ms[hours.rows],
        weather_factors=hours.sums(factors * hours.bases) / bases[is_kept],
        held_out_weather_factors=hours.sums(held_out * hours.bases) / bases[is_kept],
        held_out_hourly_factors=held_out,
        hourly=hours.amounts if series.nox is None else None,
    )


def _fit(hours: _Hours, of: str) -> Floats:
    """Return the coefficients of a log-link model, by iteratively reweighted ridge regression.

    The libraries' own Poisson and gamma models refuse negative values, which increments have.
    """
    terms = hours.all_terms[hours.rows]
    coefficients = np.zeros(terms.shape[1])
    mean_base = hours.bases.mean()
    mean_level = hours.amounts.sum() / hours.bases.sum()
    if mean_level <= 0:
        return coefficients
    penalty = _RIDGE_PENALTY[of] * np.eye(len(coefficients))
    within = np.empty_like(terms)  # it is large, so each step below reuses it
    for _ in range(_ITERATIONS):
        factors = _factors(hours, terms @ coefficients)
        precision = (1 + _NOISE_FLOOR[of]) / (factors + _NOISE_FLOOR[of])
        levels = np.repeat(np.maximum(_levels(hours, factors, precision), mean_level / 5), hours.n)
        residuals = precision * (hours.amounts / levels - hours.bases * factors) / mean_base
        weights = np.maximum(precision * factors * hours.bases / mean_base, 0.1)
        # Taking each week's mean out of the terms has the effect of a free level for the week.
        np.multiply(terms, weights[:, None], out=within)
        means = hours.sums(within) / hours.sums(weights)[:, None]
        for mean, end, n in zip(means, np.cumsum(hours.n), hours.n, strict=True):
            within[end - n : end] = terms[end - n : end] - mean
        target = within @ coefficients + np.clip(residuals / weights, -10, 10)
        roots = np.sqrt(weights)
        within *= roots[:, None]
        coefficients = np.linalg.solve(within.T @ within + penalty, within.T @ (roots * target))
    return coefficients


def _factors(hours: _Hours, effects: Floats) -> Floats:
    """Turn terms · coefficients into what each hour's level is multiplied by. Their mean is 1."""
    factors = np.exp(np.clip(effects - np.median(effects), -_MAX_LOG_EFFECT, _MAX_LOG_EFFECT))
    return np.asarray(factors / np.average(factors, weights=np.maximum(hours.bases, 0)))


def _levels(hours: _Hours, factors: Floats, precision: Floats) -> Floats:
    expected = hours.sums(precision * factors * hours.bases)
    return np.asarray(
        hours.sums(precision * hours.amounts) / np.where(expected > 0, expected, np.inf)
    )
