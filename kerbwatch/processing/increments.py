"""Kerbside minus background."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kerbwatch.model.quantities import NO_AS_NO2, NONE_DECLARED, Declared, is_pollutant, unit_of
from kerbwatch.model.results import PeriodMean
from kerbwatch.model.sector import Sector
from kerbwatch.model.sizes import DEFAULT_CLASSES, SizeClass, in_size_order
from kerbwatch.processing.frame import Floats, Frame, Mask, filled
from kerbwatch.processing.sizes.spectra import on_common_range, on_one_range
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
    """ΔC = C(kerbside) − C(background), in the intervals that are valid at both sites.

    Negative increments are kept: clipping or dropping them would bias every factor upward.
    With sites on `both_sides` of a road, they swap roles in the opposite wind sector.
    """
    start_ms = np.intersect1d(kerbside.start_ms, background.start_ms, assume_unique=True)
    near = pollutants(kerbside.at(start_ms), declared)
    far = pollutants(background.at(start_ms), declared)
    near, far = on_common_range(near, far, classes)
    direction_deg = wind.at(start_ms).column("wind_direction")
    sites, accepted = (
        (Frame(start_ms, near), Frame(start_ms, far)),
        in_sector(direction_deg, sector),
    )
    if both_sides:
        sites = _swapped(*sites, direction_deg, sector)
        accepted = accepted | in_sector(direction_deg + 180, sector)
    ours, theirs = (site.columns for site in sites)
    increments = {name: ours[name] - theirs[name] for name in ours if name in theirs}
    return Difference(*sites, Frame(start_ms, increments), accepted)


def _swapped(
    one: Frame, other: Frame, direction_deg: Floats, sector: Sector | None
) -> tuple[Frame, Frame]:
    """Each with the other's values while the wind is opposite the sector."""
    rows, names = in_sector(direction_deg + 180, sector), {**one.columns, **other.columns}
    first, second = (
        Frame(own.start_ms, {n: np.where(rows, its.column(n), own.column(n)) for n in names})
        for own, its in ((one, other), (other, one))
    )
    return first, second


def mean_increments(
    increments: Frame, in_sector: Mask, declared: Declared = NONE_DECLARED
) -> dict[str, PeriodMean]:
    """Each quantity's mean over its own valid intervals in the sector."""
    means, increments = {}, on_one_range(increments)
    for name in sorted(increments.columns, key=in_size_order):
        column = increments.columns[name]
        used = column[in_sector & ~np.isnan(column)]
        if len(used):
            means[name] = PeriodMean(float(used.mean()), unit_of(name, declared), len(used))
    return means


def pollutants(site: Frame, declared: Declared) -> dict[str, Floats]:
    columns = {
        name: column for name, column in site.columns.items() if is_pollutant(name, declared)
    }
    if "no" in columns and "no2" in columns:
        # NOx is NO2 mass, so it is not the sum of the two masses.
        nox = site.column("nox")
        columns["nox"] = filled(nox, columns["no"] * NO_AS_NO2 + columns["no2"])
    if "pm10" in columns and "pm1" in columns:
        columns["pm_nonexhaust"] = columns["pm10"] - columns["pm1"]
    return columns
