"""The base of `CountMinSketch` and `LockedSketch`. Its methods delegate to an `Engine`."""

import copy
import copyreg
import math
from abc import abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, overload

from .._engines.protocol import Engine
from .._model.checks import as_integer, wrong_type
from .._model.errors import IncompatibleSketchError
from .._model.layouts import CounterBits
from .._model.memory import own_view
from .._model.options import Budget, Clock, Dimensions, Options, Path, make_options
from .._model.snapshot import Snapshot
from .._storage import files, saved
from . import batches
from .attributes import attributes_of, set_attributes
from .opening import blank_like, like, open_sketch, unopened
from .overridable import overridable_property
from .readable import Readable

AnySketch = TypeVar("AnySketch", bound="Sketch")


class Sketch(Readable):
    _cms_engine: Engine

    def __init__(
        self,
        epsilon: float = 0.001,
        delta: float = 0.001,
        *,
        counter_bits: CounterBits = 64,
        conservative: bool = False,
        hash: str = "siphash13",
        seed: int | Literal["random"] = 0,
        top: int = 0,
        window: float | timedelta | None = None,
        slices: int = 10,
        clock: Clock | None = None,
        shared: Path | None = None,
        mode: int = 0o600,
        distinct: bool = False,
    ) -> None:
        """Make a sketch of the given accuracy.

        With probability `1 - delta`, an estimate is too high by at most `epsilon * total_count`.

        counter_bits  8, 16, 32 or 64; or "auto" (recommended), which is far more accurate
        conservative  raise only the counters that must rise, for a smaller error
        hash          "siphash13"; or "fnv1a", in which no seed prevents deliberate collisions
        seed          an integer of up to 128 bits; or "random", if strangers choose your keys
        top           how many of the heaviest keys `top()` can list
        window        count only the events of the last `window` seconds, and up to one slice more
        slices        the number of slices that the window is cut into
        clock         a function that returns seconds, in place of the wall clock
        shared        a file, or a folder, that all the processes of a machine count into
        mode          that file's permissions, if it is created
        distinct      also estimate how many different keys there are, as `distinct_count`
        """
        options = make_options(
            epsilon,
            delta,
            counter_bits=counter_bits,
            conservative=conservative,
            hash=hash,
            seed=seed,
            top=top,
            window=window,
            slices=slices,
            distinct=distinct,
        )
        open_sketch(self, options, clock, shared=shared, mode=as_integer(mode, "mode", 0, 0o777))

    @abstractmethod
    def _make_cms_engine(
        self, options: Options | None, clock: Clock | None, shared: Path | None, mode: int
    ) -> Engine: ...

    def _use_cms_engine(self, engine: Engine) -> None:
        self._cms_engine = engine

    def _around_cms_engine(self, engine: Engine) -> Self:
        return like(self, engine)

    def _cms_identity(self) -> object:
        return self._cms_engine.path or id(self)

    if TYPE_CHECKING:

        def last(self, seconds: float | timedelta) -> Self: ...

    def _set_engine_options(self, **options: Any) -> None:
        if options:
            raise TypeError(f"unexpected keyword argument {min(options)!r}")

    @classmethod
    def from_dimensions(cls, width: int, depth: int, **options: Any) -> Self:
        """Make a sketch of `depth` rows of `width` counters, with the constructor's options."""
        return cls._of_size(Dimensions(width, depth), options)

    @classmethod
    def from_memory(cls, nbytes: int, depth: int = 4, **options: Any) -> Self:
        """Make the widest sketch whose counters fit in `nbytes`, with the constructor's options."""
        return cls._of_size(Budget(nbytes, depth), options)

    @classmethod
    def _of_size(cls, size: Any, options: dict[str, Any]) -> Self:
        if "epsilon" in options or "delta" in options:
            raise TypeError("epsilon and delta cannot be given with a size, which decides them")
        sketch = cls(size, **options)
        made = sketch._cms_engine.options
        if (made.width, made.depth) != size.shape_for(made):
            sketch.close()
            raise TypeError(
                f"{cls.__name__} cannot be given a size, because its __init__ does not pass its "
                "first argument on as epsilon"
            )
        return sketch

    # Counting. `CountMinSketch` replaces the per-key methods with those of key_methods_type.c.

    def add(self, key: object, count: int = 1) -> int:
        """Atomically add `count` to a key, and return the key's new estimate.

        A key is text, bytes, a number, None, a tuple of these, or a type given to `register_key`.
        """
        return self._cms_engine.add(key, count)

    def increment(self, key: object, count: int = 1) -> None:
        """Add `count` to a key without returning its estimate.

        On a private `CountMinSketch` this is faster than `add`, and scales across cores. Every
        later call sees the count, from any thread.
        """
        self._cms_engine.increment(key, count)

    def try_add(self, key: object, limit: int, count: int = 1) -> bool:
        """Atomically add `count` if the estimate would stay within `limit`; return True if so."""
        return self._cms_engine.try_add(key, limit, count)

    def add_many(
        self, keys: Iterable[Any] | Mapping[Any, int], counts: Iterable[int] | None = None
    ) -> None:
        """Add many keys: an iterable, an array, a data frame's column, or a mapping to counts.

        `counts` gives a count for each key, in the same order. Without it, each key counts once.

        If a list, tuple, mapping, array or column has a bad item, nothing is added. Any other
        iterable is streamed: each item counts as it arrives, and an error says how many items were
        added before it.
        """
        batches.add_many(self._cms_engine, keys, counts)

    @overload
    def count_many(
        self, keys: list[Any] | tuple[Any, ...] | range | Iterator[Any]
    ) -> list[int]: ...
    @overload
    def count_many(self, keys: Iterable[Any]) -> "list[int] | array[int]": ...
    def count_many(self, keys: Iterable[Any]) -> "list[int] | array[int]":
        """Return the keys' estimates in a list, or in an `array("Q")` for a buffer of integers."""
        return batches.count_many(self._cms_engine, keys)

    def bounds(self, key: object) -> tuple[int, int]:
        """Return `(low, high)`, which holds the key's true count with probability `1 - delta`."""
        estimate, total = self._cms_engine.count_and_total(key)
        low = max(0, estimate - math.floor(self.epsilon * total))
        return low, total if estimate == self.max_count else estimate

    # Whole sketches

    def copy(self) -> Self:
        """Return a private (unshared) sketch with the same options and the counts of one moment."""
        return _copy(self, drain=False)

    def drain(self) -> Self:
        """Atomically copy and reset the sketch, and return the copy.

        Each add is therefore in exactly one such copy, even while other threads are adding.
        """
        return _copy(self, drain=True)

    def reset(self) -> None:
        """Set every count and the total to zero. The options stay."""
        self._cms_engine.reset()

    def halve(self) -> None:
        """Halve every count and the total, rounding down, so that old events fade."""
        self._cms_engine.halve()

    def copy_from(self, other: "Sketch") -> None:
        """Replace the counts with those of `other`, which must have the same options."""
        snapshot = _snapshot_to_merge(self, other, any_larger_top=False)
        if other is not self:  # or adds made since the snapshot would be lost
            self._cms_engine.merge(snapshot, replace=True)

    def merge(self, other: "Sketch") -> None:
        """Add the counts of `other` to this sketch, as `+=` does.

        The two sketches must have the same options, except that `other` may have a larger `top`.
        """
        self._cms_engine.merge(_snapshot_to_merge(self, other, any_larger_top=True))

    def __add__(self, other: "Sketch") -> Self:
        return self.copy().__iadd__(other)

    def __radd__(self, other: Literal[0]) -> Self:
        """Support `sum(sketches)`, which starts from 0."""
        return self.copy() if type(other) is int and other == 0 else NotImplemented

    def __iadd__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.merge(other)
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        mine, theirs = self._cms_engine, other._cms_engine
        return mine is theirs or (
            mine.options == theirs.options and mine.snapshot() == theirs.snapshot()
        )

    def false_positive_rate(self) -> float:
        """Return the probability that a key which was never added has an estimate above 0."""
        return self._cms_engine.snapshot().false_positive_rate()

    def close(self) -> None:
        """Detach from a shared file. A private sketch is unaffected."""
        self._cms_engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # Storing

    def to_bytes(self) -> bytes:
        """Serialize the options and counts for `from_bytes`. The bytes reveal the seed."""
        return saved.to_bytes(self._cms_engine.snapshot())

    @classmethod
    def from_bytes(
        cls,
        data: bytes | bytearray | memoryview,
        *,
        clock: Clock | None = None,
        **engine_options: Any,
    ) -> Self:
        """Rebuild a sketch from `to_bytes`. Damaged data raises `CorruptSketchError`."""
        return _open_saved(unopened(cls, engine_options), data, clock)

    def save(self, path: Path) -> None:
        """Write the sketch to a file for `load`. A crash leaves either the old or the new file."""
        files.save(path, saved.write(self._cms_engine.snapshot()))

    @classmethod
    def load(cls, path: Path, *, clock: Clock | None = None, **engine_options: Any) -> Self:
        """Read a sketch that `save` wrote. A damaged file raises `CorruptSketchError`."""
        return cls.from_bytes(files.load(path), clock=clock, **engine_options)

    def __copy__(self) -> Self:
        return _copy(self, drain=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = memo[id(self)] = _copy(self, drain=False)
        set_attributes(duplicate, copy.deepcopy(attributes_of(self), memo))
        return duplicate

    def __reduce__(self) -> tuple[Any, ...]:
        # Stored pickles depend on the state's three parts.
        engine = self._cms_engine
        keywords = {"clock": engine.clock, **engine.settings}
        state = engine.path or self.to_bytes(), keywords, attributes_of(self)
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: tuple[bytes | str, dict[str, Any], dict[str, Any]]) -> None:
        contents, (keywords, attributes) = state[0], map(dict, state[1:])
        clock = keywords.pop("clock")
        self._set_engine_options(**keywords)
        if isinstance(contents, str):
            open_sketch(self, None, clock, shared=contents)
        else:
            _open_saved(self, contents, clock)
        set_attributes(self, attributes)

    # Properties

    @property
    def engine(self) -> str:
        """The implementation in use: `"native"`, `"ctypes"` or `"python"`.

        These are the C extension, the Python engine with its hash in C, and pure Python.
        """
        return self._cms_engine.name

    @property
    def nbytes(self) -> int:
        """The size of the counters in bytes. `sys.getsizeof` includes the rest."""
        return self._cms_engine.nbytes

    def __sizeof__(self) -> int:
        return super().__sizeof__() + self._cms_engine.reserved_nbytes

    @property
    def is_empty(self) -> bool:
        """Whether `total_count` is 0."""
        return self._cms_engine.total() == 0

    @property
    def width(self) -> int:
        """The number of counters in each row. A wider sketch has a smaller error."""
        return self._cms_engine.options.width

    @property
    def depth(self) -> int:
        """The number of rows. A deeper sketch is less likely to exceed `error_bound`."""
        return self._cms_engine.options.depth

    @property
    def epsilon(self) -> float:
        """The share of `total_count` by which an estimate can be too high."""
        return self._cms_engine.options.epsilon

    @property
    def delta(self) -> float:
        """The chance that a key's estimate is too high by more than `error_bound`."""
        return self._cms_engine.options.delta

    @property
    def counter_bits(self) -> CounterBits:
        """The bits in each counter: 8, 16, 32 or 64, or "auto" if they size themselves."""
        return self._cms_engine.options.counter_bits

    @property
    def top_size(self) -> int:
        """The `top` option: the most keys that `top()` lists."""
        return self._cms_engine.options.top

    @overridable_property
    def conservative(self) -> bool:
        """Whether an add raises only the counters that must rise."""
        return self._cms_engine.options.conservative

    @overridable_property
    def hash(self) -> str:
        """The name of the hash function: `"siphash13"` or `"fnv1a"`."""
        return self._cms_engine.options.hash

    @overridable_property
    def distinct(self) -> bool:
        """Whether the sketch keeps a `distinct_count`."""
        return self._cms_engine.options.distinct

    @overridable_property
    def shared(self) -> str | None:
        """The absolute path of the shared file, or None for a private sketch."""
        return self._cms_engine.path

    def __repr__(self) -> str:
        # The total is left out: a repr must work where the lock cannot be taken, as in a traceback.
        if not hasattr(self, "_cms_engine"):
            return f"<{type(self).__name__}, not initialised>"
        options = self._cms_engine.options
        shown = {
            "width": options.width,
            "depth": options.depth,
            "counter_bits": options.counter_bits,
            "conservative": options.conservative,
            "hash": options.hash != "siphash13" and options.hash,
            "top": options.top,
            "window": options.window,
            "slices": options.slices,
            "distinct": options.distinct,
            "shared": self._cms_engine.path,
            "engine": self.engine,
        }
        listed = " ".join(f"{name}={value!r}" for name, value in shown.items() if value)
        return f"<{type(self).__name__} {listed}>"


def is_shared(source: object) -> bool:
    return isinstance(source, Sketch) and source._cms_engine.path is not None


def _copy(sketch: AnySketch, *, drain: bool) -> AnySketch:
    duplicate = blank_like(sketch)
    sketch._cms_engine.copy_to(duplicate._cms_engine, drain)
    return duplicate


def _snapshot_to_merge(sketch: Sketch, other: object, *, any_larger_top: bool) -> Snapshot:
    if not isinstance(other, Sketch):
        raise wrong_type("other", "a sketch", other)
    mine, theirs = sketch._cms_engine.options, other._cms_engine.options
    excused = {"top": mine.top} if any_larger_top else {}
    mine.require_same(theirs.must_match() | excused, "the other sketch")
    if theirs.top < mine.top:
        raise IncompatibleSketchError(
            f"the other sketch has a different top: {mine.top} here, {theirs.top} there, so it may "
            "have dropped keys that this one should list; merge the other way, into the smaller top"
        )
    snapshot = other._cms_engine.snapshot()
    return snapshot.without_top() if theirs.top and not mine.top else snapshot


def _open_saved(sketch: AnySketch, data: Any, clock: Clock | None) -> AnySketch:
    try:
        frozen = data if type(data) is bytes else own_view(data).tobytes()
    except TypeError:
        raise wrong_type("data", "bytes", data) from None
    snapshot = saved.read(frozen)
    return open_sketch(sketch, snapshot.options, clock, contents=snapshot)
