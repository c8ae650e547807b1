"""Fits three lognormal modes to a size distribution (Wang et al. 2009, eq. 2).

dN/dlog10(Dp) = Σ N_i / (√(2π) · log10 σ_i) · exp(−log10(Dp / CMD_i)² / (2 · log10(σ_i)²))

N_i is a mode's number, CMD_i its count median diameter and σ_i its geometric standard deviation.

The modes overlap, so 1 % of noise in the channels is about 2 % in their medians; after ten
simulated days the third median is still uncertain by 7 to 10 %. A mode is withheld if it lies
outside the measured sizes, if its median runs to a bound, or if an interval is wider than ±30 %. If
the second or third mode's interval is that wide, all three are withheld. A mode's factor counts the
part beyond the measured sizes too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from kerbwatch.model.large_arrays import in_turn
from kerbwatch.model.sizes import MODES, Grid
from kerbwatch.processing.frame import Floats, Mask

Channels = Sequence[Floats] | Floats  # for each channel, its value in every interval

_ROWS_PER_CHUNK = 4096  # all at once would be a second copy of a year's size distributions
_MIN_CHANNELS = 12
_CMD_BOUNDS_NM = np.array([(4, 15), (12, 40), (35, 200)])  # these give the modes their identity
_SIGMA_BOUNDS = (1.1, 2.4)
# The fit starts from the study's urban modes and from its highway modes: their CMDs, and their σ.
_URBAN = (10, 19, 59), (1.25, 1.61, 1.96)
_HIGHWAY = (10, 16, 52), (1.25, 1.59, 1.79)
_MAX_BELOW_RANGE = 1.15  # a mode is fitted if it starts within this factor of the smallest size
_AT_BOUND = 0.999  # of the way from the middle of a parameter's range to its bound
_MAX_MISFIT = 0.1  # the root mean square residual, as a share of the distribution's peak


class Mode(NamedTuple):
    """One fitted mode."""

    diameter_nm: float
    sigma: float
    number: Floats  # in each interval
    diameter_error: Floats  # each interval's influence on the natural logarithm of the diameter

    @property
    def remark(self) -> str:
        """A warning to print beside the mode, or an empty string."""
        if np.isclose(self.sigma, _SIGMA_BOUNDS, rtol=1 - _AT_BOUND).any():
            return "σ is at the fit's limit"
        return ""


def fit_modes(grid: Grid, channels: Channels) -> dict[str, Mode | str]:
    """Return each mode, or the reason why there is none. The shapes are fitted to the mean.

    An interval's N_i are its linear least-squares response about that fit. Their mean is the fit's
    N_i, and their scatter includes the uncertainty of the shapes, which is the larger part where
    modes overlap or one is half outside the measured range.
    """
    mean = np.array([channel.mean() for channel in in_turn(channels)])
    if len(mean) < _MIN_CHANNELS:
        return dict.fromkeys(MODES, f"{len(mean)} size channels; {_MIN_CHANNELS} are needed")
    if mean.max() <= 0:
        return dict.fromkeys(MODES, "no size channel has a positive mean")
    results: dict[str, Mode | str] = dict.fromkeys(MODES, "it lies outside the measured sizes")
    low_nm, high_nm = grid.edges_nm[0] / _MAX_BELOW_RANGE, grid.edges_nm[-1]
    indices = [index for index, cmd_nm in enumerate(_URBAN[0]) if low_nm <= cmd_nm <= high_nm]
    while indices:
        fits = [_Fit(grid, mean, indices, *start) for start in (_URBAN, _HIGHWAY)]
        best = min(fits, key=lambda fit: fit.cost)
        if best.numbers.min() > 0:
            return results | best.modes(channels)
        # Drop the mode with the most negative number, and fit the others again.
        emptiest = indices.pop(int(best.numbers.argmin()))
        results[MODES[emptiest]] = "the fit finds no particles in it"
    return results


class _Fit:
    """A least-squares fit, from one start, of the modes with these indices in `MODES`.

    The parameters are each mode's number, then an angle for each CMD, then one for each σ. The sine
    of an angle runs between the bounds of log10 CMD or log10 σ, so the solver needs no constraints.
    The distribution is scaled to a peak of 1.
    """

    def __init__(
        self,
        grid: Grid,
        mean: Floats,
        indices: list[int],
        start_cmds_nm: tuple[float, ...],
        start_sigmas: tuple[float, ...],
    ) -> None:
        self._names = [MODES[index] for index in indices]
        self._count = count = len(indices)
        self._peak = float(mean.max())
        self._log_diameters = np.log10(grid.midpoints_nm)[:, None]
        self._target = mean / self._peak
        # Plumes make the errors relative. The constant keeps a channel near zero from dominating.
        self._weight = 1 / (np.abs(self._target) + 0.03)
        bounds = np.log10([*_CMD_BOUNDS_NM[indices], *[_SIGMA_BOUNDS] * count])
        self._middle, self._half_range = bounds.mean(axis=1), np.diff(bounds)[:, 0] / 2

        shapes = np.log10([*np.take(start_cmds_nm, indices), *np.take(start_sigmas, indices)])
        angles = np.arcsin((shapes - self._middle) / self._half_range)
        start = np.concatenate((np.zeros(count), angles))
        # With the shapes held, the numbers are a linear problem, whose solution is their start.
        unit_modes = self._jacobian(start)[:, :count]
        numbers = np.linalg.lstsq(unit_modes, self._target * self._weight)[0]
        start[:count] = np.maximum(numbers, 0.01)
        self._solution = leastsq(
            self._residuals, start, Dfun=self._jacobian, full_output=True, ftol=1e-7, maxfev=200
        )[0]
        self.numbers = self._solution[:count]
        self.cost = float((self._residuals(self._solution) ** 2).sum())

    def modes(self, channels: Channels) -> dict[str, Mode | str]:
        """Return the fitted modes, or the reasons why they cannot be trusted."""
        count, names = self._count, self._names
        misfit = math.sqrt(((self._residuals(self._solution) / self._weight) ** 2).mean())
        if not misfit <= _MAX_MISFIT:
            return dict.fromkeys(names, f"lognormal modes miss the distribution by {misfit:.0%}")
        angles = self._solution[count:]
        is_inside_bounds = np.abs(np.sin(angles)) < _AT_BOUND
        # The first mode may well lie beyond the measured sizes, but the others carry the whole fit.
        if not all(is_inside_bounds[i] for i, name in enumerate(names) if name != MODES[0]):
            return dict.fromkeys(names, "the distribution does not have the shape of these modes")

        influences = self._influences(channels, is_inside_bounds)
        log_cmds, log_sigmas = self._shapes(self._solution)
        ln_shape_per_angle = self._half_range * np.cos(angles) * math.log(10) / self._peak
        modes: dict[str, Mode | str] = {}
        for i, name in enumerate(names):
            if is_inside_bounds[i]:
                modes[name] = Mode(
                    diameter_nm=10 ** float(log_cmds[i]),
                    sigma=10 ** float(log_sigmas[i]),
                    number=self.numbers[i] * self._peak + influences[:, i],
                    diameter_error=influences[:, count + i] * ln_shape_per_angle[i],
                )
            else:
                modes[name] = f"its diameter runs to the limit of {10 ** log_cmds[i]:.0f} nm"
        return modes

    def _influences(self, channels: Channels, is_inside_bounds: Mask) -> Floats:
        """Return how each interval's departure from the mean would move each parameter.

        An angle that is at its bound is held there.
        """
        is_free = np.concatenate(([True] * self._count, is_inside_bounds))
        jacobian = self._jacobian(self._solution)[:, is_free]
        per_channel = (np.linalg.pinv(jacobian) * self._weight).T
        rows = len(channels[0])
        chunks = []
        for first in in_turn(range(0, rows, _ROWS_PER_CHUNK)):
            chunk = np.array([channel[first : first + _ROWS_PER_CHUNK] for channel in channels])
            chunks.append(chunk.T @ per_channel)
        responses = np.concatenate(chunks)
        influences = np.zeros((rows, 3 * self._count))
        influences[:, is_free] = responses - responses.mean(axis=0)
        return influences

    def _shapes(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each mode's log10 CMD and log10 σ."""
        shapes = self._middle + self._half_range * np.sin(parameters[self._count :])
        return shapes[: self._count], shapes[self._count :]

    def _unit_modes(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each mode's dN/dlog10(Dp) for N = 1, the channels' z-scores, and log10 σ."""
        log_cmds, log_sigmas = self._shapes(parameters)
        z = (self._log_diameters - log_cmds) / log_sigmas
        return np.exp(-(z**2) / 2) / (math.sqrt(2 * math.pi) * log_sigmas), z, log_sigmas

    def _residuals(self, parameters: Floats) -> Floats:
        fitted = self._unit_modes(parameters)[0] @ parameters[: self._count]
        return (fitted - self._target) * self._weight

    def _jacobian(self, parameters: Floats) -> Floats:
        unit_modes, z, log_sigmas = self._unit_modes(parameters)
        scaled = unit_modes * parameters[: self._count] / log_sigmas
        by_shape = np.hstack((scaled * z, scaled * (z**2 - 1)))
        by_angle = by_shape * self._half_range * np.cos(parameters[self._count :])
        return np.hstack((unit_modes, by_angle)) * self._weight[:, None]
