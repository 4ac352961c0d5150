"""Increments from many threads at once."""

import _thread
import os
import queue
import sys
import threading
from collections import Counter

import pytest

from concurrent_cms import CountMinSketch, SketchError
from stress.support import in_threads, repeating, resident_bytes

from ..support import run_python, zipf

pytestmark = pytest.mark.usefixtures("eager_switching")


@pytest.mark.parametrize("bits", [8, 64, "auto"])
@pytest.mark.parametrize("reading", [False, True])
def test_where_order_does_not_matter_the_table_is_one_threads(bits, reading):
    keys = zipf(50_000, 5000)
    sketch, expected = (CountMinSketch(0.01, counter_bits=bits, distinct=True) for _ in range(2))
    expected.add_many(keys * 8)
    with repeating((lambda: sketch["/p/0"]) if reading else os.sched_yield):
        in_threads(8, lambda _: [sketch.increment(key) for key in keys])
    assert sketch == expected


def test_where_it_does_no_key_is_undercounted_or_left_off_the_top():
    keys = zipf(50_000, 5000)
    sketch = CountMinSketch(counter_bits="auto", conservative=True, top=5)
    in_threads(8, lambda _: [sketch.increment(key) for key in keys])
    truth = Counter(keys * 8)
    assert sketch.total_count == truth.total()
    assert all(sketch[key] >= count for key, count in truth.items())
    assert [key for key, _ in sketch.top()] == [key for key, _ in truth.most_common(5)]


@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto", "top": 3}], ids=str)
def test_each_event_is_in_one_snapshot_and_in_the_slice_of_its_time(Sketch, options, clock):
    ticks, each = 20, 3000 if Sketch is CountMinSketch else 20
    sketch = Sketch(0.01, window=ticks, slices=ticks, clock=clock, **options)
    total = sketch.copy()

    def tick():
        clock.now += 1

    between_ticks = threading.Barrier(8, tick)

    def work(_):
        for number in range(ticks):
            for _ in range(each):
                sketch.increment(number)
            between_ticks.wait()

    with repeating(lambda: total.merge(sketch.drain())):
        in_threads(8, work)
    total += sketch
    assert total.total_count == 8 * each * ticks
    for number in range(ticks):
        assert total.history(number) == [8 * each * (n == number) for n in range(ticks + 1)]


def test_a_read_with_no_lock_sees_no_half_of_a_write(clock):
    """The read is long and the write short, so that a write often falls inside a read."""
    sketch = CountMinSketch.from_dimensions(8, 64, window=200, slices=200, clock=clock)
    for _ in range(201):
        clock.now += 1
        sketch.add("key")
    full = sketch.copy()
    with repeating(lambda: sketch.copy_from(full)):  # which clears it and then fills it
        assert {sum(sketch.history("key")) for _ in range(80_000)} == {201}


@pytest.mark.unsanitized
@pytest.mark.timeout(240)
def test_short_lived_threads_leave_memory_flat():
    sketch = CountMinSketch(counter_bits="auto")

    done = queue.SimpleQueue()

    def come_and_go(count):
        for _ in range(count // 20):
            for _ in range(20):  # `threading` would take three times as long
                _thread.start_new_thread(lambda: done.put(sketch.increment("key")), ())
            [done.get() for _ in range(20)]

    sys.setswitchinterval(0.005)
    empty = sys.getsizeof(sketch)
    come_and_go(4000)
    before = resident_bytes()
    come_and_go(26_000)
    assert resident_bytes() - before < 2**20
    assert sys.getsizeof(sketch) - empty < 2 * os.cpu_count() * 2**18
    assert sketch["key"] == 30_000


def test_a_buffer_and_a_table_of_its_own_fit_in_256_kib():
    sketch = CountMinSketch(counter_bits="auto")
    empty = sys.getsizeof(sketch)
    sketch.increment("key")
    assert sys.getsizeof(sketch) - empty + sketch.nbytes < 2**18


def test_close_is_prompt_after_threads_have_contended(path):
    sketch = CountMinSketch(shared=path)
    in_threads(4, lambda _: [sketch.increment("key") for _ in range(50_000)])
    sketch.close()
    with open("/proc/self/maps") as maps:
        assert str(path) not in maps.read()
    with pytest.raises(SketchError, match="closed"):
        sketch.increment("key")


def test_a_long_window_may_be_closed_while_batches_fill_tables_of_their_own(tmp_path):
    source = """
        import array, contextlib, sys, time
        from concurrent_cms import CountMinSketch, SketchError
        from stress.support import in_threads

        keys = array.array("q", range(2_000_000))

        def add_or_close(number):
            if number == 0:
                time.sleep(0.05)
                sketch.close()
            with contextlib.suppress(SketchError):
                while True:
                    sketch.add_many(keys)

        for name in range(10):
            path = f"{sys.argv[1]}/{name}"
            sketch = CountMinSketch(counter_bits="auto", window=3600, slices=60, shared=path)
            in_threads(4, add_or_close)
    """
    assert run_python(source, tmp_path).stderr == ""
