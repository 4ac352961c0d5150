"""`rising`: what changed."""

import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch, LockedSketch, SketchError
from concurrent_cms._api import questions
from stress.support import Clock, repeating

from ..support import zipf

RECOMMENDED = {"counter_bits": "auto", "conservative": True, "top": 10}


def filled(make, slices, *, progress=1 - 2**-20, **options):
    """A window of ten one-second slices. `progress` is how much of the open slice has passed."""
    clock = Clock()
    sketch = make(window=10, clock=clock, **RECOMMENDED | options)
    for events in slices:
        clock.now += 1
        sketch.add_many(events)
    clock.now += progress
    return sketch


def keys_of(risers):
    return [key for key, _, _ in risers]


@pytest.mark.parametrize("bits", [64, "auto"])
def test_a_new_key_that_the_top_hides_is_listed(anywhere, bits):
    steady = dict.fromkeys(range(20), 500)
    half = {**dict.fromkeys(range(20), 250), "new": 4000, 7: 1000}
    sketch = filled(anywhere, [*[steady] * 10, half], progress=0.5, counter_bits=bits)
    assert "new" not in dict(sketch.top())
    assert sketch.rising(1) == [("new", 4000 / 1.5, 0), (7, 1000, 500)]
    assert (keys_of(sketch.rising(1, 1)), sketch.rising(1, 0)) == (["new"], [])


@settings(max_examples=20)
@given(
    stream=st.lists(
        st.dictionaries(st.integers(0, 50), st.integers(1, 9) | st.integers(1, 3000), min_size=1),
        min_size=11,
        max_size=11,
    ),
    seconds=st.integers(1, 9),
    n=st.integers(1, 3),
)
def test_the_largest_clear_gain_is_listed_with_its_true_rates(anywhere, stream, seconds, n):
    with filled(anywhere, stream, progress=0.5, epsilon=0.01, delta=0.05, top=3) as sketch:
        listed = sketch.rising(seconds, n)
    earlier, recent = (
        sum(map(Counter, part), Counter())
        for part in (stream[: -1 - seconds], stream[-1 - seconds :])
    )
    rates = {key: (recent[key] / (seconds + 0.5), earlier[key] / (10 - seconds)) for key in recent}
    gains = {key: now - before for key, (now, before) in rates.items()}
    assert listed == [(key, *rates[key]) for key in keys_of(listed)]
    assert [gains[key] for key in keys_of(listed)] == sorted(map(gains.get, keys_of(listed)))[::-1]
    assert all(gains[key] > 0 for key in keys_of(listed))
    for key, (now, before) in rates.items():
        is_heavy = any(
            sum(count >= events[key] for count in events.values()) <= 3
            for events in stream[-1 - seconds :]
            if key in events
        )
        is_clear = now > 200 and now > 3 * before
        if is_heavy and is_clear and sum(gain >= gains[key] for gain in gains.values()) <= n:
            assert key in keys_of(listed)


@pytest.mark.parametrize("seed", range(3))
def test_steady_traffic_has_no_risers(seed):
    keys = zipf(55_000, 2000, seed)
    sketch = filled(CountMinSketch, [keys[start::11] for start in range(11)], top=100)
    assert [sketch.rising(seconds) for seconds in (1, 5, 9)] == [[]] * 3


@pytest.mark.parametrize("bits", [64, "auto"])
@pytest.mark.parametrize("flood", [3000, 200_000])
def test_a_flood_of_single_keys_gives_none_but_the_real_one(bits, flood):
    slices = [*[["usual"] * 50] * 10, [*range(flood), *["usual"] * 50, *["real"] * 500]]
    assert keys_of(filled(CountMinSketch, slices, counter_bits=bits).rising(1)) == ["real"]


@pytest.mark.parametrize("in_first_slice", [1000, 400, 3])
def test_a_young_sketch_does_not_see_steady_keys_rise(Sketch, in_first_slice):
    sketch = filled(Sketch, [{"a": in_first_slice}, *[{"a": 1000}] * 3, {"a": 1000, "b": 100}])
    assert keys_of(sketch.rising(1)) == ["b"]


def test_the_rest_of_the_window_starts_at_its_oldest_count(Sketch):
    sketch = filled(Sketch, [{"a": 30}, {}, {}, {"a": 300}, {}], progress=0)
    assert sketch.rising(1) == [("a", 300, 10)]


def test_an_empty_sketch_of_errors_shows_the_incident(Sketch):
    sketch = filled(Sketch, [{"timeout": 12, "one-off": 1}], progress=0.5)
    assert sketch.rising(1) == [("timeout", 8, 0)]
    assert Sketch(window=10, top=1).rising(1) == []


def test_a_key_too_long_to_keep_is_followed_through_the_slices(Sketch):
    key = "x" * 600
    ((listed, *rates),) = filled(Sketch, [{key: 9}, {key: 900}, {}], progress=0).rising(1)
    assert (listed[:512], rates) == (key[:512], [900, 9])


def test_light_risers_are_found_behind_any_number_of_heavy_keys(monkeypatch):
    steady = {number: 10_000 + number for number in range(30)}
    slices = [*[steady] * 10, steady | {0: 12_000, 1: 11_500, "light": 2500, "lighter": 900}]
    sketch = filled(CountMinSketch, slices, top=40)
    monkeypatch.setattr(questions, "_KEYS_AT_A_TIME", 1)
    assert [keys_of(sketch.rising(1, n)) for n in (1, 3)] == [["light"], ["light", 0, 1]]


def test_both_engines_list_the_same():
    chance = random.Random(1)
    slices = [chance.choices(range(10 * n, 300), k=600) + [n] * 40 for n in range(11)]
    locked, native = (filled(make, slices, epsilon=0.2) for make in (LockedSketch, CountMinSketch))
    assert locked.rising(2) == native.rising(2) != []


@pytest.mark.usefixtures("eager_switching")
def test_an_answer_is_from_one_moment(anywhere):
    """Each merge adds to an earlier slice and a recent one, so the rates keep their ratio."""
    clock = Clock()
    options = {"epsilon": 0.2, "delta": 0.1, "window": 10, "clock": clock, **RECOMMENDED}
    sketch, both = anywhere(**options), CountMinSketch(**options)
    both.add("a", 1)
    clock.now += 2
    both.add("a", 64)
    sketch.merge(both)
    with repeating(lambda: sketch.merge(both)):
        for _ in range(5 if sketch.engine != "native" else 100):
            ((_, recent, earlier),) = sketch.rising(1)
            part = sketch.last(2)
            assert (recent, part["a"], part["a"] % 65) == (64 * earlier, part.total_count, 0)


@pytest.mark.parametrize(
    ("options", "arguments", "error", "message"),
    [
        ({"window": None}, [1], SketchError, "needs a sketch made with window"),
        ({"top": 0}, [1], SketchError, "needs a sketch made with top"),
        ({}, [54.1], SketchError, "no slice .* at most 54 seconds"),
        ({}, [600], SketchError, "no slice .* at most 54 seconds"),
        ({"slices": 1}, [1], SketchError, "slices=2 or more"),
        ({}, [0], SketchError, "must be from"),
        ({}, ["6"], TypeError, "must be a number"),
        ({}, [6, -1], SketchError, "n must be 0 or more"),
        ({}, [6, 1.5], TypeError, "n must be an integer"),
    ],
)
def test_a_bad_argument_is_refused(Sketch, options, arguments, error, message):
    with pytest.raises(error, match=message):
        Sketch(**{"window": 60, "top": 3} | options).rising(*arguments)
