"""Code common to `RateLimiter` and `RequestStats`.

Each is a *handle* to several sketches, which may live in the subfolders of one shared folder.
"""

import copy
import logging
import os
import sys
import weakref
from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any, Generic, TypeVar

from .._model.checks import as_integer
from .._model.options import Options
from .attributes import attributes_of, set_attributes

logger = logging.getLogger("concurrent_cms")

DEFAULT_MEMORY, _LEAST_MEMORY = 16 * 2**20, 64 * 1024

Handle = TypeVar("Handle")


def as_memory(value: object) -> int:
    return as_integer(value, "memory", _LEAST_MEMORY, sys.maxsize)


def subfolder(folder: str | None, name: str) -> str | None:
    """Return the `shared=` argument for the sketch called `name`, or None with no folder."""
    return folder and os.path.join(folder, name, "")


class FolderClaims(Generic[Handle]):
    """Warns when one process uses a folder with two different settings."""

    def __init__(self, settings_of: Callable[[Handle], tuple[float, Options]], advice: str) -> None:
        self._settings_of, self._advice = settings_of, advice
        self._by_folder = weakref.WeakValueDictionary[str, Handle]()

    def claim(self, folder: str, handle: Handle) -> None:
        folder = os.path.realpath(folder)
        other = self._by_folder.get(folder, handle)
        if self._comparable_settings(other) != self._comparable_settings(handle):
            logger.warning("%r and %r share the folder %r, %s", other, handle, folder, self._advice)
        self._by_folder[folder] = handle

    def _comparable_settings(self, handle: Handle) -> tuple[float, Options]:
        """Leave out the random seed, which differs if the folder was deleted and made again."""
        setting, options = self._settings_of(handle)
        return setting, replace(options, seed=0)


def deep_copy(handle: Handle, memo: dict[int, Any], own_attributes: Container[str]) -> Handle:
    """Return a handle to the same sketches, with deep copies of the user's attributes.

    Deep copies of the sketches themselves would be private, and so would count separately.
    """
    duplicate = memo[id(handle)] = copy.copy(handle)
    set_attributes(duplicate, copy.deepcopy(attributes_of(handle, own_attributes), memo))
    return duplicate
