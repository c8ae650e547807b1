"""A PMF's best solution, with the evidence for it: its Q, the other starts, and a bootstrap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.methods.factorisation import Problem, Solutions, matched
from kerbwatch.processing.methods.outcome import Outcome

_RESAMPLES = 40
_SAME_Q = 0.01
_SAME_SOURCE = 0.6  # the correlation from which EPA PMF maps a resample's factor


class Sources(NamedTuple):
    solutions: Solutions  # the best, and then those of the resamples
    draws: Floats  # how often each counts each row
    mapped: Floats  # by source: the share of the resamples that find it again
    quality: dict[str, float]


def tested(problem: Problem, starts: Solutions, best: Solutions, is_rotated: bool) -> Sources:
    _, count, rows = best.g.shape
    draws = bootstrap.draws(rows, _RESAMPLES)
    resamples = problem.settled(best.only([0] * _RESAMPLES), draws)
    resamples = problem.most_distinct(resamples, draws) if is_rotated else resamples
    resamples, likeness = matched(resamples, best)
    (true,), (robust,) = problem.q(best)
    others, expected = problem.q(starts)[1], problem.expected_q(count)
    is_as_good = others <= others[0] * (1 + _SAME_Q) + 1e-6
    quality = {
        "n": rows,
        "q_true": true,
        "q_robust": robust,
        "q_expected": expected,
        "q_ratio": robust / expected if expected > 0 else np.nan,
        "starts": len(others),
        "starts_at_best": is_as_good.sum(),
        "q_worst_start": others.max(),
        "least_r_between_starts": matched(starts.only(is_as_good), starts)[1].min(),
    }
    return Sources(
        Solutions(*(np.concatenate(both) for both in zip(best, resamples, strict=True))),
        np.vstack((np.ones(rows), draws)),
        (likeness >= _SAME_SOURCE).mean(axis=0),
        quality,
    )


def describe(outcome: Outcome, found: Sources, names: Sequence[str], unit: str) -> None:
    """A profile is what its source adds to each column, on average."""
    outcome.add("fit", {}, **found.quality)
    (g, f), weights = found.solutions, found.draws / found.draws.sum(axis=1, keepdims=True)
    profiles = f * (g * weights[:, None]).sum(axis=2, keepdims=True)
    totals = np.maximum(profiles[0].sum(axis=0), 1e-300)
    for at, mapped in enumerate(found.mapped):
        outcome.add("bootstrap", {"source": str(at + 1)}, mapped=mapped, resamples=len(g) - 1)
        estimates = bootstrap.spread(profiles[0, at], profiles[1:, at], g.shape[2])
        for name, (value, low, high), total in zip(names, estimates, totals, strict=True):
            about = {"source": str(at + 1), "quantity": name}
            more = {"share": value / total} | ({"unit": unit} if unit else {})
            outcome.add("profile", about, value=value, low=max(low, 0.0), high=high, **more)
