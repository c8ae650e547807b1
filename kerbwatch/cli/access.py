"""`kerbwatch access`: Mosquitto's access rules, by which a cabin can write only its own topics."""

import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from kerbwatch.cli.inputs import load_station_file
from kerbwatch.config.station import Login, Station
from kerbwatch.daemon.mqtt import messages
from kerbwatch.model.errors import InputError


def main(arguments: Namespace) -> int:
    """Print the access rules, or with --host the brokers, or with --logins the usernames."""
    stations = {path: load_station_file(path) for path in arguments.stations}
    # Each username with its login, its station and its site, which is None for the processor.
    users: dict[str, tuple[Login, Station, str | None]] = {}
    for path, station in stations.items():
        for site in (None, *station.cabins):
            login = _login(path, station, site)
            if login.username in users:
                raise InputError(f'{path}: "{login.username}" is the username of two roles')
            users[login.username] = login, station, site
    if arguments.host:
        brokers = [station.broker for station in stations.values() if station.broker]
        print(*dict.fromkeys(f"{broker.host} {broker.port}" for broker in brokers), sep="\n")
    elif arguments.logins:
        for name, (login, _, _) in users.items():
            print(name, login.password_file)
    else:
        print("# From `kerbwatch access`. What is not allowed here is refused.")
        for name, (_, station, site) in users.items():
            print(f"\nuser {name}", *_rules(station, site), sep="\n")
    return 0


def _login(path: Path, station: Station, site: str | None) -> Login:
    """Return the login of a site or of the processor, if it is fit for a secured broker."""
    table = f"[sites.{site}.broker]" if site else "[broker]"
    if not (station.broker and station.broker.tls):
        raise InputError(f'{path}: it needs a [broker] with host, and ca_file = "ca.crt" for TLS')
    login = station.sites[site].login if site else station.broker.login
    if not (login and login.password_file):
        raise InputError(
            f"{path}: each role needs its login; give {table} username and password_file"
        )
    if not re.fullmatch(r"[A-Za-z0-9_.@-]+", login.username):
        raise InputError(f"{path}, {table}: a username may hold only letters, digits and _ . @ -")
    return login


def _rules(station: Station, site: str | None) -> Iterator[str]:
    """Yield the rules for a site or for the processor, for both real and simulated data."""
    for variant in (station, replace(station, simulated=True)):
        if site is None:
            yield f"topic readwrite {messages.topic_prefix(variant)}/#"
            continue
        yield f"topic write {messages.blocks_topic(variant, site)}"
        yield f"topic write {messages.status_topic(variant, site)}"
        yield f"topic read {messages.receipts_topic(variant, site, '+')}"
        yield f"topic read {messages.time_topic(variant, site)}"
        yield f"topic read {messages.status_topic(variant, '+')}"
        yield f"topic read {messages.status_topic(variant, None)}"
