import ctypes
import functools
import os
import sys
import threading
import time
import uuid
from array import array

import pytest
from readerwriterlock.rwlock import RWLockFair

from concurrent_cms import CountMinSketch, LockedSketch
from concurrent_cms._runtime.background import notice_fork
from stress.builds import compile_c
from stress.support import fork, in_threads, repeating, succeeds

from ..storage.reader import Stored
from ..support import ROOT, in_a_small_process, run_python, without_the_gil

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


def children_get_whole_tables(Sketch):
    sketch = Sketch(conservative=True)
    with under_load(sketch):
        return all(succeeds(fork(check_whole_and_usable, sketch)) for _ in range(30))


@pytest.mark.unsanitized
def test_a_child_forked_under_load_gets_a_whole_table(Sketch):
    assert in_a_small_process(children_get_whole_tables, Sketch)


def children_have_the_increments_that_had_returned():
    sketch, first, second = CountMinSketch(), [0], [0]  # one list's lock could hang the child

    def count(returned):
        sketch.increment(7)
        returned[0] += 1

    def check():
        assert 0 <= sketch[7] - first[0] - second[0] <= 2

    with repeating(lambda: count(first), lambda: count(second)):
        return all(succeeds(fork(check)) for _ in range(30))


@pytest.mark.unsanitized
def test_a_child_has_every_increment_that_had_returned():
    assert in_a_small_process(children_have_the_increments_that_had_returned)


CALLS = {
    # Each call makes its own UUID, since a shared one's own lock would be contended.
    "registered key": lambda sketch: sketch.add(uuid.UUID(int=1)),
    "batches": lambda sketch: (
        sketch.add_many([1]),
        sketch.add_many({1: 2}),
        sketch.count_many([1]),
    ),
    "the check for a fork": lambda _: notice_fork(),  # as each call on a RedisSketch does
}


def children_can_repeat(call):
    job = functools.partial(CALLS[call], CountMinSketch())
    job()
    with repeating(job, job, job):
        return all(succeeds(fork(job)) for _ in range(300))


@pytest.mark.unsanitized
@without_the_gil
@pytest.mark.parametrize("call", CALLS)
def test_counting_leaves_a_child_none_of_the_interpreters_locks(call):
    """With no GIL, CPython may hand a contended object's lock straight to a waiting thread.

    A child that is forked at that moment lacks the thread, and hangs when it uses the object.
    """
    assert in_a_small_process(children_can_repeat, call)


@pytest.mark.unsanitized
@without_the_gil
@pytest.mark.skipif(sys.platform != "linux", reason="it needs LD_PRELOAD")
def test_a_requests_calls_queue_for_none_of_the_interpreters_locks(tmp_path):
    """Looks for the contention behind that hang, which itself takes thousands of forks to show."""
    library, queueing = tmp_path / "yields.so", []
    compile_c([ROOT / "tests/concurrency/yields.c"], library, ["-shared", "-fPIC"])
    # Two lookups can collide in the interpreter's cache of attributes. More types move them apart.
    for padding in range(0, 100, 20):
        source = f"""
            padding = [type(f"Type{{n}}", (), {{}})().__class__ for n in range({padding})]
            from tests.concurrency.queueing import print_those_that_queue
            print_those_that_queue({queueing})
        """
        done = run_python(source, env={**os.environ, "LD_PRELOAD": str(library)})
        if not (queueing := done.stdout.splitlines()):
            break
    assert queueing == []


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


def test_a_child_leaves_its_parents_lock_alone():
    class Watched(RWLockFair):
        def gen_wlock(self):
            handle = super().gen_wlock()
            release = handle.release
            handle.release = lambda: (releases.append(os.getpid()), release())
            return handle

    releases = []
    sketch = LockedSketch(lock=Watched)
    sketch.add(7)
    assert succeeds(fork(lambda: os._exit(os.getpid() in releases)))
    assert releases == [os.getpid()] * 2


def test_a_fork_does_not_wait_for_another_threads_exclusive_block():
    sketch = LockedSketch()
    with sketch.exclusive():
        assert in_threads(1, lambda _: succeeds(fork(check_whole_and_usable, sketch))) == [True]
