"""Tuning of the garbage collector and the memory allocator, for commands only."""

import atexit
import gc

# Imports and blocks make many objects and few cycles. At Python's default of 700 allocations
# between collections, the collector takes a fifth of the time.
_ALLOCATIONS_PER_COLLECTION = 20_000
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
    import ctypes  # here, so that `--help` starts without it

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_TRIM_THRESHOLD, 2**30)  # keep up to 1 GB of free heap
        mallopt(_M_MMAP_MAX, 0)  # take large buffers from the heap too
        mallopt(_M_ARENA_MAX, 1)  # let the parser's threads share one heap
