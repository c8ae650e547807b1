"""The particle number factors that Janhäll et al. (2012) predict from ambient conditions.

The coefficients are those of their Tables 2 and 3, for 1 g NOx/km. The paper's rounded equations 2
to 5 differ from them by up to half at its own mean conditions.

T is in K, CO in mg/m³ and PM10 in µg/m³. A prediction is out of range beyond the conditions of the
study's winter campaign, and where it is negative, as one model's is above 21 °C.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerbwatch.model.quantities import ZERO_CELSIUS_KELVIN
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask
from kerbwatch.processing.methods.outcome import Outcome

# By size class and pollutant, in particles per km: the intercept, the slope per kelvin, and the
# slope per mg/m³ of CO or per µg/m³ of PM10.
_MODELS = {
    ("pn_10_100", "co"): (1.81e15, -5.88e12, -1.71e14),
    ("pn_10_40", "co"): (2.07e15, -6.94e12, -2.05e14),
    ("pn_10_100", "pm10"): (4.05e15, -1.41e13, -1.18e12),
    ("pn_10_40", "pm10"): (4.70e15, -1.67e13, -1.35e12),
}
_PN_40_100_PER_KM = 3.9e13  # ± 1.1e13, whatever the conditions
_FITTED_RANGES = {"temperature": (-9.7, 5.6), "co": (0, 0.378), "pm10": (0, 300)}  # their Table 1


class Prediction(NamedTuple):
    """What one model predicts for each interval."""

    about: dict[str, str]
    per_km: Floats
    in_range: Mask  # whether the conditions are those that the model was fitted for


def predictions(campaign: Campaign) -> Iterator[Prediction]:
    """Yield each model's factors, scaled by the fleet's NOx factor if that is given."""
    ef_nox_g_km = campaign.settings.ef_nox_g_km or 1
    air = {name: campaign.site.column(name) for name in ("co", "pm10")}
    air["temperature"] = campaign.ambient.column("temperature")
    in_range = {
        name: (low <= air[name]) & (air[name] <= high)
        for name, (low, high) in _FITTED_RANGES.items()
    }
    kelvin = air["temperature"] + ZERO_CELSIUS_KELVIN
    for (name, pollutant), (intercept, per_kelvin, per_pollutant) in _MODELS.items():
        per_km = (intercept + per_kelvin * kelvin + per_pollutant * air[pollutant]) * ef_nox_g_km
        about = {"quantity": name, "model": f"temperature-{pollutant}"}
        applies = in_range["temperature"] & in_range[pollutant] & (per_km > 0)
        yield Prediction(about, per_km, applies)
    per_km = np.where(np.isnan(kelvin), np.nan, _PN_40_100_PER_KM * ef_nox_g_km)
    about = {"quantity": "pn_40_100", "model": "constant"}
    yield Prediction(about, per_km, in_range["temperature"])


def add_mean_predictions(outcome: Outcome, campaign: Campaign) -> None:
    """Add each model's mean over the period, and the share of the intervals in its range."""
    for about, per_km, in_range in predictions(campaign):
        is_known = ~np.isnan(per_km)
        if not is_known.any():
            continue
        share_in_range = in_range[is_known].mean()
        outcome.add_detail(
            "prediction",
            about,
            value=per_km[is_known].mean(),
            unit="1/km",
            n=is_known.sum(),
            in_range=bool(share_in_range == 1),
            share_in_range=share_in_range,
            ef_nox=float(campaign.settings.ef_nox_g_km or 1),
        )
