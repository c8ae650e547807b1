"""The NOx-tracer method (Imhof et al. 2003; Wang et al. 2009, eq. 4; Krecl et al. 2017, eq. 1–2).

Every pollutant from the street is taken to dilute as its NOx does, and NOx factors are inputs.
"""

import math
from collections.abc import Iterator

import numpy as np

from kerbwatch.model.methods import CLASSES
from kerbwatch.model.results import Factor, ModeShape, PeriodMean
from kerbwatch.model.sizes import MODES
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask, filled
from kerbwatch.processing.methods import classes
from kerbwatch.processing.methods.outcome import (
    G_PER_UG,
    NO_EF_NOX,
    IntervalSeries,
    Outcome,
    amounts,
    emission,
    emitted,
    groups,
    no_signal,
    too_few,
)
from kerbwatch.processing.sizes.modes import fit_modes
from kerbwatch.processing.sizes.spectra import Spectra, commonest

_CELLS_STACKED = 2**21  # at a time, which spares a copy of years of spectra
_WIDEST_MODE = 0.3  # of a 95 % interval, relative; beyond it the fit's linear errors do not hold
_MEMORY_MS = 8 * HOUR_MS  # of the fleet's departures from its NOx factors
_OPEN_MODE = "the data cannot yet tell the modes apart"


def nox_tracer(campaign: Campaign) -> Outcome:
    """EF_i = ΣΔC_i / ΣΔNOx × EF_NOx, per vehicle and km, over the intervals that have both.

    With NOx factors by class, also ΔC_i = (EF_LDV · n_LDV + EF_HDV · n_HDV) / D, where each
    interval's D = (EF_NOx,LDV · n_LDV + EF_NOx,HDV · n_HDV) / ΔNOx.

    The 95 % interval holds the scatter of the increments, and not the error of EF_NOx.
    For a size channel the factor is dEF/dlog10(Dp); a spectrum also gives one for each mode.
    """
    outcome, increments = Outcome("nox-tracer", campaign.declared), campaign.differences
    nox, names = increments.column("nox"), emitted(campaign, increments, "nox")
    # Without a factor for the fleet, that comes from the counts of the same intervals.
    inputs = nox if campaign.settings.ef_nox_g_km else nox + _emitted_g_km_h(campaign)
    for some, paired in groups(increments, names, inputs):
        if reason := _reason(campaign, paired):
            outcome.withhold(some, reason)
            continue
        used = paired & campaign.in_sector
        step = _CELLS_STACKED // len(used) + 1
        for part in (some[at : at + step] for at in range(0, len(some), step)):
            rows = increments.stacked(part, used)
            for name, ratio in zip(part, _per_nox(campaign, rows, used), strict=True):
                _give(outcome, campaign, name, ratio, used)
    spectra = commonest(increments.columns)
    modes = _modes(outcome, campaign, spectra, inputs) if spectra else {}
    if campaign.settings.ef_nox_by_class_g_km:
        columns = {**increments.columns, **modes}
        _by_class(outcome, campaign, Frame(increments.start_ms, columns), [*names, *modes])
    outcome.blame_the_sizes(increments)
    if mean := mean_dilution(campaign):
        outcome.add("mean_dilution", {}, value=mean.mean, unit=mean.unit, n=mean.n)
    return outcome


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    yield IntervalSeries("dilution", {"model": "tracer"}, "m2/s", dilution_m2_s(campaign))


def dilution_m2_s(campaign: Campaign) -> Floats:
    """D of each interval. One without a positive NOx increment has none."""
    nox = campaign.increments.column("nox")
    return _emitted_g_km_h(campaign) / 3.6 / np.where(nox > 0, nox, np.nan)


def mean_dilution(campaign: Campaign) -> PeriodMean | None:
    """D = Σ(EF_NOx · N) / ΣΔNOx, over the intervals that have both; None if too few do."""
    nox, source = campaign.increments.column("nox"), _emitted_g_km_h(campaign)
    paired = np.isfinite(nox + source)
    used = paired & campaign.in_sector
    if too_few(campaign, paired, "") or no_signal(nox[used], "", ""):
        return None
    return PeriodMean(float(source[used].sum() / 3.6 / nox[used].sum()), "m2/s", int(used.sum()))


def _emitted_g_km_h(campaign: Campaign) -> Floats:
    settings = campaign.settings
    by_class = (campaign.counts * (settings.ef_nox_by_class_g_km or math.nan)).sum(axis=1)
    by_fleet = campaign.ambient.column("traffic") * (settings.ef_nox_g_km or math.nan)
    found = filled(by_class, by_fleet)
    return np.where(found > 0, found, np.nan)


def _reason(campaign: Campaign, paired: Mask, with_counts: bool = False) -> str:
    settings = campaign.settings
    if not (settings.ef_nox_g_km or settings.ef_nox_by_class_g_km):
        return NO_EF_NOX
    counts = "vehicles counted as ldv and hdv, and " * (with_counts or not settings.ef_nox_g_km)
    nox = campaign.increments.column("nox")[paired & campaign.in_sector]
    inputs = f"{counts}both it and nox at both sites"
    return too_few(campaign, paired, inputs) or no_signal(nox, "NOx", "ug/m3")


def _per_nox(campaign: Campaign, rows: Floats, used: Mask) -> list[Estimate]:
    """Where the fleet's NOx factor comes from the counts, their scatter is in the interval too."""
    nox = campaign.increments.column("nox")[used]
    if not campaign.settings.ef_nox_g_km:
        source, vehicles = _emitted_g_km_h(campaign)[used], campaign.counts[used].sum(axis=1)
        rows = rows + rows.sum(axis=1)[:, None] * (
            source / source.sum() - vehicles / vehicles.sum()
        )
    return bootstrap.ratios_of_sums(rows, nox)


def _give(
    outcome: Outcome,
    campaign: Campaign,
    name: str,
    ratio: Estimate,
    used: Mask,
    mode: ModeShape | None = None,
) -> None:
    ef_nox_g_km = campaign.settings.ef_nox_g_km or float(
        _emitted_g_km_h(campaign)[used].sum() / campaign.counts[used].sum()
    )
    factor = ratio.times(emission(name, campaign.declared).per_m3 / G_PER_UG * ef_nox_g_km)
    outcome.give(name, "all", factor, int(used.sum()), per_nox=ratio.value, mode=mode)


def _by_class(outcome: Outcome, campaign: Campaign, increments: Frame, names: list[str]) -> None:
    counts, nox = campaign.counts, increments.column("nox")
    exposure = nox * G_PER_UG / _emitted_g_km_h(campaign)
    for some, paired in groups(increments, names, exposure + counts.sum(axis=1)):
        if reason := _reason(campaign, paired, with_counts=True):
            outcome.withhold(some, reason, *CLASSES)
        else:
            used = paired & campaign.in_sector
            rows = amounts(increments, some, used, campaign.declared)
            widening = bootstrap.widening_for_memory(campaign.start_ms[used], _MEMORY_MS)
            classes.split(outcome, some, rows, counts[used], exposure[used], widening)


def _modes(
    outcome: Outcome, campaign: Campaign, spectra: Spectra, inputs: Floats
) -> dict[str, Floats]:
    """Returns the number in each interval, of the modes that get a factor."""
    paired = spectra.rows & ~np.isnan(inputs)
    if reason := _reason(campaign, paired):
        outcome.withhold(MODES, reason)
        return {}
    used, numbers = paired & campaign.in_sector, {}
    for name, mode in fit_modes(spectra.grid, spectra.columns(used)).items():
        if isinstance(mode, str):
            outcome.withhold([name], mode)
            continue
        ratio = _per_nox(campaign, mode.number[None], used)[0]
        error = bootstrap.mean(mode.diameter_error).high
        if not (ratio.low > (1 - _WIDEST_MODE) * ratio.value and error < _WIDEST_MODE):
            outcome.withhold([name], _OPEN_MODE)
            continue
        cmd_nm, spread = mode.diameter_nm, math.exp(error)
        shape = ModeShape(cmd_nm, cmd_nm / spread, cmd_nm * spread, mode.sigma)
        _give(outcome, campaign, name, ratio, used, shape)
        numbers[name] = np.full(len(used), np.nan)
        numbers[name][used] = mode.number
    # The modes trade particles with each other. While one of the main two is open, the fit may
    # sit far from the truth, and the other's interval can then be narrow and wrong.
    if _OPEN_MODE in map(outcome.get, MODES[1:]):
        outcome.withhold(numbers, _OPEN_MODE)
    return {name: one for name, one in numbers.items() if isinstance(outcome.get(name), Factor)}
