import threading
import time

import pytest
from readerwriterlock import rwlock

from concurrent_cms import LockedSketch, Reporter, register_key
from concurrent_cms._engines.locked import guard
from stress.support import in_threads, repeating, wait_until

from ..support import run_python


class Watched:
    """A lock handle that reports each time that it has been acquired."""

    def __init__(self, handle, on_acquire):
        self.handle, self.on_acquire, self.thread = handle, on_acquire, threading.current_thread()
        self.release = handle.release

    def acquire(self, **options):
        assert threading.current_thread() is self.thread, "a handle is shared between threads"
        acquired = self.handle.acquire(**options)
        self.on_acquire()
        return acquired


def watched_sketch(on_read, on_write):
    class Lock(rwlock.RWLockFair):
        def gen_rlock(self):
            return Watched(super().gen_rlock(), on_read)

        def gen_wlock(self):
            return Watched(super().gen_wlock(), on_write)

    return LockedSketch(lock=Lock)


@pytest.mark.parametrize(
    ("call", "lock"),
    [
        (lambda s: s.add("a"), "writer"),
        (lambda s: s.try_add("a", 1), "writer"),
        (lambda s: s.reset(), "writer"),
        (lambda s: s.drain(), "writer"),
        (lambda s: s.count("a"), "reader"),
        (lambda s: s.total_count, "reader"),
        (lambda s: s.width, "reader"),
        (lambda s: s.depth, "reader"),
        (lambda s: s.copy(), "reader"),
    ],
)
def test_which_call_takes_which_lock(call, lock):
    taken = []
    call(watched_sketch(lambda: taken.append("reader"), lambda: taken.append("writer")))
    assert taken == [lock]


def test_readers_overlap():
    all_inside = threading.Barrier(4, timeout=30)
    sketch = watched_sketch(all_inside.wait, None)
    assert in_threads(4, sketch.count) == [0] * 4


def test_the_key_is_encoded_and_hashed_before_the_lock_is_taken():
    class Key:
        pass

    events = []
    register_key(Key, lambda _: events.append("encoded"))
    sketch = watched_sketch(None, lambda: events.append("locked"))
    locate = sketch._cms_engine.locate
    sketch._cms_engine.locate = lambda key: events.append("hashed") or locate(key)
    sketch.add(Key())
    assert events == ["encoded", "hashed", "locked"]


@pytest.mark.usefixtures("eager_switching")
@pytest.mark.parametrize("downgradable", ["", "D"])
@pytest.mark.parametrize("kind", ["Fair", "Read", "Write"])
def test_every_lock_class_works(kind, downgradable):
    sketch = LockedSketch(lock=getattr(rwlock, f"RWLock{kind}{downgradable}"))
    in_threads(8, lambda _: [(sketch.add("a"), sketch["a"]) for _ in range(100)])
    assert sketch.copy()["a"] == 800


@pytest.mark.usefixtures("eager_switching")
def test_exclusive_makes_several_calls_atomic():
    sketch = LockedSketch()

    def add_to_both(_):
        for _ in range(50):
            with sketch.exclusive(), sketch.exclusive():
                assert sketch.add("a") == sketch.add("b") == sketch.copy()["a"]

    in_threads(8, add_to_both)
    assert sketch["b"] == 400


@pytest.mark.parametrize("call", ["add", "count"])
def test_a_thread_that_takes_the_lock_back_at_once_starves_nobody(call):
    sketch, blocks = LockedSketch(), []

    def hog():
        with sketch.exclusive():
            blocks.append(None)
            time.sleep(0.001)  # so others get the GIL only while the lock is held
            assert len(blocks) < 10_000, "the other thread never got in"

    with repeating(hog):
        for _ in range(3):
            seen = len(blocks)
            wait_until(lambda seen=seen: len(blocks) > seen)
            getattr(sketch, call)("a")


def test_an_error_ends_an_exclusive_block():
    sketch = LockedSketch()
    with pytest.raises(TypeError), sketch.exclusive():
        sketch.add([])
    assert in_threads(1, sketch.add) == [1]


def test_exclusive_blocks_in_opposite_orders_raise_rather_than_hang(monkeypatch):
    monkeypatch.setattr(guard, "NESTED_WAIT_SECONDS", 0.1)
    pair, both_inside = (LockedSketch(), LockedSketch()), threading.Barrier(2)

    def cross(number):
        with pair[number].exclusive():
            both_inside.wait()
            pair[1 - number].add("a")

    with pytest.raises(RuntimeError, match="deadlock"):
        in_threads(2, cross)
    assert [sketch.add("b") for sketch in pair] == [1, 1]


def test_an_add_that_interrupts_a_call_counts_when_it_ends():
    interruptions = []

    def interrupt():
        interruptions.extend(sketch.add("late", 2) for _ in range(5000))
        with pytest.raises(RuntimeError, match="re-entered"):
            sketch.count("late")

    sketch = watched_sketch(interrupt, lambda: None)
    assert sketch["late"] == 0
    assert min(interruptions) == 2
    assert sketch.add("late") == 10_001


def test_interruptions_without_end_raise_rather_than_hang():
    interrupting = True
    sketch = watched_sketch(None, lambda: interrupting and sketch.add("again"))
    with pytest.raises(RuntimeError, match="faster than it can count"):
        sketch.add("first")
    interrupting = False
    assert sketch.add("first") == 2


def test_a_reporter_refuses_to_stop_where_it_would_hang():
    sketch, reported = LockedSketch(), []
    with Reporter(sketch, reported.append, 3600) as reporter, sketch.exclusive():
        sketch.add("a")
        with pytest.raises(RuntimeError, match="exclusive"):
            reporter.stop()
    assert reported[0]["a"] == 1


def test_one_in_a_cycle_is_collected_whichever_of_its_views_goes_first():
    source = """
        import gc
        from concurrent_cms import LockedSketch

        gc.freeze()
        gc.callbacks.append(lambda *_: gc.set_threshold(0))
        for allocations in range(1, 100):  # one collection, at each point of making it
            gc.set_threshold(allocations)
            cycle = [LockedSketch(0.1, 0.1)]
            cycle.append(cycle)
            del cycle
            gc.collect()
    """
    assert run_python(source).stderr == ""
