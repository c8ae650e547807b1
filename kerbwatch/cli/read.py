"""`kerbwatch read`."""

import logging
import sys
from argparse import Namespace

import numpy as np

from kerbwatch.cli.inputs import period_ms_from
from kerbwatch.cli.tables import remark, sources_from, tables_from
from kerbwatch.files.export.clean_table import write_clean
from kerbwatch.files.formats.aim_raw import RawExport
from kerbwatch.files.merging import joined
from kerbwatch.files.source import Source
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.table import Table
from kerbwatch.model.time import iso
from kerbwatch.processing.sizes.inversion import NoSpectrum, invert

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    sources = sources_from(arguments.files, arguments)
    if arguments.invert:
        table = joined(tables := [_inverted(source) for source in sources])
    else:
        period_ms = period_ms_from(arguments)
        table = joined(tables := tables_from(sources, period_ms)).between(*period_ms)
    is_simulated = any(one.is_simulated for one in tables)
    write_clean(sys.stdout, table.time_ms, table.values, is_simulated=is_simulated)
    return 0


def _inverted(source: Source) -> Table:
    export, path = RawExport(source), source.path
    scans = sorted(export.scans(), key=lambda scan: scan.time_ms)
    spectra = np.full((len(scans), len(export.diameters_nm)), np.nan)
    for row, scan in enumerate(scans):
        try:
            spectra[row] = invert(scan).dndlogdp
        except NoSpectrum as why:
            source.note(f"the scan of {iso(scan.time_ms)} is left empty: {why}")
    corrections = ", ".join(export.corrections()) or "none"
    source.note(f"inverted for positive particles; corrections: {corrections}")
    remark([source])
    values = {
        f"{CHANNEL}_{nm:g}": one for nm, one in zip(export.diameters_nm, spectra.T, strict=True)
    }
    if export.has_state:
        values[SAMPLE_TEMPERATURE] = np.array([scan.temperature_c for scan in scans])
        values[SAMPLE_PRESSURE] = np.array([scan.pressure_hpa for scan in scans])
    return Table(path, scans[0].span_ms, np.array([scan.time_ms for scan in scans]), values)
