import functools
import pickle
import time
import zlib

import pytest

from concurrent_cms import CorruptSketchError, CountMinSketch, IncompatibleSketchError, SketchError
from concurrent_cms.integrations import wsgi
from concurrent_cms.integrations.prometheus import SketchCollector
from concurrent_cms.integrations.redis import RedisSketch
from stress.support import Clock, fork, in_threads, repeating, succeeds, wait_until

from ..support import GOLDEN, run_python, zipf

pytestmark = pytest.mark.usefixtures("server")

KEY = "concurrent-cms:v1:{hits}"


@pytest.mark.parametrize(
    "client", [{}, {"decode_responses": True}, {"protocol": 2}, {"protocol": 3}], ids=str
)
def test_answers_are_the_fleets_view_plus_what_is_unsent(host, connect, client):
    first, second = (host(connect(**client), top=3) for _ in range(2))
    first.add("a", 5)
    first.sync()
    assert (second.add("a"), second.add("b", 2)) == (1, 2)
    second.sync()
    assert second.add("a") == second.count("a") == second["a"] == 7
    assert (second.top(), second.total_count, "c" in second) == ([("a", 7), ("b", 2)], 9, False)
    assert (first["a"], first.error_bound) == (5, 0.05)


@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto", "distinct": True}], ids=str)
def test_hosts_that_split_a_stream_end_with_one_table(host, options):
    stream, hosts = zipf(6000, 1000), [host(**options) for _ in range(3)]
    whole = CountMinSketch(0.01, **options)
    whole.add_many(stream)
    for number in range(60):
        hosts[number % 3].add_many(stream[number::60])
        hosts[number % 3].sync()
    for sketch in [*hosts, host(**options)]:
        sketch.sync()
        assert sketch.copy().to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("is_shared", [False, True])
def test_increments_are_read_here_at_once_and_sent_once(host, is_shared, path):
    sketch, other = host(shared=path if is_shared else None), host()
    with repeating(sketch.sync):
        in_threads(4, lambda _: [sketch.increment("a") for _ in range(20_000)])
        assert sketch["a"] == 80_000
    sketch.sync(), other.sync()
    assert other["a"] == other.total_count == 80_000


def test_the_thread_syncs_and_close_flushes(host):
    reader = host(interval=0.005)
    with host() as writer:
        writer.add("a")
    wait_until(lambda: reader["a"] == 1)
    with pytest.raises(SketchError, match="closed"):
        writer.add("a")


def test_an_add_that_spans_close_lands(host):
    sketch = host()
    sketch.add_many(sketch.close() or key for key in "ab")
    assert host().total_count == 2


def test_a_normal_exit_flushes(host, port):
    run_python(f"""
        from redis import Redis
        from concurrent_cms.integrations.redis import RedisSketch
        RedisSketch(Redis("127.0.0.1", {port}), "hits", 3600, epsilon=0.01).add("a")
    """)
    assert host()["a"] == 1


@pytest.mark.usefixtures("eager_switching")
def test_syncing_never_disturbs_an_answer(host):
    sketch = host()

    def add_and_read(key):
        for expected in range(1, 3001):
            assert sketch.add(key) == sketch[key] == expected

    with repeating(sketch.sync, sketch.sync):
        in_threads(3, add_and_read)
    sketch.close()
    assert host().total_count == 9000


def test_a_child_sends_its_own_counts_and_not_its_parents(host):
    sketch = host()
    sketch.add("parent")
    children = [fork(lambda: (sketch.add("child"), sketch.close())) for _ in range(3)]
    assert all(map(succeeds, children))
    sketch.sync()
    assert (sketch["parent"], sketch["child"]) == (1, 3)


def test_windows_expire_across_the_fleet(host, clock):
    writer, reader = (host(window=100, slices=100, clock=clock) for _ in range(2))
    for second in range(1, 151):
        clock.now += 1
        writer.add("a")
        writer.sync()
        if second % 25 == 0:
            reader.sync()
            assert reader["a"] == min(second, 101)
    assert reader.rate("a") == 1.01
    clock.now += 101
    assert reader.total_count == 0


@pytest.mark.parametrize("error", [86_400, -86_400])
@pytest.mark.parametrize("counter_bits", [64, "auto"])
def test_a_host_with_a_wrong_clock_does_not_expire_the_fleets_counts(host, counter_bits, error):
    host = functools.partial(host, counter_bits=counter_bits)
    good, wrong = host(window=600), host(window=600, clock=Clock(time.time() + error))
    good.add("a")
    good.sync()
    for _ in range(20):
        wrong.add("b")
        wrong.sync()
    assert host(window=600)["a"] == 1


def test_storage_does_not_grow_with_the_workers_that_have_run(host, connect):
    client, fields = connect(), []
    for _ in range(100):
        with host(client) as worker:
            worker.add("a")
        fields.append(client.hlen(KEY))
    assert max(fields[50:]) == max(fields[:20]) < 20
    assert (client.keys(), client.hget(KEY, "tickets"), host()["a"]) == ([KEY.encode()], b"", 100)


@pytest.mark.parametrize("option", [{"seed": 1}, {"top": 1}, {"window": 1}, {"hash": "fnv1a"}])
def test_a_differing_option_is_named(host, option, caplog):
    host()
    with pytest.raises(IncompatibleSketchError, match=f"different {min(option)}"):
        host(**option)
    assert caplog.messages == []


@pytest.mark.parametrize(
    "base",
    [b"junk", zlib.compress(pickle.dumps(CountMinSketch(0.01))), zlib.compress(bytes(10**7))],
    ids=len,
)
def test_damaged_data_is_refused_and_the_log_stops_growing(host, connect, base):
    sketch, client = host(), connect()
    client.hset(KEY, mapping={"base": base, "log": "1"})
    for _ in range(5):
        sketch.add("a")
        with pytest.raises(CorruptSketchError):
            sketch.sync()
    assert (len(client.hget(KEY, "log").split()), sketch["a"]) == (2, 5)


def test_somebody_elses_hash_is_left_alone(host, connect):
    connect().hset(KEY, "theirs", "1")
    with pytest.raises(CorruptSketchError, match="not a sketch"):
        host()
    assert connect().hgetall(KEY) == {b"theirs": b"1"}


def test_a_version_1_key_opens(host, connect, clock):
    connect().restore(KEY, 0, (GOLDEN / "v1-redis.dump").read_bytes())
    sketch = host(top=2, window=60, seed=3**70, clock=clock)
    sketch.add("b")
    sketch.sync()
    assert sketch.top() == [("a", 70), ("b", 1)]


def test_a_version_2_key_opens(host, connect, clock):
    connect().restore(KEY.replace("v1", "v2"), 0, (GOLDEN / "v2-redis.dump").read_bytes())
    sketch = host(top=2, window=60, seed=3**70, clock=clock, counter_bits="auto", distinct=True)
    sketch.add("b")
    sketch.sync()
    assert (sketch.top(), sketch.distinct_count) == ([("a", 70), ("b", 1)], 2)


def test_history_and_distinct_counts_cover_the_fleet_and_what_is_unsent(host, connect, clock):
    options = {"window": 2, "slices": 2, "clock": clock, "counter_bits": "auto", "distinct": True}
    first, second = host(**options), host(**options)
    first.add_many({"a": 40, "b": 1})
    first.sync(), second.sync()
    clock.now += 1
    second.add_many(["a", "c"])
    assert (second.history("a"), second["a"], second.distinct_count) == ([0, 40, 1], 41, 3)
    assert connect().keys() == [b"concurrent-cms:v2:{hits}"]
    with pytest.raises(IncompatibleSketchError, match="different distinct"):
        host(**options | {"distinct": False})
    for missing in lambda: host().history("a"), lambda: host().distinct_count:
        with pytest.raises(SketchError, match="needs a sketch made with"):
            missing()


def test_it_fits_the_other_integrations(host):
    sketch, statuses = host(top=1, window=600), []
    app = wsgi.CountingMiddleware(lambda *_: statuses.append("200"), sketch, limit=2)
    for _ in range(3):
        app({}, lambda status, _: statuses.append(status[:3]))
        sketch.sync()
    assert statuses == ["200", "200", "429"]
    assert next(iter(SketchCollector(sketch, "hits").collect())).samples[0].value == 2


def test_bad_arguments_are_refused(host, connect):
    with pytest.raises(TypeError, match="client"):
        host("redis://")
    with pytest.raises(SketchError, match="name"):
        RedisSketch(connect(), "")
    with pytest.raises(SketchError, match="random"):
        host(seed="random")
    with pytest.raises(TypeError, match="shared"):
        host(shared=True)
