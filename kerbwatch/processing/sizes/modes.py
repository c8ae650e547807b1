"""Three lognormal modes, fitted to a size distribution (Wang et al. 2009, eq. 2).

dN/dlog10(Dp) = Σ N_i / (√(2π) · log10 σ_i) · exp(−log10(Dp / CMD_i)² / (2 · log10(σ_i)²))
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from kerbwatch.model.sizes import MODES, Grid
from kerbwatch.processing.frame import Floats

Channels = Sequence[Floats] | Floats  # each one's column

_BLOCK = 4096  # rows at a time, as all would be a second copy of a year's spectra
_FEWEST_CHANNELS = 12
# Where each mode's CMD may lie, which gives the modes their identity, and the same for σ.
_CMD_BOUNDS_NM = np.array([(4, 15), (12, 40), (35, 200)])
_SIGMA_BOUNDS = (1.1, 2.4)
# The study's urban and highway modes.
_STARTS = (((10, 19, 59), (1.25, 1.61, 1.96)), ((10, 16, 52), (1.25, 1.59, 1.79)))
_AT_BOUND = 0.999
_WORST_MISFIT = 0.1  # root mean square, of the peak


class Mode(NamedTuple):
    diameter_nm: float
    sigma: float
    number: Floats  # by interval
    diameter_error: Floats  # by interval: what it does to the logarithm of the diameter

    @property
    def remark(self) -> str:
        is_at_bound = np.isclose(self.sigma, _SIGMA_BOUNDS, rtol=1 - _AT_BOUND).any()
        return "σ is at the fit's limit" * bool(is_at_bound)


def fit_modes(grid: Grid, channels: Channels) -> dict[str, Mode | str]:
    """Each mode, or why there is none. The shapes are fitted on the mean of the rows.

    A row's N_i are its linear least-squares response about that fit. Their mean is the fit's N_i,
    and their scatter holds the uncertainty of the shapes too, which is the larger part where modes
    overlap or one is half outside the measured range.
    """
    mean = np.array([one.mean() for one in channels])
    if len(mean) < _FEWEST_CHANNELS:
        return dict.fromkeys(MODES, f"{len(mean)} size channels; {_FEWEST_CHANNELS} are needed")
    if mean.max() <= 0:
        return dict.fromkeys(MODES, "no size channel has a positive mean")
    outcome: dict[str, Mode | str] = dict.fromkeys(MODES, "it lies outside the measured sizes")
    low_nm, high_nm = grid.edges_nm[0], grid.edges_nm[-1]
    chosen = [i for i, cmd in enumerate(_STARTS[0][0]) if low_nm / 1.15 <= cmd <= high_nm]
    while chosen:
        fit = min((_Fit(grid, mean, chosen, *start) for start in _STARTS), key=lambda f: f.cost)
        if fit.numbers.min() > 0:
            return outcome | fit.modes(channels)
        outcome[MODES[chosen.pop(int(fit.numbers.argmin()))]] = "the fit finds no particles in it"
    return outcome


class _Fit:
    """Parameters: each mode's number, then angles whose sines span the bounds of CMD and of σ."""

    def __init__(
        self,
        grid: Grid,
        mean: Floats,
        chosen: list[int],
        cmds_nm: tuple[float, ...],
        sigmas: tuple[float, ...],
    ) -> None:
        self._chosen, self._peak = chosen, float(mean.max())
        self._logs = np.log10(grid.midpoints_nm)[:, None]
        self._target = mean / self._peak
        # Plumes make errors relative; the constant keeps a channel near zero from ruling.
        self._weight = 1 / (np.abs(self._target) + 0.03)
        bounds = np.log10([*_CMD_BOUNDS_NM[chosen], *[_SIGMA_BOUNDS] * len(chosen)])
        self._middle, self._half = bounds.mean(axis=1), np.diff(bounds)[:, 0] / 2
        shapes = np.log10([*np.take(cmds_nm, chosen), *np.take(sigmas, chosen)])
        start = np.concatenate(
            (np.zeros(len(chosen)), np.arcsin((shapes - self._middle) / self._half))
        )
        linear = self._jacobian(start)[:, : len(chosen)]
        numbers = np.linalg.lstsq(linear, self._target * self._weight)[0]
        start[: len(chosen)] = np.maximum(numbers, 0.01)
        self._solution = leastsq(
            self._residuals, start, Dfun=self._jacobian, full_output=True, ftol=1e-7, maxfev=200
        )[0]
        self.numbers = self._solution[: len(chosen)]
        self.cost = float((self._residuals(self._solution) ** 2).sum())

    def modes(self, channels: Channels) -> dict[str, Mode | str]:
        count, names = len(self._chosen), [MODES[i] for i in self._chosen]
        misfit = math.sqrt(((self._residuals(self._solution) / self._weight) ** 2).mean())
        if not misfit <= _WORST_MISFIT:
            return dict.fromkeys(names, f"lognormal modes miss the distribution by {misfit:.0%}")
        free = np.abs(np.sin(self._solution[count:])) < _AT_BOUND
        if not all(free[i] for i, name in enumerate(names) if name != MODES[0]):
            # The first may well lie beyond the measured sizes; the others carry the whole fit.
            return dict.fromkeys(names, "the distribution does not have the shape of these modes")
        fitted = np.concatenate(([True] * count, free))
        jacobian = self._jacobian(self._solution)[:, fitted]
        rows, per_channel = len(channels[0]), (np.linalg.pinv(jacobian) * self._weight).T
        blocks = ([one[at : at + _BLOCK] for one in channels] for at in range(0, rows, _BLOCK))
        responses = np.concatenate([np.array(block).T @ per_channel for block in blocks])
        pulls = np.zeros((rows, 3 * count))
        pulls[:, fitted] = responses - responses.mean(axis=0)
        centres, widths = self._shapes(self._solution)
        per_angle = self._half * np.cos(self._solution[count:]) * math.log(10) / self._peak
        return {
            name: Mode(
                10 ** float(centres[i]),
                10 ** float(widths[i]),
                self.numbers[i] * self._peak + pulls[:, i],
                pulls[:, count + i] * per_angle[i],
            )
            if free[i]
            else f"its diameter runs to the limit of {10 ** centres[i]:.0f} nm"
            for i, name in enumerate(names)
        }

    def _shapes(self, parameters: Floats) -> tuple[Floats, Floats]:
        count = len(self._chosen)
        shapes = self._middle + self._half * np.sin(parameters[count:])
        return shapes[:count], shapes[count:]

    def _curves(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        centres, widths = self._shapes(parameters)
        z = (self._logs - centres) / widths
        return np.exp(-(z**2) / 2) / (math.sqrt(2 * math.pi) * widths), z, widths

    def _residuals(self, parameters: Floats) -> Floats:
        fitted = self._curves(parameters)[0] @ parameters[: len(self._chosen)]
        return (fitted - self._target) * self._weight

    def _jacobian(self, parameters: Floats) -> Floats:
        count = len(self._chosen)
        curves, z, widths = self._curves(parameters)
        scaled = curves * parameters[:count] / widths
        by_shape = np.hstack((scaled * z, scaled * (z**2 - 1)))
        by_angle = by_shape * self._half * np.cos(parameters[count:])
        return np.hstack((curves, by_angle)) * self._weight[:, None]
