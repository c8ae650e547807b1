"""What a report says about how its numbers were made."""

from collections.abc import Mapping
from dataclasses import asdict

from kerbwatch.config.methods import MethodSettings
from kerbwatch.model.methods import METHODS
from kerbwatch.model.time import format_duration, format_iso
from kerbwatch.processing.campaign import Campaign
from kerbwatch.views.document import Table

CONVENTIONS = (
    "An increment is the kerbside mean minus the background mean, in intervals that are valid at"
    " both sites. Negative increments are included. NOx is given as NO₂, and concentrations at"
    " 20 °C and 1013.25 hPa where the input states its conditions. Factors are per vehicle and km,"
    " or per kg of fuel, and n is their number of intervals. The 95 % intervals come from a block"
    " bootstrap and cover only the scatter of the data. They do not cover the error of an"
    " instrument, of a given NOx factor or of a dilution model."
)


def caveat(method_name: str, settings: MethodSettings) -> str:
    """Return the caption for a method's table of factors, which says what they depend on."""
    method = METHODS[method_name]
    by_class, by_fuel = settings.ef_nox_by_class_g_km, settings.ef_nox_by_fuel_g_km
    nox_factors = []
    if "fleet" in method.nox_factors and settings.ef_nox_g_km:
        nox_factors.append(f"{settings.ef_nox_g_km:.5g} g/km for the fleet")
    if "class" in method.nox_factors and by_class:
        nox_factors.append(f"{_pair_g_km(by_class)} for light and heavy vehicles")
    if "fuel" in method.nox_factors and by_fuel:
        nox_factors.append(f"{_pair_g_km(by_fuel)} for gasoline and diesel")
    if not nox_factors:
        return method.caveat
    scaling = f"They scale with what was given as the NOx factor: {'; '.join(nox_factors)}."
    return f"{scaling} {method.caveat}".strip()


def settings_table(campaign: Campaign, made_with: Mapping[str, str]) -> Table:
    """Tabulate the settings that the campaign was analysed with, followed by `made_with`."""
    settings, analysis, calendar = campaign.settings, campaign.analysis, campaign.calendar
    sector = str(settings.sector or "any wind")
    if settings.both_sides:
        sector += ", or opposite"
    values = {
        "Methods": ", ".join(settings.methods),
        "Interval": format_duration(analysis.interval_ms),
        "Minimum coverage of an interval": f"{analysis.min_coverage:.0%}",
        "Minimum intervals for a factor": str(analysis.min_intervals),
        "Wind sector": sector,
        "Local time": str(calendar.zone),
        "Public holidays": calendar.region or "none",
        **_method_settings(settings),
        **made_with,
    }
    rows = [(setting, value) for setting, value in values.items() if value]
    return Table("Settings", ("Setting", "Value"), rows)


def _method_settings(settings: MethodSettings) -> dict[str, str]:
    """Describe the settings that were given, and the defaults that a chosen method uses."""
    options = {option for method in settings.chosen_methods for option in method.options}
    values = {}
    if settings.ef_nox_g_km:
        values["NOx factor of the fleet"] = f"{settings.ef_nox_g_km:.5g} g/km"
    if settings.ef_nox_by_class_g_km:
        values["NOx factors, light and heavy"] = _pair_g_km(settings.ef_nox_by_class_g_km)
    if settings.ef_nox_by_fuel_g_km:
        values["NOx factors, gasoline and diesel"] = _pair_g_km(settings.ef_nox_by_fuel_g_km)
    if "fuel" in options:
        heading = "Fuel, where counts are missing" if settings.fuel_use_g_km else "Fuel"
        values[heading] = settings.fuel
    if settings.fuel_use_g_km:
        values["Fuel use, light and heavy"] = _pair_g_km(settings.fuel_use_g_km)
    if settings.diesel_share:
        values["Diesel share"] = f"{settings.diesel_share:.1%}"
    if settings.geometry:
        geometry = (f"{key} {value:.4g}" for key, value in asdict(settings.geometry).items())
        values[type(settings.geometry).__name__] = ", ".join(geometry)  # "Canyon" or "Road"
    if "pmf_factors" in options:
        pmf = (f"{key} {value}" for key, value in asdict(settings.pmf).items() if value)
        values["PMF"] = ", ".join(pmf)
    if "least_plume" in options:
        values["Smallest plume"] = f"{settings.min_plume_ppm:g} ppm"
    if settings.split_ms:
        values["Periods split at"] = format_iso(settings.split_ms)
    return values


def _pair_g_km(values: tuple[float, float]) -> str:
    return f"{values[0]:.5g} and {values[1]:.5g} g/km"
