"""Code that runs in the middle of a call, and calls that are cut short by exit."""

import gc

import pytest

from concurrent_cms import CountMinSketch, LockedSketch
from stress.support import repeating

from ..support import run_python


@pytest.mark.parametrize("options", [{}, {"window": 3600, "top": 3}], ids=str)
@pytest.mark.parametrize(
    ("Sketch", "method"),
    [(CountMinSketch, "add"), (CountMinSketch, "increment"), (LockedSketch, "add")],
    ids=["native-add", "native-increment", "locked-add"],
)
def test_adds_from_a_signal_handler_count(Sketch, options, method):
    source = f"""
        import signal, threading
        from concurrent_cms import {Sketch.__name__} as Sketch

        sketch, signals, adds = Sketch(**{options}), [], 0

        def handler(*_):
            sketch.{method}("signal")
            signals.append(None)
            signal.setitimer(signal.ITIMER_REAL, 1e-4 * (len(signals) < 1000))

        def batches():
            while len(signals) < 1000:
                sketch.add_many(["batch"] * 3000)

        threading.Thread(target=batches).start()
        signal.signal(signal.SIGALRM, handler)
        handler()
        while len(signals) < 1000:
            adds += 21
            [sketch.{method}("main") for _ in range(20)]
            assert sketch.add("main") == sketch["main"] == adds
        assert sketch["signal"] == 1000
    """
    assert run_python("import sys; sys.setswitchinterval(1e-4)\nif True:" + source).stderr == ""


def test_the_native_lock_survives_exceptions_from_a_signal_handler():
    source = """
        import signal
        from concurrent_cms import CountMinSketch

        sketch = CountMinSketch.from_dimensions(40_000, 4)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for _ in range(500):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-4)
                while True:
                    sketch.add("a"), sketch.add_many(["a"] * 3000), sketch.halve()
                    [sketch.increment("a") for _ in range(600)]
            except KeyboardInterrupt:
                assert sketch["a"] == sketch.total_count
        print("done")
    """
    assert run_python(source).stdout == "done\n"


@pytest.mark.parametrize("lock", ["RWLockFair", "RWLockRead", "RWLockWriteD"])
def test_the_python_lock_survives_exceptions_from_a_signal_handler(lock):
    source = f"""
        import random, signal, sys, threading
        from readerwriterlock.rwlock import {lock}
        from concurrent_cms import LockedSketch

        sys.setswitchinterval(1e-4)
        sketch, done, returned = LockedSketch.from_dimensions(300, 4, lock={lock}), False, []

        def bystander():
            while not done:
                returned.append(sketch.add("theirs"))
                sketch.count("theirs")

        threads = [threading.Thread(target=bystander) for _ in range(2)]
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for number in range(1000):
            if number == 700:
                [thread.start() for thread in threads]
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 3e-4))
                while True:
                    sketch.add("a"), sketch.count("a"), sketch.add_many(["a"]), sketch.width
                    with sketch.exclusive():
                        sketch.add("a")
            except KeyboardInterrupt:
                pass
        done = True
        [thread.join() for thread in threads]
        assert sorted(returned) == list(range(1, len(returned) + 1)) != []
        assert sketch.add("later") == 1
    """
    assert run_python(source).stderr == ""


def test_an_exception_from_a_signal_handler_leaves_no_other_lock_held(path):
    source = """
        import random, signal, sys, threading
        from concurrent_cms import CountMinSketch, Reporter
        from concurrent_cms._storage.roles import Role

        role = Role(f"{sys.argv[1]}.role", CountMinSketch(shared=sys.argv[1]).shared)
        reporter = Reporter(CountMinSketch(), id, 3600).start()
        calls = lambda: (reporter.start(), role.try_take("holder"))
        calls()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for _ in range(2000):
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-4))
                for _ in range(1000):  # not for ever: a weak reference's callback may swallow it
                    calls()
            except KeyboardInterrupt:
                pass
        (other := threading.Thread(target=calls, daemon=True)).start()
        other.join(10)
        print(other.is_alive())
    """
    assert run_python(source, path).stdout == "False\n"


def test_adds_from_finalizers_and_gc_callbacks_count(Sketch):
    sketch, phases = Sketch(top=3), []

    class Cycle:
        def __init__(self):
            self.me = self

        def __del__(self):
            sketch.increment("finalizer")

    def callback(phase, _):
        phases.append(phase)
        sketch.add("callback")

    thresholds = gc.get_threshold()
    gc.callbacks.append(callback)
    gc.set_threshold(1 if Sketch is CountMinSketch else 30)
    try:
        with repeating(sketch.top):
            for number in range(300):
                Cycle()
                sketch.add((number % 5, "main"))
        gc.collect()
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(callback)
    assert (sketch["finalizer"], sketch["callback"]) == (300, len(phases))


def test_daemon_threads_may_be_counting_at_exit(Sketch):
    source = f"""
        import array, threading, time
        from concurrent_cms import {Sketch.__name__} as Sketch

        sketch, numbers = Sketch(1e-4, top=3), array.array("q", range(50_000))

        def forever(job):
            while True:
                job()

        adds = lambda: sketch.add((1, "a")), lambda: sketch.increment("a")
        for job in *adds, lambda: sketch.add_many(numbers), sketch.drain:
            threading.Thread(target=forever, args=[job], daemon=True).start()
        time.sleep(0.05)
    """
    assert [run_python(source).stderr for _ in range(4)] == [""] * 4
