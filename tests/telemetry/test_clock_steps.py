"""A window under a clock that steps back, and may return."""

import itertools
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch, RateLimiter
from stress.support import Clock, in_threads

from ..support import seconds_until_gone

ENGINES = CountMinSketch, LockedSketch


@pytest.fixture
def sketch(Sketch, clock):
    return Sketch(window=10, clock=clock)


@pytest.fixture
def limiter(Sketch, clock):
    """As `RateLimiter(3, 60)`, on each engine."""
    return RateLimiter.from_sketch(Sketch(window=60, slices=4, clock=clock), 3)


@pytest.mark.parametrize(("step", "lasts"), [(1, 12), (2, 13), (10, 12), (86_400, 12)])
def test_a_clock_that_steps_back_loses_nothing(sketch, clock, step, lasts):
    sketch.add("a")
    clock.now -= step
    assert sketch.add("a") == 2
    assert seconds_until_gone(sketch, clock, "a") == lasts


def test_only_the_latest_step_is_remembered(sketch, clock):
    for step in 0, -86_400, -60, 60:
        clock.now += step
        sketch.add("a")
    assert sketch["a"] == 4
    clock.now += 86_400
    assert sketch["a"] == 0


def test_a_clock_that_leaps_ahead_and_returns_does_not_freeze_the_window(sketch, clock):
    for step in 86_400, -86_400:
        clock.now += step
        sketch.add("a")
    assert seconds_until_gone(sketch, clock, "a") == 12


@pytest.mark.parametrize("behind", [3, 3600])
def test_a_clock_that_goes_to_and_fro_still_expires_counts(sketch, clock, behind):
    start = clock.now
    for second in range(100):
        clock.now = start + second
        sketch.add("on time")
        clock.now -= behind
        sketch.add("late")
    assert 11 <= sketch["on time"] <= 23


def test_a_step_of_days_ago_does_not_keep_an_idle_key_refused(limiter, clock):
    limiter.hit("other")
    clock.now -= 45
    for _ in range(3 * 86_400 // 10):
        limiter.peek("other")
        clock.now += 10
    assert [limiter.hit("key").allowed for _ in range(4)] == [True, True, True, False]
    assert limiter.peek("key").retry_after <= 75
    clock.now += 8 * 3600
    assert limiter.hit("key").remaining == 2


@pytest.mark.parametrize("step", [10, 20, 31, 45, 60, 75, 100, 3600])
@pytest.mark.parametrize("busy_for", [0, 7, 20])
@pytest.mark.parametrize("phase", [0, 4, 14])
def test_just_after_a_step_a_client_that_waits_is_admitted(limiter, clock, step, busy_for, phase):
    clock.now += phase
    limiter.hit("key", 3)
    clock.now -= step
    for _ in range(busy_for):
        limiter.peek("other")
        clock.now += 1
    clock.now += limiter.hit("key").retry_after
    assert limiter.hit("key")


pauses = st.lists(st.sampled_from([0, 0.25, 1, 2.5, 5.75, 7, 30, 59]), max_size=12)


@settings(max_examples=400)
@given(
    phases=st.tuples(pauses, pauses, pauses),
    slices=st.sampled_from([1, 2, 4, 10, 60]),
    beyond_two_slices=st.sampled_from([0, 0.25, 1, 6.5, 17, 61, 3600, 86_400.75]),
    unseen=st.sampled_from([0, 0.4, 1]),
)
def test_a_step_and_its_return_lose_nothing(phases, slices, beyond_two_slices, unseen):
    """`unseen` is the idle time around the step back, as a share of the longest that is safe."""
    clock, true_time, added, slice_seconds = Clock(), 10_000.0, [], 60 / slices
    sketches = [cls(0.5, 0.5, window=60, slices=slices, clock=clock) for cls in ENGINES]
    unseen *= max(slices - 4, 1) * slice_seconds
    step = 2 * slice_seconds + beyond_two_slices
    for behind, first, phase in zip((0, step + unseen, 0), (0, unseen, 0), phases, strict=True):
        for pause in first, *phase, *[7] * (0 if behind else 10):
            # A pause about as long as the step would pass for the clock's return.
            is_capped = behind and pause is not first
            true_time += (
                min(pause, max(slice_seconds, step - 4 * slice_seconds)) if is_capped else pause
            )
            clock.now = true_time - behind
            added.append(true_time)
            native, locked = (sketch.add("a") for sketch in sketches)
            assert native == locked >= sum(true_time - when <= 60 for when in added)


@settings(max_examples=400)
@given(
    slices=st.sampled_from([5, 10, 60]),
    step=st.floats(0, 200) | st.just(3600),
    before=st.floats(0, 60),
    after=st.lists(st.floats(0, 100) | st.floats(3500, 3800), max_size=8),
)
def test_nothing_outlives_two_windows_and_the_step(Sketch, slices, step, before, after):
    clock = Clock()
    sketch = Sketch(0.5, 0.5, window=60, slices=slices, clock=clock)
    sketch.add("a")
    clock.now += before
    sketch.count("a")
    clock.now -= step
    age = before
    for pause in 0, *after:
        clock.now, age = clock.now + pause, age + pause
        assert sketch["a"] == 0 or age <= 2 * 60 + step


CALLS = [
    lambda sketch: sketch.add("a"),
    lambda sketch: sketch.count("a"),
    lambda sketch: sketch.merge(type(sketch)(0.9, 0.5, window=12, slices=6)),
    lambda sketch: sketch.add_many({"a": 0}),
    lambda sketch: RateLimiter.from_sketch(sketch, 2).hit("a"),
]


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(-14, 14) | st.integers(-99, 99), st.sampled_from(CALLS)), max_size=30
    )
)
def test_both_engines_follow_any_clock_alike(moves):
    clock = Clock()
    sketches = [cls(0.9, 0.5, window=12, slices=6, clock=clock) for cls in ENGINES]
    for seconds, call in moves:
        clock.now += seconds
        sketches = [sketch.copy() for sketch in sketches]
        assert call(sketches[0]) == call(sketches[1])
        assert sketches[0].to_bytes() == sketches[1].to_bytes()


@pytest.mark.parametrize(
    ("times", "warnings"),
    [
        ([1000, 980, 990, 970] * 25, 1),
        ([5000, 1000, 5001, 1001], 1),
        ([1000, 994, 988, 982, 976, 970], 1),
        ([1000, 995, 1001, 996] * 25, 0),
        ([1000, 900, 910, 1020], 0),
        ([1000, 900, 90_000, 89_900], 0),
    ],
    ids=["to and fro", "far", "backwards", "jitter", "a step and its return", "steps a day apart"],
)
def test_a_clock_that_goes_to_and_fro_is_warned_of_once(anywhere, clock, caplog, times, warnings):
    sketch = anywhere(0.5, window=60, clock=clock)
    for clock.now in times:
        sketch.add("a")
    assert ["latest = max(latest, " in message for message in caplog.messages] == [True] * warnings


def test_the_cure_loses_nothing(Sketch, caplog):
    latest = 0
    sketch = Sketch(window=60, clock=lambda: latest)
    for now in [1000, 980, 990, 970] * 25:
        latest = max(latest, now)
        sketch.add("a")
    assert (sketch["a"], caplog.messages) == (100, [])


@pytest.mark.usefixtures("eager_switching")
def test_threads_that_overtake_each_other_are_no_such_clock(Sketch, caplog):
    ticks = itertools.count()

    def clock():
        reading = next(ticks)
        time.sleep(0.001 * (reading % 7 == 0))
        return reading

    sketch = Sketch(0.5, 0.5, window=10, clock=clock)
    in_threads(3, lambda _: [sketch.add("a") for _ in range(100)])
    assert caplog.messages == []
