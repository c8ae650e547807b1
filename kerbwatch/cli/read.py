"""`kerbwatch read`."""

import logging
import sys
from argparse import Namespace
from pathlib import Path

from kerbwatch.cli.inputs import tables_from
from kerbwatch.files.aim import AimExport, is_aim_export
from kerbwatch.files.clean_table import write_clean_table
from kerbwatch.model.errors import InputError
from kerbwatch.model.sizes import CHANNEL
from kerbwatch.model.time import iso
from kerbwatch.processing.inversion import NoSpectrum, invert

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    path: Path = arguments.file
    if is_aim_export(path):
        export = AimExport(path)
        spectra = _inverted(path, export) if arguments.invert else export.spectra()
        log.warning("%s: times are taken as UTC, and dates as month/day/year", path)
        names = [f"{CHANNEL}_{diameter_nm:g}" for diameter_nm in export.diameters_nm]
        write_clean_table(sys.stdout, names, zip(export.times_ms, spectra, strict=True))
    elif arguments.invert:
        raise InputError(f"{path}: --invert needs an export of TSI's AIM that holds raw counts")
    else:
        (table,) = tables_from([path], arguments.row_interval)
        series = table.series
        rows = zip(series.time_ms, zip(*series.values.values(), strict=True), strict=True)
        write_clean_table(sys.stdout, list(series.values), rows)
    return 0


def _inverted(path: Path, export: AimExport) -> list[list[float | None]]:
    spectra: list[list[float | None]] = []
    for scan in export.scans():
        try:
            spectra.append(invert(scan).dndlogdp.tolist())
        except NoSpectrum as why:
            log.warning("%s: the scan of %s is left empty: %s", path, iso(scan.time_ms), why)
            spectra.append([None] * scan.sizer.channels)
    corrections = ", ".join(export.corrections()) or "none"
    log.info("%s: inverted for positive particles; corrections: %s", path, corrections)
    return spectra
