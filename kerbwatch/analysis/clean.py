"""The inputs of one site as clean tables, for `read` and for `import`.

A new imported value replaces earlier imports for the time that it covers, at any resolution, and an
empty cell changes nothing. Imported readings have the instrument `import`. A station that only
takes imports needs no instruments.
"""

from dataclasses import replace

import numpy as np

from kerbwatch.analysis.input_checks import check_for_shifts, check_resolution
from kerbwatch.analysis.inputs import InputReader
from kerbwatch.analysis.options import Options
from kerbwatch.analysis.remarks import Remarks
from kerbwatch.analysis.settings import period_of_files
from kerbwatch.config.station import Station
from kerbwatch.files.formats.aim_raw import RawExport
from kerbwatch.files.merging import join_tables
from kerbwatch.files.source import Source
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError
from kerbwatch.model.pollutants import all_declared
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.table import SIMULATED_SUFFIX, Table
from kerbwatch.model.time import format_iso
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.sizes.inversion import NoSpectrum, invert


def read_clean(options: Options, remarks: Remarks) -> Table:
    """Read the inputs in `files`, and join them on time."""
    reader = InputReader(options, remarks)
    sources = reader.sources(options.inputs("files"))
    if not sources:
        raise InputError("give at least one file or DataFrame to read")
    period = period_of_files(options)
    if options.has("invert"):
        tables = reader.read_each(sources, lambda source: [_invert_raw_counts(source)])
    else:
        tables = reader.tables(sources, (period.from_ms, period.to_ms))
    reader.refuse_unused_options()
    table = join_tables(tables).between(period.from_ms, period.to_ms)
    if any(one.is_simulated for one in tables):
        return replace(table, site=SIMULATED_SUFFIX)
    return table


def tables_to_import(
    options: Options, station: Station, period: Period, remarks: Remarks
) -> list[Table]:
    """Read the inputs in `files` for a station, each at its own resolution, and check them."""
    reader = InputReader(options, remarks, station.molar_masses_g)
    whole = reader.tables(reader.sources(options.inputs("files")), (period.from_ms, period.to_ms))
    reader.refuse_unused_options()
    tables = [table.between(period.from_ms, period.to_ms) for table in whole]
    all_declared([station, *tables])  # refuses a pollutant in another kind of unit
    for table in tables:
        cure = "import finer data, or lengthen the analysis interval"
        check_resolution(table, station.analysis.interval_ms, cure, remarks)
    # Files with different columns come from different instruments, whose clocks may disagree.
    if len({tuple(table.values) for table in tables}) > 1:
        span_ms = max(table.span_ms for table in tables)
        means = interval_means(tables, span_ms, station.analysis.min_coverage).values
        check_for_shifts({"": (tables, means)}, span_ms, remarks)
    return tables


def _invert_raw_counts(source: Source) -> Table:
    """Compute size distributions from the raw counts in an SMPS's export."""
    if source.frame is not None:
        source.fail(None, "--invert needs the raw counts of an SMPS export; give that file's name")
    export = RawExport(source)
    scans = sorted(export.scans(), key=lambda scan: scan.time_ms)
    spectra = np.full((len(scans), len(export.diameters_nm)), np.nan)
    for row, scan in enumerate(scans):
        try:
            spectra[row] = invert(scan).dndlogdp
        except NoSpectrum as reason:
            source.note(f"the scan of {format_iso(scan.time_ms)} is left empty: {reason}")
    source.understood.format = "the raw counts of a TSI AIM export"
    corrections = ", ".join(export.corrections()) or "none"
    source.note(f"inverted for positive particles; corrections: {corrections}")
    values = {
        f"{CHANNEL}_{diameter_nm:g}": column
        for diameter_nm, column in zip(export.diameters_nm, spectra.T, strict=True)
    }
    if export.has_state:
        values[SAMPLE_TEMPERATURE] = np.array([scan.temperature_c for scan in scans])
        values[SAMPLE_PRESSURE] = np.array([scan.pressure_hpa for scan in scans])
    return Table(source.path, scans[0].span_ms, np.array([scan.time_ms for scan in scans]), values)
