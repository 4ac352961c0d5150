"""`increment` is `add` without the answer, and no reader can tell that it is buffered."""

import copy
import gc
import os
import pickle
import sys

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from concurrent_cms import CountMinSketch, LockedSketch, RateLimiter, Reporter, SketchError, flush
from concurrent_cms.integrations.prometheus import SketchCollector
from stress.support import fork, in_threads, succeeds

from ..support import native_only, zipf

OPTIONS = [
    {},
    {"counter_bits": 8},
    {"counter_bits": "auto", "distinct": True},
    {"counter_bits": "auto", "conservative": True, "window": 60, "top": 5},
    {"hash": "fnv1a", "top": 5},
    {"window": 60, "top": 5},
]


def test_on_the_python_engine_it_is_just_add(monkeypatch):
    """That engine has no buffers, so the tests of buffering leave it out."""
    sketch, adds = LockedSketch(), []
    assert (sketch.increment("a"), sketch.increment("a", count=2), sketch["a"]) == (None, None, 3)
    monkeypatch.setattr(type(sketch._cms_engine), "add", lambda _, *call: adds.append(call))
    sketch.increment("a", 5)
    assert (adds, sketch["a"]) == ([("a", 5)], 3)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@native_only
def test_it_leaves_the_table_and_top_keys_that_add_would(Sketch, options, clock):
    unusual = [None, ("a", 1.5), b"/p/1", "é", "long" * 200, 2**70, True]
    keys = zipf(20_000, 2000) + unusual * 100
    incremented, added = (Sketch(0.01, clock=clock, **options) for _ in range(2))
    for number, key in enumerate(keys):
        count = (number % 3, 2**40)[number % 997 == 0] if number > len(keys) / 2 else 1
        assert incremented.increment(key, count=count) is None
        added.add(key, count)
        clock.now += 5 * (number % 1500 == 0)
    assert incremented.to_bytes() == added.to_bytes()


@pytest.mark.parametrize(
    ("arguments", "error"),
    [((["a"],), TypeError), (("a", -1), SketchError), (("a", 1.5), TypeError), ((), TypeError)],
)
@native_only
def test_a_bad_call_raises_at_once_and_loses_nothing(Sketch, arguments, error):
    sketch = Sketch()
    sketch.increment("a")
    with pytest.raises(error):
        sketch.increment(*arguments)
    assert sketch["a"] == sketch.total_count == 1


def scraped(sketch):
    registry = CollectorRegistry()
    registry.register(SketchCollector(sketch, "hits"))
    return b'hits_top{key="key",type="str"} 1.0' in generate_latest(registry)


def reported(sketch):
    snapshots = []
    with Reporter(sketch, snapshots.append, 3600):
        flush()
    return sum(snapshot["key"] for snapshot in snapshots)


def saved(sketch, path):
    sketch.save(path)
    return type(sketch).load(path)["key"]


def in_a_child(sketch):
    return succeeds(fork(lambda: sketch["key"] == 1 or sys.exit()))


def after(sketch, result):
    return sketch["key"]


READERS = {
    "count": lambda s, **_: s.count("key"),
    "in": lambda s, **_: "key" in s,
    "count_many": lambda s, **_: s.count_many(["key"])[0],
    "bounds": lambda s, **_: s.bounds("key")[1],
    "add": lambda s, **_: s.add("key") - 1,
    "try_add": lambda s, **_: not s.try_add("key", 1),
    "total_count": lambda s, **_: s.total_count,
    "is_empty": lambda s, **_: not s.is_empty,
    "error_bound": lambda s, **_: s.error_bound > 0,
    "distinct_count": lambda s, **_: s.distinct_count,
    "false_positive_rate": lambda s, **_: s.false_positive_rate() > 0,
    "top": lambda s, **_: s.top() == [("key", 1)],
    "rate": lambda s, **_: s.rate("key") > 0,
    "history": lambda s, **_: sum(s.history("key")),
    "copy": lambda s, **_: s.copy()["key"],
    "deepcopy": lambda s, **_: copy.deepcopy(s)["key"],
    "drain": lambda s, **_: s.drain()["key"] - s["key"],
    "reset": lambda s, **_: 1 - after(s, s.reset()) and s.add("key"),
    "halve": lambda s, **_: (s.increment("key"), s.halve(), s["key"])[2],
    "to_bytes": lambda s, **_: type(s).from_bytes(s.to_bytes())["key"],
    "save": lambda s, path, **_: saved(s, path),
    "pickle": lambda s, **_: pickle.loads(pickle.dumps(s))["key"],
    "==": lambda s, blank, **_: s != blank,
    "merged from": lambda s, blank, **_: after(blank, blank.merge(s)),
    "merged into": lambda s, blank, **_: after(s, s.merge(blank)),
    "copied from": lambda s, blank, **_: after(blank, blank.copy_from(s)),
    "copied into": lambda s, blank, **_: 1 - after(s, s.copy_from(blank)) and s.add("key"),
    "+": lambda s, blank, **_: (blank + s)["key"],
    "a limiter's peek": lambda s, **_: not RateLimiter.from_sketch(s, 1).peek("key"),
    "a limiter's hit": lambda s, **_: not RateLimiter.from_sketch(s, 1).hit("key"),
    "a scrape": lambda s, **_: scraped(s),
    "a reporter": lambda s, **_: reported(s),
}
if hasattr(os, "fork"):
    READERS["a forked child"] = lambda s, **_: in_a_child(s)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("bits", [64, "auto"])
@native_only
def test_each_reader_sees_another_threads_increment(Sketch, reader, bits, path):
    sketch, blank = (Sketch(counter_bits=bits, window=3600, top=3, distinct=True) for _ in range(2))
    in_threads(1, lambda _: sketch.increment("key"))
    assert READERS[reader](sketch, blank=blank, path=path) == 1


@pytest.mark.parametrize("reader", ["count", "add", "total_count", "count_many"])
@native_only
def test_so_do_the_fast_paths_of_a_plain_sketch(Sketch, reader):
    sketch = Sketch()
    in_threads(1, lambda _: sketch.increment("key"))
    assert READERS[reader](sketch) == 1


@native_only
def test_it_counts_in_the_slice_of_the_call(Sketch, clock):
    sketch = Sketch(window=3, slices=3, clock=clock)
    for count in 100, 200, 300:
        for _ in range(count):
            sketch.increment("key")
        clock.now += 1
    assert sketch.history("key") == [100, 200, 300, 0]


def test_its_memory_shows_and_is_taken_only_when_needed():
    sketch = CountMinSketch()
    before = sys.getsizeof(sketch)
    sketch.add("key"), sketch.add_many(["key"]), sketch.count("key"), sketch.copy()
    assert sys.getsizeof(sketch) == before
    sketch.increment("key")
    with_a_buffer = sys.getsizeof(sketch)
    assert before < with_a_buffer < before + 2**17
    for key in range(100_000):
        sketch.increment(key)
    assert sys.getsizeof(sketch) == with_a_buffer


@pytest.mark.posix
def test_on_a_shared_sketch_a_killed_process_loses_nothing(make, path):
    sketch = make(shared=path)
    assert succeeds(fork(sketch.increment, "key"))  # which ends with no clean-up at all
    assert sketch["key"] == 1


def test_a_sketch_that_one_thread_uses_is_freed_at_once():
    freed = []

    class Mortal(CountMinSketch):
        def __del__(self):
            freed.append(True)

    gc.disable()
    try:
        sketch = Mortal()
        in_threads(1, lambda _: [sketch.increment(key) for key in range(1000)])  # noqa: F821
        del sketch
        assert freed
    finally:
        gc.enable()


def test_a_subclass_keeps_an_increment_of_its_own(Sketch):
    class Own(Sketch):
        def increment(self, key):
            return self.add(key, 10)

    assert Own().increment("key") == 10
