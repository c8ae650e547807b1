"""Factors per kg of fuel from single plumes, and how they are distributed over the vehicles.

The detail `distribution` has the mean and percentiles of the plumes' factors. `worst_tenth` is the
share of the emission from the tenth with the highest factors, if all vehicles burnt as much fuel.
`plumes` counts those accepted and rejected, and `lag` has each instrument's lag behind CO2.
"""

import numpy as np

from kerbwatch.model.results import Plume
from kerbwatch.model.sizes import channel_diameter, is_size_class, size_sort_key
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.cautions.stability import few_plumes
from kerbwatch.processing.frame import Floats, Frame
from kerbwatch.processing.methods.outcome import Outcome, emitted_pollutants

_PERCENTILES = (10, 25, 50, 75, 90)
_WORST_SHARE = 0.1  # of the plumes
_RESAMPLES = 400


def plume(campaign: Campaign) -> Outcome:
    """Compute factors per kg of fuel from the plumes that `processing.plumes` has found.

        E_i = Σ∫ΔC_i dt / Σ∫(ΔCO2 + ΔCO) dt × w_c

    This is the carbon balance of Ban-Weiss et al. (2009, eq. 1) with each increment integrated
    over a plume, and the sums running over the plumes. The gases are counted as their mass of
    carbon, and w_c is the carbon share of the fuel's mass. A factor's `n` counts plumes.
    """
    outcome = Outcome("plume", campaign.declared, per="kg")
    plumes = _plumes_in_sector(campaign)
    _add_counts_and_lags(outcome, campaign, len(plumes))
    for name in _pollutants(campaign, plumes):
        measured = [(one.per_kg[name], one.fuel_kg_s_m3) for one in plumes if name in one.per_kg]
        if len(measured) < campaign.analysis.min_intervals:
            outcome.withhold([name], _too_few_plumes(campaign, len(measured)))
            continue
        factors, fuel = np.array(measured).T
        outcome.add_factor(name, "all", bootstrap.ratio_of_sums(factors * fuel, fuel), len(factors))
        outcome.add_caution(few_plumes(name, factors, fuel))
        _add_distribution(outcome, name, factors)
    return outcome


def _plumes_in_sector(campaign: Campaign) -> list[Plume]:
    """Return the plumes that start in an interval which is selected and in the wind sector."""
    plumes = [one for hour in campaign.plumes for one in hour.plumes]
    if not (campaign.settings.sector or campaign.settings.selects_times):
        return plumes
    rows = np.searchsorted(campaign.start_ms, [one.time_ms for one in plumes], "right") - 1
    return [one for one, row in zip(plumes, rows, strict=True) if campaign.in_sector[row]]


def _pollutants(campaign: Campaign, plumes: list[Plume]) -> list[str]:
    """Return what the plumes have a factor for, and what the campaign expects to get one.

    A sizer is too slow for plumes, so its channels and size classes are not expected.
    """
    expected = emitted_pollutants(campaign, Frame(), tracer="co2")
    names = {name for name in expected if not (channel_diameter(name) or is_size_class(name))}
    for one in plumes:
        names.update(one.per_kg)
    return sorted(names, key=size_sort_key)


def _too_few_plumes(campaign: Campaign, n: int) -> str:
    which = f"of {campaign.settings.min_plume_ppm:g} ppm, with it and co2 every 2 s"
    if campaign.settings.sector:
        which += ", in the wind sector"
    return f"too few plumes {which}: {n}; {campaign.analysis.min_intervals} are needed"


def _add_counts_and_lags(outcome: Outcome, campaign: Campaign, accepted: int) -> None:
    """Add how many plumes were accepted and rejected, and each pollutant's lag behind CO2."""
    hours = campaign.plumes
    if not hours:
        return
    rejected = {}
    for reason in hours[0].rejected:
        rejected[reason] = sum(hour.rejected[reason] for hour in hours)
    outcome.add_detail("plumes", {}, accepted=accepted, **rejected)
    for name in sorted({name for hour in hours for name in hour.lags_s}):
        lags_s = [hour.lags_s[name] for hour in hours if name in hour.lags_s]
        outcome.add_detail(
            "lag",
            {"quantity": name},
            value=np.median(lags_s),
            least=min(lags_s),
            most=max(lags_s),
            unit="s",
            n=len(lags_s),
        )


def _add_distribution(outcome: Outcome, name: str, factors: Floats) -> None:
    """Add the percentiles of the single plumes' factors, and the share of the worst tenth."""
    about, n = {"quantity": name}, len(factors)
    values = np.percentile(factors, _PERCENTILES)
    percentiles = {f"p{percent}": one for percent, one in zip(_PERCENTILES, values, strict=True)}
    outcome.add_detail(
        "distribution", about, mean=factors.mean(), **percentiles, unit=outcome.unit(name), n=n
    )
    if bootstrap.mean(factors).low > 0:  # a share of a total near zero means nothing
        outcome.add_detail("worst_tenth", about, **_share_of_worst_tenth(factors)._asdict(), n=n)


def _share_of_worst_tenth(factors: Floats) -> bootstrap.Estimate:
    """Estimate the highest emitters' share of the emission, if all vehicles burnt as much fuel."""
    n = len(factors)
    highest_first = np.argsort(-factors, kind="stable")
    # Row 0 is the data as it is, and each further row is a resample.
    counts = np.vstack((np.ones(n), bootstrap.resample_counts(n, _RESAMPLES)))[:, highest_first]
    ranked_above = np.cumsum(counts, axis=1) - counts
    places_left = _WORST_SHARE * counts.sum(axis=1, keepdims=True) - ranked_above
    counts_in_tenth = np.clip(places_left, 0, counts)
    shares = counts_in_tenth @ factors[highest_first] / (counts @ factors[highest_first])
    return bootstrap.from_resamples(shares[:1], shares[1:, None], n)[0]
