"""Factors by fuel, from a PMF of one site's size distributions (Krecl et al. 2017, eq. 2)."""

from collections.abc import Sequence

import numpy as np

from kerbwatch.config.methods import Pmf
from kerbwatch.model.methods import FUELS
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Frame, Mask
from kerbwatch.processing.methods import sources
from kerbwatch.processing.methods.factorisation import Problem, Solutions
from kerbwatch.processing.methods.outcome import (
    G_PER_UG,
    Outcome,
    correlation,
    emission,
    emitted,
    groups,
    too_few,
)
from kerbwatch.processing.methods.sources import Sources
from kerbwatch.processing.sizes.spectra import Spectra, commonest, on_one_range

_ROWS_A_FACTOR = 16
_NOISE = 0.01  # of a value plus its channel's mean, beside the error of the settings
_LARGEST_GASOLINE_NM, _LARGEST_DIESEL_NM = 40, 130
_LEAST_LOCAL_CYCLE, _MOST_BACKGROUND_CYCLE = 1.5, 2.5  # a weekday's day over its night
# Of a quantity. With less from one fuel, or from both, the rotation decides and not the data.
_LEAST_OWN, _LEAST_LOCAL = 0.1, 0.5


def pmf(campaign: Campaign) -> Outcome:
    """EF_i,fuel = C_i,fuel / NOx_fuel × EF_NOx,fuel.

    The concentrations are apportioned by regressing them on the sources' strengths.
    """
    outcome, site, settings = (
        Outcome("pmf", campaign.declared),
        on_one_range(campaign.site),
        campaign.settings.pmf,
    )
    names, spectra = emitted(campaign, site, "nox"), commonest(site.columns)
    used = campaign.in_sector & (spectra.rows if spectra else False)
    least = max(_ROWS_A_FACTOR * settings.factors, campaign.analysis.min_intervals)
    is_wide = spectra is not None and len(spectra.names) >= 2 * settings.factors
    inputs = f"a size distribution of {2 * settings.factors} channels or more"
    reason = too_few(campaign, spectra.rows if spectra and is_wide else used & False, inputs, least)
    if reason or spectra is None:
        outcome.withhold(names, reason, *FUELS)
        return outcome
    found = _sources(spectra, used, settings)
    labels = _labels(outcome, campaign, spectra, used, found)
    sources.describe(outcome, found, spectra.names, "1/cm3")
    measured = site.rows(used)
    has_nox = np.isfinite(measured.column("nox")).sum() >= least
    nox = measured.column("nox") if has_nox else np.zeros(used.sum())
    for some, paired in groups(measured, ["nox", *names], nox):
        fuels = [name for name in some if name != "nox"]
        if paired.sum() < least:
            reason = f"too few size distributions with both it and nox: {paired.sum()}"
            outcome.withhold(fuels, f"{reason}; {least} are needed", *FUELS)
            continue
        rows = np.array([nox, *map(measured.column, some)])[:, paired]
        parts = _apportioned(found, rows, paired)
        means = np.where(rows.mean(axis=1) > 0, rows.mean(axis=1), np.nan)
        local = parts[0, [one in FUELS for one in labels]].sum(axis=0) / means
        for label in dict.fromkeys(labels):
            own = parts[:, [one == label for one in labels]].sum(axis=1)
            is_clear = (own[0] / means >= _LEAST_OWN) & (local >= _LEAST_LOCAL)
            _give(outcome, campaign, some, label, own, is_clear, paired)
        for fuel in (fuel for fuel in FUELS if fuel not in labels):
            cure = "see the sources' evidence, and name them yourself"
            outcome.withhold(fuels, f"no source looks like {fuel}; {cure}", fuel)
    if not has_nox:
        outcome.withhold(names, f"factors need nox beside {least} size distributions", *FUELS)
    outcome.blame_the_sizes(site)
    return outcome


def pmf_of_species(values: Frame, uncertainties: Frame, settings: Pmf) -> Outcome:
    """Of any table, with the user's own uncertainties. It has sources, but no emission factors."""
    outcome, names = Outcome("pmf", {}), list(values.columns)
    x, sigma = (np.column_stack([one.column(n) for n in names]) for one in (values, uncertainties))
    problem = Problem(x, sigma)
    starts = problem.from_starts(settings.factors, settings.starts)
    best = starts.only([0])
    best = _in_order(best, -best.f[0].sum(axis=1))
    found = sources.tested(problem, starts, best, is_rotated=False)
    sources.describe(outcome, found, names, "")
    return outcome


def _sources(spectra: Spectra, used: Mask, settings: Pmf) -> Sources:
    """In order of size."""
    x = spectra.values(used)
    sizes = np.abs(x)
    sigma = (settings.error + _NOISE) * sizes + _NOISE * np.maximum(sizes.mean(axis=0), 1)
    problem = Problem(x, sigma)
    starts = problem.from_starts(settings.factors, settings.starts)
    best = problem.most_distinct(starts.only([0]))
    sums = np.maximum(best.f[0].sum(axis=1), 1e-30)
    best = _in_order(best, best.f[0] @ np.log(spectra.grid.midpoints_nm) / sums)
    return sources.tested(problem, starts, best, is_rotated=True)


def _in_order(best: Solutions, keys: Floats) -> Solutions:
    order = np.argsort(keys, kind="stable")
    return Solutions(best.g[:, order], best.f[:, order])


def _labels(
    outcome: Outcome, campaign: Campaign, spectra: Spectra, used: Mask, found: Sources
) -> Sequence[str]:
    """The user's names, or else those that each source's size and daily cycle suggest."""
    strengths, profiles = found.solutions.g[0], found.solutions.f[0]
    hour, is_weekday = campaign.local.hour[used], campaign.local.day_type[used] == 0
    day, night = is_weekday & (hour >= 6) & (hour < 19), is_weekday & (hour < 5)
    cycles = np.full(len(strengths), np.nan)
    if day.any() and night.any():
        cycles = strengths[:, day].mean(axis=1) / np.maximum(strengths[:, night].mean(axis=1), 1e-3)
    peaks_nm, proposed = np.take(spectra.grid.midpoints_nm, profiles.argmax(axis=1)), []
    for peak_nm, cycle in zip(peaks_nm, cycles, strict=True):
        is_small = peak_nm <= _LARGEST_GASOLINE_NM
        if cycle == cycles.min() and cycle < _MOST_BACKGROUND_CYCLE and not is_small:
            proposed.append("background")
        elif cycle >= _LEAST_LOCAL_CYCLE and peak_nm <= _LARGEST_DIESEL_NM:
            proposed.append("gasoline" if is_small else "diesel")
        else:
            proposed.append("other")
    labels = campaign.settings.pmf.names or proposed
    for at, strength in enumerate(strengths):
        r = {
            f"r_{n}": correlation(strength, campaign.site.column(n)[used])[0] for n in ("nox", "bc")
        }
        evidence = {"peak_nm": peaks_nm[at], "day_over_night": cycles[at], **r}
        outcome.add(
            "source", {"source": str(at + 1)}, label=labels[at], proposed=proposed[at], **evidence
        )
    return labels


def _apportioned(found: Sources, rows: Floats, paired: Mask) -> Floats:
    """The mean of each row that is due to each source: by solution, source and row."""
    parts = []
    for strengths, draws in zip(
        found.solutions.g[:, :, paired], found.draws[:, paired], strict=True
    ):
        x, weights = np.vstack((strengths, np.ones(len(draws)))), draws / max(draws.sum(), 1)
        slopes = np.linalg.pinv((x * weights) @ x.T, hermitian=True) @ ((x * weights) @ rows.T)
        parts.append(slopes[:-1] * (strengths @ weights)[:, None])
    return np.array(parts)


def _give(
    outcome: Outcome,
    campaign: Campaign,
    names: list[str],
    label: str,
    parts: Floats,
    is_clear: Mask,
    paired: Mask,
) -> None:
    """The first column of `parts` and `is_clear` is NOx; the others are `names`."""
    n, settings = int(paired.sum()), campaign.settings
    nox, *shares = bootstrap.spread(parts[0], parts[1:], len(paired))
    for name, share in zip(names, shares, strict=True):
        if not channel_diameter(name):
            about = {"quantity": name, "origin": label}
            outcome.add(
                "apportionment",
                about,
                **share._asdict(),
                unit=outcome.concentration_unit(name),
                n=n,
            )
    if label not in FUELS:
        return
    fuel, others = FUELS.index(label), [name for name in names if name != "nox"]
    if settings.ef_nox_by_fuel_g_km is None:
        outcome.withhold(others, "the NOx emission factors by fuel were not given", label)
    elif nox.low <= 0:
        outcome.withhold(others, f"the NOx of {label} is not distinguishable from zero", label)
    else:
        values = parts[0, 1:] / nox.value
        residuals = (parts[1:, 1:] - values * parts[1:, :1]) / nox.value
        ratios = bootstrap.spread(values, residuals, len(paired))
        for name, ratio, clear in zip(names, ratios, is_clear[1:], strict=True):
            gain = (
                emission(name, campaign.declared).per_m3
                / G_PER_UG
                * settings.ef_nox_by_fuel_g_km[fuel]
            )
            if not clear and name != "nox":
                reason = (
                    f"a PMF cannot apportion it: under {_LEAST_OWN:.0%} of it is from {label}, or"
                    f" under {_LEAST_LOCAL:.0%} from the street"
                )
                outcome.withhold([name], reason, label)
            elif name != "nox":
                factor = ratio.times(gain)
                if outcome.give_if_precise(name, label, factor, n, per_nox=ratio.value):
                    _daily(outcome, campaign, name, label, factor)


def _daily(outcome: Outcome, campaign: Campaign, name: str, fuel: str, factor: Estimate) -> None:
    """Traffic × the fuel's share × its factor, on a kilometre of the street."""
    share, traffic = campaign.settings.diesel_share, campaign.ambient.column("traffic")
    if share is None or channel_diameter(name):
        return
    # By hour first, so that gaps at one time of day do not bias it.
    hours = [traffic[(campaign.local.hour == hour) & ~np.isnan(traffic)] for hour in range(24)]
    if all(map(len, hours)):
        vehicles = sum(map(np.mean, hours)) * (share if fuel == "diesel" else 1 - share)
        evidence = {"unit": f"{outcome.unit(name)}/d", "vehicles": vehicles}
        about = {"quantity": name, "fleet": fuel}
        outcome.add("daily_emission", about, **factor.times(vehicles)._asdict(), **evidence)
