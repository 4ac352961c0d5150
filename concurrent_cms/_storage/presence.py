"""Joining a shared file, and finding out whether any other process has it open.

Both rely on file locks, which the kernel releases when a process ends. An opener that finds no
other user runs `if_alone` to repair the file, and other openers wait until that is done.

A version 1 file holds a robust mutex. That recovers from the death of its owner, but after a reboot
or a copy it may name an owner that the kernel does not know, so an opener that is alone
reinitializes it. Openers coordinate through locks on single bytes:

- `_JOINING` is locked exclusively during a join. So nobody joins before the mutex is ready, even
  if the process that was reinitializing it is killed.
- `_PRESENCE` is read-locked by every user, for as long as it has the file mapped.
- A byte from `_FIRST_KIND` on is read-locked to show the user's PID namespace, word size and C
  library. The mutex is unsafe between processes that differ in those, so a mismatch is refused.

A version 2 file needs only a whole-file lock, which every system has. Users hold it shared, so an
opener that can take it exclusively is alone. The sketch's own lock depends on a *side file*,
`<path>.lock`, which must be the same file for all users. So the opener that is alone records its
side file's inode number in the header once the file is ready, and the others compare theirs.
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

_JOINING, _PRESENCE, _FIRST_KIND = 0, 1, 2

_SIDE_FILE_AT, _INODE = 80, struct.Struct("<Q")
_ATTEMPTS, _PAUSE_SECONDS = 200, 0.005


def join_version_1(descriptor: int, path: str, if_alone: Callable[[], None]) -> None:
    linux.lock_byte(descriptor, _JOINING, "write")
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
        linux.lock_byte(descriptor, _JOINING, None)


class SideFile(NamedTuple):
    path: bytes
    device: int
    inode: int


def side_file_of(descriptor: int, path: str) -> SideFile:
    """Identify the sketch's side file, and create it if it is missing.

    On POSIX the file is never opened here, since closing it would drop this process's lock on it.
    """
    side = f"{os.path.realpath(path)}.lock"
    if not os.path.lexists(side):
        create_like(side, os.fstat(descriptor))
    status = os.lstat(side)
    if not stat.S_ISREG(status.st_mode):
        raise SketchError(f"{side!r} must be a regular file, for the lock of {path!r}")
    filesystem.wait_until_named(side)
    # On some Windows file systems the inode number is 0, or has 128 bits.
    return SideFile(os.fsencode(side), status.st_dev, status.st_ino % 2**64 or 1)


def join_version_2(
    descriptor: int,
    path: str,
    side_file: SideFile,
    header: memoryview,
    if_alone: Callable[[], None],
) -> None:
    """Take the shared lock, and check that all of the file's users have the same side file.

    The header is accessed through its mapping, since OpenBSD does not keep `write` coherent with
    `mmap`.
    """
    recorded, ours = header[_SIDE_FILE_AT:][: _INODE.size], _INODE.pack(side_file.inode)
    for _ in range(_ATTEMPTS):  # users with another side file may be about to leave
        try:
            if locks.try_exclusive(descriptor):
                # Cleared first, so that nobody joins a half-repaired file if this process is
                # killed.
                recorded[:] = bytes(len(ours))
                if_alone()
                recorded[:] = ours
            locks.wait_for_shared(descriptor)
        except BaseException:
            locks.release(descriptor)  # the traceback would keep the file open and locked
            raise
        if recorded == ours:
            return
        locks.release(descriptor)
        time.sleep(_PAUSE_SECONDS)
    raise SketchError(
        f"{path!r} is in use with another lock file than {os.fsdecode(side_file.path)!r}: "
        "that was deleted, or the sketch was renamed or mounted without its folder"
    )
