"""`kerbwatch decode`."""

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

from kerbwatch.cli.inputs import named, station_from
from kerbwatch.config.section import Section
from kerbwatch.config.station import Model
from kerbwatch.drivers.catalogue import MODELS
from kerbwatch.drivers.protocol import ProtocolError, Sample
from kerbwatch.drivers.runtime.capture import decode
from kerbwatch.model import flags
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.quantities import QUANTITIES, is_possible, unit_of
from kerbwatch.model.time import iso

log = logging.getLogger("kerbwatch")


def main(arguments: Namespace) -> int:
    path: Path = arguments.file
    model, settings = _model(arguments)
    found = list(decode(model.driver(model.name, settings), _bytes(path)))
    samples = [one for one in found if isinstance(one, Sample)]
    errors = [one for one in found if isinstance(one, ProtocolError)]
    if not samples:
        why = f" ({errors[0]})" if errors else ""
        raise InputError(f"{path}: it holds no reading of a {model.name}{why}; check the model")
    quantities = getattr(settings, "quantities", model.quantities)
    present = dict.fromkeys(name for sample in samples for name in sample.values)
    names = [name for name in quantities if name in present] or list(quantities)
    if arguments.all:
        names += [name for name in present if name not in names]
    flagged = _write(samples, names, arguments.all)
    if any(sample.clock_ms is not None and sample.time_ms is None for sample in samples):
        log.warning("%s: its times name no zone, and are taken as UTC", path)
    if not (arguments.all or present.keys() & set(names)) and present:
        log.warning("%s: it holds only %s; see --all", path, ", ".join(present))
    if errors:
        log.warning("%s: %d frames were left out; the first: %s", path, len(errors), errors[0])
    if flagged:
        counts = ", ".join(f"{flag} {count}" for flag, count in flagged.most_common())
        kept = "" if arguments.all else "; spoiled values are left empty, unless with --all"
        log.warning("%s: of %d rows, flagged are: %s%s", path, len(samples), counts, kept)
    return 0


def _model(arguments: Namespace) -> tuple[Model, Any]:
    name: str = arguments.model
    if arguments.station:
        if arguments.set:
            raise InputError("--station gives the settings; leave out --set")
        instruments = station_from(arguments.station).instruments
        instrument = instruments[named(arguments.station, "instrument", name, instruments)]
        _refuse_sizer(instrument.model.name)
        return instrument.model, instrument.settings
    _refuse_sizer(name)
    if name not in MODELS:
        raise InputError(f'unknown model "{name}"; {suggest(name, MODELS)}')
    model, given = MODELS[name], _settings(arguments.set)
    for key in model.assumed.keys() - given.keys() - {"reference_temperature"}:
        log.warning("assuming %s = %s; --set gives another", key, model.assumed[key])
    section = Section(Path("--set"), [], (), {**model.assumed, **given})
    settings = model.read_settings(section)
    section.has("interval")  # which only counts of vehicles depend on
    section.finish()
    return model, settings


def _refuse_sizer(model: str) -> None:
    if model in ("dmps", "smps"):
        raise InputError("a sizer's bytes mean nothing without its scan; use `kerbwatch reprocess`")


def _settings(texts: list[str]) -> dict[str, Any]:
    lines = []
    for text in texts:
        key, _, value = text.partition("=")
        try:
            tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # the shell has taken the quotes off
            text = f"{key} = '''{value.strip()}'''"
        lines.append(text)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--set: {error}; give each key once, like --set unit=ppb") from None


def _bytes(path: Path) -> bytes:
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b\x08") else data
        if data.startswith((b"\xff\xfe", b"\xfe\xff")) and b"\0" in data[2:6]:  # saved as UTF-16
            return data.decode("utf-16").encode("latin-1", "replace")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {reason}; check the path and the file") from None
    return data.removeprefix(b"\xef\xbb\xbf")


def _write(samples: list[Sample], names: list[str], everything: bool) -> Counter[str]:
    table, flagged = csv.writer(sys.stdout, lineterminator="\n"), Counter[str]()
    heads = [f"{name} [{unit_of(name)}]" if name in QUANTITIES else name for name in names]
    table.writerow(["time", *heads, *["flags"] * everything])
    for sample in samples:
        raised = set(sample.flags)
        if not all(is_possible(name, value) for name, value in sample.values.items()):
            raised.add(flags.IMPOSSIBLE)
        flagged.update(raised)
        values = sample.values if everything or flags.is_valid(raised) else {}
        time_ms = sample.clock_ms if sample.time_ms is None else sample.time_ms
        cells = [f"{values[name]:.10g}" if name in values else "" for name in names]
        stamp = "" if time_ms is None else iso(time_ms)
        table.writerow([stamp, *cells, *[" ".join(sorted(raised))] * everything])
    return flagged
