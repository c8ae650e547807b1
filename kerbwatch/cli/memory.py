"""How a command's process gets and frees memory."""

import atexit
import gc

# Imports and blocks make many objects and few cycles. At Python's 700, collecting takes a fifth.
_ALLOCATIONS_A_COLLECTION = 20_000
# From glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def collect_seldom() -> None:
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
    atexit.register(gc.freeze)  # or Python searches all of pandas and scipy for cycles as it exits


def reuse_freed() -> None:
    """For a command that reads large files and ends. Not for a service, which should shrink again.

    glibc hands each large buffer back to the kernel, which then has to clear fresh pages for the
    next. That takes a sixth of an analysis.
    """
    import ctypes  # which `--help` can do without

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in ((_TRIM_THRESHOLD, 2**30), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            mallopt(option, value)
