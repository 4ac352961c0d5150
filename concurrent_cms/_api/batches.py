"""`add_many` and `count_many` for both engines: turning any accepted input into batches of keys.

A list, tuple, mapping, array or column is encoded whole before any key is counted, so a bad item
adds nothing. Any other iterable is streamed, so the items before a bad one are counted.
"""

import itertools
import sys
from array import array
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

from .._engines.protocol import Batch, Engine
from .._model.checks import as_count, wrong_type
from .._model.errors import SketchError
from .._model.memory import own_view
from . import columns

# The most keys in one call to the engine. Other threads and signal handlers run between calls.
KEYS_AT_A_TIME = 8192

# Iterators over these collections never block, so their keys can be batched. Any other iterator may
# block for ever, and a key held back for a batch would be invisible meanwhile, and then be counted
# at too late a time.
_IN_MEMORY: list[Iterable[object]] = [[], (), range(0), set(), {}, {}.values(), deque()]
_NON_BLOCKING_ITERATORS = tuple(type(iter(keys)) for keys in _IN_MEMORY)

_PLAIN_MAPPINGS = dict, Counter, defaultdict, MappingProxyType
_DICT_VIEWS: tuple[type[Any], ...] = type({}.keys()), type({}.values()), type({}.items())

_END = object()


def add_many(engine: Engine, keys: Any, counts: Any, also: Engine | None = None) -> None:
    """Add the keys to `engine`, and to `also` if given. Iterators are consumed only once."""
    if also is not None and isinstance(keys, list):
        keys = tuple(keys)  # the list is read twice, and another thread may change it
    if _is_mapping(keys):
        if counts is not None:
            raise TypeError("counts must be None when keys is a mapping, which has its own")
        items = (keys.copy() if type(keys) is OrderedDict else keys).items()
        pairs = dict(_copy_if_needed(items))  # one copy, so that keys and counts match
        keys, counts = list(pairs), list(pairs.values())
    _check_collection(keys, "keys")
    if counts is not None:
        _check_collection(counts, "counts")
        if _is_mapping(counts):
            raise wrong_type("counts", "in the order of the keys", counts)
    integers = _integer_view(keys)
    batch = _gather_whole(engine, keys) if integers is None else engine.new_batch(integers)
    if batch is None:
        _stream(engine, iter(_copy_if_needed(keys)), counts, also)
        return
    amounts = None if counts is None else _all_counts(counts, len(batch))
    batch.add(amounts)
    if also is not None:
        add_many(also, keys, amounts)


def count_many(engine: Engine, keys: Any) -> "list[int] | array[int]":
    _check_collection(keys, "keys")
    integers = _integer_view(keys)
    batch = _gather_whole(engine, keys) if integers is None else engine.new_batch(integers)
    if batch is None:
        batch = _gather(engine, _copy_if_needed(keys))
    estimates = array("Q", [0]) * len(batch)
    batch.count(estimates)
    return estimates.tolist() if integers is None else estimates


def _check_collection(items: object, name: str) -> None:
    if isinstance(items, str | bytes | bytearray):
        raise wrong_type(name, "a collection (put a single one in a list)", items)
    if columns.is_table(items):  # iterating over a pandas table would give its column names
        raise TypeError(
            f'{name} must be one column, such as table["user"], and not a {type(items).__name__}; '
            'to count its rows, pass zip(table["user"], table["path"])'
        )
    if not hasattr(items, "__getitem__") and not getattr(type(items), "__iter__", None):
        raise wrong_type(name, "iterable", items)


def _is_mapping(items: object) -> bool:
    # `isinstance` with an abstract class takes a lock that all threads share, so it comes last.
    return isinstance(items, dict) or (hasattr(items, "items") and isinstance(items, Mapping))


def _copy_if_needed(keys: Any) -> Any:
    """Atomically copy a deque, set, mapping or dict view, which another thread may be changing."""
    if type(keys) in (deque, OrderedDict):
        return keys.copy()
    if isinstance(keys, _DICT_VIEWS) or type(keys) is set:
        return list(keys)
    return list(keys.keys()) if type(keys) in _PLAIN_MAPPINGS else keys


def _is_array(items: object) -> bool:
    return isinstance(items, array | memoryview) or hasattr(items, "__array_interface__")


def _integer_view(items: Any) -> memoryview | None:
    """Return an integer buffer as a contiguous view in native byte order, and None for the rest."""
    if isinstance(items, list | tuple) or hasattr(items, "mask"):  # a buffer ignores NumPy's masks
        return None
    try:
        view = own_view(items)
    except (TypeError, ValueError):
        return None
    if view.ndim != 1:
        raise TypeError(f"an array must have one dimension, not {view.ndim}")
    order, code = view.format[:-1], view.format[-1]
    if order not in ("", "@", "=", "<", ">", "!") or code not in "bhilqnBHILQN":
        return None
    unsigned = {1: "B", 2: "H", 4: "I", 8: "Q"}[view.itemsize]
    native: Any = unsigned if code.isupper() else unsigned.lower()
    swapped = order in ((">", "!") if sys.byteorder == "little" else ("<",))
    if view.c_contiguous and len(view) and not swapped:
        return view.cast("B").cast(native)
    copied = array(native, view.tobytes())
    if swapped:
        copied.byteswap()
    return memoryview(copied)


def _gather_whole(engine: Engine, keys: Any) -> Batch | None:
    """Encode a whole list, tuple, column or array into a batch. Return None for other iterables."""
    if isinstance(keys, list | tuple):
        return _gather(engine, keys)
    if (chunks := columns.chunks_of(keys)) is None:
        return _gather(engine, keys) if _is_array(keys) else None
    batch = engine.new_batch(None)
    for chunk in chunks:
        batch.take_chunk(chunk)
    return batch


def _gather(engine: Engine, keys: Iterable[object]) -> Batch:
    source: Any = keys if type(keys) in (list, tuple) else iter(keys)
    batch = engine.new_batch(None)
    while batch.take(source, KEYS_AT_A_TIME):
        pass
    return batch


def _all_counts(counts: Iterable[Any], length: int) -> memoryview:
    integers = _integer_view(counts)
    if integers is None:
        # One extra item is enough to show a mismatch, and an endless iterator must not hang the
        # call.
        integers = _as_counts(itertools.islice(columns.values_of(counts), length + 1))
    if len(integers) != length:
        found = "more" if len(integers) > length else len(integers)
        raise SketchError(f"counts must have one item for each of the {length} keys, not {found}")
    return integers


def _as_counts(items: Iterator[Any]) -> memoryview:
    counts = array("Q")
    while some := list(itertools.islice(items, KEYS_AT_A_TIME)):
        try:
            counts += array("Q", some)
        except (TypeError, OverflowError):
            counts.extend(map(as_count, some))
    return memoryview(counts)


def _stream(
    engine: Engine, keys: Iterator[object], counts: Iterable[Any] | None, also: Engine | None
) -> None:
    pairs = None if counts is None else _paired(keys, columns.values_of(counts))
    if pairs is None and also is not None:
        pairs = zip(keys, itertools.repeat(1))
    added, more = 0, True
    try:
        for key, count in pairs or ():
            engine.add(key, count)
            added += 1
            if also is not None:
                also.increment(key, count)
        while more and pairs is None:
            batch = engine.new_batch(None)
            try:
                more = _add_some(batch, keys)
            finally:
                added += len(batch)
    except Exception as error:
        _report_items_added(error, added)
        raise


def _add_some(batch: Batch, keys: Iterator[object]) -> bool:
    """Add up to `KEYS_AT_A_TIME` keys. Return False if the keys ran out."""
    if type(keys) not in _NON_BLOCKING_ITERATORS:
        return batch.stream(keys, KEYS_AT_A_TIME)
    try:
        return batch.take(keys, KEYS_AT_A_TIME)
    finally:
        batch.add(None)


def _paired(keys: Iterator[object], counts: Iterator[Any]) -> Iterator[tuple[object, Any]]:
    for key in keys:
        count = next(counts, _END)
        if count is _END:
            raise SketchError("counts must have one item for each key, but ran out first")
        yield key, count
    if next(counts, _END) is not _END:
        raise SketchError("counts must have one item for each key, but the keys ran out first")


def _report_items_added(error: Exception, added: int) -> None:
    note = f"add_many had added {added} item{'' if added == 1 else 's'} before this"
    if type(error) in (TypeError, SketchError) and len(error.args) == 1:
        error.args = (f"{error}; {note}",)
    else:
        error.add_note(note)
