"""Zeroed memory whose pages cost nothing until they are written, and safe views of memory."""

import mmap
import pickle
import sys
from collections.abc import Iterator
from typing import Any

CACHE_LINE = 64
_PAGE = 4096
_SMALL = 4 << 20
_MADV_WIPEONFORK = 18  # native/binding/assumptions.c asserts this
_ZEROS = bytes(_PAGE)
# The default is a shared mapping, which a forked child would count into.
_PRIVATE = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}


def zeroed(nbytes: int, *, to_fill: bool = False) -> memoryview:
    """With `to_fill`, a small block gets its pages now, and not one by one under a lock."""
    options = _PRIVATE
    if to_fill and nbytes <= _SMALL and hasattr(mmap, "MAP_POPULATE"):
        options = {"flags": mmap.MAP_PRIVATE | mmap.MAP_POPULATE}
    try:
        return memoryview(mmap.mmap(-1, nbytes, **options))
    except (OSError, OverflowError):
        raise MemoryError(f"cannot allocate {nbytes:,} bytes for a sketch") from None


def own_view(memory: Any) -> memoryview:
    """A view that this thread may slice or cast, while others have `memory` too.

    A view and all that are made from it share a count that is not atomic. With no GIL it can reach
    zero early, which releases them all for good. So no view that outlives a call is ever sliced,
    cast or given to `memoryview`. Through a `PickleBuffer`, the new one has a count of its own.
    Before 3.13 there is always a GIL, and the garbage collector can crash on such a view.
    """
    if type(memory) is memoryview and sys.version_info >= (3, 13):
        return memoryview(pickle.PickleBuffer(memory))
    return memoryview(memory)


def flag_that_a_fork_clears() -> tuple[memoryview, bool]:
    """A byte that is 1 here and 0 in a forked child, and True. Or, if it cannot be, 0 and False."""
    flag = mmap.mmap(-1, 1, **_PRIVATE)
    # An emulator may accept any advice and follow none, so it is offered some nonsense first.
    if sys.platform == "linux" and not _accepts(flag, -1):
        flag[0] = _accepts(flag, _MADV_WIPEONFORK)
    return memoryview(flag), bool(flag[0])  # an `mmap` takes a lock for each read


def _accepts(memory: mmap.mmap, advice: int) -> bool:
    try:
        memory.madvise(advice)
    except OSError:
        return False
    return True


def used_pages(memory: memoryview) -> Iterator[slice]:
    """The runs of `memory` that are not all zeros. Work that skips the rest never commits it."""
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
