"""A street's files and DataFrames as the source of an analysis.

The interval is that of the coarsest file, unless --interval says otherwise. A row that is longer
than the interval stands for each interval inside it, and counts in `n` for each; pollutants in rows
of more than two intervals are refused. A --met file sets the interval only if a wind sector or the
method needs it.
"""

from dataclasses import replace

import numpy as np

from kerbwatch.analysis.campaign import StreetMeans, assemble
from kerbwatch.analysis.input_checks import (
    check_coverage,
    check_for_shifts,
    check_resolution,
    is_too_coarse,
)
from kerbwatch.analysis.inputs import InputReader, names_of
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import InputFile, Provenance
from kerbwatch.analysis.settings import WHOLE_PERIOD, AnalysisSettings
from kerbwatch.config.methods import MethodSettings
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.methods import METHODS
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.selection import WEATHER_OF_GROUPINGS
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import format_iso
from kerbwatch.processing import plumes
from kerbwatch.processing.averaging.means import interval_and_origin, interval_means
from kerbwatch.processing.campaign import Campaign
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.outcome import columns_with_data

# The options that take a street's files. The traffic is read last, as it needs the period.
ROLES = (
    "kerbside",
    "background",
    "light_kerbside",
    "light_background",
    "met",
    "dilution",
    "traffic",
)

TablesByRole = dict[str, list[Table]]


class StreetFiles:
    """Reads the inputs of each role, and averages them onto common intervals."""

    def __init__(self, options: Options, reader: InputReader) -> None:
        self._options, self._reader = options, reader
        self._sites = {role: options.text(f"{role}_site") for role in ("kerbside", "background")}
        inputs = {role: options.inputs(role) for role in ROLES}
        if self._sites["background"] and not inputs["background"]:
            inputs["background"] = inputs["kerbside"]  # files that hold both sites
        self._sources = {
            role: reader.sources(inputs[role], role, self._sites.get(role)) for role in ROLES
        }

    def provenance(self, settings: AnalysisSettings) -> Provenance:
        labels = {role: site for role, site in self._sites.items() if site}
        files = [
            InputFile.of_source(role, source)
            for role, sources in self._sources.items()
            for source in sources
        ]
        title = " minus ".join(labels.values()) or "Campaign report"
        return Provenance(title=title, site_labels=labels, files=files)

    def campaign(self, settings: AnalysisSettings, remarks: Remarks) -> Campaign:
        self._refuse_missing_roles(settings.street)
        tables = self._read(settings.period)
        means = _street_means(tables, settings, remarks)
        if self._options.has("simulate"):
            means = replace(means, is_simulated=True)
        campaign = assemble(means, settings)
        # If the user's selection leaves nothing, `analyse_street` says that instead.
        if tables["background"] and campaign.is_selected.any():
            _refuse_unusable_background(tables, campaign.increments)
        # A pollutant that only one site has gets a reason, and is not passed over in silence.
        measured = {*campaign.kerbside.columns, *campaign.background.columns}
        return replace(campaign, expected=campaign.expected | measured)

    def _refuse_missing_roles(self, street: MethodSettings) -> None:
        for method in street.chosen_methods:
            if method.subtracts_background and not self._sources["background"]:
                for_one_site = [m.name for m in METHODS.values() if not m.subtracts_background]
                raise InputError(
                    f"{method.name} subtracts a background; give it in --background FILE, or for"
                    f" one site choose a --method of {', '.join(for_one_site)}"
                )
        if bool(self._sources["light_kerbside"]) != bool(self._sources["light_background"]):
            raise InputError("--light-kerbside and --light-background go together")

    def _read(self, period: Period) -> TablesByRole:
        tables = {role: self._reader.tables(self._sources[role]) for role in ROLES[:-1]}
        tables["traffic"] = self._reader.tables(
            self._sources["traffic"], _extent_ms(tables["kerbside"])
        )
        has_local_time = self._options.has("local_time") or self._options.has("station")
        self._reader.refuse_unused_options(zone_is_local_time=not has_local_time)
        if period == WHOLE_PERIOD:
            return tables
        return {role: _within(own, period) for role, own in tables.items()}


def _within(tables: list[Table], period: Period) -> list[Table]:
    """The rows in the period. It is an error if none of a role's files has any."""
    touching = [
        table
        for table in tables
        if table.time_ms[-1] >= period.from_ms and table.time_ms[0] < period.to_ms
    ]
    return [table.between(period.from_ms, period.to_ms) for table in touching or tables]


def _street_means(
    tables: TablesByRole, settings: AnalysisSettings, remarks: Remarks
) -> StreetMeans:
    street = settings.street
    wind_role = _wind_role(tables, settings, remarks)
    # Weather that the factors do not need is still drawn in the report. It must not set the
    # interval, or the factors would change with it.
    needs_weather = (
        street.sector is not None
        or any(method.uses_weather for method in street.chosen_methods)
        or any(by in WEATHER_OF_GROUPINGS for by in settings.street.groupings)
    )
    needed = {role: own for role, own in tables.items() if role != "met" or needs_weather}
    interval_ms, origin_ms = interval_and_origin(_all(needed), settings.interval_ms)
    for table in _all(needed):
        check_resolution(table, interval_ms, "choose a longer --interval", remarks)
        if table.span_ms == interval_ms and (table.time_ms[0] - origin_ms) % interval_ms:
            remarks.add(f"{table.path}: its rows straddle the intervals, and are shared by two")
    if tables["met"] and not needs_weather:
        remarks.add(
            f"{names_of(tables['met'])}: its weather is not used for the factors, since there is no"
            " --wind-sector"
        )
        tables = tables | {"met": _weather_beside(tables["met"], tables["kerbside"], interval_ms)}

    # Plumes are found in the readings themselves, each instrument with its own lag.
    uses_means = not all(method.uses_plumes for method in street.chosen_methods)
    min_coverage, frames = settings.analysis.min_coverage, {}
    for role, own in tables.items():
        means = interval_means(own, interval_ms, min_coverage, origin_ms)
        frames[role] = means.values
        if uses_means:
            check_coverage(own, means, min_coverage, remarks)
    if uses_means:
        compared = {"kerbside": "kerbside", "background": "background", "": "traffic"}
        if street.both_sides:  # the two sites then rise and fall in turn
            del compared["background"]
        by_site = {name: (tables[role], frames[role]) for name, role in compared.items()}
        check_for_shifts(by_site, interval_ms, remarks)

    shared = StreetMeans(
        interval_ms=interval_ms,
        kerbside=frames["kerbside"],
        background=frames["background"],
        wind=frames[wind_role] if wind_role else Frame(),
        declared=all_declared(_all(tables)),
        is_simulated=any(table.is_simulated for table in _all(tables)),
    )
    light_bore = None
    if tables["light_kerbside"]:
        light_bore = replace(
            shared, kerbside=frames["light_kerbside"], background=frames["light_background"]
        )
    return replace(
        shared,
        others=[frames["dilution"], frames["traffic"], frames["met"]],
        expected=_derived_from_sizes(shared, settings),
        light_bore=light_bore,
        plumes=plumes.plumes_by_hour(tables["kerbside"], street) if street.uses_plumes else (),
    )


def _wind_role(tables: TablesByRole, settings: AnalysisSettings, remarks: Remarks) -> str:
    """The role whose wind counts; empty if there is none and no wind sector needs one."""
    with_wind = [
        role
        for role, own in tables.items()
        if any("wind_direction" in table.values for table in own)
    ]
    # The wind in a street is not the wind above it, so the kerbside's is the last choice.
    usual = ["met"] if tables["met"] else ["background", "kerbside"]
    chosen = next((role for role in (settings.wind_site, *usual) if role in with_wind), "")
    if not chosen and settings.street.sector:
        searched = tables["met"] or tables["background"] + tables["kerbside"]
        raise InputError(
            f'{names_of(searched)}: a wind sector needs a column "wind_direction [deg]"; give a'
            " file that has one in --met"
        )
    if chosen and settings.wind_site and chosen != settings.wind_site:
        remarks.add(
            f"the wind site is {settings.wind_site}, but no file of --{settings.wind_site} has a"
            f" wind direction; the wind of {names_of(tables[chosen])} is used"
        )
    elif chosen != "met" and "met" in with_wind:
        remarks.add(
            f"{names_of(tables['met'])}: its wind is not used, since the wind site is {chosen};"
            " see --wind-site"
        )
    return chosen


def _weather_beside(met: list[Table], kerbside: list[Table], interval_ms: int) -> list[Table]:
    """The weather during the kerbside's period, as far as it is fine enough for the interval."""
    from_ms, to_ms = _extent_ms(kerbside)
    usable = []
    for table in met:
        weather = {
            name: column
            for name, column in table.values.items()
            if not is_pollutant(name, table.declared)
        }
        is_near = (table.time_ms + table.span_ms > from_ms - interval_ms) & (
            table.time_ms < to_ms + interval_ms
        )
        part = replace(table, values=weather).select_rows(is_near)
        if weather and is_near.any() and not is_too_coarse(part, interval_ms):
            usable.append(part)
    return usable


def _derived_from_sizes(means: StreetMeans, settings: AnalysisSettings) -> frozenset[str]:
    """The total and the size classes, if either site has size distributions."""
    if not any(map(channel_diameter, (*means.kerbside.columns, *means.background.columns))):
        return frozenset()
    return frozenset({"pn_sizer", *(one.name for one in settings.analysis.size_classes)})


def _refuse_unusable_background(tables: TablesByRole, increments: Frame) -> None:
    """Refuse a background that is the kerbside itself, or that has nothing in common with it."""
    kerbside, background = tables["kerbside"], tables["background"]
    in_both = {table.path for table in kerbside} & {table.path for table in background}
    if in_both:  # a file without sites that is given for both would show a street with no traffic
        for name, column in increments.columns.items():
            if np.isfinite(column).any() and not np.nan_to_num(column).any():
                raise InputError(
                    f"{min(in_both)}: kerbside and background have the very same {name}; give each"
                    " its own file, or its site with --kerbside-site and --background-site"
                )
    if not columns_with_data(increments):
        raise InputError(
            f"{_with_period(kerbside)} and {_with_period(background)} have no pollutant in common"
            " in any interval; give files of the same period"
        )


def _all(tables: TablesByRole) -> list[Table]:
    return [table for own in tables.values() for table in own]


def _extent_ms(tables: list[Table]) -> tuple[int, int]:
    return min(int(table.time_ms[0]) for table in tables), max(table.end_ms for table in tables)


def _with_period(tables: list[Table]) -> str:
    times_ms = [int(table.time_ms[end]) for table in tables for end in (0, -1)]
    return f"{names_of(tables)} ({format_iso(min(times_ms))} to {format_iso(max(times_ms))})"
