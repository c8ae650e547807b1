"""Makes a backup of what this computer has of a station, which may be running.

Each database is checked, and the zip file is read back before it replaces an earlier backup. So a
kill or a full disk costs nothing. It needs room for the data, and for the largest database once
more. Only its owner can read the file.
"""

import fcntl
import logging
import os
import re
import shutil
import socket
import sqlite3
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from kerbwatch.config.station import Station
from kerbwatch.daemon.backup import archive as layout
from kerbwatch.daemon.backup.archive import DatabaseCopy, Manifest, open_backup, sync
from kerbwatch.daemon.backup.databases import STORE, copy_database, damage_in_copy, site_of
from kerbwatch.daemon.backup.station_files import add_files
from kerbwatch.daemon.database import UNFINISHED_RESTORE, is_corruption
from kerbwatch.daemon.health.health import FULL_BYTES
from kerbwatch.daemon.store import month_files
from kerbwatch.daemon.store.store import salvage_advice
from kerbwatch.model.errors import Failure, InputError
from kerbwatch.model.time import Clock

log = logging.getLogger("kerbwatch")

# What must stay free if the backup goes to the station's own disk, so that it keeps recording.
_RESERVE_BYTES = 4 * FULL_BYTES


def make_backup(
    station_file: Path, station: Station, output: Path, keep: int | None, clock: Clock
) -> Path:
    """Write a backup to the file `output`, or under a dated name if that is a folder.

    Returns its path. It gets that name only once it is whole, on the disk, and has been read back.
    Then all but the newest `keep` of this computer's dated backups are deleted.
    """
    made_ms, computer = clock.now_ms(), socket.gethostname()
    stem = re.sub(r"[^\w.-]", "_", f"{station.name}-{station.namespace}-{computer}")
    try:
        databases = _databases(station)
        if output.is_dir():
            path = (
                output
                / f"{stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(made_ms / 1000))}.zip"
            )
        else:
            path = output
            _check_output_file(path, station, computer, keep)
        with _work_folder(path.parent / f".{stem}.partial") as work:
            _check_room(databases, work, station)
            partial = work / "backup"
            with layout.create_private(partial) as file, zipfile.ZipFile(file, "w") as archive:
                own, files = add_files(archive, station_file)
                copies = [_add_database(archive, source, work, clock) for source in databases]
                identity = station.name, station.simulated, computer
                manifest = Manifest(layout.FORMAT, *identity, made_ms, own, files, copies)
                layout.add_manifest(archive, manifest)
            _read_back(partial)
            partial.replace(path)
            sync(path.parent)
            if keep:
                _delete_older(path, stem, keep)
        if any((station.data_dir / month_files.FOLDER).glob("*.sqlite")):
            log.warning(
                "the old readings in %s are not in the backup; copy each file there once, as it"
                " never changes",
                station.data_dir / month_files.FOLDER,
            )
    except PermissionError as error:
        raise InputError(f"{error.filename}: no permission; run this with sudo") from None
    except (OSError, sqlite3.Error) as error:
        raise Failure(
            f"{output}: no backup was made ({error}), and earlier ones are as they were; check the"
            f" room on that disk, and that you may read {station.data_dir}"
        ) from None
    return path


def _databases(station: Station) -> list[Path]:
    """Return this computer's databases, in the order in which they must be copied.

    The journals come last. They then hold every block that the copy of the store has, and can send
    it those that came during the backup.
    """
    folder = station.data_dir
    if (folder / UNFINISHED_RESTORE).exists():
        raise InputError(f"{folder}: a restore was cut short; run it again")
    names = os.listdir(folder) if folder.exists() else []
    names = sorted(filter(layout.DATABASE_NAME.fullmatch, names), key=site_of)
    if not names:
        has_twin = not station.simulated and replace(station, simulated=True).data_dir.exists()
        cure = "add --simulate for the simulated twin" if has_twin else "run this where it has run"
        raise InputError(f"{folder}: the station has no store or journal here; {cure}")
    return [folder / name for name in names]


def _check_output_file(path: Path, station: Station, computer: str, keep: int | None) -> None:
    """Refuse to replace anything but an earlier backup of the same station and computer."""
    if keep or not path.parent.is_dir():
        folder = path if keep else path.parent
        raise InputError(f"{folder}: there is no such folder; make it, or mount its disk")
    if not path.exists():
        return
    if path.is_file():
        with suppress(InputError), open_backup(path) as backup:
            old = backup.manifest
            identity = station.name, station.simulated, computer
            if (old.station, old.simulated, old.computer) == identity:
                return
    raise InputError(
        f"{path}: it exists, and is no backup of this station from this computer; choose another"
        " name"
    )


@contextmanager
def _work_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty private folder. Its name is fixed, to clear what a killed backup has left."""
    folder.mkdir(0o700, exist_ok=True)
    if folder.is_symlink():
        raise InputError(f"{folder}: it is a link; delete it")
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"{folder.parent}: another backup is being written; wait") from None
        try:
            for leftover in folder.iterdir():
                if leftover.name != "lock":
                    leftover.unlink()
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _check_room(databases: list[Path], work: Path, station: Station) -> None:
    sizes = [path.stat().st_size for path in databases]
    needed = sum(sizes) + max(sizes)  # each is copied first, and then moved into the archive
    if work.stat().st_dev == station.data_dir.stat().st_dev:
        log.warning("the backup is on the station's own disk; copy it to another")
        needed += _RESERVE_BYTES
    free = shutil.disk_usage(work).free
    if free < needed:
        raise Failure(
            f"{work.parent}: no backup was made, as it needs {needed / 1e6:.0f} MB and"
            f" {free / 1e6:.0f} MB are free; make room, or use another disk"
        )


def _add_database(archive: zipfile.ZipFile, source: Path, work: Path, clock: Clock) -> DatabaseCopy:
    log.info("copying %s (%.0f MB)", source, source.stat().st_size / 1e6)
    copy, copied_ms = work / source.name, clock.now_ms()
    try:
        copy_database(source, copy)
        damage = damage_in_copy(copy)
    except sqlite3.DatabaseError as error:
        if not is_corruption(error):
            raise
        damage = str(error)
    if damage:
        cure = "restore an earlier backup"
        if source.name == STORE:
            cure += f", or {salvage_advice(source)}"
        raise Failure(
            f"{source}: it is corrupt ({damage}), so no backup was made; check the disk, and {cure}"
        )
    with copy.open("rb") as file:
        member = layout.add_member(archive, source.name, file)
    copy.unlink()
    return DatabaseCopy(member, copied_ms)


def _read_back(path: Path) -> None:
    with path.open("rb") as file:  # so that it is read from the disk, and not from memory
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    try:
        with open_backup(path) as backup:
            backup.verify()
    except InputError:
        raise Failure(
            f"{path.parent.parent}: no backup was made, as it did not read back as it was written;"
            " use another disk"
        ) from None


def _delete_older(newest: Path, stem: str, keep: int) -> None:
    """The one just made is always kept, even if the clock has gone back."""
    dated = re.compile(rf"{re.escape(stem)}-\d{{8}}T\d{{6}}Z\.zip")
    others = [path for path in newest.parent.iterdir() if dated.fullmatch(path.name)]
    others.remove(newest)
    for path in sorted(others, reverse=True)[keep - 1 :]:
        try:
            path.unlink()
        except OSError as error:
            log.warning("%s could not be deleted: %s", path, error.strerror)
        else:
            log.info("deleted %s", path)
