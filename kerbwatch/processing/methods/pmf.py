"""Factors by fuel, from a PMF of one site's size distributions (Krecl et al. 2017).

The detail `apportionment` has each quantity's mean concentration and share by origin. With DISP,
`rotational_range` has each factor's lowest and highest value among the solutions that fit as well.
`daily_emission` is traffic × the fuel's share × its factor, and needs counts and `diesel_share`. A
station stores the details but not the contributions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.model.methods import FUELS
from kerbwatch.model.results import Caution
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.cautions.checks import checked_as
from kerbwatch.processing.frame import Floats, Mask
from kerbwatch.processing.methods.outcome import (
    Outcome,
    emitted_pollutants,
    group_by_valid_intervals,
    nox_ratio_to_factor,
    too_few_intervals,
)
from kerbwatch.processing.pmf import size_distributions
from kerbwatch.processing.pmf.apportionment import apportion, negative_share_text
from kerbwatch.processing.pmf.diagnostics import add_diagnostics
from kerbwatch.processing.pmf.error_estimates import estimate_errors
from kerbwatch.processing.pmf.factorisation import Solutions
from kerbwatch.processing.pmf.matrix import STRONG
from kerbwatch.processing.pmf.scan import add_scan
from kerbwatch.processing.pmf.sources import Sources, find_sources
from kerbwatch.processing.sizes.spectra import Spectra, commonest_spectra, on_commonest_range

_INTERVALS_PER_SOURCE = 16
# If less of a quantity is from one fuel, or from both, the rotation decides and not the data.
_MIN_FUEL_SHARE = 0.1
_MIN_TRAFFIC_SHARE = 0.5
_MAX_ROTATIONAL_CHANGE = 0.3  # of a factor, among the solutions that DISP finds


class _Model(NamedTuple):
    """What is needed to apportion a quantity to the fuels."""

    sources: Sources
    labels: Sequence[str]  # of the sources
    sums_of_channels: dict[str, Floats]  # the quantities that the profiles hold
    displaced: Solutions | None  # the solutions at the ends of DISP's ranges


class _Part(NamedTuple):
    """One label's mean concentrations. The columns are NOx and then some quantities."""

    resampled: Floats  # a row for the base solution, and one for each resample
    displaced: Floats | None  # a row for each of DISP's solutions
    shares: Floats  # of the measured means
    rows: Mask  # the factorised intervals that have all these quantities


def pmf(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km for gasoline and diesel (Krecl et al. 2017, eq. 2).

        EF_i,fuel = C_i,fuel / NOx_fuel × EF_NOx,fuel

    The size distributions are factorised into sources, and each source is named after a fuel or
    as background. C_i,fuel and NOx_fuel are the mean concentrations that are apportioned to the
    fuel: a size class by the profiles, and any other quantity by a regression on the sources'
    contributions. EF_NOx,fuel is in g/km.
    """
    outcome = Outcome("pmf", campaign.declared)
    site, settings = on_commonest_range(campaign.site), campaign.settings.pmf
    names = emitted_pollutants(campaign, site, tracer="nox")
    minimum = max(_INTERVALS_PER_SOURCE * settings.factors, campaign.analysis.min_intervals)
    min_channels = 2 * settings.factors
    spectra = commonest_spectra(site.columns)
    if (
        spectra
        and size_distributions.categories_of(spectra, settings).count(STRONG) >= min_channels
    ):
        valid = spectra.rows
    else:
        valid = np.zeros(len(site.start_ms), np.bool_)
    channels = "strong channels" if settings.weak or settings.bad else "channels"
    inputs = f"a size distribution of {min_channels} {channels} or more"
    reason = too_few_intervals(campaign, valid, inputs, minimum)
    if reason or spectra is None:
        outcome.withhold(names, reason, *FUELS)
        return outcome

    used = valid & campaign.in_sector
    model = _factorise(outcome, campaign, spectra, used, names)
    measured = site.rows(used)
    has_nox = np.isfinite(measured.column("nox")).sum() >= minimum
    # Without NOx there are no factors, but the other pollutants are still apportioned.
    nox = measured.column("nox") if has_nox else np.zeros(used.sum())
    for group, paired in group_by_valid_intervals(measured, ["nox", *names], nox):
        if paired.sum() < minimum:
            reason = f"too few size distributions with this pollutant and nox: {paired.sum()}"
            outcome.withhold(_without_nox(group), f"{reason}; {minimum} are needed", *FUELS)
            continue
        concentrations = np.array([nox, *map(measured.column, group)])[:, paired]
        _apportion(outcome, campaign, model, group, concentrations, paired)
    if not has_nox:
        outcome.withhold(names, f"factors need nox beside {minimum} size distributions", *FUELS)
    outcome.explain_unmeasured_size_classes(site)
    return outcome


def _factorise(
    outcome: Outcome, campaign: Campaign, spectra: Spectra, used: Mask, names: list[str]
) -> _Model:
    """Find and name the sources, and add all the evidence for them."""
    settings = campaign.settings.pmf
    for text in (*settings.weak, *settings.bad, *settings.displaced):
        if not size_distributions.channels_in(spectra, [text]).any():
            low_nm, *_, high_nm = spectra.grid.edges_nm
            caution = (
                f'The PMF\'s setting "{text}" selects no size channel, and so has no effect. The'
                f" channels cover {low_nm:.4g} to {high_nm:.4g} nm."
            )
            outcome.add_caution(Caution("no_such_channel", "", caution))
    matrix = size_distributions.matrix_of(spectra, campaign.start_ms, used, settings)
    sources = find_sources(matrix, settings.factors, settings.starts, settings.resamples)
    labels = size_distributions.label_sources(outcome, campaign, used, sources.fit)
    is_displaced = size_distributions.channels_in(spectra, settings.displaced)[matrix.is_fitted]
    errors = estimate_errors(sources, settings, np.flatnonzero(is_displaced).tolist())
    add_scan(outcome, sources, settings)
    add_diagnostics(outcome, sources, errors)
    sums = size_distributions.sums_of_channels(spectra, matrix, names)
    return _Model(sources, labels, sums, errors.disp.extremes if errors.disp else None)


def _apportion(
    outcome: Outcome,
    campaign: Campaign,
    model: _Model,
    names: list[str],
    concentrations: Floats,
    paired: Mask,
) -> None:
    """Apportion some quantities to the sources' labels, and add the factors of each fuel.

    `paired` marks the factorised intervals that have them. `concentrations` has a column for each
    such interval, a first row for NOx, and then a row for each name.
    """
    what = paired, ["nox", *names], concentrations, model.sums_of_channels
    by_source = apportion(model.sources.solutions, model.sources.row_counts, *what)
    displaced = None
    if model.displaced is not None:
        displaced = apportion(model.displaced, np.ones(model.displaced.g[:, 0].shape), *what)
    means = concentrations.mean(axis=1)
    means = np.where(means > 0, means, np.nan)
    traffic_share = by_source[0, [label in FUELS for label in model.labels]].sum(axis=0) / means
    for label in dict.fromkeys(model.labels):
        is_own = [other == label for other in model.labels]  # sources of one name add up
        resampled = by_source[:, is_own].sum(axis=1)
        own_displaced = None if displaced is None else displaced[:, is_own].sum(axis=1)
        part = _Part(resampled, own_displaced, resampled[0] / means, paired)
        _add_apportionment(outcome, model, label, names, part)
        if label in FUELS:
            is_resolved = (part.shares >= _MIN_FUEL_SHARE) & (traffic_share >= _MIN_TRAFFIC_SHARE)
            _add_fuel_factors(outcome, campaign, label, names, part, is_resolved)
    for fuel in FUELS:
        if fuel not in model.labels:
            advice = "see the sources' evidence, and name them yourself"
            outcome.withhold(_without_nox(names), f"no source looks like {fuel}; {advice}", fuel)


def _add_apportionment(
    outcome: Outcome, model: _Model, label: str, names: list[str], part: _Part
) -> None:
    estimates = bootstrap.from_resamples(part.resampled[0], part.resampled[1:], len(part.rows))
    for column, name in enumerate(names, 1):
        if channel_diameter(name):
            continue
        estimate, share = estimates[column], part.shares[column]
        is_in_profiles = name in model.sums_of_channels
        further: dict[str, float | str] = {}
        if part.displaced is not None:
            displaced = part.displaced[:, column]
            further = {"disp_low": displaced.min(), "disp_high": displaced.max()}
        if estimate.value < 0:
            further["cautions"] = "negative_share"
            text = negative_share_text(name, f'"{label}"', share)
            outcome.add_caution(Caution("negative_share", checked_as(name), text))
        outcome.add_detail(
            "apportionment",
            {"quantity": name, "origin": label},
            value=estimate.value,
            low=max(estimate.low, 0.0) if is_in_profiles else estimate.low,
            high=estimate.high,
            unit=outcome.concentration_unit(name),
            n=part.rows.sum(),
            share=share,
            apportioned_by="profile" if is_in_profiles else "regression",
            **further,
        )


def _add_fuel_factors(
    outcome: Outcome,
    campaign: Campaign,
    fuel: str,
    names: list[str],
    part: _Part,
    is_resolved: Mask,
) -> None:
    """Add one fuel's factors. The entries of `is_resolved` are NOx and then the names."""
    ef_nox_by_fuel_g_km = campaign.settings.ef_nox_by_fuel_g_km
    if ef_nox_by_fuel_g_km is None:
        reason = "the NOx emission factors by fuel were not given"
        outcome.withhold(_without_nox(names), reason, fuel)
        return
    base, resamples = part.resampled[0], part.resampled[1:]
    (nox,) = bootstrap.from_resamples(base[:1], resamples[:, :1], len(part.rows))
    if nox.low <= 0:
        reason = f"the NOx of {fuel} is not distinguishable from zero"
        outcome.withhold(_without_nox(names), reason, fuel)
        return
    ef_nox_g_km = ef_nox_by_fuel_g_km[FUELS.index(fuel)]
    values = base / nox.value
    residuals = (resamples - values * resamples[:, :1]) / nox.value
    ratios = bootstrap.from_resamples(values, residuals, len(part.rows))
    n = int(part.rows.sum())
    for column, name in enumerate(names, 1):
        if name == "nox":
            continue
        if not is_resolved[column]:
            reason = (
                f"a PMF cannot apportion it: under {_MIN_FUEL_SHARE:.0%} of it is from {fuel}, or"
                f" under {_MIN_TRAFFIC_SHARE:.0%} from the street"
            )
            outcome.withhold([name], reason, fuel)
            continue
        scale = nox_ratio_to_factor(name, campaign.declared, ef_nox_g_km)
        factor = ratios[column].times(scale)
        if not outcome.add_factor_if_precise(name, fuel, factor, n, per_nox=ratios[column].value):
            continue
        _add_daily_emission(outcome, campaign, name, fuel, factor)
        if part.displaced is not None and not channel_diameter(name):
            nox_parts = np.where(part.displaced[:, 0] > 0, part.displaced[:, 0], np.nan)
            displaced = scale * part.displaced[:, column] / nox_parts
            _add_rotational_range(outcome, name, fuel, factor.value, displaced)


def _add_rotational_range(
    outcome: Outcome, name: str, fuel: str, value: float, displaced: Floats
) -> None:
    """Add the range of a factor over DISP's solutions. NaN is one that gives the fuel no NOx."""
    low, high, unit = displaced.min(), displaced.max(), outcome.unit(name)
    about = {"quantity": name, "fleet": fuel}
    outcome.add_detail(
        "rotational_range", about, value=value, disp_low=low, disp_high=high, unit=unit
    )
    is_narrow = max(value - low, high - value) <= _MAX_ROTATIONAL_CHANGE * value
    if is_narrow or checked_as(name) != name:
        return
    found = f"a {name} factor of {low:.3g} to {high:.3g} {unit}" if np.isfinite(low) else "no NOx"
    text = (
        f"Other solutions that fit as well give {fuel} {found}. The factor rests on the choice of"
        " the most distinct profiles, and its sampling interval does not allow for that."
    )
    outcome.add_caution(Caution("rotational_ambiguity", name, text))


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
