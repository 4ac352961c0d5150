"""Files that appear whole or not at all."""

import contextlib
import errno
import mmap
import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TypeVar

from .._model.errors import CorruptSketchError, SketchError
from .._model.options import Path
from .header import HEADER_SIZE, SAVED_MAGIC, SHARED_MAGIC, read_header
from .owners import explaining_refusals, give_like, give_to_folders_owner

T = TypeVar("T")

_RUN, _MOST_TWINS = 1 << 20, 8
_NOT_SUPPORTED = errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS  # systems differ in how they say it


def make_draft(make: Callable[[str, str, str], T], path: str) -> T:
    """With `mkstemp` or `mkdtemp`. A folder that is still empty may be replaced by its twin."""
    for _ in range(_MOST_TWINS):
        try:
            return make(".tmp", ".cms-", os.path.dirname(path))
        except OSError as error:
            failure = OSError(error.errno, error.strerror, path)
            if error.errno != errno.ENOENT:
                break
    raise failure


@contextlib.contextmanager
def draft_beside(path: str) -> Iterator[tuple[BinaryIO, str]]:
    """A new private file in the folder of `path`, and its name, which is removed afterwards."""
    descriptor, name = make_draft(tempfile.mkstemp, path)
    try:
        with open(descriptor, "wb") as file:
            yield file, name
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name)


@contextlib.contextmanager
def draft_to_share(path: str, mode: int) -> Iterator[tuple[BinaryIO, str]]:
    with explaining_refusals(path), draft_beside(path) as (file, name):
        os.fchmod(file.fileno(), mode)  # first: in a container, root may be unable to afterwards
        give_to_folders_owner(file.fileno(), name)
        yield file, name


def open_to_share(path: str) -> int:
    with explaining_refusals(path):
        return os.open(path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY)


def claim_space(descriptor: int, size: int) -> None:
    """Give a file disk space for `size` bytes, keeping its contents. Nobody may be writing it."""
    if hasattr(os, "posix_fallocate"):  # macOS and OpenBSD lack it, and ZFS refuses it
        try:
            return os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                raise
    at = 0
    while at < size:
        length = min(_RUN, size - at)
        at += os.pwrite(descriptor, os.pread(descriptor, length, at).ljust(length, b"\0"), at)


def create_like(path: str, model: os.stat_result, start: bytes = b"", size: int = 0) -> None:
    """With another file's permissions and owner. If the path has been taken, that file stays."""
    mode = stat.S_IMODE(model.st_mode)
    with draft_to_share(path, mode) as (file, draft), contextlib.suppress(FileExistsError):
        give_like(file.fileno(), model)
        if size:
            claim_space(file.fileno(), size)
            file.write(start)
            flush_to_disk(file)
        file.close()
        os.link(draft, path)


def map_like(path: str, model: str, signature: bytes, size: int, what: str) -> mmap.mmap:
    """Join a file that starts with `signature`. A new one is zeros after that."""
    if not os.path.lexists(path):
        create_like(path, os.stat(model), signature, size)
    descriptor = open_to_share(path)
    try:
        has_size = os.fstat(descriptor).st_size == size
        if not has_size or os.pread(descriptor, len(signature), 0) != signature:
            raise CorruptSketchError(f"{path!r} is damaged, or is not {what}")
        return mmap.mmap(descriptor, size)
    finally:
        os.close(descriptor)


def flush_to_disk(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def flush_folder_of(path: str) -> None:
    """A new name is only durable once its folder is."""
    if os.name == "posix":
        folder = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_shared_file(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(SHARED_MAGIC)) == SHARED_MAGIC


def target_of(path: Path) -> str:
    """The file that saving to `path` would make or replace. Raises if that must not be done."""
    target = os.path.realpath(os.fsdecode(path))
    if os.path.isdir(target):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), target)
    if os.path.exists(target) and not os.path.isfile(target):
        raise SketchError(f"cannot save over {target!r}: it is not a regular file")
    if is_shared_file(target):
        # Its workers would go on counting into a file that no longer has a name.
        raise SketchError(f"cannot save over {target!r}: it is a shared sketch")
    return target


def _take_after(descriptor: int, model: os.stat_result) -> None:
    if os.name == "posix":
        os.fchmod(descriptor, stat.S_IMODE(model.st_mode))
        give_like(descriptor, model)


def save(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    target = target_of(path)
    with draft_beside(target) as (file, name):
        if os.path.exists(target):
            _take_after(file.fileno(), os.stat(target))
        file.writelines(pieces)
        flush_to_disk(file)
        file.close()
        os.replace(name, target)
    flush_folder_of(target)


def load(path: Path) -> bytes:
    """Read a saved sketch. Any other file is refused at its header, however large it is."""
    with open(os.fspath(path), "rb") as file:
        status = os.fstat(file.fileno())
        header = file.read(HEADER_SIZE)
        read_header(SAVED_MAGIC, header, status.st_size if stat.S_ISREG(status.st_mode) else None)
        return header + file.read()
