"""A version 2 key, whose base is kept slice by slice."""

import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch
from stress.support import Clock, in_threads, repeating

pytestmark = pytest.mark.usefixtures("server")

KEY = "concurrent-cms:v2:{hits}"
AUTO = {"counter_bits": "auto"}


@settings(max_examples=20)
@given(st.lists(st.tuples(st.sampled_from([0, 0, 0, 1, 2]), st.integers(0, 1), st.integers(0, 9))))
def test_readers_at_any_pace_have_the_fleets_table(host, connect, adds):
    connect().flushall()
    options = {**AUTO, "epsilon": 0.3, "window": 3, "slices": 3, "top": 2, "clock": Clock()}
    hosts, whole = [host(**options) for _ in range(3)], CountMinSketch(**options)
    for seconds, writer, key in adds * 6:
        options["clock"].now += seconds
        for sketch in whole, hosts[writer]:
            sketch.add(key, 9)
        for reader in {writer, 2 if key == 0 else writer}:
            hosts[reader].sync()
            assert hosts[reader].copy() == whole
    assert len(connect().hkeys(KEY)) < 30
    for sketch in hosts:
        sketch.close()


def test_only_what_has_changed_travels(host, connect):
    def traffic(work):
        before = connect().info()
        work()
        after = connect().info()
        return sum(
            after[n] - before[n] for n in ("total_net_input_bytes", "total_net_output_bytes")
        )

    def exchange(keys, readers=()):
        writer.add_many(keys)
        for sketch in writer, *readers:
            sketch.sync()

    clock = Clock(time.time() - 60)
    options = {**AUTO, "epsilon": 0.001, "window": 60, "clock": clock}
    writer, reader = host(**options), host(**options)
    for _ in range(100):
        clock.now += 0.6
        exchange(range(20_000))
    everything = traffic(reader.sync)
    assert traffic(lambda: exchange(["one key"], [reader])) < everything / 10
    for _ in range(40):
        exchange(["one key"])
    assert traffic(reader.sync) < everything / 3
    assert reader["one key"] == writer["one key"] >= 41


def test_counts_from_a_clock_that_is_ahead_count_once_and_expire(host):
    clock = Clock()
    options = {**AUTO, "window": 10, "slices": 10}
    good, reader = host(clock=clock, **options), host(clock=clock, **options)
    for ahead in 1, 1000:
        with host(clock=Clock(clock.now + ahead), **options) as early:
            early.add("a")
    for _ in range(30):
        good.add("b")
        good.sync(), reader.sync()
        assert good["a"] == reader["a"] == host(clock=clock, **options)["a"] == 2
    clock.now += 12
    assert host(clock=clock, **options).total_count == 0


@pytest.mark.parametrize(("window", "least"), [(60, 86_400), (10**6, 2 * 10**6)])
def test_a_key_with_a_window_expires_after_its_last_use(host, connect, window, least):
    sketch, client = host(**AUTO, window=window), connect()
    client.expire(KEY, 100)
    sketch.sync()
    assert least <= client.ttl(KEY) < 5 * least


def test_other_keys_never_expire(host, connect):
    host(**AUTO), host(window=60)
    assert [*map(connect().ttl, connect().keys())] == [-1, -1]


def test_a_crowd_that_syncs_at_once_keeps_the_log_short(host, connect):
    crowd, client, lengths = [host(**AUTO) for _ in range(40)], connect(), set()

    def work(number):
        for _ in range(3):
            crowd[number].add("a")
            crowd[number].sync()

    with repeating(lambda: lengths.add(len(client.hget(KEY, "log").split()))):
        in_threads(len(crowd), work)
    assert (host(**AUTO)["a"], max(lengths) <= 17) == (120, True)
