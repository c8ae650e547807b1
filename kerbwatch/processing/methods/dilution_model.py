"""Factors from a modelled dilution (Wang et al. 2009, eq. 3 and 5), that of NOx too."""

from collections.abc import Iterator

import numpy as np

from kerbwatch.config.methods import Road
from kerbwatch.model.methods import CLASSES
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import DAY_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.campaign import MODELLED, Campaign, slot_tags
from kerbwatch.processing.frame import Floats, Mask
from kerbwatch.processing.methods import classes
from kerbwatch.processing.methods.outcome import (
    IntervalSeries,
    Outcome,
    amounts,
    correlation,
    emitted,
    groups,
    no_signal,
    too_few,
)

_MOSTLY, _CONTRARY = 0.9, 0.3
_M_S_PER_KM_H = 1 / 3.6e6  # from an emission per km and hour to one per metre and second


def dilution_model(campaign: Campaign) -> Outcome:
    """EF_i = ΣΔC_i / Σ(F · N), with F = 1/D; and ΔC_i · D = EF_LDV · n_LDV + EF_HDV · n_HDV.

    The 95 % interval holds the scatter of the increments, and not the model's own bias.
    """
    outcome, increments = Outcome("dilution-model", campaign.declared), campaign.differences
    names, counts = emitted(campaign, increments), campaign.counts
    modelled = campaign.ambient.column(MODELLED) * _M_S_PER_KM_H
    modelled = np.where(modelled > 0, modelled, np.nan)
    exposure = modelled * campaign.ambient.column("traffic")
    source = "wind" if campaign.settings.shape else "a dilution (or else give the street's shape)"
    for some, paired in groups(increments, names, exposure):
        used = paired & campaign.in_sector
        if reason := too_few(campaign, paired, f"its increment, traffic and {source}"):
            outcome.withhold(some, reason)
        elif not exposure[used].any():
            outcome.withhold(some, "no vehicle was counted")
        else:
            factors = bootstrap.ratios_of_sums(
                amounts(increments, some, used, campaign.declared), exposure[used]
            )
            for name, factor in zip(some, factors, strict=True):
                outcome.give(name, "all", factor, int(used.sum()))
            if campaign.is_thorough:
                _by_hour(outcome, campaign, some, exposure, used)
    for some, paired in groups(increments, names, modelled + counts.sum(axis=1)):
        if reason := too_few(campaign, paired, f"its increment, ldv, hdv and {source}"):
            outcome.withhold(some, reason, *CLASSES)
        else:
            used = paired & campaign.in_sector
            rows = amounts(increments, some, used, campaign.declared)
            # A model's error goes with the weather, and so lasts for about a day.
            widening = bootstrap.widening_for_memory(campaign.start_ms[used], DAY_MS)
            own = modelled[used]
            classes.split(outcome, some, rows, counts[used], own, widening, 1 / own)
    if reason := _against_the_tracer(outcome, campaign, modelled) or _upwind(campaign, exposure):
        outcome.withhold(names, reason, "all", *CLASSES)
        outcome.details = [one for one in outcome.details if one.name == "model_against_tracer"]
    outcome.blame_the_sizes(increments)
    return outcome


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    modelled_s_m2 = campaign.ambient.column(MODELLED)
    dilution_m2_s = 1 / np.where(modelled_s_m2 > 0, modelled_s_m2, np.nan)
    yield IntervalSeries("dilution", {"model": "street"}, "m2/s", dilution_m2_s)


def _upwind(campaign: Campaign, exposure: Floats) -> str:
    """There a road gives so little that any increment makes a huge factor."""
    road, used = campaign.settings.shape, campaign.in_sector & ~np.isnan(exposure)
    if not isinstance(road, Road) or campaign.settings.both_sides or not used.any():
        return ""
    angle = np.radians(campaign.ambient.column("wind_direction")[used] - road.inlet_side_deg)
    if (np.cos(angle) > 0).mean() < _MOSTLY:
        return ""
    return "the inlet was nearly always upwind of the road; check inlet_side and the wind sector"


def _against_the_tracer(outcome: Outcome, campaign: Campaign, modelled: Floats) -> str:
    """Returns why NOx speaks against any factor; empty if it does not.

    The tracer's D is emission over ΔNOx. A few near zero rule its R², but not that of 1/D.
    """
    nox = np.where(campaign.in_sector, campaign.increments.column("nox"), np.nan)
    source = campaign.ambient.column("traffic")
    if by_class := campaign.settings.ef_nox_by_class_g_km:
        source = (campaign.counts * by_class).sum(axis=1)
    traced = nox / np.where(source > 0, source, np.nan)
    r, n = correlation(1 / modelled, 1 / np.where(traced > 0, traced, np.nan))
    inverse, pairs = correlation(modelled, traced)
    if pairs < campaign.analysis.min_intervals:
        return ""
    if n >= campaign.analysis.min_intervals:
        outcome.add("model_against_tracer", {}, r2=r**2, r2_of_inverse=inverse**2, n=n)
    if bootstrap.mean(measured := nox[np.isfinite(modelled + traced)]).high < 0:
        return no_signal(measured, "NOx", "ug/m3")
    if campaign.settings.shape and inverse < -max(_CONTRARY, 3 / pairs**0.5):
        return f"NOx is low when the model has it high (r = {inverse:.2f}); check inlet_side"
    return ""


def _by_hour(
    outcome: Outcome, campaign: Campaign, names: list[str], exposure: Floats, used: Mask
) -> None:
    if not (names := [name for name in names if not channel_diameter(name)]):
        return
    slots = campaign.local.slots
    for slot in np.unique(slots[used]).tolist():
        own = used & (slots == slot)
        if own.sum() < bootstrap.FEWEST_BLOCKS or not exposure[own].any():
            continue
        vehicles = campaign.ambient.column("traffic")[own]
        share = campaign.ambient.column("hdv")[own].sum() / vehicles.sum()
        factors = bootstrap.ratios_of_sums(
            amounts(campaign.differences, names, own, campaign.declared), exposure[own]
        )
        for name, factor in zip(names, factors, strict=True):
            about = {"quantity": name, **slot_tags(slot)}
            evidence = {"unit": outcome.unit(name), "n": own.sum(), "hdv_share": share}
            outcome.add("factor_by_hour", about, **factor._asdict(), **evidence)
