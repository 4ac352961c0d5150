"""A sketch's options: the constructor's keywords, checked once and frozen as `Options`."""

import math
import os
import secrets
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from typing import Literal, TypedDict

from .checks import as_choice, as_float, as_integer, as_seconds, shown, wrong_type
from .errors import IncompatibleSketchError, InvalidDeltaError, InvalidEpsilonError, SketchError
from .hashing import Hasher
from .layouts import LAYOUTS, CounterBits, Layout

MAX_WIDTH = 2**32 - 1
MAX_DEPTH = 64
MAX_TOP = 10_000
MAX_SLICES = 1_000
HASHES = ("siphash13", "fnv1a")

# A tick is a slice's number on the wall-clock grid. A new ring starts before any reading.
FIRST_TICK = -(2**53)

Clock = Callable[[], float]
Path = str | os.PathLike[str]


class Keywords(TypedDict, total=False):
    counter_bits: CounterBits
    conservative: bool
    hash: str
    seed: int | Literal["random"]
    top: int
    window: float | timedelta | None
    slices: int
    clock: Clock | None
    shared: Path | None
    mode: int
    distinct: bool


@dataclass(frozen=True)
class Dimensions:
    """An exact shape. It is passed as `epsilon`, so that every constructor can use `__init__`."""

    width: int
    depth: int

    def shape_for(self, options: "Options") -> tuple[int, int]:
        return (
            as_integer(self.width, "width", 1, MAX_WIDTH),
            as_integer(self.depth, "depth", 1, MAX_DEPTH),
        )


@dataclass(frozen=True)
class Budget:
    """Asks for the widest table that fits in `nbytes`. It is passed as `Dimensions` is."""

    nbytes: int
    depth: int

    def shape_for(self, options: "Options") -> tuple[int, int]:
        depth = as_integer(self.depth, "depth", 1, MAX_DEPTH)
        column_nbytes = depth * options.row_nbytes // options.width * options.most_tables
        nbytes = as_integer(self.nbytes, "nbytes", column_nbytes, sys.maxsize)
        return min(nbytes // column_nbytes, MAX_WIDTH), depth


# No slots: with no GIL, reading a slot that another thread filled takes a lock.
@dataclass(frozen=True)
class Options:
    """Two sketches can be merged when their options are equal."""

    width: int
    depth: int
    counter_bits: CounterBits
    conservative: bool
    hash: str
    seed: int = field(repr=False)
    top: int
    window: float | None
    slices: int  # 0 without a window
    distinct: bool
    epsilon: float = field(compare=False)
    delta: float = field(compare=False)
    # If so, an existing shared file's own seed is accepted.
    seed_is_random: bool = field(compare=False)
    shares_as_version_2: bool = field(default=False, compare=False)

    @property
    def version(self) -> int:
        """The version of the stored formats: 1 where possible, so older releases can join in."""
        return 2 if self.distinct else self.layout.version

    @property
    def shared_version(self) -> int:
        return 2 if self.shares_as_version_2 else self.version

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.counter_bits]

    @property
    def hasher(self) -> Hasher:
        return Hasher.seeded(self.seed, self.width, self.depth, fnv=self.hash == "fnv1a")

    @property
    def max_count(self) -> int:
        return self.layout.max_count

    @property
    def row_nbytes(self) -> int:
        return self.width * self.layout.counter_size

    @property
    def table_nbytes(self) -> int:
        return self.depth * self.row_nbytes

    @property
    def ring_length(self) -> int:
        """The slices that make up a whole window, and the one being filled."""
        return self.slices + 1

    @property
    def most_tables(self) -> int:
        """One table for each slice, and in a window one for the native engine's sum or cache."""
        return self.slices + 2 if self.slices else 1

    @property
    def slice_seconds(self) -> float:
        return self.window / self.slices if self.window else 0.0

    @property
    def keep(self) -> int:
        """How many top-key candidates outlast a pruning. A slice has room for twice as many."""
        return max(2 * self.top, 16) if self.top else 0

    @property
    def forgiven_length(self) -> int:
        """The number of entries in a limiter's hash table of refunds. An eighth stay vacant."""
        return min(self.table_nbytes * self.most_tables // 128, 2**28)

    def without_window(self) -> "Options":
        return replace(self, window=None, slices=0)

    def slice_time_at(self, reading: object) -> float:
        """A clock's reading, measured in slices. Rounded down, it is a tick."""
        slice_time = as_float(reading, "the clock's reading") / self.slice_seconds
        if not FIRST_TICK < slice_time < -FIRST_TICK:
            raise SketchError(
                f"the clock must return seconds within {-FIRST_TICK * self.slice_seconds:.3g} "
                f"of 0, not {shown(reading)}"
            )
        return slice_time

    def must_match(self) -> dict[str, object]:
        """The options that sketches need in common to be merged."""
        return {
            option.name: getattr(self, option.name) for option in fields(self) if option.compare
        }

    def require_same(self, theirs: Mapping[str, object], other_name: str) -> None:
        for name, mine in self.must_match().items():
            if mine != theirs[name]:
                values = "" if name == "seed" else f": {mine!r} here, {shown(theirs[name])} there"
                hint = {"width": " (set by epsilon)", "depth": " (set by delta)"}.get(name, "")
                raise IncompatibleSketchError(f"{other_name} has a different {name}{hint}{values}")


def make_options(
    epsilon: object,
    delta: object,
    *,
    counter_bits: object,
    conservative: object,
    hash: object,
    seed: object,
    top: object,
    window: object,
    slices: object,
    distinct: object,
) -> Options:
    slice_count = as_integer(slices, "slices", 1, MAX_SLICES)
    seed_is_random = isinstance(seed, str) and seed == "random"
    one_counter = Options(
        width=1,
        depth=1,
        counter_bits=_as_counter_bits(counter_bits),
        conservative=as_choice(conservative, "conservative", bool, (True, False)),
        hash=as_choice(hash, "hash", str, HASHES),
        seed=secrets.randbits(128) if seed_is_random else _as_seed(seed),
        top=as_integer(top, "top", 0, MAX_TOP),
        window=None if window is None else as_seconds(window, "window"),
        slices=0 if window is None else slice_count,
        distinct=as_choice(distinct, "distinct", bool, (True, False)),
        epsilon=math.e,
        delta=1 / math.e,
        seed_is_random=seed_is_random,
    )
    if isinstance(epsilon, Budget | Dimensions):
        width, depth = epsilon.shape_for(one_counter)
        return replace(
            one_counter, width=width, depth=depth, epsilon=math.e / width, delta=math.exp(-depth)
        )
    error = _as_fraction(epsilon, "epsilon", math.e / MAX_WIDTH, InvalidEpsilonError)
    risk = _as_fraction(delta, "delta", math.exp(-MAX_DEPTH), InvalidDeltaError)
    width = min(math.ceil(math.e / error), MAX_WIDTH)
    depth = min(math.ceil(math.log(1 / risk)), MAX_DEPTH)
    return replace(one_counter, width=width, depth=depth, epsilon=error, delta=risk)


def _as_counter_bits(value: object) -> CounterBits:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if not hasattr(value, "__index__"):
        raise wrong_type("counter_bits", '8, 16, 32, 64 or "auto"', value)
    bits = as_integer(value, "counter_bits", -sys.maxsize, sys.maxsize)
    if bits not in LAYOUTS:
        raise SketchError(f'counter_bits must be 8, 16, 32, 64 or "auto", not {shown(bits)}')
    return bits


def _as_seed(value: object) -> int:
    if not hasattr(value, "__index__"):
        raise wrong_type("seed", 'an integer or "random"', value)
    return as_integer(value, "seed", 0, 2**128 - 1)


def _as_fraction(value: object, name: str, least: float, error: type[SketchError]) -> float:
    fraction = as_float(value, name)
    if not 0 < fraction < 1:
        raise error(f"{name} must be above 0 and below 1, not {shown(value)}")
    if fraction < least:
        raise error(
            f"{name} must be at least {least:.4g}, not {shown(value)}: a table's width stays "
            f"below 2**32 and its depth within {MAX_DEPTH}"
        )
    return fraction
