"""Files that appear whole or not at all."""

import contextlib
import errno
import mmap
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TypeVar

from .._model.errors import CorruptSketchError, SketchError
from .._model.options import Path
from .._system import filesystem, owners
from .header import HEADER_SIZE, SAVED_MAGIC, SHARED_MAGIC, read_header

T = TypeVar("T")

_RUN, _MOST_TWINS = 1 << 20, 8


def make_draft(make: Callable[[str], T], path: str) -> tuple[T, str]:
    """Under a new name beside `path`. A folder that is still empty may be replaced by its twin."""
    for _ in range(_MOST_TWINS):
        name = os.path.join(os.path.dirname(path), f".cms-{os.urandom(6).hex()}.tmp")
        try:
            return make(name), name
        except OSError as error:
            failure = OSError(error.errno, error.strerror, path)
            if error.errno != errno.ENOENT:
                break
    raise failure


def _create_private(name: str) -> BinaryIO:
    return open(name, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600))


@contextlib.contextmanager
def draft_beside(path: str) -> Iterator[tuple[BinaryIO, str]]:
    """A new private file in the folder of `path`, and its name, which is removed afterwards."""
    file, name = make_draft(_create_private, path)
    try:
        with file:
            yield file, name
    finally:
        with contextlib.suppress(OSError):  # it has been named, or a virus scanner has it
            os.unlink(name)


@contextlib.contextmanager
def draft_to_share(path: str, mode: int) -> Iterator[tuple[BinaryIO, str]]:
    with owners.explaining_refusals(path), draft_beside(path) as (file, name):
        owners.prepare_file(file.fileno(), name, mode)
        yield file, name


def open_to_share(path: str) -> int:
    with owners.explaining_refusals(path):
        return filesystem.open_directly(path, os.O_RDWR)


def claim_space(descriptor: int, size: int) -> None:
    """Give a file disk space for `size` bytes, keeping its contents. Nobody may be writing it."""
    at = size if filesystem.allocate(descriptor, size) else 0
    while at < size:
        length = min(_RUN, size - at)
        contents = filesystem.read_at(descriptor, length, at).ljust(length, b"\0")
        at += filesystem.write_at(descriptor, contents, at)


def fill(draft: BinaryIO, start: bytes, size: int) -> None:
    """With zeros after `start`. Without its space, a full disk would crash some later add."""
    claim_space(draft.fileno(), size)
    draft.seek(0)
    draft.write(start)
    close_on_disk(draft)


def create_like(path: str, model: os.stat_result, start: bytes = b"", size: int = 0) -> None:
    """With another file's permissions and owner. If the path has been taken, that file stays."""
    mode = stat.S_IMODE(model.st_mode)
    with draft_to_share(path, mode) as (file, draft), contextlib.suppress(FileExistsError):
        owners.give_like(file.fileno(), model)
        if size:
            fill(file, start, size)
        file.close()
        filesystem.name_unless_taken(draft, path)


def map_like(path: str, model: str, signature: bytes, size: int, what: str) -> mmap.mmap:
    """Join a file that starts with `signature`. A new one is zeros after that."""
    if not os.path.lexists(path):
        create_like(path, os.stat(model), signature, size)
    descriptor = open_to_share(path)
    try:
        has_size = os.fstat(descriptor).st_size == size
        if not has_size or filesystem.read_at(descriptor, len(signature), 0) != signature:
            raise CorruptSketchError(f"{path!r} is damaged, or is not {what}")
        return mmap.mmap(descriptor, size)
    finally:
        os.close(descriptor)


def close_on_disk(file: BinaryIO) -> None:
    file.flush()
    filesystem.flush(file.fileno())
    file.close()


def _open_to_read(path: Path) -> BinaryIO:
    return open(os.fspath(path), "rb", opener=filesystem.open_file)


def is_shared_file(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with _open_to_read(path) as file:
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


def save(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    target = target_of(path)
    with draft_beside(target) as (file, name):
        with contextlib.suppress(FileNotFoundError):
            owners.take_after(file.fileno(), os.stat(target))
        file.writelines(pieces)
        close_on_disk(file)
        filesystem.replace(name, target)
    filesystem.flush_folder_of(target)


def load(path: Path) -> bytes:
    """Read a saved sketch. Any other file is refused at its header, however large it is."""
    with _open_to_read(path) as file:
        status = os.fstat(file.fileno())
        header = file.read(HEADER_SIZE)
        read_header(SAVED_MAGIC, header, status.st_size if stat.S_ISREG(status.st_mode) else None)
        return header + file.read()
