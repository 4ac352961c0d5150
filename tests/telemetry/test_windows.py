import itertools
import time
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch, SketchError

from ..support import Clock, in_threads

events = st.lists(
    st.tuples(
        st.sampled_from([0, 0.25, 1, 2.5, 7, 13, 100]),
        st.sampled_from("abc"),
        st.sampled_from([0, 1, 100]),
    ),
    max_size=40,
)


@given(
    events=events,
    slices=st.sampled_from([1, 3, 12]),
    bits=st.sampled_from([8, 64]),
    conservative=st.booleans(),
)
def test_counts_cover_the_window_and_at_most_a_slice_more(
    Sketch, events, slices, bits, conservative
):
    clock, log = Clock(), []
    sketch = Sketch(
        0.01,
        window=12,
        slices=slices,
        clock=clock,
        counter_bits=bits,
        conservative=conservative,
        top=3,
    )

    def exact(keys, span):
        return sum(count for when, key, count in log if key in keys and clock.now - when <= span)

    for pause, key, count in events:
        clock.now += pause
        sketch.add(key, count)
        log.append((clock.now, key, count))
        longest = 12 + 12 / slices - 0.01
        for key in "abc":
            assert min(exact(key, 12), sketch.max_count) <= sketch[key] <= exact(key, longest)
        assert exact("abc", 12) <= sketch.total_count <= exact("abc", longest)
        assert dict(sketch.top()) == {key: sketch[key] for key in "abc" if key in sketch}


@pytest.fixture
def sketch(Sketch, clock):
    return Sketch(window=timedelta(seconds=10), clock=clock)


def seconds_until_gone(sketch, clock, key):
    for seconds in range(100):
        if key not in sketch:
            return seconds
        clock.now += 1


def test_an_idle_gap_empties_the_window(sketch, clock):
    sketch.add("a")
    clock.now += 1e9
    assert sketch.is_empty
    assert sketch.add("a") == 1


@pytest.mark.parametrize(("step", "lasts"), [(1, 12), (10, 21), (11, 11), (86_400, 11)])
def test_a_clock_that_steps_back_loses_nothing(sketch, clock, step, lasts):
    sketch.add("a")
    clock.now -= step
    assert sketch.add("a") == 2
    assert seconds_until_gone(sketch, clock, "a") == lasts + (step == 11)


def test_a_clock_that_steps_back_and_returns_loses_nothing(sketch, clock):
    for step in 0, -86_400, 86_400:
        clock.now += step
        sketch.add("a")
    assert sketch["a"] == 3
    assert seconds_until_gone(sketch, clock, "a") == 11


def test_a_clock_that_leaps_ahead_and_returns_does_not_freeze_the_window(sketch, clock):
    for step in 86_400, -86_400:
        clock.now += step
        sketch.add("a")
    assert seconds_until_gone(sketch, clock, "a") == 11


@pytest.mark.parametrize(
    ("reading", "error"), [(float("nan"), SketchError), (1e300, SketchError), ("1", TypeError)]
)
def test_a_bad_clock_reading_changes_nothing(sketch, clock, reading, error):
    sketch.add("a")
    good, clock.now = clock.now, reading
    with pytest.raises(error, match="clock"):
        sketch.add("a")
    clock.now = good
    assert sketch["a"] == 1


def test_try_add_has_room_again_as_events_expire(sketch, clock):
    admitted = []
    for _ in range(24):
        admitted.append(sketch.try_add("a", 2))
        clock.now += 1
    assert [second for second, yes in enumerate(admitted) if yes] == [0, 1, 11, 12, 22, 23]


def test_rate_is_events_a_second(Sketch, sketch, clock):
    for _ in range(60):
        sketch.add("a", 3)
        clock.now += 0.5
    assert sketch.rate("a") == 6
    with pytest.raises(SketchError, match="window="):
        Sketch().rate("a")


@pytest.mark.parametrize("Other", [CountMinSketch, LockedSketch])
@pytest.mark.parametrize("into_the_older", [False, True])
def test_merged_windows_keep_each_events_age(sketch, Other, clock, into_the_older):
    newer = Other(window=10, clock=clock)
    sketch.add("old")
    clock.now += 4
    newer.add("new")
    clock.now += 2
    merged = sketch + newer if into_the_older else newer + sketch
    assert seconds_until_gone(merged, clock, "old") == 5
    assert seconds_until_gone(merged, clock, "new") == 4


def test_merging_from_a_clock_that_is_ahead_loses_nothing(Sketch, sketch, clock):
    ahead = Sketch(window=10, clock=Clock(clock.now + 500))
    ahead.add("a")
    assert (sketch + ahead)["a"] == 1


@pytest.mark.usefixtures("eager_switching")
def test_rotation_racing_adds_loses_nothing(Sketch):
    readings = itertools.count()
    sketch = Sketch(0.05, window=1000, slices=1000, clock=lambda: min(next(readings) / 4, 999))
    in_threads(16, lambda _: [sketch.add("a") for _ in range(200)])
    assert sketch["a"] == sketch.total_count == 3200


def test_the_default_clock_is_the_wall_clock(Sketch):
    sketch = Sketch(window=3600)
    sketch.add("a")
    saved, now = sketch.to_bytes(), time.time()
    assert Sketch.from_bytes(saved, clock=Clock(now + 3400))["a"] == 1
    assert Sketch.from_bytes(saved, clock=Clock(now + 3961))["a"] == 0
