"""The share of NOx that is emitted as NO2 (Clapp and Jenkin 2001; Carslaw and Beevers 2005).

Where a site has no NO2, that is NOx − NO. The share is withheld if an ozone reading hardly varies.
It needs no NOx factor, and gets no total interval. For January to April 2023, Marylebone Road less
North Kensington gives 0.104, Marylebone Road alone 0.076, and the slope of NO2 itself 0.221.
"""

from collections.abc import Sequence

import numpy as np

from kerbwatch.model.quantities import MOLAR_VOLUME_L, NO_AS_NO2, PRIMARY_NO2, QUANTITIES
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.cautions.offsets import intercept_by_time_of_day
from kerbwatch.processing.cautions.pairs import Pairs
from kerbwatch.processing.frame import Floats, Frame, Mask, fill_missing
from kerbwatch.processing.methods.outcome import (
    NOX_IS_STEADY,
    Basis,
    Outcome,
    no_clear_increment,
    too_few_intervals,
)
from kerbwatch.processing.regression import Line, fit_line

_MIN_OZONE_SD_PPB = 0.3


def add_primary_no2(outcome: Outcome, campaign: Campaign) -> None:
    """Add the slope of the oxidant OX = NO2 + O3 on NOx, in moles, if any site has ozone.

    NO + O3 → NO2 leaves OX as it is, so what OX gains with NOx was emitted as NO2. Increments are
    used if both sites have enough ozone. At the kerbside alone, the intercept is the regional OX.
    """
    sites = campaign.site, campaign.background_as_given
    if "o3" not in campaign.expected and all(np.isnan(one.column("o3")).all() for one in sites):
        return
    nox, oxidant = _nox_and_oxidant_ppb(campaign.kerbside) - _nox_and_oxidant_ppb(
        campaign.background
    )
    of_increments = not too_few_intervals(campaign, np.isfinite(nox + oxidant))
    if not of_increments:
        nox, oxidant = _nox_and_oxidant_ppb(campaign.site)
    valid = np.isfinite(nox + oxidant)
    used = valid & campaign.in_sector
    reason = too_few_intervals(campaign, valid, "o3, no2 and nox at the kerbside")
    reason = reason or _steady_ozone(sites if of_increments else sites[:1], used)
    if of_increments and not reason:
        reason = no_clear_increment(nox[used], "NOx", "ppb")
    line = None if reason else fit_line(nox[used], oxidant[used])
    if line is None:
        outcome.withhold([PRIMARY_NO2], reason or NOX_IS_STEADY)
        return
    basis = Basis(
        "nox", nox, used, True, of_increments=of_increments, is_slope=True, numerator=oxidant
    )
    outcome.add_basis([PRIMARY_NO2], basis)
    outcome.add_factor(
        PRIMARY_NO2,
        "all",
        _with_fleet_cycle(line, campaign, nox, oxidant, used),
        int(used.sum()),
        of="increment" if of_increments else "kerbside",
        intercept=line.intercept.value,
        intercept_low=line.intercept.low,
        intercept_high=line.intercept.high,
    )


def _with_fleet_cycle(
    line: Line, campaign: Campaign, nox: Floats, oxidant: Floats, used: Mask
) -> Estimate:
    """Widen the slope's interval by its distance from a fit that lets the fleet change by hour.

    A single slope leans on the hours with most NOx, whose vehicles may emit another share as NO2.
    The other fit has one intercept and a slope for each time of day, which are weighted by NOx.
    """
    x, y, start_ms = nox[used], oxidant[used], campaign.start_ms[used]
    pairs = Pairs(PRIMARY_NO2, "ppb", "NOx", x, y, start_ms, campaign.analysis.interval_ms, True)
    shift = intercept_by_time_of_day(pairs, campaign.calendar) - line.intercept.value
    value, low, high = line.slope
    distance = abs(shift / float(x.mean()))
    return Estimate(value, low - distance, high + distance)


def _steady_ozone(sites: Sequence[Frame], used: Mask) -> str:
    """Without the ozone's changes, the slope would hold all the NO2 that ozone made."""
    for place, site in zip(("kerbside", "background"), sites, strict=False):
        o3 = _ppb(site.column("o3")[used], "o3")
        if o3.std() < _MIN_OZONE_SD_PPB:
            return f"the ozone at the {place} stays at {o3.mean():.3g} ppb; check its analyser"
    return ""


def _nox_and_oxidant_ppb(site: Frame) -> Floats:
    """Return them as two rows. NO2 is NOx − NO where it is not given."""
    nox = site.column("nox")
    no2 = fill_missing(site.column("no2"), nox - site.column("no") * NO_AS_NO2)
    return np.array([_ppb(nox, "nox"), _ppb(no2, "no2") + _ppb(site.column("o3"), "o3")])


def _ppb(ug_m3: Floats, gas: str) -> Floats:
    molar_mass_g = QUANTITIES[gas].molar_mass_g
    assert molar_mass_g
    return ug_m3 * MOLAR_VOLUME_L / molar_mass_g
