"""Creating, saving and loading files, so that no reader ever sees a partly written one.

A new file is written as a *draft*, a temporary file in the same folder, and then atomically given
its real name.
"""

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

_CHUNK_SIZE, _DRAFT_ATTEMPTS = 1 << 20, 8


def make_draft(make: Callable[[str], T], path: str) -> tuple[T, str]:
    """Call `make` with a new temporary name beside `path`. Return its result and that name.

    A missing folder is retried: while a new folder is empty, another process that is creating the
    same folder may rename its own over it.
    """
    for _ in range(_DRAFT_ATTEMPTS):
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
    """Yield a new private file in the folder of `path`, and its name, which is removed at exit."""
    file, name = make_draft(_create_private, path)
    try:
        with file:
            yield file, name
    finally:
        with contextlib.suppress(OSError):  # it has been renamed, or a virus scanner has it open
            os.unlink(name)


@contextlib.contextmanager
def draft_to_share(path: str, mode: int) -> Iterator[tuple[BinaryIO, str]]:
    """Like `draft_beside`, but with the mode and owner that a shared file needs."""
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
        length = min(_CHUNK_SIZE, size - at)
        contents = filesystem.read_at(descriptor, length, at).ljust(length, b"\0")
        at += filesystem.write_at(descriptor, contents, at)


def fill(draft: BinaryIO, start: bytes, size: int) -> None:
    """Write `start`, pad with zeros to `size` bytes, and close the draft.

    All the disk space is claimed here. Otherwise a full disk would crash a later write to the
    mapping.
    """
    claim_space(draft.fileno(), size)
    draft.seek(0)
    draft.write(start)
    close_on_disk(draft)


def create_like(path: str, model: os.stat_result, start: bytes = b"", size: int = 0) -> None:
    """Create `path` with the permissions and owner of `model`, unless the path already exists."""
    mode = stat.S_IMODE(model.st_mode)
    with draft_to_share(path, mode) as (file, draft), contextlib.suppress(FileExistsError):
        owners.copy_owner(file.fileno(), model)
        if size:
            fill(file, start, size)
        file.close()
        filesystem.name_unless_taken(draft, path)


def map_like(path: str, model: str, signature: bytes, size: int, what: str) -> mmap.mmap:
    """Map a shared file of `size` bytes that starts with `signature`.

    A missing file is created with the permissions and owner of the file `model`, and zeros after
    the signature. `what` describes the file in an error message.
    """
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
    """Return the file that saving to `path` would write, or raise if it must not be replaced."""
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
            owners.copy_mode_and_owner(file.fileno(), os.stat(target))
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
