"""What `analyse` and `demo --once` print of a campaign."""

from collections.abc import Sequence

import numpy as np

from kerbwatch.model.results import Factors
from kerbwatch.model.time import iso, label
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.increments import mean_increments
from kerbwatch.processing.methods.nox_tracer import mean_dilution
from kerbwatch.processing.methods.outcome import Outcome
from kerbwatch.views.text import Summary


def summary_of(campaign: Campaign, outcomes: Sequence[Outcome | Factors]) -> Summary:
    settings, interval_ms = campaign.settings, campaign.analysis.interval_ms
    is_paired = np.any([np.isfinite(one) for one in campaign.increments.columns.values()], axis=0)
    start_ms = campaign.start_ms[is_paired] if np.any(is_paired) else campaign.start_ms
    first, end = iso(int(start_ms[0])), iso(int(start_ms[-1]) + interval_ms)
    title = [f"{first} to {end}", f"intervals of {label(interval_ms)}"]
    if settings.sector:
        title.append(f"wind from {settings.sector}{' or opposite' * settings.both_sides}")
    if settings.ef_nox_g_km:
        title.append(f"NOx factor {settings.ef_nox_g_km:.5g} g/km")
    if by_class := settings.ef_nox_by_class_g_km:
        title.append(f"NOx of ldv {by_class[0]:.4g} and hdv {by_class[1]:.4g} g/km")
    return Summary(
        "SIMULATED: " * campaign.is_simulated + ", ".join(title),
        mean_increments(campaign.increments, campaign.in_sector),
        [factor for outcome in outcomes for factor in outcome.factors],
        [withheld for outcome in outcomes for withheld in outcome.withheld],
        {
            **({"simulated": True} if campaign.is_simulated else {}),
            "start": first,
            "end": end,
            "interval_ms": interval_ms,
            "wind_sector": settings.sector and str(settings.sector),
            "ef_nox_g_km": settings.ef_nox_g_km,
        },
        mean_dilution(campaign),
        details={outcome.method: outcome.details for outcome in outcomes},
    )
