"""A slice's counters in their exported form.

A *dense* table is little-endian counters, row after row, with no padding. Format version 2 has a
*sparse* form too, which an engine exports whenever it is shorter: for each counter above 0, two
little-endian 64-bit words. They are how far its index is past the one before, and its value. An
index is `(row * width + column) * places + place`.
"""

import itertools
import math
import sys
from array import array
from collections.abc import Iterable, Iterator

from .layouts import Typecode
from .memory import used_pages
from .options import Options

ENTRY_SIZE = 16


def little_endian(data: memoryview, typecode: Typecode) -> memoryview:
    """Convert from the machine's byte order to little-endian, or back."""
    if sys.byteorder == "little":
        return data
    numbers = array(typecode, bytes(data))
    numbers.byteswap()
    return memoryview(numbers).cast("B")


def is_sparse(table: memoryview, options: Options) -> bool:
    return len(table) < options.table_nbytes


def above_zero(memory: memoryview, typecode: Typecode, first: int = 0) -> Iterator[tuple[int, int]]:
    """The number, from `first`, and the value of each counter above 0, in native byte order."""
    for page in used_pages(memory):
        counters = memory[page].cast(typecode)
        numbered = enumerate(counters, first + page.start // counters.itemsize)
        yield from itertools.compress(numbered, counters)


def as_sparse(counters: Iterable[tuple[int, int]], options: Options) -> memoryview | None:
    """The sparse form of these numbered counters, or None if it would not be the shorter form."""
    entries, last, layout = array("Q"), 0, options.layout
    for number, counter in counters:
        for place, value in layout.split(counter):
            index = number * layout.places + place
            entries.extend((index - last, value))
            last = index
        if len(entries) * entries.itemsize >= options.table_nbytes:
            return None
    return little_endian(memoryview(entries).cast("B"), "Q")


def counters_in(table: memoryview, options: Options) -> Iterable[tuple[int, int]]:
    """The number and value of each counter above 0. With "auto", a whole word is one counter."""
    layout = options.layout
    if not is_sparse(table, options):
        return above_zero(little_endian(table, layout.typecode), layout.typecode)
    entries, found = little_endian(table, "Q").cast("Q"), dict[int, int]()
    for index, value in zip(itertools.accumulate(entries[::2]), entries[1::2], strict=True):
        number, place = divmod(index, layout.places)
        found[number] = found.get(number, 0) | layout.join(place, value)
    return found.items()


def false_positive_rate(tables: list[memoryview], options: Options) -> float:
    """The chance that a new key finds a count in every row of the tables' sum."""
    if options.version == 1:
        return math.prod(
            _filled_columns([table[at : at + options.row_nbytes] for table in tables], options)
            / options.width
            for at in range(0, options.table_nbytes, options.row_nbytes)
        )
    in_any_table, in_each_table = dict[int, int](), 0.0
    for table in tables:
        filled = {
            number: options.layout.filled_places(counter)
            for number, counter in counters_in(table, options)
        }
        in_each_table += (1 - in_each_table) * _chance_in_every_row(filled, options)
        in_any_table |= {n: places | in_any_table.get(n, 0) for n, places in filled.items()}
    in_the_sum = _chance_in_every_row(in_any_table, options)
    # With "auto", a false positive needs a count in every row of a single slice. `in_the_sum` is
    # exact if the slices hold the same keys, and `in_each_table` if they hold different keys. In
    # between, both are too high.
    return in_the_sum if options.layout.can_be_summed else min(in_the_sum, in_each_table)


def _chance_in_every_row(filled: dict[int, int], options: Options) -> float:
    by_row = [0] * options.depth
    for number, places in filled.items():
        by_row[number // options.width] += places.bit_count()
    return math.prod(count / (options.width * options.layout.places) for count in by_row)


def _filled_columns(rows: list[memoryview], options: Options) -> int:
    filled = 0
    for start, stop in {(page.start, page.stop) for row in rows for page in used_pages(row)}:
        union = 0
        for counters in rows:
            union |= int.from_bytes(counters[start:stop])
        cells = array(options.layout.typecode, union.to_bytes(stop - start))
        filled += len(cells) - cells.count(0)
    return filled
