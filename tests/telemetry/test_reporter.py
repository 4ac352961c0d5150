import asyncio
import threading

import pytest

from concurrent_cms import CountMinSketch, Reporter, SketchError

from ..support import in_threads, run_python, wait_until

NEVER = 3600


def test_each_count_is_reported_once(Sketch):
    sketch, reported = Sketch(), []
    with Reporter(sketch, lambda snapshot: reported.append(snapshot["a"]), 0.001):
        in_threads(4, lambda _: [sketch.add("a") for _ in range(2000)])
        wait_until(lambda: len(reported) > 3)
    assert sum(reported) == 8000
    assert sketch.is_empty


def test_stopping_flushes_and_ends_the_thread(Sketch):
    sketch, reported, threads = Sketch(), [], threading.active_count()
    reporter = Reporter(sketch, reported.append, NEVER)
    for _ in range(2):
        reporter.start().start()
        sketch.add("a")
        reporter.stop()
        reporter.stop()
    assert [snapshot["a"] for snapshot in reported] == [1, 1]
    assert threading.active_count() == threads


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
def test_a_child_reports_its_own_counts_and_not_its_parents(Sketch, program):
    assert reports_of(Sketch, program) == ["child=1", "parent=5"]


def test_a_child_reports_on_schedule(Sketch):
    program = (
        "os.wait() if os.fork() else (sketch.add('child'), child_reported.wait(), os._exit(0))"
    )
    assert reports_of(Sketch, program, interval=0.2) == ["child=1", "parent=5"]
