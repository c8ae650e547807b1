"""`kerbwatch backup`: copy what this computer has of a station, test such a copy, or restore it."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from kerbwatch.cli.inputs import load_station_file
from kerbwatch.daemon.backup.archive import Backup, open_backup
from kerbwatch.daemon.backup.creation import make_backup
from kerbwatch.daemon.backup.restoration import refuse_other_station, restore_backup
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.model.errors import InputError
from kerbwatch.model.time import floor_to, format_iso


def main(arguments: Namespace) -> int:
    station_file: Path = arguments.station
    if [arguments.output, arguments.restore, arguments.verify].count(None) != 2:
        raise InputError("give one of --output PATH, --restore FILE and --verify FILE")
    if arguments.keep is not None and (arguments.keep < 1 or not arguments.output):
        raise InputError("--keep goes with --output FOLDER, and must be 1 or more")
    if arguments.output:
        station = replace(load_station_file(station_file), simulated=arguments.simulate)
        path = make_backup(station_file, station, arguments.output, arguments.keep, SystemClock())
        with open_backup(path) as backup:
            print(_describe(backup))
        return 0

    path = arguments.restore or arguments.verify
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name one of the backups in it")
    with open_backup(path) as backup:
        if backup.manifest.simulated and not arguments.simulate:
            raise InputError(f"{path}: it is a backup of the simulated twin; add --simulate")
        if arguments.simulate and not backup.manifest.simulated:
            raise InputError(f"{path}: it is a backup of the real station; leave out --simulate")
        if arguments.restore:
            restore_backup(backup, station_file, load_station_file, SystemClock())
            print(f"{_describe(backup)}\nIt is restored, and the station can be started.")
        else:
            if station_file.exists():
                refuse_other_station(backup, load_station_file(station_file))
            backup.verify()
            print(f"{_describe(backup)}\nEvery file has its checksum.")
    return 0


def _describe(backup: Backup) -> str:
    manifest = backup.manifest
    twin = " (simulated)" if manifest.simulated else ""
    names = [copy.member.name for copy in manifest.databases]
    names += ["the station file", *(file.named_as for file in manifest.files)]
    size_mb = sum(member.size for member in manifest.members) / 1e6
    return (
        f"{backup.path}: station {manifest.station}{twin} on {manifest.computer} at"
        f" {format_iso(floor_to(manifest.made_ms, 1000))}, {size_mb:.1f} MB: {', '.join(names)}"
    )
