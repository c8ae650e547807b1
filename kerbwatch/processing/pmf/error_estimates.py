"""DISP, BS-DISP and Fpeak, which EPA PMF 5 offers beside the bootstrap (Paatero et al. 2014).

They were written from that paper's description. DISP shows the rotational ambiguity if σ is right,
at a rise in Q of 4, 8, 15 and 25. BS-DISP displaces a few species in each resample, up to a rise of
0.5, and so shows both that and the scatter of the data. Fpeak's scale is not EPA's, so compare the
rise in Q.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kerbwatch.config.pmf import Pmf
from kerbwatch.model.progress import track
from kerbwatch.processing.frame import Floats
from kerbwatch.processing.pmf.displacement import DISP_DQ, Displacements, displace
from kerbwatch.processing.pmf.factorisation import Solutions
from kerbwatch.processing.pmf.newton import LeastSquares, Pull
from kerbwatch.processing.pmf.sources import Sources

BS_DISP_DQ = 0.5
MAX_Q_DROP = 0.01  # a larger relative fall in Q shows that a solution was not at the minimum
_CHANNELS_PER_RESTART = 4


class BsDisp(NamedTuple):
    """What DISP found on the bootstrap's resamples. A resample is rejected for one reason only."""

    columns: Sequence[int]  # those that were displaced
    accepted: int
    swaps_in_fit: int  # resamples in which a source was not mapped
    swaps_in_disp: int
    q_drops: int
    swaps: Floats  # by source, the resamples in which it was not mapped or was swapped
    largest_q_drop: float
    # The 5th percentile of the accepted resamples' lowest F, and the 95th of their highest.
    low: Floats | None
    high: Floats | None


class Fpeak(NamedTuple):
    """A rotated solution, with each factor's G at a mean of 1."""

    strength: float
    solution: Solutions


class ErrorEstimates(NamedTuple):
    disp: Displacements | None = None
    bs_disp: BsDisp | None = None
    fpeak: Sequence[Fpeak] = ()


def estimate_errors(sources: Sources, settings: Pmf, displaced: Sequence[int]) -> ErrorEstimates:
    """Run those that the settings ask for. `displaced` are BS-DISP's columns, if any were named."""
    wanted = settings.error_estimates
    strong = np.flatnonzero(sources.matrix.is_strong).tolist()
    with one_blas_thread():
        return ErrorEstimates(
            disp(sources, strong, DISP_DQ, "DISP") if "disp" in wanted else None,
            bs_disp(sources, displaced or key_species(sources)) if "bs-disp" in wanted else None,
            [fpeak(sources, strength) for strength in settings.fpeak] if "fpeak" in wanted else (),
        )


def one_blas_thread() -> AbstractContextManager[object]:
    """numpy and scipy each bring a BLAS, whose threads hinder each other on small matrices."""
    limits: AbstractContextManager[object] = threadpool_limits(1, "blas")
    return limits


def disp(
    sources: Sources, columns: Sequence[int], dq_max: Sequence[float], progress: str = ""
) -> Displacements:
    """Displace the base solution's elements in these columns."""
    return displace(
        sources.matrix.problem,
        sources.base,
        columns,
        dq_max,
        restart_every=_restart_every(sources),
        progress=progress,
    )


def key_species(sources: Sources) -> list[int]:
    """Return for each source the strong column that marks it best.

    That is where the source's share, times its size in units of σ, is greatest.
    """
    f, matrix = sources.fit.f, sources.matrix
    sigma = np.nanmedian(np.where(matrix.problem.is_known, matrix.fitted_sigma, np.nan), axis=0)
    scores = f / np.maximum(f.sum(axis=0), 1e-300) * f / sigma
    return sorted(set(np.where(matrix.is_strong, scores, -1).argmax(axis=1).tolist()))


def bs_disp(sources: Sources, columns: Sequence[int]) -> BsDisp:
    """Displace these columns in each of the bootstrap's resamples, until Q has risen by 0.5."""
    swaps = (~sources.is_mapped).sum(axis=0).astype(np.float64)
    mapped = np.flatnonzero(sources.is_mapped.all(axis=1)).tolist()
    accepted: list[Displacements] = []
    swaps_in_disp, q_drops, largest_q_drop = 0, 0, 0.0
    for resample in track(mapped, "BS-DISP"):
        found = displace(
            sources.matrix.problem,
            sources.solutions.select([resample + 1]),
            columns,
            [BS_DISP_DQ],
            sources.row_counts[resample + 1],
            restart_every=0,
        )
        swaps += found.swaps[0] > 0
        largest_q_drop = max(largest_q_drop, found.q_drop)
        if found.swaps.any():
            swaps_in_disp += 1
        elif found.q_drop > MAX_Q_DROP * sources.q[1]:
            q_drops += 1
        else:
            accepted.append(found)
    return BsDisp(
        columns=columns,
        accepted=len(accepted),
        swaps_in_fit=len(sources.mapping) - len(mapped),
        swaps_in_disp=swaps_in_disp,
        q_drops=q_drops,
        swaps=swaps,
        largest_q_drop=largest_q_drop,
        low=np.percentile([one.low[0] for one in accepted], 5, axis=0) if accepted else None,
        high=np.percentile([one.high[0] for one in accepted], 95, axis=0) if accepted else None,
    )


def fpeak(sources: Sources, strength: float) -> Fpeak:
    """Pull G towards a rotation of itself, and fit G and F again (after Paatero and Hopke 2009).

        Q + Σ(G − G*)² is minimised, with G* = G₀ + strength / 2 × (Ḡ₀ − G₀)

    Ḡ₀ is each sample's mean over the base factors. A positive strength mixes the contributions and
    so sharpens the profiles. A negative one sharpens the contributions.
    """
    problem, g, f = sources.matrix.problem, sources.fit.g, sources.fit.f
    pull = Pull(g + strength / 2 * (g.mean(axis=0) - g), 1.0)
    point = LeastSquares(problem.x, problem.weights(sources.base), pull=pull).minimum_near(g, f)
    return Fpeak(strength, Solutions(point.g[None], point.f[None]).normalised())


def _restart_every(sources: Sources) -> int:
    """Neighbouring size channels have nearly the same extremes, so few need a search anew."""
    return 1 if sources.matrix.diameters_nm is None else _CHANNELS_PER_RESTART
