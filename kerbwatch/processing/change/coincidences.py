"""What happened to the instruments at about the time of a change."""

from collections.abc import Iterator

import numpy as np

from kerbwatch.model.quantities import is_from_sizer, unit_of
from kerbwatch.model.time import DAY_MS
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.cautions.offsets import changing_offset
from kerbwatch.processing.cautions.pairs import Pairs, date_of, rounded
from kerbwatch.processing.change.dates import Step
from kerbwatch.processing.change.series import Series
from kerbwatch.processing.change.weeks import WEEK_MS, Weeks

_NEAR_MS = WEEK_MS
_MAX_REACH_MS = 8 * WEEK_MS  # from a date that was searched for, however uncertain that is
_OFFSET_SPAN_MS = 4 * WEEK_MS  # on each side, in which the offset is looked at


def coincidences(campaign: Campaign, series: Series, weeks: Weeks, step: Step) -> list[str]:
    """Describe each event within a week of the date, or within the interval of a found date."""
    earliest_ms, latest_ms = step.between_ms or (step.time_ms, step.time_ms)
    from_ms = max(min(earliest_ms, step.time_ms - _NEAR_MS), step.time_ms - _MAX_REACH_MS)
    to_ms = min(max(latest_ms, step.time_ms + _NEAR_MS), step.time_ms + _MAX_REACH_MS)
    found = [
        *_events(campaign, series),
        *_offset_steps(campaign, series.quantity, step.time_ms),
        *_ends_of_gaps(weeks),
    ]
    return [
        f"on {date_of(time_ms)} {text}"
        for time_ms, text in sorted(set(found))
        if from_ms <= time_ms <= to_ms
    ]


def _events(campaign: Campaign, series: Series) -> Iterator[tuple[int, str]]:
    names = {series.quantity, "pn_sizer" if is_from_sizer(series.quantity) else series.quantity}
    if series.of == "ratio":
        names.add("nox")
    uses_background = series.of != "kerbside" and not series.is_slope
    for event in campaign.events:
        is_of_quantity = not event.quantities or names.intersection(event.quantities)
        if is_of_quantity and (event.role == "kerbside" or uses_background):
            yield event.time_ms, event.text


def _offset_steps(campaign: Campaign, name: str, time_ms: int) -> Iterator[tuple[int, str]]:
    """Yield the step that the cautions find in the offset between the sites, if they find one."""
    if name in ("nox", "no", "no2"):
        return
    rows = campaign.site.rows_between(time_ms - _OFFSET_SPAN_MS, time_ms + _OFFSET_SPAN_MS)
    nox, values = (campaign.differences.column(own)[rows] for own in ("nox", name))
    used = np.isfinite(nox + values) & campaign.in_sector[rows]
    if not used.any():
        return
    pairs = Pairs(
        name=name,
        unit=unit_of(name, campaign.declared),
        tracer="NOx",
        x=nox[used],
        y=values[used],
        start_ms=campaign.start_ms[rows][used],
        interval_ms=campaign.analysis.interval_ms,
        has_intercept=False,
    )
    caution = changing_offset(pairs)
    if caution and caution.time_ms is not None:
        yield caution.time_ms, f"the offset between the sites' {name} steps (caution offset_step)"


def _ends_of_gaps(weeks: Weeks) -> Iterator[tuple[int, str]]:
    """An instrument that was away for two weeks may have been serviced or exchanged."""
    gaps_ms = np.diff(weeks.hours_ms)
    for row in np.flatnonzero(gaps_ms > 2 * WEEK_MS).tolist():
        days = rounded(gaps_ms[row] / DAY_MS)
        yield int(weeks.hours_ms[row]), f"a gap of {days} days begins"
        yield int(weeks.hours_ms[row + 1]), f"a gap of {days} days ends"
