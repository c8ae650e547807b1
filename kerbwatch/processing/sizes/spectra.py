"""Sums over size distributions, and the comparison of two that are on different grids.

A spectrum's channels meet halfway between their diameters, or on TSI's grid where they fit it. An
interval whose spectrum lacks a channel in the middle is left out. Increments run over the range
that both sizers cover, so that of `pn_sizer` need not be the difference of the two sites' means. In
simulation, sizers that end at different sizes cost the increment's top channels up to 10 %.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from kerbwatch.model.large_arrays import in_turn, stored
from kerbwatch.model.sizes import SIZER_TOTALS, Grid, SizeClass, channel_diameter, is_size_class
from kerbwatch.processing.frame import Floats, Frame, Mask

# What one particle of 1 nm adds to the number, surface (µm²) and volume (µm³), by the power of the
# diameter with which each grows.
_PER_PARTICLE = {0: 1.0, 2: math.pi * 1e-6, 3: math.pi / 6 * 1e-9}
_EDGE_TOLERANCE = 0.02  # a range that ends this close to a diameter is taken to reach it
_MIN_CHANNEL_OVERLAP = 0.9  # the share of a channel that must lie in the sizers' common range
_Channels = Floats | Sequence[Floats]  # one size distribution, or a column for each channel


class Spectra(NamedTuple):
    """The size distributions, as dN/dlog10(Dp), that are on one grid."""

    rows: Mask  # the intervals that have a whole distribution on this grid
    names: list[str]
    grid: Grid
    channels: list[Floats]  # each channel's column, over all intervals

    def values(self, used: Mask) -> Floats:
        """Return a matrix with a row for each of these intervals, which must be among `rows`."""
        return np.array(self.columns(used)).T

    def columns(self, used: Mask) -> list[Floats]:
        """Return each channel's values in these intervals."""
        return list(self.channels) if used.all() else [stored(one[used]) for one in self.channels]


def spectra_in(columns: Mapping[str, Floats]) -> Iterator[Spectra]:
    """Group the intervals that have a whole size distribution by their grid.

    There is more than one grid if a sizer's settings were changed.
    """
    diameters_nm = {name: channel_diameter(name) or 0.0 for name in columns}
    channels = sorted((nm, name) for name, nm in diameters_nm.items() if nm)
    if not channels:
        return
    # With a bit for each channel and interval, to spare memory.
    is_missing = np.array([np.packbits(np.isnan(columns[name])) for _, name in in_turn(channels)])
    count = len(columns[channels[0][1]])

    def in_every_channel(bits: np.ndarray) -> Mask:
        return np.unpackbits(np.bitwise_and.reduce(bits), count=count).view(np.bool_)

    ungrouped = ~in_every_channel(is_missing)
    while ungrouped.any():
        # The next group is all the intervals that lack the same channels as the first one left.
        byte, bit = divmod(ungrouped.argmax(), 8)
        lacking = np.unpackbits(is_missing[:, [byte]], axis=1)[:, bit].view(np.bool_)
        rows = in_every_channel(np.where(lacking[:, None], is_missing, ~is_missing))
        ungrouped &= ~rows
        measured = [channels[index] for index in np.flatnonzero(~lacking)]
        grid = Grid.from_midpoints([diameter_nm for diameter_nm, _ in measured])
        if grid:
            names = [name for _, name in measured]
            yield Spectra(rows, names, grid, [columns[name] for name in names])


def commonest_spectra(columns: Mapping[str, Floats]) -> Spectra | None:
    """Return the size distributions on the grid that most intervals have, if there are any."""
    return max(spectra_in(columns), key=lambda spectra: spectra.rows.sum(), default=None)


def spectra_on_other_ranges(columns: Mapping[str, Floats]) -> list[Spectra]:
    """Return the size distributions whose range ends over 5 % from that of the commonest."""
    ranked = sorted(spectra_in(columns), key=lambda spectra: -spectra.rows.sum())
    return [
        spectra
        for spectra in ranked
        if not np.allclose(_range_nm(spectra.grid), _range_nm(ranked[0].grid), rtol=0.05)
    ]


def on_commonest_range(frame: Frame) -> Frame:
    """Blank the totals and open-ended classes of intervals whose range is not the commonest.

    A sum that runs to a sizer's end means something else on another range.
    """
    columns = dict(frame.columns)
    for spectra in spectra_on_other_ranges(columns):
        for name in columns:
            if name in SIZER_TOTALS or (
                is_size_class(name) and SizeClass.parse(name).is_open_ended
            ):
                columns[name] = np.where(spectra.rows, np.nan, columns[name])
    return Frame(frame.start_ms, columns)


@lru_cache(maxsize=4096)  # each scan of a sizer needs the same ones
def channel_weights(grid: Grid, low_nm: float, high_nm: float, power: int = 0) -> Floats:
    """Return the weights that sum dN/dlog10(Dp) over a range of sizes.

    `power` is 0 for number, 2 for surface and 3 for volume. A channel counts for its part inside.
    """
    edges_nm = np.clip(grid.edges_nm, low_nm, high_nm)
    midpoints_nm = np.sqrt(edges_nm[:-1] * edges_nm[1:])
    weights: Floats = np.diff(np.log10(edges_nm)) * _PER_PARTICLE[power] * midpoints_nm**power
    weights.flags.writeable = False
    return weights


def size_sums(
    values: _Channels, grid: Grid, classes: Sequence[SizeClass], low_nm: float, high_nm: float
) -> dict[str, Floats]:
    """Return total number, surface and volume from `low_nm` to `high_nm`, and each size class.

    A class with a bound beyond that range is left out, since a part would pass for the whole.
    """
    totals = [SizeClass(name, power, 0, math.inf) for name, power in SIZER_TOTALS.items()]
    sums = {}
    for one in (*totals, *classes):
        fixed_bounds_nm = [nm for nm in (one.low_nm, one.high_nm) if 0 < nm < math.inf]
        from_nm, to_nm = max(one.low_nm, low_nm), min(one.high_nm, high_nm)
        if from_nm < to_nm and all(_reaches(low_nm, high_nm, nm) for nm in fixed_bounds_nm):
            sums[one.name] = _weighted_sum(values, channel_weights(grid, from_nm, to_nm, one.power))
    return sums


def on_common_range(
    kerbside: Mapping[str, Floats], background: Mapping[str, Floats], classes: Sequence[SizeClass]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return two sites' columns with their size distributions and size sums made comparable.

    Sums run over the range that both sizers cover. The distributions are put on those channels of
    the coarser grid that lie within that range, conserving number.
    """
    pairs = list(product(spectra_in(kerbside), spectra_in(background)))
    return _rebinned(kerbside, pairs, 0, classes), _rebinned(background, pairs, 1, classes)


def with_size_sums(
    columns: Mapping[str, Floats], classes: Sequence[SizeClass]
) -> dict[str, Floats]:
    """Return one site's columns with the size sums over its own range."""
    return _rebinned(columns, [(spectra, spectra) for spectra in spectra_in(columns)], 0, classes)


def _rebinned(
    columns: Mapping[str, Floats],
    pairs: Sequence[tuple[Spectra, Spectra]],
    side: int,
    classes: Sequence[SizeClass],
) -> dict[str, Floats]:
    """Recompute a site's channels and size sums for each pair of grids, where both were measured.

    `side` says which member of each pair is this site's.
    """
    site = {name: column for name, column in columns.items() if not channel_diameter(name)}
    sum_names = (*SIZER_TOTALS, *(one.name for one in classes))
    for pair in pairs:
        own, rows = pair[side], pair[0].rows & pair[1].rows
        low_nm = max(spectra.grid.edges_nm[0] for spectra in pair)
        high_nm = min(spectra.grid.edges_nm[-1] for spectra in pair)
        coarser = max(pair, key=lambda spectra: round(_mean_log_width(spectra.grid), 6))
        channels = own.columns(rows)
        # A sizer's own sums are over its own range, and must not be subtracted as they are.
        computed = {name: np.full(rows.sum(), np.nan) for name in sum_names if name in site}
        computed |= size_sums(channels, own.grid, classes, low_nm, high_nm)
        for name, (from_nm, to_nm) in zip(
            coarser.names, pairwise(coarser.grid.edges_nm), strict=True
        ):
            weights = channel_weights(own.grid, max(from_nm, low_nm), min(to_nm, high_nm))
            width = math.log10(to_nm / from_nm)
            if from_nm < high_nm and weights.sum() > _MIN_CHANNEL_OVERLAP * width:
                computed[name] = _weighted_sum(channels, weights / weights.sum())
        for name, values in computed.items():
            if len(values) == len(rows):
                site[name] = stored(values)
            else:
                column = site[name].copy() if name in site else np.full(len(rows), np.nan)
                column[rows] = values
                site[name] = stored(column)
    return site


def _weighted_sum(channels: _Channels, weights: Floats) -> Floats:
    # This is not a matrix product, whose last digits depend on how many rows are done at once.
    if isinstance(channels, np.ndarray):
        return np.asarray((channels * weights).sum())
    first, *others = np.flatnonzero(weights).tolist() or [0]
    if not others and weights[first] == 1:
        return np.asarray(channels[first])  # the grids are the same, so no copy is needed
    total: Floats = channels[first] * weights[first]
    for index in in_turn(others):
        total += channels[index] * weights[index]
    return stored(total)


def _reaches(low_nm: float, high_nm: float, diameter_nm: float) -> bool:
    return low_nm * (1 - _EDGE_TOLERANCE) <= diameter_nm <= high_nm * (1 + _EDGE_TOLERANCE)


def _range_nm(grid: Grid) -> tuple[float, float]:
    return grid.edges_nm[0], grid.edges_nm[-1]


def _mean_log_width(grid: Grid) -> float:
    return math.log10(grid.edges_nm[-1] / grid.edges_nm[0]) / len(grid.midpoints_nm)
