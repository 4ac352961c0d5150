"""Who else has a shared file open, from locks that the kernel forgets when a process ends.

An opener that is alone runs `if_alone`, and other openers wait until that is done.

A version 1 file has a mutex that outlives any process, but not a reboot or a copy: then it names an
owner that the kernel knows nothing of. So every user holds the byte PRESENCE for as long as it has
the file mapped, and an opener that finds no holder is alone, and renews the mutex. Openers pass
through DOOR one at a time, so that nobody joins before that is done, even if the one who was doing
it is killed. The mutex also depends on thread ids and on the C library. So every user holds a
further byte that stands for its kind of process, and one of another kind is refused.

A version 2 file uses only `flock`, which macOS and the BSDs have too. Its users hold it shared, and
an opener that can have it exclusively is alone. All of them must have the same side file, so the
one who is alone notes its own in the header, once the file is ready.
"""

import fcntl
import os
import platform
import stat
import struct
import time
from collections.abc import Callable
from typing import NamedTuple

from .._model.errors import SketchError
from .files import create_like

_DOOR, _PRESENCE, _FIRST_KIND = 0, 1, 2
_FLOCK = struct.Struct("@hhqqi0q")  # native/binding/assumptions.c asserts this

_SIDE_FILE_AT, _INODE = 80, struct.Struct("<Q")
_ATTEMPTS, _PAUSE_SECONDS = 200, 0.005


def join_version_1(descriptor: int, path: str, if_alone: Callable[[], None]) -> None:
    _lock(descriptor, _DOOR, fcntl.F_WRLCK)
    try:
        kind = _byte_of_our_kind()
        if kind and (
            _is_held(descriptor, _FIRST_KIND, kind - _FIRST_KIND)
            or _is_held(descriptor, kind + 1, 0)
        ):
            raise SketchError(
                f"{path!r} is in use by a process in another container, or with another word size "
                "or C library, and its lock is not safe between those; a sketch with "
                'counter_bits="auto" has one that is'
            )
        if not _is_held(descriptor, _PRESENCE, 1):
            if_alone()
        for byte in {_PRESENCE, kind or _PRESENCE}:
            _lock(descriptor, byte, fcntl.F_RDLCK)
    finally:
        _lock(descriptor, _DOOR, fcntl.F_UNLCK)


def _byte_of_our_kind() -> int | None:
    try:
        namespace = os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return None
    is_glibc = platform.libc_ver()[0] == "glibc"
    return _FIRST_KIND + (namespace << 8 | struct.calcsize("P") << 1 | is_glibc)


def _lock(descriptor: int, byte: int, kind: int) -> None:
    # Unlike classic locks, these follow a fork and survive the closing of other descriptors.
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLKW, _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0))


def _is_held(descriptor: int, start: int, length: int) -> bool:
    probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    conflict: int = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, probe))[0]
    return conflict != fcntl.F_UNLCK


class SideFile(NamedTuple):
    path: bytes
    device: int
    inode: int


def side_file_of(descriptor: int, path: str) -> SideFile:
    """It is never opened here: closing it would drop this process's lock on it."""
    side = f"{os.path.realpath(path)}.lock"
    if not os.path.lexists(side):
        create_like(side, os.fstat(descriptor))
    status = os.lstat(side)
    if not stat.S_ISREG(status.st_mode):
        raise SketchError(f"{side!r} must be a regular file, for the lock of {path!r}")
    return SideFile(os.fsencode(side), status.st_dev, status.st_ino)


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
            if _lock_alone(descriptor):
                note[:] = bytes(len(ours))  # so that if this is killed, the next does not just join
                if_alone()
                note[:] = ours
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        except BaseException:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # the traceback keeps the file open
            raise
        if note == ours:
            return
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        time.sleep(_PAUSE_SECONDS)
    raise SketchError(
        f"{path!r} is in use with another lock file than {os.fsdecode(side_file.path)!r}: "
        "that was deleted, or the sketch was renamed or mounted without its folder"
    )


def _lock_alone(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
