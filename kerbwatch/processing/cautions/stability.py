"""Checks that a factor is the same throughout the data that it comes from."""

import math

import numpy as np

from kerbwatch.model.results import Caution
from kerbwatch.model.time import DAY_MS, HOUR_MS, format_date
from kerbwatch.processing import bootstrap
from kerbwatch.processing.cautions.pairs import Pairs, above_or_below, percent
from kerbwatch.processing.frame import Floats

_FEW_HOURS = 3
_MIN_HOURS = 6
_MIN_PART_INTERVALS = 20
_CURVED_RATIO = 4  # the daily change of the fleet alone can make one slope twice the other
_QUADRANTS = ("north", "east", "south", "west")
# Parts differ if they are this many times their combined 95 % half-widths apart.
_CLEARLY = 1.5


def few_hours(pairs: Pairs) -> Caution | None:
    """Report a factor from under six hours, or one that three hours move by over a fifth."""
    hours = len(pairs.x) * pairs.interval_ms / HOUR_MS
    if hours < _MIN_HOURS:
        text = (
            f"The {pairs.name} factor rests on only {hours:.2g} hours. It holds for those hours'"
            " traffic, and its interval may be too narrow. Use a longer period."
        )
        return Caution("few_hours", pairs.name, text)
    whole = pairs.value
    hour_of_row = np.cumsum(np.diff(pairs.start_ms // HOUR_MS, prepend=-1) > 0) - 1
    if not abs(whole) > 0 or hour_of_row[-1] + 1 < 4 * _FEW_HOURS:
        return None
    x, y = pairs.x, pairs.y
    if pairs.has_intercept:
        x, y = x - x.mean(), y - y.mean()
    by_hour = np.abs(np.bincount(hour_of_row, (y - whole * x) * (x if pairs.has_intercept else 1)))
    is_kept = np.ones(len(by_hour), np.bool_)
    is_kept[np.argpartition(by_hour, -_FEW_HOURS)[-_FEW_HOURS:]] = False
    rest = pairs.part(is_kept[hour_of_row])
    shift = abs(whole - rest.value)
    # In noisy data any three hours move the factor, but not beyond the interval of the rest.
    if not (shift > 0.2 * abs(whole) and rest.estimate and shift > rest.estimate.half_width):
        return None
    largest_ms = int(pairs.start_ms[np.searchsorted(hour_of_row, by_hour.argmax())])
    text = (
        f"Three hours decide the {pairs.name} factor: without them it would be"
        f" {above_or_below(rest.value / whole)} this one. Look at the data of"
        f" {format_date(largest_ms)}, and exclude it if it is not traffic."
    )
    return Caution("few_hours", pairs.name, text)


def halves_differ(pairs: Pairs) -> Caution | None:
    """Report a factor that differs between the first and the second half of its intervals."""
    middle = len(pairs.x) // 2
    if middle < _MIN_PART_INTERVALS or pairs.span_ms < 2 * DAY_MS:  # or they would be day and night
        return None
    first, second = pairs.part(slice(middle)), pairs.part(slice(middle, None))
    limit = 0.25 if pairs.has_two_weeks else 0.6
    if not _differ(first, second, pairs, limit):
        return None
    time_ms = int(pairs.start_ms[middle])
    text = (
        f"In the second half of the data, from {format_date(time_ms)},"
        f" {_compare(pairs.name, second, first)} in the first. The one factor is a mean of unlike"
        " periods. Look for a change of season, fleet or instrument, and analyse the periods apart."
    )
    return Caution("halves_differ", pairs.name, text, time_ms=time_ms)


def wind_sectors_differ(pairs: Pairs, direction_deg: Floats, is_modelled: bool) -> Caution | None:
    """Report a factor that differs between those quadrants that bring a tenth of the tracer."""
    quadrants = np.floor((direction_deg + 45) / 90)  # 4 is north again
    quadrants[quadrants == len(_QUADRANTS)] = 0
    parts = {}
    for number, quadrant in enumerate(_QUADRANTS):
        rows = quadrants == number
        if np.count_nonzero(rows) < _MIN_PART_INTERVALS:
            continue
        part = pairs.part(rows)
        # A wind direction lasts for many hours, so a part must hold several such spells.
        days = np.count_nonzero(np.diff(part.start_ms // DAY_MS)) + 1
        if days >= 4 and part.x.sum() > pairs.x.sum() / 10 and not math.isnan(part.value):
            parts[quadrant] = part
    if len(parts) < 2:
        return None
    lowest, *_, highest = sorted(parts, key=lambda quadrant: parts[quadrant].value)
    # Even a good street model errs by a third in one sector or another.
    if not _differ(parts[lowest], parts[highest], pairs, 0.75 if is_modelled else 0.4):
        return None
    comparison = _compare(pairs.name, parts[highest], parts[lowest])
    text = (
        f"With wind from the {highest}, {comparison} with wind from the {lowest}. Another source"
        " may lie in one direction, or the dilution is not as assumed there. Choose a wind sector"
        " that brings the road's air alone."
    )
    return Caution("wind_sectors_differ", pairs.name, text)


def curved(pairs: Pairs) -> Caution | None:
    """Report a slope that differs fourfold between low and high values of the tracer."""
    is_low = pairs.x <= pairs.x.mean()
    if min(is_low.sum(), (~is_low).sum()) < _MIN_PART_INTERVALS or not pairs.has_two_weeks:
        return None
    low, high = pairs.part(is_low), pairs.part(~is_low)
    flatter, steeper = sorted((low.value, high.value))
    if not (flatter <= steeper / _CURVED_RATIO and _differ(low, high, pairs, 0.5)):
        return None
    text = (
        f"At high {pairs.tracer}, {_compare(pairs.name, high, low)} at low"
        f" {pairs.tracer}, so no straight line fits. The pollutant saturates or has another source."
        " Look at the scatter plot, and compare with the ratio of sums."
    )
    return Caution("curved", pairs.name, text)


def few_plumes(name: str, factors: Floats, fuel: Floats) -> Caution | None:
    """Report a factor of which three plumes give over half."""
    emitted = factors * fuel
    if len(emitted) < bootstrap.MIN_BLOCKS or emitted.sum() <= 0:
        return None
    share = np.sort(emitted)[-3:].sum() / emitted.sum()
    if share <= 0.5:
        return None
    text = (
        f"Three of the {len(emitted)} plumes hold {percent(share)} of the {name}, so the factor"
        " depends on which vehicles happened to pass. Measure for longer."
    )
    return Caution("few_plumes", name, text)


def _differ(one: Pairs, other: Pairs, whole: Pairs, limit: float) -> bool:
    """Whether two parts differ clearly, and by more than `limit` times the factor of the whole."""
    difference = abs(one.value - other.value)
    if not (difference > limit * abs(whole.value) > 0 and one.estimate and other.estimate):
        return False
    return difference > _CLEARLY * math.hypot(one.estimate.half_width, other.estimate.half_width)


def _compare(name: str, one: Pairs, other: Pairs) -> str:
    if one.value > 0 and other.value > 0:
        return f"the {name} factor is {above_or_below(one.value / other.value)} that"
    return f"the {name} factor is {'positive' if one.value > 0 else 'negative'}, unlike that"
