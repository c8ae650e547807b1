"""Increments: the kerbside's concentrations minus the background's.

Where a site has NO and NO2 but no NOx, NOx is computed from them. With a wind sector, an interval
counts only if its mean direction lies in it, and so not if it is calm or has no wind data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kerbwatch.model.large_arrays import in_turn, stored
from kerbwatch.model.quantities import (
    DERIVED_FROM,
    NO_AS_NO2,
    NONE_DECLARED,
    PM_DIFFERENCES,
    Declared,
    is_pollutant,
    unit_of,
)
from kerbwatch.model.results import PeriodMean
from kerbwatch.model.sector import Sector
from kerbwatch.model.sizes import DEFAULT_CLASSES, SizeClass, size_sort_key
from kerbwatch.processing import bootstrap
from kerbwatch.processing.frame import Floats, Frame, Mask, fill_missing
from kerbwatch.processing.sizes.spectra import on_common_range, on_commonest_range
from kerbwatch.processing.wind import in_sector


@dataclass(frozen=True, slots=True)
class Difference:
    """Both sites and their difference, on the same intervals."""

    kerbside: Frame
    background: Frame
    increments: Frame
    in_sector: Mask


def subtract(
    kerbside: Frame,
    background: Frame,
    wind: Frame,
    sector: Sector | None,
    classes: Sequence[SizeClass] = DEFAULT_CLASSES,
    both_sides: bool = False,
    declared: Declared = NONE_DECLARED,
) -> Difference:
    """Compute ΔC = C(kerbside) − C(background) in the intervals that are valid at both sites.

    Negative increments are kept: clipping or dropping them would bias every factor upward.
    With sites on `both_sides` of a road, they swap roles in the opposite wind sector.
    """
    start_ms = np.intersect1d(kerbside.start_ms, background.start_ms, assume_unique=True)
    kerbside_columns, background_columns = on_common_range(
        pollutant_columns(kerbside.reindex(start_ms), declared),
        pollutant_columns(background.reindex(start_ms), declared),
        classes,
    )
    kerbside, background = Frame(start_ms, kerbside_columns), Frame(start_ms, background_columns)
    direction_deg = wind.reindex(start_ms).column("wind_direction")
    accepted = in_sector(direction_deg, sector)
    if both_sides:
        is_opposite = in_sector(direction_deg + 180, sector)
        kerbside, background = _swap_rows(kerbside, background, is_opposite)
        accepted = accepted | is_opposite
    increments = {
        name: stored(column - background.columns[name])
        for name, column in kerbside.columns.items()
        if name in background.columns
    }
    return Difference(kerbside, background, Frame(start_ms, increments), accepted)


def _swap_rows(one: Frame, other: Frame, rows: Mask) -> tuple[Frame, Frame]:
    """Exchange the values of two frames in these rows."""
    first, second = {}, {}
    for name in {**one.columns, **other.columns}:
        first[name] = stored(np.where(rows, other.column(name), one.column(name)))
        second[name] = stored(np.where(rows, one.column(name), other.column(name)))
    return Frame(one.start_ms, first), Frame(other.start_ms, second)


def mean_increments(
    increments: Frame, in_sector: Mask, declared: Declared = NONE_DECLARED
) -> dict[str, PeriodMean]:
    """Return each quantity's mean increment over its own valid intervals in the wind sector."""
    increments = on_commonest_range(increments)
    means = {}
    for name in in_turn(sorted(increments.columns, key=size_sort_key)):
        column = increments.columns[name]
        used = column[in_sector & ~np.isnan(column)]
        if len(used):
            means[name] = PeriodMean(
                float(used.mean()), unit_of(name, declared), len(used), *_interval_of_mean(used)
            )
    return means


def _interval_of_mean(values: Floats) -> tuple[float, float] | tuple[None, None]:
    if len(values) < 2 * bootstrap.MIN_BLOCKS:
        return None, None
    _, low, high = bootstrap.mean(values)
    return low, high


def pollutant_columns(site: Frame, declared: Declared) -> dict[str, Floats]:
    """Return a site's pollutant columns, with NOx and the coarse PM derived where they can be."""
    columns = {
        name: column for name, column in site.columns.items() if is_pollutant(name, declared)
    }
    if "no" in columns and "no2" in columns:
        # NOx is expressed as NO2 mass, so it is not the sum of the two masses.
        columns["nox"] = fill_missing(
            site.column("nox"), columns["no"] * NO_AS_NO2 + columns["no2"]
        )
    for name in PM_DIFFERENCES:
        total, fine = DERIVED_FROM[name]
        if total in columns and fine in columns:
            columns[name] = fill_missing(site.column(name), columns[total] - columns[fine])
    return columns
