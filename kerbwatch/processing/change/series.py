"""The hourly series in which a change is looked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kerbwatch.model.quantities import is_emitted, unit_of
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import HOUR_MS
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Floats, Mask, Times
from kerbwatch.processing.methods.outcome import columns_with_data, emission, nox_ratio_to_factor
from kerbwatch.processing.sizes.spectra import on_commonest_range


@dataclass(frozen=True)
class Hours:
    """Averages a campaign's intervals by hour. Intervals of an hour or more stay as they are."""

    interval_starts_ms: Times

    @cached_property
    def _first_rows(self) -> Times:
        hours = self.interval_starts_ms // HOUR_MS
        return np.flatnonzero(np.diff(hours, prepend=hours[:1] - 1))

    @cached_property
    def start_ms(self) -> Times:
        return self.interval_starts_ms[self._first_rows]

    def mean(self, values: Floats) -> Floats:
        """Return the mean of each hour's valid values, or NaN."""
        is_valid = np.isfinite(values)
        counts = np.add.reduceat(is_valid.astype(np.float64), self._first_rows)
        sums = np.add.reduceat(np.where(is_valid, values, 0), self._first_rows)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))


@dataclass(frozen=True)
class Series:
    """One quantity by hour: its concentration, its increment, or its ratio to NOx."""

    quantity: str
    of: str  # "kerbside", "increment" or "ratio"
    unit: str
    values: Floats  # for a ratio, the numerator; NaN in an hour that does not count
    nox: Floats | None = None  # a ratio's denominator
    is_slope: bool = False  # whether the ratio is that of one site, and so a slope


def series_of(campaign: Campaign, hours: Hours) -> Iterator[Series]:
    """Yield every pollutant's series, but none for single size channels."""
    site, increments = on_commonest_range(campaign.site), campaign.differences
    subtracted = columns_with_data(increments)

    def hourly(values: Floats, counts: Mask) -> Floats:
        return hours.mean(np.where(counts, values, np.nan))

    for name in dict.fromkeys((*columns_with_data(site), *subtracted)):
        if channel_diameter(name):
            continue
        unit = unit_of(name, campaign.declared)
        yield Series(name, "kerbside", unit, hourly(site.column(name), campaign.is_selected))
        if not is_emitted(name, campaign.declared):
            continue
        if name in subtracted:
            yield Series(
                name, "increment", unit, hourly(increments.column(name), campaign.in_sector)
            )
        is_slope = name not in subtracted or "nox" not in subtracted
        frame = site if is_slope else increments
        values, nox = frame.column(name), frame.column("nox")
        has_both = np.isfinite(values + nox) & campaign.in_sector
        if name != "nox" and has_both.any():
            values = values * nox_ratio_to_factor(name, campaign.declared, 1.0)
            unit = emission(name, campaign.declared).unit.replace("km", "g")
            yield Series(
                name, "ratio", unit, hourly(values, has_both), hourly(nox, has_both), is_slope
            )
