"""`last`: the latest part of a window."""

import math
import pickle
from collections import Counter
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, SketchError
from stress.support import Clock

slices_of_events = st.lists(
    st.dictionaries(st.integers(0, 60), st.integers(1, 40) | st.just(2000), max_size=25), max_size=8
)


@settings(max_examples=40)
@given(
    stream=slices_of_events,
    seconds=st.sampled_from([0.001, 1.5, 2, 2.5, 7, 10]),
    bits=st.sampled_from([16, 64, "auto"]),
    conservative=st.booleans(),
    distinct=st.booleans(),
)
def test_it_counts_just_those_slices(anywhere, stream, seconds, bits, conservative, distinct):
    options = {"counter_bits": bits, "conservative": conservative, "distinct": distinct, "top": 3}
    clock = Clock()
    with anywhere(0.3, 0.1, window=10, slices=5, clock=clock, **options) as sketch:
        for events in stream:
            clock.now += 2
            sketch.add_many(events)
        part = sketch.last(seconds)
    given_only_those, truth = CountMinSketch(0.3, 0.1, **options), Counter()
    for events in stream[-1 - math.ceil(seconds / 2) :]:
        given_only_those.add_many(events)
        truth.update(events)
    assert part.total_count == truth.total()
    assert all(part[key] >= count for key, count in truth.items())
    assert conservative or part == given_only_those


def test_it_is_a_private_sketch_that_never_expires(anywhere, path):
    now = 1003
    sketch = anywhere(window=60, top=3, distinct=True, clock=lambda: now)
    sketch.add("old", 9)
    now = 1023
    sketch.add_many(["a", "b", "b"])
    part = sketch.last(timedelta(seconds=7))
    now = 5000
    assert (type(part), part.window, part.shared) == (type(sketch), None, None)
    assert (part.top(), part.distinct_count) == ([("b", 2), ("a", 1)], 2)
    assert (part.period, sketch.period) == ((1008, 1023), None)
    part.save(path)
    for other in part.copy(), part + part, pickle.loads(pickle.dumps(part)), part.load(path):
        assert (other.period, other["b"] % 2, other.is_empty) == (None, 0, False)


@pytest.mark.parametrize(("window", "slices"), [(0.3, 3), (0.7, 7), (60, 7), (1, 10), (3600, 49)])
def test_rounding_never_adds_a_slice(Sketch, window, slices):
    length = window / slices
    sketch = Sketch(0.5, window=window, slices=slices, clock=lambda: 100.5 * length)
    for whole in range(1, slices + 1):
        start, end = sketch.last(min(whole * window / slices, window)).period
        assert (end - start) / length == pytest.approx(whole + 0.5)


def test_the_period_ends_in_the_slice_that_was_read(Sketch):
    readings = iter([10, 10, 500])
    sketch = Sketch(window=10, clock=lambda: next(readings))
    sketch.add("a")
    assert sketch.last(2).period == (8, 11)


@pytest.mark.parametrize("bits", [64, "auto"])
def test_a_leader_that_one_slice_names_is_listed(anywhere, clock, bits):
    """Only the first slice lists "steady": later, bursts and old keys outrank it."""
    sketch, old = anywhere(window=10, top=1, counter_bits=bits, clock=clock), range(10)
    sketch.add_many(old, [1000] * 10)
    clock.now += 1
    sketch.add("steady")
    for second in range(8):
        clock.now += 1
        sketch.add_many({**dict.fromkeys(old, 1), **{f"{second}-{n}": 20 for n in range(40)}})
        sketch.add("steady", 3)
    assert sketch.last(8).top() == [("steady", 25)]


@pytest.mark.parametrize("seconds", [0, -1, 60.001, math.inf, math.nan, timedelta(minutes=2)])
def test_a_time_outside_the_window_is_refused(Sketch, seconds):
    with pytest.raises(SketchError, match=r"last\(\).*seconds"):
        Sketch(window=60).last(seconds)


def test_it_needs_a_window_and_a_number(Sketch):
    with pytest.raises(SketchError, match=r"last\(\) needs a sketch made with window"):
        Sketch().last(1)
    for seconds in "1", None, True:
        with pytest.raises(TypeError, match="must be a number"):
            Sketch(window=60).last(seconds)


def test_a_subclass_keeps_its_own_names(Sketch):
    class Mine(Sketch):
        def __init__(self):
            super().__init__(window=60, top=1)
            self.period, self.noise, self.rising = "monthly", 0.5, True

    part = Mine().last(1)
    assert (type(part), part.period, part.noise, part.rising) == (Mine, "monthly", 0.5, True)
    assert part.top(above_noise=True) == []
