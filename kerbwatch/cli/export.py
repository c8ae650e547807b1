"""`kerbwatch export`."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from kerbwatch.cli.export_inputs import FromFiles, FromStore, export_input
from kerbwatch.cli.output import refuse_to_overwrite, replacing, write_text
from kerbwatch.config.ebas import load_metadata
from kerbwatch.files.export.clean_table import write_clean, write_openair
from kerbwatch.files.export.ebas import EbasFile
from kerbwatch.files.export.netcdf import write_netcdf
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import SAMPLE_PRESSURE, SAMPLE_TEMPERATURE
from kerbwatch.model.sizes import channel_diameter, in_size_order
from kerbwatch.model.table import Table
from kerbwatch.model.time import HOUR_MS, iso, label
from kerbwatch.processing.averaging.hourly import hourly

log = logging.getLogger("kerbwatch")

_BY_SUFFIX = {".nc": "netcdf", ".nas": "ebas"}


def main(arguments: Namespace) -> int:
    output: Path | None = arguments.output
    kind = arguments.format or _BY_SUFFIX.get(output.suffix.lower() if output else "", "clean")
    if kind == "netcdf" and output is None:
        raise InputError("NetCDF is not text; name the file with --output")
    if (kind == "ebas") != (arguments.metadata is not None):
        raise InputError(
            "--format ebas and --metadata FILE go together; see the manual for its keys"
        )
    with export_input(arguments) as given:
        if output:
            refuse_to_overwrite(output, given.paths, "--output")
        if kind == "ebas":
            _ebas(given, arguments)
            return 0
        table = given.means()
    table = replace(
        table, values={name: table.values[name] for name in sorted(table.values, key=in_size_order)}
    )
    if kind == "netcdf" and output:
        title = f"{table.site or 'Measurements'}, means of {label(table.span_ms)}"
        history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} kerbwatch export"
        with replacing(output) as path:
            write_netcdf(path, table, {"title": title, "history": history})
    elif kind == "openair":
        write_text(output, lambda out: write_openair(out, table.time_ms, table.values, table.site))
    else:
        write_text(
            output,
            lambda out: write_clean(out, table.time_ms, table.values, None, table.is_simulated),
        )
    period = f"{iso(int(table.time_ms[0]))} to {iso(table.end_ms)}"
    log.info(
        "%d intervals of %s, %s, in UTC and at 20 degC and 1013.25 hPa",
        len(table.time_ms),
        label(table.span_ms),
        period,
    )
    return 0


def _ebas(given: FromFiles | FromStore, arguments: Namespace) -> None:
    if given.is_simulated:
        raise InputError(
            "simulated data is not written as an EBAS submission; choose another --format"
        )
    if arguments.interval not in (None, HOUR_MS):
        raise InputError("EBAS level 2 is hourly; leave out --interval")
    metadata = load_metadata(arguments.metadata)
    is_counter = metadata.keys["instrument_type"] == "cpc"
    tables = given.samples(
        lambda name: name == "pn" if is_counter else bool(channel_diameter(name))
    )
    names = _channels(tables)
    if not names:
        wanted = "particle number" if is_counter else "size distribution"
        raise InputError(f"there is no {wanted}; instrument_type says which of the two is meant")
    for table in (table for table in tables if table.span_ms > HOUR_MS):
        raise InputError(f"{table.path}: rows of {label(table.span_ms)} cannot give hourly values")
    if not all({SAMPLE_TEMPERATURE, SAMPLE_PRESSURE} <= table.values.keys() for table in tables):
        log.warning(
            "volumes of no stated state are taken as at 20 degC and 1013.25 hPa; see --volume-at"
        )
    file = EbasFile(hourly(tables, names), metadata, datetime.now(UTC))
    output = (
        arguments.output / file.name
        if arguments.output and arguments.output.is_dir()
        else arguments.output
    )
    write_text(output, file.write)
    log.info("%s: hourly, at 273.15 K and 1013.25 hPa", output or file.name)


def _channels(tables: Sequence[Table]) -> list[str]:
    """An EBAS file has one set of them, which all its scans must have."""
    sets: dict[tuple[str, ...], int] = {}
    for table in tables:
        names = sorted(
            table.values.keys() - {SAMPLE_TEMPERATURE, SAMPLE_PRESSURE}, key=in_size_order
        )
        if not names:
            continue
        patterns, firsts = np.unique(
            np.isfinite([table.values[n] for n in names]).T, axis=0, return_index=True
        )
        for pattern, row in zip(patterns, firsts, strict=True):
            if pattern.any():
                sets.setdefault(tuple(np.array(names)[pattern].tolist()), int(table.time_ms[row]))
    if len(sets) > 1:
        when = iso(sorted(sets.values())[1])
        raise InputError(
            f"the size channels change at {when}; export each period alone, with --from and --to"
        )
    return list(next(iter(sets), ()))
