"""The keys of one slice that may be among its heaviest.

A key becomes a candidate when an add lifts its estimate above the floor. When there is no room
left, the heavier half stays, by its estimates at that moment, and the lightest of those sets the
new floor. So a key that is not a candidate has a true count no higher than the floor, and at least
`keep` candidates have estimates no lower.
"""

import heapq
from collections.abc import Iterable

from ..._model import candidates
from ..._model.candidates import Candidate
from ..._model.options import Options
from .rows import Table


class TopKeys:
    def __init__(self, table: Table, options: Options) -> None:
        self._table, self._keep, self._depth = table, options.keep, options.depth
        self.floor = 0
        self.by_digest: dict[int, Candidate] = {}  # oldest first

    def admit(self, candidate: Candidate) -> None:
        if candidate.digest not in self.by_digest:
            if len(self.by_digest) >= 2 * self._keep:
                self._prune()
            self.by_digest[candidate.digest] = candidate

    def _prune(self) -> None:
        table = self._table
        estimates = {
            digest: table.estimate(table.place_of(candidate))
            for digest, candidate in self.by_digest.items()
        }
        heaviest = heapq.nlargest(self._keep, estimates, key=estimates.__getitem__)  # stable
        self.floor = estimates[heaviest[-1]]
        for digest in estimates.keys() - heaviest:
            del self.by_digest[digest]

    def merge(self, other: "TopKeys") -> None:
        self._take_in(other.floor, other.by_digest.values())

    def export(self) -> memoryview:
        return memoryview(candidates.export(self.floor, self.by_digest.values(), self._depth))

    def merge_exported(self, data: memoryview) -> None:
        self._take_in(*candidates.from_exported(data, self._depth))

    def _take_in(self, floor: int, others: Iterable[Candidate]) -> None:
        for candidate in others:
            self.admit(candidate)
        self.floor = max(self.floor, floor)

    def clear(self) -> None:
        self.floor = 0
        self.by_digest.clear()
