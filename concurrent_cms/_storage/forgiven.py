"""Memory for a limiter's table of forgiven (refunded or cleared) counts: see docs/format.md."""

import struct

from .._model.memory import zeroed
from . import files

_MAGIC, _VERSION = b"\x89CMF\r\n\x1a\n", 1
_HEAD_SIZE, _ENTRY_SIZE = 64, 16


def table_for(sketch_path: str | None, length: int) -> memoryview:
    """Return a table of `length` entries, in private memory if `sketch_path` is None.

    A shared sketch's table is a separate file, so that releases without refunds can ignore it.
    """
    size = _HEAD_SIZE + _ENTRY_SIZE * length
    if sketch_path is None:
        return zeroed(size)
    signature = _MAGIC + struct.pack("<II", _VERSION, length)
    what = "a limiter's table of refunds; once no worker has it open, it can be deleted"
    return memoryview(files.map_like(f"{sketch_path}.forgiven", sketch_path, signature, size, what))
