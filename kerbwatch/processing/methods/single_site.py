"""The quintile method for one site, and its dependence on ambient air (Janhäll et al. 2012).

It needs five times as many intervals as `min_intervals`. The study's intervals are 5 minutes long.

- The detail `subset` has the factor within each fifth by temperature, CO, PM10 and humidity, and in
  rain and dry weather. These subsets are formed over the whole record, so a fleet that changes over
  the years can pass for an effect of CO or PM10.
- `regression` fits the particle number factors of the 15 subsets by temperature, CO and PM10. The
  subsets overlap, so its p values are too small; they are kept as the study has them.
- `prediction` has the mean of each of the study's published models, and the share of the period
  that lies in its range.

For Marylebone Road, the factor of 2005 to 2009 is within 3 % of the mean of the five years' own
factors, although particle number halved in that time.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kerbwatch.model.quantities import NO_AS_NO2, ZERO_CELSIUS_KELVIN
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import DAY_MS
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask, Times, fill_missing
from kerbwatch.processing.methods import parameterisations
from kerbwatch.processing.methods.best_subsets import best_subsets
from kerbwatch.processing.methods.nox_factor import as_tracer, factors_are_per
from kerbwatch.processing.methods.outcome import (
    Basis,
    IntervalSeries,
    Outcome,
    emitted_pollutants,
    group_by_valid_intervals,
    nox_ratio_to_factor,
    too_few_intervals,
)
from kerbwatch.processing.sizes.spectra import on_commonest_range

_QUINTILES = 5
_RESAMPLES = 200
_STRETCH_MS = 28 * DAY_MS  # the length of the study's campaign
_CONDITIONS = ("temperature", "co", "pm10", "rh")
# The quintiles of these three conditions are the 15 points of the study's regressions.
_REGRESSED_SUBSETS = ("temperature", "co", "pm10")
_NO_CONTRAST = "NOx in the high-traffic fifth is not distinguishable from that in the lowest fifth"


class _Records(NamedTuple):
    """What the quintile method takes from each interval."""

    concentrations: Floats  # a row for each quantity
    nox: Floats
    no_over_no2: Floats  # high in fresh exhaust, which ozone has not yet oxidised
    stretch: Times  # the number of the part of the record within which quintiles are formed


class _Contrast(NamedTuple):
    """The high-traffic quintile compared with the background quintile."""

    ratios: list[Estimate]  # each quantity's difference over that of NOx
    is_high_traffic: Mask


class _Subset(NamedTuple):
    """One point of the regressions."""

    mean_conditions: dict[str, float]
    factors: list[float]  # one for each quantity


def single_site(campaign: Campaign) -> Outcome:
    """Compute factors per vehicle and km from one site (Janhäll et al. 2012, eq. 1).

        EF = (C_high − C_background) / (NOx_high − NOx_background) × EF_NOx

    Each term is a mean. High traffic is the top quintile of the intervals by NO/NO2, and the
    background is the bottom quintile by NOx. EF_NOx is in g/km; without it the result is per gram
    of NOx.

    Over a long record, quintiles would sort years and seasons instead of traffic. So they are
    formed within stretches of about four weeks, and both differences are averaged over those.
    """
    outcome = Outcome("single-site", campaign.declared, per=factors_are_per(campaign.settings))
    site = on_commonest_range(campaign.site)
    names = emitted_pollutants(campaign, site, tracer="nox")
    parameterisations.add_mean_predictions(outcome, campaign)

    nox, no2 = site.column("nox"), site.column("no2")
    no = fill_missing(site.column("no"), (nox - no2) / NO_AS_NO2)
    no_over_no2 = no / np.where(no2 > 0, no2, np.nan)
    for group, valid in group_by_valid_intervals(site, names, nox + no_over_no2):
        inputs = "this pollutant, no and no2"
        reason = too_few_intervals(campaign, valid, inputs, _min_intervals(campaign))
        if reason:
            outcome.withhold(group, reason)
            continue
        used = valid & campaign.in_sector
        concentrations = np.array([site.column(name) for name in group])
        tracer, ef_nox_g_km = as_tracer(campaign, nox, used)
        stretches = _stretches(campaign.start_ms, used)
        records = _Records(concentrations, tracer, no_over_no2, stretches)
        contrast = _compare_quintiles(records, used)
        if contrast is None:
            outcome.withhold(group, _NO_CONTRAST)
            continue
        basis = Basis("nox", tracer, used, has_intercept=True, of_increments=False)
        outcome.add_basis(group, basis)
        dated = ef_nox_g_km if campaign.settings.ef_nox_by_date_g_km else None
        for name, ratio in zip(group, contrast.ratios, strict=True):
            factor = ratio.times(nox_ratio_to_factor(name, campaign.declared, ef_nox_g_km))
            n = int(used.sum())
            outcome.add_factor(name, "all", factor, n, per_nox=ratio.value, ef_nox=dated)
        subsets = _add_subset_factors(outcome, campaign, group, records, used, ef_nox_g_km)
        _add_regressions(outcome, group, subsets)
    outcome.explain_unmeasured_size_classes(site)
    return outcome


def interval_series(campaign: Campaign) -> Iterator[IntervalSeries]:
    """Yield the number factors that the study's published models predict for each interval."""
    for about, per_km, in_range in parameterisations.predictions(campaign):
        yield IntervalSeries("prediction", about, "1/km", per_km, in_range)


def _min_intervals(campaign: Campaign) -> int:
    return _QUINTILES * campaign.analysis.min_intervals


def _stretches(start_ms: Times, used: Mask) -> Times:
    """Cut the time that the used intervals span into equal stretches of about four weeks.

    Returns the number of each interval's stretch. Under six weeks, there is only one.
    """
    first_ms, last_ms = start_ms[used][[0, -1]].tolist()
    span_ms = last_ms - first_ms + 1
    stretches = max(1, round(span_ms / _STRETCH_MS))
    return np.asarray((start_ms - first_ms) * stretches // span_ms)


def _compare_quintiles(records: _Records, used: Mask) -> _Contrast | None:
    """Apply the quintile method to the used intervals. Returns None if NOx shows no contrast."""
    n, nox, no_over_no2 = int(used.sum()), records.nox[used], records.no_over_no2[used]
    # Row 0 is the data as it is. Each further row is a resample, with quintiles of its own.
    counts = np.vstack((np.ones(n), bootstrap.resample_counts(n, _RESAMPLES)))
    totals = counts.sum(axis=1, keepdims=True)
    # A product with these weights is the high-traffic mean minus the background mean, averaged
    # over the stretches. Each stretch counts by its share of the intervals.
    weights, is_high = np.empty_like(counts), np.empty(n, np.bool_)
    _, starts = np.unique(records.stretch[used], return_index=True)
    for first, end in pairwise([*starts, n]):
        in_stretch = counts[:, first:end]
        high = _lowest_quintile(-no_over_no2[first:end], in_stretch)
        background = _lowest_quintile(nox[first:end], in_stretch)
        share = in_stretch.sum(axis=1, keepdims=True) / totals
        weights[:, first:end] = share * (_weights_of_mean(high) - _weights_of_mean(background))
        is_high[first:end] = high[0] > 0
    nox_differences = weights @ nox
    (nox_difference,) = bootstrap.from_resamples(nox_differences[:1], nox_differences[1:, None], n)
    if not nox_difference.low > 0:
        return None
    differences = weights @ records.concentrations[:, used].T
    ratios = differences[0] / nox_differences[0]
    residuals = (differences[1:] - ratios * nox_differences[1:, None]) / nox_differences[0]
    is_high_traffic = used.copy()
    is_high_traffic[used] = is_high
    return _Contrast(bootstrap.from_resamples(ratios, residuals, n), is_high_traffic)


def _weights_of_mean(counts: Floats) -> Floats:
    """Divide each row by its sum. A resample that misses the stretch keeps its row of zeros."""
    return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def _lowest_quintile(values: Floats, counts: Floats) -> Floats:
    """Keep, in each row of counts, those of the lowest fifth of the values, and zero the rest.

    Values that tie with the quintile's last one are included.
    """
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(counts[:, order], axis=1)
    last = (cumulative * _QUINTILES < cumulative[:, -1:]).sum(axis=1)
    limits = values[order][last]
    return np.asarray(counts * (values <= limits[:, None]))


def _add_subset_factors(
    outcome: Outcome,
    campaign: Campaign,
    names: list[str],
    records: _Records,
    used: Mask,
    ef_nox_g_km: float,
) -> list[_Subset]:
    """Apply the method inside each subset by ambient conditions, and add the factors as details.

    A subset is described by the mean conditions of its high-traffic part. Returns the subsets
    that go into the regressions.
    """
    conditions = _conditions(campaign)
    subsets = []
    for variable, part, in_subset in _subsets(conditions, used):
        if in_subset.sum() < _min_intervals(campaign):
            continue
        contrast = _compare_quintiles(records, in_subset)
        if contrast is None:
            continue
        means = {
            condition: _mean(values[contrast.is_high_traffic])
            for condition, values in conditions.columns.items()
        }
        factors = []
        for name, ratio in zip(names, contrast.ratios, strict=True):
            factor = ratio.times(nox_ratio_to_factor(name, campaign.declared, ef_nox_g_km))
            factors.append(factor.value)
            outcome.add_detail(
                "subset",
                {"quantity": name, "variable": variable, "part": part},
                **factor._asdict(),
                unit=outcome.unit(name),
                n=in_subset.sum(),
                **means,
            )
        if variable in _REGRESSED_SUBSETS:
            subsets.append(_Subset(means, factors))
    return subsets


def _conditions(campaign: Campaign) -> Frame:
    """Return the weather and the two pollutants by which the study forms subsets."""
    weather = ("temperature", "rh", "precipitation")
    columns = {name: campaign.ambient.column(name) for name in weather}
    columns |= {name: campaign.site.column(name) for name in ("co", "pm10")}
    return Frame(campaign.start_ms, columns)


def _subsets(conditions: Frame, used: Mask) -> Iterator[tuple[str, str, Mask]]:
    """Yield each subset's variable, label and intervals: quintiles, and then dry and rainy."""
    for variable in _CONDITIONS:
        values = conditions.column(variable)
        rows = np.flatnonzero(used & ~np.isnan(values))
        if len(rows) and np.ptp(values[rows]):
            ranked = rows[np.argsort(values[rows], kind="stable")]
            for number, quintile in enumerate(np.array_split(ranked, _QUINTILES), 1):
                yield variable, str(number), np.isin(np.arange(len(used)), quintile)
    rain = conditions.column("precipitation")
    yield "precipitation", "dry", used & (rain == 0)
    yield "precipitation", "rain", used & (rain > 0)


def _add_regressions(outcome: Outcome, names: list[str], subsets: list[_Subset]) -> None:
    """Regress the subsets' particle number factors on every combination of their conditions."""
    variables = {}
    for condition in _CONDITIONS:
        variables[condition] = np.array([subset.mean_conditions[condition] for subset in subsets])
    variables["temperature"] = variables["temperature"] + ZERO_CELSIUS_KELVIN
    for index, name in enumerate(names):
        if outcome.unit(name).startswith("1/") and not channel_diameter(name):
            factors = np.array([subset.factors[index] for subset in subsets])
            for model, statistics in best_subsets(factors, variables).items():
                outcome.add_detail("regression", {"quantity": name, "model": model}, **statistics)


def _mean(values: Floats) -> float:
    """Return `np.nanmean`, without its warning when every value is missing."""
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
