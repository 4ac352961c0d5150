"""Counters that size themselves. test_against_a_counter.py drives them at random too."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stress.support import Clock

from ..storage.reader import Stored
from ..support import zipf

FULL = 2**60 - 1
EDGES = [edge + step for edge in (2**4, 2**5, 2**10, 2**20, 2**60) for step in (-1, 0)]

adds = st.lists(st.tuples(st.integers(0, 40), st.sampled_from([0, 1, 2, *EDGES])), max_size=40)
shapes = st.fixed_dictionaries(
    {
        "width": st.sampled_from([1, 3, 50]),
        "depth": st.integers(1, 3),
        "hash": st.sampled_from(["siphash13", "fnv1a"]),
    }
)


def fed(Sketch, shape, pairs, bits="auto"):
    sketch = Sketch.from_dimensions(**shape, counter_bits=bits)
    for key, count in pairs:
        sketch.add(key, count)
    return sketch


@pytest.mark.parametrize("window", [None, 60])
def test_it_has_the_shape_of_the_64_bit_sketch(Sketch, window):
    for make in Sketch, lambda **options: Sketch.from_memory(100_000, **options):
        auto, fixed = (make(counter_bits=bits, window=window) for bits in ("auto", 64))
        assert (auto.width, auto.depth, auto.nbytes) == (fixed.width, fixed.depth, fixed.nbytes)
        assert (auto.counter_bits, auto.max_count) == ("auto", FULL)


@pytest.mark.parametrize("conservative", [False, True])
def test_a_word_folds_at_each_edge_and_stops_at_the_last(Sketch, conservative):
    sketch = Sketch.from_dimensions(1, 1, counter_bits="auto", conservative=conservative)
    for level, largest in enumerate([31, 1023, 2**20 - 1, FULL]):
        assert sketch.add("a", largest - sketch["a"]) == largest
        assert Stored(sketch.to_bytes()).slices[0].rows[0][0] >> 62 == level
        assert sketch.add("a") == min(largest + 1, FULL)
    sketch += sketch
    assert (sketch.add("a", 2**70), sketch.try_add("a", FULL)) == (FULL, False)


@pytest.mark.parametrize(("conservative", "folded"), [(False, 2**20 + 11), (True, 2**20)])
def test_plain_words_fold_by_sum_and_conservative_ones_by_maximum(Sketch, conservative, folded):
    sketch = Sketch.from_dimensions(1, 1, counter_bits="auto", conservative=conservative)
    apart = [key for key in range(100) if key not in sketch and sketch.add(key)]
    assert len(apart) == 12
    assert sketch.add(apart[0], 2**20 - 1) == folded


@given(shape=shapes, pairs=adds, halve=st.booleans())
def test_it_lies_between_the_truth_and_the_64_bit_sketch(Sketch, shape, pairs, halve):
    auto, fixed, truth = fed(Sketch, shape, pairs), fed(Sketch, shape, pairs, 64), Counter()
    for key, count in pairs:
        truth[key] += count
    if halve:
        auto.halve(), fixed.halve()
    for key in range(41):
        assert min(truth[key], FULL) >> halve <= auto[key] <= fixed[key]


@given(shape=shapes, pairs=adds, chance=st.randoms())
def test_any_order_and_any_split_give_one_table(Sketch, shape, pairs, chance):
    whole, shuffled = fed(Sketch, shape, pairs), chance.sample(pairs, len(pairs))
    cut = chance.randint(0, len(pairs))
    merged = fed(Sketch, shape, shuffled[:cut]) + fed(Sketch, shape, shuffled[cut:])
    assert whole.to_bytes() == fed(Sketch, shape, shuffled).to_bytes() == merged.to_bytes()


@pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])
def test_nearly_every_key_is_exact_where_the_64_bit_sketch_has_few(Sketch, hash):
    truth, exact = Counter(zipf(20_000, 3000)), {}
    for bits in "auto", 64:
        sketch = Sketch.from_dimensions(701, 4, counter_bits=bits, hash=hash)
        sketch.add_many(truth)
        exact[bits] = sum(sketch[key] == count for key, count in truth.items()) / len(truth)
    assert exact[64] < 0.3 < 0.95 < exact["auto"]


@pytest.mark.parametrize("slices", [1, 2, 5, 40])
@pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])
def test_a_window_is_the_sum_of_its_slices_estimates_after_any_change(Sketch, slices, hash):
    clock, chance, keys = Clock(), random.Random(slices), list(range(40))
    sketch = Sketch.from_dimensions(
        3, 2, counter_bits="auto", window=slices, slices=slices, clock=clock, hash=hash
    )
    changes = [sketch.halve, lambda: sketch.merge(sketch), lambda: sketch.copy_from(sketch.drain())]
    for _ in range(50):
        clock.now += chance.choice([0, 1, 1, 2])
        sketch.add_many(
            chance.sample(keys, 5), [chance.choice([1, 9, 700, 2**33]) for _ in "12345"]
        )
        for change in chance.choice(changes), lambda: None:
            sums = [min(sum(sketch.history(key)), FULL) for key in keys[:8]]
            assert [sketch[key] for key in keys[:8]] == sketch.count_many(keys[:8]) == sums
            change()


def test_halving_a_window_rounds_down_in_even_ticks_and_up_in_odd_ones(Sketch):
    clock = Clock(0)
    sketch = Sketch(0.1, counter_bits="auto", window=60, slices=60, clock=clock)
    for clock.now in range(60):
        sketch.add("a")
    sketch.halve()
    assert (sketch.history("a")[1:], sketch["a"], sketch.total_count) == ([0, 1] * 30, 30, 30)


@pytest.mark.parametrize("bits", ["auto", 16])
@pytest.mark.parametrize("keys_differ", [False, True])
def test_false_positive_rate_predicts_unseen_keys(Sketch, clock, bits, keys_differ):
    sketch = Sketch.from_dimensions(
        100, 2, counter_bits=bits, distinct=True, window=2, slices=2, clock=clock
    )
    assert sketch.false_positive_rate() == 0
    for number in range(3):
        clock.now += 1
        keys = range(first := 1000 * number * keys_differ, first + (300 if bits == "auto" else 40))
        sketch.add_many(keys, [2000 if key % 20 == 0 else 1 for key in keys])
    seen = sum(map(bool, sketch.count_many(range(-5000, 0)))) / 5000
    assert abs(sketch.false_positive_rate() - seen) < 0.02 < seen
