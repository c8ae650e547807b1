"""Factors per kg of fuel, from the carbon that it became (Ban-Weiss et al. 2009, eq. 1–2)."""

import math

import numpy as np

from kerbwatch.model.methods import FUELS
from kerbwatch.model.quantities import CARBON_G_M3, CARBON_SHARES
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask, filled
from kerbwatch.processing.methods.outcome import (
    Outcome,
    amounts,
    emitted,
    groups,
    no_signal,
    too_few,
)
from kerbwatch.processing.sizes.spectra import commonest, weights

_G_PER_KG = 1000
_FRACTIONS_BELOW_NM = (30, 50, 100)


def carbon_balance(campaign: Campaign) -> Outcome:
    """E_i = ΣΔC_i / Σ(ΔCO2 + ΔCO) × w_c, with the gases as their carbon.

    Beside a bore of light vehicles, ΔC_diesel = ΔC − ΔCO2_gasoline × (ΔC_light / ΔCO2_light).
    """
    outcome = Outcome("carbon-balance", campaign.declared, per="kg")
    names = emitted(campaign, campaign.differences, "co2")
    gasoline_share = _gasoline_share(campaign)
    carbon_share = _carbon_share(campaign, gasoline_share)
    fuel = _carbon_g_m3(campaign) / carbon_share / _G_PER_KG
    for name, found in _ratios(campaign, names, fuel).items():
        if isinstance(found, str):
            outcome.withhold([name], found)
        else:
            outcome.give(name, "all", *found)
    if np.isfinite(fuel).any():
        outcome.add(
            "carbon",
            {},
            with_co=_has_co(campaign),
            share_of_fuel=carbon_share[np.isfinite(fuel)].mean(),
        )
    if campaign.light_bore:
        _by_fuel(outcome, campaign, campaign.light_bore, names, gasoline_share)
    _size_fractions(outcome, campaign)
    outcome.blame_the_sizes(campaign.differences)
    return outcome


def _has_co(campaign: Campaign) -> bool:
    """CO is about 1 % of the carbon: not worth most of the intervals."""
    co, co2 = (np.isfinite(campaign.increments.column(name)) for name in ("co", "co2"))
    return bool((co & co2).sum() > co2.sum() / 2)


def _carbon_g_m3(campaign: Campaign) -> Floats:
    gases = ("co2", "co") if _has_co(campaign) else ("co2",)
    return np.asarray(sum(campaign.increments.column(gas) * CARBON_G_M3[gas] for gas in gases))


def _gasoline_share(campaign: Campaign) -> Floats:
    """Of each interval's carbon, where light vehicles burn gasoline and heavy ones diesel."""
    use_g_km = np.array(campaign.settings.fuel_use_g_km or (math.nan, math.nan))
    carbon = campaign.counts * use_g_km * [CARBON_SHARES[fuel] for fuel in FUELS]
    total = carbon.sum(axis=1)
    return np.asarray(carbon[:, 0] / np.where(total > 0, total, np.nan))


def _carbon_share(campaign: Campaign, gasoline_share: Floats) -> Floats:
    mixed = 1 / (
        gasoline_share / CARBON_SHARES["gasoline"] + (1 - gasoline_share) / CARBON_SHARES["diesel"]
    )
    return filled(mixed, CARBON_SHARES[campaign.settings.fuel])


def _by_day(campaign: Campaign, rows: Floats, used: Mask) -> Floats:
    """Sums over whole days, so that the interval is from their spread, once there are enough."""
    _, firsts = np.unique(campaign.local.day[used], return_index=True)
    return (
        np.add.reduceat(rows, firsts, axis=-1) if len(firsts) >= bootstrap.FEWEST_BLOCKS else rows
    )


def _reason(campaign: Campaign, paired: Mask, also: str = "") -> str:
    co2 = campaign.increments.column("co2")[paired & campaign.in_sector]
    inputs = f"{also}both it and co2 at both sites"
    return too_few(campaign, paired, inputs) or no_signal(co2, "CO2", "ppm")


def _ratios(
    campaign: Campaign, names: list[str], per: Floats
) -> dict[str, tuple[Estimate, int] | str]:
    found: dict[str, tuple[Estimate, int] | str] = {}
    for some, paired in groups(campaign.differences, names, per):
        if reason := _reason(campaign, paired):
            found |= dict.fromkeys(some, reason)
            continue
        used = paired & campaign.in_sector
        rows = amounts(campaign.differences, some, used, campaign.declared)
        ratios = bootstrap.ratios_of_sums(
            *(_by_day(campaign, one, used) for one in (rows, per[used]))
        )
        found |= {name: (ratio, int(used.sum())) for name, ratio in zip(some, ratios, strict=True)}
    return found


def _by_fuel(
    outcome: Outcome, mixed: Campaign, light: Campaign, names: list[str], gasoline_share: Floats
) -> None:
    fuel = _carbon_g_m3(light) / CARBON_SHARES["gasoline"] / _G_PER_KG
    per_ppm = {}
    by_co2 = _ratios(light, [*names, "co"], light.increments.column("co2"))
    for name, found in _ratios(light, names, fuel).items():
        if isinstance(found, str):
            outcome.withhold([name], f"in the light bore, {found}", *FUELS)
        else:
            outcome.give(name, "gasoline", *found)
    for name, found in by_co2.items():
        if not isinstance(found, str):
            per_ppm[name] = found[0]
    names = [name for name in names if not isinstance(outcome.get(name, "gasoline"), str)]
    if mixed.settings.fuel_use_g_km is None:
        outcome.withhold(names, "the fuel use of light and heavy vehicles was not given", "diesel")
        return
    co2 = mixed.increments.column("co2")
    gasoline_ppm = gasoline_share * co2
    carbon = (co2 - gasoline_ppm) * CARBON_G_M3["co2"]
    if _has_co(mixed) and "co" in per_ppm:
        diesel_mg_m3 = mixed.increments.column("co") - gasoline_ppm * per_ppm["co"].value * 1000
        carbon = carbon + diesel_mg_m3 * CARBON_G_M3["co"]
    diesel = carbon / CARBON_SHARES["diesel"] / _G_PER_KG
    for some, paired in groups(mixed.differences, names, diesel):
        used = paired & mixed.in_sector
        reason = _reason(mixed, paired, "counts of ldv and hdv, and ")
        if reason := reason or no_signal((co2 - gasoline_ppm)[used], "diesel's CO2", "ppm"):
            outcome.withhold(some, reason, "diesel")
            continue
        rows = amounts(mixed.differences, some, used, mixed.declared)
        rows = rows - np.outer([per_ppm[name].value for name in some], gasoline_ppm[used])
        ratios = bootstrap.ratios_of_sums(
            *(_by_day(mixed, one, used) for one in (rows, diesel[used]))
        )
        lever = float(gasoline_ppm[used].sum() / diesel[used].sum())
        for name, ratio in zip(some, ratios, strict=True):
            half = math.hypot(ratio.half_width, lever * per_ppm[name].half_width)
            factor = Estimate(ratio.value, ratio.value - half, ratio.value + half)
            outcome.give_if_precise(name, "diesel", factor, int(used.sum()))
            if factor.high < 0:
                outcome.withhold([name], "it comes out negative; are the bores swapped?", "diesel")


def _size_fractions(outcome: Outcome, campaign: Campaign) -> None:
    """N30/N and the like, and the same for volume, within the sizes that were measured."""
    spectra = commonest(campaign.differences.columns)
    if spectra is None or too_few(campaign, spectra.rows, ""):
        return
    used, (low_nm, *_, high_nm) = spectra.rows & campaign.in_sector, spectra.grid.edges_nm
    values = spectra.values(used)
    for name, power in (("pn_sizer", 0), ("pv", 3)):
        whole = values @ weights(spectra.grid, low_nm, high_nm, power)
        for limit_nm in (nm for nm in _FRACTIONS_BELOW_NM if low_nm < nm < high_nm):
            if not no_signal(whole, "", ""):
                part = values @ weights(spectra.grid, low_nm, limit_nm, power)
                share = bootstrap.ratio_of_sums(
                    *(_by_day(campaign, v, used) for v in (part, whole))
                )
                about = {"quantity": name, "fleet": "all", "below_nm": str(limit_nm)}
                outcome.add("size_fraction", about, **share._asdict(), n=used.sum())
