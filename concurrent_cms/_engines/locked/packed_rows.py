"""Tables of counters that size themselves. Nothing here locks."""

import itertools
from array import array
from collections.abc import Iterable, Iterator

from ..._model import packed
from ..._model.memory import used_pages
from ..._model.options import Options
from .hash import Place
from .rows import Table, Tables


class PackedTable(Table):
    def __init__(self, memory: memoryview, options: Options) -> None:
        super().__init__(memory, options)
        self._fold: packed.Fold = max if options.conservative else sum

    def _cells_and_places(self, place: Place) -> Iterator[tuple[int, int]]:
        digest, cells = place
        return zip(cells, packed.places(digest, len(cells)), strict=True)

    def estimate(self, place: Place) -> int:
        words = self._counters
        return min(packed.counter_at(words[cell], at) for cell, at in self._cells_and_places(place))

    def add(self, place: Place, count: int) -> int:
        words = self._counters
        for cell, at in self._cells_and_places(place):
            words[cell] = packed.raised(words[cell], at, count, self._fold)
        return self.estimate(place)

    def add_conservative(self, place: Place, count: int) -> int:
        words, target = self._counters, min(self.estimate(place) + count, packed.FULL)
        for cell, at in self._cells_and_places(place):
            if (short := target - packed.counter_at(words[cell], at)) > 0:
                words[cell] = packed.raised(words[cell], at, short, self._fold)
        return target

    def _sum(self, mine: int, theirs: int) -> int:
        return packed.merged(mine, theirs, self._fold)


class PackedTables(Tables):
    _TABLE = PackedTable

    def estimate(self, place: Place) -> int:
        """Words that have folded differently have no useful sum, so the estimates are added."""
        return min(sum(table.estimate(place) for table in self.each), packed.FULL)

    def outlook(self, place: Place, newest_first: Iterable[Table]) -> Iterator[int]:
        sums = itertools.accumulate(table.estimate(place) for table in newest_first)
        return (min(estimate, packed.FULL) for estimate in sums)

    def halve(self, newest_first: list[Table], round_up: list[bool]) -> None:
        for table, up in zip(newest_first, round_up, strict=True):
            for page in used_pages(memory := table.view()):
                words = memory[page].cast("Q")
                words[:] = array("Q", [word and packed.halved(word, up) for word in words])
