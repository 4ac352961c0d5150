"""`noise` and `above_noise`: whether to believe a count."""

from collections import Counter

import pytest

from concurrent_cms import CountMinSketch, LockedSketch

from ..support import zipf

KINDS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"counter_bits": "auto"},
        {"counter_bits": "auto", "conservative": True},
        {"window": 4, "slices": 4},
        {"window": 4, "slices": 4, "counter_bits": "auto", "conservative": True},
        {"hash": "fnv1a", "seed": 5},
    ],
    ids=str,
)


def filled(keys, clock, *size, **options):
    sketch = CountMinSketch(*size, clock=clock, **options)
    for start in range(4):
        clock.now += 1
        sketch.add_many(keys[start::4])
    return sketch


@KINDS
def test_few_keys_are_further_off_and_some_unseen_ones_are_as_far(options, clock):
    keys = zipf(60_000, 50_000)
    sketch, truth = filled(keys, clock, 0.02, **options), Counter(keys)
    noise, unseen = sketch.noise(), sketch.count_many(range(20_000))
    errors = map(int.__sub__, sketch.count_many(list(truth)), truth.values())
    assert sum(error > noise for error in errors) <= 0.02 * len(truth)
    assert sum(n > noise for n in unseen) < 400
    assert sum(n >= noise for n in unseen) > 100
    assert 0 < noise < sketch.error_bound


@KINDS
def test_equal_sketches_have_equal_noise_on_both_engines(options, clock):
    sketch = filled(zipf(4000, 3000), clock, 0.3, 0.2, **options)
    assert LockedSketch.from_bytes(sketch.to_bytes(), clock=clock).noise() == sketch.noise() > 0


def test_an_exact_sketch_has_none(anywhere):
    sketch = anywhere(counter_bits="auto")
    assert sketch.noise() == 0
    sketch.add_many({"a": 132, **dict.fromkeys(range(1000), 200)})
    assert (sketch.noise(), sketch.bounds("a")) == (0, (0, 132))


def test_it_is_never_above_the_highest_estimate(Sketch, clock):
    for bits in 8, "auto":
        sketch = Sketch.from_dimensions(1, 1, counter_bits=bits, window=9, clock=clock)
        for _ in range(2):
            clock.now += 1
            sketch.add("a", 2**64)
        assert sketch.noise() == sketch.max_count


@KINDS
@pytest.mark.parametrize("flood", [3000, 30_000, 300_000])
def test_above_noise_leaves_out_a_floods_keys(options, flood, clock):
    keys = [*map("key-{}".format, range(flood)), *["a"] * 900, *["b"] * 400]
    sketch = filled(keys, clock, top=20, **options)
    assert len(sketch.top()) == 20
    assert sketch.top(above_noise=True) == sketch.top(2)
    assert [key for key, _ in sketch.top(1, above_noise=True)] == ["a"]


def test_above_noise_is_true_or_false(Sketch):
    with pytest.raises(TypeError, match="above_noise must be True or False"):
        Sketch(top=1).top(above_noise="no")
