import asyncio
import contextlib
import contextvars
import itertools
import threading

import pytest

from concurrent_cms import CountMinSketch, Reporter, SketchError
from stress.support import in_threads, wait_until

from ..support import run_python

NEVER = 3600


def test_the_callback_does_not_run_in_the_context_that_started_it():
    request, seen = contextvars.ContextVar("request"), []
    request.set("the first")
    with Reporter(CountMinSketch(), lambda _: seen.append(request.get(None)), 0.001):
        wait_until(lambda: seen)
    assert seen[0] is None


def test_each_count_is_reported_once(Sketch):
    sketch, reported = Sketch(), []
    with Reporter(sketch, lambda snapshot: reported.append(snapshot["a"]), 0.001):
        in_threads(4, lambda _: [sketch.add("a") for _ in range(2000)])
        wait_until(lambda: len(reported) > 3)
    assert sum(reported) == 8000
    assert sketch.is_empty


def test_stopping_flushes_and_ends_the_thread(Sketch):
    sketch, reported, threads = Sketch(), [], set(threading.enumerate())
    reporter = Reporter(sketch, reported.append, NEVER)
    for _ in range(2):
        reporter.start().start()
        sketch.add("a")
        reporter.stop()
        reporter.stop()
    assert [snapshot["a"] for snapshot in reported] == [1, 1]
    assert threads.issuperset(threading.enumerate())


@pytest.mark.parametrize("window", [None, 60])
@pytest.mark.parametrize("error", [OSError, SystemExit, asyncio.CancelledError])
def test_a_failed_report_is_logged_and_goes_out_with_the_next(Sketch, caplog, clock, error, window):
    sketch, offered = Sketch(top=1, window=window, clock=clock), []

    def flaky(snapshot):
        offered.append(snapshot.top())
        if len(offered) < 3:
            snapshot.reset()
            clock.now += 100
            sketch.add("a")
            raise error("no route")

    sketch.add("a")
    with Reporter(sketch, flaky, 0.001):
        wait_until(lambda: len(offered) >= 4)
    assert offered[:4] == [[("a", 1)], [("a", 2)], [("a", 3)], []]
    assert [str(record.exc_info[1]) for record in caplog.records] == ["no route"] * 2


def test_if_the_last_report_fails_its_counts_return_to_the_sketch(Sketch):
    sketch = Sketch()
    with Reporter(sketch, lambda _: 1 / 0, NEVER):
        sketch.add("a")
    assert sketch["a"] == 1


def test_an_async_callback_is_refused_and_loses_nothing(Sketch, caplog):
    async def callback(snapshot):
        pass

    sketch = Sketch()
    with pytest.raises(TypeError, match="async"):
        Reporter(sketch, callback, NEVER)
    with Reporter(sketch, lambda snapshot: callback(snapshot), NEVER):
        sketch.add("a")
    assert (sketch["a"], "async" in caplog.text) == (1, True)


def test_closing_the_sketch_first_leaves_its_counts_in_the_file(path, caplog):
    sketch = CountMinSketch(shared=path)
    with Reporter(sketch, print, NEVER), sketch:
        sketch.add("a")
    assert CountMinSketch.attach(path)["a"] == 1
    assert caplog.messages == ["there was no last report: the shared sketch is closed"]


def test_a_callback_may_stop_its_reporter(Sketch):
    stopped = threading.Event()
    reporter = Reporter(Sketch(), lambda _: (reporter.stop(), stopped.set()), 0.001)
    reporter.start()
    assert stopped.wait(30)


def test_a_callback_that_stops_its_reporter_and_then_fails_loses_nothing(Sketch):
    sketch, threads = Sketch(), set(threading.enumerate())
    sketch.add("a", 5)
    reporter = Reporter(sketch, lambda _: (reporter.stop(), 1 / 0), 0.001)
    reporter.start()
    wait_until(lambda: threads.issuperset(threading.enumerate()))  # an earlier test's may end too
    assert sketch["a"] == 5


@pytest.mark.posix
@pytest.mark.parametrize("interval", [0.001, NEVER], ids=["waiting for a report", "in its own"])
def test_ctrl_c_in_stop_loses_nothing(Sketch, interval):
    source = f"""
        import os, signal, threading, time
        from concurrent_cms import {Sketch.__name__} as Sketch, Reporter

        def callback(snapshot):
            reporting.set()
            if interrupted.is_set():
                return print(snapshot["a"])
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGINT)
            interrupted.wait()
            raise OSError

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sketch, reporting, interrupted = Sketch(), threading.Event(), threading.Event()
        sketch.add("a", 5)
        reporter = Reporter(sketch, callback, {interval}).start()
        reporting.wait(10 * ({interval} < 1))
        try:
            reporter.stop()
        except KeyboardInterrupt:
            interrupted.set()
        while sketch.is_empty:
            time.sleep(0.001)
        print(sketch["a"])
    """
    # An interrupted wait leaves the last report to the exit hook.
    assert run_python(source).stdout.split() == ["5"] * (1 if interval == NEVER else 2)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_reading", range(8))
def test_a_clock_that_fails_at_any_reading_loses_nothing(Sketch, failing_reading, error):
    readings, reported, failed = iter(()), [], threading.Event()

    def clock():
        if next(readings, None) == failing_reading:
            raise error if threading.current_thread() is threading.main_thread() else OSError
        return 0

    def callback(snapshot):
        nonlocal readings
        if not failed.is_set():
            readings = itertools.count()
            failed.set()
            raise ValueError
        reported.append(snapshot["a"])

    sketch = Sketch(window=60, clock=clock)
    sketch.add("a", 5)
    with contextlib.suppress(error), Reporter(sketch, callback, 0.05):
        failed.wait()
    readings = iter(())
    assert sum(reported) + sketch["a"] == 5


def test_a_subclass_that_overrides_drain_is_drained_by_it(Sketch):
    class Labelled(Sketch):
        def drain(self):
            snapshot = super().drain()
            snapshot.label = "drained"
            return snapshot

    sketch, reported = Labelled(), []
    with Reporter(sketch, reported.append, NEVER):
        sketch.add("a")
    assert [(snapshot.label, snapshot["a"]) for snapshot in reported] == [("drained", 1)]


def test_bad_arguments_are_refused(Sketch):
    with pytest.raises(TypeError, match="sketch"):
        Reporter({}, print, 1)
    with pytest.raises(TypeError, match="callback"):
        Reporter(Sketch(), None, 1)
    with pytest.raises(SketchError, match="interval"):
        Reporter(Sketch(), print, 0)


def reports_of(Sketch, program, interval=NEVER):
    source = f"""
        import multiprocessing, os, sys, threading
        from concurrent_cms import {Sketch.__name__} as Sketch, Reporter

        def report(snapshot):
            for key, count in snapshot.top():
                os.write(1, f"{{key}}={{count}} ".encode())
                if key == "child":
                    child_reported.set()

        sketch, child_reported = Sketch(top=5), threading.Event()
        Reporter(sketch, report, {interval}).start()
        sketch.add("parent", 5)
        {program}
    """
    return sorted(run_python(source).stdout.split())


def test_a_normal_exit_flushes(Sketch):
    assert reports_of(Sketch, "pass") == ["parent=5"]


@pytest.mark.parametrize(
    "program",
    [
        "os.wait() if os.fork() else sketch.add('child')",
        "multiprocessing.get_context('fork').Process(target=sketch.add, args=['child']).start()",
    ],
)
@pytest.mark.posix
def test_a_child_reports_its_own_counts_and_not_its_parents(Sketch, program):
    assert reports_of(Sketch, program) == ["child=1", "parent=5"]


@pytest.mark.posix
def test_a_child_reports_on_schedule(Sketch):
    program = (
        "os.wait() if os.fork() else (sketch.add('child'), child_reported.wait(), os._exit(0))"
    )
    assert reports_of(Sketch, program, interval=0.2) == ["child=1", "parent=5"]
