"""The answers that a `RedisSketch` gives from its ledger. Nothing here touches the network."""

import functools
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ..._api import internal
from ..._api.count_min_sketch import CountMinSketch
from ..._api.overridable import overridable_property
from ..._model import distinct
from ..._model.checks import MAX_TOTAL, as_count
from ..._model.errors import SketchError
from ..._runtime.background import notice_fork
from ._ledger import Ledger
from ._steps import FleetSteps

T = TypeVar("T")


class LocalCounts(internal.HasWindowSteps, ABC):
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._fresh = ledger, ledger.fresh
        self._max_count = ledger.fresh.max_count
        self._closed = False
        self._cms_steps = FleetSteps(ledger.fresh, self._read_each, self._try_add_fresh)

    @abstractmethod
    def sync(self) -> None: ...

    def _read_each(self, read: Callable[[CountMinSketch], T]) -> list[T]:
        """From each sketch that makes up an answer, the fresh one last, and all at one moment."""
        notice_fork()
        while True:
            if (earlier := self._ledger.earlier()) is None:
                time.sleep(0.0001)
                continue
            results = [*map(read, earlier), read(self._fresh)]
            if self._ledger.earlier() is earlier:
                return results

    def _before_adding(self) -> None:
        if self._closed:
            raise SketchError("the RedisSketch is closed")
        notice_fork()

    def _after_adding(self) -> None:
        if self._closed:  # meanwhile, so its last sync may have missed these counts
            self.sync()

    def add(self, key: object, count: int = 1) -> int:
        """Add `count` to a key and return its new estimate. It does not wait for Redis."""
        self._before_adding()
        earlier = self._ledger.earlier()
        estimate = self._fresh.add(key, count)
        for layer in earlier or ():
            estimate += layer.count(key)
        self._after_adding()
        if earlier is None or self._ledger.earlier() is not earlier:
            return self.count(key)
        return estimate if estimate < self._max_count else self._max_count

    def increment(self, key: object, count: int = 1) -> None:
        """`add` without the answer, which is faster."""
        self._before_adding()
        self._fresh.increment(key, count)
        self._after_adding()

    def try_add(self, key: object, limit: int, count: int = 1) -> bool:
        """Add only if the estimate would stay within `limit`, as far as is known here."""
        self._before_adding()
        limit, count = as_count(limit, "limit"), as_count(count)
        *earlier, fresh = self._read_each(lambda one: one.count(key))
        room = limit - sum(earlier)
        return fresh + count <= room and self._try_add_fresh(key, room, count)

    def _try_add_fresh(self, key: object, limit: int, count: int) -> bool:
        self._before_adding()
        added = self._fresh.try_add(key, limit, count)
        self._after_adding()
        return added

    def add_many(
        self, keys: Iterable[Any] | Mapping[Any, int], counts: Iterable[int] | None = None
    ) -> None:
        """Add the keys of an iterable, a mapping, an array or a column, as a sketch does."""
        self._before_adding()
        try:
            self._fresh.add_many(keys, counts)
        finally:
            self._after_adding()

    def count(self, key: object) -> int:
        """Estimate how often the fleet has added a key."""
        return min(sum(self._read_each(lambda one: one.count(key))), self._max_count)

    __getitem__ = count
    __iter__ = None

    def __contains__(self, key: object) -> bool:
        return self.count(key) > 0

    def rate(self, key: object) -> float:
        """Events a second: the key's count over the time that the window now covers."""
        return sum(self._read_each(lambda one: one.rate(key)))

    def history(self, key: object) -> list[int]:
        """The key's estimate in each of a window's `slices + 1` slices, oldest first."""
        if self.window is None:
            return self._fresh.history(key)  # which says why not
        return self._cms_steps.history(key)[1]

    @overridable_property
    def distinct_count(self) -> int:
        """How many different keys were counted, to about 1.6%. It needs `distinct=True`."""
        if not self._fresh.distinct:
            return self._fresh.distinct_count  # which says why not
        summaries = self._read_each(lambda one: internal.summary_of(one, 0))
        return distinct.estimate(bytes(map(max, *(summary.registers for summary in summaries))))

    def top(self, n: int | None = None) -> list[tuple[Any, int]]:
        """The fleet's heaviest keys and their estimates, largest first. It needs `top=k`."""
        return self.copy().top(n)

    def copy(self) -> CountMinSketch:
        """All that is known here, as an ordinary sketch."""
        return functools.reduce(operator.iadd, self._read_each(CountMinSketch.copy))

    @property
    def total_count(self) -> int:
        """The sum of all the fleet's counts."""
        return min(sum(self._read_each(lambda one: one.total_count)), MAX_TOTAL)

    @property
    def error_bound(self) -> float:
        """How far too high an estimate can be, but for a `delta` chance."""
        return self._fresh.epsilon * self.total_count

    @property
    def max_count(self) -> int:
        """The highest estimate. A counter that reaches it stays there, and does not wrap round."""
        return self._max_count

    @property
    def window(self) -> float | None:
        """How many seconds back the counts go, or None if they are kept for good."""
        return self._fresh.window

    @property
    def slices(self) -> int | None:
        """How many slices make up the window, if there is one."""
        return self._fresh.slices
