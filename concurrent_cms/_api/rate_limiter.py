"""`RateLimiter`: so many hits a period for each key, in fixed memory."""

import copy
import copyreg
import logging
import os
import sys
import weakref
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self, cast

from .._model.checks import as_integer, as_seconds, wrong_type
from .._model.decision import Decision
from .._model.errors import SketchError
from .._model.layouts import AUTO
from .._model.options import Clock, Path
from .._storage.folders import as_folder
from . import internal
from .count_min_sketch import HAS_EXTENSION, CountMinSketch
from .crowding import CrowdingWatch
from .opening import attributes_of, set_attributes

logger = logging.getLogger("concurrent_cms")

DEFAULT_MEMORY, _LEAST_MEMORY = 16 * 2**20, 64 * 1024
ADMITTED, REFUSED = "admitted", "refused"  # the folders inside a shared limiter's

# A flood can fall inside one slice, so they are few and wide.
_SLICES, _DEPTH = 4, 5
_REFUSED_MEMORY, _TOP_KEYS = 256 * 1024, 20

# Any other attribute is a subclass's or the user's, and follows a pickle.
_OWN_ATTRIBUTES = {"_admitted", "_refused", "_limit", "_options", "_hit", "_watch"}

_limiters_by_folder: "weakref.WeakValueDictionary[str, RateLimiter]" = weakref.WeakValueDictionary()


def as_memory(value: object) -> int:
    return as_integer(value, "memory", _LEAST_MEMORY, sys.maxsize)


def sketch_for_limits(memory: int, **options: Any) -> CountMinSketch:
    """Clients choose their own keys, so the seed is secret unless one is given."""
    options = {"counter_bits": "auto", "conservative": True, "seed": "random", **options}
    return CountMinSketch.from_memory(memory, _DEPTH, **options)


if TYPE_CHECKING or HAS_EXTENSION:
    from .._engines.native import _core

    _Base = _core.LimiterMethods  # its `hit` is a C method, which saves a Python call
else:

    class _Base:
        def hit(self, key: object, cost: int = 1) -> Decision:
            """Judge a hit and count it as one step, giving a `Decision`. A refusal is free."""
            return self._hit_in_python(key, cost)


class RateLimiter(_Base):
    """Lets each key through `limit` times in `per` seconds, in memory that a flood cannot grow.

    With `shared=`, a folder, all the processes of a machine keep one limit. `memory` is the bytes
    of counters, `mode` the files' permissions, and `clock` a function that returns seconds.

    >>> limiter = RateLimiter(2, per=60)
    >>> [limiter.hit("198.51.100.7").allowed for _ in range(3)]
    [True, True, False]
    """

    __module__ = "concurrent_cms"

    def __init__(
        self,
        limit: int,
        per: float | timedelta = 60,
        *,
        memory: int = DEFAULT_MEMORY,
        shared: Path | None = None,
        mode: int = 0o600,
        clock: Clock | None = None,
    ) -> None:
        limit, memory = as_integer(limit, "limit", 0, AUTO.max_count), as_memory(memory)
        folder = None if shared is None else as_folder(shared)
        options = {"window": as_seconds(per, "per"), "slices": _SLICES, "top": _TOP_KEYS}

        def sketch(name: str, size: int, **more: Any) -> CountMinSketch:
            place = folder and os.path.join(folder, name, "")
            return sketch_for_limits(size, shared=place, mode=mode, clock=clock, **options, **more)

        admitted = sketch(ADMITTED, memory)
        # Its file is named after the seed, so the two sketches start afresh together.
        refused = sketch(REFUSED, _REFUSED_MEMORY, seed=internal.options_of(admitted).seed)
        self._start(admitted, refused, limit)
        if folder is not None:
            self._claim(os.path.realpath(folder))

    @classmethod
    def from_sketch(cls, sketch: Any, limit: int) -> Self:
        """A limiter that counts into any sketch with a window, a `RedisSketch` too."""
        if (steps := internal.window_steps_of(sketch)) is None:
            raise wrong_type("sketch", "a sketch", sketch)
        if steps.options.window is None:
            raise SketchError("a limiter needs a sketch made with window=seconds, not window=None")
        limit = as_integer(limit, "limit", 0, steps.options.max_count)
        refused = sketch_for_limits(
            _REFUSED_MEMORY,
            window=steps.options.window,
            slices=_SLICES,
            top=_TOP_KEYS,
            clock=steps.clock,
        )
        limiter = cls.__new__(cls)
        limiter._start(sketch, refused, limit)
        return limiter

    def _start(self, admitted: Any, refused: CountMinSketch, limit: int) -> None:
        steps = internal.window_steps_of(admitted)
        assert steps is not None
        if HAS_EXTENSION and isinstance(steps, _core.Core):
            _core.bind_limiter(self, steps, cast(_core.Core, internal.steps_of(refused)), limit)
        self._admitted, self._refused, self._limit = admitted, refused, limit
        self._options, self._hit = steps.options, steps.hit
        self._watch = CrowdingWatch(steps, internal.count_many_of(admitted), repr(self))

    def _claim(self, folder: str) -> None:
        other = _limiters_by_folder.get(folder)
        if other is not None and (other._limit, other._options) != (self._limit, self._options):
            logger.warning(
                "%r and %r share the folder %r, which serves one limit; give each its own",
                other,
                self,
                folder,
            )
        _limiters_by_folder[folder] = self

    def _check_crowding(self) -> int:
        return self._watch.check()

    def _hit_in_python(self, key: object, cost: int = 1) -> Decision:
        self._watch.count_call()
        decision = self._hit(key, cost, self._limit, True)
        if not decision.allowed:
            self._refused.add(key)
        return decision

    def peek(self, key: object, cost: int = 1) -> Decision:
        """The `Decision` that `hit` would give now. Nothing is counted."""
        return self._hit(key, cost, self._limit, False)

    @property
    def admitted(self) -> Any:
        """The sketch of what the allowed hits cost. Its `top()` shows who is busy."""
        return self._admitted

    @property
    def refused(self) -> CountMinSketch:
        """A sketch of the refused hits. Its `top()` shows who is turned away."""
        return self._refused

    def __reduce__(self) -> tuple[Any, ...]:
        if not internal.is_shared(self._admitted):
            raise TypeError(
                "only a RateLimiter with shared= can be pickled or copied: any other copy would "
                "count apart, and let the whole limit through again"
            )
        # Stored pickles depend on these names.
        state = {
            "admitted": self._admitted,
            "refused": self._refused,
            "limit": self._limit,
            "attributes": attributes_of(self, besides=_OWN_ATTRIBUTES),
        }
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(state["admitted"], state["refused"], state["limit"])
        set_attributes(self, state["attributes"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A handle too. Deep copies of its sketches would be private."""
        duplicate = memo[id(self)] = copy.copy(self)
        set_attributes(duplicate, copy.deepcopy(attributes_of(self, besides=_OWN_ATTRIBUTES), memo))
        return duplicate

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._limit} per {self._options.window:g} s>"


if HAS_EXTENSION:
    _core.adopt_methods(RateLimiter, _core.LimiterMethods)
