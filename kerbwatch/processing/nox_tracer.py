"""The NOx-tracer method (Imhof et al. 2003; Wang et al. 2009, eq. 4; Krecl et al. 2017, eq. 1–2).

Every pollutant from the street is taken to dilute as its NOx does, and the fleet's NOx emission
factor is an input.
"""

from collections.abc import Iterable

import numpy as np

from kerbwatch.model.quantities import quantity
from kerbwatch.model.results import Factor, PeriodMean, Withheld
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats, Frame, Mask

METHOD = "nox-tracer"
_G_PER_UG = 1e-6


def fleet_factors(
    increments: Frame,
    in_sector: Mask,
    expected: Iterable[str],
    ef_nox_g_km: float | None,
    min_intervals: int,
) -> tuple[list[Factor], list[Withheld]]:
    """EF_i = ΣΔC_i / ΣΔNOx × EF_NOx, per vehicle and km, over the intervals that have both.

    The 95 % interval holds the scatter of the increments, and not the error of EF_NOx.
    A quantity that is `expected` gets a factor or a reason even if it has no increment at all.
    """
    factors, withheld = [], []
    nox = increments.column("nox")
    has_nox = ~np.isnan(nox)
    present = (name for name, column in increments.columns.items() if not np.isnan(column).all())
    for name in sorted({*expected, *present}):
        known, increment = quantity(name), increments.column(name)
        if name == "nox" or known is None or known.emission is None:
            continue
        paired = has_nox & ~np.isnan(increment)
        used = paired & in_sector
        if ef_nox_g_km is None:
            reason = "the fleet's NOx emission factor was not given"
        else:
            reason = _objection(name, nox[used], int(paired.sum()), min_intervals)
        if reason or ef_nox_g_km is None:
            withheld.append(Withheld(METHOD, name, "all", reason))
            continue
        scale = known.emission.per_m3 / _G_PER_UG * ef_nox_g_km
        value, low, high = (x * scale for x in bootstrap.ratio_of_sums(increment[used], nox[used]))
        unit = known.emission.unit
        factors.append(Factor(METHOD, name, "all", unit, value, low, high, int(used.sum())))
    return factors, withheld


def _objection(name: str, nox: Floats, paired: int, min_intervals: int) -> str:
    """Why these intervals cannot support a factor; empty if they can."""
    if len(nox) < min_intervals:
        reason = f"too few intervals with both {name} and nox at both sites: {len(nox)}"
        if paired > len(nox):
            reason += f" (and {paired - len(nox)} outside the wind sector or without wind data)"
        return f"{reason}; {min_intervals} are needed"
    tracer = bootstrap.mean(nox)
    measured = f"{tracer.value:.3g} ug/m3, 95 % interval {tracer.low:.3g} to {tracer.high:.3g}"
    if tracer.high < 0:
        return f"the NOx increment is negative ({measured}); are the two sites swapped?"
    if tracer.low <= 0:
        return f"the NOx increment is not distinguishable from zero ({measured})"
    return ""


def dilution_m2_s(
    increments: Frame, in_sector: Mask, traffic: Frame, ef_nox_g_km: float, min_intervals: int
) -> PeriodMean | None:
    """D = EF_NOx · ΣN / ΣΔNOx, over the intervals that have both; None if too few do."""
    counts = traffic.at(increments.start_ms)
    by_class = counts.column("ldv") + counts.column("hdv")
    per_h = np.where(np.isnan(counts.column("traffic")), by_class, counts.column("traffic"))
    nox = increments.column("nox")
    used = in_sector & ~np.isnan(nox) & ~np.isnan(per_h)
    if _objection("traffic", nox[used], 0, min_intervals):
        return None
    emitted_ug_m_s = ef_nox_g_km * 1000 * float(per_h[used].sum()) / 3600
    return PeriodMean(emitted_ug_m_s / float(nox[used].sum()), "m2/s", int(used.sum()))
