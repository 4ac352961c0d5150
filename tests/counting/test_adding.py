import math
from collections import Counter

import numpy as np
import pytest

from concurrent_cms import SketchError

from ..support import zipf


def test_add_returns_the_new_estimate(Sketch):
    sketch = Sketch()
    assert sketch.is_empty
    assert [sketch.add("a"), sketch.add("a", 4), sketch.add(key="a", count=np.int8(2))] == [1, 5, 7]
    assert (sketch.count("a"), sketch.count(key="a"), sketch["a"], sketch["b"]) == (7, 7, 7, 0)
    assert ("a" in sketch, "b" in sketch, sketch.is_empty) == (True, False, False)
    assert (sketch.total_count, sketch.error_bound) == (7, 0.007)


def test_a_count_of_zero_changes_nothing(Sketch):
    sketch = Sketch(top=1)
    assert sketch.add("a", 0) == 0
    assert sketch.to_bytes() == Sketch(top=1).to_bytes()


def test_try_add_stops_at_the_limit(Sketch):
    sketch = Sketch()
    assert [sketch.try_add("a", 2) for _ in range(3)] == [True, True, False]
    assert not sketch.try_add("a", limit=5, count=4)
    assert sketch.try_add("a", 5, 3)
    assert not sketch.try_add("b", 0)
    assert (sketch["a"], sketch.total_count) == (5, 5)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda s: s.add("a", -1), SketchError),
        (lambda s: s.add("a", -(2**70)), SketchError),
        (lambda s: s.add("a", 1.0), TypeError),
        (lambda s: s.add("a", None), TypeError),
        (lambda s: s.add(["a"]), TypeError),
        (lambda s: s.add(), TypeError),
        (lambda s: s.add("a", 1, 2), TypeError),
        (lambda s: s.add("a", key="a"), TypeError),
        (lambda s: s.add("a", weight=1), TypeError),
        (lambda s: s.try_add("a"), TypeError),
        (lambda s: s.try_add("a", -1), SketchError),
        (lambda s: s.try_add("a", 5, -1), SketchError),
        (lambda s: s.count(), TypeError),
        (lambda s: {} in s, TypeError),
    ],
)
def test_a_refused_call_changes_nothing(Sketch, call, error):
    sketch = Sketch()
    with pytest.raises(error):
        call(sketch)
    assert sketch.to_bytes() == Sketch().to_bytes()


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("bits", [8, 16, 32, 64])
def test_nothing_wraps(Sketch, bits, conservative):
    sketch, full = Sketch(counter_bits=bits, conservative=conservative), 2**bits - 1
    assert [sketch.add("a", full - 1), sketch.add("a"), sketch.add("a")] == [full - 1, full, full]
    assert sketch.total_count == min(full + 1, 2**64 - 1)
    assert not sketch.try_add("a", full)
    sketch.add_many(["a"] * 20_000)
    sketch.add_many({"a": 2**64 - 1, "b": 2**80})
    sketch += sketch
    assert (sketch.add("a", 2**100), sketch["b"], sketch.total_count) == (full, full, 2**64 - 1)


def overcounts(sketch, stream):
    sketch.add_many(stream)
    return [sketch[key] - count for key, count in Counter(stream).items()]


@pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])
def test_the_error_bound_holds_against_true_counts(Sketch, hash):
    sketch, stream = Sketch(0.01, 0.05, hash=hash), zipf(30_000, 5000)
    errors = overcounts(sketch, stream)
    assert min(errors) >= 0
    assert max(errors) > 0
    assert sum(error > sketch.error_bound for error in errors) <= sketch.delta * len(errors)
    inside = [
        low <= n <= high for k, n in Counter(stream).items() for low, high in [sketch.bounds(k)]
    ]
    assert sum(inside) >= (1 - sketch.delta) * len(inside)


def test_bounds_are_the_estimate_less_the_error_bound(Sketch):
    sketch = Sketch(0.01, counter_bits=16)
    sketch.add_many({"a": 995, "b": 5})
    assert (sketch.bounds("a"), sketch.bounds("b")) == ((985, 995), (0, 5))
    sketch.add("a", 99_000)
    assert sketch.bounds("a")[1] == 100_000  # a full counter says nothing of the upper end


def test_conservative_update_lowers_the_error(Sketch):
    stream = zipf(20_000, 3000)
    plain = overcounts(Sketch(0.01, 0.01), stream)
    conservative = overcounts(Sketch(0.01, 0.01, conservative=True), stream)
    assert all(0 <= low <= high for low, high in zip(conservative, plain, strict=True))
    assert sum(conservative) < 0.7 * sum(plain)


def test_false_positive_rate_predicts_unseen_keys(Sketch):
    sketch = Sketch.from_dimensions(1000, 3)
    assert sketch.false_positive_rate() == 0
    sketch.add("first")
    assert math.isclose(sketch.false_positive_rate(), 1e-9)
    sketch.add_many(range(1000))
    seen = sum(map(bool, sketch.count_many(range(-10_000, 0)))) / 10_000
    assert abs(sketch.false_positive_rate() - seen) < 0.02
