"""`kerbwatch decode`: prints a capture of an instrument's bytes as a clean table.

Values are in the standard units. No corrections are applied, and particles are at the instrument's
own temperature and pressure. Invalid values are left empty. `time` is the instrument's stamp taken
as UTC, or else a logger's stamp like `2026-03-01 10:00:00` at the start of the line.
"""

import csv
import gzip
import logging
import sys
import tomllib
import zlib
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.pollutants import read_molar_masses, read_quantities
from kerbwatch.config.section import Section
from kerbwatch.config.selection import known_name
from kerbwatch.drivers.catalogue import MODELS, driver_for
from kerbwatch.drivers.protocol import Driver, Sample, in_standard_units
from kerbwatch.drivers.runtime.capture import decode_capture
from kerbwatch.model import flags
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.pollutants import Measured
from kerbwatch.model.quantities import QUANTITIES, Declared, is_plausible, unit_of
from kerbwatch.model.time import format_iso

log = logging.getLogger("kerbwatch")

_GZIP_HEADER = b"\x1f\x8b\x08"
_UTF16_HEADERS = (b"\xff\xfe", b"\xfe\xff")
_UTF8_HEADER = b"\xef\xbb\xbf"


def main(arguments: Namespace) -> int:
    path: Path = arguments.file
    if arguments.station and arguments.set:
        raise InputError("--station gives the settings; leave out --set")
    if arguments.station:
        driver, measured = _from_station_file(arguments.station, arguments.model)
    else:
        driver, measured = _from_options(arguments.model, arguments.set)

    samples, errors = decode_capture(driver, _read_capture(path))
    if not samples:
        why = f" ({errors[0]})" if errors else ""
        raise InputError(f"{path}: it holds no reading of a {driver.model}{why}; check the model")
    samples = [in_standard_units(sample, measured.conversions) for sample in samples]
    present = dict.fromkeys(name for sample in samples for name in sample.values)
    names = [name for name in measured.names if name in present] or list(measured.names)
    if arguments.all:
        names += [name for name in present if name not in names]
    flag_counts = _print_table(samples, names, measured.declared, arguments.all)

    if any(sample.clock_ms is not None and sample.time_ms is None for sample in samples):
        log.warning("%s: its times name no zone, and are taken as UTC", path)
    if present and present.keys().isdisjoint(names):
        log.warning("%s: it holds only %s; see --all", path, ", ".join(present))
    if errors:
        log.warning("%s: %d frames were left out; the first: %s", path, len(errors), errors[0])
    if flag_counts:
        counts = ", ".join(f"{flag} {count}" for flag, count in flag_counts.most_common())
        hint = "" if arguments.all else "; invalid values are left empty, unless you add --all"
        log.warning("%s: flags among its %d rows: %s%s", path, len(samples), counts, hint)
    return 0


def _from_station_file(path: Path, name: str) -> tuple[Driver[Any], Measured]:
    """Return the driver and the quantities of the named instrument in a station file."""
    instruments = load_station_file(path).instruments
    instrument = instruments[known_name(path, "instrument", name, instruments)]
    _refuse_sizer(instrument.model.name)
    measured = Measured(instrument.quantities, instrument.declared, instrument.conversions)
    return driver_for(instrument), measured


def _from_options(name: str, assignments: list[str]) -> tuple[Driver[Any], Measured]:
    """Return the driver and the quantities of the named model, with the settings from --set."""
    _refuse_sizer(name)
    if name not in MODELS:
        raise InputError(f'unknown model "{name}"; {suggest(name, MODELS)}')
    model = MODELS[name]
    given = _parse_assignments(assignments)
    # The reference temperature does not change the values that are printed.
    for key in model.assumed.keys() - given.keys() - {"reference_temperature"}:
        log.warning("assuming %s = %s; use --set to change it", key, model.assumed[key])
    section = Section(Path("--set"), [], (), {**model.assumed, **given})
    with section.table("molar_masses") as table:
        section.molar_masses_g.update(read_molar_masses(table))
    settings = model.read_settings(section)
    measured = read_quantities(section, getattr(settings, "quantities", model.quantities))
    section.has("interval")  # accepted for every model, though only vehicle counts depend on it
    section.finish()
    return model.driver(model.name, settings), measured


def _refuse_sizer(model: str) -> None:
    if model in ("dmps", "smps"):
        raise InputError("a sizer's bytes mean nothing without its scan; use `kerbwatch reprocess`")


def _parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Read the KEY=VALUE texts of --set as lines of TOML."""
    lines = []
    for text in assignments:
        try:
            tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # the shell has taken the quotes off
            key, _, value = text.partition("=")
            text = f"{key} = '''{value.strip()}'''"
        lines.append(text)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--set: {error}; give each key once, like --set unit=ppb") from None


def _read_capture(path: Path) -> bytes:
    """Read the file, or stdin for "-", and undo any compression or re-encoding."""
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        if data.startswith(_GZIP_HEADER):
            data = gzip.decompress(data)
        if data.startswith(_UTF16_HEADERS) and b"\0" in data[2:6]:
            return data.decode("utf-16").encode("latin-1", "replace")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {reason}; check the path and the file") from None
    return data.removeprefix(_UTF8_HEADER)


def _print_table(
    samples: list[Sample], names: list[str], declared: Declared, show_all: bool
) -> Counter[str]:
    """Print one row for each sample, and return how many rows carry each flag."""
    table = csv.writer(sys.stdout, lineterminator="\n")
    header = ["time"]
    for name in names:
        has_unit = name in QUANTITIES or name in declared
        header.append(f"{name} [{unit_of(name, declared)}]" if has_unit else name)
    if show_all:
        header.append("flags")
    table.writerow(header)

    flag_counts: Counter[str] = Counter()
    for sample in samples:
        raised = set(sample.flags)
        if not all(is_plausible(name, value, declared) for name, value in sample.values.items()):
            raised.add(flags.IMPOSSIBLE)
        flag_counts.update(raised)
        values = sample.values if show_all or flags.is_valid(raised) else {}
        time_ms = sample.clock_ms if sample.time_ms is None else sample.time_ms
        row = ["" if time_ms is None else format_iso(time_ms)]
        row += [f"{values[name]:.10g}" if name in values else "" for name in names]
        if show_all:
            row.append(" ".join(sorted(raised)))
        table.writerow(row)
    return flag_counts
