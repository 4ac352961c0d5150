"""`LockedSketch`: the sketch methods on the Python engine."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self, Unpack

from readerwriterlock.rwlock import RWLockFair

from .._engines.locked.engine import LockedEngine
from .._engines.locked.hash import ENGINE
from .._engines.locked.lock import LockFactory
from .._model.checks import wrong_type
from .._model.errors import SketchError
from .._model.options import Clock, Keywords, Options, Path
from .sketch import Sketch


class LockedSketch(Sketch):
    """A Count-Min sketch written in Python, guarded by a lock from the `readerwriterlock` package.

    `lock` is any class of `readerwriterlock.rwlock`. The other options are those of
    `CountMinSketch`, except that a `LockedSketch` cannot be `shared` between processes.
    """

    __module__ = "concurrent_cms"
    _cms_engine: LockedEngine

    def __init__(
        self,
        epsilon: float = 0.001,
        delta: float = 0.001,
        *,
        lock: LockFactory = RWLockFair,
        **options: Unpack[Keywords],
    ) -> None:
        self._set_engine_options(lock=lock)
        super().__init__(epsilon, delta, **options)

    def _set_engine_options(self, lock: LockFactory = RWLockFair, **options: Any) -> None:
        super()._set_engine_options(**options)
        if not callable(lock) or not hasattr(lock(), "gen_wlock"):
            raise wrong_type("lock", "one of the classes in readerwriterlock.rwlock", lock)
        self._lock_factory = lock

    def _make_cms_engine(
        self, options: Options | None, clock: Clock | None, shared: Path | None, mode: int
    ) -> LockedEngine:
        if options is None or shared is not None:
            raise SketchError(
                f"shared= needs CountMinSketch with its C extension, not the {ENGINE} engine"
            )
        return LockedEngine(options, clock, self._lock_factory)

    @property
    def width(self) -> int:
        """The number of counters in each row. A wider sketch has a smaller error."""
        return self._cms_engine.guard.handles().read(lambda: self._cms_engine.options.width)

    @property
    def depth(self) -> int:
        """The number of rows. A deeper sketch is less likely to exceed `error_bound`."""
        return self._cms_engine.guard.handles().read(lambda: self._cms_engine.options.depth)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[Self]:
        """Hold the writer lock for a `with` block, whose calls other threads see as atomic."""
        with self._cms_engine.guard.handles().exclusive():
            yield self
