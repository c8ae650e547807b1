"""Factors from the slope of each pollutant on NOx, which a constant offset does not change.

The ratio of sums is b + a / mean ΔNOx. A pollutant that saturates, as particle number does, bends
the line. The detail `reduced_major_axis` is sd(ΔC) / sd(ΔNOx), which allows for errors in both but
is too high when r² is low.
"""

import numpy as np

from kerbwatch.model.quantities import is_from_sizer, is_size_resolved
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.nox_factor import as_tracer, factors_are_per
from kerbwatch.processing.methods.outcome import (
    NOX_IS_STEADY,
    Basis,
    Outcome,
    columns_with_data,
    emitted_pollutants,
    group_by_valid_intervals,
    no_clear_increment,
    nox_ratio_to_factor,
    too_few_intervals,
)
from kerbwatch.processing.methods.primary_no2 import add_primary_no2
from kerbwatch.processing.regression import fit_line
from kerbwatch.processing.sizes.spectra import on_commonest_range


def slope(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km by ordinary least squares with a free intercept.

        ΔC_i = a + b · ΔNOx          EF_i = b × EF_NOx

    Whatever differs between the sites and does not follow the traffic, such as an analyser's
    zero, goes into a. Without EF_NOx the result is b, per gram of NOx. Where the background lacks
    NOx or the pollutant, the kerbside's concentrations take the place of the increments.
    """
    outcome = Outcome("slope", campaign.declared, per=factors_are_per(campaign.settings))
    increments, site = campaign.differences, on_commonest_range(campaign.site)
    subtracted = columns_with_data(increments)
    if "nox" not in subtracted:
        subtracted = []
    # The kerbside's sizer has other channels than the increment. One set of them is enough.
    has_sizes = any(map(channel_diameter, subtracted))
    of_increments, of_kerbside = [], []
    either = Frame(campaign.start_ms, {**increments.columns, **site.columns})
    for name in emitted_pollutants(campaign, either, tracer="nox"):
        is_at_kerbside = not np.isnan(site.column(name)).all()
        if name in subtracted:
            of_increments.append(name)
        elif has_sizes and channel_diameter(name):
            continue
        elif subtracted and (not is_at_kerbside or (has_sizes and is_from_sizer(name))):
            of_increments.append(name)  # it is withheld there
        else:
            of_kerbside.append(name)
    _add_slopes(outcome, campaign, increments, of_increments, of_increments=True)
    _add_slopes(outcome, campaign, site, of_kerbside, of_increments=False)
    add_primary_no2(outcome, campaign)
    outcome.explain_unmeasured_size_classes(increments if has_sizes else site)
    return outcome


def _add_slopes(
    outcome: Outcome, campaign: Campaign, frame: Frame, names: list[str], of_increments: bool
) -> None:
    inputs = "this pollutant and nox at both sites" if of_increments else "this pollutant and nox"
    for group, valid in group_by_valid_intervals(frame, names, frame.column("nox")):
        used = valid & campaign.in_sector
        reason = too_few_intervals(campaign, valid, inputs)
        # Swapped sites would give the very same slope, and so would two sites with no traffic.
        if of_increments and not reason:
            reason = no_clear_increment(frame.column("nox")[used], "NOx", "ug/m3")
        if reason:
            outcome.withhold(group, reason)
            continue
        tracer = as_tracer(campaign, frame.column("nox"), used)
        basis = Basis(
            "nox", tracer.nox, used, has_intercept=True, of_increments=of_increments, is_slope=True
        )
        outcome.add_basis(group, basis)
        for name in group:
            line = fit_line(tracer.nox[used], frame.column(name)[used])
            if line is None:
                outcome.withhold([name], NOX_IS_STEADY)
                continue
            scale = nox_ratio_to_factor(name, campaign.declared, tracer.ef_nox_g_km)
            outcome.add_factor(
                name,
                "all",
                line.slope.times(scale),
                int(used.sum()),
                per_nox=line.slope.value,
                ef_nox=tracer.ef_nox_g_km if campaign.settings.ef_nox_by_date_g_km else None,
                of="increment" if of_increments else "kerbside",
                intercept=line.intercept.value,
                intercept_low=line.intercept.low,
                intercept_high=line.intercept.high,
            )
            if not is_size_resolved(name):
                outcome.add_detail(
                    "reduced_major_axis",
                    {"quantity": name},
                    **line.reduced_major_axis.times(scale)._asdict(),
                    unit=outcome.unit(name),
                    r2=line.r2,
                    n=used.sum(),
                )
