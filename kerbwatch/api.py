"""The Python interface. Use it as `kerbwatch.read`, `kerbwatch.analyse` and `kerbwatch.Station`."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from kerbwatch.analysis.clean import read_clean
from kerbwatch.analysis.inputs import InputReader
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.quality import MonthlyCapture
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.result import InputFile, Provenance, SpeciesResult, StreetResult
from kerbwatch.analysis.run import StreetSource, analyse_street
from kerbwatch.analysis.settings import settings_from
from kerbwatch.analysis.site import site_means
from kerbwatch.analysis.street_files import ROLES, StreetFiles
from kerbwatch.config import station as station_file
from kerbwatch.config.analysis_options import (
    ANALYSE_KEYWORDS,
    ANALYSE_OPTIONS,
    FILE_OPTIONS,
    READ_KEYWORDS,
    flag_of,
)
from kerbwatch.config.load import load_station
from kerbwatch.config.selection import known_name, parse_period
from kerbwatch.files.export.clean_table import RATIFICATION
from kerbwatch.files.export.output import refuse_to_overwrite
from kerbwatch.files.export.readings import readings_frame
from kerbwatch.files.source import Source
from kerbwatch.files.tabular.frames import clean_frame
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.large_arrays import with_temporary_files
from kerbwatch.model.log_words import ROW_KEYS, as_row
from kerbwatch.model.time import parse_duration
from kerbwatch.views.result import Result, write_series

__all__ = ["InputError", "Result", "Station", "analyse", "read"]

# Without a handler, Python would print every remark. They are in the result instead.
logging.getLogger("kerbwatch").addHandler(logging.NullHandler())

Data: TypeAlias = str | PathLike[str] | pd.DataFrame | Iterable[str | PathLike[str] | pd.DataFrame]
Time = str | date

_OPTIONS_FOR_FILES = (*ROLES, "kerbside_site", "background_site", "interval", *FILE_OPTIONS)


def read(*files: Data, **options: Any) -> pd.DataFrame:
    """Read the files or DataFrames of one site as one clean table, like `kerbwatch read`.

    Returns a DataFrame whose index is the start of each row in UTC, and whose columns are named
    like "nox [ug/m3]". Its `attrs["remarks"]` lists what was assumed or left out.

    Each flag of that command is a keyword, such as `timezone="Europe/London"` or `stamp="end"`.
    `start` and `end` stand for --from and --to. A DataFrame is read as a file with the same
    columns would be, and is never changed. To give one DataFrame options of its own, pass it
    through `read` first; the remarks are repeated in the result of its analysis.

    Raises `InputError`, with the message that the command would print.
    """
    remarks = Remarks()
    inputs = [*files, options.pop("files")] if "files" in options else files
    frame = clean_frame(read_clean(Options({"files": inputs, **options}, READ_KEYWORDS), remarks))
    frame.attrs["remarks"] = remarks.texts
    return frame


def analyse(
    kerbside: Data | None = None,
    background: Data | None = None,
    *,
    met: Data | None = None,
    traffic: Data | None = None,
    method: str | Iterable[str] | None = None,
    ef_nox: float | str | Iterable[Any] | None = None,
    wind_sector: str | tuple[float, float] | None = None,
    **options: Any,
) -> Result:
    """Compute increments and emission factors, like `kerbwatch analyse`.

    Parameters
    ----------
    kerbside, background : file name, DataFrame, or a list of those
        The concentrations at the two sites.
    met, traffic : the same
        Wind and weather if they are not with the concentrations, and vehicle counts.
    method : str or list of str, default "nox-tracer"
    ef_nox : float, or (float, float)
        The NOx emission factor in g/km: of the fleet, or of light and of heavy vehicles.
        Both are given like `[0.93, (0.46, 11.9)]`.
    wind_sector : (float, float)
        Use only intervals with the wind from these directions, in degrees clockwise.
    **options
        Any other flag of the command, with "_" for "-". --from and --to are `start` and `end`.
        Each takes the flag's text or the Python value: `unit={"co": "mg/m3"}` (likewise `column`,
        `molar_mass`, `span_error`, `zero_error` and `inventory`), `hours=(7, 10)`,
        `exclude=[("2026-03-01", "2026-03-08")]`, a `timedelta` for `interval`, a date or
        `Timestamp` for `start`, and a Series or `{"2018": 0.7, "2019": 0.6}` for `ef_nox_table`.

    Raises
    ------
    InputError
        For wrong input, with the message that the command would print.
    """
    keywords = {
        "kerbside": kerbside,
        "background": background,
        "met": met,
        "traffic": traffic,
        "method": method,
        "ef_nox": ef_nox,
        "wind_sector": wind_sector,
    }
    return Result(run_analysis(keywords | options))


class Station:
    """The data in a station's store. Use it on the processor's computer, running or not.

    `path` is the station file. With `simulate`, the data is that of `kerbwatch run --simulate`.
    """

    def __init__(self, path: str | PathLike[str], simulate: bool = False) -> None:
        self._path = Path(path)
        self._station = _load_station(self._path, simulate)

    def __repr__(self) -> str:
        simulate = ", simulate=True" if self._station.simulated else ""
        return f"Station({str(self._path)!r}{simulate})"

    def read(
        self,
        site: str | None = None,
        start: Time | None = None,
        end: Time | None = None,
        interval: str | timedelta | None = None,
        *,
        instrument: str | None = None,
        corrected: bool = False,
        ratification: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Return a site's means or an instrument's readings, like `kerbwatch export --station`.

        `site` is a site's name, or its role ("kerbside", "background" or "weather") if only one
        site has that. Its interval means have corrections applied and flagged readings left out.
        `ratification` adds a column that says whether each row is provisional or ratified.

        With `instrument`, the rows are its single readings as reported, with their diagnostics
        and the columns "valid" and "flags". `corrected` applies the corrections to them.
        """
        from kerbwatch.daemon.store.archive import SiteStore
        from kerbwatch.daemon.store.instrument_readings import InstrumentStore, open_snapshot
        from kerbwatch.daemon.store.store import open_store

        specs = {name: ANALYSE_KEYWORDS[name] for name in ("from_", "to", "interval")}
        given = Options({"start": start, "end": end, "interval": interval, **options}, specs)
        station = self._station
        period = parse_period(given.text("from_"), given.text("to"), station.timezone)
        if instrument is not None:
            if given.has("interval"):
                raise InputError("--instrument gives single readings; leave out --interval")
            if site in tuple(station_file.Role):  # any other name may be that of a removed site
                site = self._site_name(str(site))
            with open_snapshot(station) as store:
                readings = InstrumentStore(store, station, instrument, site, period)
                return readings_frame(list(readings.parts(corrected)), readings.text_columns())
        if site is None:
            raise InputError(f"name an instrument, or a site: one of {', '.join(station.sites)}")
        with open_store(station) as store:
            source = SiteStore(store, station, self._site_name(site), period)
            table = site_means(source, given.value("interval", parse_duration))
            frame = clean_frame(table)
            if ratification:
                frame[RATIFICATION] = source.row_statuses(table)
            return frame

    def analyse(self, **options: Any) -> Result:
        """Analyse a street's stored means with its settings, which any keyword may override.

        The keywords are those of `kerbwatch.analyse`. If there are several streets, name one in
        `street`.
        """
        own = {"station": self._path, "simulate": self._station.simulated}
        return Result(run_analysis(own | options))

    def log(self, start: Time | None = None, end: Time | None = None) -> pd.DataFrame:
        """Return the site log, like `kerbwatch log --json`."""
        from kerbwatch.daemon.store.log import SiteLog
        from kerbwatch.daemon.store.store import open_store

        declared = self._station.declared
        with open_store(self._station) as store:
            entries = SiteLog(store, declared).entries(self._period(start, end))
        frame = pd.DataFrame([as_row(logged, declared) for logged in entries], columns=ROW_KEYS)
        for name in ("time", "until", "written"):
            frame[name] = pd.to_datetime(frame[name], format="ISO8601", utc=True)
        return frame

    def capture(self, start: Time | None = None, end: Time | None = None) -> pd.DataFrame:
        """Return the data capture by instrument and month, like `kerbwatch ratify --json`."""
        from kerbwatch.daemon.health.clock import SystemClock
        from kerbwatch.daemon.store.capture import site_capture
        from kerbwatch.daemon.store.store import open_store

        station, period = self._station, self._period(start, end)
        sites = [(site, None) for site in station.sites]
        with open_store(station) as store:
            rows = site_capture(store, station, sites, period, SystemClock().now_ms())
        columns = [*MonthlyCapture._fields, "percent"]
        return pd.DataFrame([row.as_row() for row in rows], columns=columns)

    def _period(self, start: Time | None, end: Time | None) -> Period:
        specs = {name: ANALYSE_KEYWORDS[name] for name in ("from_", "to")}
        given = Options({"start": start, "end": end}, specs)
        return parse_period(given.text("from_"), given.text("to"), self._station.timezone)

    def _site_name(self, name_or_role: str) -> str:
        sites = self._station.sites
        with_role = [site.name for site in sites.values() if site.role == name_or_role]
        if name_or_role in sites or not with_role:
            return known_name(self._path, "site", name_or_role, sites)
        if len(with_role) > 1:
            raise InputError(
                f"{self._path}: it has several {name_or_role} sites; name one of"
                f" {', '.join(with_role)}"
            )
        return with_role[0]


@with_temporary_files()
def run_analysis(
    keywords: Mapping[str, object], output: Path | None = None
) -> StreetResult | SpeciesResult:
    """Choose the source that the keywords name, and analyse it. The commands call this too.

    `output` is where a report will be written. It is checked here, before the work is done.
    """
    options, remarks = Options(keywords, ANALYSE_KEYWORDS), Remarks()
    station_path, series_path = options.value("station", Path), options.value("series", Path)
    station = _load_station(station_path, options.has("simulate")) if station_path else None
    settings = settings_from(options, station, remarks)
    reader = InputReader(options, remarks, station.molar_masses_g if station else None)
    result: StreetResult | SpeciesResult
    if options.has("uncertainty"):
        from kerbwatch.analysis.species import SpeciesFiles  # a PMF is slow to import

        species = SpeciesFiles(options, reader, settings.street)
        _refuse_to_overwrite(species.provenance, output, series_path)
        result = species.analyse(remarks)
        provenance = _with_options(result.provenance, options, reader)
        result = replace(result, provenance=provenance)
    else:
        with _open_source(options, station, reader) as source:
            provenance = _with_options(source.provenance(settings), options, reader)
            _refuse_to_overwrite(provenance, output, series_path)
            campaign = source.campaign(settings, remarks)
        result = analyse_street(campaign, settings, provenance, remarks)
    if series_path:
        write_series(result, series_path)
    return result


def _with_options(provenance: Provenance, options: Options, reader: InputReader) -> Provenance:
    """Add what is needed to repeat the analysis: its options, and the files of its settings."""
    given = {
        option: [
            one if isinstance(one, str) else reader.name_of(one, option, str(number))
            for number, one in enumerate(values, 1)
        ]
        for option, values in options.given()
        if option not in ANALYSE_OPTIONS  # those only say where the results go
    }
    files = [InputFile.of_path("settings", Path(name)) for name in options.texts("station")]
    for name, table in zip(
        given.get("ef_nox_table", ()), options.inputs("ef_nox_table"), strict=True
    ):
        source = Source(Path(name), frame=None if isinstance(table, str) else table)
        files.append(InputFile.of_source("NOx factors", source))
    return replace(provenance, files=[*provenance.files, *files], options=given)


def _refuse_to_overwrite(provenance: Provenance, output: Path | None, series: Path | None) -> None:
    for flag, path in (("--output", output), ("--series", series)):
        if path:
            refuse_to_overwrite(path, provenance.paths, flag)


@contextmanager
def _open_source(
    options: Options, station: station_file.Station | None, reader: InputReader
) -> Iterator[StreetSource]:
    if options.has("kerbside"):
        yield StreetFiles(options, reader)
        return
    if station is None:
        raise InputError("give files in --kerbside, or a station in --station to use its store")
    for option in _OPTIONS_FOR_FILES:
        if options.has(option):
            raise InputError(f"{flag_of(option)} is for files, which go in --kerbside")
    from kerbwatch.daemon.store.archive import StreetStore
    from kerbwatch.daemon.store.store import open_store

    with open_store(station) as store:
        yield StreetStore(store, station)


def _load_station(path: Path, simulate: bool) -> station_file.Station:
    # The drivers, like the store, take time to import and are not needed for files alone.
    from kerbwatch.drivers.catalogue import MODELS

    return replace(load_station(path, MODELS), simulated=simulate)
