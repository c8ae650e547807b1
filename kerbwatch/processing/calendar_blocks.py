"""95 % intervals from blocks of whole days or weeks, for results that follow the calendar.

The blocks of `bootstrap` hold equal numbers of values. They would take the daily or the weekly
cycle itself for scatter.

Weather makes neighbouring days alike, and a short record cannot measure by how much. So blocks of L
days are taken to correlate by r = 0.5 / √L. The 0.5 was chosen on hourly records from London and
Stockholm. In a long record the seasons count as spread, so a daily cycle's band shows the
uncertainty of its level, and its shape is better known than the band suggests.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.frame import Floats, Mask, Times

_MIN_DAYS = 3  # with two, Student's t is 12.7 and a band says nothing
# Weather makes neighbouring days alike. Blocks of L days are taken to correlate by this over √L,
# which was chosen on hourly records from London and Stockholm. A short record cannot measure it.
_DAY_TO_DAY_CORRELATION = 0.5


class SlotMeans(NamedTuple):
    """The mean of each slot that has values, such as 08:00 on Saturdays."""

    slots: Times
    n: Times
    means: Floats
    half_widths: Floats  # of the 95 % interval; NaN for a slot with fewer than three days


def means_by_slot(values: Floats, slots: Times, days: Times) -> SlotMeans:
    """Average the values of each slot, with an interval from the spread between its days.

    A slot's days are cut into k consecutive blocks, as many as `bootstrap` would make. If block b
    moves the mean by e_b, and neighbouring blocks correlate by r, the half-width is

        t(k−1) × √(k/(k−1) × Σ e_b²) × √((1 + r) / (1 − r))
    """
    found, slot_index, n = np.unique(slots, return_inverse=True, return_counts=True)
    means = np.bincount(slot_index, values) / n

    # These two tables have a row for each slot and a column for each day.
    day_index = days - days.min()
    shape = len(found), int(day_index.max()) + 1
    cells = np.ravel_multi_index((slot_index, day_index), shape)
    has_day = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) > 0
    days_so_far = has_day.cumsum(axis=1)

    day_counts = days_so_far[:, -1]
    blocks = np.array([min(count, bootstrap.block_count(count)) for count in day_counts.tolist()])
    block = (days_so_far.ravel()[cells] - 1) * blocks[slot_index] // day_counts[slot_index]
    influences = np.zeros((len(found), blocks.max()))
    np.add.at(influences, (slot_index, block), (values - means[slot_index]) / n[slot_index])

    span_days = shape[1] - has_day[:, ::-1].argmax(axis=1) - has_day.argmax(axis=1)
    r = _DAY_TO_DAY_CORRELATION / np.sqrt(span_days / blocks)
    degrees = np.where(day_counts >= _MIN_DAYS, blocks - 1, np.nan)
    variances = blocks / degrees * (influences**2).sum(axis=1) * (1 + r) / (1 - r)
    return SlotMeans(found, n, means, stdtrit(degrees, 0.975) * np.sqrt(variances))


def week_numbers(days: Times) -> Times:
    """Number the weeks, Monday to Sunday, of ascending days as `date.toordinal` counts them.

    A first or last week of up to three days joins its neighbour.
    """
    since_monday = days - 1  # the first ordinal day was a Monday
    first, last = (since_monday[0] + 3) // 7, (since_monday[-1] - 3) // 7
    return np.asarray(np.clip(since_monday // 7, first, last))


def difference_by_weeks(values: Floats, is_first: Mask, weeks: Times) -> Estimate:
    """Estimate one group's mean less the other's, by resampling whole weeks.

    Both groups of a week are drawn together, so that the weather and season which they share
    cancel.
    """
    first, second = values[is_first], values[~is_first]
    influences = np.where(
        is_first, (values - first.mean()) / len(first), (second.mean() - values) / len(second)
    )
    _, starts = np.unique(weeks, return_index=True)
    difference = np.array([first.mean() - second.mean()])
    return bootstrap.from_influences(difference, np.add.reduceat(influences, starts)[None])[0]
