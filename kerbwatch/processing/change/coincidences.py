"""What happened to the instruments at about the time of a change.

That is within a week of a given date, or within the interval of one that was found. It may be a
step in the offset between the sites, or in a station's store a flag, a correction or another serial
number. The nearest five are listed.
"""

from collections.abc import Iterator

import numpy as np

from kerbwatch.model.quantities import is_from_sizer, unit_of
from kerbwatch.model.time import WEEK_MS, format_date
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.cautions.offsets import changing_offset
from kerbwatch.processing.cautions.pairs import Pairs
from kerbwatch.processing.change.dates import Step
from kerbwatch.processing.change.series import Series
from kerbwatch.processing.change.weeks import Weeks

_MAX_EVENTS = 5
_NEAR_MS = WEEK_MS
_MAX_REACH_MS = 8 * WEEK_MS  # from a date that was searched for, however uncertain that is
_OFFSET_SPAN_MS = 4 * WEEK_MS  # on each side, in which the offset is looked at


def coincidences(campaign: Campaign, series: Series, step: Step) -> list[str]:
    """Describe the events that are near the date, but only the nearest few."""
    from_ms, to_ms = _near(step)
    events = {*_events(campaign, series), *_offset_steps(campaign, series.quantity, step.time_ms)}
    near = [event for event in events if from_ms <= event[0] <= to_ms]
    near.sort(key=lambda event: (abs(event[0] - step.time_ms), event))
    texts = [f"on {format_date(time_ms)} {text}" for time_ms, text in sorted(near[:_MAX_EVENTS])]
    return [*texts, f"and {len(near) - _MAX_EVENTS} more"] if len(near) > _MAX_EVENTS else texts


def gaps_near(weeks: Weeks, step: Step) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each gap of over two weeks that reaches near the date."""
    from_ms, to_ms = _near(step)
    for row in np.flatnonzero(np.diff(weeks.hours_ms) > 2 * WEEK_MS).tolist():
        start_ms, end_ms = weeks.hours_ms[row : row + 2].tolist()
        if start_ms <= to_ms and end_ms >= from_ms:
            yield start_ms, end_ms


def _near(step: Step) -> tuple[int, int]:
    """Return the week on each side of the date, or the interval of a date that was found."""
    earliest_ms, latest_ms = step.between_ms or (step.time_ms, step.time_ms)
    return (
        max(min(earliest_ms, step.time_ms - _NEAR_MS), step.time_ms - _MAX_REACH_MS),
        min(max(latest_ms, step.time_ms + _NEAR_MS), step.time_ms + _MAX_REACH_MS),
    )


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
        yield caution.time_ms, "the offset between the two sites' instruments changes"
