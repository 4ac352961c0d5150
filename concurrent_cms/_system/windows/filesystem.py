"""Opening, naming and flushing files on Windows.

An open file cannot be replaced, and a file that is being renamed cannot be opened. Such conflicts,
as with a reader or a virus scanner, are usually brief, so both operations are retried.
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

_RETRY_SECONDS, _PAUSE_SECONDS = 1, 0.002
_NOT_FOUND_ATTEMPTS = 4
_REPLACE_EXISTING, _WRITE_THROUGH = 1, 8


def _retrying(attempt: Callable[[], T]) -> T:
    deadline, misses = time.monotonic() + _RETRY_SECONDS, 0
    while True:
        try:
            return attempt()
        except PermissionError:
            if time.monotonic() > deadline:
                raise
        except FileNotFoundError:  # a file can be missing for an instant while NTFS replaces it
            if (misses := misses + 1) == _NOT_FOUND_ATTEMPTS:
                raise
        time.sleep(_PAUSE_SECONDS)


def read_at(descriptor: int, size: int, at: int, /) -> bytes:
    """Unlike `os.pread`, this moves the file position, so threads must not call it together."""
    os.lseek(descriptor, at, os.SEEK_SET)
    return os.read(descriptor, size)


def write_at(descriptor: int, data: bytes, at: int, /) -> int:
    os.lseek(descriptor, at, os.SEEK_SET)
    return os.write(descriptor, data)


def open_file(path: str, flags: int) -> int:
    if os.path.isdir(path):  # Windows would report this as a `PermissionError`
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    return _retrying(lambda: os.open(path, flags | os.O_BINARY))


def open_directly(path: str, flags: int) -> int:
    if os.path.islink(path):
        raise OSError(errno.ELOOP, "it is a symbolic link", path)
    return open_file(path, flags)


def _move(draft: str, path: str, flags: int) -> None:
    def attempt() -> None:
        if not kernel32.MoveFileExW(draft, path, flags | _WRITE_THROUGH):
            raise kernel32.last_error(path)

    _retrying(attempt)


def name_unless_taken(draft: str, path: str) -> None:
    """Move the draft rather than link it.

    After a link, the draft's name could not be removed once another process had opened the file.
    """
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


def is_deleted_or_replaced(path: str, status: os.stat_result) -> bool:
    return False


def allocate(descriptor: int, size: int) -> bool:
    return False


def is_sparse(status: os.stat_result) -> bool:
    return bool(status.st_file_attributes & stat.FILE_ATTRIBUTE_SPARSE_FILE)


def flush(descriptor: int) -> None:
    os.fsync(descriptor)


def flush_folder_of(path: str) -> None:
    """Windows cannot flush a folder, so `_move` writes each rename through instead."""


def path_in_url(host: str, path: str) -> str | None:
    r"""The drive of `cms://C:\folder` is parsed as a host, and `cms:///C:/folder` has a slash."""
    if re.match(r"[A-Za-z]:[/\\]", whole := (host + path).removeprefix("/")):
        return whole
    return None if host else path
