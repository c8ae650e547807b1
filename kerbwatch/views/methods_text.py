"""What a report says about how its numbers were made."""

from collections.abc import Mapping
from dataclasses import asdict

from kerbwatch.config.methods import Settings
from kerbwatch.model.time import iso, label
from kerbwatch.processing.campaign import Campaign
from kerbwatch.views.document import Table

RULES = (
    "An increment is the kerbside's mean less the background's, in intervals that are valid at"
    " both; negative ones are kept. NOx is given as NO₂, and concentrations at 20 °C and 1013.25"
    " hPa where the input states its conditions. Factors are per vehicle and km, or per kg of fuel,"
    " and n is their number of intervals. The 95 % intervals come from a block bootstrap, and hold"
    " the scatter of the data alone: not the error of an instrument, of a given NOx factor or of a"
    " dilution model."
)
METHOD_TEXTS = {
    "nox-tracer": "nox-tracer (Imhof et al. 2003): EF = ΣΔC / ΣΔNOx × EF(NOx). Light and heavy"
    " vehicles are told apart by a regression on their counts, with each interval's dilution taken"
    " from its NOx. Every such factor scales with the NOx factors that were given.",
    "dilution-model": "dilution-model (Wang et al. 2009): EF = ΣΔC / Σ(N / D), with N the traffic"
    " and D the dilution of a street model or of the user's own series.",
    "single-site": "single-site (Janhäll et al. 2012): the top fifth of the intervals by NO/NO₂ is"
    " set against the bottom fifth by NOx, and the ratio of the differences multiplied by EF(NOx).",
    "pmf": "pmf (Krecl et al. 2017): a robust, uncertainty-weighted positive matrix factorisation"
    " of the size distributions. Pollutants are apportioned by regression on its sources, whose"
    " names are a judgement, and scaled by each fuel's NOx factor.",
    "carbon-balance": "carbon-balance (Ban-Weiss et al. 2009): EF = ΣΔC / Σ(ΔCO₂ + ΔCO) × the"
    " fuel's carbon share. With a bore for light vehicles, the rest is apportioned to diesel.",
    "plume": "plume: the carbon balance of single CO₂ peaks. Here n counts plumes.",
}


def caveat(method: str, settings: Settings) -> str:
    """What its factors rest on, for one who reads no further than their table."""
    if method == "dilution-model":
        return "Each scales with the dilution model, whose own error is not in these intervals."
    fleet = f"{settings.ef_nox_g_km:.5g} g/km for the fleet" if settings.ef_nox_g_km else ""
    by_class, by_fuel = _pair(settings.ef_nox_by_class_g_km), _pair(settings.ef_nox_by_fuel_g_km)
    inputs: dict[str, list[str]] = {
        "nox-tracer": [fleet, by_class and f"{by_class} for light and heavy vehicles"],
        "single-site": [fleet],
        "pmf": [by_fuel and f"{by_fuel} for gasoline and diesel"],
    }
    if not (given := "; ".join(filter(None, inputs.get(method, ())))):
        return ""
    bias = " The method's own bias is not in the intervals." * (method != "nox-tracer")
    bias += " For PM and NO₂, which have other sources too, it can be over half." * (
        method == "single-site"
    )
    return f"They scale with what was given as the NOx factor: {given}.{bias}"


def _pair(values: tuple[float, float] | None) -> str:
    return f"{values[0]:.5g} and {values[1]:.5g} g/km" if values else ""


def settings_table(campaign: Campaign, made_with: Mapping[str, str]) -> Table:
    settings, analysis, calendar = campaign.settings, campaign.analysis, campaign.calendar
    methods = set(settings.methods)
    shape = settings.shape and asdict(settings.shape)
    fuel = "Fuel, where counts are missing" if settings.fuel_use_g_km else "Fuel"
    rows = {
        "Methods": ", ".join(settings.methods),
        "Interval": label(analysis.interval_ms),
        "Least coverage of an interval": f"{analysis.min_coverage:.0%}",
        "Fewest intervals for a factor": f"{analysis.min_intervals}",
        "Wind sector": f"{settings.sector or 'any wind'}" + ", or opposite" * settings.both_sides,
        "Local time": f"{calendar.zone}",
        "Public holidays": calendar.region or "none",
        "NOx factor of the fleet": settings.ef_nox_g_km and f"{settings.ef_nox_g_km:.5g} g/km",
        "NOx factors, light and heavy": _pair(settings.ef_nox_by_class_g_km),
        "NOx factors, gasoline and diesel": _pair(settings.ef_nox_by_fuel_g_km),
        fuel: settings.fuel * bool(methods & {"carbon-balance", "plume"}),
        "Fuel use, light and heavy": _pair(settings.fuel_use_g_km),
        "Diesel share": settings.diesel_share and f"{settings.diesel_share:.1%}",
        type(settings.shape).__name__: shape
        and ", ".join(f"{k} {v:.4g}" for k, v in shape.items()),
        "PMF": ", ".join(f"{k} {v}" for k, v in asdict(settings.pmf).items() if v)
        * ("pmf" in methods),
        "Least plume": f"{settings.least_plume_ppm:g} ppm" * ("plume" in methods),
        "Periods split at": settings.split_ms and iso(settings.split_ms),
        **made_with,
    }
    return Table("Settings", ("Setting", "Value"), [(k, str(v)) for k, v in rows.items() if v])
