"""Opening, naming and flushing files on POSIX.

A *draft* is a temporary file or folder that gets its real name once it is complete.
"""

import errno
import fcntl
import os
import sys

assert sys.platform != "win32"

# Systems differ in which of these they give for an unsupported operation.
_NOT_SUPPORTED = errno.EINVAL, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOTTY, errno.ENOSYS

read_at, write_at = os.pread, os.pwrite


def open_file(path: str, flags: int) -> int:
    """An `opener` for a file that another process may be replacing."""
    return os.open(path, flags)


def open_directly(path: str, flags: int) -> int:
    """Like `open_file`, but refuse a symbolic link, and do not wait for a FIFO's writer."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY)


def name_unless_taken(draft: str, path: str) -> None:
    """Give a closed draft the name `path`, or raise `FileExistsError` if that name is taken.

    The draft may keep its temporary name as well.
    """
    os.link(draft, path)


def name_folder(draft: str, path: str) -> None:
    """Rename a draft folder. This fails if `path` exists, but may replace an empty folder."""
    os.rename(draft, path)


def wait_until_named(path: str) -> None:
    """Wait until C can open a file that another process may be renaming. POSIX needs no wait."""


def replace(draft: str, path: str) -> None:
    """Atomically rename a closed draft over `path`."""
    os.replace(draft, path)


def is_deleted_or_replaced(path: str, status: os.stat_result) -> bool:
    """Return True only if `path` certainly does not lead to the open file that has `status`."""
    try:
        return not os.path.samestat(os.stat(path), status)
    except OSError as error:  # other errors may only mean that a worker has dropped its privileges
        return isinstance(error, FileNotFoundError | NotADirectoryError)


def allocate(descriptor: int, size: int) -> bool:
    """Reserve disk space for a file without writing to it. Return False if that is unsupported."""
    if not hasattr(os, "posix_fallocate"):  # macOS and OpenBSD lack it, and ZFS refuses it
        return False
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno not in _NOT_SUPPORTED:
            raise
        return False
    return True


def is_sparse(status: os.stat_result) -> bool:
    return status.st_blocks * 512 < status.st_size


def flush(descriptor: int) -> None:
    """Make a file durable. On macOS, plain `fsync` stops at the drive's volatile cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:  # a network file system may not support it
                raise
    os.fsync(descriptor)


def flush_folder_of(path: str) -> None:
    """Flush the folder that holds `path`, which makes a new name durable."""
    folder = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        flush(folder)
    finally:
        os.close(folder)


def path_in_url(host: str, path: str) -> str | None:
    """Return the local path that a URL's host and path name, or None if they name none."""
    return None if host else path
