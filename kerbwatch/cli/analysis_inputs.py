"""From the files that `analyse` is given to a campaign, with what there is to say about them."""

import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from kerbwatch.cli.analysis_settings import Told
from kerbwatch.cli.inputs import period_ms_from
from kerbwatch.cli.tables import check_resolution, sources_from, tables_from, warn_of_shifts
from kerbwatch.model.errors import InputError
from kerbwatch.model.methods import METHODS
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.sector import Sector
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.table import Table
from kerbwatch.model.time import iso
from kerbwatch.processing import plumes
from kerbwatch.processing.averaging.means import IntervalMeans, grid_of, interval_means
from kerbwatch.processing.campaign import Campaign, campaign_of
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.methods.outcome import present
from kerbwatch.processing.sizes.spectra import commonest, other_ranges, spectra_in

log = logging.getLogger("kerbwatch")

_ONE_SITE = [name for name, method in METHODS.items() if not method.subtracts_background]
_BORE = ("light_kerbside", "light_background")
ROLES = ("kerbside", "background", *_BORE, "met", "dilution", "traffic")  # the options with files


def campaign_from(arguments: Namespace, told: Told, needs_weather: bool = False) -> Campaign:
    tables, settings = _tables(arguments, told), told.settings
    wind = _wind_tables(tables, settings.sector)
    needs_weather |= bool(
        settings.sector or {*settings.methods} & {"dilution-model", "single-site"}
    )
    if tables["met"] and not needs_weather:
        log.warning("%s: not used, since there is no --wind-sector", _names(tables["met"]))
        tables["met"] = wind = []
    every = [table for own in tables.values() for table in own]
    interval_ms, origin_ms = grid_of(every, told.interval_ms)
    for table in every:
        check_resolution(table, interval_ms, "choose a longer --interval")
        if table.span_ms == interval_ms and (table.time_ms[0] - origin_ms) % interval_ms:
            log.warning("%s: its rows straddle the intervals, and are shared by two", table.path)
    frames, analysis = {}, replace(told.analysis, interval_ms=interval_ms)
    for role, files in tables.items():
        means = interval_means(files, interval_ms, analysis.min_coverage, origin_ms)
        if set(settings.methods) != {"plume"}:
            _remark_on_gaps(files, means, analysis.min_coverage)
        frames[role] = means.values
    compared = {"kerbside": "kerbside", "background": "background", "": "traffic"}
    if settings.both_sides:  # whose sites rise and fall in turn
        del compared["background"]
    if set(settings.methods) != {"plume"}:  # which finds its own lags
        warn_of_shifts(
            {k: (tables[role], frames[role]) for k, role in compared.items()}, interval_ms
        )
    above = next((frames[role] for role, own in tables.items() if own and own is wind), Frame())
    basics = settings, analysis, told.calendar
    others = [frames[role] for role in ("dilution", "traffic", "met")]
    campaign = campaign_of(*basics, frames["kerbside"], frames["background"], above, others)
    if tables["background"]:
        _refuse_no_difference(tables, campaign.increments)
    if tables[_BORE[0]]:
        bore = campaign_of(*basics, frames[_BORE[0]], frames[_BORE[1]], above)
        campaign = replace(campaign, light_bore=bore)
    if "plume" in settings.methods:
        campaign = replace(campaign, plumes=plumes.of_readings(tables["kerbside"], settings))
    expected = {*campaign.kerbside.columns, *campaign.background.columns}
    if any(map(channel_diameter, (*frames["kerbside"].columns, *frames["background"].columns))):
        expected |= {"pn_sizer", *(one.name for one in analysis.size_classes)}
        if tables["background"]:
            _remark_on_sizes(campaign.increments)
    is_simulated = any(table.is_simulated for table in every)
    return replace(campaign, expected=frozenset(expected), is_simulated=is_simulated)


def _tables(arguments: Namespace, told: Told) -> dict[str, list[Table]]:
    if not arguments.background and arguments.background_site:
        arguments.background = arguments.kerbside  # files that hold both sites
    for method in told.settings.methods if not arguments.background else ():
        if METHODS[method].subtracts_background:
            raise InputError(
                f"{method} subtracts a background; give it in --background FILE, or for one site"
                f" choose a --method of {', '.join(_ONE_SITE)}"
            )
    if bool(arguments.light_kerbside) != bool(arguments.light_background):
        raise InputError("--light-kerbside and --light-background go together")
    said: set[tuple[Path, str]] = set()
    sites = {"kerbside": arguments.kerbside_site, "background": arguments.background_site}
    tables = {
        role: tables_from(
            sources_from(getattr(arguments, role), arguments, sites.get(role)), said=said
        )
        for role in ROLES[:-1]
    }
    kerbside = tables["kerbside"]
    period_ms = min(int(one.time_ms[0]) for one in kerbside), max(one.end_ms for one in kerbside)
    tables["traffic"] = tables_from(sources_from(arguments.traffic, arguments), period_ms)
    if arguments.from_ or arguments.to:
        from_ms, to_ms = period_ms_from(arguments)
        for role, own in tables.items():
            within = [t for t in own if t.time_ms[-1] >= from_ms and t.time_ms[0] < to_ms]
            tables[role] = [table.between(from_ms, to_ms) for table in within or own]
    return tables


def _refuse_no_difference(tables: dict[str, list[Table]], increments: Frame) -> None:
    """A file without sites that is given for both would show a street with no traffic."""
    both = {t.path for t in tables["kerbside"]} & {t.path for t in tables["background"]}
    for name, column in increments.columns.items() if both else ():
        if np.isfinite(column).any() and not np.nan_to_num(column).any():
            raise InputError(
                f"{min(both)}: kerbside and background have the very same {name}; give each its own"
                " file, or its site with --kerbside-site and --background-site"
            )
    if not present(increments):
        raise InputError(
            f"{_extent(tables['kerbside'])} and {_extent(tables['background'])} have no pollutant"
            " in common in any interval; give files of the same period"
        )


def _wind_tables(tables: dict[str, list[Table]], sector: Sector | None) -> list[Table]:
    """The wind in a street is not the wind above it, so the kerbside's is the last choice."""
    for role in ("met",) if tables["met"] else ("background", "kerbside"):
        if any("wind_direction" in table.values for table in tables[role]):
            return tables[role]
    if sector is None:
        return []
    raise InputError(
        f"{_names(tables['met'] or tables['background'] + tables['kerbside'])}: a wind sector needs"
        ' a column "wind_direction [deg]"; give a file that has one in --met'
    )


def _remark_on_gaps(files: list[Table], means: IntervalMeans, min_coverage: float) -> None:
    channels = sorted(filter(channel_diameter, means.averages))
    spoken_for = set(channels[1:])  # one channel speaks for the spectrum
    for name, average in means.averages.items():
        thin = (average.n > 0) & (average.coverage < min_coverage)
        if thin.any() and is_pollutant(name) and name not in spoken_for:
            log.warning(
                "%s: %s covers under %g %% of %d intervals, which are left out",
                *(_names(files), name, min_coverage * 100, thin.sum()),
            )
    whole = sum(int(spectra.rows.sum()) for spectra in spectra_in(means.values.columns))
    begun = np.any([np.isfinite(means.values.columns[name]) for name in channels], axis=0).sum()
    if whole < begun:
        log.warning(
            "%s: in %d intervals the spectrum lacks a channel, and is left out",
            *(_names(files), begun - whole),
        )


def _remark_on_sizes(increments: Frame) -> None:
    if not commonest(increments.columns):
        log.warning(
            "there are no results by size: in no interval do both sites have the same sizes"
        )
    elif others := other_ranges(increments.columns):
        log.warning(
            "%d intervals cover other sizes than most, and count in no total or open class",
            sum(int(spectra.rows.sum()) for spectra in others),
        )


def _names(tables: list[Table]) -> str:
    first, *others = dict.fromkeys(str(table.path) for table in tables)
    return f"{first} and {len(others)} more" if len(others) > 2 else ", ".join((first, *others))


def _extent(tables: list[Table]) -> str:
    times_ms = [int(table.time_ms[end]) for table in tables for end in (0, -1)]
    return f"{_names(tables)} ({iso(min(times_ms))} to {iso(max(times_ms))})"
