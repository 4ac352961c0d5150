"""A window under a clock that steps back, and may return."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch
from stress.support import Clock

from ..support import seconds_until_gone


@pytest.fixture
def sketch(Sketch, clock):
    return Sketch(window=10, clock=clock)


@pytest.mark.parametrize(("step", "lasts"), [(1, 12), (10, 21), (11, 11), (86_400, 11)])
def test_a_clock_that_steps_back_loses_nothing(sketch, clock, step, lasts):
    sketch.add("a")
    clock.now -= step
    assert sketch.add("a") == 2
    assert seconds_until_gone(sketch, clock, "a") == lasts


@pytest.mark.parametrize(
    "steps", [(-86_400, 86_400), (-3600, -3600, 3600, 3600), (-3600, -60, 3660)], ids=str
)
def test_a_clock_that_steps_back_and_returns_loses_nothing(sketch, clock, steps):
    for step in 0, *steps:
        clock.now += step
        sketch.add("a")
    assert sketch["a"] == 1 + len(steps)
    assert seconds_until_gone(sketch, clock, "a") == 11


def test_a_clock_that_leaps_ahead_and_returns_does_not_freeze_the_window(sketch, clock):
    for step in 86_400, -86_400:
        clock.now += step
        sketch.add("a")
    assert seconds_until_gone(sketch, clock, "a") == 11


@pytest.mark.parametrize(("returns_at", "count"), [(10_041, 10), (10_061, 10), (10_062, 0)])
def test_time_that_passed_while_the_clock_was_behind_counts_once(Sketch, returns_at, count):
    clock = Clock(10_000)
    sketch = Sketch(window=60, clock=clock)
    sketch.add("a", 10)
    for second in range(10_001, 10_041):
        clock.now = second - 3600
        assert sketch["a"] == 10
    clock.now = returns_at
    assert sketch["a"] == count


def test_a_short_step_and_its_return_lose_nothing(sketch, clock):
    sketch.add("before")
    clock.now -= 4
    for _ in range(9):
        sketch.count("a")
        clock.now += 1
    sketch.add("a")
    clock.now += 4
    assert seconds_until_gone(sketch, clock, "a") == 11


@pytest.mark.parametrize(("behind", "longest"), [(3, 11), (3600, 23)])
def test_a_clock_that_goes_to_and_fro_still_expires_counts(sketch, clock, behind, longest):
    start = clock.now
    for second in range(100):
        clock.now = start + second
        sketch.add("on time")
        clock.now -= behind
        sketch.add("late")
    assert 11 <= sketch["on time"] <= longest


calls = st.lists(
    st.tuples(st.sampled_from([0, 0.25, 1, 2.5, 5.75, 7, 30]), st.booleans()), max_size=12
)


@settings(max_examples=200)
@given(
    phases=st.tuples(calls, calls.filter(bool), calls),
    beyond_window=st.sampled_from([0.25, 1, 6.5, 61, 3600, 86_400.75]),
    unseen=st.sampled_from([0, 0.75, 20, 1000]),
    slices=st.sampled_from([2, 3, 10, 60]),
)
def test_nothing_younger_than_the_window_is_lost(phases, beyond_window, unseen, slices):
    """`unseen` is how long nobody calls, just as the clock steps back."""
    clock, true_time, added = Clock(), 10_000.0, []
    sketches = [
        cls(0.5, 0.5, window=60, slices=slices, clock=clock)
        for cls in (CountMinSketch, LockedSketch)
    ]
    behind = 60 + beyond_window + unseen + phases[1][0][0]
    for offset, phase in zip((0, behind, 0), phases, strict=True):
        true_time += unseen * bool(offset)
        for pause, adding in phase if offset else [(0, False), *phase, *[(7, False)] * 3]:
            # A pause about as long as the step would pass for the clock's return.
            true_time += min(pause, 60 + beyond_window - 120 / slices) if offset else pause
            clock.now = true_time - offset
            added += [true_time] * adding
            native, locked = (sketch.add("a", adding) for sketch in sketches)
            assert native == locked >= sum(true_time - when <= 60 for when in added)
    clock.now += 60 + 2 * 60 / slices
    assert [sketch["a"] for sketch in sketches] == [0, 0]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(-14, 14) | st.integers(-99, 99), st.booleans()), max_size=30))
def test_both_engines_follow_any_clock_alike(moves):
    clock = Clock()
    sketches = [
        cls(0.9, 0.5, window=12, slices=6, clock=clock) for cls in (CountMinSketch, LockedSketch)
    ]
    for seconds, adding in moves:
        clock.now += seconds
        sketches = [sketch.copy() for sketch in sketches]
        assert sketches[0].add("a", adding) == sketches[1].add("a", adding)
        assert sketches[0].to_bytes() == sketches[1].to_bytes()
