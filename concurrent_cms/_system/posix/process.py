"""A process's memory, forks, cores and clock on POSIX."""

import mmap
import os
import sys
import time

assert sys.platform != "win32"

_MADV_WIPEONFORK = 18  # native/core/system/assumptions.c asserts this

at_fork = os.register_at_fork


def private_memory(nbytes: int, *, populate: bool = False) -> mmap.mmap:
    """Map zeroed private memory. The default of `mmap` would be shared with a forked child."""
    at_once = getattr(mmap, "MAP_POPULATE", 0) if populate else 0
    return mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE | at_once)


def flag_that_a_fork_clears() -> tuple[memoryview, bool]:
    """Return a byte that is 1 here and 0 in a forked child, and whether the system supports that.

    Without support, the byte is always 0.
    """
    flag = private_memory(1)
    # An emulator may accept any advice and follow none, so check that invalid advice is refused.
    if sys.platform == "linux" and not _accepts(flag, -1):
        flag[0] = _accepts(flag, _MADV_WIPEONFORK)
    return memoryview(flag), bool(flag[0])  # indexing the `mmap` itself would take a lock


def _accepts(memory: mmap.mmap, advice: int) -> bool:
    try:
        memory.madvise(advice)
    except OSError:
        return False
    return True


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def wall_time() -> float:
    """Read the same clock as the C extension does, unless a test has replaced `time.time`."""
    return time.time()


HOW_TO_GET_THE_EXTENSION = (
    "Reinstall it with a C compiler at hand; in a source checkout, run `pip install -e .`"
)
