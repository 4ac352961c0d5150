import gc
import inspect
import math
import sys
import weakref
from datetime import timedelta

import pytest

from concurrent_cms import InvalidDeltaError, InvalidEpsilonError, LockedSketch, SketchError
from stress.support import resident_bytes


@pytest.mark.parametrize(
    ("error", "shape"), [(0.01, (272, 5)), (0.001, (2719, 7)), (0.0001, (27183, 10))]
)
def test_epsilon_and_delta_set_the_shape(Sketch, error, shape):
    sketch = Sketch(error, error)
    assert (sketch.width, sketch.depth) == shape
    assert (sketch.epsilon, sketch.delta) == (error, error)


def test_dimensions_set_epsilon_and_delta(Sketch):
    sketch = Sketch.from_dimensions(100, 3)
    assert (sketch.width, sketch.depth) == (100, 3)
    assert (sketch.epsilon, sketch.delta) == (math.e / 100, math.exp(-3))


@pytest.mark.parametrize(("bits", "width"), [(8, 2500), (16, 1250), (32, 625), (64, 312)])
def test_from_memory_is_the_widest_that_fits(Sketch, bits, width):
    sketch = Sketch.from_memory(10_000, counter_bits=bits)
    assert (sketch.width, sketch.depth, sketch.counter_bits) == (width, 4, bits)
    assert sketch.nbytes == width * 4 * bits // 8
    assert sketch.max_count == 2**bits - 1


def test_from_memory_counts_every_table_of_a_window(Sketch):
    assert 85_000 < Sketch.from_memory(100_000, window=60).nbytes <= 100_000


@pytest.mark.parametrize("bad", [0, 1, -0.5, 2, math.nan, math.inf, 1e-300, 10**400])
def test_epsilon_and_delta_outside_their_range_are_refused(Sketch, bad):
    with pytest.raises(InvalidEpsilonError, match="epsilon must be"):
        Sketch(epsilon=bad)
    with pytest.raises(InvalidDeltaError, match="delta must be"):
        Sketch(delta=bad)


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("counter_bits", 12),
        ("hash", "md5"),
        ("seed", -1),
        ("seed", 2**128),
        ("top", -1),
        ("top", 10_001),
        ("window", 0),
        ("window", math.nan),
        ("window", timedelta(seconds=-1)),
        ("slices", 0),
        ("slices", 1001),
        ("mode", 0o4755),
    ],
)
def test_a_bad_value_is_named(Sketch, name, bad):
    with pytest.raises(SketchError, match=f"{name} must be .*, not "):
        Sketch(**{name: bad})


@pytest.mark.parametrize(
    "name",
    [
        "epsilon",
        "delta",
        "counter_bits",
        "conservative",
        "seed",
        "top",
        "window",
        "clock",
        "distinct",
    ],
)
def test_a_wrong_type_is_named(Sketch, name):
    with pytest.raises(TypeError, match=f"{name} must be .*, not '1'"):
        Sketch(**{name: "1"})


@pytest.mark.parametrize(("width", "depth"), [(0, 1), (2**32, 1), (1, 0), (1, 65)])
def test_dimensions_have_limits(Sketch, width, depth):
    with pytest.raises(SketchError, match="must be from 1 to"):
        Sketch.from_dimensions(width, depth)


def test_conflicting_and_unknown_options_are_refused(Sketch):
    with pytest.raises(TypeError, match="epsilon"):
        Sketch.from_dimensions(10, 2, epsilon=0.1)
    with pytest.raises(TypeError, match="colour"):
        Sketch(colour=1)
    with pytest.raises(SketchError, match="nbytes"):
        Sketch.from_memory(31)
    with pytest.raises(TypeError, match="lock"):
        LockedSketch(lock=dict)


def test_a_table_that_cannot_be_allocated_is_a_memory_error(Sketch):
    with pytest.raises(MemoryError):
        Sketch.from_dimensions(2**32 - 1, 64, window=1, slices=1000)


@pytest.mark.posix
@pytest.mark.unsanitized
def test_a_huge_table_only_touches_the_pages_it_uses(Sketch):
    before = resident_bytes()
    sketch = Sketch.from_dimensions(2_500_000_000, 4, counter_bits=8)
    sketch.add_many(range(100))
    assert sketch.count_many(range(101)) == [1] * 100 + [0]
    assert sketch.nbytes == 10_000_000_000
    assert resident_bytes() - before < 2**30  # allows for huge pages


def test_getsizeof_is_the_table_and_little_more(Sketch):
    sketch = Sketch()
    assert sketch.nbytes == 2719 * 7 * 8
    assert sketch.nbytes < sys.getsizeof(sketch) < sketch.nbytes + 8192


def test_repr_shows_the_options_but_not_the_seed(Sketch):
    sketch = Sketch(seed=987654321, top=5)
    assert repr(sketch) == (
        f"<{Sketch.__name__} width=2719 depth=7 counter_bits=64 top=5 engine={sketch.engine!r}>"
    )
    assert sketch.engine == ("ctypes" if Sketch is LockedSketch else "native")


def test_subclasses_and_weak_references_work(Sketch):
    class Doubling(Sketch):
        def add(self, key, count=1):
            return super().add(key, 2 * count)

    sketch = Doubling.from_dimensions(10, 2)
    sketch.label = "mine"
    assert sketch.add("a") == 2
    assert (type(sketch.copy()), sketch.copy().label) == (Doubling, "mine")
    reference = weakref.ref(sketch)
    del sketch
    assert reference() is None


def test_a_subclass_gets_the_size_that_it_asks_for_or_an_error(Sketch):
    class Passing(Sketch):
        def __init__(self, error=0.5, *, label, **options):
            super().__init__(error, **options)
            self.label, self._engine = label, "its own"

    class Ignoring(Sketch):
        def __init__(self, label="hits", **options):
            super().__init__(**options)

    sketch = Passing.from_dimensions(10, 2, label="mine").copy()
    assert (sketch.width, sketch.depth, sketch.label, sketch._engine) == (10, 2, "mine", "its own")
    assert Passing.from_memory(320, label="mine").width == 10
    for make in lambda: Ignoring.from_dimensions(10, 2), lambda: Ignoring.from_memory(320):
        with pytest.raises(TypeError, match="Ignoring cannot be given a size"):
            make()


def test_overriding_count_affects_brackets_and_in(Sketch):
    class Shy(Sketch):
        def count(self, key):
            return max(0, super().count(key) - 1)

    sketch = Shy()
    sketch.add_many({"a": 1, ("b", 1): 3})
    for one in sketch, sketch.copy():
        assert (one["a"], one["b", 1], "a" in one, ("b", 1) in one) == (0, 2, False, True)


def test_options_read_back(Sketch):
    plain, other = Sketch(), Sketch(conservative=True, hash="fnv1a", distinct=True)
    assert (plain.conservative, plain.hash, plain.distinct, plain.shared) == (
        False,
        "siphash13",
        False,
        None,
    )
    assert (other.conservative, other.hash, other.distinct) == (True, "fnv1a", True)


@pytest.mark.parametrize(
    "name", ["conservative", "hash", "distinct", "distinct_count", "shared", "history"]
)
def test_a_subclass_may_have_its_own_attribute_of_a_newer_name(Sketch, name):
    class Older(Sketch):
        def __init__(self):
            setattr(self, name, "mine")
            super().__init__(window=60)

    sketch = Older()
    assert (getattr(sketch, name), getattr(sketch.copy(), name), sketch.add("a")) == (
        "mine",
        "mine",
        1,
    )
    assert "mine" not in repr(sketch)
    assert dict(inspect.getmembers(sketch))[name] == "mine"


def test_a_random_seed_is_new_each_time_and_follows_copies(Sketch):
    first, second = Sketch(seed="random"), Sketch(seed="random")
    assert first != second
    assert first == first.copy() == Sketch.from_bytes(first.to_bytes())


def test_a_sketch_whose_clock_refers_to_it_is_collected(Sketch):
    holder = []
    holder.append(Sketch(window=1, clock=holder.__len__))
    reference = weakref.ref(holder[0])
    del holder
    gc.collect()
    assert reference() is None


def test_a_sketch_cannot_be_iterated_or_hashed(Sketch):
    for misuse in iter, list, hash:
        with pytest.raises(TypeError):
            misuse(Sketch())


def test_init_runs_exactly_once(Sketch):
    with pytest.raises((RuntimeError, AttributeError)):
        Sketch.__new__(Sketch).add("a")
    sketch = Sketch()
    sketch.add("a")
    with pytest.raises(RuntimeError, match="already"):
        sketch.__init__(0.5)
    assert sketch["a"] == 1
