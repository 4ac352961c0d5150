"""A `RedisSketch`'s window, slice by slice, for `history` and for rate limits."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ..._api import internal
from ..._api.count_min_sketch import CountMinSketch
from ..._model import decision
from ..._model.checks import as_count

BySlice = tuple[int, list[int]]


class FleetSteps:
    """`read_each` calls a function on each sketch that makes up an answer, the fresh one last."""

    def __init__(
        self,
        fresh: CountMinSketch,
        read_each: Callable[[Callable[[CountMinSketch], Any]], list[Any]],
        try_add_fresh: Callable[[object, int, int], bool],
    ) -> None:
        steps = internal.steps_of(fresh)
        self.options, self.clock = steps.options, steps.clock
        self._fresh, self._read_each, self._try_add_fresh = fresh, read_each, try_add_fresh

    def _sum(self, readings: Iterable[BySlice]) -> BySlice:
        readings = list(readings)
        newest = max(tick for tick, _ in readings)  # a slice may have ended between them
        aligned = (estimates[newest - tick :] for tick, estimates in readings)
        columns = itertools.zip_longest(*aligned, fillvalue=0)
        return newest, [min(sum(column), self.options.max_count) for column in columns]

    def history(self, key: object, /) -> BySlice:
        return self._sum(self._read_each(lambda one: internal.steps_of(one).history(key)))

    def outlook(self, key: object, /) -> BySlice:
        return self._sum(self._read_each(lambda one: internal.steps_of(one).outlook(key)))

    def count_many(self, keys: memoryview) -> list[int]:
        return list(map(sum, zip(*self._read_each(lambda one: one.count_many(keys)), strict=True)))

    def hit(
        self, key: object, cost: int, limit: int, charge: bool, strict: bool, /
    ) -> decision.Decision:
        cost = as_count(cost, "cost")
        while True:
            # The estimate comes first, so that a hit which overlaps cannot be missed by both.
            readings = self._read_each(
                lambda one: (one is self._fresh and one[key], internal.steps_of(one).history(key))
            )
            tick, history = self._sum(history for _, history in readings)
            position = self.options.position_at(internal.now(self))
            lead = decision.tolerance(position)
            progress = position + lead - tick
            made = decision.decide(
                history, progress, lead, self.options.slice_seconds, limit, cost, strict
            )
            room = limit - decision.spent(history, progress, cost, strict)
            if not (made and charge) or self._try_add_fresh(key, readings[-1][0] + room, cost):
                return made
