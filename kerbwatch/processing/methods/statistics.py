"""The descriptive statistics of Wang et al. (2009) and Krecl et al. (2017).

Each detail has a `place`: `kerbside`, `background`, `increment`, or `street` for the counts. Only
increments are limited to the wind sector. With `both_sides`, the kerbside is the downwind site and
the background the upwind one, so all three are limited to the two sectors. Public holidays count as
Sundays.

With four weeks or more, the interval of weekdays against weekends comes from resampling whole
weeks. With fewer, and for `before_after`, the two means are resampled apart. A group of under four
days gets no verdict. `before_after` splits at `split`, or else in the middle. Its `difference` is
before minus after, so a fall is positive, whereas in the method `change` it is negative.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from kerbwatch.model.sizes import channel_diameter, is_size_class
from kerbwatch.model.time import format_iso
from kerbwatch.processing import bootstrap, calendar_blocks
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.local_times import slot_tags
from kerbwatch.processing.methods.outcome import Outcome, columns_with_data, correlation
from kerbwatch.processing.sizes.spectra import on_commonest_range

_TRAFFIC = ("traffic", "ldv", "hdv")
_MIN_WEEKS = 4  # to resample; fewer give an interval that is needlessly wide
_MIN_DAYS = 4  # in each group, for a verdict: a single weekend may only have had other weather
_SIGNIFICANCE = 0.05
# The `note` of each comparison of two periods.
BEFORE_AFTER_NOTE = (
    "the difference is before minus after, so a fall is positive; it is unadjusted for weather,"
    " season and trend, which --method change allows for"
)


class _Groups(NamedTuple):
    """Two groups of intervals to compare."""

    labels: tuple[str, str]
    is_first: Mask
    recurs_weekly: bool = False


def statistics(campaign: Campaign) -> Outcome:
    """Describe each site, the increments and the traffic. The results are details, not factors.

    Each quantity gets a summary, its diurnal cycle, and comparisons of weekdays with weekends and
    of one period with another. The kerbside and the increments also get correlations.
    """
    outcome = Outcome("statistics", campaign.declared)
    kerbside, background = campaign.by_role
    has_background = bool(columns_with_data(campaign.background))
    traffic = {name: campaign.ambient.column(name) for name in _TRAFFIC}
    frames = {
        "kerbside": on_commonest_range(kerbside if has_background else campaign.site),
        "background": on_commonest_range(background),
        "increment": campaign.differences.where(campaign.in_sector),
        "street": Frame(campaign.start_ms, traffic),
    }
    if campaign.settings.selects_times:
        frames = {place: frame.where(campaign.is_selected) for place, frame in frames.items()}
    day_types = _Groups(("weekday", "weekend"), campaign.local.day_type == 0, recurs_weekly=True)
    split_ms = _split_time_ms(campaign)
    for place, frame in frames.items():
        names = [name for name in columns_with_data(frame) if not channel_diameter(name)]
        for name in names:
            about, values = {"place": place, "quantity": name}, frame.column(name)
            at_background = frames["background"].column(name) if place == "kerbside" else None
            _add_summary(outcome, about, values, at_background)
            if not is_size_class(name):
                _add_diurnal_cycle(outcome, campaign, about, values)
            _add_comparison(outcome, campaign, day_types, about, values)
            if split_ms is not None:
                periods = _Groups(("before", "after"), campaign.start_ms < split_ms)
                further = {"split": format_iso(split_ms), "note": BEFORE_AFTER_NOTE}
                _add_comparison(outcome, campaign, periods, about, values, **further)
        if place in ("kerbside", "increment"):
            _add_correlations(outcome, campaign, place, frame, names)
    return outcome


def _split_time_ms(campaign: Campaign) -> int | None:
    """Return the user's `split`, or else the middle of the kerbside's selected data, if any."""
    has_data = campaign.site.has_data() & campaign.is_selected
    if not np.any(has_data):
        return None
    times_ms = campaign.start_ms[has_data]
    return campaign.settings.split_ms or int(times_ms[len(times_ms) // 2])


def _add_summary(
    outcome: Outcome, about: dict[str, str], values: Floats, background: Floats | None
) -> None:
    """Add the mean, median, standard deviation and coefficient of variation.

    As in Wang et al., the ratio to the background is that of the two sites' means, each over its
    own valid intervals.
    """
    values = values[~np.isnan(values)]
    mean = values.mean()
    deviation = values.std(ddof=1) if len(values) > 1 else math.nan
    ratio = math.nan
    if background is not None:
        background = background[~np.isnan(background)]
        if background.sum() > 0:
            ratio = mean / background.mean()
    outcome.add_detail(
        "summary",
        about,
        n=len(values),
        mean=mean,
        median=np.median(values),
        sd=deviation,
        cov=deviation / mean if mean > 0 else math.nan,
        unit=outcome.concentration_unit(about["quantity"]),
        ratio_to_background=ratio,
    )


def _add_diurnal_cycle(
    outcome: Outcome, campaign: Campaign, about: dict[str, str], values: Floats
) -> None:
    """Add the mean of each local hour of each day type, with its 95 % interval if it has one."""
    is_known, local = ~np.isnan(values), campaign.local
    cycle = calendar_blocks.means_by_slot(
        values[is_known], local.slots[is_known], local.day[is_known]
    )
    unit = outcome.concentration_unit(about["quantity"])
    for slot, n, mean, half_width in zip(*(column.tolist() for column in cycle), strict=True):
        estimate = Estimate(mean, mean - half_width, mean + half_width)
        tags = about | slot_tags(slot)
        outcome.add_detail("diurnal_cycle", tags, **estimate._asdict(), unit=unit, n=n)


def _add_comparison(
    outcome: Outcome,
    campaign: Campaign,
    groups: _Groups,
    about: dict[str, str],
    values: Floats,
    **further_values: str,
) -> None:
    """Compare two groups of intervals, by the difference of their means and by a U test.

    Mann and Whitney's `p` takes the intervals as independent. The 95 % interval of the difference
    and `p_difference` allow for their autocorrelation, and the verdict follows those two.
    """
    from scipy.stats import mannwhitneyu  # imported late, because it takes much memory

    is_known = ~np.isnan(values)
    values, is_first = values[is_known], groups.is_first[is_known]
    first, second = values[is_first], values[~is_first]
    if min(len(first), len(second)) < campaign.analysis.min_intervals:
        return
    days = campaign.local.day[is_known]
    weeks = calendar_blocks.week_numbers(days)
    whole_weeks = len(np.intersect1d(weeks[is_first], weeks[~is_first]))
    if groups.recurs_weekly and whole_weeks >= _MIN_WEEKS:
        difference = calendar_blocks.difference_by_weeks(values, is_first, weeks)
        blocks = len(np.unique(weeks))
    else:
        difference = _difference_of_separate_means(first, second)
        blocks = bootstrap.block_count(min(len(first), len(second)))
    # The means of a constant differ by rounding alone.
    p_difference = bootstrap.p_value(difference, blocks) if np.ptp(values) else 1.0
    test = mannwhitneyu(first, second)
    fewest_days = min(len(np.unique(days[is_first])), len(np.unique(days[~is_first])))
    first_label, second_label = groups.labels
    higher = first_label if difference.value > 0 else second_label
    results = {
        first_label: first.mean(),
        second_label: second.mean(),
        "unit": outcome.concentration_unit(about["quantity"]),
        "difference": difference.value,
        "low": difference.low,
        "high": difference.high,
        "p_difference": p_difference,
        f"n_{first_label}": len(first),
        f"n_{second_label}": len(second),
        "u": test.statistic,
        "p": test.pvalue,
        **further_values,
        "verdict": _verdict(higher, p_difference, test.pvalue, fewest_days),
    }
    outcome.add_detail(f"{first_label}_{second_label}", about, **results)


def _difference_of_separate_means(first: Floats, second: Floats) -> Estimate:
    """Subtract two means that are resampled apart. Their half-widths add in squares."""
    first_mean, second_mean = bootstrap.mean(first), bootstrap.mean(second)
    difference = first_mean.value - second_mean.value
    half_width = math.hypot(first_mean.half_width, second_mean.half_width)
    return Estimate(difference, difference - half_width, difference + half_width)


def _verdict(higher: str, p_difference: float, p_of_u: float, fewest_days: int) -> str:
    """Say in words what a comparison shows, and why the U test disagrees if it does."""
    if fewest_days < _MIN_DAYS:
        return f"too few days to tell; each group needs {_MIN_DAYS}"
    if p_difference < _SIGNIFICANCE:
        if p_of_u < _SIGNIFICANCE:
            return f"{higher} higher"
        return f"{higher} higher; the U test compares ranks, not means"
    if p_of_u < _SIGNIFICANCE:
        return "no clear difference; the U test takes intervals as independent"
    return "no clear difference"


def _add_correlations(
    outcome: Outcome, campaign: Campaign, place: str, frame: Frame, names: list[str]
) -> None:
    """Add Pearson's r of each pair of totals, and of each size channel with NOx and the traffic."""
    columns = {**frame.columns, "traffic": campaign.ambient.column("traffic")}

    def add(kind: str, name: str, other: str) -> None:
        r, n = correlation(columns[name], columns[other])
        if n >= campaign.analysis.min_intervals and not math.isnan(r):
            outcome.add_detail(kind, {"place": place, "quantity": name, "against": other}, r=r, n=n)

    totals = [name for name in (*names, "traffic") if not is_size_class(name)]
    for name, other in combinations(totals, 2):
        add("correlation", name, other)
    for channel in filter(channel_diameter, columns_with_data(frame)):
        for other in ("nox", "traffic"):
            if other in totals:
                add("channel_correlation", channel, other)
