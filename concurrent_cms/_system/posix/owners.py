"""Modes and owners of shared files and folders on POSIX, and advice when access is denied."""

import contextlib
import errno
import os
import pwd
import stat
import sys
from collections.abc import Iterator

assert sys.platform != "win32"

NEW_FOLDER_MODE = 0o700  # until `prepare_folder` sets the final mode


def prepare_file(descriptor: int, path: str, mode: int) -> None:
    """Set the mode and owner of a new file that processes will share."""
    # The mode comes first: in a container, root may be unable to change it after giving the file
    # away.
    os.fchmod(descriptor, mode)
    _give_to_folders_owner(descriptor, path)


def prepare_folder(path: str, mode: int) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.listdir(descriptor):  # somebody has swapped another folder in
            raise OSError(errno.ENOTEMPTY, os.strerror(errno.ENOTEMPTY), path)
        prepare_file(descriptor, path, mode | os.fstat(descriptor).st_mode & stat.S_ISGID)
    finally:
        os.close(descriptor)


def copy_mode_and_owner(descriptor: int, model: os.stat_result) -> None:
    os.fchmod(descriptor, stat.S_IMODE(model.st_mode))
    copy_owner(descriptor, model)


def _give_to_folders_owner(descriptor: int, path: str) -> None:
    """If root made the file, give it to its folder's owner, as whom root's workers may run.

    That owner can swap any name for a link at any time, so only descriptors are trusted.
    """
    if os.geteuid() != 0:
        return
    folder = os.open(os.path.dirname(path), os.O_RDONLY | os.O_DIRECTORY)
    try:
        found = os.stat(os.path.basename(path), dir_fd=folder, follow_symlinks=False)
        if os.path.samestat(found, os.fstat(descriptor)) and os.fstat(folder).st_uid != 0:
            copy_owner(descriptor, os.fstat(folder))
    finally:
        os.close(folder)


def copy_owner(descriptor: int, model: os.stat_result) -> None:
    with contextlib.suppress(OSError):  # only root may chown, and not on every file system
        os.fchown(descriptor, model.st_uid, model.st_gid)


@contextlib.contextmanager
def explaining_refusals(path: str) -> Iterator[None]:
    """Reword a "Permission denied" error to say who owns the obstacle, and how to fix that."""
    try:
        yield
    except PermissionError as error:
        if error.errno != errno.EACCES:
            raise
        obstacle = path
        while not os.path.lexists(obstacle):
            obstacle = os.path.dirname(obstacle)
        status, us = os.lstat(obstacle), _name_of(os.geteuid())
        raise PermissionError(
            errno.EACCES,
            f"Permission denied: {obstacle!r} belongs to {_name_of(status.st_uid)}, with mode "
            f"{stat.S_IMODE(status.st_mode):#o}, and this process runs as {us}. Keep the counts in "
            f"a folder that you have given to it with `chown -R {us}`; or, for several users, in a "
            "setgid folder of their group, with mode=0o660",
            path,
        ) from None


def _name_of(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)
