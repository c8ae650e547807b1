"""The data that the checks look at, and the phrases that their texts share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from kerbwatch.model.time import DAY_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.frame import Floats, Mask, Times
from kerbwatch.processing.regression import SINGULAR, Line, fit_line


class Fit(NamedTuple):
    """The least-squares line, without intervals."""

    slope: float
    intercept: float


@dataclass(frozen=True)
class Pairs:
    """A pollutant (y) and its tracer (x) in the intervals behind a factor, in time order.

    A station checks every window, so a check looks at `fit` or `value` first, which are quick. It
    asks for the intervals of `line` or `estimate` only if an effect is large enough to matter.
    """

    name: str
    unit: str  # of y
    tracer: str  # as the texts call it
    x: Floats
    y: Floats
    start_ms: Times
    interval_ms: int
    has_intercept: bool  # whether the factor is a slope, and not a ratio of sums

    @cached_property
    def fit(self) -> Fit | None:
        if len(self.x) < bootstrap.MIN_BLOCKS:
            return None
        mean_x, mean_y = self.x.sum() / len(self.x), self.y.sum() / len(self.y)
        dx = self.x - mean_x
        squares = dx @ dx
        if squares <= SINGULAR * (self.x @ self.x):
            return None
        slope = float(dx @ self.y / squares)
        return Fit(slope, float(mean_y - slope * mean_x))

    @cached_property
    def value(self) -> float:
        """The factor in units of y per x, or NaN."""
        if self.has_intercept:
            return self.fit.slope if self.fit else math.nan
        total = self.x.sum()
        return float(self.y.sum() / total) if total > 0 else math.nan

    @cached_property
    def line(self) -> Line | None:
        return fit_line(self.x, self.y)

    @cached_property
    def estimate(self) -> Estimate | None:
        """The factor with its interval, or None if the pairs cannot give one."""
        if self.has_intercept:
            return self.line.slope if self.line else None
        if len(self.x) < bootstrap.MIN_BLOCKS or bootstrap.mean(self.x).low <= 0:
            return None
        return bootstrap.ratio_of_sums(self.y, self.x)

    @property
    def span_ms(self) -> int:
        return int(self.start_ms[-1] - self.start_ms[0]) + self.interval_ms

    @property
    def has_two_weeks(self) -> bool:
        """In less, one part of the data may have the weekend, with its fewer heavy vehicles."""
        return self.span_ms >= 13 * DAY_MS

    def part(self, rows: Mask | slice) -> "Pairs":
        return replace(self, x=self.x[rows], y=self.y[rows], start_ms=self.start_ms[rows])


def rounded(value: float) -> str:
    """Two significant digits, as in 0.033, 2700 and 1.2e+14."""
    return f"{float(f'{value:.2g}'):g}"


def percent(share: float) -> str:
    return f"{abs(share) * 100:.0f} %"


def above_or_below(ratio: float) -> str:
    """Describe a ratio to some reference, as in "31 % above"."""
    return f"{percent(ratio - 1)} {'above' if ratio > 1 else 'below'}"
