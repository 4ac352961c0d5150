"""The read operations of a `RedisSketch`, which stand in for an engine's.

Each sums the local sketches of the ledger (see _ledger.py): the fleet's known counts, any parcel
that is being sent, and the fresh counts that were added since. None uses the network.
"""

import itertools
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from ..._api import questions
from ..._api.count_min_sketch import CountMinSketch
from ..._api.merging import merge_together
from ..._api.readable import engine_of
from ..._engines.protocol import Engine, now
from ..._model import decision
from ..._model.checks import MAX_TOTAL, as_count
from ..._model.options import Clock, Options
from ..._model.snapshot import Slice, Snapshot, Summary
from ..._runtime.background import notice_fork
from ._ledger import Ledger

T = TypeVar("T")
# The newest slice's tick, and a number for each slice, oldest first.
BySlice = tuple[int, list[int]]


class FleetOperations:
    name = "redis"

    def __init__(self, ledger: Ledger, try_add_fresh: Callable[[object, int, int], bool]) -> None:
        engine = engine_of(ledger.fresh)
        self.options, self.clock = engine.options, engine.clock
        self._max_count = engine.options.max_count
        self._ledger, self._fresh, self._try_add_fresh = ledger, ledger.fresh, try_add_fresh

    def read_each(self, read: Callable[[CountMinSketch], T]) -> list[T]:
        """Apply `read` to each of the ledger's sketches, the fresh one last.

        This is a seqlock read: it is retried if a sync moves counts between the sketches meanwhile.
        """
        notice_fork()
        while True:
            if (earlier := self._ledger.earlier()) is None:
                time.sleep(0.0001)
                continue
            results = [*map(read, earlier), read(self._fresh)]
            if self._ledger.earlier() is earlier:
                return results

    def count(self, key: object, /) -> int:
        return min(sum(self.read_each(lambda one: one.count(key))), self._max_count)

    def total(self) -> int:
        return min(sum(self.read_each(lambda one: one.total_count)), MAX_TOTAL)

    def summary(self, most_keys: int, /) -> Summary:
        if most_keys:
            return questions.frozen(self).summary(most_keys)
        totals, _, registers = zip(
            *self.read_each(lambda one: engine_of(one).summary(0)), strict=True
        )
        return Summary(min(sum(totals), MAX_TOTAL), [], bytes(map(max, *registers)))

    def newest_slices(self, how_many: int, /) -> Snapshot:
        if how_many:
            return questions.frozen(self).newest_slices(how_many)
        layers = self.read_each(lambda one: engine_of(one).newest_slices(0))
        tick, totals = self._sum(((one.tick, one.totals()) for one in layers), MAX_TOTAL)
        return Snapshot(self.options, tick, tuple(map(Slice, totals)))

    def blank(self, options: Options, clock: Clock | None, /) -> Engine:
        return engine_of(self._fresh).blank(options, clock)

    def copy_to(self, blank: Engine, drain: bool, /) -> None:
        assert not drain
        length = self.options.ring_length
        layers = self.read_each(lambda one: engine_of(one).newest_slices(length))
        if (undrained := self._ledger.undrained) is not None:
            layers.append(engine_of(undrained).newest_slices(length).only_candidates())
        merge_together(blank, layers)

    def _sum(self, readings: Iterable[BySlice], most: int = 0) -> BySlice:
        """Add readings slice by slice, aligned by tick, and saturate at `most` or `max_count`."""
        readings = list(readings)
        newest = max(tick for tick, _ in readings)  # the window may rotate between readings
        aligned = (estimates[newest - tick :] for tick, estimates in readings)
        columns = itertools.zip_longest(*aligned, fillvalue=0)
        return newest, [min(sum(column), most or self._max_count) for column in columns]

    def history(self, key: object, /) -> BySlice:
        return self._sum(self.read_each(lambda one: engine_of(one).history(key)))

    def outlook(self, key: object, /) -> BySlice:
        return self._sum(self.read_each(lambda one: engine_of(one).outlook(key)))

    def count_many(self, keys: memoryview) -> list[int]:
        return list(map(sum, zip(*self.read_each(lambda one: one.count_many(keys)), strict=True)))

    def hit(
        self, key: object, cost: int, limit: int, charge: bool, strict: bool, /
    ) -> decision.Decision:
        cost = as_count(cost, "cost")
        while True:
            # Read the fresh estimate before the history. A concurrent hit then either shows in the
            # history, or uses up some of the room that `_try_add_fresh` is given.
            readings = self.read_each(
                lambda one: (one is self._fresh and one[key], engine_of(one).history(key))
            )
            tick, history = self._sum(history for _, history in readings)
            slice_time = self.options.slice_time_at(now(self))
            lead = decision.tolerance(slice_time)
            progress = slice_time + lead - tick
            made = decision.decide(
                history, progress, lead, self.options.slice_seconds, limit, cost, strict
            )
            room = limit - decision.spent(history, progress, cost, strict)
            if not (made and charge) or self._try_add_fresh(key, readings[-1][0] + room, cost):
                return made
