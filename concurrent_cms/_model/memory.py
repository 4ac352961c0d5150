"""Zeroed memory whose pages cost nothing until they are written, and safe views of memory."""

import pickle
import sys
from collections.abc import Iterator
from typing import Any

from .._system import process

CACHE_LINE = 64
_PAGE = 4096
_SMALL = 4 << 20
_ZEROS = bytes(_PAGE)


def zeroed(nbytes: int, *, to_fill: bool = False) -> memoryview:
    """With `to_fill`, a small block is faulted in at once, and not page by page under a lock."""
    try:
        return memoryview(process.private_memory(nbytes, populate=to_fill and nbytes <= _SMALL))
    except (OSError, OverflowError):
        raise MemoryError(f"cannot allocate {nbytes:,} bytes for a sketch") from None


def own_view(memory: Any) -> memoryview:
    """A view that this thread may slice or cast, while other threads use `memory` too.

    A view and all the views made from it share an export count that is not atomic. With no GIL the
    count can reach zero early, which releases them all for good. So no view that outlives a call is
    ever sliced, cast or given to `memoryview`. A view made through a `PickleBuffer` has a count of
    its own. That is not done before 3.13, where there is always a GIL, and where the garbage
    collector can crash on such a view.
    """
    if type(memory) is memoryview and sys.version_info >= (3, 13):
        return memoryview(pickle.PickleBuffer(memory))
    return memoryview(memory)


def used_pages(memory: memoryview) -> Iterator[slice]:
    """The pages of `memory` that are not all zeros. Skipping the others leaves them uncommitted."""
    for start in range(0, len(memory), _PAGE):
        page = slice(start, min(start + _PAGE, len(memory)))
        if not _ZEROS.startswith(memory[page]):
            yield page


def is_zero(memory: memoryview) -> bool:
    return not any(used_pages(memory))


def copy_used(into: memoryview, source: memoryview) -> None:
    """Copy into memory that is all zeros."""
    for page in used_pages(source):
        into[page] = source[page]
