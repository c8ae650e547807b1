"""From a ratio to NOx to an emission factor, by the NOx factor that the user gave."""

from typing import NamedTuple

import numpy as np

from kerbwatch.config.methods import MethodSettings
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask


class Tracer(NamedTuple):
    """NOx in each interval, as if the fleet's NOx factor were `ef_nox_g_km` throughout."""

    nox: Floats
    ef_nox_g_km: float


def factors_are_per(settings: MethodSettings) -> str:
    """Return "km", or "g" if there is no NOx factor and results are per gram of NOx."""
    return "km" if settings.has_fleet_nox_factor else "g"


def nox_factor_by_interval(campaign: Campaign) -> Floats:
    """Return the fleet's NOx factor in g/km for each interval; NaN if none was given.

    A dated factor holds until the next date. The first also holds before its date.
    """
    settings = campaign.settings
    if not settings.ef_nox_by_date_g_km:
        return np.full(len(campaign.start_ms), settings.ef_nox_g_km or np.nan)
    from_ms, g_km = np.array(settings.ef_nox_by_date_g_km).T
    return np.asarray(g_km[np.maximum(np.searchsorted(from_ms, campaign.start_ms, "right") - 1, 0)])


def as_tracer(campaign: Campaign, nox: Floats, used: Mask) -> Tracer:
    """Remove the changes of the fleet's NOx factor from NOx, so that it follows the traffic.

    NOx / EF_NOx(t) is proportional to the number of vehicles over the dilution. A ratio to it is
    therefore the mean over all the vehicles, however the NOx factor changed meanwhile.
    """
    settings = campaign.settings
    if not settings.ef_nox_by_date_g_km:
        return Tracer(nox, settings.ef_nox_g_km or 1.0)
    by_interval = nox_factor_by_interval(campaign)
    vehicles = np.maximum(nox[used], 0) / by_interval[used]
    mean_g_km = float(np.average(by_interval[used], weights=vehicles if vehicles.any() else None))
    return Tracer(nox * mean_g_km / by_interval, mean_g_km)
