"""A durable SQLite file that one process owns. Transactions run on a thread of their own.

A second process is refused. A deleted file or a ruined header is noticed within seconds, and other
damage when that part is read. An older file is migrated when it is opened, each step in one
transaction, and a file from a newer kerbwatch is refused.
"""

import asyncio
import fcntl
import itertools
import logging
import lzma
import math
import os
import shutil
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from kerbwatch.model.errors import InputError
from kerbwatch.model.faults import Backoff, Fault
from kerbwatch.model.time import HOUR_MS

log = logging.getLogger("kerbwatch")

T = TypeVar("T")

HOURS_TABLE = """
-- The hours in which the file was in use. Age is counted in these, so a clock that jumps ahead
-- cannot make data look old.
CREATE TABLE hours (hour INTEGER PRIMARY KEY);
"""
# While this folder is beside the databases, a restore has replaced only some of them.
UNFINISHED_RESTORE = "restore-unfinished"
_NOTES_TABLE = "CREATE TABLE notes (key TEXT PRIMARY KEY, value) WITHOUT ROWID;"
_CORRUPTION_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_LONG_TRANSACTION_S = 5
_PROGRESS_EVERY_OPERATIONS = 2000
_MAX_WAL_BYTES = 32 * 2**20  # the write-ahead log is cut back to this after a large transaction


class CorruptDatabase(Exception):
    """The file is corrupt or has been deleted.

    Its owner must stop the tasks that use it, and then call `replace_corrupt_file`.
    """


class Database:
    """An open SQLite file, locked against other processes and migrated to the newest format.

    `migrations` are SQL scripts. The first creates the tables, and each later one converts the file
    from the format before it. Every file also has a key-value table, `notes`.
    """

    def __init__(self, path: Path, migrations: Sequence[str], page_bytes: int = 4096) -> None:
        self.path, self._migrations, self._page_bytes = path, migrations, page_bytes
        self.fault = Fault(str(path), "it can be written again", is_critical=True)
        self.loss = Fault(str(path), "the new file is in use")
        # When a long transaction or a full disk last held it up. Its users are then not stalled.
        self.busy_at = self._transaction_began_at = 0.0
        with ExitStack() as opened:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                opened.enter_context(locked(path))
                if path.with_name(UNFINISHED_RESTORE).exists():
                    raise InputError(f"{path.parent}: a restore was cut short; run it again")
                self.sql = sqlite3.connect(path, check_same_thread=False)
                opened.callback(lambda: self.sql.close())
                try:
                    self.transact(self._prepare)
                    self._change_page_size()
                except CorruptDatabase as error:
                    self._reopen(self._quarantine(error))
            except BlockingIOError:
                raise InputError(f"{path}: another kerbwatch is using it; stop that one") from None
            except (OSError, sqlite3.Error) as error:
                cure = "check state_dir, that file and the room on the disk"
                raise InputError(f"{path}: {error}; {cure}") from None
            self._thread = opened.enter_context(ThreadPoolExecutor(1, thread_name_prefix=path.stem))
            self._resources = opened.pop_all()

    def _prepare(self) -> None:
        """Make the connection durable, and apply the migrations that the file lacks."""
        version = _schema_version(self.sql, self.path, len(self._migrations))
        self.sql.execute(f"PRAGMA page_size = {self._page_bytes}")  # only a new file takes it
        self.sql.execute("PRAGMA journal_mode = WAL")
        self.sql.execute("PRAGMA synchronous = FULL")
        self.sql.execute(f"PRAGMA journal_size_limit = {_MAX_WAL_BYTES}")
        self.sql.set_progress_handler(self._on_progress, _PROGRESS_EVERY_OPERATIONS)
        for number, migration in enumerate(self._migrations[version:], version + 1):
            script = f"{_NOTES_TABLE} {migration}" if number == 1 else migration
            self.sql.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        self._inode = self.path.stat().st_ino
        self._on_open()

    def _change_page_size(self) -> None:
        """Replace a file that has another page size with a copy, which also has no free pages.

        If that cannot be done now, the file is used as it is.
        """
        copy = self.path.with_name(f"{self.path.name}.new")
        copy.unlink(missing_ok=True)  # left by a kill
        page_bytes, used_pages = self.sql.execute(
            "SELECT page_size, page_count - freelist_count"
            " FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
        ).fetchone()
        if page_bytes == self._page_bytes or not self.transact(self._is_ready_for_new_page_size):
            return
        used_bytes = page_bytes * used_pages
        try:
            if shutil.disk_usage(self.path.parent).free < 2 * used_bytes:
                raise OSError(f"it needs {2 * used_bytes / 1e6:.0f} MB free")
            log.info("%s: copying its %.0f MB into smaller pages", self.path, used_bytes / 1e6)
            # This fails if the file has a reader, and keeps new ones out. No write-ahead log may
            # be left, since it would be taken for the copy's.
            self.sql.execute("PRAGMA journal_mode = DELETE")
            self.sql.execute("PRAGMA locking_mode = EXCLUSIVE")
            self.sql.executescript("BEGIN EXCLUSIVE; COMMIT;")
            self.sql.execute(f"PRAGMA page_size = {self._page_bytes}")
            self.sql.execute("VACUUM INTO ?", (str(copy),))
            shutil.copymode(self.path, copy)
            _sync(copy)
            copy.replace(self.path)
        except (OSError, sqlite3.Error) as error:
            copy.unlink(missing_ok=True)
            log.warning("%s: it keeps its large pages until the next start: %s", self.path, error)
        _sync(self.path.parent)
        self.sql.close()
        self.sql = sqlite3.connect(self.path, check_same_thread=False)
        self.transact(self._prepare)

    def _is_ready_for_new_page_size(self) -> bool:
        """Hook for subclasses, to allow `_change_page_size`."""
        return False

    def check_file(self) -> None:
        """Raise if the file on disk was deleted, replaced or overwritten. Call it through `run`.

        The open connection would not notice, as it goes on with its cache or the deleted file.
        """
        if not (self.path.exists() and self.path.stat().st_ino == self._inode):
            raise CorruptDatabase("it was deleted or replaced while in use")
        with closing(_connect_read_only(self.path)) as new_connection:
            new_connection.execute("SELECT count(*) FROM notes").fetchone()
        # The write-ahead log may hide a ruined header, so read the main file alone too. That goes
        # through SQLite, because closing a file opened with `open` would drop this process's locks.
        with closing(_connect_read_only(self.path, "&immutable=1")) as without_log:
            try:
                without_log.execute("PRAGMA user_version")
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                    raise

    def _on_open(self) -> None:
        """Hook for subclasses, called each time that a file has been opened."""

    def _salvage(self, corrupt: sqlite3.Connection) -> None:
        """Hook for subclasses, to copy what can still be read from a corrupt file."""

    async def replace_corrupt_file(self, error: CorruptDatabase) -> None:
        """Rename the corrupt file, and continue with a new one."""
        quarantined = await self._retry_on_disk_error(self._quarantine, error)
        await self._retry_on_disk_error(self._reopen, quarantined)

    def _quarantine(self, error: CorruptDatabase) -> Path:
        """Rename the file to the first free `NAME.corrupt-N`, and return that path."""
        names = (self.path.with_name(f"{self.path.name}.corrupt-{n}") for n in itertools.count(1))
        quarantined = next(name for name in names if not name.exists())
        # Rename before closing, which would merge the write-ahead log into the file and delete it.
        for ending in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                os.rename(f"{self.path}{ending}", f"{quarantined}{ending}")
        problem = str(error)
        if quarantined.exists():
            problem = f"it is corrupt ({error}), and is kept as {quarantined.name}"
        self.loss.raise_(f"{problem}; going on with a new one")
        return quarantined

    def _reopen(self, quarantined: Path) -> None:
        """Create a new file and salvage the old one into it. It is safe to retry."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        previous = self.sql
        self.sql = sqlite3.connect(self.path, check_same_thread=False)
        try:
            self.transact(self._prepare)
            if quarantined.exists():
                with closing(_connect_read_only(quarantined)) as corrupt:
                    self.transact(self._salvage, corrupt)
            else:  # a deleted file can still be read through the connection that has it open
                self.transact(self._salvage, previous)
        except BaseException:
            self.sql.close()
            self.sql = previous
            raise
        previous.close()

    def corrupt_files(self) -> list[Path]:
        return sorted(self.path.parent.glob(f"{self.path.name}.corrupt-*[0-9]"))

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run `work` as one transaction on the database's thread.

        While the disk is full or failing, the transaction is retried.
        """
        return await self._retry_on_disk_error(self.transact, work, *arguments)

    async def _retry_on_disk_error(self, work: Callable[..., T], *arguments: Any) -> T:
        backoff = Backoff(first_s=0.5, longest_s=5)
        loop = asyncio.get_running_loop()
        while True:
            try:
                return await loop.run_in_executor(self._thread, work, *arguments)
            except (sqlite3.OperationalError, OSError) as error:
                self.fault.raise_(f"it cannot be written ({error}); trying again", "refused")
                self.busy_at = time.monotonic()
                await asyncio.sleep(backoff.next_s())

    def transact(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run `work` as one transaction on the calling thread."""
        changes = self.sql.total_changes
        self._transaction_began_at = time.monotonic()
        try:
            with self.sql:
                result = work(*arguments)
        except Exception as error:
            if is_corruption(error):
                raise CorruptDatabase(error) from error
            raise
        if self.sql.total_changes != changes:  # only a write shows that the disk works again
            self.fault.clear()
        return result

    def _on_progress(self) -> None:
        now = time.monotonic()
        if now - self._transaction_began_at > _LONG_TRANSACTION_S:
            self.busy_at = now

    def get_value(self, key: str, default: T) -> T:
        """Return the value of a key in the key-value table."""
        row = self.sql.execute("SELECT value FROM notes WHERE key = ?", (key,)).fetchone()
        return row[0] if row else default

    def values_with_prefix(self, prefix: str) -> dict[str, Any]:
        """Return the entries of the key-value table whose keys start with `prefix`."""
        query = "SELECT key, value FROM notes WHERE substr(key, 1, ?) = ?"
        return dict(self.sql.execute(query, (len(prefix), prefix)))

    def set_value(self, key: str, value: int | str) -> None:
        """Set a key in the key-value table."""
        # Unlike REPLACE, this writes only the pages whose bytes change.
        self.sql.execute(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
            (key, value),
        )

    def delete_value(self, key: str) -> None:
        self.sql.execute("DELETE FROM notes WHERE key = ?", (key,))

    def prune_before_ms(self, now_ms: int, keep_ms: int) -> int:
        """Return the time before which data is older than `keep_ms`, or 0 if none is.

        Age is counted in hours of use, and this call records the present hour as one of them.
        """
        hour = now_ms // HOUR_MS
        self.sql.execute("INSERT OR IGNORE INTO hours VALUES (?)", (hour,))
        row = self.sql.execute(
            "SELECT hour FROM hours WHERE hour <= ? ORDER BY hour DESC LIMIT 1 OFFSET ?",
            (hour, math.ceil(keep_ms / HOUR_MS)),
        ).fetchone()
        return row[0] * HOUR_MS if row else 0

    def close(self) -> None:
        self._resources.close()


@contextmanager
def locked(path: Path) -> Iterator[Path]:
    """Hold a database's lock file, and yield its path. Raise `BlockingIOError` if it is held."""
    lock_path = path.with_suffix(".lock")
    with lock_path.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield lock_path


def is_corruption(error: Exception) -> bool:
    """Return whether the error means that the file, or a blob in it, is corrupt."""
    if isinstance(error, sqlite3.DatabaseError):
        # The low byte of an extended result code is the primary code.
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPTION_CODES
    # The subclass ValidationError means that the blob is intact but holds a bad value.
    return isinstance(error, zlib.error | lzma.LZMAError) or type(error) is msgspec.DecodeError


def is_data_error(error: Exception) -> bool:
    """Return whether a transaction failed in its own code or data, not in the disk or the file."""
    storage_errors = (CorruptDatabase, sqlite3.OperationalError, OSError)
    return not (isinstance(error, storage_errors) or is_corruption(error))


@contextmanager
def open_read_only(
    path: Path, newest_format: int, oldest_format: int = 0
) -> Iterator[sqlite3.Connection]:
    """Open a database read-only. The process that owns it may be writing to it meanwhile."""
    try:
        with closing(_connect_read_only(path)) as sql:
            if _schema_version(sql, path, newest_format) < (oldest_format or newest_format):
                raise InputError(f"{path}: it has an older format; restart the station first")
            yield sql
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}; run this with sudo, or as its owner") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _connect_read_only(path: Path, options: str = "") -> sqlite3.Connection:
    return sqlite3.connect(f"{path.as_uri()}?mode=ro{options}", uri=True)


def _schema_version(sql: sqlite3.Connection, path: Path, newest: int) -> int:
    """Return the file's format number. Raise `InputError` if it is newer than `newest`."""
    version: int = sql.execute("PRAGMA user_version").fetchone()[0]
    if version > newest:
        raise InputError(f"{path}: it has format {version}, from a newer kerbwatch; upgrade")
    return version
