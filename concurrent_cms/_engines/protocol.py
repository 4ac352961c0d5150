"""What a sketch needs of its engine: the operations that must be atomic.

In a sketch with a window, each operation first rotates the slices up to the present. No operation
locks a second sketch, except `SharedEngine.move_to`: the other side of a copy or a merge is a
frozen snapshot, or an engine that no other thread has. So no order of merges can deadlock.
"""

from array import array
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

from .._model.decision import Decision
from .._model.options import Clock, Options
from .._model.snapshot import Snapshot, Summary
from .._system import process

# A list or tuple is passed whole each time, and is read from the index that the batch has reached.
Keys = Iterator[object] | list[object] | tuple[object, ...]


class Chunk(NamedTuple):
    """Some rows of a column. `values` defines their keys; the other fields allow a fast path."""

    values: Callable[[], list[Any]]
    texts: object = None  # an Arrow stream's capsule, or a NumPy array of text
    missing: object = None  # what `values` gives for a null; it must be a valid key


class Batch(Protocol):
    """The keys of one `add_many` or `count_many`. It starts empty, or from an array of integers."""

    def __len__(self) -> int:
        """How many keys it has taken or streamed."""

    def take(self, keys: Keys, most: int, /) -> bool:
        """Encode and keep the next `most` keys. False if there were fewer than that.

        If a key is invalid, the keys before it stay in the batch.
        """

    def take_chunk(self, chunk: Chunk, /) -> None:
        """Encode all of the chunk's keys, and keep no Python object for any of them."""

    def stream(self, keys: Iterator[object], most: int, /) -> bool:
        """As `take`, but add each key before asking for the next, and keep none."""

    def add(self, counts: memoryview | None, /) -> None:
        """Add the keys, each by its entry in `counts` or by 1. If any is negative, add nothing."""

    def count(self, estimates: "array[int]", /) -> None:
        """Write each key's estimate into `estimates`."""


class ReadOperations(Protocol):
    """What queries and rate limits need of an engine. A `RedisSketch` supplies these too."""

    options: Options
    clock: Clock | None

    @property
    def name(self) -> str: ...

    def count(self, key: object, /) -> int: ...
    def total(self) -> int: ...
    def summary(self, most_keys: int, /) -> Summary: ...

    def newest_slices(self, how_many: int, /) -> Snapshot:
        """A snapshot with only the newest slices in full, and just the totals of the others.

        Its tables are dense, so taking it is as quick as a copy.
        """

    def blank(self, options: Options, clock: Clock | None, /) -> "Engine":
        """An empty, private engine of the same kind."""

    def copy_to(self, blank: Any, drain: bool, /) -> None:
        """Copy the counts into an engine from `blank()`. With `drain`, also empty this engine.

        The caller supplies the target, so that no exception can lose the drained counts.
        """

    def history(self, key: object, /) -> tuple[int, list[int]]:
        """The newest tick, and the key's estimate in each slice, oldest first."""

    def outlook(self, key: object, /) -> tuple[int, list[int]]:
        """The newest tick, and what `count` would give now and after each rotation to come."""

    def hit(self, key: object, cost: int, limit: int, charge: bool, strict: bool, /) -> Decision:
        """Decide a hit by the rule in _model/decision.py. With `charge`, count it if allowed."""


class Engine(ReadOperations, Protocol):
    path: str | None  # of a shared file

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that only this engine takes, where they differ from the defaults."""

    @property
    def nbytes(self) -> int:
        """The size of the counters."""

    @property
    def reserved_nbytes(self) -> int:
        """The size of all the memory that it has set aside."""

    def add(self, key: object, count: int = 1, /) -> int: ...
    def increment(self, key: object, count: int = 1, /) -> None: ...
    def try_add(self, key: object, limit: int, count: int = 1, /) -> bool: ...
    def count_and_total(self, key: object, /) -> tuple[int, int]: ...

    def start_forgiving(self) -> None:
        """Prepare to record refunds, before any other thread has the engine. Safe to repeat."""

    def forgive(self, key: object, most: int, mark: object, /) -> bool:
        """Refund up to `most` of the key's count. False, with no change, if there is no room.

        `mark` comes from a `Decision`, and names the slice in which that hit was counted. With
        None, the refund is taken from the newest slices first.
        """

    def spending(self, key: object, /) -> tuple[int, list[int]]:
        """`history`, less the key's refunds in each slice. `hit` decides by these figures."""

    def add_to_slice(
        self, key: object, count: int, limit: int | None, tick: int | None, /
    ) -> int | None:
        """Add `count`, and return the key's `spending` in the newest slice alone.

        Returns None, and adds nothing, if that spending would exceed `limit`, or if the newest
        slice's tick is not `tick`. Passing None for either skips its check.
        """

    def new_batch(self, integers: memoryview | None, /) -> Batch: ...
    def reset(self) -> None: ...
    def halve(self) -> None: ...
    def close(self) -> None: ...

    def snapshot(self, *, rotate: bool = True, is_busy: bool = True) -> Snapshot:
        """Without `rotate`, the clock is not read and the engine does not change.

        `is_busy` says that other threads may be waiting. The engine may then do more work overall
        in order to hold the lock for less time.
        """

    def merge(self, snapshot: Snapshot, /, *, replace: bool = False) -> None: ...

    def load(self, snapshot: Snapshot, /) -> None:
        """Fill a new engine, and put its window where the snapshot's stood."""

    def estimates(self, locations: bytes, ages: range | None = None, /) -> list[int]:
        """For each key in `locations`, the sum of its estimates in the slices of these ages.

        `candidates.locations` packs the keys. The newest slice has age 0. With no ages, the result
        is what `count` would give.
        """

    def take_back(self, drained: Self, /) -> None:
        """Undo a drain: move all of `drained` into the newest slice, however old its counts are."""

    def check_not_held(self) -> None:
        """Raise if this thread holds the lock, so that waiting for another user could deadlock."""


class SharedEngine(Engine, Protocol):
    """The engine of a sketch in a shared file."""

    def move_to(self, target: Any, /) -> None:
        """Replace another shared engine's counts with these, empty this one, and add 1 to `moves`.

        If the process is killed meanwhile, either the counts are still here or the move is counted.
        """

    def moves(self) -> int: ...

    def follows_wall_clock(self) -> bool:
        """False if the last process to rotate the window had a `clock` option."""

    def is_up_to_date(self) -> bool:
        """Whether the window is already at the present tick, so that a read would not rotate it."""


def now(engine: ReadOperations) -> float:
    return process.wall_time() if engine.clock is None else engine.clock()
