"""Factors per kg of fuel, from the carbon that the fuel became (Ban-Weiss et al. 2009).

The detail `carbon` says whether CO was used, and gives w_c. `size_fraction` has the share of the
number and of the volume below 30, 50 and 100 nm, within the sizes that were measured. A diluter
ahead of an instrument must be given as a correction.
"""

import math

import numpy as np

from kerbwatch.model.methods import FUELS
from kerbwatch.model.quantities import CARBON_G_M3, CARBON_MASS_FRACTIONS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask, fill_missing
from kerbwatch.processing.methods.outcome import (
    Basis,
    Outcome,
    amounts_per_m3,
    emitted_pollutants,
    group_by_valid_intervals,
    no_clear_increment,
    too_few_intervals,
)
from kerbwatch.processing.sizes.spectra import channel_weights, commonest_spectra

_G_PER_KG = 1000
_MG_PER_G = 1000
_FRACTIONS_BELOW_NM = (30, 50, 100)


def carbon_balance(campaign: Campaign) -> Outcome:
    """Compute factors per kg of fuel (Ban-Weiss et al. 2009, eq. 1–2).

        E_i = ΣΔC_i / Σ(ΔCO2 + ΔCO) × w_c

    The gases are counted as their mass of carbon, and w_c is the carbon share of the fuel's mass.
    If the tunnel has a second bore for light vehicles alone, that bore gives gasoline's factors,
    and diesel gets what gasoline does not explain in the mixed bore:

        ΔC_diesel = ΔC − ΔCO2_gasoline × (ΔC_light / ΔCO2_light)
    """
    outcome = Outcome("carbon-balance", campaign.declared, per="kg")
    names = emitted_pollutants(campaign, campaign.differences, tracer="co2")
    gasoline_share = _gasoline_share_of_carbon(campaign)
    carbon_share = _carbon_share_of_fuel(campaign, gasoline_share)
    fuel_kg_m3 = _carbon_g_m3(campaign) / carbon_share / _G_PER_KG

    for group, valid in group_by_valid_intervals(campaign.differences, names, fuel_kg_m3):
        reason = _reason_to_withhold(campaign, valid)
        if reason:
            outcome.withhold(group, reason)
            continue
        used = valid & campaign.in_sector
        outcome.add_basis(group, Basis("co2", fuel_kg_m3, used))
        for name, factor in _ratios(campaign, group, fuel_kg_m3, used).items():
            outcome.add_factor(name, "all", factor, int(used.sum()))

    has_fuel = np.isfinite(fuel_kg_m3)
    if has_fuel.any():
        mean_share = carbon_share[has_fuel].mean()
        outcome.add_detail("carbon", {}, with_co=_uses_co(campaign), share_of_fuel=mean_share)
    if campaign.light_bore:
        with_gasoline = _add_gasoline_factors(outcome, campaign.light_bore, names)
        _add_diesel_factors(outcome, campaign, campaign.light_bore, with_gasoline, gasoline_share)
    _add_size_fractions(outcome, campaign)
    outcome.explain_unmeasured_size_classes(campaign.differences)
    return outcome


def _uses_co(campaign: Campaign) -> bool:
    """Return whether CO is measured in over half of the intervals that have CO2.

    CO is about 1 % of the carbon, which is not worth losing most of the intervals for.
    """
    has_co = np.isfinite(campaign.increments.column("co"))
    has_co2 = np.isfinite(campaign.increments.column("co2"))
    return bool((has_co & has_co2).sum() > has_co2.sum() / 2)


def _carbon_g_m3(campaign: Campaign) -> Floats:
    """Return the carbon in each interval's increments of CO2 and CO."""
    gases = ("co2", "co") if _uses_co(campaign) else ("co2",)
    return np.asarray(sum(campaign.increments.column(gas) * CARBON_G_M3[gas] for gas in gases))


def _gasoline_share_of_carbon(campaign: Campaign) -> Floats:
    """Return it for each interval, if light vehicles burn gasoline and heavy ones diesel.

    It is NaN without counts or without the fuel use of each class.
    """
    fuel_use_g_km = np.array(campaign.settings.fuel_use_g_km or (math.nan, math.nan))
    carbon = campaign.counts * fuel_use_g_km * [CARBON_MASS_FRACTIONS[fuel] for fuel in FUELS]
    total = carbon.sum(axis=1)
    return np.asarray(carbon[:, 0] / np.where(total > 0, total, np.nan))


def _carbon_share_of_fuel(campaign: Campaign, gasoline_share: Floats) -> Floats:
    """Return w_c of each interval's mix of fuels, or of the set fuel where the mix is unknown."""
    gasoline_per_carbon = gasoline_share / CARBON_MASS_FRACTIONS["gasoline"]
    diesel_per_carbon = (1 - gasoline_share) / CARBON_MASS_FRACTIONS["diesel"]
    of_mix = 1 / (gasoline_per_carbon + diesel_per_carbon)
    return fill_missing(of_mix, CARBON_MASS_FRACTIONS[campaign.settings.fuel])


def _reason_to_withhold(campaign: Campaign, valid: Mask, needs_counts: bool = False) -> str:
    """Return why these intervals cannot support a factor, or an empty string if they can."""
    inputs = "this pollutant and co2 at both sites"
    if needs_counts:
        inputs = f"counts of ldv and hdv, and {inputs}"
    co2 = campaign.increments.column("co2")[valid & campaign.in_sector]
    return too_few_intervals(campaign, valid, inputs) or no_clear_increment(co2, "CO2", "ppm")


def _ratios(
    campaign: Campaign, names: list[str], denominator: Floats, used: Mask
) -> dict[str, Estimate]:
    """Estimate ΣΔC / Σ denominator for each quantity, with ΔC as an amount per m³."""
    amounts = amounts_per_m3(campaign.differences, names, used, campaign.declared)
    ratios = _ratios_of_daily_sums(campaign, amounts, denominator[used], used)
    return dict(zip(names, ratios, strict=True))


def _ratios_of_daily_sums(
    campaign: Campaign, numerators: Floats, denominator: Floats, used: Mask
) -> list[Estimate]:
    """Estimate ratios of sums whose 95 % interval is from the spread between days, as in the study.

    The arrays hold the used intervals. With too few days, it is from blocks of intervals instead.
    """
    _, day_starts = np.unique(campaign.local.day[used], return_index=True)
    if len(day_starts) >= bootstrap.MIN_BLOCKS:
        numerators = np.add.reduceat(numerators, day_starts, axis=-1)
        denominator = np.add.reduceat(denominator, day_starts)
    return bootstrap.ratios_of_sums(numerators, denominator)


def _add_gasoline_factors(outcome: Outcome, light: Campaign, names: list[str]) -> list[str]:
    """Add the light bore's factors as those of gasoline, and return the names that got one."""
    fuel_kg_m3 = _carbon_g_m3(light) / CARBON_MASS_FRACTIONS["gasoline"] / _G_PER_KG
    for group, valid in group_by_valid_intervals(light.differences, names, fuel_kg_m3):
        reason = _reason_to_withhold(light, valid)
        if reason:
            outcome.withhold(group, f"in the light bore, {reason}", *FUELS)
            continue
        used = valid & light.in_sector
        for name, factor in _ratios(light, group, fuel_kg_m3, used).items():
            outcome.add_factor(name, "gasoline", factor, int(used.sum()))
    return [name for name in names if not isinstance(outcome.get(name, "gasoline"), str)]


def _ratios_to_co2(light: Campaign, names: list[str]) -> dict[str, Estimate]:
    """Estimate the light bore's amount per m³ for each ppm of CO2, where the data allows."""
    co2 = light.increments.column("co2")
    per_ppm: dict[str, Estimate] = {}
    for group, valid in group_by_valid_intervals(light.differences, names, co2):
        if not _reason_to_withhold(light, valid):
            per_ppm |= _ratios(light, group, co2, valid & light.in_sector)
    return per_ppm


def _add_diesel_factors(
    outcome: Outcome, mixed: Campaign, light: Campaign, names: list[str], gasoline_share: Floats
) -> None:
    """Add diesel's factors, from what is left in the mixed bore once gasoline's part is removed."""
    if mixed.settings.fuel_use_g_km is None:
        outcome.withhold(names, "the fuel use of light and heavy vehicles was not given", "diesel")
        return
    per_ppm = _ratios_to_co2(light, [*names, "co"])
    co2_ppm = mixed.increments.column("co2")
    gasoline_ppm = gasoline_share * co2_ppm
    diesel_ppm = co2_ppm - gasoline_ppm
    carbon_g_m3 = diesel_ppm * CARBON_G_M3["co2"]
    if _uses_co(mixed) and "co" in per_ppm:
        gasoline_co_mg_m3 = gasoline_ppm * per_ppm["co"].value * _MG_PER_G
        diesel_co_mg_m3 = mixed.increments.column("co") - gasoline_co_mg_m3
        carbon_g_m3 = carbon_g_m3 + diesel_co_mg_m3 * CARBON_G_M3["co"]
    diesel_kg_m3 = carbon_g_m3 / CARBON_MASS_FRACTIONS["diesel"] / _G_PER_KG

    for group, valid in group_by_valid_intervals(mixed.differences, names, diesel_kg_m3):
        used = valid & mixed.in_sector
        reason = _reason_to_withhold(mixed, valid, needs_counts=True)
        reason = reason or no_clear_increment(diesel_ppm[used], "diesel's CO2", "ppm")
        if reason:
            outcome.withhold(group, reason, "diesel")
            continue
        amounts = amounts_per_m3(mixed.differences, group, used, mixed.declared)
        from_gasoline = np.outer([per_ppm[name].value for name in group], gasoline_ppm[used])
        ratios = _ratios_of_daily_sums(mixed, amounts - from_gasoline, diesel_kg_m3[used], used)
        # An error of the light bore's ratio moves diesel's factor by this multiple of itself.
        sensitivity = float(gasoline_ppm[used].sum() / diesel_kg_m3[used].sum())
        for name, ratio in zip(group, ratios, strict=True):
            half_width = math.hypot(ratio.half_width, sensitivity * per_ppm[name].half_width)
            factor = Estimate(ratio.value, ratio.value - half_width, ratio.value + half_width)
            if factor.high < 0:
                outcome.withhold([name], "it comes out negative; are the bores swapped?", "diesel")
            else:
                outcome.add_factor_if_precise(name, "diesel", factor, int(used.sum()))


def _add_size_fractions(outcome: Outcome, campaign: Campaign) -> None:
    """Add N30/N, N50/N and N100/N, and the same for volume, within the measured sizes."""
    spectra = commonest_spectra(campaign.differences.columns)
    if spectra is None or too_few_intervals(campaign, spectra.rows):
        return
    used = spectra.rows & campaign.in_sector
    low_nm, *_, high_nm = spectra.grid.edges_nm
    dndlogdp = spectra.values(used)
    for name, power in (("pn_sizer", 0), ("pv", 3)):
        total = dndlogdp @ channel_weights(spectra.grid, low_nm, high_nm, power)
        if no_clear_increment(total):
            continue
        for limit_nm in _FRACTIONS_BELOW_NM:
            if low_nm < limit_nm < high_nm:
                below = dndlogdp @ channel_weights(spectra.grid, low_nm, limit_nm, power)
                (share,) = _ratios_of_daily_sums(campaign, below[None], total, used)
                about = {"quantity": name, "fleet": "all", "below_nm": str(limit_nm)}
                outcome.add_detail("size_fraction", about, **share._asdict(), n=used.sum())
