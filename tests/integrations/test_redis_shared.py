"""`RedisSketch(shared=folder)`: one courier for each machine."""

import os
import shutil
import threading
import time

import pytest
from redis import RedisError

from concurrent_cms import CorruptSketchError, CountMinSketch, IncompatibleSketchError, RateLimiter
from concurrent_cms.integrations import wsgi
from concurrent_cms.integrations.redis import RedisSketch
from stress import courier_kills
from stress.support import fork, in_threads, repeating, succeeds, wait_until

from ..support import GOLDEN, in_a_small_process, kill, without_the_gil, zipf
from .test_redis_failures import fail_to_sync

pytestmark = pytest.mark.usefixtures("server")

AUTO = {"counter_bits": "auto"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"counter_bits": 16, "hash": "fnv1a", "seed": 5},
        {"window": 600, "top": 3},
        {**AUTO, "window": 600, "top": 3, "distinct": True},
    ],
    ids=str,
)
def test_machines_end_with_one_table(host, connect, path, clock, options):
    options = {**options, "clock": clock}
    workers = [host(shared=path / machine, **options) for machine in "aab"] + [host(**options)]
    stream, whole = zipf(6000, 1000), CountMinSketch(0.01, **options)
    for number in range(40):
        clock.now += 20
        whole.add_many(stream[number::40])
        workers[number % 4].add_many(stream[number::40])
        workers[number % 3].sync()
    for worker in workers * 2:
        worker.sync()
    assert all(worker.copy() == whole for worker in workers)
    version = 2 if options.get("counter_bits") == "auto" else 1
    assert connect().keys() == [b"concurrent-cms:v%d:{hits}" % version]
    assert {file.read_bytes()[8] for file in path.glob("a/*/*.sketch")} == {2}


@without_the_gil
def test_threads_may_read_the_last_error_at_once(host, path):
    sketch = host(shared=path)
    errors = in_threads(2, lambda _: {sketch.last_error for _ in range(200_000)})
    assert (errors, sketch.add("a"), sketch.sync(), host()["a"]) == ([{None}] * 2, 1, None, 1)


def test_workers_see_each_other_at_once_and_any_can_sync(host, path):
    courier, other = host(shared=path), host(shared=path)
    assert (courier.add("a"), other.add("a"), host()["a"]) == (1, 2, 0)
    other.sync()
    assert (courier["a"], host()["a"], courier.staleness < 60) == (2, 2, True)
    courier.add("a")
    other.close()
    assert host()["a"] == 3


def test_redis_sees_one_client_and_another_takes_over_from_a_dead_one(host, connect, path):
    watcher, started = connect(), CountMinSketch(shared=f"{path}-started")

    def work():
        host(connect(client_name=f"pid{os.getpid()}"), 0.005, shared=path).add("a")
        started.add("workers")
        threading.Event().wait()

    def couriers():
        return [int(c["name"][3:]) for c in watcher.client_list() if c["name"].startswith("pid")]

    workers = {fork(work) for _ in range(3)}
    wait_until(lambda: started["workers"] == 3)
    while workers:
        wait_until(lambda: len(found := couriers()) == 1 and found[0] in workers)
        (courier,) = couriers()
        time.sleep(0.05)
        assert couriers() == [courier]
        kill(courier)
        workers.remove(courier)
    assert host(shared=path)["a"] == host()["a"] == 3


def test_a_fork_does_not_inherit_the_role(host, connect, path):
    sketch, watcher = host(interval=0.002, shared=path), connect()
    before = watcher.info()["total_connections_received"]
    assert succeeds(fork(lambda: (sketch.add("a"), time.sleep(0.1))))
    assert watcher.info()["total_connections_received"] == before
    wait_until(lambda: host()["a"] == 1)


@pytest.mark.parametrize("how", ["cut reply", "withhold request"])
@pytest.mark.parametrize("action", ["reserve", "send", "read"])
def test_another_worker_finishes_a_broken_send(host, connect, proxy, path, action, how):
    first, second = host(connect(proxy.port), shared=path), host(shared=path)
    first.add("a", 100)
    fail_to_sync(first, proxy, action, how)
    assert (second.add("a"), isinstance(second.last_error, RedisError)) == (101, True)
    second.sync()
    assert (first["a"], host()["a"], first.last_error) == (101, 101, None)


def test_workers_that_sync_at_the_same_time_send_each_count_once(host, path):
    sketch = host(shared=path)
    workers = [
        fork(lambda: [(sketch.add("a"), sketch.sync()) for _ in range(60)]) for _ in range(4)
    ]
    assert all([*map(succeeds, workers)])
    assert host()["a"] == sketch["a"] == 240


def test_closing_in_an_outage_leaves_the_counts_in_the_folder(host, connect, proxy, path):
    with host(connect(proxy.port), shared=path) as sketch:
        sketch.add("a")
        proxy.sabotage = lambda _: "withhold request"
    assert (host()["a"], host(shared=path)["a"], host()["a"]) == (0, 1, 1)


@pytest.mark.usefixtures("eager_switching")
@pytest.mark.parametrize("options", [{}, {**AUTO, "window": 3600}], ids=str)
def test_syncing_never_disturbs_another_workers_answer(host, path, options):
    sketch = host(shared=path, **options)

    def add_and_read(key):
        for expected in range(1, 5001):
            assert sketch.add(key) == sketch[key] == expected

    workers = [fork(add_and_read, key) for key in "ab"]
    with repeating(sketch.sync):
        in_threads(1, add_and_read)
        assert all(map(succeeds, workers))
    sketch.sync()
    assert host(**options).total_count == 15_000


@pytest.mark.parametrize("shared", [False, True])
def test_a_limiter_and_the_middleware_work_on_it(host, path, shared):
    options = {**AUTO, "window": 3600}
    here = host(shared=path if shared else None, **options)
    limiter, elsewhere = RateLimiter.from_sketch(here, 5), host(**options)
    elsewhere.add("unknown", 2)
    elsewhere.sync(), here.sync()
    statuses = []
    for app in (
        wsgi.CountingMiddleware(lambda *_: statuses.append("200"), here, limit=3),
        wsgi.RateLimitMiddleware(lambda *_: statuses.append("200"), limiter),
    ):
        for _ in range(3):
            app({}, lambda status, headers: statuses.append(int(dict(headers)["Retry-After"]) > 99))
            here.sync()
    assert statuses == ["200", True, True, "200", "200", True]
    assert (limiter.admitted is here, limiter.refused["unknown"]) == (True, 1)


def test_other_names_and_options_never_mix_in_a_folder(host, connect, path):
    host(shared=path).add("a")
    with RedisSketch(connect(), "other", shared=path, epsilon=0.01) as other:
        assert other["a"] == host(shared=path, **AUTO)["a"] == 0
    for _ in range(2):
        with pytest.raises(IncompatibleSketchError, match="different top"):
            host(shared=path, top=1)


def test_a_move_that_a_kill_cut_short_is_finished(host, connect, proxy, path):
    first = host(connect(proxy.port), shared=path)
    first.add("a", 5)
    (fresh,) = path.glob("*/fresh.sketch")
    before = bytearray(fresh.read_bytes())
    fail_to_sync(first, proxy, "reserve", "withhold request")
    shutil.copytree(path, copy := path.with_name("copy"))
    before[208] = 2  # the first move has taken effect, and nothing has been cleared
    (copy / fresh.relative_to(path)).write_bytes(before)
    assert host(shared=copy)["a"] == host()["a"] == 5


def test_a_damaged_ledger_is_refused(host, path):
    host(shared=path).close()
    (ledger,) = path.glob("*/ledger")
    ledger.unlink()
    ledger.write_text("somebody else's")
    with pytest.raises(CorruptSketchError, match="not the ledger"):
        host(shared=path)


def test_a_version_2_folder_opens(host, path, clock):
    """It holds a count of 5 in an unsent parcel, and one of 2 that is in no parcel yet."""
    shutil.copytree(GOLDEN / "v2-courier", path)
    options = {"epsilon": 0.5, "delta": 0.2, "top": 2, "window": 60, "slices": 2, "clock": clock}
    assert host(shared=path, **options).top() == host(**options).top() == [("a", 5), ("b", 2)]


@pytest.mark.unsanitized
@pytest.mark.timeout(120)
def test_kills_lose_and_repeat_nothing(tmp_path, version):
    outcome = in_a_small_process(courier_kills.run_kills, 40, tmp_path / "kills", version)
    assert outcome.faults == []
