"""A method's fleet factors in each quintile of some condition, for the report's figures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbwatch.model.methods import METHODS
from kerbwatch.model.results import Detail, Factor
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame
from kerbwatch.processing.methods.dispatch import run_method

_QUINTILES = 5
_TRACERS = ("nox", "co2", "co")


class Stratum(NamedTuple):
    """The factor of one quintile, with the mean of the condition in it."""

    mean: float
    factor: Factor


def by_quintile(
    campaign: Campaign,
    method: str,
    names: Sequence[str],
    values: Floats,
    weights: Floats | None = None,
) -> list[Stratum]:
    """Run a two-site method on each quintile by `values` of the intervals in the wind sector.

    `weights` are for the mean of `values`. A quintile whose factor is withheld is left out.
    """
    rows = np.flatnonzero(campaign.in_sector & np.isfinite(values))
    if not (len(rows) and np.ptp(values[rows])):
        return []
    # The method runs five times, so it is given only the columns that it needs.
    increments = campaign.differences
    needed = (*names, *_TRACERS, *METHODS[method].background_needs)
    columns = {name: increments.column(name) for name in needed if name in increments.columns}
    reduced = replace(
        campaign,
        increments=Frame(increments.start_ms, columns),
        expected=frozenset(),
        wants_hourly_results=False,
    )
    strata = []
    for quintile in np.array_split(rows[np.argsort(values[rows], kind="stable")], _QUINTILES):
        if not len(quintile):
            continue
        part = replace(reduced, in_sector=np.isin(np.arange(len(values)), quintile))
        for factor in run_method(method, part).factors:
            if factor.fleet == "all" and factor.quantity in names:
                used = quintile[np.isfinite(increments.column(factor.quantity)[quintile])]
                mean = np.average(values[used], weights=None if weights is None else weights[used])
                strata.append(Stratum(float(mean), factor))
    return strata


def by_heavy_share(campaign: Campaign, names: Sequence[str]) -> list[Stratum]:
    """Return fleet factors for each quintile of the share of heavy vehicles.

    One NOx factor for the whole fleet would hide the very dependence that is looked for. So this
    uses a chosen method that has NOx factors by class, or else one that needs none.
    """
    settings = campaign.settings
    methods = [
        method
        for method in METHODS.values()
        if method.name in settings.methods and method.subtracts_background
    ]
    with_class_factors = [method for method in methods if "class" in method.nox_factors]
    without_nox_factors = [method for method in methods if not method.nox_factors]
    if with_class_factors and settings.ef_nox_by_class_g_km:
        method = with_class_factors[0]
        by_class_only = replace(settings, ef_nox_g_km=None, ef_nox_by_date_g_km=())
        campaign = replace(campaign, settings=by_class_only)
    elif without_nox_factors:
        method = without_nox_factors[0]
    else:
        return []
    vehicles = campaign.counts.sum(axis=1)
    heavy_share = campaign.counts[:, 1] / np.where(vehicles > 0, vehicles, np.nan)
    return by_quintile(campaign, method.name, names, heavy_share, vehicles)


def from_subset_details(details: Sequence[Detail], name: str) -> dict[str, list[Stratum]]:
    """Return, by condition, one quantity's strata from the `subset` details of a method.

    Each detail must have the name of its method in the tag `method`, as in a report.
    """
    strata: dict[str, list[Stratum]] = {}
    for subset in details:
        if subset.name != "subset" or subset.about["quantity"] != name:
            continue
        variable, values = subset.about["variable"], subset.values
        if {variable, "value", "low", "high"} <= values.keys():
            factor = Factor(
                method=subset.about["method"],
                quantity=name,
                fleet="all",
                unit=str(values["unit"]),
                value=float(values["value"]),
                low=float(values["low"]),
                high=float(values["high"]),
                n=int(values["n"]),
            )
            strata.setdefault(variable, []).append(Stratum(float(values[variable]), factor))
    return strata
