"""Races that the GIL hides, or makes rare.

Those that cannot happen under the GIL are skipped there. The rest are races between lines of
Python, which a switch of threads can expose on any build.
"""

import collections
import itertools
import logging
import time
import types
from array import array

import pytest

from concurrent_cms import CountMinSketch, RateLimiter, register_key
from concurrent_cms._model import keys
from concurrent_cms._storage.roles import Role
from concurrent_cms.integrations.wsgi import CountingMiddleware
from stress.support import fork, in_threads, repeating, succeeds

from ..support import run_python, without_the_gil

pytestmark = pytest.mark.usefixtures("eager_switching")

SECONDS = 0.5


def racing(*jobs):
    """Repeat each job for a while, on a core of its own."""

    def repeat(number):
        deadline = time.monotonic() + SECONDS
        while time.monotonic() < deadline:
            jobs[number]()

    in_threads(len(jobs), repeat)


def in_lockstep(count, work):
    """Two threads call `work(thread, number)` for each number, at nearly the same moment."""
    arrived = [-1, -1]

    def run(thread):
        try:
            for number in range(count):
                arrived[thread] = number
                while min(arrived) < number:  # a barrier would wake the two too far apart
                    time.sleep(0)
                work(thread, number)
        finally:
            arrived[thread] = count

    in_threads(2, run)


def always_giving(expected, call):
    def job():
        assert call() == expected

    return job


@without_the_gil
def test_the_gil_stays_off(monkeypatch):
    monkeypatch.delenv("PYTHON_GIL", raising=False)
    source = """
        import sys
        from concurrent_cms import CountMinSketch, LockedSketch
        print(CountMinSketch().engine, LockedSketch().engine, sys._is_gil_enabled())
    """
    done = run_python(source)
    assert (done.stdout, done.stderr) == ("native ctypes False\n", "")


@without_the_gil
def test_threads_save_sketches_of_their_own(Sketch):
    """They share only the package's constants, such as the bytes of an empty list of top keys."""
    pair = [Sketch.from_dimensions(4, 1, window=60, slices=200, clock=lambda: 0) for _ in range(2)]
    racing(*(always_giving(sketch.to_bytes(), sketch.to_bytes) for sketch in pair))


@without_the_gil
@pytest.mark.parametrize("bits", [64, "auto"])
@pytest.mark.parametrize("read", ["copy", "to_bytes", "top", "false_positive_rate"])
def test_threads_read_one_sketch(Sketch, read, bits):
    sketch = Sketch.from_dimensions(30, 8, counter_bits=bits, top=3, window=60, clock=lambda: 0)
    sketch.add_many(["a", "b", "b"])
    call = getattr(sketch, read)
    racing(*[always_giving(call(), call)] * 2)
    assert (sketch.add("a", 2), sketch.copy().top()) == (3, [("a", 3), ("b", 2)])


@without_the_gil
@pytest.mark.parametrize("use", ["add", "add_many", "count_many", "from_bytes"])
def test_a_view_that_the_caller_shares_between_threads_stays_usable(Sketch, use):
    sketch = Sketch.from_dimensions(1, 1)
    data = sketch.to_bytes() if use == "from_bytes" else array("q", [1])
    view, call = memoryview(data), getattr(sketch, use)
    racing(*[lambda: call(view)] * 2)
    assert view.tobytes() == bytes(data)


@pytest.fixture
def own_registry(monkeypatch):
    """Hundreds of registered types would slow every later test's first use of a type."""
    monkeypatch.setattr(keys, "_registered", keys._registered.copy())
    monkeypatch.setattr(keys, "_function_cache", (None, {}))


@pytest.mark.usefixtures("own_registry")
def test_a_type_is_a_key_once_it_is_registered(Sketch):
    sketch, kinds = Sketch(), [type("Key", (), {}) for _ in range(200)]
    newest = kinds[0]

    def add_whatever_is_next():
        with pytest.raises(TypeError, match="register_key"):
            sketch.add(type("Stranger", (), {})())
        try:  # noqa: SIM105
            sketch.add(newest())  # an answer from before its registration must not be kept
        except TypeError:
            pass

    def register(_):
        nonlocal newest
        for number, newest in enumerate(kinds):
            register_key(newest, lambda _, number=number: ("registered", number))
            assert sketch.add(newest()) >= 1

    with repeating(add_whatever_is_next):
        in_threads(1, register)


@pytest.mark.usefixtures("own_registry")
def test_no_registration_is_lost():
    kinds = [type("Key", (), {}) for _ in range(200)]
    in_lockstep(100, lambda thread, n: register_key(kinds[2 * n + thread], lambda _: "key"))
    sketch = CountMinSketch()
    sketch.add_many([kind() for kind in kinds])
    assert sketch["key"] == 200


each_mapping = pytest.mark.parametrize(
    ("kind", "part"),
    [
        *((kind, lambda d: d) for kind in (dict, collections.Counter, collections.OrderedDict)),
        *((dict, part) for part in (types.MappingProxyType, dict.keys, dict.values, dict.items)),
    ],
    ids=["dict", "Counter", "OrderedDict", "proxy", "keys", "values", "items"],
)


def while_a_key_comes_and_goes(mapping, call):
    """The results of 200 calls, each of which starts after the key has come and gone again."""
    changes = [0]

    def change():
        mapping["passing"] = 1
        del mapping["passing"]
        changes[0] += 1

    def call_after_a_change():
        seen = changes[0]
        while changes[0] == seen:
            time.sleep(0)
        return call()

    with repeating(change):
        return in_threads(1, lambda _: [call_after_a_change() for _ in range(200)])[0]


@without_the_gil
@each_mapping
def test_a_mapping_may_change_while_it_is_added(kind, part):
    sketch, mapping = CountMinSketch(), kind(dict.fromkeys(range(300), 1))

    def add():
        before = sketch.total_count
        sketch.add_many(part(mapping))
        return sketch.total_count - before

    assert set(while_a_key_comes_and_goes(mapping, add)) <= {300, 301}


@without_the_gil
@each_mapping
def test_a_mapping_may_change_while_it_is_counted(kind, part):
    """Each answer is for the mapping as it was at one moment: with the passing key, or without."""
    sketch, mapping = CountMinSketch(), kind({key: key + 2 for key in range(300)} | {"passing": 1})
    counts = tuple(range(1, 302))
    sketch.add_many(list(part(mapping)), counts)
    del mapping["passing"]
    answers = while_a_key_comes_and_goes(mapping, lambda: tuple(sketch.count_many(part(mapping))))
    assert set(answers) <= {counts[:-1], counts}


@pytest.mark.parametrize("kind", [list, set, collections.deque])
def test_a_collection_may_change_during_a_batch(Sketch, kind):
    sketch, batch = Sketch(), kind(range(50))
    put = batch.add if kind is set else batch.append
    with repeating(lambda: (put("passing"), batch.remove("passing"))):
        in_threads(1, lambda _: [sketch.add_many(batch) for _ in range(200)])
    assert sketch.count_many(range(50)) == [200] * 50


def test_a_warning_that_is_due_once_comes_once(caplog):
    sketch = CountMinSketch()
    apps = [CountingMiddleware(lambda *_: [], sketch, trusted_proxies=1) for _ in range(300)]
    in_lockstep(300, lambda _, number: apps[number]({"REMOTE_ADDR": "192.0.2.1"}, None))
    assert len(caplog.records) == 300


def test_a_crowded_limiter_warns_once_a_period(caplog, clock):
    limiter = RateLimiter(5, memory=65536, clock=clock)
    limiter.admitted.add_many(range(20_000))
    with caplog.at_level(logging.WARNING):
        in_threads(4, lambda _: [limiter.hit("key") for _ in range(3000)])
    assert len(caplog.records) == 1


@pytest.mark.unsanitized
def test_a_role_that_threads_share_is_held_until_the_last_gives_it_up(path):
    path.touch()
    role = Role(f"{path}.role", str(path), whole_process=True)
    numbers = itertools.count()

    def take_and_give_up():
        holder = next(numbers)
        assert role.try_take(holder)
        assert role.is_held_by(holder)
        role.give_up(holder)

    def take_it():
        assert role.try_take("child")

    racing(take_and_give_up, take_and_give_up)
    assert succeeds(fork(take_it))


@without_the_gil
@pytest.mark.parametrize("collector", ["gc.enable()", "gc.disable()"])
@pytest.mark.parametrize(
    ("making", "call"), [("CountMinSketch(1e-4, 1e-4)", "increment"), ("RateLimiter(100)", "hit")]
)
def test_what_threads_have_shared_and_dropped_does_not_pile_up(making, call, collector):
    """With no GIL, a sketch that threads share defers its reference count to the collector."""
    source = f"""
        import gc, weakref
        from concurrent_cms import *
        from stress.support import in_threads

        {collector}
        made, most_alive = [], 0
        for _ in range(40):
            counter = {making}
            made.append(weakref.ref(counter))
            in_threads(2, lambda _: [counter.{call}(key) and None for key in range(10_000)])
            most_alive = max(most_alive, sum(one() is not None for one in made))
        print(most_alive)
    """
    assert int(run_python(source).stdout) <= 10
