"""Sharing between processes that were not forked, which are the only kind that Windows has."""

import mmap
import multiprocessing
import os
import sys
import time
from array import array
from concurrent.futures import ThreadPoolExecutor

from concurrent_cms import CountMinSketch, RateLimiter, Reporter, RequestStats
from stress.support import in_threads, wait_until

SPAWN = multiprocessing.get_context("spawn")
OWNER = 128 // 8  # in the file, as words


def open_and_count(barrier, folder):
    sys.stderr = (folder / f"{os.getpid()}.log").open("w", buffering=1)
    for number in range(10):  # each is a race to make a folder, a file and its side file
        barrier.wait(30)
        sketch = CountMinSketch(shared=f"{folder}/{number}/deep/", seed="random", conservative=True)
        sketch.add("first")
    limiter = RateLimiter(30_000, per=3600, strict=True, memory=2**16, shared=folder / "limiter")
    stats = RequestStats(memory=2**18, shared=folder / "stats")

    def count(_):
        for _ in range(5000):
            sketch.add("admitted", limiter.hit("key").allowed + 0)
            stats.record("key")
        sketch.add_many(array("q", [7]) * 100_000)

    barrier.wait(30)
    in_threads(2, count)


def test_four_processes_that_start_at_once_count_exactly(tmp_path):
    arguments = SPAWN.Barrier(4), tmp_path
    workers = [SPAWN.Process(target=open_and_count, args=arguments) for _ in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert "".join(log.read_text() for log in tmp_path.glob("*.log")) == ""
    assert [worker.exitcode for worker in workers] == [0] * 4
    sketches = [CountMinSketch.attach(tmp_path / f"{number}/deep") for number in range(10)]
    assert [sketch["first"] for sketch in sketches] == [4] * 10
    assert sketches[-1].count_many(["admitted", 7]) == [30_000, 800_000]
    assert RequestStats(memory=2**18, shared=tmp_path / "stats").top()[0].requests == 40_000
    assert [name for name in tmp_path.rglob("*") if name.suffix == ".tmp"] == []


def keep_reporting(sketch, reporters):
    Reporter(sketch, lambda drained: reporters.add(os.getpid(), drained.total_count), 0.01).start()
    reporters.add("started")
    time.sleep(60)


def test_one_process_reports_until_it_dies_and_then_another(path):
    sketch, reporters = CountMinSketch(shared=path), CountMinSketch(shared=f"{path}.reporters")
    workers = [SPAWN.Process(target=keep_reporting, args=(sketch, reporters)) for _ in range(2)]
    for worker in workers:
        worker.start()
    try:
        wait_until(lambda: reporters["started"] == 2)
        for living in 2, 1:
            total = reporters.total_count
            for count in range(1, 11):
                sketch.add("a")
                wait_until(lambda expected=total + count: reporters.total_count == expected)
            workers.sort(key=lambda worker: reporters[worker.pid] * worker.is_alive())
            assert [reporters[one.pid] for one in workers if one.is_alive()] == [0, 10][-living:]
            workers[-1].kill()
            workers[-1].join()
    finally:
        for worker in workers:
            worker.kill()


def count_until(sketch, stop):
    while not stop.is_set():
        sketch.add_many(array("q", [7]) * 100_000)
    sketch.add("stopped")
    time.sleep(60)


def test_the_lock_is_taken_from_a_dead_owner_and_never_from_a_live_one(path):
    """The lock is given to a process's slot by hand, as if it had been stopped while it held it."""
    sketch = CountMinSketch(shared=path, counter_bits="auto", conservative=True)
    stop = SPAWN.Event()
    (worker := SPAWN.Process(target=count_until, args=(sketch, stop))).start()
    with open(path, "r+b", buffering=0) as file, ThreadPoolExecutor(1) as pool:
        try:
            with mmap.mmap(file.fileno(), 0) as mapped, memoryview(mapped).cast("Q") as words:
                wait_until(lambda: 7 in sketch)
                while not (slot := words[OWNER]):
                    pass
                stop.set()
                wait_until(lambda: "stopped" in sketch)
                words[OWNER] = slot
            waiting = pool.submit(sketch.add, "a")
            time.sleep(0.3)
            assert not waiting.done()
        finally:
            worker.kill()
        assert waiting.result() == 1
