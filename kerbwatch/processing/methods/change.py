"""Whether a concentration, an increment or a ratio to NOx changed, apart from the weather."""

from collections.abc import Callable

import numpy as np

from kerbwatch.model.progress import track
from kerbwatch.model.time import DAY_MS, date_for_reader
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.change import dates
from kerbwatch.processing.change.evidence import FittedSeries, add_evidence
from kerbwatch.processing.change.series import Hours, Series, series_of
from kerbwatch.processing.change.steps import WeeklyModel, weeks_at_zero
from kerbwatch.processing.change.terms import model_terms
from kerbwatch.processing.change.verdicts import verdict_on
from kerbwatch.processing.change.weeks import Weeks, adjusted_weeks
from kerbwatch.processing.methods.outcome import Outcome

_A_MONDAY_MS = 4 * DAY_MS  # 5 January 1970
_MAX_SHARE_NOT_POSITIVE = 0.1  # of the weeks
# A small increment with an instrument's offset in it exceeds this. The model takes the weather to
# multiply the level, and so turns an offset that follows the temperature into false steps.
_MAX_HELD_OUT_ERROR_PERCENT = 100
_MODEL_FAILS = (
    "the model misses the weekly means by more than their own level, so a change in per cent"
    " could be false"
)


def change(campaign: Campaign, is_wanted: Callable[[Series], bool] = lambda _: True) -> Outcome:
    """Test each series for a step at the campaign's split, or search it for the dates of steps.

        value = level(week) × exp(f(wind, temperature, humidity, hour, day))
        log level = constant + step + trend + season + slow wander + noise

    The first line follows Carslaw and Taylor (2009). The change is 100 × (exp(step) − 1) per cent.
    The details have a row for each week and placebo date only if hourly results are wanted.
    """
    outcome, split_ms = Outcome("change", campaign.declared), campaign.settings.split_ms
    if not len(campaign.start_ms):
        return outcome
    hours = Hours(campaign.start_ms)
    terms = model_terms(campaign, hours, split_ms)
    reasons: dict[str, dict[str, list[str]]] = {}  # by quantity, the series that have each reason

    def withhold(series: Series, reason: str) -> None:
        reasons.setdefault(series.quantity, {}).setdefault(reason, []).append(series.of)

    wanted = [series for series in series_of(campaign, hours) if is_wanted(series)]
    for series in track(wanted, "Testing for changes"):
        weeks = adjusted_weeks(series, terms, hours.start_ms, split_ms or _A_MONDAY_MS)
        reason = _reason_to_withhold(campaign, weeks)
        if reason or weeks is None:
            withhold(series, reason)
            continue
        model = WeeklyModel(weeks)
        steps = [dates.step_at(weeks, model, split_ms)] if split_ms else dates.search(weeks, model)
        fit = FittedSeries(series, weeks, model, steps)
        if fit.held_out_error_percent > _MAX_HELD_OUT_ERROR_PERCENT:
            withhold(series, _MODEL_FAILS)
            continue
        outcome.changes += [verdict_on(campaign, fit, step, terms.names) for step in steps]
        add_evidence(outcome, fit, with_series=campaign.wants_hourly_results)
    for name, own in reasons.items():
        outcome.withhold([name], "; ".join(f"{', '.join(of)}: {why}" for why, of in own.items()))
    return outcome


def _reason_to_withhold(campaign: Campaign, weeks: Weeks | None) -> str:
    if campaign.analysis.interval_ms > DAY_MS:
        return "a test for change needs intervals of a day or less"
    split_ms, count = campaign.settings.split_ms, 0 if weeks is None else len(weeks.n)
    least = dates.MIN_WEEKS if split_ms else dates.MIN_WEEKS_TO_SEARCH
    if weeks is None or count < least:
        return f"the record cannot tell a change from the weather in under {least} weeks with data"
    if split_ms and not weeks.start_ms[0] < split_ms <= weeks.start_ms[-1]:
        return "there is no week with data on one side of the date"
    not_positive = int(np.sum(weeks.adjusted <= 0))
    if not_positive > _MAX_SHARE_NOT_POSITIVE * count:
        return (
            f"it is not above zero in {not_positive} of {count} weeks, so per cent has no meaning"
        )
    at_zero_ms = weeks_at_zero(weeks)
    if len(at_zero_ms):
        first_day = date_for_reader(int(at_zero_ms[0]), campaign.calendar.zone)
        return (
            f"after the adjustment for the weather it is at zero or below from {first_day}, so per"
            " cent has no meaning. Leave those weeks out to test the rest"
        )
    return ""
