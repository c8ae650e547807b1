"""The same PMF with several numbers of factors, and the evidence for choosing among them.

The objections to a number are a Q over twice its expected value, a fall of under 10 % from one
source fewer, a source that is mapped in under 80 % of the resamples, best starts that disagree, and
swaps in DISP. The other results stay those of the number that was set.
"""

import numpy as np

from kerbwatch.config.pmf import Pmf
from kerbwatch.model.progress import track
from kerbwatch.processing.methods.outcome import Outcome
from kerbwatch.processing.pmf.diagnostics import MAX_Q_RATIO
from kerbwatch.processing.pmf.displacement import DISP_DQ
from kerbwatch.processing.pmf.error_estimates import disp, key_species, one_blas_thread
from kerbwatch.processing.pmf.factorisation import correlations
from kerbwatch.processing.pmf.sources import MIN_MAPPED_SHARE, Sources, find_sources

_MIN_GAIN = 0.1  # a factor that lowers Q/Qexp by less than this share fits little but noise


def add_scan(outcome: Outcome, chosen: Sources, settings: Pmf) -> None:
    """Add a row for each number of factors in the scan. `chosen` is not fitted again."""
    if not settings.scan:
        return
    matrix, fewer = chosen.matrix, settings.scan[0] - 1
    _, q = matrix.problem.q(matrix.problem.fit_from_random_starts(fewer, settings.starts))
    ratio_before = matrix.q_ratio(q[0], fewer)
    for factors in track(settings.scan, "PMF scan"):
        about = {"factors": str(factors)}
        if matrix.expected_q(factors) <= 0:
            outcome.add_detail("factor_scan", about, objections="more unknowns than data")
            continue
        sources = chosen
        if factors != chosen.count:
            sources = find_sources(matrix, factors, settings.starts, settings.resamples)
        true_q, robust_q = sources.q
        ratio, residuals = matrix.q_ratio(robust_q, factors), sources.fit.scaled_residuals
        gain = 1 - ratio / ratio_before
        with one_blas_thread():
            swaps = int(disp(sources, key_species(sources), DISP_DQ[:1]).swaps.sum())
        objections = {
            "Q is far above Qexp": ratio > MAX_Q_RATIO,
            "the last factor adds little": gain < _MIN_GAIN,
            "poor mapping": sources.mapped_share.min() < MIN_MAPPED_SHARE,
            "the best starts disagree": sources.has_other_sources_at_best,
            "swaps": swaps > 0,
        }
        r = correlations(sources.fit.g, sources.fit.g)
        outcome.add_detail(
            "factor_scan",
            about,
            q_ratio=ratio,
            q_true_ratio=matrix.q_ratio(true_q, factors),
            q_ratio_fall=gain,
            starts_at_best=sources.is_at_best.sum(),
            least_mapped=sources.mapped_share.min(),
            swaps=swaps,
            largest_r=r[np.triu_indices(factors, 1)].max(),
            # These two are IM and IS of Lee et al. (1999).
            largest_mean_residual=np.abs(np.nanmean(residuals, axis=0)).max(),
            largest_sd_residual=np.nanstd(residuals, axis=0).max(),
            objections="; ".join(text for text, holds in objections.items() if holds) or "none",
        )
        ratio_before = ratio
