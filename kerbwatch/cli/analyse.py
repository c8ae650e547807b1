"""`kerbwatch analyse`: the processor's own functions, on files."""

import logging
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from kerbwatch.cli.inputs import check_resolution, named, station_from, tables_from
from kerbwatch.config.station import EF_NOX_RANGE_G_KM, Analysis
from kerbwatch.files.clean_table import Table
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.sector import Sector
from kerbwatch.model.sizes import channel_diameter
from kerbwatch.model.time import iso, label
from kerbwatch.processing import nox_tracer
from kerbwatch.processing.frame import Frame
from kerbwatch.processing.increments import mean_increments, subtract
from kerbwatch.processing.means import IntervalMeans, interval_means
from kerbwatch.processing.spectra import commonest, other_ranges, spectra_in
from kerbwatch.views.text import Summary, as_json, as_text

log = logging.getLogger("kerbwatch")


@dataclass(frozen=True, slots=True)
class _Settings:
    analysis: Analysis
    interval_ms: int | None
    ef_nox_g_km: float | None
    sector: Sector | None


def main(arguments: Namespace) -> int:
    settings = _settings(arguments)
    if arguments.size_class:
        analysis = replace(settings.analysis, size_classes=tuple(arguments.size_class))
        settings = replace(settings, analysis=analysis)
    if not arguments.background:
        raise InputError(f"{arguments.method} subtracts a background; give it in --background FILE")
    tables = {
        role: tables_from(getattr(arguments, role), arguments.row_interval)
        for role in ("kerbside", "background", "met", "traffic")
    }
    summary = _analyse(tables, settings)
    print(as_json(summary) if arguments.json else as_text(summary))
    return 0


def _settings(arguments: Namespace) -> _Settings:
    """The options, and what they leave open from the station file."""
    ef_nox_g_km = None if arguments.ef_nox is None else _ef_nox(arguments.ef_nox)
    if arguments.station is None:
        if arguments.street is not None:
            raise InputError("--street names a street of a station file; give that in --station")
        return _Settings(Analysis(), arguments.interval, ef_nox_g_km, arguments.wind_sector)
    station = station_from(arguments.station)
    if arguments.street is None and len(station.streets) > 1:
        raise InputError(f"{arguments.station}: it has several streets; choose one with --street")
    name = arguments.street or next(iter(station.streets))
    street = station.streets[named(arguments.station, "street", name, station.streets)]
    return _Settings(
        station.analysis,
        arguments.interval or station.analysis.interval_ms,
        ef_nox_g_km or street.ef_nox_g_km,
        arguments.wind_sector or street.sector,
    )


def _ef_nox(text: str) -> float:
    least, most = EF_NOX_RANGE_G_KM
    try:
        if least <= float(text) <= most:
            return float(text)
    except ValueError:
        pass
    raise InputError(
        f'--ef-nox "{text}": give one factor for the whole fleet, in g/km from {least:g} to'
        f" {most:g}, like --ef-nox 0.93"
    )


def _analyse(tables: dict[str, list[Table]], settings: _Settings) -> Summary:
    wind = _wind_tables(tables, settings.sector)
    used = [*tables["kerbside"], *tables["background"], *wind, *tables["traffic"]]
    coarsest = max(used, key=lambda table: table.series.span_ms).series
    interval_ms = settings.interval_ms or coarsest.span_ms
    # The coarsest rows set the grid: hours that start at half past are not to be cut in two.
    phases = Counter(time_ms % coarsest.span_ms for time_ms in coarsest.time_ms)
    origin_ms = 0 if settings.interval_ms else phases.most_common(1)[0][0]
    for table in used:
        check_resolution(table, interval_ms, "choose a longer --interval")
        series = table.series
        if series.span_ms == interval_ms and (series.time_ms[0] - origin_ms) % interval_ms:
            log.warning("%s: its rows straddle the intervals, and are shared by two", table.path)

    def frame(files: list[Table], remark: bool = True) -> Frame:
        series = [table.series for table in files]
        means = interval_means(series, interval_ms, settings.analysis.min_coverage, origin_ms)
        if remark:
            _remark_on_gaps(files, means, settings.analysis.min_coverage)
        return means.values

    kerbside, background = frame(tables["kerbside"]), frame(tables["background"])
    difference = subtract(
        kerbside,
        background,
        frame(wind, remark=False),
        settings.sector,
        settings.analysis.size_classes,
    )
    increments, in_sector = difference.increments, difference.in_sector
    if all(np.isnan(column).all() for column in increments.columns.values()):
        raise InputError(
            f"{_extent(tables['kerbside'])} and {_extent(tables['background'])} have no pollutant"
            " in common in any interval; give files of the same period"
        )
    expected = {*difference.kerbside.columns, *difference.background.columns}
    if any(map(channel_diameter, (*kerbside.columns, *background.columns))):
        expected |= {"pn_sizer", *(one.name for one in settings.analysis.size_classes)}
        _remark_on_sizes(increments)
    least = settings.analysis.min_intervals
    ef_nox_g_km = settings.ef_nox_g_km
    if ef_nox_g_km is None:
        log.warning("without --ef-nox there are increments, but no factors")
    dilution = None
    if tables["traffic"] and ef_nox_g_km:
        traffic = frame(tables["traffic"])
        dilution = nox_tracer.dilution_m2_s(increments, in_sector, traffic, ef_nox_g_km, least)
        if dilution is None:
            log.warning(
                "%s: no dilution, which needs %d intervals with a clear NOx increment and with"
                " traffic, or ldv and hdv",
                *(_names(tables["traffic"]), least),
            )
    first, end = iso(int(increments.start_ms[0])), iso(int(increments.start_ms[-1]) + interval_ms)
    title = [f"{first} to {end}", f"intervals of {label(interval_ms)}"]
    title += [f"wind from {settings.sector}"] if settings.sector else []
    title += [f"NOx factor {ef_nox_g_km:g} g/km"] if ef_nox_g_km else []
    return Summary(
        ", ".join(title),
        mean_increments(increments, in_sector),
        *nox_tracer.fleet_factors(increments, in_sector, expected, ef_nox_g_km, least),
        {
            "start": first,
            "end": end,
            "interval_ms": interval_ms,
            "wind_sector": settings.sector and str(settings.sector),
            "ef_nox_g_km": ef_nox_g_km,
        },
        dilution,
    )


def _wind_tables(tables: dict[str, list[Table]], sector: Sector | None) -> list[Table]:
    """The wind in a street is not the wind above it, so the kerbside's is the last choice."""
    if sector is None:
        if tables["met"]:
            log.warning("%s: not used, since there is no --wind-sector", _names(tables["met"]))
        return []
    for role in ("met",) if tables["met"] else ("background", "kerbside"):
        if any("wind_direction" in table.series.values for table in tables[role]):
            return tables[role]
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
    begun = np.isfinite([means.values.columns[name] for name in channels]).any(axis=0).sum()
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
    return ", ".join(str(table.path) for table in tables)


def _extent(tables: list[Table]) -> str:
    times_ms = [time_ms for table in tables for time_ms in table.series.time_ms]
    return f"{_names(tables)} ({iso(min(times_ms))} to {iso(max(times_ms))})"
