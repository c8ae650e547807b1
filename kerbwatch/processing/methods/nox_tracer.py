"""The NOx-tracer method (Imhof et al. 2003; Wang et al. 2009, eq. 4; Krecl et al. 2017, eq. 1–2).

Every pollutant from the street is taken to dilute as its NOx does, and NOx factors are inputs.

NOx gets no factor, because its factor is the input. Ozone gets none, because traffic consumes it.
If only the classes' NOx factors are given, the fleet's is that of the vehicles counted in the same
intervals. The details are `mean_dilution` and `hdv_ldv_ratio`.
"""

import math
from collections.abc import Iterator

import numpy as np

from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.results import Factor, ModeShape, PeriodMean
from kerbwatch.model.sizes import MODES
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask, fill_missing
from kerbwatch.processing.methods.nox_factor import (
    Tracer,
    as_tracer,
    factors_are_per,
    nox_factor_by_interval,
)
from kerbwatch.processing.methods.outcome import (
    G_PER_UG,
    Basis,
    IntervalSeries,
    Outcome,
    amounts_per_m3,
    emitted_pollutants,
    group_by_valid_intervals,
    no_clear_increment,
    nox_ratio_to_factor,
    too_few_intervals,
)
from kerbwatch.processing.methods.vehicle_classes import add_class_factors
from kerbwatch.processing.sizes.modes import fit_modes
from kerbwatch.processing.sizes.spectra import Spectra, commonest_spectra

_CELLS_PER_CHUNK = 2**21  # working in chunks spares a copy of years of size distributions
_MAX_MODE_ERROR = 0.3  # a relative 95 % half-width; beyond it the fit's linear errors do not hold
_CORRELATION_TIME_MS = 8 * HOUR_MS  # of the fleet's departures from its given NOx factors
_MODES_UNRESOLVED = "the data cannot yet tell the modes apart"
_G_KM_H_PER_UG_M_S = 3.6  # 1 µg per metre and second is 3.6 g per km and hour


def nox_tracer(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km from each pollutant's ratio to NOx.

        EF_i = ΣΔC_i / ΣΔNOx × EF_NOx

    The sums run over the intervals that have both increments. EF_NOx is in g/km; without it the
    result is per gram of NOx. With NOx factors by class and counts n in vehicles per hour, the
    classes' factors follow from the regression

        ΔC_i = (EF_LDV · n_LDV + EF_HDV · n_HDV) / D
        D = (EF_NOx,LDV · n_LDV + EF_NOx,HDV · n_HDV) / ΔNOx

    The 95 % interval includes the scatter of the increments, and not the error of EF_NOx. For a
    size channel the factor is dEF/dlog10(Dp); a size distribution also gives one for each mode.
    """
    outcome = Outcome("nox-tracer", campaign.declared)
    if not campaign.settings.ef_nox_by_class_g_km:
        outcome.per = factors_are_per(campaign.settings)
    increments = campaign.differences
    names = emitted_pollutants(campaign, increments, tracer="nox")
    inputs = increments.column("nox")
    if _nox_factor_is_from_counts(campaign):
        # The fleet's NOx factor then comes from the counts, so an interval needs those too.
        inputs = inputs + _nox_emission_g_km_h(campaign)

    for group, valid in group_by_valid_intervals(increments, names, inputs):
        reason = _reason_to_withhold(campaign, valid)
        if reason:
            outcome.withhold(group, reason)
            continue
        used = valid & campaign.in_sector
        nox, ef_nox_g_km = _tracer(campaign, used)
        outcome.add_basis(group, Basis("nox", nox, used))
        names_per_chunk = _CELLS_PER_CHUNK // len(used) + 1
        for first in in_turn(range(0, len(group), names_per_chunk)):
            chunk = group[first : first + names_per_chunk]
            ratios = _ratios_to_nox(campaign, increments.stacked(chunk, used), nox, used)
            for name, ratio in zip(chunk, ratios, strict=True):
                _add_fleet_factor(outcome, campaign, name, ratio, ef_nox_g_km, used)

    spectra = commonest_spectra(increments.columns)
    modes = _add_mode_factors(outcome, campaign, spectra, inputs) if spectra else {}
    if campaign.settings.ef_nox_by_class_g_km:
        with_modes = Frame(increments.start_ms, {**increments.columns, **modes})
        _split_by_class(outcome, campaign, with_modes, [*names, *modes])
    outcome.explain_unmeasured_size_classes(increments)
    dilution = mean_dilution(campaign)
    if dilution:
        outcome.add_detail(
            "mean_dilution", {}, value=dilution.mean, unit=dilution.unit, n=dilution.n
        )
    return outcome


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    """Yield the dilution that NOx shows in each interval."""
    yield IntervalSeries("dilution", {"model": "tracer"}, "m2/s", dilution_m2_s(campaign))


def dilution_m2_s(campaign: Campaign) -> Floats:
    """Return D = EF_NOx · N / ΔNOx for each interval. It is NaN unless ΔNOx is positive."""
    nox = campaign.increments.column("nox")
    return _nox_emission_g_km_h(campaign) / _G_KM_H_PER_UG_M_S / np.where(nox > 0, nox, np.nan)


def mean_dilution(campaign: Campaign) -> PeriodMean | None:
    """Return D = Σ(EF_NOx · N) / ΣΔNOx over the intervals that have both terms.

    It is None if too few do, or if their NOx increment is not clearly positive.
    """
    nox, emission = campaign.increments.column("nox"), _nox_emission_g_km_h(campaign)
    valid = np.isfinite(nox + emission)
    used = valid & campaign.in_sector
    if too_few_intervals(campaign, valid) or no_clear_increment(nox[used]):
        return None
    dilution = emission[used].sum() / _G_KM_H_PER_UG_M_S / nox[used].sum()
    return PeriodMean(float(dilution), "m2/s", int(used.sum()))


def _nox_emission_g_km_h(campaign: Campaign) -> Floats:
    """Return the traffic's NOx emission: by class where possible, and else for the whole fleet."""
    settings = campaign.settings
    by_class = (campaign.counts * (settings.ef_nox_by_class_g_km or math.nan)).sum(axis=1)
    by_fleet = campaign.ambient.column("traffic") * nox_factor_by_interval(campaign)
    emission = fill_missing(by_class, by_fleet)
    return np.where(emission > 0, emission, np.nan)


def _reason_to_withhold(campaign: Campaign, valid: Mask, needs_counts: bool = False) -> str:
    """Return why these intervals cannot support a factor, or an empty string if they can."""
    inputs = "this pollutant and nox at both sites"
    if needs_counts or _nox_factor_is_from_counts(campaign):
        inputs = f"vehicles counted as ldv and hdv, and {inputs}"
    nox = campaign.increments.column("nox")[valid & campaign.in_sector]
    return too_few_intervals(campaign, valid, inputs) or no_clear_increment(nox, "NOx", "ug/m3")


def _nox_factor_is_from_counts(campaign: Campaign) -> bool:
    """Whether the fleet's NOx factor must come from those of the classes."""
    settings = campaign.settings
    return settings.ef_nox_by_class_g_km is not None and not settings.has_fleet_nox_factor


def _tracer(campaign: Campaign, used: Mask) -> Tracer:
    """Return the NOx increments, with the fleet's NOx factor: as given, or that of the counts."""
    nox = campaign.increments.column("nox")
    if _nox_factor_is_from_counts(campaign):
        emission = _nox_emission_g_km_h(campaign)[used].sum()
        return Tracer(nox, float(emission / campaign.counts[used].sum()))
    return as_tracer(campaign, nox, used)


def _ratios_to_nox(
    campaign: Campaign, increments: Floats, nox: Floats, used: Mask
) -> list[Estimate]:
    """Estimate ΣΔC / ΣΔNOx for each row of `increments`, which holds the used intervals."""
    if _nox_factor_is_from_counts(campaign):
        # The fleet's NOx factor is then Σ emission / Σ vehicles, which scatters too. This term
        # sums to zero, so it leaves the ratio as it is and only adds that scatter to its interval.
        emission = _nox_emission_g_km_h(campaign)[used]
        vehicles = campaign.counts[used].sum(axis=1)
        influence = emission / emission.sum() - vehicles / vehicles.sum()
        increments = increments + increments.sum(axis=1)[:, None] * influence
    return bootstrap.ratios_of_sums(increments, nox[used])


def _add_fleet_factor(
    outcome: Outcome,
    campaign: Campaign,
    name: str,
    ratio: Estimate,
    ef_nox_g_km: float,
    used: Mask,
    mode: ModeShape | None = None,
) -> None:
    """Scale a ratio to NOx by the fleet's NOx factor."""
    factor = ratio.times(nox_ratio_to_factor(name, campaign.declared, ef_nox_g_km))
    outcome.add_factor(
        name,
        "all",
        factor,
        int(used.sum()),
        per_nox=ratio.value,
        mode=mode,
        ef_nox=ef_nox_g_km if campaign.settings.ef_nox_by_date_g_km else None,
    )


def _split_by_class(
    outcome: Outcome, campaign: Campaign, increments: Frame, names: list[str]
) -> None:
    """Add the factors of light and heavy vehicles, with each interval's dilution from its NOx."""
    counts = campaign.counts
    inverse_dilution = increments.column("nox") * G_PER_UG / _nox_emission_g_km_h(campaign)
    inputs = inverse_dilution + counts.sum(axis=1)
    for group, valid in group_by_valid_intervals(increments, names, inputs):
        reason = _reason_to_withhold(campaign, valid, needs_counts=True)
        if reason:
            outcome.withhold(group, reason, *CLASSES)
            continue
        used = valid & campaign.in_sector
        amounts = amounts_per_m3(increments, group, used, campaign.declared)
        widening = bootstrap.widening_for_correlation(campaign.start_ms[used], _CORRELATION_TIME_MS)
        add_class_factors(outcome, group, amounts, counts[used], inverse_dilution[used], widening)


def _add_mode_factors(
    outcome: Outcome, campaign: Campaign, spectra: Spectra, inputs: Floats
) -> dict[str, Floats]:
    """Fit lognormal modes to the increment's size distribution, and add a factor for each.

    Returns the number concentration in each interval of those modes that got a factor.
    """
    valid = spectra.rows & ~np.isnan(inputs)
    reason = _reason_to_withhold(campaign, valid)
    if reason:
        outcome.withhold(MODES, reason)
        return {}
    used = valid & campaign.in_sector
    nox, ef_nox_g_km = _tracer(campaign, used)
    numbers = {}
    for name, mode in fit_modes(spectra.grid, spectra.columns(used)).items():
        if isinstance(mode, str):
            outcome.withhold([name], mode)
            continue
        ratio = _ratios_to_nox(campaign, mode.number[None], nox, used)[0]
        log_diameter_error = bootstrap.mean(mode.diameter_error).high
        is_number_precise = ratio.low > (1 - _MAX_MODE_ERROR) * ratio.value
        if not (is_number_precise and log_diameter_error < _MAX_MODE_ERROR):
            outcome.withhold([name], _MODES_UNRESOLVED)
            continue
        cmd_nm, spread = mode.diameter_nm, math.exp(log_diameter_error)
        shape = ModeShape(cmd_nm, cmd_nm / spread, cmd_nm * spread, mode.sigma)
        _add_fleet_factor(outcome, campaign, name, ratio, ef_nox_g_km, used, shape)
        numbers[name] = np.full(len(used), np.nan)
        numbers[name][used] = mode.number
    # The modes trade particles with each other. While one of the main two is unresolved, the fit
    # may sit far from the truth, and the other's interval can then be narrow and wrong.
    if any(outcome.get(name) == _MODES_UNRESOLVED for name in MODES[1:]):
        outcome.withhold(numbers, _MODES_UNRESOLVED)
    return {name: one for name, one in numbers.items() if isinstance(outcome.get(name), Factor)}
