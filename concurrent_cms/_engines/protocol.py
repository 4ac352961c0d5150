"""What a sketch needs of its engine: the operations that must be atomic.

Each operation first rotates a window to the present. None takes a second lock: the other side of a
copy or a merge is a frozen snapshot, or an engine that no other thread has. So no order of merges
can deadlock.
"""

from array import array
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

from .._model.decision import Decision
from .._model.options import Clock, Options
from .._model.snapshot import Snapshot, Summary
from .._system import process

# A list or tuple is read from the place that the batch has reached.
Keys = Iterator[object] | list[object] | tuple[object, ...]


class Chunk(NamedTuple):
    """Some rows of a column. `values` defines them, and the rest is a short cut to them."""

    values: Callable[[], list[Any]]
    texts: object = None  # an Arrow stream's capsule, or a NumPy array of text
    missing: object = None  # what `values` gives for a null; it must be a key


class Batch(Protocol):
    """Holds the keys of one `add_many` or `count_many`. It starts empty, or as integers."""

    def __len__(self) -> int:
        """How many keys it has taken or streamed."""

    def take(self, keys: Keys, most: int, /) -> bool:
        """Encode the next `most` keys. False if they ran out. Those before a bad one are kept."""

    def take_chunk(self, chunk: Chunk, /) -> None:
        """Encode all of its keys, and keep no Python object for any of them."""

    def stream(self, keys: Iterator[object], most: int, /) -> bool:
        """As `take`, but add each key before asking for the next, and keep none."""

    def add(self, counts: memoryview | None, /) -> None:
        """`counts` has an integer for each key. If one is negative, nothing is added."""

    def count(self, estimates: "array[int]", /) -> None: ...


class ReadOperations(Protocol):
    """What questions and rate limits need. A `RedisSketch` supplies these too."""

    options: Options
    clock: Clock | None

    @property
    def name(self) -> str: ...

    def count(self, key: object, /) -> int: ...
    def total(self) -> int: ...
    def summary(self, most_keys: int, /) -> Summary: ...

    def newest_slices(self, how_many: int, /) -> Snapshot:
        """Older ones have only their totals. Its tables are dense, so it is as quick as a copy."""

    def blank(self, options: Options, clock: Clock | None, /) -> "Engine":
        """An empty, private engine of the same kind."""

    def copy_to(self, blank: Any, drain: bool, /) -> None:
        """The caller supplies the engine, so that no exception can lose what was drained."""

    def history(self, key: object, /) -> tuple[int, list[int]]:
        """The newest tick, and the key's estimate in each slice, oldest first."""

    def outlook(self, key: object, /) -> tuple[int, list[int]]:
        """The newest tick, and what `count` would give now and after each rotation to come."""

    def hit(self, key: object, cost: int, limit: int, charge: bool, strict: bool, /) -> Decision:
        """Judge by the limiter's rule. With `charge`, an allowed hit is counted."""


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
        """For a limiter's own sketch, before any other thread has it. A repeat does nothing."""

    def forgive(self, key: object, most: int, mark: object, /) -> bool:
        """Forgive up to `most`: in the slice of a `Decision`'s mark, or with None, newest first.

        False, with none forgiven, if there is no room.
        """

    def spending(self, key: object, /) -> tuple[int, list[int]]:
        """`history`, less what the key has been forgiven. `hit` goes by this."""

    def add_to_slice(
        self, key: object, count: int, limit: int | None, tick: int | None, /
    ) -> int | None:
        """Add, and give the key's spending in the newest slice alone.

        None, with nothing added, if that would pass `limit` or the newest tick is not `tick`.
        """

    def new_batch(self, integers: memoryview | None, /) -> Batch: ...
    def reset(self) -> None: ...
    def halve(self) -> None: ...
    def close(self) -> None: ...

    def snapshot(self, *, rotate: bool = True, is_busy: bool = True) -> Snapshot:
        """Without `rotate`, the clock is not read and nothing changes.

        If it `is_busy`, more work is done in all so that less is done under the lock.
        """

    def merge(self, snapshot: Snapshot, /, *, replace: bool = False) -> None: ...

    def load(self, snapshot: Snapshot, /) -> None:
        """Fill a new engine, and put its window where the snapshot's stood."""

    def estimates(self, locations: bytes, ages: range | None = None, /) -> list[int]:
        """For each of `candidates.locations`, its `history` summed over the slices of these ages.

        The newest has age 0. With no ages, it is what `count` gives.
        """

    def take_back(self, drained: Self, /) -> None:
        """Empty a private engine into the newest slice, however old its counts are."""

    def check_not_held(self) -> None:
        """Raise if waiting for another thread that uses the engine could hang this one."""


class SharedEngine(Engine, Protocol):
    """The engine of a sketch in a shared file."""

    def move_to(self, target: Any, /) -> None:
        """Move every count into another shared engine, and add 1 to `moves`.

        If the process is killed meanwhile, either the counts are still here or the move is counted.
        """

    def moves(self) -> int: ...

    def follows_wall_clock(self) -> bool:
        """Whether the file was created with no `clock` option."""

    def is_up_to_date(self) -> bool:
        """Whether its window can be read now with no rotation, and so with no change."""


def now(engine: ReadOperations) -> float:
    return process.wall_time() if engine.clock is None else engine.clock()
