"""The station file and the tables that commands are given."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path

from kerbwatch.config.load import load_station
from kerbwatch.config.station import Station
from kerbwatch.drivers.catalogue import MODELS
from kerbwatch.files.clean_table import Table, read_clean_table, refuse_contradictions
from kerbwatch.model.errors import InputError, suggest

log = logging.getLogger("kerbwatch")


def station_from(path: Path) -> Station:
    return load_station(path, MODELS)


def named(path: Path, what: str, name: str, known: Collection[str]) -> str:
    """The site or street that an option names."""
    if name not in known:
        raise InputError(f'{path}: there is no {what} "{name}"; {suggest(name, known)}')
    return name


def tables_from(paths: Sequence[Path], row_interval_ms: int | None) -> list[Table]:
    """The files of one site."""
    tables = [read_clean_table(path, row_interval_ms) for path in paths]
    refuse_contradictions(tables)
    for table in tables:
        if table.unused:
            log.warning("%s: not used, being no known quantity: %s", table.path, table.unused)
    return tables
