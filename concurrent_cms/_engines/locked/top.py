"""The candidates of one slice: the keys that may be among its heaviest.

A key becomes a candidate when an add lifts its estimate above the slice's *floor*. When there is no
room left, the candidates are pruned: the heavier half stays, by the estimates at that moment, and
the lightest survivor sets the new floor. So a key that is not a candidate has a true count no
higher than the floor, and at least `top` candidates have estimates no lower. (A merge weakens the
first bound to the sum of the two floors.) native/core/slices/top.h compares this with Space-Saving.

In a window, a steady key can be the heaviest overall without being heavy in any one slice. So the
estimate over the whole window is a second measure, with a floor of its own, and each measure picks
half of the survivors.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from ..._model import candidates
from ..._model.candidates import Candidate
from ..._model.options import Options
from .hash import HashedKey
from .rows import Table, Tables


class TopKeys:
    def __init__(self, table: Table, tables: Tables, options: Options) -> None:
        self._table, self._keep, self._depth = table, options.keep, options.depth
        self._window = tables if options.slices else None
        self.floor = self._window_floor = 0
        self.by_digest: dict[int, Candidate] = {}  # oldest first

    def wants(self, digest: int, in_slice: int, in_window: int) -> bool:
        leads_window = self._window is not None and in_window > self._window_floor
        return (in_slice > self.floor or leads_window) and digest not in self.by_digest

    def admit(self, candidate: Candidate) -> None:
        if candidate.digest not in self.by_digest:
            if len(self.by_digest) >= 2 * self._keep:
                self._prune()
            self.by_digest[candidate.digest] = candidate

    def _prune(self) -> None:
        each = self._keep if self._window is None else self._keep // 2
        staying, self.floor = _heaviest(self.in_slice(), each)
        if self._window is not None:
            leaders, self._window_floor = _heaviest(self._estimates(self._window.estimate), each)
            staying += leaders
        for digest in self.by_digest.keys() - staying:
            del self.by_digest[digest]

    def in_slice(self) -> dict[int, int]:
        return self._estimates(self._table.estimate)

    def _estimates(self, estimate: Callable[[HashedKey], int]) -> dict[int, int]:
        hashed_key = self._table.hashed_key
        return {
            digest: estimate(hashed_key(digest, one.columns))
            for digest, one in self.by_digest.items()
        }

    def halve(self) -> None:
        self.floor //= 2
        self._window_floor //= 2

    def merge(self, other: "TopKeys") -> None:
        self._merge_candidates(other.floor, other.by_digest.values())

    def export(self) -> memoryview:
        return memoryview(candidates.export(self.floor, self.by_digest.values(), self._depth))

    def merge_exported(self, data: memoryview) -> None:
        self._merge_candidates(*candidates.from_exported(data, self._depth))

    def _merge_candidates(self, floor: int, others: Iterable[Candidate]) -> None:
        for candidate in others:
            self.admit(candidate)
        self.floor = max(self.floor, floor)

    def clear(self) -> None:
        self.floor = self._window_floor = 0
        self.by_digest.clear()


def _heaviest(weights: Mapping[int, int], most: int) -> tuple[list[int], int]:
    """The `most` heaviest digests, and the least of their weights. Ties go to the earlier."""
    digests = heapq.nlargest(most, weights, key=weights.__getitem__)
    return digests, weights[digests[-1]] if digests else 0


def shortlist(ring: list[TopKeys], options: Options) -> list[Candidate]:
    """The candidates that are worth estimating over the whole ring, each as first recorded.

    With "auto" counters such an estimate reads every slice, so making one for every slice's
    candidates would be quadratic in the number of slices. The shortlist is then the candidates of
    the newest two slices, those with the most weight in the slices that list them, and those that
    the most slices list. With fixed counters it is every candidate.
    """
    first: dict[int, Candidate] = {}
    for top_keys in ring:
        for digest, candidate in top_keys.by_digest.items():
            first.setdefault(digest, candidate)
    if options.layout.can_be_summed or len(ring) <= 2:
        return list(first.values())
    weights, appearances = Counter[int](), Counter[int]()
    for top_keys in ring:
        for digest, estimate in top_keys.in_slice().items():
            weights[digest] = min(weights[digest] + estimate, options.max_count)
            appearances[digest] += 1
    chosen = {*ring[-1].by_digest, *ring[-2].by_digest}
    chosen.update(*(_heaviest(measure, options.keep)[0] for measure in (weights, appearances)))
    return [first[digest] for digest in chosen]
