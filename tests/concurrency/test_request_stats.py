import pytest

from concurrent_cms import RequestStats
from concurrent_cms.integrations.prometheus import SketchCollector
from stress.support import fork, in_threads, repeating, succeeds

pytestmark = pytest.mark.usefixtures("eager_switching")


@pytest.fixture
def stats(Sketch):
    options = {"counter_bits": "auto", "conservative": True, "window": 3600, "top": 3}
    return RequestStats.from_sketches(lambda _: Sketch(0.1, 0.1, **options))


def test_threads_lose_nothing(stats, Sketch):
    each = 500 if Sketch.__name__ == "LockedSketch" else 20_000
    in_threads(4, lambda _: [stats.record("key", 2, error=True) for _ in range(each)])
    for row in stats.row("key"), stats.total():
        assert (row.requests, row.errors, row.slow, row.seconds / 2) == (4 * each,) * 4


def test_a_scrape_under_load_sums_to_a_total_that_it_saw(path):
    stats = RequestStats(3600, memory=2**18, shared=path)
    with repeating(*[lambda: stats.record("key", 2, error=True)] * 2):
        for _ in range(20):
            before = stats.total().requests
            requests, *_ = SketchCollector(stats, "name").collect()
            assert before <= sum(one.value for one in requests.samples) <= stats.total().requests


@pytest.mark.unsanitized
def test_a_child_forked_under_load_gets_a_table_that_works(stats):
    def check():
        before = stats.row("key")
        assert 0 <= before.requests - before.errors <= 2  # those that were under way
        stats.record("child", 2, error=True)
        assert stats.total().requests == before.requests + 1
        assert "child" in [row.key for row in stats.top(by="slow")]

    with repeating(*[lambda: stats.record("key", 2, error=True)] * 2):
        assert all(succeeds(fork(check)) for _ in range(10))
    assert stats.row("child").requests == 0


@pytest.mark.unsanitized
def test_children_forked_under_load_count_into_a_shared_table(path):
    stats = RequestStats(3600, memory=2**18, shared=path)
    with repeating(lambda: stats.record("parent", 2, error=True), stats.top):
        assert all(succeeds(fork(stats.record, "child", 2)) for _ in range(10))
    assert (stats.row("child").requests, stats.row("child").seconds) == (10, 20)
