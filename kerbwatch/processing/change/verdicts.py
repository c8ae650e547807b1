"""Puts a tested step into numbers and sentences.

`before` and `after` are the level at the date without and with the change, in the record's average
weather and season. `detectable_percent` is the fall that the record would show four times in five.
`percent_without_trend` is the difference of the adjusted means, with the trend left in, and is the
figure to read for a measure that acts gradually. After a search, `at_low` and `at_high` are the 95
% interval of the date; if nothing is clear, the verdict is for the likeliest date. A real change
some weeks from the given date can give a verdict at that date, so a note says if a search finds
one.
"""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from kerbwatch.model.results import NO_CLEAR_CHANGE, Change
from kerbwatch.model.time import date_for_reader
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.change.coincidences import coincidences, gaps_near
from kerbwatch.processing.change.dates import MIN_WEEKS_TO_SEARCH, Step, search
from kerbwatch.processing.change.evidence import FittedSeries, as_percent, in_percent

_SUBJECTS = {
    "kerbside": "The kerbside's {}",
    "increment": "The {} increment",
    "ratio": "The ratio of {} to NOx",
}
_MAX_PLACEBO_SHARE = 0.2
_TREND_MATTERS_PERCENT = 10


def verdict_on(campaign: Campaign, fit: FittedSeries, step: Step, terms: list[str]) -> Change:
    """`terms` names what the hourly model adjusted for."""
    series, weeks = fit.series, fit.weeks
    percent, before = in_percent(step.size), fit.level_before(step)
    verdict = NO_CLEAR_CHANGE
    if step.is_clear:
        verdict = "fell" if percent.value < 0 else "rose"
    is_after = weeks.share_from(step.time_ms) > 0.5
    detectable = -as_percent(-step.detectable)
    without_trend = _percent_without_trend(fit, step)
    events = coincidences(campaign, series, step)

    subject, zone = _SUBJECTS[series.of].format(series.quantity), campaign.calendar.zone
    date, interval = _date(step.time_ms, zone), f"{percent.low:+.0f} to {percent.high:+.0f} %"
    if step.between_ms:
        date += f" ({' to '.join(_date(ms, zone) for ms in step.between_ms)})"
    if step.is_clear:
        about = "about " if step.between_ms else ""
        text = f"{subject} {verdict} by {abs(percent.value):.0f} % ({interval}) on {about}{date}."
        if events:
            text += f" An instrument may be the cause: {'; '.join(events)}."
    else:
        when = "at any date. The likeliest is" if step.between_ms else f"on {date}:"
        text = (
            f"{subject} shows no clear change {when} {percent.value:+.0f} % ({interval})."
            f" This record would probably have shown a fall of {detectable:.0f} % or more."
        )
    return Change(
        quantity=series.quantity,
        of=series.of,
        at_ms=step.time_ms,
        before=before,
        after=before * (1 + percent.value / 100),
        unit=series.unit,
        percent=percent.value,
        low=percent.low,
        high=percent.high,
        verdict=verdict,
        adjusted_for=[*terms, *(["season"] if fit.model.is_long else []), "trend"],
        detectable_percent=detectable,
        percent_without_trend=without_trend,
        weeks_before=int((~is_after).sum()),
        weeks_after=int(is_after.sum()),
        text=text,
        notes=list(_notes(fit, step, terms, without_trend, zone)),
        coincides_with=events,
        at_low_ms=step.between_ms[0] if step.between_ms else None,
        at_high_ms=step.between_ms[1] if step.between_ms else None,
    )


def _percent_without_trend(fit: FittedSeries, step: Step) -> float:
    """Compare the mean adjusted levels on the two sides, as far as the neighbouring steps."""
    passed = np.rint(sum(fit.shares))  # how many steps lie before each week
    position = fit.steps.index(step)
    before, after = (
        np.average(np.exp(fit.model.log_levels[rows]), weights=fit.weeks.weights[rows])
        for rows in (passed == position, passed == position + 1)
    )
    return float(100 * (after / before - 1))


def _notes(
    fit: FittedSeries, step: Step, terms: list[str], without_trend: float, zone: tzinfo
) -> Iterator[str]:
    if fit.series.of == "ratio":
        if step.is_clear:
            yield "A ratio cannot say whether the pollutant or NOx changed."
    elif not {"wind_speed", "wind_direction"} & set(terms):
        yield (
            "The answer is unadjusted for wind, for which there is too little data. A spell of"
            " other weather can pass for a change, or hide one."
        )
    if not fit.model.is_long:
        yield "A record of under 14 months cannot tell a change from the turn of the season."
    difference = abs(without_trend - as_percent(step.size.value))
    if step.between_ms is None and min(difference, abs(without_trend)) > _TREND_MATTERS_PERCENT:
        yield (
            f"The level was on average {abs(without_trend):.0f} %"
            f" {'lower' if without_trend < 0 else 'higher'} after the date than before. The verdict"
            " counts only a step at the date, and not a gradual change."
        )
    if step.is_clear:
        for start_ms, end_ms in gaps_near(fit.weeks, step):
            yield (
                f"There is no data from {_date(start_ms, zone)} to {_date(end_ms, zone)}. Ask"
                " whether the instrument was serviced or exchanged then."
            )
    if fit.false_alarms > max(1, _MAX_PLACEBO_SHARE * len(fit.placebos)):
        yield (
            f"The same test also finds a change at {fit.false_alarms} of {len(fit.placebos)} other"
            " dates. Something else may have changed, or the series varies unusually."
        )
    if step.between_ms is None and len(fit.weeks.n) >= MIN_WEEKS_TO_SEARCH:
        # A change at another date can make before and after differ, or pass for wander.
        found = [one for one in search(fit.weeks, fit.model) if one.is_clear]
        if found and not (step.is_clear and any(one.may_be_at(step.time_ms) for one in found)):
            sizes = " and ".join(
                f"{as_percent(one.size.value):+.0f} % at about {_date(one.time_ms, zone)}"
                for one in found
            )
            yield f"The date does not fit well: a search finds a change of {sizes}."


def _date(time_ms: int, zone: tzinfo) -> str:
    return date_for_reader(time_ms, zone).isoformat()
