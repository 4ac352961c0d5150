"""Who owns the files and folders that processes share, and what to say when one is shut out."""

import contextlib
import errno
import os
import pwd
import stat
import sys
from collections.abc import Iterator

assert sys.platform != "win32"

NEW_FOLDER_MODE = 0o700  # until it has been prepared


def prepare_file(descriptor: int, path: str, mode: int) -> None:
    """Give its mode and owner to a file that has just been made, for processes to share."""
    os.fchmod(descriptor, mode)  # first: in a container, root may be unable to afterwards
    _give_to_folders_owner(descriptor, path)


def prepare_folder(path: str, mode: int) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.listdir(descriptor):  # somebody has put another in its place
            raise OSError(errno.ENOTEMPTY, os.strerror(errno.ENOTEMPTY), path)
        prepare_file(descriptor, path, mode | os.fstat(descriptor).st_mode & stat.S_ISGID)
    finally:
        os.close(descriptor)


def take_after(descriptor: int, model: os.stat_result) -> None:
    os.fchmod(descriptor, stat.S_IMODE(model.st_mode))
    give_like(descriptor, model)


def _give_to_folders_owner(descriptor: int, path: str) -> None:
    """For what root has just made at `path`, since its workers may run as the folder's owner.

    That owner can swap any name for a link at any time. So only descriptors are believed.
    """
    if os.geteuid() != 0:
        return
    folder = os.open(os.path.dirname(path), os.O_RDONLY | os.O_DIRECTORY)
    try:
        found = os.stat(os.path.basename(path), dir_fd=folder, follow_symlinks=False)
        if os.path.samestat(found, os.fstat(descriptor)) and os.fstat(folder).st_uid != 0:
            give_like(descriptor, os.fstat(folder))
    finally:
        os.close(folder)


def give_like(descriptor: int, model: os.stat_result) -> None:
    with contextlib.suppress(OSError):  # only root may, and not on every file system
        os.fchown(descriptor, model.st_uid, model.st_gid)


@contextlib.contextmanager
def explaining_refusals(path: str) -> Iterator[None]:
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
