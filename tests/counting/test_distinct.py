import numpy as np
import pytest

from concurrent_cms import CountMinSketch, SketchError
from stress.distinct import is_close
from stress.support import Clock

each_hash = pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])


def small(Sketch=CountMinSketch, **options):
    return Sketch.from_dimensions(8, 1, distinct=True, **options)


@each_hash
def test_it_is_close_at_every_size_for_99_seeds_in_100_and_has_no_bump(hash):
    sizes = [1, 3, 10, 50, 200, 1000, 4000, 8000, 10_000, 12_000, 16_000, 20_000, 50_000]
    counts = []
    for seed in range(300):
        sketch = small(hash=hash, seed=seed)
        for start, size in zip([0, *sizes], sizes, strict=False):
            sketch.add_many(np.arange(start, size))
            counts.append(sketch.distinct_count)
    for size, found in zip(sizes, np.reshape(counts, (300, -1)).T, strict=True):
        assert sum(is_close(count, size) for count in found) >= 297
        assert abs(found.mean() - size) < 0.5 + 0.004 * size


@each_hash
def test_it_is_as_close_after_merges_and_expiry(hash):
    merged, expired = 0, 0
    for seed in range(200):
        clock = Clock()
        first, second = (small(hash=hash, seed=seed, window=1, slices=1, clock=clock) for _ in "ab")
        first.add_many([f"10.0.{n >> 8}.{n & 255}" for n in range(6000)])
        clock.now += 1
        second.add_many([f"10.0.{n >> 8}.{n & 255}" for n in range(4000, 9000)])
        first += second
        merged += is_close(first.distinct_count, 9000)
        clock.now += 1
        expired += is_close(first.distinct_count, 5000)
    assert min(merged, expired) >= 198


@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto"}, {"conservative": True}], ids=str)
def test_only_keys_that_were_counted_count_and_each_once(Sketch, options):
    sketch = small(Sketch, **options)
    assert sketch.distinct_count == 0
    sketch.add("a"), sketch.add("a", 5), sketch.add(1), sketch.add(1.0), sketch.add("none", 0)
    sketch.add_many(["b", "none"], [1, 0])
    sketch.add_many(np.array([2, 3]), np.array([0, 1]))
    assert not sketch.try_add("refused", 0)
    sketch.count("read")
    assert (type(sketch.distinct_count), sketch.distinct_count) == (int, 4)


def test_it_follows_whole_sketch_calls_but_not_halving(Sketch):
    sketch = small(Sketch)
    sketch.add_many(list("abc"))
    for _ in range(3):
        sketch.halve()
    assert (sketch.total_count, sketch.distinct_count, sketch == small(Sketch)) == (0, 3, False)
    assert Sketch.from_bytes(sketch.to_bytes()).distinct_count == 3
    assert (sketch.drain().distinct_count, sketch.distinct_count) == (3, 0)


def test_it_says_which_option_it_needs(Sketch):
    with pytest.raises(SketchError, match="distinct=True"):
        Sketch().distinct_count  # noqa: B018
