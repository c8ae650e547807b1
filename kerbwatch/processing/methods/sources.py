"""A PMF's best solution, with the evidence for it: its Q, the other starts, and a bootstrap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.factorisation import Problem, Solutions, match_factors
from kerbwatch.processing.methods.outcome import Outcome

_RESAMPLES = 40
_Q_TOLERANCE = 0.01  # a start whose Q is this close to the best has reached the same minimum
_MIN_MAPPING_CORRELATION = 0.6  # from which EPA PMF maps a resample's factor to a base factor


class Sources(NamedTuple):
    """The sources that a PMF found, and how stable they are."""

    solutions: Solutions  # the best solution first, and then those of the resamples
    row_counts: Floats  # how often each of those solutions counts each row
    mapped: Floats  # by source, the share of the resamples that find it again
    diagnostics: dict[str, float]


def assess(problem: Problem, starts: Solutions, best: Solutions, is_rotated: bool) -> Sources:
    """Refit the best solution on bootstrap resamples, and compare it with the other starts.

    `is_rotated` says that `best` came from `Problem.most_distinct`, which the resamples then go
    through too.
    """
    _, factors, rows = best.g.shape
    row_counts = bootstrap.resample_counts(rows, _RESAMPLES)
    resamples = problem.fit(best.select([0] * _RESAMPLES), row_counts)
    if is_rotated:
        resamples = problem.most_distinct(resamples, row_counts)
    resamples, correlations = match_factors(resamples, best)

    (true_q,), (robust_q,) = problem.q(best)
    expected_q = problem.expected_q(factors)
    _, q_of_starts = problem.q(starts)
    is_at_best = q_of_starts <= q_of_starts[0] * (1 + _Q_TOLERANCE) + 1e-6
    _, between_starts = match_factors(starts.select(is_at_best), starts)
    diagnostics = {
        "n": rows,
        "q_true": true_q,
        "q_robust": robust_q,
        "q_expected": expected_q,
        "q_ratio": robust_q / expected_q if expected_q > 0 else np.nan,
        "starts": len(q_of_starts),
        "starts_at_best": is_at_best.sum(),
        "q_worst_start": q_of_starts.max(),
        "least_r_between_starts": between_starts.min(),
    }
    return Sources(
        Solutions.joined([best, resamples]),
        np.vstack((np.ones(rows), row_counts)),
        (correlations >= _MIN_MAPPING_CORRELATION).mean(axis=0),
        diagnostics,
    )


def add_source_details(outcome: Outcome, sources: Sources, names: Sequence[str], unit: str) -> None:
    """Add the fit's diagnostics, and each source's stability and profile.

    A profile is what the source adds on average to each column, which `names` label.
    """
    outcome.add_detail("fit", {}, **sources.diagnostics)
    g, f = sources.solutions
    weights = sources.row_counts / sources.row_counts.sum(axis=1, keepdims=True)
    profiles = f * (g * weights[:, None]).sum(axis=2, keepdims=True)
    totals = np.maximum(profiles[0].sum(axis=0), 1e-300)
    for index, mapped in enumerate(sources.mapped):
        source = {"source": str(index + 1)}
        outcome.add_detail("bootstrap", source, mapped=mapped, resamples=len(g) - 1)
        estimates = bootstrap.from_resamples(profiles[0, index], profiles[1:, index], g.shape[2])
        for name, (value, low, high), total in zip(names, estimates, totals, strict=True):
            values = {"value": value, "low": max(low, 0.0), "high": high, "share": value / total}
            if unit:
                values["unit"] = unit
            outcome.add_detail("profile", source | {"quantity": name}, **values)
