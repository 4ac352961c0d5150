"""Under the GIL a single native add cannot race another, so these mix in calls that release it."""

import itertools
from array import array

import pytest

from concurrent_cms import CountMinSketch
from stress.support import in_threads, repeating

pytestmark = pytest.mark.usefixtures("eager_switching")

THREADS = 100


@pytest.fixture
def rounds(Sketch):
    return 600 if Sketch is CountMinSketch else 40


@pytest.fixture
def sketch(Sketch):
    """On the native engine, large enough for whole-table calls to release the GIL."""
    return Sketch.from_dimensions(40_000 if Sketch is CountMinSketch else 500, 4)


@pytest.mark.parametrize("options", [{}, {"conservative": True, "top": 5}], ids=str)
def test_totals_are_exact(Sketch, rounds, options):
    sketch, batch = Sketch(**options), array("q", [7]) * (rounds * 5)

    def work(number):
        for done in range(rounds):
            sketch.add(7)
            if done % (rounds // 2) == 0:
                sketch.add_many(batch)

    in_threads(THREADS, work)
    assert sketch[7] == sketch.total_count == THREADS * rounds * 11


def test_every_add_on_one_key_returns_a_different_value(sketch, rounds):
    with repeating(sketch.copy):
        results = in_threads(THREADS, lambda _: [sketch.add("key") for _ in range(rounds)])
    assert sorted(itertools.chain(*results)) == list(range(1, THREADS * rounds + 1))


def test_try_add_admits_exactly_the_limit(sketch, rounds):
    limit = THREADS * rounds // 2
    admitted = in_threads(THREADS, lambda _: sum(sketch.try_add("k", limit) for _ in range(rounds)))
    assert sum(admitted) == sketch["k"] == limit


def test_try_add_beside_drains_admits_the_limit_between_them(sketch, rounds):
    drained = []
    with repeating(lambda: drained.append(sketch.drain()["k"]), sketch.copy):
        admitted = in_threads(8, lambda _: sum(sketch.try_add("k", 1) for _ in range(rounds * 50)))
    drained.append(sketch["k"])
    assert max(drained) == 1
    assert sum(drained) == sum(admitted)


def test_no_read_is_torn(sketch, rounds):
    def check_snapshot():
        snapshot = sketch.copy()
        assert snapshot["key"] == snapshot.total_count
        assert snapshot["key"] % 3 == 0

    with repeating(check_snapshot, sketch.reset):
        in_threads(THREADS, lambda _: [sketch.add("key", 3) for _ in range(rounds)])


def test_drained_snapshots_sum_to_what_was_added(sketch, rounds):
    drained = []

    def drain():
        snapshot = sketch.drain()
        drained.append((snapshot["key"], snapshot.total_count))

    with repeating(drain, drain):
        in_threads(THREADS, lambda _: [sketch.add("key") for _ in range(rounds)])
    drain()
    assert all(count == total for count, total in drained)
    assert sum(count for count, _ in drained) == THREADS * rounds


def test_cross_merges_finish(sketch):
    sketch.add("key")
    pair = sketch, sketch.copy()  # so that each merge adds something, in any order
    in_threads(4, lambda n: [pair[n % 2].merge(pair[1 - n % 2]) for _ in range(100)])
    assert [part["key"] for part in pair] == [part.total_count for part in pair]
    assert min(part["key"] for part in pair) > 200


def test_single_adds_flow_during_a_large_batch(Sketch):
    batch = array("B", [1]) * (5_000_000 if Sketch is CountMinSketch else 20_000)

    def adds_during_one():
        sketch, seen = Sketch(conservative=True), set()
        with repeating(lambda: seen.add(sketch.add(1, 0))):
            sketch.add_many(batch)
        return len(seen - {0, len(batch)})

    assert any(adds_during_one() >= 3 for _ in range(3))  # the adder can lose its core for one
