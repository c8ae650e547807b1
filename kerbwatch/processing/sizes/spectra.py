"""Sums over size distributions, and the difference of two that are on different grids."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kerbwatch.model.sizes import SIZER_TOTALS, Grid, SizeClass, channel_diameter, is_size_class
from kerbwatch.processing.frame import Floats, Frame, Mask, among

# One particle of 1 nm, by the power of its diameter: a count, µm² and µm³.
_PER_PARTICLE = {0: 1.0, 2: math.pi * 1e-6, 3: math.pi / 6 * 1e-9}
_EDGE_TOLERANCE = 0.02  # a range that ends this close to a diameter is taken to reach it
_Channels = Floats | Sequence[Floats]  # one spectrum, or each channel's column


class Spectra(NamedTuple):
    """dN/dlog10(Dp) on one grid, which the intervals in `rows` have."""

    rows: Mask
    names: list[str]
    grid: Grid
    channels: list[Floats]  # over all intervals

    def values(self, used: Mask) -> Floats:
        """A row for each of these intervals, which must be among `rows`."""
        return np.array(self.columns(used)).T

    def columns(self, used: Mask) -> list[Floats]:
        return [among(channel, used) for channel in self.channels]


def spectra_in(columns: Mapping[str, Floats]) -> Iterator[Spectra]:
    """The intervals that have a whole spectrum, grouped by grid: a sizer may be set up anew."""
    channels = sorted((d, name) for name in columns if (d := channel_diameter(name)))
    if not channels:
        return
    missing = np.array([np.isnan(columns[name]) for _, name in channels])
    left = ~missing.all(axis=0)
    while left.any():
        pattern = missing[:, left.argmax()]
        rows = (missing == pattern[:, None]).all(axis=0)
        left &= ~rows
        own = [channel for channel, is_out in zip(channels, pattern, strict=True) if not is_out]
        if grid := Grid.of([diameter_nm for diameter_nm, _ in own]):
            names = [name for _, name in own]
            yield Spectra(rows, names, grid, [columns[name] for name in names])


def weights(grid: Grid, low_nm: float, high_nm: float, power: int = 0) -> Floats:
    """What each channel's dN/dlog10(Dp) adds to a sum over a range: the part that lies inside."""
    edges_nm = np.clip(grid.edges_nm, low_nm, high_nm)
    midpoints_nm = np.sqrt(edges_nm[:-1] * edges_nm[1:])
    return np.asarray(np.diff(np.log10(edges_nm)) * _PER_PARTICLE[power] * midpoints_nm**power)


def sums(
    values: _Channels, grid: Grid, classes: Sequence[SizeClass], low_nm: float, high_nm: float
) -> dict[str, Floats]:
    """Total number, surface and volume from `low_nm` to `high_nm`, and each class in that range.

    A class with a bound beyond the range is left out, since a part would pass for the whole.
    """
    totals = [SizeClass(name, power, 0, math.inf) for name, power in SIZER_TOTALS.items()]
    found = {}
    for one in (*totals, *classes):
        bounds = (bound for bound in (one.low_nm, one.high_nm) if 0 < bound < math.inf)
        low, high = max(one.low_nm, low_nm), min(one.high_nm, high_nm)
        if low < high and all(_reaches(low_nm, high_nm, bound) for bound in bounds):
            found[one.name] = _weighted(values, weights(grid, low, high, one.power))
    return found


def on_common_range(
    near: Mapping[str, Floats], far: Mapping[str, Floats], classes: Sequence[SizeClass]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Two sites' columns, with their spectra and the sums over them made comparable.

    Sums run over the range that both sizers cover. Spectra are put on the channels of the coarser
    grid that lie within that range, conserving number.
    """
    ours, theirs = list(spectra_in(near)), list(spectra_in(far))
    pairs = [(one, other) for one in ours for other in theirs]
    return _comparable(near, pairs, 0, classes), _comparable(far, pairs, 1, classes)


def with_sums(columns: Mapping[str, Floats], classes: Sequence[SizeClass]) -> dict[str, Floats]:
    """One site's columns, with the sums over its own sizes."""
    return _comparable(columns, [(one, one) for one in spectra_in(columns)], 0, classes)


def _comparable(
    columns: Mapping[str, Floats],
    pairs: Sequence[tuple[Spectra, Spectra]],
    side: int,
    classes: Sequence[SizeClass],
) -> dict[str, Floats]:
    site = {name: column for name, column in columns.items() if not channel_diameter(name)}
    for pair in pairs:
        rows, own = pair[0].rows & pair[1].rows, pair[side]
        low_nm = max(spectra.grid.edges_nm[0] for spectra in pair)
        high_nm = min(spectra.grid.edges_nm[-1] for spectra in pair)
        coarser = max(pair, key=lambda spectra: round(_mean_width(spectra.grid), 6))
        values, edges_nm = [among(one, rows) for one in own.channels], coarser.grid.edges_nm
        # A sizer's own sums are over its own range, and must not be subtracted as they are.
        names = (*SIZER_TOTALS, *(one.name for one in classes))
        found = {name: np.full(rows.sum(), np.nan) for name in names if name in site}
        found |= sums(values, own.grid, classes, low_nm, high_nm)
        for name, low, high in zip(coarser.names, edges_nm, edges_nm[1:], strict=False):
            share = weights(own.grid, max(low, low_nm), min(high, high_nm))
            if low < high_nm and share.sum() > 0.9 * math.log10(high / low):
                found[name] = _weighted(values, share / share.sum())
        for name, column in found.items():
            if len(column) < len(rows):
                whole = site[name].copy() if name in site else np.full(len(rows), np.nan)
                whole[rows], column = column, whole
            site[name] = column
    return site


def commonest(columns: Mapping[str, Floats]) -> Spectra | None:
    return max(spectra_in(columns), key=lambda spectra: spectra.rows.sum(), default=None)


def other_ranges(columns: Mapping[str, Floats]) -> list[Spectra]:
    """The spectra that cover other sizes than most do."""
    ranked = sorted(spectra_in(columns), key=lambda spectra: -spectra.rows.sum())
    ends_nm = [(spectra.grid.edges_nm[0], spectra.grid.edges_nm[-1]) for spectra in ranked]
    pairs = zip(ranked, ends_nm, strict=True)
    return [spectra for spectra, own in pairs if not np.allclose(own, ends_nm[0], rtol=0.05)]


def on_one_range(frame: Frame) -> Frame:
    """A sum to a sizer's end means something else on another range, so those intervals lose it."""
    columns = dict(frame.columns)
    for spectra in other_ranges(columns):
        for name in columns:
            if name in SIZER_TOTALS or (is_size_class(name) and SizeClass.parse(name).is_open):
                columns[name] = np.where(spectra.rows, np.nan, columns[name])
    return Frame(frame.start_ms, columns)


def _weighted(values: _Channels, by_channel: Floats) -> Floats:
    # Not a matrix product, whose last digits depend on how many rows are done at once.
    if isinstance(values, np.ndarray):
        return np.asarray((values * by_channel).sum())
    first, *others = np.flatnonzero(by_channel).tolist() or [0]
    if not others and by_channel[first] == 1:
        return np.asarray(values[first])
    total: Floats = values[first] * by_channel[first]
    for at in others:
        total += values[at] * by_channel[at]
    return total


def _reaches(low_nm: float, high_nm: float, diameter_nm: float) -> bool:
    return low_nm * (1 - _EDGE_TOLERANCE) <= diameter_nm <= high_nm * (1 + _EDGE_TOLERANCE)


def _mean_width(grid: Grid) -> float:
    return math.log10(grid.edges_nm[-1] / grid.edges_nm[0]) / len(grid.midpoints_nm)
