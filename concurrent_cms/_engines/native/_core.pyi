# The types of the C extension, whose source is in binding/. The operations of `Core` and `Batch`
# that have no docstring here are documented in ../protocol.py.

from array import array
from collections.abc import Iterator
from typing import Self, TypeAlias, final

from ..._model.decision import Decision
from ..._model.hashing import Hasher
from ..._model.snapshot import Slice
from ..protocol import Chunk, Keys

# The fields of `cms_shape` in core/slices/block.h, in order.
Shape: TypeAlias = tuple[int, int, int, bool, bool, bool, bool, int, int]

HAS_ROBUST_MUTEX: int

def block_size(shape: Shape, /) -> int: ...
def vector_path(rank: int, /) -> str | None:
    """The name of this processor's SIMD path of that rank, best first; None past the last."""

def make_locator(hasher: Hasher, stride: int, /) -> bytes:
    """The first argument of `cms_place_key`."""

def adopt_methods(subclass: type, base: type, /) -> None:
    """Give `subclass` its own descriptors for the C methods of `base`, for faster calls."""

def bind(sketch: KeyMethods, core: Core, may_be_overridden: bool, /) -> None:
    """Point a sketch's per-key methods at its engine. This can be done only once."""

def bind_limiter(
    limiter: LimiterMethods,
    counts: object,
    limit: int,
    admitted: object,
    refused: object,
    strict: bool,
    /,
) -> None:
    """Set `_cms_counts` and `_cms_limit`, only once. With native engines, `hit` then stays in C."""

class LimiterMethods:
    """A base of `RateLimiter`, which supplies the Python methods that these call.

    Unless it is bound to native engines, `hit` calls `_hit_in_python`. Otherwise it stays in C, and
    calls `_check_crowding` from time to time.
    """

    def hit(self, key: object, cost: int = 1) -> Decision: ...
    def with_limit(self, limit: int) -> Self:
        """Calls `_with_limit_in_python` for a subclass, or an object with its own attributes."""

class KeyMethods:
    def add(self, key: object, count: int = 1) -> int: ...
    def increment(self, key: object, count: int = 1) -> None: ...
    def try_add(self, key: object, limit: int, count: int = 1) -> bool: ...
    def count(self, key: object) -> int: ...
    def __getitem__(self, key: object, /) -> int: ...
    def __contains__(self, key: object, /) -> bool: ...

class Core:
    def __new__(
        cls,
        shape: Shape,
        hasher: Hasher,
        slice_seconds: float,
        has_own_clock: bool,
        shared: bool,
        side_file: tuple[bytes, int, int] | None,
        block: memoryview,
        /,
    ) -> Self: ...
    def add(self, key: object, count: int = 1, /) -> int: ...
    def increment(self, key: object, count: int = 1, /) -> None: ...
    def try_add(self, key: object, limit: int, count: int = 1, /) -> bool: ...
    def count(self, key: object, /) -> int: ...
    def count_and_total(self, key: object, /) -> tuple[int, int]: ...
    def total(self) -> int: ...
    def buffers_size(self) -> int: ...
    def reset(self) -> None: ...
    def halve(self) -> None: ...
    def close(self) -> None: ...
    def copy_to(self, blank: Self, drain: bool, /) -> None: ...
    def take_back(self, drained: Self, /) -> None: ...
    def move_to(self, target: Self, /) -> None:
        """Replace another shared engine's counts with these, and empty this one."""
    def moves(self) -> int:
        """How many `move_to` calls have taken effect, in any process."""
    def recover(self) -> None:
        """Renew a shared file's lock and rebuild its derived data. Nobody else may have it open."""
    def follows_wall_clock(self) -> bool:
        """False if the last process to rotate the window had a clock of its own."""
    def history(self, key: object, /) -> tuple[int, list[int]]: ...
    def outlook(self, key: object, /) -> tuple[int, list[int]]: ...
    def hit(
        self, key: object, cost: int, limit: int, charge: bool, strict: bool, /
    ) -> Decision: ...
    def spending(self, key: object, /) -> tuple[int, list[int]]: ...
    def keep_for_limits(self, forgiven: memoryview, histories: memoryview, /) -> None:
        """Give a limiter's engine memory for its table of refunds and its cache of histories.

        Call it once, before any other thread has the engine.
        """
    def forgive(self, key: object, most: int, mark: object, /) -> bool: ...
    def add_to_slice(
        self, key: object, count: int, limit: int | None, tick: int | None, /
    ) -> int | None: ...
    def summarize(self, most_keys: int, /) -> tuple[int, bytes, bytes, bytes]:
        """The total, the heaviest candidates, their 64-bit estimates, and the registers."""
    def sum_estimates(self, locations: bytes, first_age: int = ..., end_age: int = ..., /) -> bytes:
        """Each key's estimates over those slices as a 64-bit sum; with no ages, its `count`."""
    def slice_size(self) -> int: ...
    def export_slices(
        self, room: memoryview, rotate: bool, dense: bool, /
    ) -> tuple[int, list[tuple[int, list[tuple[int, int]]]]]:
        """Copy slices into `room`, and return the newest tick and a description of each slice.

        A description is the slice's total, and where in `room` each of its parts starts and ends.
        If `room` is too small for every slice, only the newest have parts.
        """
    def merge_slices(self, tick: int, slices: tuple[Slice, ...], replace: bool, /) -> None: ...
    def load_slices(self, tick: int, slices: tuple[Slice, ...], /) -> None: ...

@final
class Batch:
    def __new__(cls, core: Core, integers: memoryview | None, vector_rank: int, /) -> Self: ...
    def __len__(self) -> int: ...
    def take(self, keys: Keys, most: int, /) -> bool: ...
    def take_chunk(self, chunk: Chunk, /) -> None: ...
    def stream(self, keys: Iterator[object], most: int, /) -> bool: ...
    def add(self, counts: memoryview | None, /) -> None: ...
    def count(self, estimates: array[int], /) -> None: ...
