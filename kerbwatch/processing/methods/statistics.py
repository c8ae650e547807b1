"""The studies' descriptive statistics."""

import math
from itertools import combinations

import numpy as np

from kerbwatch.model.sizes import channel_diameter, is_size_class
from kerbwatch.model.time import iso
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import Campaign, slot_tags
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.methods.outcome import Outcome, correlation, present
from kerbwatch.processing.sizes.spectra import on_one_range

_TRAFFIC = ("traffic", "ldv", "hdv")


def statistics(campaign: Campaign) -> Outcome:
    outcome, start_ms = Outcome("statistics", campaign.declared), campaign.start_ms
    kerbside, background = campaign.by_role
    has_background = bool(present(campaign.background))
    frames = {
        "kerbside": on_one_range(kerbside if has_background else campaign.site),
        "background": on_one_range(background),
        "increment": campaign.differences.only(campaign.in_sector),
        "street": Frame(start_ms, {name: campaign.ambient.column(name) for name in _TRAFFIC}),
    }
    for place, frame in frames.items():
        names = [name for name in present(frame) if not channel_diameter(name)]
        for name in names:
            about, values = {"place": place, "quantity": name}, frame.column(name)
            far = frames["background"].column(name) if place == "kerbside" else values * np.nan
            _summary(outcome, about, values, far)
            if not is_size_class(name):
                _cycle(outcome, campaign, about, values)
            _compare(
                outcome, campaign, "weekday_weekend", about, values, campaign.local.day_type == 0
            )
            _periods(outcome, campaign, about, values)
        if place in ("kerbside", "increment"):
            _correlations(outcome, campaign, place, frame, names)
    return outcome


def _summary(outcome: Outcome, about: dict[str, str], values: Floats, far: Floats) -> None:
    """As Wang et al. do, the ratio is of the sites' means, each over its own intervals."""
    values, far = values[~np.isnan(values)], far[~np.isnan(far)]
    mean, deviation = values.mean(), values.std(ddof=1) if len(values) > 1 else math.nan
    outcome.add(
        "summary",
        about,
        n=len(values),
        mean=mean,
        median=np.median(values),
        sd=deviation,
        cov=deviation / mean if mean > 0 else math.nan,
        unit=outcome.concentration_unit(about["quantity"]),
        ratio_to_background=mean / far.mean() if far.sum() > 0 else math.nan,
    )


def _cycle(outcome: Outcome, campaign: Campaign, about: dict[str, str], values: Floats) -> None:
    is_known = ~np.isnan(values)
    slots = campaign.local.slots[is_known]
    counts, sums = np.bincount(slots), np.bincount(slots, values[is_known])
    for slot in np.flatnonzero(counts).tolist():
        when = slot_tags(slot)
        evidence = {"unit": outcome.concentration_unit(about["quantity"]), "n": counts[slot]}
        outcome.add("diurnal_cycle", about | when, value=sums[slot] / counts[slot], **evidence)


def _periods(outcome: Outcome, campaign: Campaign, about: dict[str, str], values: Floats) -> None:
    """Before the `split` against after it; without one, the two halves of the kerbside's data."""
    is_known = np.isfinite(list(campaign.site.columns.values())).any(axis=0)
    if np.any(is_known):
        times_ms = campaign.start_ms[is_known]
        split_ms = campaign.settings.split_ms or int(times_ms[len(times_ms) // 2])
        is_before = campaign.start_ms < split_ms
        _compare(outcome, campaign, "before_after", about, values, is_before, split=iso(split_ms))


def _compare(
    outcome: Outcome,
    campaign: Campaign,
    name: str,
    about: dict[str, str],
    values: Floats,
    is_first: Mask,
    **more: str,
) -> None:
    """Mann and Whitney's p takes intervals as independent. The difference's interval does not."""
    from scipy.stats import mannwhitneyu  # which takes much memory

    first, second = (values[side & ~np.isnan(values)] for side in (is_first, ~is_first))
    if min(len(first), len(second)) < campaign.analysis.min_intervals:
        return
    ours, theirs = bootstrap.mean(first), bootstrap.mean(second)
    difference, half = ours.value - theirs.value, math.hypot(ours.half_width, theirs.half_width)
    test, (former, latter) = mannwhitneyu(first, second), name.split("_")
    found = {
        former: ours.value,
        latter: theirs.value,
        "unit": outcome.concentration_unit(about["quantity"]),
    }
    found |= {"difference": difference, "low": difference - half, "high": difference + half}
    found |= {f"n_{former}": len(first), f"n_{latter}": len(second)}
    outcome.add(name, about, **found, u=test.statistic, p=test.pvalue, **more)


def _correlations(
    outcome: Outcome, campaign: Campaign, place: str, frame: Frame, names: list[str]
) -> None:
    columns = {**frame.columns, "traffic": campaign.ambient.column("traffic")}
    totals = [name for name in (*names, "traffic") if not is_size_class(name)]
    channels = [name for name in present(frame) if channel_diameter(name)]
    pairs: dict[str, list[tuple[str, str]]] = {
        "correlation": list(combinations(totals, 2)),
        "channel_correlation": [
            (n, to) for n in channels for to in ("nox", "traffic") if to in totals
        ],
    }
    for kind, some in pairs.items():
        for name, other in some:
            r, n = correlation(columns[name], columns[other])
            if n >= campaign.analysis.min_intervals and not math.isnan(r):
                outcome.add(kind, {"place": place, "quantity": name, "against": other}, r=r, n=n)
