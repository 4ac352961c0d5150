"""Files and folders inherit the access list of their folder, so modes and owners do not apply."""

import contextlib
import os

# Python would turn 0o700 into an access list that inherits nothing.
NEW_FOLDER_MODE = 0o777


def prepare_file(descriptor: int, path: str, mode: int) -> None:
    pass


def prepare_folder(path: str, mode: int) -> None:
    pass


def take_after(descriptor: int, model: os.stat_result) -> None:
    pass


def give_like(descriptor: int, model: os.stat_result) -> None:
    pass


def explaining_refusals(path: str) -> contextlib.nullcontext[None]:
    return contextlib.nullcontext()
