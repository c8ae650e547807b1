"""Restores a backup, on the computer that made it or on a new one.

The databases are unpacked, checked and readied in a folder beside the present ones. That folder is
then renamed to `UNFINISHED_RESTORE`, which keeps the station from starting, and emptied into place.
So a restore that is killed has either changed no database, or is completed by the next one.

It refuses a running station, and a backup that is damaged, of another station or from a newer
kerbwatch. Nothing is written outside the station file's folder and `state_dir`. What the computer
already has is treated as follows:

- The station file and the files that it names stay, with a remark if they differ.
- A store moves to `before-restore-N`.
- The same journal stays if it is intact, since it has the later readings. Any other journal of the
  site moves to `before-restore-N`, and what an intact one recorded since the backup is carried
  over.
"""

import itertools
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from kerbwatch.config.station import Station
from kerbwatch.daemon.backup.archive import DATABASE_NAME, Backup, Manifest, sync
from kerbwatch.daemon.backup.databases import STORE, damage_in_copy, has_newer_format, site_of
from kerbwatch.daemon.backup.journals import ready_journal
from kerbwatch.daemon.backup.station_files import restore_files
from kerbwatch.daemon.database import UNFINISHED_RESTORE, locked
from kerbwatch.model.errors import Failure, InputError
from kerbwatch.model.time import Clock

log = logging.getLogger("kerbwatch")

_UNPACKING = "restore-unpacking"
_SET_ASIDE = "before-restore"


def restore_backup(
    backup: Backup, station_file: Path, load: Callable[[Path], Station], clock: Clock
) -> Station:
    """Restore the station of `station_file`, which need not exist yet, and return it.

    `load` reads a station file. The whole backup is checked before anything is restored.
    """
    manifest = backup.manifest
    try:
        station = _load_station(backup, station_file, load)
        refuse_other_station(backup, station)
        folder = station.data_dir
        with _stopped(folder, manifest):
            _move_into_place(folder)  # what a killed restore has left
            with _unpacked(backup, folder) as unpacked:
                restore_files(backup, station_file)
                # It is read again, now that its secrets are here.
                station = replace(load(station_file), simulated=manifest.simulated)
                _ready_databases(manifest, unpacked, station, clock)
                for path in (*unpacked.iterdir(), unpacked):
                    _hand_over(path, like=folder)
                    sync(path)
                unpacked.rename(folder / UNFINISHED_RESTORE)
                sync(folder)
            _move_into_place(folder)
    except PermissionError as error:
        raise InputError(f"{error.filename}: no permission; run this with sudo") from None
    except (OSError, sqlite3.Error) as error:
        raise Failure(
            f"the restore has failed ({error}), and nothing is lost; check the room on the disk,"
            " and run it again"
        ) from None
    return station


def refuse_other_station(backup: Backup, station: Station) -> None:
    if backup.manifest.station != station.name:
        raise InputError(
            f"{backup.path}: it is a backup of station {backup.manifest.station!r}, not of"
            f" {station.name!r}; name that station's file, or another backup"
        )


def _load_station(backup: Backup, station_file: Path, load: Callable[[Path], Station]) -> Station:
    """Load the station file, or if there is none, the backup's as if it stood in that place."""
    simulated = backup.manifest.simulated
    if station_file.exists():
        return replace(load(station_file), simulated=simulated)
    station_file.parent.mkdir(parents=True, exist_ok=True)
    trial = station_file.with_name(f".{station_file.name}.partial")
    trial.unlink(missing_ok=True)
    try:
        backup.extract(backup.manifest.station_file.member, trial)
        return replace(load(trial), simulated=simulated)
    finally:
        trial.unlink(missing_ok=True)


@contextmanager
def _stopped(folder: Path, manifest: Manifest) -> Iterator[None]:
    """Make the folder if need be, and hold the lock of every database that is or will be in it."""
    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir(0o750)
            _hand_over(path, like=path.parent)
    names = {STORE, *filter(DATABASE_NAME.fullmatch, os.listdir(folder))}
    names.update(copy.member.name for copy in manifest.databases)
    with ExitStack() as locks:
        for name in sorted(names):
            try:
                _hand_over(locks.enter_context(locked(folder / name)), like=folder)
            except BlockingIOError:
                raise InputError(
                    f"{folder / name}: the station is running; stop it first, as with"
                    " `sudo systemctl stop 'kerbwatch-*'`"
                ) from None
        yield


def _hand_over(path: Path, like: Path) -> None:
    """Give what root has made to the owner of the folder, who runs the station."""
    if os.geteuid() == 0:
        status = like.stat()
        os.chown(path, status.st_uid, status.st_gid, follow_symlinks=False)


@contextmanager
def _unpacked(backup: Backup, folder: Path) -> Iterator[Path]:
    """Check the whole backup, and yield a new folder that holds its databases."""
    manifest, unpacked = backup.manifest, folder / _UNPACKING
    shutil.rmtree(unpacked, ignore_errors=True)
    needed, free = sum(member.size for member in manifest.members), shutil.disk_usage(folder).free
    if free < needed:
        raise Failure(
            f"{folder}: the restore needs {needed / 1e6:.0f} MB, and {free / 1e6:.0f} MB are free;"
            " make room"
        )
    unpacked.mkdir(0o700)
    try:
        for file in (manifest.station_file, *manifest.files):
            backup.read(file.member)
        for member in (copy.member for copy in manifest.databases):
            log.info("unpacking and checking %s (%.0f MB)", member.name, member.size / 1e6)
            path = unpacked / member.name
            backup.extract(member, path)
            path.chmod(0o640)
            _check_database(backup, path)
        yield unpacked
    finally:
        shutil.rmtree(unpacked, ignore_errors=True)


def _check_database(backup: Backup, path: Path) -> None:
    if damage := damage_in_copy(path):
        raise InputError(f"{backup.path}: its {path.name} is corrupt ({damage}); use another")
    with closing(sqlite3.connect(path)) as sql:
        if has_newer_format(sql, path.name):
            raise InputError(f"{backup.path}: its {path.name} is from a newer kerbwatch; upgrade")
        # Until the station opens it, it then has no write-ahead log that could be left behind.
        sql.execute("PRAGMA journal_mode = DELETE")


def _ready_databases(manifest: Manifest, unpacked: Path, station: Station, clock: Clock) -> None:
    copied_ms = {copy.member.name: copy.copied_ms for copy in manifest.databases}
    journals: dict[str, Path] = {}
    for name in filter(site_of, copied_ms):
        copy, present = unpacked / name, station.data_dir / name
        if ready_journal(copy, copied_ms[name], present):
            journals[site_of(name)] = copy
        else:
            log.info("%s stays, as it goes at least as far as the backup's", present)
            journals[site_of(name)] = present
            copy.unlink()
    if STORE in copied_ms:
        # Imported here, as a cabin's lean install has no client for InfluxDB.
        from kerbwatch.daemon.backup.stores import ready_store

        ready_store(unpacked / STORE, copied_ms[STORE], station, journals, clock.now_ms())


def _move_into_place(folder: Path) -> None:
    """Move in the databases of an unfinished restore, if any, and set aside those they replace.

    Each step is one rename, so this can be killed and repeated at any point.
    """
    unfinished = folder / UNFINISHED_RESTORE
    if not unfinished.exists():
        return
    # It is numbered only at the end, so that a database and its log are never parted.
    aside = folder / _SET_ASIDE
    aside.mkdir(0o750, exist_ok=True)
    _hand_over(aside, like=folder)
    for name in sorted(filter(DATABASE_NAME.fullmatch, os.listdir(unfinished))):
        for ending in ("", "-wal", "-shm", "-journal"):
            with suppress(FileNotFoundError):
                os.rename(folder / f"{name}{ending}", aside / f"{name}{ending}")
        sync(aside)
        os.rename(unfinished / name, folder / name)
        log.info("restored %s", folder / name)
    if any(aside.iterdir()):
        names = (folder / f"{_SET_ASIDE}-{number}" for number in itertools.count(1))
        numbered = next(name for name in names if not name.exists())
        os.rename(aside, numbered)
        log.warning("what was here before is kept in %s; delete it once all is well", numbered)
    else:
        aside.rmdir()
    sync(folder)
    shutil.rmtree(unfinished)
    sync(folder)
