"""`make bench-sources`: how often a PMF's intervals hold the true profiles of simulated sources.

It also counts how often one factor too many is noticed.

Three known sources are mixed 20 times, in 240 samples. Sources with markers each lack some species
and some samples, so that only one rotation fits. docs/proven.md has the main results. Besides
those, BS-DISP held 92 to 100 % of the elements, and a caution was raised in 0 to 15 % of the fits
with three factors and in 75 to 100 % of those with four.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.support.sources import KINDS, analyse_mixture, coverage, mixture

CAMPAIGNS = int(sys.argv[1]) if sys.argv[1:] else 20
FIRST_SEED = 100  # the tests use lower ones
INTERVALS = {
    "Bootstrap": ("low", "high"),
    "DISP, 4": ("disp_low", "disp_high"),
    "DISP, 25": ("disp25_low", "disp25_high"),
    "BS-DISP": ("bs_disp_low", "bs_disp_high"),
}
SIGNS = {"unstable_sources", "factor_swaps"}


def one_campaign(kind: str, seed: int) -> list[float]:
    known = mixture(kind, seed)
    right = analyse_mixture(known, 3, pmf_error_estimates="disp,bs-disp", pmf_resamples=20)
    too_many = analyse_mixture(known, 4, pmf_error_estimates="disp")
    return [
        *(coverage(known, right, *ends) for ends in INTERVALS.values()),
        *(bool(SIGNS & set(result.cautions["code"])) for result in (right, too_many)),
    ]


if __name__ == "__main__":
    headings = ["Sources", *INTERVALS, "Caution with 3 factors", "with 4"]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            seeds = range(FIRST_SEED, FIRST_SEED + CAMPAIGNS)
            shares = np.mean(list(pool.map(one_campaign, [kind] * CAMPAIGNS, seeds)), axis=0)
            print("|", kind, "|", " | ".join(f"{100 * s:.0f} %" for s in shares), "|", flush=True)
