"""Poisson counts that are pure functions of a seed, a period and a mean."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, pdtr

from kerbwatch.simulation.elementwise import Floats


def poisson(means: Floats, seed: int, starts_ms: range) -> NDArray[np.int64]:
    """Return a count for each period, by inverting its distribution at a uniform value.

    A random generator is not used, because a count would then depend on how many were drawn before
    it.
    """
    uniform = _uniform(seed, starts_ms)
    normal = ndtri(uniform)
    # The Cornish-Fisher expansion usually gives the right count. The loops correct the others.
    guess = means + np.sqrt(means) * normal + np.minimum((normal**2 - 1) / 6, means)
    counts: Floats = np.maximum(np.rint(guess), 0)
    while (too_low := pdtr(counts, means) < uniform).any():
        counts += too_low
    # Below a count of zero the distribution is NaN, which compares false.
    while (too_high := pdtr(counts - 1, means) >= uniform).any():
        counts -= too_high
    return counts.astype(np.int64)


def _uniform(seed: int, starts_ms: range) -> Floats:
    """Return a value strictly between 0 and 1 for each period, by SplitMix64."""
    # The length is in the key, so periods of equal start and different length are independent.
    key = np.uint64((seed * 0xD1342543DE82EF95 + (starts_ms.step << 44)) % 2**64)
    starts = np.arange(starts_ms.start, starts_ms.stop, starts_ms.step).astype(np.uint64)
    words = (starts + key) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> 27) * np.uint64(0x94D049BB133111EB)
    uniform: Floats = (((words ^ words >> 31) >> 12).astype(np.float64) + 0.5) / 2**52
    return uniform
