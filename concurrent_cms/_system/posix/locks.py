"""Locks on files, which the system drops when their process ends."""

import errno
import fcntl
import os
import sys

assert sys.platform != "win32"


# These three are `flock`'s: they follow a fork, and last as long as any copy of the descriptor.


def try_exclusive(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def wait_for_shared(descriptor: int) -> None:
    """In place of an exclusive lock, if it has one. Another process may get in between them."""
    fcntl.flock(descriptor, fcntl.LOCK_SH)


def release(descriptor: int) -> None:
    """Whichever lock it has, if any."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)


def try_for_this_process(descriptor: int) -> bool:
    """An exclusive lock that no fork inherits. Closing any descriptor of the file drops it."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EAGAIN):
            raise
        return False
    return True


def close_and_release(descriptor: int) -> None:
    os.close(descriptor)
