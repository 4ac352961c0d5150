"""Who else has a shared file open, from locks that the kernel forgets when a process ends.

An opener that is alone runs `if_alone`, and other openers wait until that is done.

A version 1 file has a mutex that outlives any process, but not a reboot or a copy: then it names an
owner that the kernel knows nothing of. So every user holds the byte PRESENCE for as long as it has
the file mapped, and an opener that finds no holder is alone, and renews the mutex. Openers pass
through DOOR one at a time, so that nobody joins before that is done, even if the one who was doing
it is killed. The mutex also depends on thread ids and on the C library. So every user holds a
further byte that stands for its kind of process, and one of another kind is refused.

A version 2 file uses only a lock that every system has. Its users hold it shared, and
an opener that can have it exclusively is alone. All of them must have the same side file, so the
one who is alone notes its own in the header, once the file is ready.
"""

import os
import stat
import struct
import time
from collections.abc import Callable
from typing import NamedTuple

from .._model.errors import SketchError
from .._system import filesystem, linux, locks
from .files import create_like

_DOOR, _PRESENCE, _FIRST_KIND = 0, 1, 2

_SIDE_FILE_AT, _INODE = 80, struct.Struct("<Q")
_ATTEMPTS, _PAUSE_SECONDS = 200, 0.005


def join_version_1(descriptor: int, path: str, if_alone: Callable[[], None]) -> None:
    linux.lock_byte(descriptor, _DOOR, "write")
    try:
        number = linux.kind_of_process()
        kind = number and _FIRST_KIND + number
        if kind and (
            linux.is_locked(descriptor, _FIRST_KIND, kind - _FIRST_KIND)
            or linux.is_locked(descriptor, kind + 1, 0)
        ):
            raise SketchError(
                f"{path!r} is in use by a process in another container, or with another word size "
                "or C library, and its lock is not safe between those; a sketch with "
                'counter_bits="auto" has one that is'
            )
        if not linux.is_locked(descriptor, _PRESENCE, 1):
            if_alone()
        for byte in {_PRESENCE, kind or _PRESENCE}:
            linux.lock_byte(descriptor, byte, "read")
    finally:
        linux.lock_byte(descriptor, _DOOR, None)


class SideFile(NamedTuple):
    path: bytes
    device: int
    inode: int


def side_file_of(descriptor: int, path: str) -> SideFile:
    """On POSIX it is never opened here: closing it would drop this process's lock on it."""
    side = f"{os.path.realpath(path)}.lock"
    if not os.path.lexists(side):
        create_like(side, os.fstat(descriptor))
    status = os.lstat(side)
    if not stat.S_ISREG(status.st_mode):
        raise SketchError(f"{side!r} must be a regular file, for the lock of {path!r}")
    filesystem.wait_until_named(side)
    # On some of Windows' file systems the number is 0, or has 128 bits.
    return SideFile(os.fsencode(side), status.st_dev, status.st_ino % 2**64 or 1)


def join_version_2(
    descriptor: int,
    path: str,
    side_file: SideFile,
    header: memoryview,
    if_alone: Callable[[], None],
) -> None:
    """`header` is mapped, since OpenBSD does not keep writes and mappings in step."""
    note, ours = header[_SIDE_FILE_AT:][: _INODE.size], _INODE.pack(side_file.inode)
    for _ in range(_ATTEMPTS):  # those who keep it from being alone may be about to leave
        try:
            if locks.try_exclusive(descriptor):
                note[:] = bytes(len(ours))  # so that if this is killed, the next does not just join
                if_alone()
                note[:] = ours
            locks.wait_for_shared(descriptor)
        except BaseException:
            locks.release(descriptor)  # the traceback keeps the file open
            raise
        if note == ours:
            return
        locks.release(descriptor)
        time.sleep(_PAUSE_SECONDS)
    raise SketchError(
        f"{path!r} is in use with another lock file than {os.fsdecode(side_file.path)!r}: "
        "that was deleted, or the sketch was renamed or mounted without its folder"
    )
