"""Each count lands exactly once."""

import contextlib
import math
import random
import socket
import threading

import pytest
from redis import RedisError

from concurrent_cms._engines.native.engine import NativeEngine
from stress.loopback import redis_server
from stress.support import fork, succeeds, wait_until

from .test_redis import KEY

DURABLE = "--appendonly", "yes", "--appendfsync", "always"


def during(action, how):
    return lambda request: how if f"\r\n{action}\r\n".encode() in request else None


def fail_to_sync(sketch, proxy, action, how):
    proxy.sabotage = during(action, how)
    with pytest.raises(RedisError):
        sketch.sync()
    proxy.sabotage = lambda _: None


@pytest.fixture
def sketch(server, host, connect, proxy):
    sketch = host(connect(proxy.port, retries=2))
    sketch.add("a", 100)
    return sketch


@pytest.mark.parametrize("how", ["cut reply", "withhold request"])
@pytest.mark.parametrize("action", ["reserve", "send", "read"])
def test_a_broken_exchange(sketch, host, connect, proxy, action, how):
    fail_to_sync(sketch, proxy, action, how)
    assert sketch.add("a") == 101
    sketch.sync()
    assert sketch["a"] == host()["a"] == 101
    assert connect().hget(KEY, "tickets") == b""


def test_random_breaks_and_late_duplicates(server, host, connect, proxy, port):
    chance, hosts = random.Random(0), [host(connect(proxy.port, retries=n)) for n in range(3)]
    proxy.sabotage = lambda request: (
        b"EVAL" in request and chance.choice(["cut reply", "withhold request", *[None] * 5])
    )
    for _ in range(120):
        sketch = chance.choice(hosts)
        sketch.add("a")
        with contextlib.suppress(RedisError):
            sketch.sync()
        if proxy.withheld:
            with socket.create_connection(("127.0.0.1", port)) as late:
                late.sendall(chance.choice(proxy.withheld))
                late.recv(1)
    proxy.sabotage = lambda _: None
    for sketch in hosts * 2:
        sketch.sync()
    assert [sketch["a"] for sketch in (*hosts, host())] == [120] * 4


def test_a_fork_with_a_send_in_doubt(sketch, host, proxy):
    fail_to_sync(sketch, proxy, "send", "withhold request")
    assert succeeds(fork(lambda: (sketch.add("a"), sketch.close())))
    sketch.sync()
    assert host()["a"] == 101


def test_a_fork_after_a_failed_close(sketch, host, proxy):
    proxy.sabotage = during("reserve", "withhold request")
    with pytest.raises(RedisError):
        sketch.close()
    proxy.sabotage = lambda _: None
    assert succeeds(fork(sketch.close))
    sketch.close()
    assert host()["a"] == 100


def test_an_exception_while_the_counts_are_being_moved(sketch, host, monkeypatch):
    monkeypatch.setattr(NativeEngine, "copy_to", lambda *_: bytearray(2**60))
    with pytest.raises(MemoryError):
        sketch.sync()
    monkeypatch.undo()
    sketch.sync()
    assert sketch["a"] == host()["a"] == 100


def test_code_that_interrupts_a_sync_may_add_but_not_sync(server, host):
    interruptions = []

    def clock():
        if interruptions:
            interruptions.pop()()
        return 0

    def interruption():
        sketch.add("a")
        with pytest.raises(RuntimeError, match="middle of its sync"):
            sketch.sync()

    sketch = host(window=60, clock=clock)
    interruptions.append(interruption)
    sketch.sync()
    assert (interruptions, host(window=60, clock=clock)["a"]) == ([], 1)


def test_adds_do_not_wait_for_a_stalled_sync(sketch, proxy):
    stalled, released = threading.Event(), threading.Event()
    proxy.sabotage = lambda _: (stalled.set(), released.wait())
    syncing = threading.Thread(target=sketch.sync)
    syncing.start()
    stalled.wait()
    assert (sketch.add("a"), sketch.total_count, sketch.try_add("a", 101)) == (101, 101, False)
    released.set()
    syncing.join()


def test_an_outage_at_the_start_and_a_restart_with_persistence(host, port, tmp_path, caplog):
    sketch = host(interval=0.005)
    assert sketch.staleness == math.inf
    for restarts in range(1, 4):
        wait_until(lambda: isinstance(sketch.last_error, RedisError))
        sketch.add_many(["a"] * 100)
        assert sketch["a"] == 100 * restarts
        wait_until(lambda: sketch.staleness > 0.1)
        with redis_server(port, tmp_path, *DURABLE):
            wait_until(lambda: sketch.staleness < 0.1)
            sketch.sync()
            assert (host()["a"], sketch.last_error) == (100 * restarts, None)
    assert 3 <= sum("cannot sync" in message for message in caplog.messages) <= 4


def test_a_lost_reply_and_then_a_restart(host, connect, proxy, port, tmp_path):
    with redis_server(port, tmp_path, *DURABLE):
        sketch = host(connect(proxy.port))
        sketch.add("a", 100)
        fail_to_sync(sketch, proxy, "send", "cut reply")
    with redis_server(port, tmp_path, *DURABLE):
        with host() as other:
            other.add("a")
        sketch.sync()
        assert sketch["a"] == 101


@pytest.mark.parametrize("snapshot", [False, True])
def test_a_ticket_that_redis_lost(host, connect, proxy, port, tmp_path, snapshot):
    with redis_server(port, tmp_path):
        sketch = host(connect(proxy.port))
        sketch.add("saved")
        sketch.sync()
        if snapshot:
            connect().save()
        sketch.add("a", 100)
        fail_to_sync(sketch, proxy, "send", "withhold request")
    with redis_server(port, tmp_path):
        with host() as other:
            other.add("a")
        sketch.sync()
        assert (sketch["a"], sketch["saved"]) == (101, snapshot)


def test_abandoned_tickets_are_bounded(sketch, host, connect, proxy):
    fail_to_sync(sketch, proxy, "send", "withhold request")
    other = host()
    for number in range(4200):
        other._courier._log.reserve(b"%016x" % number)
    assert len(connect().hget(KEY, "tickets").split()) == 4096
    sketch.sync()
    assert host()["a"] == 100


def test_a_full_redis(sketch, host, connect):
    connect().config_set("maxmemory", 1)
    with pytest.raises(RedisError, match="maxmemory"):
        sketch.sync()
    connect().config_set("maxmemory", 0)
    sketch.sync()
    assert host()["a"] == 100
