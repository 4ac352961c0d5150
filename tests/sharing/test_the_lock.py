"""A shared file's lock, when the files or descriptors under it are not as they were left."""

import contextlib
import mmap
import multiprocessing
import os
import shutil
import time
from array import array

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._engines.native.engine import NativeEngine
from concurrent_cms._system import locks
from stress.support import Clock, fork, succeeds, wait_until

from ..support import kill, stop_while_it_holds_the_lock


def with_a_stale_sum(path):
    """As a power cut may leave it: the window's running sum never reached the disk."""
    clock = Clock()
    options = {"distinct": True, "window": 10, "clock": clock}
    with CountMinSketch.from_dimensions(8, 1, shared=path, **options) as sketch:
        sketch.add("a", 5)
        clock.now += 1
        assert sketch["a"] == 5
    path.write_bytes(path.read_bytes()[:-64] + bytes(64))
    return clock


def test_a_copy_whose_end_is_newer_than_its_start_remembers_no_estimates(path):
    """The estimate cache is at the file's end, so in a copy it can be newer than the tables."""
    clock, copy = Clock(), path.with_name("copy")
    options = {"counter_bits": "auto", "window": 10, "clock": clock}
    sketch = CountMinSketch.from_dimensions(8, 1, shared=path, **options)
    sketch.add("other")
    start = path.read_bytes()[:-64]
    for _ in range(2):
        clock.now += 1
        assert sketch["a"] == 0
    copy.write_bytes(start + path.read_bytes()[-64:])
    clock.now -= 2
    opened = CountMinSketch.attach(copy, clock=clock)
    opened.add_many(["a"] * 5)
    clock.now += 1
    assert opened["a"] == 5


@pytest.mark.posix
def test_workers_that_open_a_file_at_one_moment_all_find_it_repaired(path):
    clock, barrier = with_a_stale_sum(path), multiprocessing.get_context("fork").Barrier(3)

    def open_with_the_others():
        try_exclusive = locks.try_exclusive

        def meet_first(descriptor):
            locks.try_exclusive = try_exclusive
            barrier.wait()
            return try_exclusive(descriptor)

        locks.try_exclusive = meet_first
        estimate = CountMinSketch.attach(path, clock=clock)["a"]
        barrier.wait()
        assert estimate == 5

    children = [fork(open_with_the_others) for _ in range(3)]
    assert list(map(succeeds, children)) == [True] * 3


@pytest.mark.posix
def test_one_who_waited_for_a_killed_opener_repairs_in_its_place(path):
    clock, stage = with_a_stale_sum(path), mmap.mmap(-1, 1)

    def open_first():
        def stall(engine):
            stage[0] = 1
            time.sleep(30)

        NativeEngine.recover = stall
        CountMinSketch.attach(path)

    def open_next():
        wait_for_shared = locks.wait_for_shared

        def announced(descriptor):
            stage[0] = 2
            wait_for_shared(descriptor)

        locks.wait_for_shared = announced
        assert CountMinSketch.attach(path, clock=clock)["a"] == 5

    first = fork(open_first)
    try:
        wait_until(lambda: stage[0] == 1)
        waiter = fork(open_next)
        wait_until(lambda: stage[0] == 2)
    finally:
        kill(first)
    assert succeeds(waiter)


@pytest.mark.posix
def test_an_opener_that_fails_keeps_nobody_waiting(path, make):
    make(shared=path).close()

    def fail_and_try_again():
        NativeEngine.recover = lambda engine: 1 / 0
        with pytest.raises(ZeroDivisionError) as caught:
            CountMinSketch.attach(path)
        del NativeEngine.recover
        assert caught.tb  # which keeps the first mapping, and its locks
        assert CountMinSketch.attach(path).add("a") == 1

    assert succeeds(fork(fail_and_try_again))


@pytest.mark.posix
def test_a_copy_put_in_its_place_does_not_wait_for_the_originals_owner(path, make):
    sketch, batch = make(shared=path, conservative=True), array("q", [7]) * 1_000_000
    sketch.add("before")
    worker = fork(lambda: [sketch.add_many(batch) for _ in range(10_000)])

    def use_the_copy():
        assert CountMinSketch.attach(path).add("before") == 2

    try:
        stop_while_it_holds_the_lock(worker, path)
        os.replace(shutil.copy(path, f"{path}.copy"), path)
        assert succeeds(fork(use_the_copy))
    finally:
        kill(worker)


@pytest.mark.posix
def test_a_process_that_cannot_show_that_it_is_alive_stops_counting(path):
    def lose_the_side_file():
        sketch = CountMinSketch(shared=path, counter_bits="auto")
        os.closerange(3, 999)
        os.rename(f"{path}.lock", f"{path}.aside")
        for call in (lambda: sketch.total_count), (lambda: sketch.add("a")):
            with pytest.raises(OSError, match="lock"):
                call()
        os.rename(f"{path}.aside", f"{path}.lock")
        assert sketch.add("a") == 1

    assert succeeds(fork(lose_the_side_file))


@pytest.mark.posix
def test_a_waiter_that_cannot_ask_after_the_owner_gives_up(path):
    def wait_blindly():
        sketch = CountMinSketch(shared=path, counter_bits="auto", window=60, clock=clock)
        with pytest.raises(OSError, match="lock"):
            sketch.add("a")

    def clock():
        """Runs after `add` has checked the side file, and before it takes the lock."""
        with open(path, "r+b") as file:
            file.seek(128)
            file.write(b"\1")  # an owner that is dead
        os.closerange(3, 999)
        os.unlink(f"{path}.lock")
        return 0

    assert succeeds(fork(wait_blindly))


@pytest.mark.posix
def test_a_replaced_side_file_leaks_no_descriptors(path):
    def use_the_old_sketch():
        old = CountMinSketch(shared=path, counter_bits="auto")
        os.closerange(3, 999)
        path.unlink()
        os.rename(f"{path}.lock", f"{path}.aside")
        with CountMinSketch(shared=path, counter_bits="auto"):
            descriptors = len(os.listdir("/proc/self/fd"))
            for _ in range(10):
                with contextlib.suppress(OSError):
                    old.copy()
            assert len(os.listdir("/proc/self/fd")) == descriptors

    assert succeeds(fork(use_the_old_sketch))
