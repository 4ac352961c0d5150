"""No-op versions of `posix/owners.py`: on Windows, files inherit their folder's access list."""

import contextlib
import os

# Python would turn 0o700 into an access list that inherits nothing.
NEW_FOLDER_MODE = 0o777


def prepare_file(descriptor: int, path: str, mode: int) -> None:
    pass


def prepare_folder(path: str, mode: int) -> None:
    pass


def copy_mode_and_owner(descriptor: int, model: os.stat_result) -> None:
    pass


def copy_owner(descriptor: int, model: os.stat_result) -> None:
    pass


def explaining_refusals(path: str) -> contextlib.nullcontext[None]:
    return contextlib.nullcontext()
