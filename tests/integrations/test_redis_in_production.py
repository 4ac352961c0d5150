"""What real deployments bring: forked clients, clusters, ACLs, restarts and failovers."""

import contextlib
import re
import signal
import time

import pytest
from redis import BlockingConnectionPool, Redis, RedisCluster, RedisError, Sentinel
from redis.exceptions import RedisClusterException

from stress.loopback import free_port, redis_server, serving
from stress.support import fork, succeeds, wait_until

from ..support import ROOT, run_python
from .servers import cluster_server
from .test_redis import KEY


def test_the_outage_warning_gives_the_reason(host, caplog):
    host()
    (warning,) = caplog.messages
    assert "Connection refused" in warning


def test_children_of_a_single_connection_client_lose_nothing(server, host, connect):
    client = connect(single_connection_client=True)
    sketch = host(client, interval=0.001)

    def work():
        for _ in range(100):
            sketch.add("a", 10)
            sketch.sync()

    assert all(map(succeeds, [fork(work) for _ in range(3)]))
    assert (host()["a"], client.ping()) == (3000, True)


def test_a_fork_during_a_cluster_outage(host, tmp_path):
    """A client that has lost its node looks for others, and holds a lock meanwhile."""

    def work():
        sketch.add("a")
        for call in sketch.sync, lambda: client.get("the application's"):
            with contextlib.suppress(RedisError, RedisClusterException):
                call()
        wait_until(lambda: syncs(sketch))

    with cluster_server(tmp_path) as (server, port):
        client = RedisCluster("127.0.0.1", port, socket_timeout=0.5)
        sketch = host(client, interval=0.001)
        server.send_signal(signal.SIGSTOP)
        children = [time.sleep(0.3) or fork(work) for _ in range(10)]
        time.sleep(2)
        server.send_signal(signal.SIGCONT)
        assert all([*map(succeeds, children)])
        assert host(client)["a"] == 10
        client.close()


@pytest.mark.parametrize(("options", "most"), [({}, 256), ({"counter_bits": "auto"}, 16)], ids=str)
def test_a_log_that_cannot_be_compacted_is_bounded(server, host, connect, caplog, options, most):
    admin = connect()
    admin.execute_command("ACL SETUSER worker on nopass ~* +@all -hdel")
    sketch = host(connect(username="worker", password="any"), epsilon=0.5, **options)

    def keep_sending():
        for _ in range(300):
            sketch.add("a")
            sketch.sync()

    with pytest.raises(RedisError, match="is full"):
        keep_sending()
    assert ["cannot compact" in message for message in caplog.messages] == [True]
    assert (sketch["a"], admin.hlen(*admin.keys()) < most + 12) == (most + 1, True)
    admin.execute_command("ACL SETUSER worker +hdel")
    sketch.sync()
    assert (host(epsilon=0.5, **options)["a"], admin.hlen(*admin.keys()) < 20) == (most + 1, True)


@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto", "window": 600}], ids=str)
def test_the_documented_acl_is_enough(server, host, connect, caplog, options):
    (rule,) = re.findall("^ACL SETUSER .*", (ROOT / "docs/redis.md").read_text(), re.MULTILINE)
    connect().execute_command(*rule.split())
    sketch = host(connect(username="counter", password="PASSWORD"), **options)
    for _ in range(40):
        sketch.add("a")
        sketch.sync()
    assert (host(**options)["a"], caplog.messages) == (40, [])


@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto"}], ids=str)
@pytest.mark.parametrize("kept", [0, 10, 20])
def test_lost_data_is_warned_of(host, connect, port, tmp_path, caplog, options, kept):
    with redis_server(port, tmp_path):
        sketch = host(**options)
        for number in range(1, 21):
            sketch.add("a")
            sketch.sync()
            if number == kept:
                connect().save()
    with redis_server(port, tmp_path):
        other = host(connect(retries=1), **options)
        for _ in range(30):  # so that its counts do not merely fall
            other.add("a")
            other.sync()
        with contextlib.suppress(RedisError):  # its connection was to the old server
            sketch.sync()
        sketch.sync()
        assert sketch["a"] == kept + 30
    assert sum("Redis has lost counts" in message for message in caplog.messages) == (kept < 20)


def test_a_sentinel_failover_is_followed_and_its_loss_is_warned_of(host, port, tmp_path, caplog):
    replica_port, sentinel_port = free_port(), free_port()
    folders = [tmp_path / name for name in ("replica", "sentinel")]
    for folder in folders:
        folder.mkdir()
    (settings := folders[1] / "conf").write_text(f"sentinel monitor main 127.0.0.1 {port} 1\n")
    watching = ["redis-server", settings, "--sentinel", "--port", str(sentinel_port)]
    with (
        redis_server(port, tmp_path, "--repl-diskless-sync-delay", "0") as primary,
        redis_server(replica_port, folders[0], "--replicaof", "127.0.0.1", str(port)),
        serving([*watching, "--bind", "127.0.0.1", "--dir", folders[1]], sentinel_port),
        Redis("127.0.0.1", sentinel_port) as sentinel,
        Redis("127.0.0.1", replica_port) as replica,
    ):
        finder = Sentinel([("127.0.0.1", sentinel_port)])
        sketch = host(finder.master_for("main", socket_timeout=5))
        sketch.add("a", 5)
        sketch.sync()
        wait_until(lambda: len((replica.hget(KEY, "log") or b"").split()) == 2)
        replica.replicaof("NO", "ONE")
        sketch.add("a", 7)  # which the replica never hears of
        sketch.sync()
        primary.kill()
        sentinel.execute_command("SENTINEL REMOVE main")
        sentinel.execute_command("SENTINEL MONITOR main 127.0.0.1", replica_port, 1)
        sketch.add("a")
        wait_until(lambda: syncs(sketch))
        assert sketch["a"] == 6
        finder.sentinels[0].close()
    assert "Redis has lost counts" in caplog.text


def syncs(sketch):
    try:
        sketch.sync()
    except (RedisError, RedisClusterException):
        return False
    return True


def test_a_pool_that_makes_its_own_connections_is_followed(server, host, connect, port):
    class Pool(BlockingConnectionPool):
        def make_connection(self):
            connection = super().make_connection()
            connection.db = 3
            return connection

    with host(Redis(connection_pool=Pool(host="127.0.0.1", port=port))) as sketch:
        sketch.add("a")
    assert (connect().keys(), host(connect(db=3))["a"]) == ([], 1)


def test_a_new_password_is_picked_up(server, host, connect):
    admin = connect()
    admin.execute_command("ACL SETUSER worker on >old ~* +@all")
    sketch = host(client := connect(username="worker", password="old"))
    admin.execute_command("ACL SETUSER worker <old >new")
    admin.client_kill_filter(user="worker")
    client.connection_pool.connection_kwargs["password"] = "new"
    sketch.add("a")
    wait_until(lambda: syncs(sketch), 10)
    assert host()["a"] == 1


@pytest.mark.parametrize("shared", [False, True])
def test_interrupted_syncs_leave_nothing_held(server, host, port, path, shared):
    source = f"""
        import random, signal
        from redis import Redis
        from concurrent_cms.integrations.redis import RedisSketch

        options = {{"epsilon": 0.01, "shared": {str(path) if shared else None!r}}}
        sketch = RedisSketch(Redis("127.0.0.1", {port}), "hits", 3600, **options)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for _ in range(1500):
            sketch.add("a")
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 2e-3))
                while True:
                    sketch.sync()
            except KeyboardInterrupt:
                pass
        sketch.sync()
    """
    run_python(source)
    assert host()["a"] == 1500
