"""A process's memory, cores and clock on Windows.

There is no fork, and memory is committed as soon as it is mapped.
"""

import ctypes
import mmap
import os
import sys
import time
from collections.abc import Callable
from types import BuiltinFunctionType

from . import kernel32

assert sys.platform == "win32"

_UNIX_EPOCH, _UNITS_IN_A_SECOND = 116_444_736_000_000_000, 10**7  # a FILETIME counts 100 ns
_MOST_LAG = 0.05  # seconds; about three periods of the 15.6 ms system timer


def at_fork(**hooks: Callable[[], object]) -> None:
    pass


def private_memory(nbytes: int, *, populate: bool = False) -> mmap.mmap:
    return mmap.mmap(-1, nbytes)


def flag_that_a_fork_clears() -> tuple[memoryview, bool]:
    return memoryview(bytearray([1])), True


def usable_cores() -> int:
    return os.cpu_count() or 1


def wall_time() -> float:
    """Read the precise clock, as the C extension does.

    Before Python 3.13, `time.time` lags by up to 15.6 ms, and so could still be in the previous
    slice.
    """
    reading = time.time()
    if sys.version_info >= (3, 13) or not isinstance(time.time, BuiltinFunctionType):
        return reading
    kernel32.GetSystemTimePreciseAsFileTime(units := ctypes.c_uint64())
    precise = (units.value - _UNIX_EPOCH) / _UNITS_IN_A_SECOND
    # A larger difference means that a library such as time-machine has patched `time.time`.
    return precise if abs(precise - reading) < _MOST_LAG else reading


HOW_TO_GET_THE_EXTENSION = (
    "Windows needs a wheel, since MSVC cannot build it. On Linux or in WSL, run `.ci/wheel "
    f"win_amd64 3.{sys.version_info.minor}{'t' * ('free-threading' in sys.version)}` in a clone, "
    "and install the file that it names with `pip install --force-reinstall`"
)
