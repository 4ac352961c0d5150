"""A file that is open cannot be replaced, and one that is being renamed cannot be opened.

Either is usually over in a moment, as when a reader or a virus scanner has it. So both try again.
"""

import errno
import os
import re
import stat
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from . import kernel32

assert sys.platform == "win32"

T = TypeVar("T")

_PATIENCE_SECONDS, _PAUSE_SECONDS = 1, 0.002
_MOST_MISSES = 4
_REPLACE_EXISTING, _WRITE_THROUGH = 1, 8


def _patiently(attempt: Callable[[], T]) -> T:
    deadline, misses = time.monotonic() + _PATIENCE_SECONDS, 0
    while True:
        try:
            return attempt()
        except PermissionError:
            if time.monotonic() > deadline:
                raise
        except FileNotFoundError:  # as a file can be for an instant, while NTFS replaces it
            if (misses := misses + 1) == _MOST_MISSES:
                raise
        time.sleep(_PAUSE_SECONDS)


def read_at(descriptor: int, size: int, at: int, /) -> bytes:
    """It moves the descriptor's position, so threads must take turns."""
    os.lseek(descriptor, at, os.SEEK_SET)
    return os.read(descriptor, size)


def write_at(descriptor: int, data: bytes, at: int, /) -> int:
    os.lseek(descriptor, at, os.SEEK_SET)
    return os.write(descriptor, data)


def open_file(path: str, flags: int) -> int:
    if os.path.isdir(path):  # which would be reported as a lack of permission
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    return _patiently(lambda: os.open(path, flags | os.O_BINARY))


def open_directly(path: str, flags: int) -> int:
    if os.path.islink(path):
        raise OSError(errno.ELOOP, "it is a symbolic link", path)
    return open_file(path, flags)


def _move(draft: str, path: str, flags: int) -> None:
    def attempt() -> None:
        if not kernel32.MoveFileExW(draft, path, flags | _WRITE_THROUGH):
            raise kernel32.last_error(path)

    _patiently(attempt)


def name_unless_taken(draft: str, path: str) -> None:
    """Not by a link: the draft's name could not be removed once another process had the file."""
    _move(draft, path, 0)


name_folder = name_unless_taken


def wait_until_named(path: str) -> None:
    os.close(open_file(path, os.O_RDONLY))


def replace(draft: str, path: str) -> None:
    try:
        _move(draft, path, _REPLACE_EXISTING)
    except PermissionError:
        problem = "It is open in some program, or is read-only, so it was left as it was"
        raise PermissionError(errno.EACCES, problem, path) from None


def has_lost_its_name(path: str, status: os.stat_result) -> bool:
    return False


def allocate(descriptor: int, size: int) -> bool:
    return False


def is_sparse(status: os.stat_result) -> bool:
    return bool(status.st_file_attributes & stat.FILE_ATTRIBUTE_SPARSE_FILE)


def flush(descriptor: int) -> None:
    os.fsync(descriptor)


def flush_folder_of(path: str) -> None:
    """A folder cannot be flushed, so each move is written through instead."""


def path_in_url(host: str, path: str) -> str | None:
    r"""The drive of `cms://C:\folder` is parsed as a host, and `cms:///C:/folder` has a slash."""
    if re.match(r"[A-Za-z]:[/\\]", whole := (host + path).removeprefix("/")):
        return whole
    return None if host else path
