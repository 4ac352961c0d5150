"""File locks on Windows.

These locks keep other processes from reading the locked bytes, so the locked byte lies far past the
end of the file. A dead process's lock may be released late. Until then the process merely seems
alive, which is safe.
"""

import errno
import msvcrt
import os
import sys
import time

from . import kernel32

assert sys.platform == "win32"

_BYTE = 2**62
_FAIL_IMMEDIATELY, _EXCLUSIVE = 1, 2
_ERROR_LOCK_VIOLATION = 33
_PAUSE_SECONDS = 0.002


def _try(descriptor: int, kind: int) -> bool:
    handle, at = msvcrt.get_osfhandle(descriptor), kernel32.Overlapped(offset=_BYTE)
    if kernel32.LockFileEx(handle, kind | _FAIL_IMMEDIATELY, 0, 1, 0, at):
        return True
    if (error := kernel32.last_error()).winerror != _ERROR_LOCK_VIOLATION:
        raise OSError(errno.ENOLCK, error.strerror)
    return False


def try_exclusive(descriptor: int) -> bool:
    return _try(descriptor, _EXCLUSIVE)


def wait_for_shared(descriptor: int) -> None:
    """Poll for the lock, since Ctrl-C could not interrupt a blocking `LockFileEx`."""
    release(descriptor)
    while not _try(descriptor, 0):
        time.sleep(_PAUSE_SECONDS)


def release(descriptor: int) -> None:
    at = kernel32.Overlapped(offset=_BYTE)
    kernel32.UnlockFileEx(msvcrt.get_osfhandle(descriptor), 0, 1, 0, at)


try_for_this_process = try_exclusive


def close_and_release(descriptor: int) -> None:
    try:
        release(descriptor)  # closing alone may release the lock late
    finally:
        os.close(descriptor)
