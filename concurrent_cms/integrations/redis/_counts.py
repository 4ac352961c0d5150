"""The methods that add to a `RedisSketch`. They count into its local ledger, and not into Redis.

An add goes into the ledger's `fresh` sketch. Its estimate also includes the `earlier` sketches,
which hold the fleet's counts and any that are being sent: see _ledger.py.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from ..._api import batches
from ..._api.count_min_sketch import CountMinSketch
from ..._api.opening import like
from ..._api.readable import Readable, engine_of
from ..._engines.protocol import Engine
from ..._model.checks import as_count
from ..._model.errors import SketchError
from ..._runtime.background import notice_fork
from ._ledger import Ledger
from ._operations import FleetOperations


class LocalCounts(Readable):
    _cms_engine: FleetOperations

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._fresh, self._undrained = ledger, ledger.fresh, ledger.undrained
        self._max_count = ledger.fresh.max_count
        self._closed = False
        self._cms_engine = FleetOperations(ledger, self._try_add_fresh)

    @abstractmethod
    def sync(self) -> None: ...

    def _before_adding(self) -> None:
        if self._closed:
            raise SketchError("the RedisSketch is closed")
        notice_fork()

    def _after_adding(self) -> None:
        if self._closed:  # closed during this add, so the final sync may have missed it
            self.sync()

    def add(self, key: object, count: int = 1) -> int:
        """Add `count` to a key and return its new estimate. It does not wait for Redis."""
        self._before_adding()
        earlier = self._ledger.earlier()
        estimate = self._fresh.add(key, count)
        if self._undrained is not None:
            self._undrained.increment(key, count)
        for layer in earlier or ():
            estimate += layer.count(key)
        self._after_adding()
        # If a sync moved counts meanwhile, the sum may have missed them or counted them twice.
        if earlier is None or self._ledger.earlier() is not earlier:
            return self.count(key)
        return estimate if estimate < self._max_count else self._max_count

    def increment(self, key: object, count: int = 1) -> None:
        """`add` without the answer, which is faster."""
        self._before_adding()
        self._fresh.increment(key, count)
        if self._undrained is not None:
            self._undrained.increment(key, count)
        self._after_adding()

    def try_add(self, key: object, limit: int, count: int = 1) -> bool:
        """Add only if the estimate would stay within `limit`, as far as is known here."""
        self._before_adding()
        limit, count = as_count(limit, "limit"), as_count(count)
        *earlier, fresh = self._cms_engine.read_each(lambda one: one.count(key))
        room = limit - sum(earlier)
        return fresh + count <= room and self._try_add_fresh(key, room, count)

    def _try_add_fresh(self, key: object, limit: int, count: int) -> bool:
        self._before_adding()
        added = self._fresh.try_add(key, limit, count)
        if added and self._undrained is not None:
            self._undrained.increment(key, count)
        self._after_adding()
        return added

    def add_many(
        self, keys: Iterable[Any] | Mapping[Any, int], counts: Iterable[int] | None = None
    ) -> None:
        """Add the keys of an iterable, a mapping, an array or a column, as a sketch does."""
        self._before_adding()
        try:
            undrained = None if self._undrained is None else engine_of(self._undrained)
            batches.add_many(engine_of(self._fresh), keys, counts, undrained)
        finally:
            self._after_adding()

    def copy(self) -> CountMinSketch:
        """All that is known here, as an ordinary sketch."""
        engine = self._cms_engine
        engine.copy_to(blank := engine.blank(engine.options, engine.clock), False)
        return self._around_cms_engine(blank)

    if TYPE_CHECKING:

        def last(self, seconds: float | timedelta) -> CountMinSketch: ...

    def _around_cms_engine(self, engine: Engine) -> CountMinSketch:
        return like(self._fresh, engine)
