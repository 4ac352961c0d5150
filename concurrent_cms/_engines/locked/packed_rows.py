"""Tables for `counter_bits="auto"`. Nothing here locks.

Each cell is a 64-bit word of small counters, and a key has a *place* in the word that selects one
of them. _model/packed.py has the arithmetic.
"""

import itertools
from array import array
from collections.abc import Iterable, Iterator

from ..._model import packed
from ..._model.memory import used_pages
from ..._model.options import Options
from .hash import HashedKey
from .rows import Table, Tables


class PackedTable(Table):
    def __init__(self, memory: memoryview, options: Options) -> None:
        super().__init__(memory, options)
        self._fold: packed.Fold = max if options.conservative else sum

    def _cells_and_places(self, hashed: HashedKey) -> Iterator[tuple[int, int]]:
        digest, cells = hashed
        return zip(cells, packed.places(digest, len(cells)), strict=True)

    def estimate(self, hashed: HashedKey) -> int:
        words = self._counters
        return min(
            packed.counter_at(words[cell], place) for cell, place in self._cells_and_places(hashed)
        )

    def add(self, hashed: HashedKey, count: int) -> int:
        words = self._counters
        for cell, place in self._cells_and_places(hashed):
            words[cell] = packed.raised(words[cell], place, count, self._fold)
        return self.estimate(hashed)

    def add_conservative(self, hashed: HashedKey, count: int) -> int:
        words, target = self._counters, min(self.estimate(hashed) + count, packed.FULL)
        for cell, place in self._cells_and_places(hashed):
            if (shortfall := target - packed.counter_at(words[cell], place)) > 0:
                words[cell] = packed.raised(words[cell], place, shortfall, self._fold)
        return target

    def _sum(self, mine: int, theirs: int) -> int:
        return packed.merged(mine, theirs, self._fold)


class PackedTables(Tables):
    _TABLE = PackedTable

    def estimate(self, hashed: HashedKey) -> int:
        """Words with counters of different widths cannot be summed, so add up the estimates."""
        return min(sum(table.estimate(hashed) for table in self.each), packed.FULL)

    def outlook(self, hashed: HashedKey, newest_first: Iterable[Table]) -> Iterator[int]:
        sums = itertools.accumulate(table.estimate(hashed) for table in newest_first)
        return (min(estimate, packed.FULL) for estimate in sums)

    def halve(self, newest_first: list[Table], round_up: list[bool]) -> None:
        for table, up in zip(newest_first, round_up, strict=True):
            for page in used_pages(memory := table.view()):
                words = memory[page].cast("Q")
                words[:] = array("Q", [word and packed.halved(word, up) for word in words])
