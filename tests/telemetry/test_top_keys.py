import itertools
import random
from collections import Counter
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import (
    CountMinSketch,
    IncompatibleSketchError,
    LockedSketch,
    RateLimiter,
    SketchError,
)
from stress.support import Clock

from ..storage.reader import encode
from ..support import any_key, peak_growth, zipf

# Enough distinct keys to fill the room for candidates several times over.
streams = st.builds(
    lambda seed, skew: [
        (int(chance.paretovariate(skew) * 20) % 300, chance.choice([1, 1, 1, 20]))
        for chance in [random.Random(seed)]
        for _ in range(400)
    ],
    st.integers(0, 10_000),
    st.sampled_from([0.3, 1, 3]),
)
options = st.fixed_dictionaries(
    {
        "epsilon": st.sampled_from([0.2, 0.005]),
        "top": st.sampled_from([1, 8]),
        "conservative": st.booleans(),
        "counter_bits": st.sampled_from([64, "auto"]),
    }
)


def feed(sketch, stream):
    truth = Counter()
    for key, count in stream:
        sketch.add(key, count)
        truth[key] += count
    return truth


def check_listed(sketch, parts):
    """Each key that outweighs the last listed estimate within any one part is listed."""
    listed = sketch.top()
    estimates = [estimate for _, estimate in listed]
    assert len(dict(listed)) == len(listed) == sketch.top_size
    assert estimates == sorted(estimates, reverse=True) == sketch.count_many(dict(listed))
    heavy = {key for truth in parts for key, count in truth.items() if count > estimates[-1]}
    assert heavy <= dict(listed).keys()


@given(options=options, stream=streams)
def test_the_guarantee_on_a_plain_stream(Sketch, options, stream):
    sketch = Sketch(**options)
    check_listed(sketch, [feed(sketch, stream)])


@given(options=options, parts=st.lists(streams, min_size=2, max_size=3))
def test_the_guarantee_after_merges(Sketch, options, parts):
    merged, truths = Sketch(**options), []
    for stream in parts:
        part = Sketch(**options)
        truths.append(feed(part, stream))
        merged += part
    check_listed(merged, truths)


@given(options=options, parts=st.lists(streams, min_size=2, max_size=4))
def test_the_guarantee_in_a_window(Sketch, options, parts):
    clock, truths = Clock(), []
    sketch = Sketch(**options, window=2, slices=2, clock=clock)
    for stream in parts:
        clock.now += 1
        truths.append(feed(sketch, stream))
    check_listed(sketch, truths[-3:])


WAYS_TO_COUNT = {
    "add": lambda sketch, counts: [sketch.add(*item) for item in counts.items()],
    "increment": lambda sketch, counts: [sketch.increment(*item) for item in counts.items()],
    "add_many": lambda sketch, counts: sketch.add_many(counts),
}


@pytest.mark.parametrize(
    ("Sketch", "way"),
    [
        *(pytest.param(CountMinSketch, way, id=f"native-{way}") for way in WAYS_TO_COUNT),
        *(pytest.param(LockedSketch, way, id=f"locked-{way}") for way in ("add", "add_many")),
    ],
)
@pytest.mark.parametrize("bits", [64, "auto"])
@pytest.mark.parametrize("place", [0, 25, 50])
def test_a_steady_key_among_bursts_leads_the_window(Sketch, clock, way, bits, place):
    sketch = Sketch(counter_bits=bits, top=10, window=10, clock=clock)
    for tick in range(10):
        clock.now += 1
        counts = [(f"{tick}-{n}", 300) for n in range(50)]
        counts.insert(place, ("steady", 200))
        WAYS_TO_COUNT[way](sketch, dict(counts))
    clock.now += 1
    assert sketch.top(1) == Sketch.from_bytes(sketch.to_bytes(), clock=clock).top(1)
    assert sketch.top(1) == [("steady", 2000)]


def test_a_limiter_lists_it_too(clock):
    limiter = RateLimiter(10_000, 60, clock=clock)
    for tick in range(4):
        clock.now += 15
        limiter.hit("steady", 200)
        [limiter.hit(f"{tick}-{n}", 300) for n in range(500)]
    assert limiter.admitted.top(1) == [("steady", 800)]


@given(options=options, parts=st.lists(streams, min_size=2, max_size=4))
def test_a_key_of_the_newest_slice_is_listed_by_its_count_in_the_window(Sketch, options, parts):
    clock, truths = Clock(), []
    sketch = Sketch(**options, window=2, slices=2, clock=clock)
    for stream in parts:
        clock.now += 1
        truths.append(feed(sketch, stream))
    whole = sum(truths[-3:], Counter())
    check_listed(sketch, [{key: whole[key] for key in truths[-1]}])


def long_window(Sketch, slices):
    """A slow key leads for a while among bursts, and then stops."""
    clock = Clock()
    sketch = Sketch(0.005, counter_bits="auto", top=2, window=slices, slices=slices, clock=clock)
    for tick in range(slices):
        clock.now += 1
        sketch.add_many({f"{tick}-{n}": 10 + n % 9 for n in range(40)})
        sketch.add("slow", tick < slices - 5)
    return sketch


def test_in_a_long_window_a_leader_that_has_stopped_is_still_listed():
    native, locked = (long_window(cls, 35).top() for cls in (CountMinSketch, LockedSketch))
    assert native == locked
    assert native[0][0] == "slow"


def test_the_work_of_listing_grows_as_the_slices_do():
    reads = []
    for sketch in [long_window(LockedSketch, slices) for slices in (10, 100)]:
        table = type(sketch._cms_engine.counts.tables.each[0])
        with mock.patch.object(
            table, "estimate", autospec=True, side_effect=table.estimate
        ) as read:
            sketch.top()
        reads.append(read.call_count)
    assert reads[1] < 15 * reads[0]


def test_recall_on_a_skewed_stream(Sketch):
    stream, sketch = zipf(40_000, 10_000), Sketch(0.0001, conservative=True, top=100)
    sketch.add_many(stream)
    truth = Counter(stream)
    hundredth = truth.most_common(100)[-1][1]
    assert sum(truth[key] >= hundredth for key, _ in sketch.top(100)) >= 99


def test_a_latecomer_is_found(Sketch):
    sketch = Sketch(top=1)
    sketch.add_many(dict.fromkeys(range(200), 10))
    sketch.add_many(["late"] * 11)
    assert sketch.top() == [("late", 11)]


def test_halving_lowers_the_bar_for_a_latecomer(Sketch):
    sketch = Sketch(top=1)
    sketch.add_many(dict.fromkeys(range(200), 100))
    sketch.halve()
    sketch.add("late", 51)
    assert sketch.top() == [("late", 51)]


def test_ties_are_listed_in_the_order_of_their_bytes(Sketch, clock):
    sketch, keys = Sketch(top=30, window=60, clock=clock), [f"{n}" for n in range(100)]
    for key in random.Random(0).sample(keys, len(keys)):
        clock.now += 0.5
        sketch.add(key)
    assert sketch.top() == [(key, 1) for key in sorted(keys)[:30]]


def test_n_limits_the_list(Sketch):
    sketch = Sketch(top=2)
    assert sketch.top() == []
    sketch.add_many({"a": 1, "b": 3, "c": 2})
    assert sketch.top(0) == []
    assert sketch.top(1) == [("b", 3)]
    assert sketch.top() == sketch.top(5) == [("b", 3), ("c", 2)]
    with pytest.raises(SketchError, match="n must be"):
        sketch.top(-1)
    with pytest.raises(SketchError, match="top=k"):
        Sketch().top()


@given(key=any_key.filter(lambda key: len(encode(key)) <= 512))
def test_a_key_comes_back_as_it_was_added(Sketch, key):
    sketch = Sketch(0.1, top=1)
    sketch.add(key)
    assert repr(sketch.top()) == repr([(key, 1)]).replace("-0.0,", "0.0,").replace("-0.0)", "0.0)")


def test_the_first_of_equal_keys_is_listed(Sketch):
    sketch = Sketch(top=5)
    sketch.add_many([True, 1, 1.0, b"a", "a"])
    assert repr(sketch.top()) == "[(True, 3), (b'a', 2)]"


@pytest.mark.parametrize(
    "long", ["x" * 513, "€" * 300, b"\xff" * 600, ("a", "b" * 600), 7**2000], ids=type
)
def test_a_long_key_counts_in_full_and_comes_back_marked(Sketch, long):
    sketch = Sketch(top=5)
    sketch.add_many({long: 3, long + long: 2, "x" * 512: 1})
    (first, three), (second, two), whole = Sketch.from_bytes(sketch.to_bytes()).top()
    assert (three, two, whole) == (3, 2, ("x" * 512, 1))
    assert first != second
    assert "...[truncated " in str(first)
    assert not isinstance(long, str | bytes) or first[:150] == long[:150]


def cut(item):
    """How much of an item was kept, if it was cut. Otherwise the item."""
    if isinstance(item, tuple):
        return tuple(map(cut, item))
    start, mark, _ = item.partition("...[truncated ") if isinstance(item, str) else (item, "", "")
    return f"{len(start)} kept" if mark else item


@pytest.mark.parametrize(
    ("key", "listed"),
    [
        (("acme", "x" * 600), ("acme", "499 kept")),
        (("x" * 5000, b"b", True, None, 2.5), ("471 kept", b"b", True, None, 2.5)),
        (("x" * 600, 7, "€" * 600), ("245 kept", 7, "81 kept")),
        ((("x" * 600, 1.0), (), "z"), (("479 kept", 1.0), (), "z")),
        ((7**2000, "z"), ("0 kept", "z")),
        (("x" * 502, "ab"), ("501 kept", "ab")),
        (("x" * 501, "ab"), ("x" * 501, "ab")),
        (tuple(range(41)), (*range(39), "0 kept", "0 kept")),
        (((),) * 200, (*[()] * 102, "0 kept")),
    ],
    ids=itertools.count(),
)
@pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])
def test_a_long_tuple_stays_one_and_only_its_long_items_are_cut(Sketch, key, listed, hash):
    for add in Sketch.add, Sketch.increment, lambda sketch, key: sketch.add_many([key]):
        sketch = Sketch(0.1, top=1, hash=hash)
        add(sketch, key)
        for one in sketch, sketch.copy(), CountMinSketch.from_bytes(sketch.to_bytes()):
            assert (repr(cut(one.top()[0][0])), one[key]) == (repr(listed), 1)


@given(st.lists(any_key | st.integers(0, 700).map("é".__mul__), min_size=2, max_size=6).map(tuple))
def test_any_tuple_keeps_its_length_and_has_one_label_on_both_engines(key):
    native, locked = CountMinSketch(0.5, top=1), LockedSketch(0.5, top=1)
    native.increment(key)
    locked.add_many([key])
    assert (native.to_bytes(), len(native.top()[0][0])) == (locked.to_bytes(), len(key))


@pytest.mark.posix
@pytest.mark.unsanitized
def test_a_batch_holds_only_the_labels_of_long_tuples():
    setup = "sketch, keys = LockedSketch(top=1), [('x' * 50_000, 1)] * 400"
    assert peak_growth(setup, "sketch.add_many(keys)") < 4e6


@pytest.mark.parametrize("window", [None, 60])
@pytest.mark.parametrize("top", [0, 2])
def test_a_source_may_have_a_larger_top(Sketch, clock, top, window):
    options = {"counter_bits": "auto", "distinct": True, "window": window, "clock": clock}
    mine, theirs = Sketch(top=top, **options), CountMinSketch(top=100, **options)
    mine.add("mine", 150)
    theirs.add_many({number: number for number in range(1, 152)})
    total = sum([mine, theirs])
    assert (type(total), total.top_size, total[150], mine[150]) == (Sketch, top, 150, 0)
    assert total.distinct_count == pytest.approx(152, abs=3)
    assert not top or total.top() == [(151, 151), ("mine", 150)]
    with pytest.raises(IncompatibleSketchError, match=r"different top.*merge the other way"):
        theirs.merge(mine)
    with pytest.raises(IncompatibleSketchError, match="different top"):
        mine.copy_from(theirs)
    assert (mine.total_count, theirs["mine"]) == (150, 0)


def test_a_sum_of_one_sketch_is_a_copy(Sketch):
    sketch = Sketch()
    sum([sketch]).add("a")
    assert sketch.is_empty
    with pytest.raises(TypeError):
        sum([sketch], 1)


def test_candidates_follow_whole_sketch_calls(Sketch):
    sketch = Sketch(top=3)
    sketch.add_many({"a": 8, "b": 1})
    assert (sketch + sketch).top() == [("a", 16), ("b", 2)]
    sketch.halve()
    assert sketch.copy().top() == sketch.drain().top() == [("a", 4)]
    assert sketch.top() == []
