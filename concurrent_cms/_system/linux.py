"""Linux-only calls for joining a version 1 shared file: see `_storage/presence.py`."""

import os
import platform
import struct
import sys
from typing import Any, Literal

if sys.platform == "linux":
    import fcntl
else:
    fcntl: Any = None  # other systems import this module, but never call it

_FLOCK = struct.Struct("@hhqqi0q")  # native/core/system/assumptions.c asserts this


def lock_byte(descriptor: int, byte: int, kind: Literal["read", "write"] | None) -> None:
    """Wait for an open file description (OFD) lock on one byte, or with None, release it.

    Unlike classic POSIX locks, these are inherited by a fork and survive closing other descriptors.
    """
    code = {"read": fcntl.F_RDLCK, "write": fcntl.F_WRLCK, None: fcntl.F_UNLCK}[kind]
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLKW, _FLOCK.pack(code, os.SEEK_SET, byte, 1, 0))


def is_locked(descriptor: int, start: int, length: int) -> bool:
    """Return whether another opener has a lock in the range. A length of 0 makes it unbounded."""
    probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    conflict = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, probe))[0]
    return bool(conflict != fcntl.F_UNLCK)


def kind_of_process() -> int | None:
    """Encode this process's PID namespace, word size and C library. With no /proc, return None."""
    try:
        namespace = os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return None
    is_glibc = platform.libc_ver()[0] == "glibc"
    return namespace << 8 | struct.calcsize("P") << 1 | is_glibc
