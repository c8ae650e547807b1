"""The station file, the names and the periods that commands are given."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from kerbwatch.config.load import load_station
from kerbwatch.config.station import Station
from kerbwatch.model.amendments import Period
from kerbwatch.model.errors import InputError, suggest
from kerbwatch.model.time import LAST_TIME_MS, parse_time


def station_from(path: Path) -> Station:
    from kerbwatch.drivers.catalogue import MODELS  # which `analyse` can mostly do without

    return load_station(path, MODELS)


def named(path: Path, what: str, name: str, known: Collection[str]) -> str:
    """The site, street or instrument that an option names."""
    if name not in known:
        raise InputError(f'{path}: there is no {what} "{name}"; {suggest(name, known)}')
    return name


def period_from(arguments: Namespace, station: Station) -> Period:
    return Period(*period_ms_from(arguments, station.timezone))


def period_ms_from(arguments: Namespace, zone: str = "UTC") -> tuple[int, int]:
    """That of --from and --to, each of which may be left open."""
    ends = []
    for option, text, open_ms in (("from", arguments.from_, 0), ("to", arguments.to, LAST_TIME_MS)):
        try:
            ends.append(open_ms if text is None else parse_time(text, zone))
        except ValueError as error:
            raise InputError(f"--{option}: {error}") from None
    if ends[1] <= ends[0]:
        raise InputError("--to must be later than --from; the period ends just before it")
    return ends[0], ends[1]
