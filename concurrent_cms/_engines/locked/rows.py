"""Tables of saturating counters. Nothing here locks.

Each row is its own stripe of one flat buffer, padded to whole cache lines. A window's tables follow
one another in the same buffer, so a strided view of the buffer gives one cell of every table.
"""

import operator
from array import array
from collections.abc import Iterable, Iterator

from ..._model import tables
from ..._model.memory import CACHE_LINE, copy_used, is_zero, own_view, used_pages, zeroed
from ..._model.options import Options
from .hash import HashedKey


class Table:
    def __init__(self, memory: memoryview, options: Options) -> None:
        self._options, self._full = options, options.max_count
        # Threads may index this view, but must not slice or cast it: see `own_view`.
        self._counters = own_view(memory).cast(options.layout.typecode)
        self._stride = len(self._counters) // options.depth

    def view(self) -> memoryview:
        return own_view(self._counters).cast("B")

    def hashed_key(self, digest: int, columns: Iterable[int]) -> HashedKey:
        return digest, [row * self._stride + column for row, column in enumerate(columns)]

    def columns_of(self, hashed: HashedKey) -> tuple[int, ...]:
        return tuple(cell % self._stride for cell in hashed[1])

    def estimate(self, hashed: HashedKey) -> int:
        counters = self._counters
        return min([counters[cell] for cell in hashed[1]])

    def in_each_row(self, hashed: HashedKey) -> list[int]:
        return [self._counters[cell] for cell in hashed[1]]

    def add(self, hashed: HashedKey, count: int) -> int:
        counters, least = self._counters, self._full
        for cell in hashed[1]:
            raised = counters[cell] + count
            if raised < least:
                least = raised
            try:
                counters[cell] = raised
            except ValueError:
                counters[cell] = self._full
        return least

    def add_conservative(self, hashed: HashedKey, count: int) -> int:
        """Raise only the counters that would otherwise be below the key's new estimate."""
        counters, target = self._counters, min(self.estimate(hashed) + count, self._full)
        for cell in hashed[1]:
            if counters[cell] < target:
                counters[cell] = target
        return target

    def clear(self) -> None:
        for page in used_pages(memory := self.view()):
            memory[page] = bytes(page.stop - page.start)

    def merge(self, other: "Table") -> None:
        self._merge_range(self.view(), other.view())

    def export(self, dense: bool = False) -> memoryview:
        options, rows = self._options, self._rows(self.view())
        if options.version > 1 and not dense:
            counters = (
                counter
                for number, row in enumerate(rows)
                for counter in tables.above_zero(
                    row, options.layout.typecode, number * options.width
                )
            )
            if (sparse := tables.as_sparse(counters, options)) is not None:
                return sparse.toreadonly()
        table = zeroed(options.table_nbytes)
        for mine, theirs in zip(rows, self._rows(table), strict=True):
            copy_used(theirs, mine)
        return tables.little_endian(table, options.layout.typecode).toreadonly()

    def merge_exported(self, data: memoryview) -> None:
        options = self._options
        if tables.is_sparse(data, options):
            for number, counter in tables.counters_in(data, options):
                row, column = divmod(number, options.width)
                cell = row * self._stride + column
                self._counters[cell] = self._sum(self._counters[cell], counter)
        else:
            rows = self._rows(tables.little_endian(data, options.layout.typecode))
            for mine, theirs in zip(self._rows(self.view()), rows, strict=True):
                self._merge_range(mine, theirs)

    def _rows(self, table: memoryview) -> list[memoryview]:
        """The table's rows, without any padding."""
        starts = range(0, len(table), len(table) // self._options.depth)
        return [table[start : start + self._options.row_nbytes] for start in starts]

    def _sum(self, mine: int, theirs: int) -> int:
        return total if (total := mine + theirs) < self._full else self._full

    def _merge_range(self, into: memoryview, source: memoryview) -> None:
        code = self._options.layout.typecode
        for page in used_pages(source):
            mine, theirs = into[page], source[page]
            if is_zero(mine):
                mine[:] = theirs
            else:
                mine.cast(code)[:] = array(code, map(self._sum, mine.cast(code), theirs.cast(code)))


class Tables:
    """One table for each slice of the ring."""

    _TABLE = Table

    def __init__(self, options: Options) -> None:
        size = options.depth * -(-options.row_nbytes // CACHE_LINE) * CACHE_LINE
        memory = zeroed(size * options.ring_length)
        self.nbytes, self._options = len(memory), options
        self.each = [
            self._TABLE(memory[at : at + size], options) for at in range(0, len(memory), size)
        ]
        self._counters, self._full = memory.cast(options.layout.typecode), options.max_count
        self._table_length = len(self._counters) // options.ring_length
        self.stride = self._table_length // options.depth

    def estimate(self, hashed: HashedKey) -> int:
        """A key's estimate in the sum of all the tables."""
        counters, table_length = own_view(self._counters), self._table_length
        return min(self._full, *[sum(counters[cell::table_length]) for cell in hashed[1]])

    def outlook(self, hashed: HashedKey, newest_first: Iterable[Table]) -> Iterator[int]:
        """A key's estimate in the newest table, then in the newest two, and so on."""
        sums = [0] * self._options.depth
        for table in newest_first:
            sums = list(map(operator.add, sums, table.in_each_row(hashed)))
            yield min(*sums, self._full)

    def halve(self, newest_first: list[Table], round_up: list[bool]) -> None:
        """Fixed counters carry remainders to the next older table, so they ignore `round_up`."""
        code = self._options.layout.typecode
        carries: dict[int, bytes] = {}  # by page: a 0 or a 1 for each counter
        for table in newest_first:
            for page in used_pages(memory := table.view()):
                counters = memory[page].cast(code)
                carried = carries.get(page.start) or bytes(len(counters))
                sums = list(map(operator.add, counters, carried))
                counters[:] = array(code, [n // 2 for n in sums])
                if table is not newest_first[-1]:
                    carries[page.start] = bytes([n % 2 for n in sums])
