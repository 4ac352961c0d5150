"""Races that the GIL hides. They run everywhere, and can fail on a free-threaded Python."""

import collections
import itertools
import logging
import sysconfig
import time
import types
from array import array

import pytest

from concurrent_cms import CountMinSketch, RateLimiter, register_key
from concurrent_cms._storage.roles import Role
from concurrent_cms.integrations.wsgi import CountingMiddleware
from stress.support import fork, in_threads, repeating, succeeds

from ..support import run_python

SECONDS = 0.5


def racing(*jobs):
    """Repeat each job for a while, on a core of its own."""

    def repeat(number):
        deadline = time.monotonic() + SECONDS
        while time.monotonic() < deadline:
            jobs[number]()

    in_threads(len(jobs), repeat)


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="it has a GIL")
def test_the_gil_stays_off(monkeypatch):
    monkeypatch.delenv("PYTHON_GIL", raising=False)
    source = """
        import sys
        from concurrent_cms import CountMinSketch, LockedSketch
        print(CountMinSketch().engine, LockedSketch().engine, sys._is_gil_enabled())
    """
    done = run_python(source)
    assert (done.stdout, done.stderr) == ("native ctypes False\n", "")


def test_threads_save_sketches_of_their_own(Sketch):
    pair = [Sketch.from_dimensions(4, 1, window=60, slices=200, clock=lambda: 0) for _ in range(2)]
    before = pair[0].to_bytes()
    racing(*(sketch.to_bytes for sketch in pair))
    assert pair[0].to_bytes() == before


@pytest.mark.parametrize("bits", [64, "auto"])
@pytest.mark.parametrize("read", ["copy", "to_bytes", "top", "false_positive_rate"])
def test_threads_read_one_sketch(Sketch, read, bits):
    sketch = Sketch.from_dimensions(2000, 8, counter_bits=bits, top=3, window=60, clock=lambda: 0)
    sketch.add_many(["a", "b", "b"])
    racing(*[getattr(sketch, read)] * 2)
    assert (sketch.add("a", 2), sketch.copy().top()) == (3, [("a", 3), ("b", 2)])


@pytest.mark.parametrize("use", ["add", "add_many", "count_many", "from_bytes"])
def test_a_view_that_the_caller_shares_between_threads_stays_usable(Sketch, use):
    sketch = Sketch.from_dimensions(1, 1)
    data = sketch.to_bytes() if use == "from_bytes" else array("q", [1])
    view, call = memoryview(data), getattr(sketch, use)
    racing(*[lambda: call(view)] * 2)
    assert view.tobytes() == bytes(data)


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


def test_no_registration_is_lost():
    kinds = [type("Key", (), {}) for _ in range(200)]
    in_threads(2, lambda n: [register_key(kind, lambda _: "key") for kind in kinds[n::2]])
    assert CountMinSketch().count_many([kind() for kind in kinds]) == [0] * 200


@pytest.mark.parametrize("call", ["add_many", "count_many"])
@pytest.mark.parametrize(
    ("kind", "part"),
    [
        *((kind, lambda d: d) for kind in (dict, collections.Counter, collections.OrderedDict)),
        *((dict, part) for part in (types.MappingProxyType, dict.keys, dict.values, dict.items)),
    ],
    ids=["dict", "Counter", "OrderedDict", "proxy", "keys", "values", "items"],
)
def test_a_mapping_may_change_during_a_batch(call, kind, part):
    sketch, mapping = CountMinSketch(), kind(dict.fromkeys(range(300), 1))
    with repeating(lambda: (mapping.setdefault("passing", 1), mapping.pop("passing"))):
        in_threads(1, lambda _: [getattr(sketch, call)(part(mapping)) for _ in range(200)])
    assert call == "count_many" or 200 * 300 <= sketch.total_count <= 200 * 301


@pytest.mark.parametrize("kind", [list, set, collections.deque])
def test_a_collection_may_change_during_a_batch(Sketch, kind):
    sketch, keys = Sketch(), kind(range(50))
    put = keys.add if kind is set else keys.append
    with repeating(lambda: (put("passing"), keys.remove("passing"))):
        in_threads(1, lambda _: [sketch.add_many(keys) for _ in range(200)])
    assert sketch.count_many(range(50)) == [200] * 50


def test_a_warning_that_is_due_once_comes_once(caplog):
    sketch, arrived = CountMinSketch(), [0, 0]
    apps = [CountingMiddleware(lambda *_: [], sketch, trusted_proxies=1) for _ in range(300)]

    def call_each_together(thread):
        for number, app in enumerate(apps, 1):
            arrived[thread] = number
            while min(arrived) < number:  # a barrier would wake the two too far apart
                time.sleep(0)
            app({"REMOTE_ADDR": "192.0.2.1"}, None)

    in_threads(2, call_each_together)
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


@pytest.mark.parametrize("collector", ["gc.enable()", "gc.disable()"])
@pytest.mark.parametrize(
    ("making", "call"), [("CountMinSketch(1e-4, 1e-4)", "increment"), ("RateLimiter(100)", "hit")]
)
def test_what_threads_have_shared_and_dropped_does_not_pile_up(making, call, collector):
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
