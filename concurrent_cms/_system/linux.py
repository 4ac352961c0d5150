"""What the lock of a version 1 file needs, and only Linux has."""

import os
import platform
import struct
import sys
from typing import Any, Literal

if sys.platform == "linux":
    import fcntl
else:
    fcntl: Any = None  # nothing here is called there

_FLOCK = struct.Struct("@hhqqi0q")  # native/core/system/assumptions.c asserts this


def lock_byte(descriptor: int, byte: int, kind: Literal["read", "write"] | None) -> None:
    """Unlike classic locks, these follow a fork and survive the closing of other descriptors."""
    code = {"read": fcntl.F_RDLCK, "write": fcntl.F_WRLCK, None: fcntl.F_UNLCK}[kind]
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLKW, _FLOCK.pack(code, os.SEEK_SET, byte, 1, 0))


def is_locked(descriptor: int, start: int, length: int) -> bool:
    """By another opener. A length of 0 has no end."""
    probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    conflict = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, probe))[0]
    return bool(conflict != fcntl.F_UNLCK)


def kind_of_process() -> int | None:
    """A number for its PID namespace, word size and C library; or None if there is no /proc."""
    try:
        namespace = os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return None
    is_glibc = platform.libc_ver()[0] == "glibc"
    return namespace << 8 | struct.calcsize("P") << 1 | is_glibc
