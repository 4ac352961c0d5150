"""Opening, naming and flushing files."""

import errno
import fcntl
import os
import sys

assert sys.platform != "win32"

# Systems differ in how they say it.
_NOT_SUPPORTED = errno.EINVAL, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOTTY, errno.ENOSYS

read_at, write_at = os.pread, os.pwrite


def open_file(path: str, flags: int) -> int:
    """An `opener` for a file that another process may be replacing."""
    return os.open(path, flags)


def open_directly(path: str, flags: int) -> int:
    """As `open_file`, but it follows no symbolic link, and does not wait for a pipe's writer."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY)


def name_unless_taken(draft: str, path: str) -> None:
    """Raises `FileExistsError` if it is. The draft must be closed, and may keep its name too."""
    os.link(draft, path)


def name_folder(draft: str, path: str) -> None:
    """It fails if the path is taken, unless perhaps by an empty folder."""
    os.rename(draft, path)


def wait_until_named(path: str) -> None:
    """For a file that C is about to open, and that another process may have just made."""


def replace(draft: str, path: str) -> None:
    """The draft must be closed."""
    os.replace(draft, path)


def has_lost_its_name(path: str, status: os.stat_result) -> bool:
    """Whether an open file has surely been deleted or replaced."""
    try:
        return not os.path.samestat(os.stat(path), status)
    except OSError as error:  # it may only be that a worker has given up its privileges
        return isinstance(error, FileNotFoundError | NotADirectoryError)


def allocate(descriptor: int, size: int) -> bool:
    """Give a file disk space without writing it. False if that cannot be done."""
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
    """On macOS, `fsync` stops at the drive's cache, which a power cut would empty."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:  # as on a network's file system
                raise
    os.fsync(descriptor)


def flush_folder_of(path: str) -> None:
    """A new name is only durable once its folder is."""
    folder = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        flush(folder)
    finally:
        os.close(folder)


def path_in_url(host: str, path: str) -> str | None:
    """None if these parts of a URL do not name a local path."""
    return None if host else path
