"""The files that commands are given, with their options, and what there is to say about them."""

import glob
import logging
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from kerbwatch.config.reading import OPTIONS, ReadOptions
from kerbwatch.files.merging import refuse_contradictions, with_counters_added_up
from kerbwatch.files.reader import read
from kerbwatch.files.source import Source, files_in
from kerbwatch.files.tabular.sites import is_meant
from kerbwatch.model.errors import InputError
from kerbwatch.model.quantities import is_pollutant
from kerbwatch.model.table import Floats, Table, Times
from kerbwatch.model.time import label
from kerbwatch.processing.alignment import find_shift
from kerbwatch.processing.frame import Frame

log = logging.getLogger("kerbwatch")

# What follows the traffic most closely, best first.
_TELLING = ("nox", "no", "pn", "bc", "co2", "co", "no2", "traffic", "ldv", "hdv")


def sources_from(
    texts: Sequence[str], arguments: Namespace, site: str | None = None
) -> list[Source]:
    """Each text is a file, a folder or a pattern, with any options of its own: `::stamp=end`."""
    given = [(key, text) for key in OPTIONS for text in getattr(arguments, key.replace("-", "_"))]
    common, sources = _options(ReadOptions(), given, "an option"), []
    common = replace(common, select=(site,)) if site else common
    for text in texts:
        name, *own = [text] if Path(text).exists() else text.split("::")
        options = _options(common, [one.partition("=")[::2] for one in own], name)
        sources += [Source(path, options) for path in _paths(name)]
    return sources


def tables_from(
    sources: Sequence[Source],
    period_ms: tuple[int, int] | None = None,
    said: set[tuple[Path, str]] | None = None,
) -> list[Table]:
    """The files of one site."""
    tables = []
    for source in sources:
        source.period_ms = period_ms
        tables += read(source)
    remark(sources, said)
    for source in sources:
        for name in source.options.select if len(source.options.select) > 1 else ():
            if not any(is_meant(name, table.site) for table in tables):
                raise InputError(f'{source.path}: no file has the site "{name}"; see --select')
    if len(added := with_counters_added_up(tables)) < len(tables):
        log.warning(
            "the counts of %s are added up", added[-1].site or ", ".join(sorted(added[-1].lanes))
        )
    refuse_contradictions(added)
    return added


def remark(sources: Sequence[Source], said: set[tuple[Path, str]] | None = None) -> None:
    """Says each thing once, however many files it is true of, and adds it to what was `said`."""
    said = set() if said is None else said
    paths: dict[str, list[Path]] = {}
    for source in sources:
        for note in (note for note in source.notes if (source.path, note) not in said):
            paths.setdefault(note, []).append(source.path)
            said.add((source.path, note))
    for note, (first, *others) in paths.items():
        log.warning("%s%s: %s", first, f" and {len(others)} more" * bool(others), note)


def check_resolution(table: Table, interval_ms: int, cure: str) -> None:
    """Hourly rows may fill half-hours. Cut finer, a few rows would pass for many intervals."""
    lengths = f"rows of {label(table.span_ms)}", f"intervals of {label(interval_ms)}"
    if table.span_ms > interval_ms * (2 if any(map(is_pollutant, table.values)) else 3600):
        raise InputError(f"{table.path}: {lengths[0]} are too long for {lengths[1]}; {cure}")
    if table.span_ms > interval_ms:
        twice = ", and counts in n for each" * any(map(is_pollutant, table.values))
        log.warning("%s: each of its %s stands for several %s%s", table.path, *lengths, twice)


def warn_of_shifts(sites: Mapping[str, tuple[Sequence[Table], Frame]], interval_ms: int) -> None:
    """Sets the best column of each group of files against that of each other group."""
    groups: dict[tuple[Path, ...], tuple[str, tuple[Times, Floats]]] = {}
    for site, (tables, frame) in sites.items():
        for name in (name for name in _TELLING if name in frame.columns):
            paths = tuple(table.path for table in tables if name in table.values)
            groups.setdefault(
                paths, (f"{site} {name}".strip(), (frame.start_ms, frame.columns[name]))
            )
    warned: set[tuple[Path, ...]] = set()
    for (_, (first, ours)), (paths, (second, theirs)) in combinations(groups.items(), 2):
        if paths not in warned and (shift := find_shift(ours, theirs, interval_ms)):
            warned.add(paths)
            log.warning(
                "%s: CHECK THE TIMES: %s fits %s clearly better %s %s%s (its changes correlate at"
                " %.2f instead of %.2f); see --stamp, --timezone and --shift",
                *(paths[0], second, first, label(abs(shift.by_ms))),
                *(
                    "later" if shift.by_ms > 0 else "earlier",
                    f" in {shift.season}" * bool(shift.season),
                ),
                *(shift.correlation, shift.as_it_is),
            )


def _options(before: ReadOptions, pairs: Sequence[tuple[str, str]], where: str) -> ReadOptions:
    try:
        return before.given(pairs)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _paths(name: str) -> list[Path]:
    path = Path(name).expanduser()
    try:
        found = (
            files_in(path)
            if path.is_dir()
            else []
            if path.exists()
            else sorted(map(Path, glob.glob(str(path))))
        )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if path.is_dir() and not found:
        raise InputError(f"{path}: the folder holds no file")
    return found or [path]
