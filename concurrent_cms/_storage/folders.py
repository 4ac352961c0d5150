"""Folders that hold a shared sketch in a file named after its options: see docs/format.md.

An application that is redeployed with other options therefore starts a new file, and does not clash
with its old workers. The folder's `current` file names the sketch that readers should open.
"""

import contextlib
import errno
import hashlib
import os
import re

from .._model.checks import wrong_type
from .._model.errors import CorruptSketchError, SketchError
from .._model.options import Options
from .._system import filesystem, owners
from .files import close_on_disk, draft_to_share, make_draft

_CURRENT = "current"
_FILE_NAME = re.compile(rb"[\w.+-]{1,200}\.sketch")


def as_folder(shared: object) -> str:
    if not isinstance(shared, str | bytes | os.PathLike):
        raise wrong_type("shared", "a folder's path", shared)
    if not os.fspath(shared):
        raise SketchError("shared must be a folder's path, not ''")
    return os.path.abspath(os.fsdecode(shared))


def is_folder(path: str) -> bool:
    return path.endswith(("/", os.sep)) or os.path.isdir(path)


def file_name(options: Options) -> str:
    seed = hashlib.sha256(b"concurrent-cms seed " + options.seed.to_bytes(16, "little"))
    words = [
        f"{options.width}x{options.depth}",
        options.layout.name,
        options.hash,
        "conservative" * options.conservative,
        "distinct" * options.distinct,
        f"top{options.top}" * bool(options.top),
        f"window{options.window!r}-slices{options.slices}" * bool(options.window),
        "random" if options.seed_is_random else seed.hexdigest()[:16],
    ]
    return "-".join(filter(None, words)) + ".sketch"


def make(folder: str, file_mode: int) -> None:
    """Create the folder and any missing parents. Each appears with its owner and mode already set.

    Whoever may read a file of `file_mode` may also enter the folder.
    """
    if not os.path.lexists(folder):
        if (parent := os.path.dirname(folder)) == folder:  # a drive that is not there
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), folder)
        make(parent, file_mode)
        with owners.explaining_refusals(folder):
            _, draft = make_draft(lambda name: os.mkdir(name, owners.NEW_FOLDER_MODE), folder)
        try:
            owners.prepare_folder(draft, file_mode | (file_mode & 0o444) >> 2 | 0o700)
            filesystem.name_folder(draft, folder)
        except OSError:
            with contextlib.suppress(OSError):
                os.rmdir(draft)
            if not os.path.lexists(folder):  # otherwise another process won the race
                raise
    if not os.path.isdir(folder):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), folder)


def current_file(folder: str) -> str:
    """Return the path of the folder's sketch that was last opened for counting."""
    pointer = os.path.join(folder, _CURRENT)
    try:
        with (
            owners.explaining_refusals(pointer),
            open(pointer, "rb", opener=filesystem.open_directly) as file,
        ):
            name = (file.read(256) or b"").strip()
    except FileNotFoundError:
        problem = "Is a directory with no shared sketch in it"
        raise FileNotFoundError(
            errno.ENOENT, problem if os.path.isdir(folder) else os.strerror(errno.ENOENT), folder
        ) from None
    if not _FILE_NAME.fullmatch(name):
        raise CorruptSketchError(f"{folder!r}: its file {_CURRENT!r} does not name a sketch")
    return os.path.join(folder, name.decode())


def mark_current(path: str, mode: int) -> None:
    folder, name = os.path.split(path)
    with contextlib.suppress(FileNotFoundError):
        if current_file(folder) == path:
            return
    with draft_to_share(path, mode) as (file, draft):
        file.write(f"{name}\n".encode())
        close_on_disk(file)
        filesystem.replace(draft, os.path.join(folder, _CURRENT))
