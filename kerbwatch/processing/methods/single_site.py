"""The quintile method for one site, and what it depends on (Janhäll et al. 2012, eq. 1)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kerbwatch.model.quantities import NO_AS_NO2, ZERO_CELSIUS_KELVIN
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask, filled
from kerbwatch.processing.methods import parameterisations
from kerbwatch.processing.methods.best_subsets import best_subsets
from kerbwatch.processing.methods.outcome import (
    G_PER_UG,
    NO_EF_NOX,
    IntervalSeries,
    Outcome,
    emission,
    emitted,
    groups,
    too_few,
)
from kerbwatch.processing.sizes.spectra import on_one_range

_FIFTHS = 5
_RESAMPLES = 200
_IN_THE_REGRESSIONS = ("temperature", "co", "pm10")  # whose subsets are the study's 15 points


class _Contrast(NamedTuple):
    ratios: list[Estimate]  # of each quantity to NOx
    high: Mask  # the high-traffic records


def single_site(campaign: Campaign) -> Outcome:
    """EF = (C_high − C_background) / (NOx_high − NOx_background) × EF_NOx.

    High traffic is the top fifth of the records by NO/NO2, and background the bottom fifth by NOx.
    """
    outcome, site = Outcome("single-site", campaign.declared), on_one_range(campaign.site)
    names, nox, no2 = emitted(campaign, site, "nox"), site.column("nox"), site.column("no2")
    no = filled(site.column("no"), (nox - no2) / NO_AS_NO2)
    freshness = no / np.where(no2 > 0, no2, np.nan)
    parameterisations.at_the_means(outcome, campaign)
    if (ef_nox_g_km := campaign.settings.ef_nox_g_km) is None:
        outcome.withhold(names, NO_EF_NOX)
        return outcome
    for some, paired in groups(site, names, nox + freshness):
        used = paired & campaign.in_sector
        rows = np.array([site.column(name) for name in some])
        gains = [emission(name, campaign.declared).per_m3 / G_PER_UG * ef_nox_g_km for name in some]
        least = _FIFTHS * campaign.analysis.min_intervals
        found = too_few(campaign, paired, "it, no and no2", least) or _contrast(
            campaign, rows, nox, freshness, used
        )
        if isinstance(found, str):
            outcome.withhold(some, found)
            continue
        for name, ratio, gain in zip(some, found.ratios, gains, strict=True):
            outcome.give(name, "all", ratio.times(gain), int(used.sum()), per_nox=ratio.value)
        conditions, points = _conditions(campaign), []
        for by, part, own in _subsets(conditions, used):
            if isinstance(found := _contrast(campaign, rows, nox, freshness, own), str):
                continue
            means = {key: _mean(one[found.high]) for key, one in conditions.columns.items()}
            factors = [ratio.times(gain) for ratio, gain in zip(found.ratios, gains, strict=True)]
            for name, factor in zip(some, factors, strict=True):
                about = {"quantity": name, "variable": by, "part": part}
                evidence = {"unit": outcome.unit(name), "n": own.sum()}
                outcome.add("subset", about, **factor._asdict(), **evidence, **means)
            points += [(means, [factor.value for factor in factors])] * (by in _IN_THE_REGRESSIONS)
        _regress(outcome, some, points)
    outcome.blame_the_sizes(site)
    return outcome


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    for about, per_km, in_range in parameterisations.by_interval(campaign):
        yield IntervalSeries("prediction", about, "1/km", per_km, in_range)


def _contrast(
    campaign: Campaign, rows: Floats, nox: Floats, freshness: Floats, used: Mask
) -> _Contrast | str:
    n, least = int(used.sum()), _FIFTHS * campaign.analysis.min_intervals
    if n < least:
        return f"too few intervals to take fifths of: {n}; {least} are needed"
    weights = np.vstack((np.ones(n), bootstrap.draws(n, _RESAMPLES)))
    high, low = _lowest_fifth(-freshness[used], weights), _lowest_fifth(nox[used], weights)
    contrast = high / high.sum(axis=1)[:, None] - low / low.sum(axis=1)[:, None]
    tracer = contrast @ nox[used]
    if not bootstrap.spread(tracer[:1], tracer[1:, None], n)[0].low > 0:
        return "NOx in the high-traffic fifth is not distinguishable from that in the lowest fifth"
    differences = contrast @ rows[:, used].T
    values = differences[0] / tracer[0]
    residuals = (differences[1:] - values * tracer[1:, None]) / tracer[0]
    is_high = used.copy()
    is_high[used] = high[0] > 0
    return _Contrast(bootstrap.spread(values, residuals, n), is_high)


def _lowest_fifth(values: Floats, weights: Floats) -> Floats:
    """For each row of weights, those of the records in it. Ties with its last record are in."""
    order = np.argsort(values, kind="stable")
    counted = np.cumsum(weights[:, order], axis=1)
    last = (counted * _FIFTHS < counted[:, -1:]).sum(axis=1)
    return np.asarray(weights * (values <= values[order][last][:, None]))


def _conditions(campaign: Campaign) -> Frame:
    columns = {n: campaign.ambient.column(n) for n in ("temperature", "rh", "precipitation")}
    return Frame(campaign.start_ms, columns | {n: campaign.site.column(n) for n in ("co", "pm10")})


def _subsets(conditions: Frame, used: Mask) -> Iterator[tuple[str, str, Mask]]:
    for name in (*_IN_THE_REGRESSIONS, "rh"):
        values = conditions.column(name)
        rows = np.flatnonzero(used & ~np.isnan(values))
        if len(rows) and np.ptp(values[rows]):
            ranked = rows[np.argsort(values[rows], kind="stable")]
            for part, own in enumerate(np.array_split(ranked, _FIFTHS), 1):
                yield name, str(part), np.isin(np.arange(len(used)), own)
    rain = conditions.column("precipitation")
    yield "precipitation", "dry", used & (rain == 0)
    yield "precipitation", "rain", used & (rain > 0)


def _regress(
    outcome: Outcome, names: list[str], points: list[tuple[dict[str, float], list[float]]]
) -> None:
    variables = {
        key: np.array([means[key] for means, _ in points])
        + ZERO_CELSIUS_KELVIN * (key == "temperature")
        for key in (*_IN_THE_REGRESSIONS, "rh")
    }
    for at, name in enumerate(names):
        if name.startswith("pn") and not channel_diameter(name):
            factors = np.array([values[at] for _, values in points])
            for model, values in best_subsets(factors, variables).items():
                outcome.add("regression", {"quantity": name, "model": model}, **values)


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
