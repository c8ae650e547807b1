"""Factors by fuel, from a PMF of one site's size distributions (Krecl et al. 2017)."""

from collections.abc import Sequence

import numpy as np

from kerbwatch.config.methods import Pmf
from kerbwatch.model.methods import FUELS
from kerbwatch.model.results import Caution
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.methods.factorisation import Problem, Solutions
from kerbwatch.processing.methods.outcome import (
    Outcome,
    correlation,
    emitted_pollutants,
    group_by_valid_intervals,
    nox_ratio_to_factor,
    too_few_intervals,
)
from kerbwatch.processing.methods.sources import Sources, add_source_details, assess
from kerbwatch.processing.sizes.spectra import Spectra, commonest_spectra, on_commonest_range

_INTERVALS_PER_SOURCE = 16
_NOISE = 0.01  # σ has this share of a value and of its channel's mean, beside the set error
# The rules by which a source's name is proposed. A cycle is a weekday's day over its night.
_MAX_GASOLINE_PEAK_NM = 40
_MAX_DIESEL_PEAK_NM = 130
_MIN_TRAFFIC_CYCLE = 1.5
_MAX_BACKGROUND_CYCLE = 2.5
# If less of a quantity is from one fuel, or from both, the rotation decides and not the data.
_MIN_FUEL_SHARE = 0.1
_MIN_TRAFFIC_SHARE = 0.5
_MIN_MAPPED_SHARE = 0.8  # of the bootstrap's resamples in which each source must be found again


def pmf(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km for gasoline and diesel (Krecl et al. 2017, eq. 2).

        EF_i,fuel = C_i,fuel / NOx_fuel × EF_NOx,fuel

    The size distributions are factorised into sources, and each source is named after a fuel or
    as background. C_i,fuel and NOx_fuel are the mean concentrations that a regression on the
    sources' contributions apportions to the fuel. EF_NOx,fuel is in g/km.
    """
    outcome = Outcome("pmf", campaign.declared)
    site, settings = on_commonest_range(campaign.site), campaign.settings.pmf
    names = emitted_pollutants(campaign, site, tracer="nox")
    minimum = max(_INTERVALS_PER_SOURCE * settings.factors, campaign.analysis.min_intervals)
    min_channels = 2 * settings.factors
    spectra = commonest_spectra(site.columns)
    if spectra and len(spectra.names) >= min_channels:
        valid = spectra.rows
    else:
        valid = np.zeros(len(site.start_ms), np.bool_)
    inputs = f"a size distribution of {min_channels} channels or more"
    reason = too_few_intervals(campaign, valid, inputs, minimum)
    if reason or spectra is None:
        outcome.withhold(names, reason, *FUELS)
        return outcome

    used = valid & campaign.in_sector
    sources = _find_sources(spectra, used, settings)
    labels = _label_sources(outcome, campaign, spectra, used, sources)
    add_source_details(outcome, sources, spectra.names, "1/cm3")
    if sources.mapped.min() < _MIN_MAPPED_SHARE:
        text = (
            f"Source {sources.mapped.argmin() + 1} is found again in only"
            f" {sources.mapped.min() * 100:.0f} % of the resamples, so the split between the fuels"
            " is not stable. Try fewer sources, or a longer period."
        )
        outcome.add_caution(Caution("unstable_sources", "", text))

    measured = site.rows(used)
    has_nox = np.isfinite(measured.column("nox")).sum() >= minimum
    # Without NOx there are no factors, but the other pollutants are still apportioned.
    nox = measured.column("nox") if has_nox else np.zeros(used.sum())
    for group, paired in group_by_valid_intervals(measured, ["nox", *names], nox):
        if paired.sum() < minimum:
            reason = f"too few size distributions with both it and nox: {paired.sum()}"
            outcome.withhold(_without_nox(group), f"{reason}; {minimum} are needed", *FUELS)
            continue
        concentrations = np.array([nox, *map(measured.column, group)])[:, paired]
        _apportion(outcome, campaign, sources, labels, group, concentrations, paired)
    if not has_nox:
        outcome.withhold(names, f"factors need nox beside {minimum} size distributions", *FUELS)
    outcome.explain_unmeasured_size_classes(site)
    return outcome


def pmf_of_species(values: Frame, uncertainties: Frame, settings: Pmf) -> Outcome:
    """Factorise any table with the user's own uncertainties.

    The outcome has sources, with the largest first, but no emission factors.
    """
    outcome = Outcome("pmf", {})
    names = list(values.columns)
    problem = Problem(
        np.column_stack([values.column(name) for name in names]),
        np.column_stack([uncertainties.column(name) for name in names]),
    )
    starts = problem.fit_from_random_starts(settings.factors, settings.starts)
    best = starts.select([0])
    best = _sorted_sources(best, -best.f[0].sum(axis=1))
    add_source_details(outcome, assess(problem, starts, best, is_rotated=False), names, "")
    return outcome


def _find_sources(spectra: Spectra, used: Mask, settings: Pmf) -> Sources:
    """Factorise the size distributions, and order the sources from small to large particles."""
    x = spectra.values(used)
    magnitude = np.abs(x)
    sigma = (settings.error + _NOISE) * magnitude + _NOISE * np.maximum(magnitude.mean(axis=0), 1)
    problem = Problem(x, sigma)
    starts = problem.fit_from_random_starts(settings.factors, settings.starts)
    best = problem.most_distinct(starts.select([0]))
    totals = np.maximum(best.f[0].sum(axis=1), 1e-30)
    mean_log_diameters = best.f[0] @ np.log(spectra.grid.midpoints_nm) / totals
    return assess(problem, starts, _sorted_sources(best, mean_log_diameters), is_rotated=True)


def _sorted_sources(best: Solutions, keys: Floats) -> Solutions:
    order = np.argsort(keys, kind="stable")
    return Solutions(best.g[:, order], best.f[:, order])


def _label_sources(
    outcome: Outcome, campaign: Campaign, spectra: Spectra, used: Mask, sources: Sources
) -> Sequence[str]:
    """Return the user's names for the sources, or else the proposed ones, and add the evidence."""
    contributions, profiles = sources.solutions.g[0], sources.solutions.f[0]
    cycles = _day_over_night(campaign, contributions, used)
    peaks_nm = np.take(spectra.grid.midpoints_nm, profiles.argmax(axis=1))
    proposed = [
        _proposed_label(peak_nm, cycle, has_weakest_cycle=cycle == cycles.min())
        for peak_nm, cycle in zip(peaks_nm, cycles, strict=True)
    ]
    labels = campaign.settings.pmf.names or proposed
    for index, contribution in enumerate(contributions):
        r_nox, _ = correlation(contribution, campaign.site.column("nox")[used])
        r_bc, _ = correlation(contribution, campaign.site.column("bc")[used])
        outcome.add_detail(
            "source",
            {"source": str(index + 1)},
            label=labels[index],
            proposed=proposed[index],
            peak_nm=peaks_nm[index],
            day_over_night=cycles[index],
            r_nox=r_nox,
            r_bc=r_bc,
        )
    return labels


def _day_over_night(campaign: Campaign, contributions: Floats, used: Mask) -> Floats:
    """Return each source's mean on weekdays from 6 to 19 h over that from 0 to 5 h."""
    hour, is_weekday = campaign.local.hour[used], campaign.local.day_type[used] == 0
    is_day = is_weekday & (hour >= 6) & (hour < 19)
    is_night = is_weekday & (hour < 5)
    if not (is_day.any() and is_night.any()):
        return np.full(len(contributions), np.nan)
    at_night = np.maximum(contributions[:, is_night].mean(axis=1), 1e-3)
    return np.asarray(contributions[:, is_day].mean(axis=1) / at_night)


def _proposed_label(peak_nm: float, cycle: float, has_weakest_cycle: bool) -> str:
    """Name a source by the size at which it peaks and by its daily cycle."""
    is_small = peak_nm <= _MAX_GASOLINE_PEAK_NM
    if has_weakest_cycle and cycle < _MAX_BACKGROUND_CYCLE and not is_small:
        return "background"
    if cycle >= _MIN_TRAFFIC_CYCLE and peak_nm <= _MAX_DIESEL_PEAK_NM:
        return "gasoline" if is_small else "diesel"
    return "other"


def _apportion(
    outcome: Outcome,
    campaign: Campaign,
    sources: Sources,
    labels: Sequence[str],
    names: list[str],
    concentrations: Floats,
    paired: Mask,
) -> None:
    """Apportion some quantities to the sources' labels, and add the factors of each fuel.

    `paired` marks the factorised intervals that have them. `concentrations` has a column for each
    such interval, a first row for NOx, and then a row for each name.
    """
    by_source = _regress_on_sources(sources, concentrations, paired)
    means = concentrations.mean(axis=1)
    means = np.where(means > 0, means, np.nan)
    traffic_share = by_source[0, [label in FUELS for label in labels]].sum(axis=0) / means
    for label in dict.fromkeys(labels):
        # Sources of one name add up.
        apportioned = by_source[:, [other == label for other in labels]].sum(axis=1)
        nox, *others = bootstrap.from_resamples(apportioned[0], apportioned[1:], len(paired))
        for name, concentration in zip(names, others, strict=True):
            if not channel_diameter(name):
                outcome.add_detail(
                    "apportionment",
                    {"quantity": name, "origin": label},
                    **concentration._asdict(),
                    unit=outcome.concentration_unit(name),
                    n=paired.sum(),
                )
        if label in FUELS:
            fuel_share = apportioned[0] / means
            is_resolved = (fuel_share >= _MIN_FUEL_SHARE) & (traffic_share >= _MIN_TRAFFIC_SHARE)
            _add_fuel_factors(
                outcome, campaign, label, names, apportioned, nox, is_resolved, paired
            )
    for fuel in FUELS:
        if fuel not in labels:
            advice = "see the sources' evidence, and name them yourself"
            outcome.withhold(_without_nox(names), f"no source looks like {fuel}; {advice}", fuel)


def _regress_on_sources(sources: Sources, concentrations: Floats, paired: Mask) -> Floats:
    """Regress each row of concentrations on the sources' contributions, with an intercept.

    Returns the mean concentration that is due to each source, by solution, source and row.
    """
    means = []
    for contributions, counts in zip(
        sources.solutions.g[:, :, paired], sources.row_counts[:, paired], strict=True
    ):
        x = np.vstack((contributions, np.ones(len(counts))))
        weights = counts / max(counts.sum(), 1)
        weighted_x = x * weights
        slopes = np.linalg.pinv(weighted_x @ x.T, hermitian=True) @ (weighted_x @ concentrations.T)
        means.append(slopes[:-1] * (contributions @ weights)[:, None])
    return np.array(means)


def _add_fuel_factors(
    outcome: Outcome,
    campaign: Campaign,
    fuel: str,
    names: list[str],
    apportioned: Floats,
    nox: Estimate,
    is_resolved: Mask,
    paired: Mask,
) -> None:
    """Add one fuel's factors from the concentrations that are apportioned to it.

    `apportioned` has a row for the best solution and for each resample. Its columns, like the
    entries of `is_resolved`, are NOx and then the names.
    """
    ef_nox_by_fuel_g_km = campaign.settings.ef_nox_by_fuel_g_km
    if ef_nox_by_fuel_g_km is None:
        reason = "the NOx emission factors by fuel were not given"
        outcome.withhold(_without_nox(names), reason, fuel)
        return
    if nox.low <= 0:
        reason = f"the NOx of {fuel} is not distinguishable from zero"
        outcome.withhold(_without_nox(names), reason, fuel)
        return
    ef_nox_g_km = ef_nox_by_fuel_g_km[FUELS.index(fuel)]
    values = apportioned[0, 1:] / nox.value
    residuals = (apportioned[1:, 1:] - values * apportioned[1:, :1]) / nox.value
    ratios = bootstrap.from_resamples(values, residuals, len(paired))
    n = int(paired.sum())
    for name, ratio, resolved in zip(names, ratios, is_resolved[1:], strict=True):
        if name == "nox":
            continue
        if not resolved:
            reason = (
                f"a PMF cannot apportion it: under {_MIN_FUEL_SHARE:.0%} of it is from {fuel}, or"
                f" under {_MIN_TRAFFIC_SHARE:.0%} from the street"
            )
            outcome.withhold([name], reason, fuel)
            continue
        factor = ratio.times(nox_ratio_to_factor(name, campaign.declared, ef_nox_g_km))
        if outcome.add_factor_if_precise(name, fuel, factor, n, per_nox=ratio.value):
            _add_daily_emission(outcome, campaign, name, fuel, factor)


def _add_daily_emission(
    outcome: Outcome, campaign: Campaign, name: str, fuel: str, factor: Estimate
) -> None:
    """Add traffic × the fuel's share of the vehicles × its factor, per km of street and day."""
    diesel_share = campaign.settings.diesel_share
    if diesel_share is None or channel_diameter(name):
        return
    # Each hour of the day is averaged first, so that gaps at one time of day do not bias the sum.
    traffic = campaign.ambient.column("traffic")
    by_hour = [traffic[(campaign.local.hour == hour) & ~np.isnan(traffic)] for hour in range(24)]
    if not all(map(len, by_hour)):
        return
    share = diesel_share if fuel == "diesel" else 1 - diesel_share
    vehicles = sum(map(np.mean, by_hour)) * share
    outcome.add_detail(
        "daily_emission",
        {"quantity": name, "fleet": fuel},
        **factor.times(vehicles)._asdict(),
        unit=f"{outcome.unit(name)}/d",
        vehicles=vehicles,
    )


def _without_nox(names: list[str]) -> list[str]:
    """Leave out NOx, which is apportioned but, being the tracer, gets no factor and no reason."""
    return [name for name in names if name != "nox"]
