"""Random signals that are pure functions of a seed, a name and the time.

Nothing is drawn from a generator, so the order of calls cannot change a value. Changing a signal's
name does change its values.
"""

import math
import zlib

import numpy as np

from kerbwatch.simulation.elementwise import Values, maths_for

_MASK = 2**64 - 1


def _splitmix64(word: Values) -> Values:
    """Return the SplitMix64 finaliser of a word: 64 well-mixed bits."""
    word &= _MASK
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & _MASK
    return word ^ word >> 31


class Noise:
    """One random signal. Signals that differ in seed or name are independent."""

    def __init__(self, seed: int, name: str) -> None:
        # hash() of a string differs between processes; a CRC does not.
        self._key = _splitmix64(_splitmix64(seed) + zlib.crc32(name.encode()))
        self._latest = (math.nan, 0.0, 0.0)  # a grid point, and the values there and at the next

    def white(self, time_s: float) -> float:
        """Return a nearly normal value of mean 0 and variance 1, new every millisecond."""
        bits: int = self._bits(round(time_s * 1000))
        # The sum of four uniform 16-bit numbers is close to normal.
        total = (bits & 0xFFFF) + (bits >> 16 & 0xFFFF) + (bits >> 32 & 0xFFFF) + (bits >> 48)
        return (total / 0xFFFF - 2) * math.sqrt(3)

    def smooth(self, time_s: Values, scale_s: float) -> Values:
        """Return a signal of mean 0 and variance 1, within ±2.45, with the time scale `scale_s`."""
        before, after, fraction = self._neighbours(time_s, scale_s)
        # Weights whose squares sum to one keep the variance from dipping between grid points.
        angle, maths = fraction * math.pi / 2, maths_for(fraction)
        signal = (before - 0.5) * maths.cos(angle) + (after - 0.5) * maths.sin(angle)
        return math.sqrt(12) * signal

    def bursts(self, time_s: Values, scale_s: float, peak: float, over_s: float = 0) -> Values:
        """Return a spiky signal of mean 1 between 0 and `peak`. Higher peaks are rarer.

        `over_s` imitates a mean over that many seconds: the departure from 1 shrinks with the
        square root of the number of bursts in that time.
        """
        before, after, fraction = self._neighbours(time_s, scale_s)
        # For uniform u, the mean of u ** (peak - 1) is exactly 1 / peak.
        first, second = before ** (peak - 1), after ** (peak - 1)
        now = peak * (first + (second - first) * fraction)
        return 1 + (now - 1) * math.sqrt(scale_s / over_s) if over_s > scale_s else now

    def _neighbours(self, time_s: Values, scale_s: float) -> tuple[Values, Values, Values]:
        """Return the uniform random values at the grid points before and after a time.

        The third value is the fraction of the way from the one point to the other.
        """
        position = time_s / scale_s
        if isinstance(position, np.ndarray):
            indices = np.floor(position).astype(np.int64)
            before, after = self._bits(np.array([indices, indices + 1]).view(np.uint64)) / 2.0**64
            return before, after, position - indices
        index = math.floor(position)
        latest = self._latest
        if index != latest[0]:
            latest = self._latest = index, self._bits(index) / 2**64, self._bits(index + 1) / 2**64
        return latest[1], latest[2], position - index

    def _bits(self, index: Values) -> Values:
        return _splitmix64(self._key + index * 0x9E3779B97F4A7C15)
