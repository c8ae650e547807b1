"""The tables that a paper needs of a PMF, and the cautions that follow from them.

- `profile` has what each source adds to each quantity on average, its share, and the ranges of the
  bootstrap, DISP and BS-DISP.
- `fit` and `start` have the true, robust and expected Q, and how many starts are within 1 % of the
  best.
- `species` has each one's category, signal-to-noise ratio, Q ratio and scaled residuals. EPA's
  guide calls a species weak if its signal-to-noise ratio is under 1, and bad under 0.5.
- `g_space` has the correlation of each pair of sources' contributions.
- `bootstrap`, `disp`, `bs_disp`, `fpeak` and `fpeak_profile` have the mapping, swaps, accepted
  resamples and rotations of the error estimates.
"""

from itertools import combinations
from typing import Any

import numpy as np

from kerbwatch.model.results import Caution
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.outcome import Outcome, correlation
from kerbwatch.processing.pmf.displacement import DISP_DQ, Displacements
from kerbwatch.processing.pmf.error_estimates import (
    BS_DISP_DQ,
    MAX_Q_DROP,
    BsDisp,
    ErrorEstimates,
    Fpeak,
)
from kerbwatch.processing.pmf.factorisation import correlations
from kerbwatch.processing.pmf.matrix import Fit, signal_to_noise, suggested_category
from kerbwatch.processing.pmf.sources import MIN_MAPPED_SHARE, UNMAPPED, Sources, mean_profiles

MAX_Q_RATIO = 2.0  # above this, DISP's ranges are too narrow by more than √2
_MIN_ACCEPTED_SHARE = 0.8  # of the resamples of BS-DISP
_LARGE_RESIDUAL = 3.0
_TRY_FEWER = "Try fewer sources, or a longer period."


def add_diagnostics(outcome: Outcome, sources: Sources, errors: ErrorEstimates) -> None:
    """Add the fit, the starts, the species, the error estimates and the profiles."""
    outcome.fit = sources.fit
    _add_fit(outcome, sources)
    _add_species(outcome, sources.fit)
    _add_bootstrap(outcome, sources)
    if errors.disp:
        _add_disp(outcome, sources, errors.disp)
    if errors.bs_disp:
        _add_bs_disp(outcome, sources, errors.bs_disp)
    for rotated in errors.fpeak:
        _add_fpeak(outcome, sources, rotated)
    _add_profiles(outcome, sources, errors)


def source_tag(index: int) -> dict[str, str]:
    """Return the tag of a source's details. Users count the sources from 1."""
    return {"source": str(index + 1)}


def _add_fit(outcome: Outcome, sources: Sources) -> None:
    matrix, (true_q, robust_q) = sources.matrix, sources.q
    ratio = matrix.q_ratio(robust_q, sources.count)
    true_of_starts, robust_of_starts = sources.q_of_starts
    least_r = sources.r_of_starts.min(axis=1)
    outcome.add_detail(
        "fit",
        {},
        n=len(matrix.time_ms),
        q_true=true_q,
        q_robust=robust_q,
        q_expected=matrix.expected_q(sources.count),
        q_ratio=ratio,
        q_true_ratio=matrix.q_ratio(true_q, sources.count),
        starts=len(least_r),
        starts_at_best=sources.is_at_best.sum(),
        q_worst_start=robust_of_starts.max(),
        least_r_between_starts=least_r[sources.is_at_best].min(),
    )
    for index, least in enumerate(least_r):
        outcome.add_detail(
            "start",
            {"start": str(index + 1)},
            q_robust=robust_of_starts[index],
            q_true=true_of_starts[index],
            least_r_with_best=least,
        )
    between_sources = correlations(sources.fit.g, sources.fit.g)
    for first, second in combinations(range(sources.count), 2):
        about = source_tag(first) | {"against": str(second + 1)}
        outcome.add_detail("g_space", about, r=between_sources[first, second])
    if ratio > MAX_Q_RATIO:
        text = (
            f"Q is {ratio:.1f} times what the uncertainties allow. A source is missing, a profile"
            " changes with time, or the uncertainties are too small. DISP's ranges are then too"
            " narrow. Try more sources, and look at Q/Qexp by species and by sample."
        )
        outcome.add_caution(Caution("poor_fit", "", text))


def _add_species(outcome: Outcome, fit: Fit) -> None:
    matrix = fit.matrix
    for index, (name, category) in enumerate(zip(matrix.names, matrix.categories, strict=True)):
        ratio = signal_to_noise(matrix.values[:, index], matrix.sigma[:, index])
        of_fit = {}
        if matrix.is_fitted[index]:
            of_fit = _species_fit(fit, int(matrix.is_fitted[:index].sum()))
        outcome.add_detail(
            "species",
            {"quantity": name},
            category=category,
            signal_to_noise=ratio,
            suggested=suggested_category(ratio),
            **of_fit,
        )


def _species_fit(fit: Fit, column: int) -> dict[str, float]:
    """Describe one species' scaled residuals, and the line of its fitted on its observed values."""
    is_known = fit.matrix.problem.is_known[:, column]
    observed, fitted = fit.matrix.observed[is_known, column], fit.fitted[is_known, column]
    residuals = fit.scaled_residuals[is_known, column]
    r, _ = correlation(observed, fitted)
    slope = r * fitted.std() / observed.std() if np.isfinite(r) else np.nan
    return {
        "q_ratio": fit.q_ratio_by_species[column],
        "r2": r**2,
        "slope": slope,
        "intercept": fitted.mean() - slope * observed.mean(),
        "mean_residual": residuals.mean(),
        "sd_residual": residuals.std(),
        "beyond_3_sigma": (np.abs(residuals) > _LARGE_RESIDUAL).mean(),
    }


def _add_bootstrap(outcome: Outcome, sources: Sources) -> None:
    """Add EPA's table of mapping: how often each source of a resample went to each base source."""
    for index, mapping in enumerate(sources.mapping.T):
        outcome.add_detail(
            "bootstrap",
            source_tag(index),
            mapped=sources.mapped_share[index],
            resamples=len(mapping),
            **{f"to_{base + 1}": (mapping == base).sum() for base in range(sources.count)},
            unmapped=(mapping == UNMAPPED).sum(),
        )
    least = sources.mapped_share.min()
    if least < MIN_MAPPED_SHARE:
        text = (
            f"Source {sources.mapped_share.argmin() + 1} is found again in only {least * 100:.0f} %"
            f" of the resamples, so the split between the sources is not stable. {_TRY_FEWER}"
        )
        outcome.add_caution(Caution("unstable_sources", "", text))
    elif sources.has_other_sources_at_best:
        text = (
            "Another start fits as well with a source that cannot be mapped to these, so one of"
            f" them is not determined by the data. {_TRY_FEWER}"
        )
        outcome.add_caution(Caution("unstable_sources", "", text))


def _add_disp(outcome: Outcome, sources: Sources, disp: Displacements) -> None:
    relative_drop = disp.q_drop / max(sources.q[1], 1e-300)
    for dq, swaps in zip(DISP_DQ, disp.swaps, strict=True):
        outcome.add_detail(
            "disp",
            {"dq_max": f"{dq:g}"},
            displacements=disp.searches,
            **_swap_counts(swaps),
            largest_q_drop=disp.q_drop,
            q_drop_percent=100 * relative_drop,
        )
    swapped = ", ".join(map(str, np.flatnonzero(disp.swaps[0]) + 1))
    if swapped:
        text = (
            f"In DISP, sources {swapped} changed places while Q rose by only {DISP_DQ[0]:g}. The"
            f" data does not tell them apart, and their ranges mean little. {_TRY_FEWER}"
        )
        outcome.add_caution(Caution("factor_swaps", "", text))
    if relative_drop > MAX_Q_DROP:
        text = (
            f"DISP found a Q that is {relative_drop * 100:.1f} % lower, so the base solution is not"
            " the best one. Use more starts."
        )
        outcome.add_caution(Caution("not_at_minimum", "", text))


def _add_bs_disp(outcome: Outcome, sources: Sources, bs_disp: BsDisp) -> None:
    resamples = len(sources.mapping)
    share = bs_disp.accepted / resamples
    outcome.add_detail(
        "bs_disp",
        {"dq_max": f"{BS_DISP_DQ:g}"},
        resamples=resamples,
        accepted=share,
        swaps_in_fit=bs_disp.swaps_in_fit,
        swaps_in_disp=bs_disp.swaps_in_disp,
        q_drops=bs_disp.q_drops,
        largest_q_drop=bs_disp.largest_q_drop,
        **_swap_counts(bs_disp.swaps),
        displaced=", ".join(sources.matrix.fitted_names[column] for column in bs_disp.columns),
    )
    if share < _MIN_ACCEPTED_SHARE:
        text = (
            f"BS-DISP accepted only {share * 100:.0f} % of the resamples. In the others a source"
            f" was lost or swapped, or Q fell, and its intervals leave those out. {_TRY_FEWER}"
        )
        outcome.add_caution(Caution("factor_swaps", "", text))


def _swap_counts(swaps: Floats) -> dict[str, int]:
    return {f"swaps_{index + 1}": int(count) for index, count in enumerate(swaps)}


def _add_fpeak(outcome: Outcome, sources: Sources, rotated: Fpeak) -> None:
    about, (_, base_q) = {"fpeak": f"{rotated.strength:g}"}, sources.q
    (true_q,), (robust_q,) = sources.matrix.problem.q(rotated.solution)
    g, f = rotated.solution.g[0], rotated.solution.f[0]
    outcome.add_detail(
        "fpeak",
        about,
        q_robust=robust_q,
        q_true=true_q,
        dq=robust_q - base_q,
        dq_percent=100 * (robust_q - base_q) / max(base_q, 1e-300),
        largest_r=correlations(g, g)[np.triu_indices(len(g), 1)].max(),
        least_r_with_base=correlations(g, sources.fit.g).diagonal().min(),
    )
    for index, profile in enumerate(f):
        for name, value in zip(sources.matrix.fitted_names, profile, strict=True):
            tags = about | source_tag(index) | {"quantity": name}
            outcome.add_detail("fpeak_profile", tags, value=value)


def _add_profiles(outcome: Outcome, sources: Sources, errors: ErrorEstimates) -> None:
    """Add what each source adds on average to each species, with every interval that there is."""
    matrix = sources.matrix
    profiles = mean_profiles(sources.solutions, sources.row_counts)
    base, resampled = profiles[0], profiles[1:]
    ranges: dict[str, Any] = {}
    if errors.disp:
        for level, dq in enumerate(DISP_DQ):
            stem = f"disp{dq:g}" if level else "disp"
            ranges[f"{stem}_low"] = errors.disp.low[level]
            ranges[f"{stem}_high"] = errors.disp.high[level]
    if errors.bs_disp and errors.bs_disp.accepted:
        ranges |= {"bs_disp_low": errors.bs_disp.low, "bs_disp_high": errors.bs_disp.high}
    shares = base / np.maximum(base.sum(axis=0), 1e-300)
    for index, profile in enumerate(base):
        estimates = bootstrap.from_resamples(profile, resampled[:, index], len(matrix.time_ms))
        mapped = resampled[sources.is_mapped[:, index], index]
        percentiles = np.full((3, len(profile)), np.nan)
        if len(mapped):
            percentiles = np.percentile(mapped, (5, 50, 95), axis=0)
        for column, (value, low, high) in enumerate(estimates):
            outcome.add_detail(
                "profile",
                source_tag(index) | {"quantity": matrix.fitted_names[column]},
                value=value,
                low=max(low, 0.0),
                high=high,
                share=shares[index, column],
                **({"unit": matrix.unit} if matrix.unit else {}),
                **dict(zip(("bs_p5", "bs_p50", "bs_p95"), percentiles[:, column], strict=True)),
                **{key: ends[index, column] for key, ends in ranges.items()},
            )
