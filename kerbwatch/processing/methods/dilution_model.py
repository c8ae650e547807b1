"""Factors from a modelled dilution (Wang et al. 2009, eq. 3 and 5). NOx gets one too.

The detail `model_against_tracer` compares the modelled dilution with the NOx tracer's; for
NORTRIP's example year in Stockholm its R² is 0.29. `factor_by_hour` has the fleet's factor and the
share of heavy vehicles for each local hour and type of day that has at least five intervals.
"""

from collections.abc import Iterator

import numpy as np

from kerbwatch.config.methods import Road
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.results import Caution
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import DAY_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import MODELLED, Campaign
from kerbwatch.processing.frame import Floats, Mask
from kerbwatch.processing.local_times import slot_tags
from kerbwatch.processing.methods.outcome import (
    Basis,
    IntervalSeries,
    Outcome,
    amounts_per_m3,
    correlation,
    emitted_pollutants,
    group_by_valid_intervals,
    no_clear_increment,
    too_few_intervals,
)
from kerbwatch.processing.methods.vehicle_classes import add_class_factors

_MAX_UPWIND_SHARE = 0.9  # of the intervals
_MAX_ANTICORRELATION = 0.3  # between the modelled 1/D and that of NOx
_MIN_CORRELATION = 0.3  # between those two; a lower one gets a caution
_INTERVALS_TO_JUDGE = 150  # in fewer, the weather may not have varied enough
_MIN_DAYS_FOR_CLASSES = 10
_M_S_PER_KM_H = 1 / 3.6e6  # from an emission per km and hour to one per metre and second
_CORRELATION_TIME_MS = DAY_MS  # of a model's error, which goes with the weather


def dilution_model(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km from the traffic and a modelled dilution.

        EF_i = ΣΔC_i / Σ(N / D)
        ΔC_i · D = EF_LDV · n_LDV + EF_HDV · n_HDV

    D is in m²/s, from a street model or the user's own series. N and n are vehicles per hour.
    The 95 % interval includes the scatter of the increments, and not the model's own bias.
    """
    outcome = Outcome("dilution-model", campaign.declared)
    increments, counts = campaign.differences, campaign.counts
    names = emitted_pollutants(campaign, increments)
    inverse_dilution = campaign.ambient.column(MODELLED) * _M_S_PER_KM_H
    inverse_dilution = np.where(inverse_dilution > 0, inverse_dilution, np.nan)
    # N / D is the distance that was driven for each cubic metre of air.
    vehicle_km_m3 = inverse_dilution * campaign.ambient.column("traffic")
    needed = (
        "wind" if campaign.settings.geometry else "a dilution (or else give the street's shape)"
    )

    for group, valid in group_by_valid_intervals(increments, names, vehicle_km_m3):
        used = valid & campaign.in_sector
        reason = too_few_intervals(campaign, valid, f"its increment, traffic and {needed}")
        if not reason and not vehicle_km_m3[used].any():
            reason = "no vehicle was counted"
        if reason:
            outcome.withhold(group, reason)
            continue
        amounts = amounts_per_m3(increments, group, used, campaign.declared)
        outcome.add_basis(group, Basis("", vehicle_km_m3, used))
        factors = bootstrap.ratios_of_sums(amounts, vehicle_km_m3[used])
        for name, factor in zip(group, factors, strict=True):
            outcome.add_factor(name, "all", factor, int(used.sum()))
        if campaign.wants_hourly_results:
            _add_factors_by_hour(outcome, campaign, group, vehicle_km_m3, used)

    inputs = inverse_dilution + counts.sum(axis=1)
    for group, valid in group_by_valid_intervals(increments, names, inputs):
        reason = too_few_intervals(campaign, valid, f"its increment, ldv, hdv and {needed}")
        used = valid & campaign.in_sector
        reason = reason or _too_short_for_classes(campaign, used)
        if reason:
            outcome.withhold(group, reason, *CLASSES)
            continue
        add_class_factors(
            outcome,
            group,
            amounts_per_m3(increments, group, used, campaign.declared),
            counts[used],
            inverse_dilution[used],
            bootstrap.widening_for_correlation(campaign.start_ms[used], _CORRELATION_TIME_MS),
            least_squares_weights=1 / inverse_dilution[used],  # the study regresses ΔC · D
        )

    reason = _compare_with_nox(outcome, campaign, inverse_dilution)
    reason = reason or _inlet_is_upwind(campaign, vehicle_km_m3)
    if reason:
        outcome.withhold(names, reason, "all", *CLASSES)
        outcome.details = [one for one in outcome.details if one.name == "model_against_tracer"]
        outcome.cautions = []
    outcome.explain_unmeasured_size_classes(increments)
    return outcome


def _too_short_for_classes(campaign: Campaign, used: Mask) -> str:
    """A street model errs with the weather, which in a few days can pass for the heavy share."""
    first_ms, last_ms = campaign.start_ms[used][[0, -1]]
    if campaign.settings.geometry and last_ms - first_ms < _MIN_DAYS_FOR_CLASSES * DAY_MS:
        return f"with a street model, the classes need data over {_MIN_DAYS_FOR_CLASSES} days"
    return ""


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    """Yield the modelled dilution of each interval."""
    modelled_s_m2 = campaign.ambient.column(MODELLED)
    dilution_m2_s = 1 / np.where(modelled_s_m2 > 0, modelled_s_m2, np.nan)
    yield IntervalSeries("dilution", {"model": "street"}, "m2/s", dilution_m2_s)


def _inlet_is_upwind(campaign: Campaign, vehicle_km_m3: Floats) -> str:
    """Return a reason to withhold all factors if the inlet was nearly always upwind of a road.

    The model gives so little there that any increment would make a huge factor.
    """
    road = campaign.settings.geometry
    used = campaign.in_sector & ~np.isnan(vehicle_km_m3)
    if not isinstance(road, Road) or campaign.settings.both_sides or not used.any():
        return ""
    angle = np.radians(campaign.ambient.column("wind_direction")[used] - road.inlet_side_deg)
    if (np.cos(angle) > 0).mean() < _MAX_UPWIND_SHARE:
        return ""
    return "the inlet was nearly always upwind of the road; check inlet_side and the wind sector"


def _compare_with_nox(outcome: Outcome, campaign: Campaign, inverse_dilution: Floats) -> str:
    """Add R² of the modelled dilution against the NOx tracer's, which is emission over ΔNOx.

    A few increments near zero dominate R² of D, so that of 1/D is added too. Returns a reason to
    withhold all factors if NOx contradicts the model, and otherwise an empty string.
    """
    nox = np.where(campaign.in_sector, campaign.increments.column("nox"), np.nan)
    if campaign.settings.ef_nox_by_class_g_km:
        emission = (campaign.counts * campaign.settings.ef_nox_by_class_g_km).sum(axis=1)
    else:
        emission = campaign.ambient.column("traffic")  # a constant factor does not change r
    tracer_inverse = nox / np.where(emission > 0, emission, np.nan)
    tracer_dilution = 1 / np.where(tracer_inverse > 0, tracer_inverse, np.nan)
    r, n = correlation(1 / inverse_dilution, tracer_dilution)
    r_of_inverse, n_of_inverse = correlation(inverse_dilution, tracer_inverse)
    if n_of_inverse < campaign.analysis.min_intervals:
        return ""
    if n >= campaign.analysis.min_intervals:
        outcome.add_detail("model_against_tracer", {}, r2=r**2, r2_of_inverse=r_of_inverse**2, n=n)
    compared_nox = nox[np.isfinite(inverse_dilution + tracer_inverse)]
    if bootstrap.mean(compared_nox).high < 0:
        return no_clear_increment(compared_nox, "NOx", "ug/m3")
    if r_of_inverse < _MIN_CORRELATION and n_of_inverse >= _INTERVALS_TO_JUDGE:
        text = (
            f"The dilution does not follow that shown by NOx (r = {r_of_inverse:.2f}), so every"
            " factor may be wrong by a large multiple. Check the street's shape, the wind data and"
            " the times of the files."
        )
        outcome.add_caution(Caution("poor_dilution", "", text))
    chance = 3 / n_of_inverse**0.5  # three standard errors of r
    if campaign.settings.geometry and r_of_inverse < -max(_MAX_ANTICORRELATION, chance):
        return f"NOx is low when the model has it high (r = {r_of_inverse:.2f}); check inlet_side"
    return ""


def _add_factors_by_hour(
    outcome: Outcome, campaign: Campaign, names: list[str], vehicle_km_m3: Floats, used: Mask
) -> None:
    """Add the fleet's factors for each local hour of each day type. Size channels get none."""
    names = [name for name in names if not channel_diameter(name)]
    if not names:
        return
    slots = campaign.local.slots
    for slot in np.unique(slots[used]).tolist():
        in_slot = used & (slots == slot)
        if in_slot.sum() < bootstrap.MIN_BLOCKS or not vehicle_km_m3[in_slot].any():
            continue
        vehicles = campaign.ambient.column("traffic")[in_slot].sum()
        heavy_share = campaign.ambient.column("hdv")[in_slot].sum() / vehicles
        amounts = amounts_per_m3(campaign.differences, names, in_slot, campaign.declared)
        factors = bootstrap.ratios_of_sums(amounts, vehicle_km_m3[in_slot])
        for name, factor in zip(names, factors, strict=True):
            outcome.add_detail(
                "factor_by_hour",
                {"quantity": name, **slot_tags(slot)},
                **factor._asdict(),
                unit=outcome.unit(name),
                n=in_slot.sum(),
                hdv_share=heavy_share,
            )
