"""Straight lines through autocorrelated data, with 95 % intervals."""

from typing import NamedTuple

import numpy as np

from kerbwatch.processing import bootstrap
from kerbwatch.processing.bootstrap import Estimate
from kerbwatch.processing.frame import Floats

SINGULAR = 1e-9  # a sum of squares this small, relative to that of the values, counts as zero


class Line(NamedTuple):
    """y = intercept + slope · x, by ordinary least squares."""

    slope: Estimate
    intercept: Estimate
    r2: float
    # sd(y) / sd(x), with the slope's sign. It allows for errors in x too, which flatten the slope.
    reduced_major_axis: Estimate


def fit_line(x: Floats, y: Floats) -> Line | None:
    """Fit a line to values in time order. Returns None unless x varies throughout the period.

    The intervals come from the fits that leave out each block of the bootstrap in turn.
    """
    if len(x) < bootstrap.MIN_BLOCKS:
        return None
    mean_x, mean_y = x.mean(), y.mean()
    dx, dy = x - mean_x, y - mean_y  # centred, so that the sums lose no digits
    starts = bootstrap.block_starts(len(x))
    terms = (np.ones(len(x)), dx, dy, dx * dx, dx * dy, dy * dy)
    by_block = np.array([np.add.reduceat(term, starts) for term in terms])
    total = by_block.sum(axis=1, keepdims=True)
    # Column 0 is for all the data, and each further column for all but one block.
    n, sum_x, sum_y, xx, xy, yy = np.hstack((total, total - by_block))
    xx, xy, yy = xx - sum_x**2 / n, xy - sum_x * sum_y / n, np.maximum(yy - sum_y**2 / n, 0)
    if (xx <= SINGULAR * float(x @ x)).any():
        return None
    slopes = xy / xx
    intercepts = mean_y + sum_y / n - slopes * (mean_x + sum_x / n)
    fits = np.array([slopes, intercepts, np.copysign(np.sqrt(yy / xx), slopes[0])])
    influences = (fits[:, 1:].mean(axis=1, keepdims=True) - fits[:, 1:]) * (1 - 1 / len(starts))
    slope, intercept, reduced_major_axis = bootstrap.from_influences(fits[:, 0], influences)
    r2 = float(xy[0] ** 2 / (xx[0] * yy[0])) if yy[0] > 0 else 0.0
    return Line(slope, intercept, r2, reduced_major_axis)
