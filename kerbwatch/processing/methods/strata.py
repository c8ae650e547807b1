"""A method's fleet factors in each fifth of the intervals, by some condition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbwatch.model.methods import METHODS
from kerbwatch.model.results import Detail, Factor
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame
from kerbwatch.processing.methods.dispatch import run_method

_FIFTHS = 5
_TRACERS = ("nox", "co2", "co")


class Stratum(NamedTuple):
    mean: float  # of the condition
    factor: Factor


def by_fifths(
    campaign: Campaign,
    method: str,
    names: Sequence[str],
    values: Floats,
    weights: Floats | None = None,
) -> list[Stratum]:
    """Of the intervals in the wind sector. A fifth whose factor is withheld is left out."""
    rows = np.flatnonzero(campaign.in_sector & np.isfinite(values))
    if not (len(rows) and np.ptp(values[rows])):
        return []
    increments = campaign.differences
    kept = {
        name: increments.column(name) for name in (*names, *_TRACERS) if name in increments.columns
    }
    few = replace(campaign, increments=Frame(increments.start_ms, kept), expected=frozenset())
    strata = []
    for own in np.array_split(rows[np.argsort(values[rows], kind="stable")], _FIFTHS):
        part = replace(few, in_sector=np.isin(np.arange(len(values)), own), is_thorough=False)
        for factor in run_method(method, part).factors if len(own) else ():
            if factor.fleet == "all" and factor.quantity in names:
                used = own[np.isfinite(increments.column(factor.quantity)[own])]
                mean = np.average(values[used], weights=None if weights is None else weights[used])
                strata.append(Stratum(float(mean), factor))
    return strata


def by_heavy_share(campaign: Campaign, names: Sequence[str]) -> list[Stratum]:
    """One NOx factor for the fleet would hide what is looked for, so the tracer needs two."""
    settings, vehicles = campaign.settings, campaign.counts.sum(axis=1)
    methods = [
        method
        for method in METHODS.values()
        if method.name in settings.methods and method.subtracts_background
    ]
    usable = [method.name for method in methods if not method.nox_factors]
    by_class = [method.name for method in methods if "class" in method.nox_factors]
    if by_class and settings.ef_nox_by_class_g_km:
        usable = by_class
        campaign = replace(campaign, settings=replace(settings, ef_nox_g_km=None))
    share = campaign.counts[:, 1] / np.where(vehicles > 0, vehicles, np.nan)
    return by_fifths(campaign, usable[0], names, share, vehicles) if usable else []


def of_subsets(details: Sequence[Detail], name: str) -> dict[str, list[Stratum]]:
    """The fifths that `single-site` makes by itself."""
    found: dict[str, list[Stratum]] = {}
    for one in (d for d in details if d.name == "subset" and d.about["quantity"] == name):
        variable, values = one.about["variable"], one.values
        if {variable, "value", "low", "high"} <= values.keys():
            ends = float(values["value"]), float(values["low"]), float(values["high"])
            factor = Factor(
                "single-site", name, "all", str(values["unit"]), *ends, int(values["n"])
            )
            found.setdefault(variable, []).append(Stratum(float(values[variable]), factor))
    return found
