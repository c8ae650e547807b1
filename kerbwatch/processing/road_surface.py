"""Whether the road was wet or dry in each interval.

Without a sensor, the groups are rain, which lasts until two hours after it has stopped, and no
rain. That is a poor substitute where snow lies. At Hornsgatan in Stockholm the road was wet in 46 %
of the hours without rain. Those hours gave 95 mg/km of dust, and the truly dry ones 159.
"""

import numpy as np

from kerbwatch.model.time import HOUR_MS, format_duration
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats

# Without a sensor only the rain is known, and the labels say so: snow that melts wets a road too.
ROAD_STATES = ("dry", "wet", "no-rain", "rain")
DRYING_MS = 2 * HOUR_MS


def has_wetness_sensor(campaign: Campaign) -> bool:
    return not np.isnan(campaign.ambient.column("road_wetness")).all()


def road_states(campaign: Campaign) -> Floats:
    """Return each interval's position in `ROAD_STATES`, or NaN if its state is not known."""
    if has_wetness_sensor(campaign):
        wetness = campaign.ambient.column("road_wetness")
        return np.where(np.isnan(wetness), np.nan, wetness > campaign.settings.wet_above)
    rain, start_ms = campaign.ambient.column("precipitation"), campaign.start_ms
    rain_end_ms = np.where(rain > 0, start_ms + campaign.analysis.interval_ms, -np.inf)
    has_rained = start_ms < np.maximum.accumulate(rain_end_ms) + DRYING_MS
    return np.where(np.isnan(rain) & ~has_rained, np.nan, 2 + has_rained)


def road_note(campaign: Campaign) -> str:
    """Say how wet and dry were told apart."""
    if not has_wetness_sensor(campaign):
        return (
            "with no road_wetness, and so no use for --wet-above, the road is grouped by rain in"
            f" the interval or the {format_duration(DRYING_MS)} before; without rain it may still"
            " be wet"
        )
    states, rain = road_states(campaign), campaign.ambient.column("precipitation")
    text = (
        f"the road counts as wet where road_wetness is above {campaign.settings.wet_above:g}, which"
        f" is in {np.nanmean(states) * 100:.0f} % of the intervals"
    )
    in_rain = states[(rain > 0) & np.isfinite(states)]
    if len(in_rain):
        text += f" and in {in_rain.mean() * 100:.0f} % of those with rain"
    return f"{text}; see --wet-above"
