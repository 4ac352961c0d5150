"""File locks on POSIX, which the system releases when their process ends."""

import errno
import fcntl
import os
import sys

assert sys.platform != "win32"


# The next three functions use `flock`. Its locks are inherited by a fork, and last as long as any
# copy of the descriptor.


def try_exclusive(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def wait_for_shared(descriptor: int) -> None:
    """Take the shared lock, in place of any exclusive one. That downgrade is not atomic."""
    fcntl.flock(descriptor, fcntl.LOCK_SH)


def release(descriptor: int) -> None:
    """Release the descriptor's shared or exclusive lock, if it has one."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)


def try_for_this_process(descriptor: int) -> bool:
    """Try for an exclusive lock that a forked child does not inherit.

    Closing any of this process's descriptors of the file releases the lock.
    """
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EAGAIN):
            raise
        return False
    return True


def close_and_release(descriptor: int) -> None:
    os.close(descriptor)
