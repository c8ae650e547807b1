"""All that is known of one street, by interval: what every method starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerbwatch.config.methods import Settings
from kerbwatch.config.station import Analysis
from kerbwatch.model.calendar import DAY_TYPES, Calendar
from kerbwatch.model.quantities import NONE_DECLARED, WIND, Declared, is_pollutant
from kerbwatch.model.results import Plumes
from kerbwatch.processing.dispersion import dilution
from kerbwatch.processing.frame import Floats, Frame, Mask, Times, filled, union
from kerbwatch.processing.increments import pollutants, subtract
from kerbwatch.processing.sizes.spectra import on_one_range, with_sums

MODELLED = "modelled_s_m2"  # the increment for each unit of emission per metre and second


class Local(NamedTuple):
    day: Times
    day_type: Times
    hour: Times

    @property
    def slots(self) -> Times:
        """One number for each hour of each type of day."""
        return self.day_type * 24 + self.hour


def slot_tags(slot: int) -> dict[str, str]:
    return {"day_type": DAY_TYPES[slot // 24], "hour": f"{slot % 24:02}"}


@dataclass(frozen=True)
class Campaign:
    """Its frames have the same intervals. Two sites' spectra are on the sizes that they share."""

    settings: Settings
    analysis: Analysis
    calendar: Calendar
    site: Frame  # the kerbside site on its own
    kerbside: Frame  # whichever site is downwind
    background: Frame
    increments: Frame
    ambient: Frame  # weather, traffic and dilution
    in_sector: Mask
    expected: frozenset[str] = frozenset()  # what gets a reason if it has no data at all
    light_bore: "Campaign | None" = None  # of a tunnel, without heavy vehicles
    plumes: Sequence[Plumes] = ()
    is_thorough: bool = True  # whether results by hour of the day are wanted
    is_simulated: bool = False
    far: Frame = field(default_factory=Frame)  # the background site, as it was given
    declared: Declared = field(default_factory=dict)  # the pollutants of no built-in name

    @property
    def start_ms(self) -> Times:
        return self.site.start_ms

    def between(self, from_ms: int, to_ms: int) -> "Campaign":
        rows = self.site.rows_between(from_ms, to_ms)
        return replace(
            self,
            site=self.site.rows(rows),
            kerbside=self.kerbside.rows(rows),
            background=self.background.rows(rows),
            increments=self.increments.rows(rows),
            ambient=self.ambient.rows(rows),
            in_sector=self.in_sector[rows],
            far=self.far.rows(rows),
            light_bore=self.light_bore and self.light_bore.between(from_ms, to_ms),
            plumes=[hour for hour in self.plumes if from_ms <= hour.time_ms < to_ms],
        )

    @cached_property
    def differences(self) -> Frame:
        """The increments that can be summed over the period."""
        return on_one_range(self.increments)

    @cached_property
    def other_site(self) -> Frame:
        """The background site on its own, as `site` is."""
        return Frame(
            self.start_ms,
            with_sums(pollutants(self.far, self.declared), self.analysis.size_classes),
        )

    @cached_property
    def by_role(self) -> tuple[Frame, Frame]:
        """Kerbside and background. Across a road, wind in neither sector gives neither a role."""
        if self.settings.both_sides:
            return self.kerbside.only(self.in_sector), self.background.only(self.in_sector)
        return self.kerbside, self.background

    @cached_property
    def local(self) -> Local:
        rows = list(map(self.calendar.local, self.start_ms.tolist()))
        return Local(*np.array(rows, np.int64).reshape(-1, 3).T)

    @property
    def counts(self) -> Floats:
        """Light and heavy vehicles an hour, as two columns."""
        return np.column_stack((self.ambient.column("ldv"), self.ambient.column("hdv")))


def campaign_of(
    settings: Settings,
    analysis: Analysis,
    calendar: Calendar,
    kerbside: Frame,
    background: Frame,
    wind: Frame,
    others: Sequence[Frame] = (),
    is_open: bool = False,
    declared: Declared = NONE_DECLARED,
) -> Campaign:
    """Other weather and traffic are from the first that has them: `others`, and then the sites.

    It runs from the kerbside's first interval to its last, or if `is_open` as far as any frame.
    """
    start_ms, classes = kerbside.start_ms, analysis.size_classes
    period_ms = (start_ms[0], start_ms[-1] + 1) if len(start_ms) else (0, 0)
    for frame in (background, wind, *others):
        rows = slice(None) if is_open else frame.rows_between(*period_ms)
        start_ms = union(start_ms, frame.start_ms[rows])
    kerbside, background, wind = (one.at(start_ms) for one in (kerbside, background, wind))
    both = subtract(
        kerbside, background, wind, settings.sector, classes, settings.both_sides, declared
    )
    own = pollutants(kerbside, declared)
    columns = {name: column for name, column in wind.columns.items() if name in WIND}
    for frame in (*(one.at(start_ms) for one in others), wind, background, kerbside):
        for name, column in frame.columns.items():
            if name not in WIND and not is_pollutant(name, declared):
                columns[name] = filled(columns.get(name, column), column)
    ambient = Frame(start_ms, columns)
    by_class = ambient.column("ldv") + ambient.column("hdv")
    columns["traffic"] = filled(ambient.column("traffic"), by_class)
    if any(method.uses_dilution_model for method in settings.chosen_methods):
        columns[MODELLED] = dilution.modelled_s_m2(ambient, settings)
    return Campaign(
        settings,
        analysis,
        calendar,
        Frame(start_ms, with_sums(own, classes)),
        both.kerbside,
        both.background,
        both.increments,
        ambient,
        both.in_sector,
        far=background,
        declared=declared,
    )
