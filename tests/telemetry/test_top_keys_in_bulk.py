"""The native engine's fast paths for top keys give the same bytes as the Python engine's adds."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch
from concurrent_cms._engines.native.engine import NativeEngine
from stress.support import Clock

from ..counting.test_hashing import VECTOR_PATHS
from ..support import zipf

AUTO = {"counter_bits": "auto", "seed": 7}


@pytest.mark.parametrize("depth", [1, 3, 7, 9])
@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("options", [{}, {"top": 3}, {"top": 3, "window": 4, "slices": 4}], ids=str)
def test_increments_and_batches_on_each_path(depth, conservative, options, clock, monkeypatch):
    def make(Sketch):
        return Sketch.from_dimensions(
            60, depth, conservative=conservative, clock=clock, **AUTO, **options
        )

    added, incremented = make(LockedSketch), make(CountMinSketch)
    batched = [make(CountMinSketch) for _ in VECTOR_PATHS]
    about_to_fold = {f"/p/{n}": 2**bits - 9 for n, bits in enumerate([5, 10, 20, 32, 60])}
    for tick in range(7):
        clock.now += 1
        for sketch in added, incremented, *batched:
            sketch.add_many(about_to_fold if tick in (1, 6) else {})
        keys = zipf(1100, 300, seed=tick) + [("long" * 9, n % 30) for n in range(90)]
        for key in keys:
            added.add(key), incremented.increment(key)
        for rank, sketch in enumerate(batched):
            monkeypatch.setattr(NativeEngine, "vector_rank", rank)
            sketch.add_many(keys)
        assert {sketch.to_bytes() for sketch in [incremented, *batched]} == {added.to_bytes()}


def test_a_steady_key_is_admitted_when_its_count_in_the_window_is_past_32_bits(Sketch, clock):
    sketch = Sketch(top=1, window=10, clock=clock, **AUTO)
    sketch.add_many({"steady": 2**40, **dict.fromkeys(range(20), 2**35)})
    clock.now += 1
    sketch.add_many(list(range(50)) * 3 + ["steady"])
    clock.now += 2
    sketch.add_many(list(range(50)) * 3 + ["steady"])
    slices = [one for one in sketch._cms_engine.snapshot().slices if one.parts]
    assert [b"steady" in bytes(one.parts[1]) for one in slices] == [True] * 3


def upheavals(clock, slices, options):
    """What can happen to a window besides adds and single rotations."""

    def merge_the_past(sketch):
        past = type(sketch)(clock=Clock(clock.now - slices // 2), **options)
        past.add("merged", 50)
        sketch.merge(past)

    return {
        "halve": lambda sketch: sketch.halve(),
        "reset": lambda sketch: sketch.reset(),
        "merge": merge_the_past,
    }


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), slices=st.sampled_from([5, 32, 33, 48, 49]))
@pytest.mark.parametrize("kind", ["private", "fnv1a", "shared"])
def test_a_long_window_through_rotations_and_upheavals(kind, seed, slices, tmp_path_factory):
    """Each handle on a shared file has caches of its own, and misses what the other does."""
    chance, clock = random.Random(seed), Clock(1000)
    options = {"epsilon": 0.1, "delta": 0.05, "top": 2, "window": slices, "slices": slices, **AUTO}
    options |= {"conservative": seed % 2 == 0, "hash": "fnv1a" if kind == "fnv1a" else "siphash13"}
    shared = tmp_path_factory.mktemp("long") / "sketch" if kind == "shared" else None
    handles = [
        CountMinSketch(clock=clock, shared=shared, **options) for _ in range(1 + bool(shared))
    ]
    model, operations = LockedSketch(clock=clock, **options), upheavals(clock, slices, options)
    for _ in range(4 * slices):
        clock.now += chance.choices(
            [0, 1, 2, slices // 2, slices, slices + 1], [9, 200, 9, 1, 1, 1]
        )[0]
        if chance.random() < 0.02:
            operation = operations[chance.choice(list(operations))]
            operation(model), operation(chance.choice(handles))
        sketch = chance.choices(handles, [9, 1][: len(handles)])[0]
        keys = [int(chance.paretovariate(0.3)) for _ in range(chance.choice([0, 3, 60]))]
        model.add_many(keys), sketch.add_many(keys)
        for key in "merged", chance.randrange(200):
            assert sketch.add(key, count := chance.randrange(2)) == model.add(key, count)
        if chance.random() < 0.1:
            assert sketch.top() == model.top()
    assert sketch.to_bytes() == model.to_bytes()


@pytest.mark.parametrize("upheaval", ["halve", "reset", "merge"])
def test_a_synopsis_that_is_built_anew_gives_each_new_key_its_estimate(upheaval, clock):
    """The slices are so crowded that many unseen keys have an estimate above zero."""
    options = {"epsilon": 0.1, "delta": 0.05, "top": 2, "window": 40, "slices": 40, **AUTO}
    sketch, model = (Sketch(clock=clock, **options) for Sketch in (CountMinSketch, LockedSketch))
    for start in range(0, 9000, 200):
        clock.now += 1
        for one in sketch, model:
            one.add_many(range(start, start + 200))
    for one in sketch, model:
        upheavals(clock, 40, options)[upheaval](one)
    for key in range(10_000, 10_600):
        clock.now += key % 20 == 0
        assert sketch.add(key) == model.add(key)
