"""The carbon balance of single plumes, and how unequal the vehicles behind them are."""

import numpy as np

from kerbwatch.model.sizes import channel_diameter, in_size_order, is_size_class
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame
from kerbwatch.processing.methods.outcome import Outcome, emitted

_PERCENTILES = (10, 25, 50, 75, 90)
_WORST = 0.1
_RESAMPLES = 400


def plume(campaign: Campaign) -> Outcome:
    """E_i = Σ∫ΔC_i dt / Σ∫(ΔCO2 + ΔCO) dt × w_c over the plumes, whose number is `n`."""
    outcome, least = Outcome("plume", campaign.declared, per="kg"), campaign.analysis.min_intervals
    plumes = [one for hour in campaign.plumes for one in hour.plumes]
    if campaign.settings.sector:
        rows = np.searchsorted(campaign.start_ms, [one.time_ms for one in plumes], "right") - 1
        plumes = [one for one, row in zip(plumes, rows, strict=True) if campaign.in_sector[row]]
    _evidence(outcome, campaign, len(plumes))
    slow = (n for n in emitted(campaign, Frame(), "co2") if not channel_diameter(n))
    names = {n for n in slow if not is_size_class(n)}.union(*(one.per_kg for one in plumes))
    for name in sorted(names, key=in_size_order):
        own = [(one.per_kg[name], one.fuel_kg_s_m3) for one in plumes if name in one.per_kg]
        if len(own) < least:
            inputs = f"of {campaign.settings.least_plume_ppm:g} ppm, with it and co2 every 2 s"
            sector = ", in the wind sector" * bool(campaign.settings.sector)
            reason = f"too few plumes {inputs}{sector}: {len(own)}; {least} are needed"
            outcome.withhold([name], reason)
            continue
        factors, fuel = np.array(own).T
        outcome.give(name, "all", bootstrap.ratio_of_sums(factors * fuel, fuel), len(own))
        steps = zip(_PERCENTILES, np.percentile(factors, _PERCENTILES), strict=True)
        about, evidence = {"quantity": name}, {"unit": outcome.unit(name), "n": len(own)}
        percentiles = {f"p{percent}": value for percent, value in steps}
        outcome.add("distribution", about, mean=factors.mean(), **percentiles, **evidence)
        if bootstrap.mean(factors).low > 0:
            outcome.add("worst_tenth", about, **_share_of_the_worst(factors)._asdict(), n=len(own))
    return outcome


def _evidence(outcome: Outcome, campaign: Campaign, accepted: int) -> None:
    if hours := campaign.plumes:
        rejected = {why: sum(hour.rejected[why] for hour in hours) for why in hours[0].rejected}
        outcome.add("plumes", {}, accepted=accepted, **rejected)
    for name in sorted({name for hour in hours for name in hour.lags_s}):
        lags_s = [hour.lags_s[name] for hour in hours if name in hour.lags_s]
        spread = {"least": min(lags_s), "most": max(lags_s), "unit": "s", "n": len(lags_s)}
        outcome.add("lag", {"quantity": name}, value=np.median(lags_s), **spread)


def _share_of_the_worst(factors: Floats) -> bootstrap.Estimate:
    """Of all the emission, if each vehicle burnt as much fuel as any other."""
    order = np.argsort(-factors, kind="stable")
    weights = np.vstack((np.ones(len(factors)), bootstrap.draws(len(factors), _RESAMPLES)))[
        :, order
    ]
    room = _WORST * weights.sum(axis=1, keepdims=True) - (np.cumsum(weights, axis=1) - weights)
    shares = np.clip(room, 0, weights) @ factors[order] / (weights @ factors[order])
    return bootstrap.spread(shares[:1], shares[1:, None], len(factors))[0]
