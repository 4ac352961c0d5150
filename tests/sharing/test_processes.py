import multiprocessing
import os
import pathlib
import pickle
import shutil
import threading
import time
from array import array
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from concurrent_cms import CountMinSketch, Reporter, SketchError
from stress.kills import SCENARIOS, run_kills
from stress.support import fork, in_threads, succeeds, wait_until

from ..support import in_a_small_process, kill, run_python, stop_while_it_holds_the_lock

EVERY_OPTION = {"top": 5, "window": 3600, "conservative": True, "counter_bits": 32, "seed": 9}


def in_processes(count, work):
    barrier = multiprocessing.get_context("fork").Barrier(count)
    children = [fork(lambda: (barrier.wait(), work())) for _ in range(count)]
    assert all([succeeds(child) for child in children])  # noqa: C419 - waits for every one


def add_often(sketch):
    for _ in range(20_000):
        sketch.add("a")
    sketch.add_many(["a"] * 5000)


@pytest.mark.posix
@pytest.mark.parametrize(
    "options",
    [
        {},
        EVERY_OPTION,
        {"hash": "fnv1a"},
        {"distinct": True},
        EVERY_OPTION | {"counter_bits": "auto"},
    ],
    ids=str,
)
def test_it_works_opened_before_a_fork_after_one_or_by_a_stranger(path, options):
    sketch = CountMinSketch(shared=path, **options)
    in_processes(3, lambda: in_threads(2, lambda _: add_often(sketch)))
    in_processes(3, lambda: add_often(CountMinSketch(shared=path, **options)))
    run_python(
        "import sys, concurrent_cms as c; c.CountMinSketch.attach(sys.argv[1]).add('a')", path
    )
    assert sketch["a"] == sketch.total_count == 9 * 25_000 + 1


@pytest.mark.posix
def test_sixteen_processes_racing_to_create_it_end_with_one(tmp_path, make, version):
    for attempt in "abc":
        path = tmp_path / attempt
        in_processes(16, lambda path=path: make(shared=path).add("a"))
        assert CountMinSketch.attach(path)["a"] == 16
    side_files = ["a.lock", "b.lock", "c.lock"] * (version == 2)
    assert sorted(os.listdir(tmp_path)) == sorted([*"abc", *side_files])


@pytest.mark.posix
def test_try_add_admits_exactly_the_limit(path, make):
    sketch = make(shared=path, window=3600)

    def try_often():
        sketch.add("admitted", sum(sketch.try_add("a", 150_000) for _ in range(60_000)))

    in_processes(4, try_often)
    assert sketch["admitted"] == sketch["a"] == 150_000


@pytest.mark.posix
def test_reporters_in_every_worker_report_each_count_once(path):
    sketch, reported = CountMinSketch(shared=path), CountMinSketch(shared=f"{path}.reported")
    sketch.add("a")
    with Reporter(sketch, reported.merge, 0.001) as reporter:
        in_processes(3, lambda: (add_often(sketch), reporter.stop()))
    assert reported["a"] == reported.total_count == 75_001


@pytest.mark.posix
def test_workers_that_come_and_go_leave_counts_and_nothing_else(path):
    CountMinSketch(shared=path, **EVERY_OPTION).close()
    size = path.stat().st_size
    for _ in range(40):
        assert succeeds(fork(lambda: CountMinSketch.attach(path).add("a")))
    assert (path.stat().st_size, os.listdir(path.parent)) == (size, [path.name])
    assert CountMinSketch.attach(path).top() == [("a", 40)]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_killed_worker_blocks_nobody_and_loses_nothing(path, scenario, version):
    assert in_a_small_process(run_kills, scenario, 24, path, version) == []


def stopped_with_the_lock(sketch, path):
    """A worker that is frozen in the middle of a write."""
    batch = array("q", [7]) * 1_000_000
    worker = fork(lambda: [sketch.add_many(batch) for _ in range(10_000)])
    stop_while_it_holds_the_lock(worker, path)
    return worker


@pytest.mark.posix
def test_a_file_copied_while_locked_opens_and_works(path, make):
    """To the kernel, this is also what a file looks like after a power cut."""
    sketch = make(shared=path, conservative=True)
    sketch.add("before")
    worker = stopped_with_the_lock(sketch, path)
    copy = shutil.copy(path, f"{path}.copy")
    kill(worker)
    assert CountMinSketch.attach(copy).add("before") == sketch.add("before") == 2


@pytest.mark.posix
@pytest.mark.parametrize("call", ["add('a')", "add_many(['a'])", "count_many(['a'])", "drain()"])
def test_a_wait_for_another_process_lets_threads_and_signals_run(path, call, make):
    worker = stopped_with_the_lock(make(shared=path, conservative=True), path)
    source = f"""
        import os, signal, sys, threading
        from concurrent_cms import CountMinSketch

        sketch = CountMinSketch.attach(sys.argv[1])
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGUSR1]).start()
        try:
            sketch.{call}
        except KeyboardInterrupt:
            print("interrupted")
    """
    try:
        assert run_python(source, path).stdout == "interrupted\n"
    finally:
        kill(worker)


@pytest.mark.posix
@pytest.mark.parametrize("accident", ["close another handle", "read the side file", "close all"])
def test_a_process_that_lets_go_of_descriptors_still_looks_alive(path, accident):
    def work():
        sketch = CountMinSketch(shared=path, counter_bits="auto", conservative=True)
        if accident == "close another handle":
            CountMinSketch.attach(path).close()
        else:
            pathlib.Path(f"{path}.lock").read_bytes() if "read" in accident else os.closerange(
                3, 999
            )
            assert sketch.is_empty  # which takes the slot again
        sketch.add("started")
        while True:
            sketch.add_many(array("q", [7]) * 1_000_000)

    sketch, worker = CountMinSketch(shared=path, counter_bits="auto", conservative=True), fork(work)
    with ThreadPoolExecutor(1) as pool:
        try:
            wait_until(lambda: "started" in sketch)
            stop_while_it_holds_the_lock(worker, path)
            waiting = pool.submit(sketch.add, "a")
            time.sleep(0.1)
            assert not waiting.done()
        finally:
            kill(worker)
        assert waiting.result() == 1


def test_two_handles_in_one_process_keep_each_other_out(path, make):
    handles, batch = (
        [make(shared=path, conservative=True) for _ in range(2)],
        array("q", [7]) * 9000,
    )
    in_threads(4, lambda n: [handles[n % 2].add_many(batch) for _ in range(50)])
    assert handles[0][7] == handles[1].total_count == 200 * 9000


def test_a_pickle_is_a_handle_and_a_copy_is_private(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    sketch = CountMinSketch(shared=path.name)
    monkeypatch.undo()
    pickle.loads(pickle.dumps(sketch)).add("a")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(sketch.add, "a").result() == 2
    assert sketch.copy().add("a") == 3
    assert sketch["a"] == 2


def test_close_racing_other_threads_raises(path, make):
    for _ in range(20):
        sketch, errors = make(0.0001, top=3, shared=path), []
        jobs = [sketch.drain, sketch.top, lambda s=sketch: add_often(s)]

        def until_closed(job, errors=errors):
            try:
                while True:
                    job()
            except SketchError as error:
                errors.append(str(error))

        threads = [threading.Thread(target=until_closed, args=[job]) for job in jobs]
        for thread in threads:
            thread.start()
        in_threads(2, lambda _, s=sketch: s.close())
        wait_until(lambda errors=errors: len(errors) == 3)
        assert set(errors) == {"the shared sketch is closed"}
