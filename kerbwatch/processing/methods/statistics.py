"""The descriptive statistics of Wang et al. (2009) and Krecl et al. (2017)."""

import math
from itertools import combinations

import numpy as np

from kerbwatch.model.sizes import channel_diameter, is_size_class
from kerbwatch.model.time import format_iso
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import Campaign, slot_tags
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.methods.outcome import Outcome, columns_with_data, correlation
from kerbwatch.processing.sizes.spectra import on_commonest_range

_TRAFFIC = ("traffic", "ldv", "hdv")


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
    is_weekday = campaign.local.day_type == 0
    split_ms = _split_time_ms(campaign)
    for place, frame in frames.items():
        names = [name for name in columns_with_data(frame) if not channel_diameter(name)]
        for name in names:
            about, values = {"place": place, "quantity": name}, frame.column(name)
            at_background = frames["background"].column(name) if place == "kerbside" else None
            _add_summary(outcome, about, values, at_background)
            if not is_size_class(name):
                _add_diurnal_cycle(outcome, campaign, about, values)
            _add_comparison(outcome, campaign, ("weekday", "weekend"), about, values, is_weekday)
            if split_ms is not None:
                is_before, split = campaign.start_ms < split_ms, format_iso(split_ms)
                _add_comparison(
                    outcome, campaign, ("before", "after"), about, values, is_before, split=split
                )
        if place in ("kerbside", "increment"):
            _add_correlations(outcome, campaign, place, frame, names)
    return outcome


def _split_time_ms(campaign: Campaign) -> int | None:
    """Return the user's `split`, or else the middle of the kerbside's data, if it has any."""
    has_data = np.isfinite(list(campaign.site.columns.values())).any(axis=0)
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
    """Add the mean of each local hour of each day type."""
    is_known = ~np.isnan(values)
    slots = campaign.local.slots[is_known]
    counts, sums = np.bincount(slots), np.bincount(slots, values[is_known])
    unit = outcome.concentration_unit(about["quantity"])
    for slot in np.flatnonzero(counts).tolist():
        n = counts[slot]
        tags = about | slot_tags(slot)
        outcome.add_detail("diurnal_cycle", tags, value=sums[slot] / n, unit=unit, n=n)


def _add_comparison(
    outcome: Outcome,
    campaign: Campaign,
    labels: tuple[str, str],
    about: dict[str, str],
    values: Floats,
    is_first: Mask,
    **further_values: str,
) -> None:
    """Compare two groups of intervals, by the difference of their means and by a U test.

    Mann and Whitney's p takes the intervals as independent. The 95 % interval of the difference
    allows for their autocorrelation.
    """
    from scipy.stats import mannwhitneyu  # imported late, because it takes much memory

    is_known = ~np.isnan(values)
    first, second = values[is_first & is_known], values[~is_first & is_known]
    if min(len(first), len(second)) < campaign.analysis.min_intervals:
        return
    first_mean, second_mean = bootstrap.mean(first), bootstrap.mean(second)
    difference = first_mean.value - second_mean.value
    half_width = math.hypot(first_mean.half_width, second_mean.half_width)
    test = mannwhitneyu(first, second)
    first_label, second_label = labels
    results = {
        first_label: first_mean.value,
        second_label: second_mean.value,
        "unit": outcome.concentration_unit(about["quantity"]),
        "difference": difference,
        "low": difference - half_width,
        "high": difference + half_width,
        f"n_{first_label}": len(first),
        f"n_{second_label}": len(second),
        "u": test.statistic,
        "p": test.pvalue,
    }
    outcome.add_detail(f"{first_label}_{second_label}", about, **results, **further_values)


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
