"""Checks for a difference between the sites that does not follow the traffic.

Sound data has a positive intercept too. The night has little NOx and few heavy vehicles, and so
more CO for each gram of NOx. Three rules allow for that:

- In a record of under eight weeks, the limit is 30 % of the mean increment instead of 25 %.
- The line is fitted again with a slope for every three hours of each type of day. If that removes
  over half of the intercept, there is no caution.
- A negative intercept counts from 15 %. In a week or more, it is also looked for in the half of the
  data with least NOx.

NO and NO2 are not checked against NOx, because ozone turns one into the other.

On real records, whose causes are unconfirmed: London's particle number of 2009 has an intercept of
12 % and no caution, and its PM2.5 has an offset and a step of 10 µg/m³ on 4 May. London's CO of
2023 drifts. Stockholm's PM10 and PM2.5 have offsets of 43 % and 32 %, but road dust follows the
road's dryness more than NOx, so that need not be an instrument.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbwatch.model.calendar import Calendar
from kerbwatch.model.results import Caution
from kerbwatch.model.time import DAY_MS, WEEK_MS, format_date
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.cautions.pairs import Pairs, above_or_below, percent, rounded
from kerbwatch.processing.frame import Floats, Times
from kerbwatch.processing.local_times import local_times

MIN_SHARE = 0.25  # of the mean increment; a smaller offset or step is not reported
# Sound data has a positive intercept too: the hours with little NOx have more light vehicles, and
# the scatter of NOx flattens the line. In a short record chance adds to that.
_MIN_SHARE_IF_SHORT, _SHORT_MS = 0.3, 56 * DAY_MS
_MIN_SHARE_IF_NEGATIVE = 0.15
_MIN_STEP_SHARE_IN_ONE_WEEK = 0.35  # the start of a weekend looks like a small step
_MIN_WEEKS = 3
_CLEARLY_BETTER = 0.95  # the ratio of two fits' sums of squared residuals
_MIN_T = 5.0  # a step's size over its standard error; high, since its date was searched for
_MIN_SIDE_MS = DAY_MS  # before and after a step
_MIN_SIDE_INTERVALS = 10
_ROUNDING = 1e-9  # relative to the data; anything smaller is an error of the arithmetic


class _Change(NamedTuple):
    """The effect of adding one more term to the line."""

    explained: float  # the fall in the sum of squared residuals
    size: float  # the term's coefficient
    row: int = 0  # at which the term begins


def constant_offset(pairs: Pairs, calendar: Calendar) -> Caution | None:
    """Report an intercept that is clearly not zero, and a large share of the mean increment."""
    mean = float(pairs.y.mean())
    if pairs.fit is None or not mean:
        return None
    where, effect = "The", ""
    offset = _offset_of_whole_line(pairs, calendar)
    if offset is None:
        where, offset = f"At low {pairs.tracer}, the", _negative_offset_at_low_tracer(pairs)
    elif mean > 0 and pairs.line and pairs.line.slope.low > 0:
        ratio = mean / pairs.x.mean() / pairs.line.slope.value
        effect = f" The ratio of sums is therefore {above_or_below(ratio)} the slope."
    if offset is None:
        return None
    text = (
        f"{where} {pairs.name} increment has an offset of {rounded(offset.value)}"
        f" {pairs.unit} ({rounded(offset.low)} to {rounded(offset.high)}) that does not follow"
        f" {pairs.tracer}, which is {percent(offset.value / mean)} of its mean.{effect} Check the"
        " zeros of both pollutants' analysers, look for a source near either site, and see in the"
        " scatter plot whether the relation is curved."
    )
    return Caution("offset", pairs.name, text)


def _offset_of_whole_line(pairs: Pairs, calendar: Calendar) -> Estimate | None:
    intercept = pairs.fit.intercept if pairs.fit else 0.0
    least = _MIN_SHARE_IF_SHORT if pairs.span_ms < _SHORT_MS else MIN_SHARE
    if intercept < 0:
        least = _MIN_SHARE_IF_NEGATIVE
    if abs(intercept) <= least * abs(pairs.y.mean()):
        return None
    if pairs.line is None or abs(intercept) <= pairs.line.intercept.half_width:
        return None
    if intercept_by_time_of_day(pairs, calendar) / intercept < 0.5:
        return None  # most of it comes from the daily cycle of the fleet
    return pairs.line.intercept


def _negative_offset_at_low_tracer(pairs: Pairs) -> Estimate | None:
    """The intercept of sound data can hide a negative offset, except at low concentrations."""
    if pairs.span_ms < WEEK_MS - DAY_MS:  # the low values would be those of a night or two
        return None
    lower = pairs.part(pairs.x <= np.median(pairs.x))
    if lower.fit is None or lower.fit.intercept >= -MIN_SHARE * abs(pairs.y.mean()):
        return None
    # This is a second test of the same data, so it must be passed by a wider margin.
    if lower.line is None or -lower.fit.intercept <= 1.5 * lower.line.intercept.half_width:
        return None
    return lower.line.intercept


def intercept_by_time_of_day(pairs: Pairs, calendar: Calendar) -> float:
    """Fit one intercept, with a slope of its own for every three hours of each type of day.

    In under a week, each of those has too few intervals, and they are all given one slope.
    """
    slots = np.zeros(len(pairs.x), np.int64)
    if pairs.span_ms >= WEEK_MS - DAY_MS:
        slots = local_times(calendar, pairs.start_ms).slots // 3
    return _fit_with_term_by_group(pairs.y, np.ones(len(slots)), pairs.x, slots)[0]


def changing_offset(pairs: Pairs) -> Caution | None:
    """Report a step or a drift in the intercept, unless a change of the slope fits better.

    A change of the slope is what a change of the fleet looks like, and has a caution of its own.
    """
    line, x = pairs.fit, pairs.x
    first = max(
        int(np.searchsorted(pairs.start_ms, pairs.start_ms[0] + _MIN_SIDE_MS)), _MIN_SIDE_INTERVALS
    )
    last = min(
        int(np.searchsorted(pairs.start_ms, pairs.start_ms[-1] - _MIN_SIDE_MS, "right")),
        len(x) - _MIN_SIDE_INTERVALS,
    )
    if line is None or last <= first:
        return None
    residuals = pairs.y - line.intercept - line.slope * x
    elapsed = (pairs.start_ms - pairs.start_ms[0]) / pairs.span_ms
    step = _best_start(np.ones(len(x)), x, residuals, slice(first, last))
    drift = _best_start(elapsed, x, residuals, slice(0, 1))
    best = max(step, drift)
    traffic = max(abs(float(pairs.y.mean())), abs(line.slope * float(x.mean())))
    least = MIN_SHARE if pairs.has_two_weeks else _MIN_STEP_SHARE_IN_ONE_WEEK
    if not abs(best.size) > least * traffic > 0:
        return None
    slope_step = _best_start(x, x, residuals, slice(first, last))
    slope_drift = _best_start(elapsed * x, x, residuals, slice(0, 1))
    if max(slope_step, slope_drift) > best:
        return None
    term = elapsed if best is drift else (np.arange(len(x)) >= step.row).astype(np.float64)
    if not _is_significant(best.size, term, x, residuals):
        return None
    change = (
        f"{rounded(best.size)} {pairs.unit}, which is {percent(best.size / traffic)} of the mean"
        " increment"
    )
    if best is drift:
        text = (
            f"Over the period, the offset between the sites' {pairs.name} drifts by {change}. Check"
            " the zeros of both analysers, and correct the one that drifts."
        )
        return Caution("offset_drift", pairs.name, text)
    time_ms = int(pairs.start_ms[step.row])
    text = (
        f"On about {format_date(time_ms)} the offset between the sites' {pairs.name} changes by"
        f" {change}. Look for a service or a change of zero at either site, and correct it or"
        " analyse the two parts apart."
    )
    return Caution("offset_step", pairs.name, text, time_ms=time_ms)


def wandering_offset(pairs: Pairs) -> Caution | None:
    """Report an intercept that changes from week to week, unless weekly slopes fit as well.

    An analyser whose zero is reset again and again has no single step or drift.
    """
    week = (pairs.start_ms - pairs.start_ms[0]) // WEEK_MS
    counts = np.bincount(week)
    is_full = counts >= 2 * _MIN_SIDE_INTERVALS
    if is_full.sum() < _MIN_WEEKS or pairs.fit is None:
        return None
    rows = is_full[week]
    x, y, week = pairs.x[rows], pairs.y[rows], week[rows]
    ones = np.ones(len(x))
    slope, with_weekly_intercepts = _fit_with_term_by_group(y, x, ones, week)
    offsets = np.bincount(week, y - slope * x, len(counts))[is_full] / counts[is_full]
    spread = float(np.repeat(offsets, counts[is_full]).std())
    traffic = max(abs(float(y.mean())), abs(slope * float(x.mean())))
    if not spread > MIN_SHARE * traffic > 0:
        return None
    _, with_weekly_slopes = _fit_with_term_by_group(y, ones, x, week)
    if with_weekly_intercepts >= _CLEARLY_BETTER * with_weekly_slopes:
        return None
    text = (
        f"From week to week, the offset between the sites' {pairs.name} wanders between"
        f" {rounded(offsets.min())} and {rounded(offsets.max())} {pairs.unit}; its standard"
        f" deviation is {percent(spread / traffic)} of the mean increment. Factors of different"
        " periods may differ by as much. Check the zeros of both analysers, and correct them."
    )
    return Caution("offset_drift", pairs.name, text)


def _fit_with_term_by_group(
    y: Floats, common: Floats, own: Floats, group: Times
) -> tuple[float, float]:
    """Fit y = a · common + b · own, where each group of intervals has a b of its own.

    Returns a, and the sum of the squared residuals.
    """

    def without_own_term(values: Floats) -> Floats:
        squares = np.bincount(group, own * own)
        sizes = np.bincount(group, own * values) / np.where(squares > 0, squares, np.inf)
        return np.asarray(values - sizes[group] * own)

    y, rest = without_own_term(y), without_own_term(common)
    size = float(rest @ y / (rest @ rest)) if rest @ rest > _ROUNDING * (common @ common) else 0.0
    residuals = y - size * rest
    return size, float(residuals @ residuals)


def _best_start(term: Floats, x: Floats, residuals: Floats, rows: slice) -> _Change:
    """Add to the line a term that is zero before some row, and find the best of these rows.

    Only the part of the term that a line in x cannot imitate explains anything (the
    Frisch-Waugh theorem), so sums from each row to the end give all the fits at once.
    """

    def from_each_row(values: Floats) -> Floats:
        return np.asarray(np.cumsum(values[::-1])[::-1][rows])

    dx = x - x.mean()
    squares = from_each_row(term * term)
    new = squares - from_each_row(term) ** 2 / len(x) - from_each_row(term * dx) ** 2 / (dx @ dx)
    products = from_each_row(term * residuals)
    sizes = products / np.where(new > _ROUNDING * squares, new, np.inf)
    best = int(np.argmax(sizes * products))
    return _Change(float(sizes[best] * products[best]), float(sizes[best]), rows.start + best)


def _is_significant(size: float, term: Floats, x: Floats, residuals: Floats) -> bool:
    """Test the term against the scatter of whole blocks of intervals, which are correlated."""
    dx = x - x.mean()
    new = term - term.mean() - dx * (term @ dx) / (dx @ dx)
    starts = bootstrap.block_starts(len(x))
    block_sums = np.add.reduceat(residuals - size * new, starts)
    # The variance for each interval that independent ones would need, to scatter as the blocks do.
    variance = (block_sums @ block_sums) / len(x) * len(starts) / (len(starts) - 2)
    return bool(abs(size) > _MIN_T * math.sqrt(variance / (new @ new)))


def background_above(name: str, increments: Floats, days: Times) -> Caution | None:
    """Report a background that is above the kerbside on over a fifth of the days.

    Daily means are used, because noise alone makes many single increments negative.
    """
    if increments.min() >= 0:
        return None
    day_starts = np.flatnonzero(np.diff(days, prepend=-1))
    counts = np.diff(day_starts, append=len(days))
    # A day with a few intervals may have only its night, when there is no traffic to see.
    is_full = counts >= np.median(counts) / 2
    is_above = (np.add.reduceat(increments, day_starts) < 0)[is_full]
    if len(is_above) >= 5:
        share, of = is_above.mean(), "days"
        is_often = share > 0.2 and is_above.sum() > 1
    else:
        share, of = (increments < 0).mean(), "intervals"
        is_often = share > 0.4
    if not is_often:
        return None
    text = (
        f"The background's {name} is above the kerbside's in {percent(share)} of the {of}. It then"
        " has a source or an offset of its own, or is downwind of the road, and the increment is"
        " too small. Choose a wind sector, or compare the two instruments side by side."
    )
    return Caution("background_above", name, text)
