"""Creating and joining the file behind a shared sketch.

A file is built under another name and then given its own, so it is never seen half made.
"""

import contextlib
import errno
import logging
import mmap
import os
import pathlib
import stat
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from .._atomic import Once
from .._model.errors import CorruptSketchError
from .._model.options import Options, Path
from .._system import filesystem
from . import folders, presence
from .files import claim_space, draft_to_share, fill, open_to_share
from .header import HEADER_SIZE, SHARED_MAGIC, read_header, write_header

logger = logging.getLogger("concurrent_cms")

BLOCK_OFFSET = 128

BlockSize = Callable[[Options], int]  # only the native engine knows what follows the header


class PathWatch:
    """Warns once if an open shared file has been deleted or replaced."""

    def __init__(self, path: str, status: os.stat_result) -> None:
        self.path, self._status, self._warning = path, status, Once()

    def check(self) -> None:
        if filesystem.is_deleted_or_replaced(self.path, self._status) and self._warning.is_first():
            logger.warning(
                "the shared sketch %r was deleted or replaced while in use; this process still "
                "counts into the old file, apart from any that opens the path from now on, until "
                "it restarts",
                self.path,
            )


class SharedFile(NamedTuple):
    options: Options
    block: memoryview
    path_watch: PathWatch
    side_file: presence.SideFile | None


class _Engine(Protocol):
    def recover(self) -> None: ...


E = TypeVar("E", bound=_Engine)


def join(
    given: Path,
    wanted: Options | None,
    mode: int,
    block_size: BlockSize,
    start: Callable[[SharedFile], E],
    *,
    has_robust_mutex: bool,
) -> E:
    """Map a shared file, or a folder's file, and return the engine that `start` makes for it.

    With `wanted` options, a missing file is created and an existing one must match them.

    On a system without robust mutexes, new files are in version 2. A version 1 file there must have
    come from another system, and no local process can be using its mutex. So it is opened with
    version 2's lock, which takes the mutex's place in the file.
    """

    def with_our_lock(options: Options) -> Options:
        return options if has_robust_mutex else replace(options, shares_as_version_2=True)

    wanted = wanted and with_our_lock(wanted)
    text = os.fsdecode(given)
    path, in_folder = str(pathlib.Path(text).absolute()), folders.is_folder(text)
    if in_folder and wanted is None:
        path = folders.current_file(path)
    elif in_folder and wanted is not None:
        folders.make(path, mode)
        with contextlib.suppress(FileNotFoundError):
            folders.current_file(path)  # raises, before a file is made, if `current` is foreign
        path = os.path.join(path, folders.file_name(wanted))
    descriptor = _open_or_create(path, wanted, mode, block_size)
    try:
        options = with_our_lock(_read_options(descriptor, path, wanted, block_size))
        engine = _start(descriptor, path, options, start)
    except CorruptSketchError as error:
        raise CorruptSketchError(f"{path!r}: {error}") from None
    finally:
        os.close(descriptor)
    if in_folder and wanted is not None:
        folders.mark_current(path, mode)
    return engine


def _start(descriptor: int, path: str, options: Options, start: Callable[[SharedFile], E]) -> E:
    status = os.fstat(descriptor)
    # The mapping keeps its own duplicate of the descriptor, and with it the locks on the file.
    mapped = memoryview(mmap.mmap(descriptor, status.st_size))
    side_file = presence.side_file_of(descriptor, path) if options.shared_version > 1 else None
    engine = start(SharedFile(options, mapped[BLOCK_OFFSET:], PathWatch(path, status), side_file))

    def make_ready() -> None:
        if filesystem.is_sparse(status):  # a copied file may have holes
            claim_space(descriptor, status.st_size)
        engine.recover()

    if side_file is None:
        presence.join_version_1(descriptor, path, make_ready)
    else:
        presence.join_version_2(descriptor, path, side_file, mapped[:BLOCK_OFFSET], make_ready)
    return engine


def _open_or_create(path: str, options: Options | None, mode: int, block_size: BlockSize) -> int:
    if options is not None and not os.path.lexists(path):
        try:
            _create(path, options, mode, BLOCK_OFFSET + block_size(options))
        except OSError:
            if not os.path.lexists(path):  # otherwise another process won the race
                raise
    try:
        return open_to_share(path)
    except OSError:
        if os.path.islink(path):  # FreeBSD and NetBSD each have their own error for it
            raise OSError(errno.ELOOP, "a shared sketch cannot be a symbolic link", path) from None
        raise


def _create(path: str, options: Options, mode: int, size: int) -> None:
    with draft_to_share(path, mode) as (file, name):
        fill(file, write_header(SHARED_MAGIC, options, size), size)
        filesystem.name_unless_taken(name, path)
    filesystem.flush_folder_of(path)


def _read_options(
    descriptor: int, path: str, wanted: Options | None, block_size: BlockSize
) -> Options:
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        raise CorruptSketchError("not a sketch: it is not a regular file")
    options = read_header(
        SHARED_MAGIC, filesystem.read_at(descriptor, HEADER_SIZE, 0), status.st_size
    )
    if status.st_size != BLOCK_OFFSET + block_size(options):
        raise CorruptSketchError("damaged: its size does not match its options")
    if wanted is not None:
        seed = options.seed if wanted.seed_is_random else wanted.seed
        replace(wanted, seed=seed).require_same(options.must_match(), repr(path))
    return options
