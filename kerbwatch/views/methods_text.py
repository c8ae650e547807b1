"""What a report says about how its numbers were made."""

from collections.abc import Mapping
from dataclasses import asdict

from kerbwatch.config.methods import Settings
from kerbwatch.model.methods import METHODS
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


def caveat(method_name: str, settings: Settings) -> str:
    """What a method's factors rest on, for a reader who goes no further than their table."""
    method = METHODS[method_name]
    nox_factors = []
    if "fleet" in method.nox_factors and settings.ef_nox_g_km:
        nox_factors.append(f"{settings.ef_nox_g_km:.5g} g/km for the fleet")
    if "class" in method.nox_factors and settings.ef_nox_by_class_g_km:
        nox_factors.append(f"{_pair(settings.ef_nox_by_class_g_km)} for light and heavy vehicles")
    if "fuel" in method.nox_factors and settings.ef_nox_by_fuel_g_km:
        nox_factors.append(f"{_pair(settings.ef_nox_by_fuel_g_km)} for gasoline and diesel")
    if not nox_factors:
        return method.caveat
    scaling = f"They scale with what was given as the NOx factor: {'; '.join(nox_factors)}."
    return f"{scaling} {method.caveat}".strip()


def _pair(values: tuple[float, float] | None) -> str:
    return f"{values[0]:.5g} and {values[1]:.5g} g/km" if values else ""


def settings_table(campaign: Campaign, made_with: Mapping[str, str]) -> Table:
    settings, analysis, calendar = campaign.settings, campaign.analysis, campaign.calendar
    options = {option for method in settings.chosen_methods for option in method.options}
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
        fuel: settings.fuel * ("fuel" in options),
        "Fuel use, light and heavy": _pair(settings.fuel_use_g_km),
        "Diesel share": settings.diesel_share and f"{settings.diesel_share:.1%}",
        type(settings.shape).__name__: shape
        and ", ".join(f"{k} {v:.4g}" for k, v in shape.items()),
        "PMF": ", ".join(f"{k} {v}" for k, v in asdict(settings.pmf).items() if v)
        * ("pmf_factors" in options),
        "Least plume": f"{settings.least_plume_ppm:g} ppm" * ("least_plume" in options),
        "Periods split at": settings.split_ms and iso(settings.split_ms),
        **made_with,
    }
    return Table("Settings", ("Setting", "Value"), [(k, str(v)) for k, v in rows.items() if v])
