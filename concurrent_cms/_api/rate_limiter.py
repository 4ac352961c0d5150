"""`RateLimiter`: a sliding-window limit on each key's hits, in fixed memory."""

import copyreg
import functools
import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

from .._engines.protocol import ReadOperations
from .._model.checks import MAX_TOTAL, as_choice, as_count, as_integer, as_seconds, wrong_type
from .._model.decision import Decision
from .._model.errors import SketchError
from .._model.keys import encode
from .._model.layouts import AUTO
from .._model.options import Clock, Options, Path
from .._storage.folders import as_folder
from . import waiting
from .attributes import attributes_of, set_attributes
from .count_min_sketch import HAS_EXTENSION, CountMinSketch
from .crowding import CrowdingWatch
from .handles import DEFAULT_MEMORY, FolderClaims, as_memory, deep_copy, subfolder
from .overridable import overridable_property
from .readable import Readable, engine_of, options_of
from .sketch import Sketch, is_shared

ADMITTED, REFUSED = "admitted", "refused"  # the subfolders of a shared limiter's folder

# A whole flood of keys can fall inside one slice, so the memory goes to a few wide slices.
_SLICES, _DEPTH = 4, 5
# A strict limiter remembers a hit for up to one slice too long. With ten slices, a client still
# gets 90% of the rate.
_STRICT_SLICES = 10
_REFUSED_MEMORY, _TOP_KEYS = 256 * 1024, 20

# Any other attribute belongs to a subclass or the user, and is kept in copies and pickles.
_OWN_ATTRIBUTES = {"_cms_counts", "_cms_limit"}

_claims = FolderClaims["RateLimiter"](
    lambda limiter: (limiter._cms_limit, limiter._cms_counts.options),
    "which serves one limiter; give each its own, or use with_limit",
)


def sketch_for_limits(memory: int, **options: Any) -> CountMinSketch:
    """Make a limiter's sketch. The seed is secret by default, since clients choose their keys."""
    options = {"counter_bits": "auto", "conservative": True, "seed": "random", **options}
    return CountMinSketch.from_memory(memory, _DEPTH, **options)


class _Counts:
    """All of a limiter's state except its limit. Limiters from `with_limit` share one of these.

    `owned` is false if the user supplied the `admitted` sketch through `from_sketch`.
    """

    options: Options

    def __init__(self, admitted: Any, refused: CountMinSketch, strict: bool, owned: bool) -> None:
        engine = engine_of(admitted)
        self.admitted, self.refused, self.strict, self.owned = admitted, refused, strict, owned
        self.engine: ReadOperations = engine
        self.options = engine.options
        name = f"the RateLimiter of {engine.options.window:g} s"
        if is_shared(admitted):
            name += f" in {os.path.dirname(admitted.shared)!r}"
        self.watch = CrowdingWatch(engine, _count_many_of(admitted), name)
        if owned:
            engine_of(admitted).start_forgiving()

    def check_owned(self) -> None:
        if not self.owned:
            raise SketchError(
                "a limiter from from_sketch does not own its counts, so it cannot clear or refund; "
                "make one with RateLimiter(limit, per)"
            )


if TYPE_CHECKING or HAS_EXTENSION:
    from .._engines.native import _core

    _Base = _core.LimiterMethods  # its methods are in C, which saves a Python call
else:

    class _Base:
        def hit(self, key: object, cost: int = 1) -> Decision:
            """Atomically check a hit against the limit and, if it is allowed, spend `cost`.

            Returns a `Decision`, which is true if the hit is allowed. A refused hit spends nothing.
            """
            return self._hit_in_python(key, cost)

        def with_limit(self, limit: int) -> Self:
            """Return a limiter that shares these counts but has another limit.

            This suits limits that vary by customer, and is cheap enough to call for each request.
            """
            return self._with_limit_in_python(limit)


class RateLimiter(_Base):
    """Lets each key through `limit` times in `per` seconds, in memory that a flood cannot grow.

    If `shared` names a folder, all the processes of a machine that use it keep one limit. `memory`
    is the size of the counters in bytes, `mode` is the shared files' permissions, and `clock` is a
    function that returns seconds, in place of the wall clock.

    By default, a client that keeps to the rate is not refused, but a burst can fit up to twice
    `limit` into one span of `per` seconds. With `strict=True` no such span holds more than `limit`,
    which suits calls against another service's quota.

    >>> limiter = RateLimiter(2, per=60)
    >>> [limiter.hit("198.51.100.7").allowed for _ in range(3)]
    [True, True, False]
    """

    __module__ = "concurrent_cms"
    _cms_counts: _Counts
    _cms_limit: int

    def __init__(
        self,
        limit: int,
        per: float | timedelta = 60,
        *,
        memory: int = DEFAULT_MEMORY,
        shared: Path | None = None,
        mode: int = 0o600,
        clock: Clock | None = None,
        strict: bool = False,
    ) -> None:
        limit, memory = as_integer(limit, "limit", 0, AUTO.max_count), as_memory(memory)
        strict = as_choice(strict, "strict", bool, (True, False))
        folder = None if shared is None else as_folder(shared)
        options = {"window": as_seconds(per, "per"), "top": _TOP_KEYS, "clock": clock}

        def sketch(name: str, size: int, **more: Any) -> CountMinSketch:
            place = subfolder(folder, name)
            return sketch_for_limits(size, shared=place, mode=mode, **options, **more)

        admitted = sketch(ADMITTED, memory, slices=_STRICT_SLICES if strict else _SLICES)
        # File names depend on the seed, so with one seed `refused` starts afresh whenever
        # `admitted` does.
        seed = options_of(admitted).seed
        refused = sketch(REFUSED, _REFUSED_MEMORY, slices=_SLICES, seed=seed)
        self._start(_Counts(admitted, refused, strict, owned=True), limit)
        if folder is not None:
            _claims.claim(folder, self)

    @classmethod
    def from_sketch(cls, sketch: Any, limit: int, *, strict: bool = False) -> Self:
        """Make a limiter that counts into an existing sketch with a window, or a `RedisSketch`.

        The period is the sketch's window, and `strict` needs at least ten slices. Such a limiter
        cannot `clear` or `refund`, and its `refused` sketch counts only this process's refusals.
        """
        if not isinstance(sketch, Readable):
            raise wrong_type("sketch", "a sketch", sketch)
        engine = engine_of(sketch)
        if not (slices := engine.options.slices):
            raise SketchError("a limiter needs a sketch made with window=seconds, not window=None")
        if as_choice(strict, "strict", bool, (True, False)) and slices < _STRICT_SLICES:
            raise SketchError(
                f"a strict limiter needs {_STRICT_SLICES} slices or more, not {slices}"
            )
        limit = as_integer(limit, "limit", 0, engine.options.max_count)
        refused = sketch_for_limits(
            _REFUSED_MEMORY,
            window=engine.options.window,
            slices=_SLICES,
            top=_TOP_KEYS,
            clock=engine.clock,
        )
        limiter = cls.__new__(cls)
        limiter._start(_Counts(sketch, refused, strict, owned=False), limit)
        return limiter

    def _with_limit_in_python(self, limit: int) -> Self:
        other, counts = type(self).__new__(type(self)), self._cms_counts
        other._start(counts, as_integer(limit, "limit", 0, counts.options.max_count))
        set_attributes(other, attributes_of(self, besides=_OWN_ATTRIBUTES))
        return other

    def _start(self, counts: _Counts, limit: int) -> None:
        if HAS_EXTENSION:
            refused = engine_of(counts.refused)
            _core.bind_limiter(self, counts, limit, counts.engine, refused, counts.strict)
        else:
            self._cms_counts, self._cms_limit = counts, limit

    def _check_crowding(self) -> int:
        """Called by the C `hit`. Return how many hits may pass before the next call."""
        return self._cms_counts.watch.check()

    # Spending

    def _hit_in_python(self, key: object, cost: int = 1) -> Decision:
        return self._noting_refusal(key, self._judge_key(key, cost, True))

    def _judge_key(self, key: object, cost: int, spend: bool) -> Decision:
        counts = self._cms_counts
        if spend:
            counts.watch.count_call()
        return counts.engine.hit(key, cost, self._cms_limit, spend, counts.strict)

    def _noting_refusal(self, key: object, decision: Decision) -> Decision:
        if not decision.allowed:
            self._cms_counts.refused.increment(key)
        return decision

    def peek(self, key: object, cost: int = 1) -> Decision:
        """Return the `Decision` that `hit` would give now, without spending anything."""
        return self._judge_key(key, cost, False)

    def charge(self, key: object, cost: int = 1) -> None:
        """Spend `cost` even if that exceeds the limit, as when a cost is known only afterwards."""
        self._cms_counts.admitted.add(key, as_count(cost, "cost"))
        self._cms_counts.watch.count_call()

    def wait(
        self, key: object, cost: int = 1, *, timeout: float | timedelta | None = None
    ) -> Decision:
        """Sleep until a hit is allowed, then spend `cost` and return the `Decision`.

        Within a process, the waiters for one key are served in order of arrival. The result is a
        refusal if `cost` is above the limit, or as soon as it is clear that the wait would exceed
        `timeout` seconds.
        """
        return self._noting_refusal(key, waiting.wait(self._request_for(key, cost), timeout))

    async def wait_async(
        self, key: object, cost: int = 1, *, timeout: float | timedelta | None = None
    ) -> Decision:
        """Like `wait`, but without blocking the asyncio loop. A cancelled task spends nothing."""
        decision = await waiting.wait_async(self._request_for(key, cost), timeout)
        return self._noting_refusal(key, decision)

    def _request_for(self, key: object, cost: int) -> waiting.Request:
        counts, limit = self._cms_counts, self._cms_limit
        span = (counts.options.slices - (not counts.strict)) * counts.options.slice_seconds
        judge = functools.partial(self._judge_key, key)
        queue = id(counts.engine), limit, encode(key)[0]
        return waiting.Request(queue, as_count(cost, "cost"), limit, span, judge)

    # Clearing and refunding

    def clear(self, key: object) -> bool:
        """Forget everything that a key has spent, and return True.

        Returns False, and leaves the key charged, if the limiter's fixed-size table of refunds is
        full.
        """
        return self._forgive_key(key, MAX_TOTAL)

    def refund(self, key: object, cost: int = 1) -> bool:
        """Give back up to `cost` of a key's most recent spending, and return True.

        Returns False, and leaves the key charged, if the limiter's fixed-size table of refunds is
        full.
        """
        return self._forgive_key(key, cost)

    def _forgive_key(self, key: object, most: int, mark: object = None) -> bool:
        counts = self._cms_counts
        counts.check_owned()
        had_room = engine_of(counts.admitted).forgive(key, most, mark)
        return counts.watch.note_forgiving(had_room)

    def reset(self) -> None:
        """Forget all spending and all refusals, in every process that shares this limiter."""
        counts = self._cms_counts
        if not isinstance(counts.admitted, Sketch):
            raise SketchError("a limiter on a RedisSketch cannot reset: its counts are the fleet's")
        counts.admitted.reset()
        counts.refused.reset()

    # Properties, closing and copying

    @overridable_property
    def limit(self) -> int:
        """How much each key may spend in `per` seconds."""
        return self._cms_limit

    @overridable_property
    def per(self) -> float:
        """The length of the period, in seconds."""
        return self._cms_counts.options.window or 0.0

    @property
    def admitted(self) -> Any:
        """The sketch of what each key has spent, before refunds. Its `top()` lists the busiest."""
        return self._cms_counts.admitted

    @property
    def refused(self) -> CountMinSketch:
        """The sketch of each key's refused hits. Its `top()` lists the keys most often refused."""
        return self._cms_counts.refused

    def close(self) -> None:
        """Detach from a shared folder. A sketch that was given to `from_sketch` stays open."""
        if self._cms_counts.owned:
            self._cms_counts.admitted.close()
            self._cms_counts.refused.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        counts = self._cms_counts
        if not is_shared(counts.admitted):
            raise TypeError(
                "only a RateLimiter with shared= can be pickled or copied: any other copy would "
                "count apart, and let the whole limit through again"
            )
        # Stored pickles depend on these names.
        state = {
            "admitted": counts.admitted,
            "refused": counts.refused,
            "strict": counts.strict,
            "owned": counts.owned,
            "limit": self._cms_limit,
            "attributes": attributes_of(self, besides=_OWN_ATTRIBUTES),
        }
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        sketches = [state["admitted"], state["refused"]]
        if state["owned"]:  # so that closing a copy does not close the original
            clock = engine_of(sketches[0]).clock
            sketches = [CountMinSketch.attach(one.shared, clock=clock) for one in sketches]
        counts = _Counts(sketches[0], sketches[1], state["strict"], state["owned"])
        self._start(counts, state["limit"])
        set_attributes(self, state["attributes"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return deep_copy(self, memo, _OWN_ATTRIBUTES)

    def __repr__(self) -> str:
        counts = self._cms_counts
        kind = "strict " * counts.strict + type(self).__name__
        return f"<{kind} of {self._cms_limit} per {counts.options.window:g} s>"


if HAS_EXTENSION:
    _core.adopt_methods(RateLimiter, _core.LimiterMethods)


def _count_many_of(source: Any) -> Callable[[memoryview], Sequence[int]]:
    """Return the `count_many` of a sketch or a `RedisSketch`, bypassing any subclass's override."""
    if isinstance(source, Sketch):
        return lambda keys: Sketch.count_many(source, keys)
    return source._cms_engine.count_many  # type: ignore[no-any-return]
