"""Estimates a step in weekly levels whose errors last for weeks.

    log level = constant + step + trend + season + slow wander + noise

In a record of up to half a year, the step is fitted by generalised least squares, which allows for
the wander. In a longer one the wander widens the step's interval, but does not move it: that fit
would see only the jump at the very date, and would miss a measure that takes some weeks to act.

How much of the scatter is slow cannot be read from a short record, and a wrong guess makes the
interval far too narrow or too wide. So the step's t distribution is worked out under each of a
range of noise models. These are averaged, each weighted by a prior weight and by how well it fits
(its restricted likelihood).

What the step means depends on the length of the record:

    record             trend                     season                    the step is
    up to 27 weeks     as far as the data shows  not known                 mainly the jump there
    up to 60 weeks     as far as the data shows  not known                 the two sides' difference
    up to three years  always                    as far as the data shows  the same
    longer             always                    always                    the same

The season is two annual harmonics. A single week that is far from its neighbours is pulled in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtr

from kerbwatch.model.time import WEEK_MS
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.change.weeks import Weeks
from kerbwatch.processing.frame import Floats, Times

WEEKS_PER_YEAR = 365.25 / 7
_MAX_WEEKS_TO_FOLLOW_WANDER = 27
# A shorter record gets each of these terms only as far as its data asks for it. As free terms they
# would be so like the step as to hide it.
MIN_WEEKS_FOR_TREND = 60
_MIN_WEEKS_FOR_FREE_SEASON = 156
# Variances over that of the noise, each with its prior weight. The weights were chosen on
# Marylebone Road's NOx and NO2 of 2005 to 2007. A wander also has the weeks that it takes to fade.
_WANDERS = ((0, 1, 2), (0.5, 2, 0.5), (2, 2, 0.5), (0.5, 8, 0.5), (4, 8, 7), (16, 8, 7))
_TRENDS = ((0, 1), (1, 0.3), (30, 0.05), (1000, 0.01))
_SEASONS = ((0, 1), (0.3, 1), (3, 0.5), (100, 0.05))
_MIN_LEVEL = 0.01  # of the median; a lower week is raised to this, to have a logarithm
_OUTLIER_SDS = 3.0
_MIN_WEEKLY_ERROR = 1e-3  # so that made-up data without noise shows no change from rounding
_TINY = 1e-9


@dataclass(frozen=True)
class Fits:
    """The fits of some candidate terms, each on its own. Rows are noise models."""

    sizes: Floats  # as logarithms
    errors: Floats
    weights: Floats  # each column sums to 1
    degrees: int

    def quantile(self, probability: float) -> Floats:
        reach = 1e4 * self.errors.max(axis=0)
        low, high = self.sizes.min(axis=0) - reach, self.sizes.max(axis=0) + reach
        for _ in range(50):  # bisection, for all candidates at once
            middle = (low + high) / 2
            below = self.weights * stdtr(self.degrees, (middle - self.sizes) / self.errors)
            is_above = below.sum(axis=0) > probability
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return np.asarray((low + high) / 2)

    def estimates(self, alpha: float = 0.05) -> list[Estimate]:
        quantiles = (self.quantile(p).tolist() for p in (0.5, alpha / 2, 1 - alpha / 2))
        return [Estimate(*three) for three in zip(*quantiles, strict=True)]


class _Noise(NamedTuple):
    """The weeks' covariance, apart from its scale."""

    covariance: Floats
    precision: Floats  # its inverse
    smooth: float  # the variance of the trend or the season that it includes
    log_weight: float  # of its prior weight, over the root of its determinant


class _Residuals(NamedTuple):
    """What is left of the levels and of each candidate when the known terms are fitted."""

    squares: float  # the levels' weighted sum of squares
    candidates: Floats  # already weighted, so that a product with the levels estimates their size
    information: Floats  # each candidate's weighted sum of squares
    sizes: Floats
    log_determinant: float  # of the known terms' normal equations

    @property
    def remaining(self) -> Floats:
        """The levels' sum of squares after each candidate is fitted too."""
        return np.asarray(np.maximum(self.squares - self.sizes**2 * self.information, 0))


class WeeklyModel:
    """A series of weekly levels, with the terms and the noise models that its length allows."""

    def __init__(self, weeks: Weeks) -> None:
        self.log_levels = _without_outliers(np.log(np.maximum(weeks.adjusted, _floor(weeks))))
        self.weights = weeks.weights
        number = (weeks.start_ms - weeks.start_ms[0]) / WEEK_MS
        self.years = (number - number.mean()) / WEEKS_PER_YEAR
        span = min(number[-1] + 1, 2 * len(number))  # a record that is mostly gaps counts as short
        self.is_long = bool(span >= MIN_WEEKS_FOR_TREND)
        self._follows_wander = bool(span <= _MAX_WEEKS_TO_FOLLOW_WANDER)
        angle = 2 * np.pi * self.years
        harmonics = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
        self._season = harmonics if span >= _MIN_WEEKS_FOR_FREE_SEASON else []
        self._trend = [self.years] if self.is_long else []
        smooth_terms = [self.years / self.years.std()]
        variances: Sequence[tuple[float, float]] = _TRENDS
        if self.is_long:
            smooth_terms, variances = harmonics, _SEASONS[:1] if self._season else _SEASONS
        self._smooth = np.column_stack(smooth_terms)
        self._noises = self._noise_models(np.abs(number[:, None] - number), variances)
        self._without_wander = {
            noise.smooth: noise.precision for noise in self._noises[:: len(_WANDERS)]
        }

    def fit(self, candidates: Floats, known: list[Floats]) -> Fits:
        """Fit each column of `candidates` in turn, beside the terms in `known`."""
        return self._fit(candidates, self._terms(known), self._noises)

    def trend_per_year(self, known: list[Floats]) -> Estimate:
        """Fit a long record's trend beside the terms in `known`, as a logarithm."""
        terms = np.column_stack([np.ones(len(self.years)), *self._season, *known])
        return self._fit(self.years[:, None], terms, self._noises).estimates()[0]

    def trend_and_season(self, steps: list[Floats], sizes: list[float]) -> tuple[Floats, Floats]:
        """Return each week's trend and season beside steps of these sizes, as logarithms."""
        levels = self.log_levels - np.array(sizes) @ np.array(steps)
        weights = self.fit(steps[0][:, None], steps[1:]).weights[:, 0]
        terms, smooth = self._terms([]), np.zeros(len(levels))
        coefficients = np.zeros(terms.shape[1])
        for noise, weight in zip(self._noises, weights, strict=True):
            precision = self._without_wander[noise.smooth]
            own = np.linalg.lstsq(terms.T @ precision @ terms, terms.T @ precision @ levels)[0]
            unexplained = precision @ (levels - terms @ own)
            coefficients += weight * own
            smooth += weight * noise.smooth * self._smooth @ (self._smooth.T @ unexplained)
        if not self.is_long:
            return smooth, np.zeros(len(levels))
        return coefficients[1] * self.years, smooth + terms[:, 2:] @ coefficients[2:]

    def remaining_squares(self, candidates: Floats, known: list[Floats]) -> Floats:
        """Return the weighted sum of squares that each candidate leaves. This is quick."""
        return self._residuals(candidates, self._terms(known), np.diag(self.weights)).remaining

    def widening(self, candidate: Floats, known: list[Floats]) -> float:
        """Return by how many times the wander raises the variance of a step."""
        fits, terms = self.fit(candidate[:, None], known), self._terms(known)
        plain = self._fit(candidate[:, None], terms, self._noises[:1])
        return max(1.0, float((fits.weights * fits.errors**2).sum() / plain.errors[0, 0] ** 2))

    def path_length(self, candidates: Floats, known: list[Floats], noise_model: int) -> float:
        """Return the sum of the angles between the estimates of neighbouring candidates.

        It measures how many different tests a search among them amounts to.
        """
        noise = self._noises[noise_model]
        precision = noise.precision if self._follows_wander else self._without_wander[noise.smooth]
        left = self._residuals(candidates, self._terms(known), precision)
        spread = noise.covariance @ left.candidates
        lengths = np.sqrt(np.maximum((spread * left.candidates).sum(axis=0), _TINY))
        products = (spread[:, 1:] * left.candidates[:, :-1]).sum(axis=0)
        return float(np.arccos(np.clip(products / lengths[1:] / lengths[:-1], -1, 1)).sum())

    def _terms(self, known: list[Floats]) -> Floats:
        return np.column_stack([np.ones(len(self.years)), *self._trend, *self._season, *known])

    def _fit(self, candidates: Floats, terms: Floats, noises: list[_Noise]) -> Fits:
        degrees = len(terms) - terms.shape[1] - 1
        estimators = {
            smooth: self._residuals(candidates, terms, self._without_wander[smooth])
            for smooth in {noise.smooth for noise in noises}
        }
        rows = []
        for noise in noises:
            own = self._residuals(candidates, terms, noise.precision)
            squares = own.remaining + degrees * _MIN_WEEKLY_ERROR**2
            determinants = own.log_determinant + np.log(own.information)
            log_weights = noise.log_weight - (determinants + degrees * np.log(squares)) / 2
            left = own if self._follows_wander else estimators[noise.smooth]
            spread = np.maximum(
                (noise.covariance @ left.candidates * left.candidates).sum(0), _TINY
            )
            errors = np.sqrt(squares / degrees * spread) / left.information
            rows.append((left.sizes, errors, log_weights))
        sizes, errors, log_weights = np.array(rows).transpose(1, 0, 2)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        return Fits(sizes, errors, weights / weights.sum(axis=0), degrees)

    def _residuals(self, candidates: Floats, terms: Floats, precision: Floats) -> _Residuals:
        levels = self.log_levels - self.log_levels.mean()
        weighted = precision @ terms
        normal = terms.T @ weighted + _TINY * np.eye(terms.shape[1])
        both = np.column_stack((levels, candidates))
        left = precision @ both - weighted @ np.linalg.solve(normal, weighted.T @ both)
        information = np.maximum((left[:, 1:] * candidates).sum(axis=0), _TINY)
        return _Residuals(
            squares=float(left[:, 0] @ levels),
            candidates=left[:, 1:],
            information=information,
            sizes=levels @ left[:, 1:] / information,
            log_determinant=float(np.linalg.slogdet(normal)[1]),
        )

    def _noise_models(
        self, weeks_apart: Floats, smooth_variances: Sequence[tuple[float, float]]
    ) -> list[_Noise]:
        """For each variance of the smooth terms, the first model has no wander."""
        noises = []
        for smooth, smooth_weight in smooth_variances:
            plain = np.diag(1 / self.weights) + smooth * self._smooth @ self._smooth.T
            for wander, fading_weeks, weight in _WANDERS:
                covariance = plain + wander * np.exp(-weeks_apart / fading_weeks)
                log_weight = np.log(weight * smooth_weight) - np.linalg.slogdet(covariance)[1] / 2
                noises.append(_Noise(covariance, np.linalg.inv(covariance), smooth, log_weight))
        return noises


def _without_outliers(levels: Floats) -> Floats:
    """Pull in a week that is far from the median of the five around it, which follows a step."""
    if len(levels) < 10:
        return levels
    # The median absolute difference of two normal values is 0.954 standard deviations.
    limit = _OUTLIER_SDS * max(np.median(np.abs(np.diff(levels))) / 0.954, _MIN_WEEKLY_ERROR)
    medians = _medians_of_five(levels)
    return np.asarray(np.clip(levels, medians - limit, medians + limit))


def _medians_of_five(levels: Floats) -> Floats:
    return np.asarray(np.median(sliding_window_view(np.pad(levels, 2, "edge"), 5), axis=1))


def _floor(weeks: Weeks) -> float:
    return _MIN_LEVEL * float(np.median(weeks.adjusted))


def weeks_at_zero(weeks: Weeks) -> Times:
    """Return the starts of the weeks that are at zero or below, and not just as outliers.

    Their logarithm would be that of the floor, and a step from there could have any size.
    """
    return weeks.start_ms[_medians_of_five(weeks.adjusted) <= _floor(weeks)]
