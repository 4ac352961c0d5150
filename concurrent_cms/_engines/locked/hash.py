"""Hashes keys for the Python engine: in C through `ctypes`, or in Python with no extension."""

import ctypes
import functools
import importlib
from collections.abc import Callable, Sequence

from ..._model.hashing import Hasher

# A key's digest, and its cell in each row. A cell is a counter's index in the flat table.
HashedKey = tuple[int, Sequence[int]]


try:
    _core = importlib.import_module("concurrent_cms._engines.native._core")
    # PyDLL keeps the GIL. Giving it up for so short a call would make threads queue for it.
    _locate_in_c = ctypes.PyDLL(str(_core.__file__)).cms_place_key
except (ImportError, OSError, AttributeError):
    ENGINE = "python"
else:
    ENGINE = "ctypes"
    _locate_in_c.argtypes = ctypes.py_object, ctypes.py_object
    _locate_in_c.restype = ctypes.py_object


def locator(hasher: Hasher, stride: int) -> Callable[[bytes], HashedKey]:
    """A function that hashes an encoded key, for a table whose rows are `stride` cells apart."""
    if ENGINE == "ctypes":
        # The first argument is plain bytes: every call would have to lock a shared `py_object`.
        return functools.partial(_locate_in_c, _core.make_locator(hasher, stride))

    def locate_in_python(key: bytes) -> HashedKey:
        digest, columns = hasher.locate(key)
        return digest, [row * stride + column for row, column in enumerate(columns)]

    return locate_in_python
