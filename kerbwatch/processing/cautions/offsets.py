"""Checks for a difference between the sites that does not follow the traffic."""

import math
from typing import NamedTuple

import numpy as np

from kerbwatch.model.results import Caution
from kerbwatch.model.time import DAY_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.cautions.pairs import Pairs, above_or_below, date_of, percent, rounded
from kerbwatch.processing.frame import Floats, Times

MIN_SHARE = 0.25  # of the mean increment; a smaller offset or step is not reported
_MIN_T = 5.0  # a step's size over its standard error; high, since its date was searched for
_MIN_SIDE_MS = DAY_MS  # before and after a step
_MIN_SIDE_INTERVALS = 10
_ROUNDING = 1e-9  # relative to the data; anything smaller is an error of the arithmetic


class _Change(NamedTuple):
    """The effect of adding one more term to the line."""

    explained: float  # the fall in the sum of squared residuals
    size: float  # the term's coefficient
    row: int = 0  # at which the term begins


def constant_offset(pairs: Pairs) -> Caution | None:
    """Report an intercept that is clearly not zero, and over a quarter of the mean increment."""
    line, mean = pairs.line, float(pairs.y.mean())
    if line is None or not mean:
        return None
    offset = line.intercept
    if offset.low <= 0 <= offset.high or abs(offset.value) <= MIN_SHARE * abs(mean):
        return None
    text = (
        f"The {pairs.name} increment has an offset of {rounded(offset.value)} {pairs.unit}"
        f" ({rounded(offset.low)} to {rounded(offset.high)}) that does not follow {pairs.tracer},"
        f" which is {percent(offset.value / mean)} of its mean."
    )
    if mean > 0 and line.slope.low > 0:
        ratio = mean / pairs.x.mean() / line.slope.value
        text += f" The ratio of sums is therefore {above_or_below(ratio)} the slope."
    text += " Check the analysers' zeros, and look for a source near either site."
    if pairs.has_intercept:
        text += " A constant offset does not change the slope."
    elif pairs.tracer == "NOx":
        text += " The method slope is free of a constant offset."
    return Caution("offset", pairs.name, text)


def changing_offset(pairs: Pairs) -> Caution | None:
    """Report a step or a drift in the intercept, unless a change of the slope fits better.

    A change of the slope is what a change of the fleet looks like, and has a caution of its own.
    """
    line, x = pairs.line, pairs.x
    first = max(
        int(np.searchsorted(pairs.start_ms, pairs.start_ms[0] + _MIN_SIDE_MS)), _MIN_SIDE_INTERVALS
    )
    last = min(
        int(np.searchsorted(pairs.start_ms, pairs.start_ms[-1] - _MIN_SIDE_MS, "right")),
        len(x) - _MIN_SIDE_INTERVALS,
    )
    if line is None or last <= first:
        return None
    residuals = pairs.y - line.intercept.value - line.slope.value * x
    elapsed = (pairs.start_ms - pairs.start_ms[0]) / pairs.span_ms
    step = _best_start(np.ones(len(x)), x, residuals, slice(first, last))
    drift = _best_start(elapsed, x, residuals, slice(0, 1))
    slope_step = _best_start(x, x, residuals, slice(first, last))
    slope_drift = _best_start(elapsed * x, x, residuals, slice(0, 1))
    best = max(step, drift, slope_step, slope_drift)
    traffic = max(abs(float(pairs.y.mean())), abs(line.slope.value * float(x.mean())))
    if best not in (step, drift) or not abs(best.size) > MIN_SHARE * traffic > 0:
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
        f"On about {date_of(time_ms)} the offset between the sites' {pairs.name} changes by"
        f" {change}. Look for a service or a change of zero at either site, and correct it or"
        " analyse the two parts apart."
    )
    return Caution("offset_step", pairs.name, text, time_ms=time_ms)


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
    _, day_starts, counts = np.unique(days, return_index=True, return_counts=True)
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
