"""Factors by year, season, hour or another grouping of a campaign's intervals.

Each method runs again on each group, as if the data had only those intervals. Winter is December to
February in either hemisphere. Wind sectors are 45° wide, and bands of temperature 5 °C.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbwatch.model.calendar import DAY_TYPES
from kerbwatch.model.progress import track
from kerbwatch.model.results import Caution, Factor, Withheld
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask, Times
from kerbwatch.processing.local_times import DAY_OF_1970
from kerbwatch.processing.methods.dispatch import run_method
from kerbwatch.processing.road_surface import ROAD_STATES, road_states

_SEASONS = ("winter", "spring", "summer", "autumn")  # of the north, from December
_WIND_SECTORS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_TEMPERATURE_CLASS_C = 5


class PeriodFactors(NamedTuple):
    """What the methods found in one group of intervals."""

    by: str
    period: str
    factors: list[Factor]
    withheld: list[Withheld]
    cautions: dict[str, list[Caution]]  # by method


def factors_by(campaign: Campaign, by: str) -> Iterator[PeriodFactors]:
    """Run each chosen method on each group, as if the campaign had only those intervals."""
    settings = replace(campaign.settings, pmf=campaign.settings.pmf.for_factors_alone())
    campaign = replace(campaign, settings=settings)
    for period, rows in groups(campaign, by):
        part = campaign.select(rows, wants_hourly_results=False)
        methods = [
            method.name for method in campaign.settings.chosen_methods if method.gives_factors
        ]
        outcomes = [run_method(name, part) for name in methods]
        factors = [factor for outcome in outcomes for factor in outcome.factors]
        withheld = [one for outcome in outcomes for one in outcome.withheld]
        cautions = {outcome.method: outcome.cautions for outcome in outcomes}
        yield PeriodFactors(by, period, factors, withheld, cautions)


def groups(campaign: Campaign, by: str) -> Iterator[tuple[str, Mask]]:
    """Yield the label and the intervals of each group that has selected data, in their order."""
    numbers = _group_numbers(campaign, by)
    has_data = campaign.site.has_data()
    with_data = np.unique(numbers[has_data & campaign.in_sector & np.isfinite(numbers)])
    for number in track(with_data.tolist(), f"Factors by {by}"):
        yield _label(by, int(number)), numbers == number


def _group_numbers(campaign: Campaign, by: str) -> Floats | Times:
    if by == "wind-sector":
        return (campaign.ambient.column("wind_direction") + 22.5) % 360 // 45
    if by == "temperature":
        return campaign.ambient.column("temperature") // _TEMPERATURE_CLASS_C
    if by == "road":
        return road_states(campaign)
    local = campaign.local
    days = (local.day - DAY_OF_1970).astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)  # since January 1970
    return {
        "year": months // 12,
        "season": (months + 1) % 12 // 3,
        "month": months,
        "hour": local.hour,
        "day-type": local.day_type,
    }[by]


def _label(by: str, number: int) -> str:
    names = {
        "season": _SEASONS,
        "day-type": DAY_TYPES,
        "wind-sector": _WIND_SECTORS,
        "road": ROAD_STATES,
    }
    if by in names:
        return names[by][number]
    if by == "temperature":
        return f"{number * _TEMPERATURE_CLASS_C} to {(number + 1) * _TEMPERATURE_CLASS_C}"
    if by == "month":
        return f"{1970 + number // 12}-{number % 12 + 1:02}"
    return str(1970 + number) if by == "year" else f"{number:02}"
