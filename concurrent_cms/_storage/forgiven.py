"""The memory for a limiter's table of what it has forgiven: see docs/format.md."""

import struct

from .._model.memory import zeroed
from . import files

_MAGIC, _VERSION = b"\x89CMF\r\n\x1a\n", 1
_HEAD_SIZE, _ENTRY_SIZE = 64, 16


def table_for(sketch_path: str | None, length: int) -> memoryview:
    """For a shared sketch it is a file of its own, so that earlier releases need not know of it."""
    size = _HEAD_SIZE + _ENTRY_SIZE * length
    if sketch_path is None:
        return zeroed(size)
    signature = _MAGIC + struct.pack("<II", _VERSION, length)
    what = "a limiter's table of refunds; once no worker has it open, it can be deleted"
    return memoryview(files.map_like(f"{sketch_path}.forgiven", sketch_path, signature, size, what))
