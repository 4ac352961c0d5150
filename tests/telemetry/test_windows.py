import itertools
import time
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch, SketchError
from stress.support import Clock, in_threads

from ..support import seconds_until_gone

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
    bits=st.sampled_from([8, 64, "auto"]),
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


def test_an_idle_gap_empties_the_window(sketch, clock):
    sketch.add("a")
    clock.now += 1e9
    assert sketch.is_empty
    assert sketch.add("a") == 1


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


def test_halving_a_window_halves_the_sum_of_its_slices(Sketch, clock):
    sketch = Sketch(0.1, window=60, slices=60, clock=clock)
    for _ in range(60):
        clock.now += 1
        sketch.add("a")
    sketch.halve()
    assert (sketch["a"], sketch.total_count) == (30, 30)


@given(events=events, conservative=st.booleans())
def test_a_halved_window_stays_half_of_the_whole_as_it_expires(Sketch, events, conservative):
    clock = Clock()
    whole = Sketch(0.9, 0.1, window=30, conservative=conservative, clock=clock)
    for pause, key, count in events:
        clock.now += min(pause, 3)
        whole.add(key, count)
    half = whole.copy()
    half.halve()
    assert Sketch.from_bytes(half.to_bytes(), clock=clock) == half
    for _ in range(12):
        assert half.count_many(list("abc")) == [n // 2 for n in whole.count_many(list("abc"))]
        assert half.total_count == whole.total_count // 2
        clock.now += 3


def test_a_saturated_counter_comes_down_as_its_slices_expire(Sketch, clock):
    sketch, seen = Sketch(window=4, slices=4, counter_bits=8, clock=clock), []
    for count in 200, 255, 30, 20, 10, 0, 0, 0, 0, 0:
        clock.now += 1
        seen.append((sketch.add("hot", count), sketch.add("cool")))
    assert [hot for hot, _ in seen] == [200, 255, 255, 255, 255, 255, 60, 30, 10, 0]
    assert [cool for _, cool in seen] == [1, 2, 3, 4, 5, 5, 5, 5, 5, 5]


@pytest.mark.parametrize("bits", [8, 64, "auto"])
def test_history_has_each_slice_oldest_first(Sketch, clock, bits):
    sketch = Sketch(window=3, slices=3, counter_bits=bits, clock=clock)
    assert sketch.history("a") == [0, 0, 0, 0]
    for count in 1, 200, 0, 40, 5:
        clock.now += 1
        sketch.add("a", count)
    assert sketch.history("a") == [200, 0, 40, 5]
    clock.now += 2
    assert sketch.history("a") == [40, 5, 0, 0]
    with pytest.raises(SketchError, match="window="):
        Sketch().history("a")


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
