"""A street's data by interval, from which every method starts. `analysis.campaign` builds it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerbwatch.config.methods import MethodSettings
from kerbwatch.config.station import Analysis
from kerbwatch.model.calendar import DAY_TYPES, Calendar
from kerbwatch.model.quantities import Declared
from kerbwatch.model.results import Plumes
from kerbwatch.processing.frame import Floats, Frame, Mask, Times
from kerbwatch.processing.increments import pollutant_columns
from kerbwatch.processing.sizes.spectra import on_commonest_range, with_size_sums

# The column of `ambient` with the dilution model's increment per unit of emission per m and s.
MODELLED = "modelled_s_m2"


class LocalTimes(NamedTuple):
    """The local day and hour at which each interval starts."""

    day: Times  # as `date.toordinal` counts
    day_type: Times  # an index into `DAY_TYPES`
    hour: Times

    @property
    def slots(self) -> Times:
        """One number for each hour of each type of day."""
        return self.day_type * 24 + self.hour


def slot_tags(slot: int) -> dict[str, str]:
    """The type of day and the hour that a number from `LocalTimes.slots` stands for."""
    return {"day_type": DAY_TYPES[slot // 24], "hour": f"{slot % 24:02}"}


@dataclass(frozen=True)
class Campaign:
    """A street's concentrations, increments, weather and traffic, all on the same intervals.

    In `kerbside`, `background` and `increments`, size distributions cover only the sizes that both
    sites measure.
    """

    settings: MethodSettings
    analysis: Analysis
    calendar: Calendar
    site: Frame  # the kerbside site on its own
    kerbside: Frame  # with sites on both sides of a road, whichever is downwind
    background: Frame
    increments: Frame
    ambient: Frame  # weather, traffic and dilution
    in_sector: Mask
    expected: frozenset[str] = frozenset()  # pollutants to withhold with a reason if they lack data
    light_bore: "Campaign | None" = None  # of a tunnel, without heavy vehicles
    plumes: Sequence[Plumes] = ()
    wants_hourly_results: bool = True  # whether results by hour of the day are wanted
    is_simulated: bool = False
    background_as_given: Frame = field(
        default_factory=Frame
    )  # the background site, as it was given
    declared: Declared = field(default_factory=dict)  # the pollutants of no built-in name

    @property
    def start_ms(self) -> Times:
        return self.site.start_ms

    def between(self, from_ms: int, to_ms: int) -> "Campaign":
        """The part whose intervals start in the period."""
        rows = self.site.rows_between(from_ms, to_ms)
        return replace(
            self,
            site=self.site.rows(rows),
            kerbside=self.kerbside.rows(rows),
            background=self.background.rows(rows),
            increments=self.increments.rows(rows),
            ambient=self.ambient.rows(rows),
            in_sector=self.in_sector[rows],
            background_as_given=self.background_as_given.rows(rows),
            light_bore=self.light_bore and self.light_bore.between(from_ms, to_ms),
            plumes=[hour for hour in self.plumes if from_ms <= hour.time_ms < to_ms],
        )

    @cached_property
    def differences(self) -> Frame:
        """The increments, with size distributions and their totals only on the commonest range."""
        return on_commonest_range(self.increments)

    @cached_property
    def other_site(self) -> Frame:
        """The background site on its own, as `site` is."""
        return Frame(
            self.start_ms,
            with_size_sums(
                pollutant_columns(self.background_as_given, self.declared),
                self.analysis.size_classes,
            ),
        )

    @cached_property
    def by_role(self) -> tuple[Frame, Frame]:
        """Kerbside and background. On both sides of a road, only the intervals in either sector."""
        if self.settings.both_sides:
            return self.kerbside.where(self.in_sector), self.background.where(self.in_sector)
        return self.kerbside, self.background

    @cached_property
    def local(self) -> LocalTimes:
        rows = list(map(self.calendar.day_and_hour, self.start_ms.tolist()))
        return LocalTimes(*np.array(rows, np.int64).reshape(-1, 3).T)

    @property
    def counts(self) -> Floats:
        """Light and heavy vehicles an hour, as two columns."""
        return np.column_stack((self.ambient.column("ldv"), self.ambient.column("hdv")))
