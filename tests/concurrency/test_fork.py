import ctypes
import os
import threading
import time
from array import array

import pytest

from concurrent_cms import CountMinSketch, LockedSketch
from stress.support import fork, in_threads, repeating, succeeds

from ..storage.reader import Stored

pytestmark = pytest.mark.usefixtures("eager_switching")


def check_whole_and_usable(sketch):
    total = sketch.total_count
    assert sketch[7] == total
    sketch.increment(7)
    assert sketch.add(7) == total + 2


def under_load(sketch):
    batch = array("q", [7]) * 5000
    return repeating(
        lambda: sketch.add_many(batch),
        lambda: sketch.add(7),
        lambda: [sketch.increment(7) for _ in range(300)],
        lambda: sketch[7],
    )


@pytest.mark.unsanitized
def test_a_child_forked_under_load_gets_a_whole_table(Sketch):
    sketch = Sketch(conservative=True)
    with under_load(sketch):
        assert all(succeeds(fork(check_whole_and_usable, sketch)) for _ in range(30))


@pytest.mark.unsanitized
def test_a_child_has_every_increment_that_had_returned():
    sketch, returned = CountMinSketch(), [0, 0]

    def count(number):
        sketch.increment(7)
        returned[number] += 1

    def check():
        assert 0 <= sketch[7] - sum(returned) <= 2

    with repeating(lambda: count(0), lambda: count(1)):
        assert all(succeeds(fork(check)) for _ in range(30))


@pytest.mark.unsanitized
def test_a_fork_from_c_is_safe_too(monkeypatch):
    def check_rows():
        (part,) = Stored(sketch.to_bytes()).slices
        assert {sum(row) for row in part.rows} == {part.total}
        assert sketch.add("child", 2**40) >= 2**40

    sketch = CountMinSketch.from_dimensions(5000, 32, top=1)
    batch = array("H", range(2**16)) * 100
    # Python's hooks do not run, so the child's GIL is only sound if no thread was waiting for it.
    monkeypatch.setattr(os, "fork", ctypes.PyDLL(None).fork)
    adder = threading.Thread(target=sketch.add_many, args=[batch])
    adder.start()
    while sketch.is_empty:
        pass
    children = []
    for _ in range(25):
        time.sleep(0.002)  # forks in a burst would all catch the adder at one point
        children.append(fork(check_rows))
    adder.join()
    assert all(map(succeeds, children))


def test_a_child_counts_apart_from_its_parent(Sketch):
    sketch = Sketch()
    assert succeeds(fork(sketch.add, "child"))
    assert sketch.is_empty


def test_a_fork_inside_an_exclusive_block_keeps_it():
    sketch = LockedSketch()
    block = sketch.exclusive()
    block.__enter__()

    def leave_and_use():
        check_whole_and_usable(sketch)
        block.__exit__(None, None, None)
        assert in_threads(1, lambda _: sketch.add(7)) == [3]

    assert succeeds(fork(leave_and_use))
    block.__exit__(None, None, None)


def test_a_fork_does_not_wait_for_another_threads_exclusive_block():
    sketch = LockedSketch()
    with sketch.exclusive():
        assert in_threads(1, lambda _: succeeds(fork(check_whole_and_usable, sketch))) == [True]
