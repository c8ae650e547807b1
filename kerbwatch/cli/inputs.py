"""The station file, the options and the periods that commands are given."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from kerbwatch.config.load import load_station
from kerbwatch.config.selection import parse_period
from kerbwatch.config.station import Station
from kerbwatch.model.amendments import Period


def load_station_file(path: Path) -> Station:
    from kerbwatch.drivers.catalogue import MODELS  # slow to import, and often not needed

    return load_station(path, MODELS)


def keywords_from(arguments: Namespace, options: Collection[str]) -> dict[str, object]:
    """The values of these options, as the keywords of the Python interface."""
    return {name: value for name, value in vars(arguments).items() if name in options}


def period_from(arguments: Namespace, station: Station) -> Period:
    return parse_period(arguments.from_, arguments.to, station.timezone)
