"""Holding more data than memory should: beyond a limit, arrays move to temporary files.

Ten years of size distributions at five minutes are 840 MB a site even as means, and the same again
as increments. But they are used one channel at a time. An array in a file is an ordinary numpy
array to its user, with the same values, and takes memory only from its use to the next `stored`
or step of `in_turn`.
"""

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Array = TypeVar("Array", bound=np.ndarray[Any, Any])

MAX_BYTES_IN_MEMORY = 300 * 2**20  # of all stored arrays together; enough for a year of two sites
LARGE_BYTES = 12 * 2**20  # a column of three years of minutes, which goes to a file at once
SMALL_BYTES = 2048  # below this, an array takes little more than its description
# Arrays share files, since a process may have only about a thousand open.
_FILE_BYTES = 64 * 2**20
_ALIGNMENT = 64
_FOLDER_ON_DISK = "/var/tmp"  # /tmp is often in memory itself


class _Store:
    def __init__(self) -> None:
        self.users: list[None] = []  # one for each `with_temporary_files` that is in force
        self._lock = threading.Lock()
        self._in_memory: dict[int, int] = {}  # the bytes of each array, by its id
        self._gone: list[int] = []  # the garbage collector adds to this, in any thread
        self._bytes_in_memory = 0
        self._files: list[_File] = []

    def add(self, array: Array) -> Array:
        with self._lock:
            while self._gone:
                self._bytes_in_memory -= self._in_memory.pop(self._gone.pop())
            if id(array) in self._in_memory or isinstance(array.base, mmap.mmap):
                return array
            has_room = self._bytes_in_memory + array.nbytes <= MAX_BYTES_IN_MEMORY
            # Once files are in use, the data is so long that its working copies need the memory.
            if array.nbytes >= LARGE_BYTES or not has_room or self._has_files():
                try:
                    return self._write(array)
                except OSError:  # the disk is full or read-only, so memory has to do
                    pass
            self._in_memory[id(array)] = array.nbytes
            self._bytes_in_memory += array.nbytes
            weakref.finalize(array, self._gone.append, id(array)).atexit = False
            return array

    def release_pages(self) -> None:
        if not hasattr(mmap, "MADV_DONTNEED"):
            return
        for file in self._files:
            if (mapping := file.mapping()) is not None:
                mapping.madvise(mmap.MADV_DONTNEED)

    def _has_files(self) -> bool:
        return any(file.mapping() is not None for file in self._files)

    def _write(self, array: Array) -> Array:
        mapping = self._files[-1].mapping() if self._files else None
        if mapping is None or self._files[-1].used_bytes + array.nbytes > len(mapping):
            file, mapping = _File.create(max(_FILE_BYTES, array.nbytes))
            self._files = [*(one for one in self._files if one.mapping() is not None), file]
        offset = self._files[-1].append(np.ascontiguousarray(array).data)
        return np.ndarray(array.shape, array.dtype, mapping, offset)  # type: ignore[return-value]


class _File:
    """A file without a name. It disappears with the last of its arrays, or with the process."""

    def __init__(self, file: Any, mapping: mmap.mmap) -> None:
        self._file, self.mapping, self.used_bytes = file, weakref.ref(mapping), 0
        weakref.finalize(mapping, file.close)

    @classmethod
    def create(cls, size: int) -> tuple["_File", mmap.mmap]:
        is_default = "TMPDIR" not in os.environ and os.access(_FOLDER_ON_DISK, os.W_OK)
        folder = _FOLDER_ON_DISK if is_default else None
        file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        try:
            file.truncate(size)
            mapping = mmap.mmap(file.fileno(), size)
        except OSError:
            file.close()
            raise
        return cls(file, mapping), mapping

    def append(self, data: memoryview) -> int:
        """Write the data, and return its offset.

        This does not write through the mapping, where a full disk would kill the process.
        """
        offset = self._file.seek(self.used_bytes)
        if self._file.write(data) != data.nbytes:
            raise OSError("the disk is full")
        self.used_bytes += data.nbytes + -data.nbytes % _ALIGNMENT
        return int(offset)


_store = _Store()


@contextmanager
def with_temporary_files() -> Iterator[None]:
    """Let `stored` use files meanwhile. A running station does not, which spares its disk."""
    _store.users.append(None)
    try:
        yield
    finally:
        _store.users.pop()


def stored(array: Array) -> Array:
    """Return an array that will be kept for long: itself, or a copy in a temporary file."""
    if not _store.users or array.nbytes < SMALL_BYTES or array.dtype.hasobject:
        return array
    array = _store.add(array)
    _store.release_pages()
    return array


def stored_rows(array: Array, which: Any) -> Array:
    """Return `array[which]`, stored unless it is a slice, which takes no memory of its own."""
    part: Array = array[which]
    return part if isinstance(which, slice) else stored(part)


def in_turn(items: Iterable[T]) -> Iterator[T]:
    """Yield the items of a loop that reads many stored arrays, and free the memory of each step."""
    for item in items:
        yield item
        _store.release_pages()
