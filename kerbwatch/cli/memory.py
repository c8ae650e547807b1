"""Tuning of the garbage collector and the memory allocator, for commands only."""

import atexit
import gc

# Imports and blocks make many objects and few cycles. At Python's default of 700 allocations
# between collections, the collector takes a fifth of the time.
_ALLOCATIONS_PER_COLLECTION, _USUAL_ALLOCATIONS_PER_COLLECTION = 20_000, 700
# The options of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def tune_garbage_collector() -> None:
    """Run the garbage collector less often, and not at all when the process exits."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)  # or Python searches all of pandas and scipy for cycles as it exits


def tune_allocator() -> None:
    """Make glibc keep freed memory for reuse. With another C library this does nothing.

    By default glibc returns each large buffer to the kernel, which must then clear fresh pages for
    the next. That adds 10 to 15 % to the CPU time of an analysis. This is for a command that reads
    large files and ends, and not for a service, which should shrink again.
    """
    _set_allocator_option(_M_TRIM_THRESHOLD, 2**30)  # keep up to 1 GB of free heap
    _set_allocator_option(_M_MMAP_MAX, 0)  # take large buffers from the heap too
    share_one_heap()


def share_one_heap() -> None:
    """Let each thread use the memory that others have freed. By default it has its own heap."""
    _set_allocator_option(_M_ARENA_MAX, 1)


def collect_garbage_early() -> None:
    """For a cabin, which has little to do and little memory. Call it after the imports."""
    gc.collect()
    gc.freeze()  # what is left stays in use, so it need not be searched again
    gc.set_threshold(_USUAL_ALLOCATIONS_PER_COLLECTION)


def _set_allocator_option(option: int, value: int) -> None:
    import ctypes  # here, so that `--help` starts without it

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(option, value)
