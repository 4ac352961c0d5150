"""Each kind of client, of redis-py and of valkey-py, against whichever server is on the PATH."""

import gc
import time

import pytest
import redis
import valkey
import valkey.asyncio

from concurrent_cms import RateLimiter
from concurrent_cms.integrations.redis._connection import hang_up
from stress.loopback import free_port, serving
from stress.support import in_threads

from ..support import run_python
from .servers import cluster_server


@pytest.fixture(params=[redis, valkey], ids=lambda library: library.__name__)
def library(request):
    return request.param


def check_counts_land(host, client):
    for expected in 3, 6:
        with host(client) as sketch:
            assert sketch.add("a", 3) == expected
    hang_up(client)
    gc.collect()  # a socket that was left open warns now


def test_a_single_server(server, host, port, library):
    check_counts_land(host, library.Redis("127.0.0.1", port, decode_responses=True))


@pytest.fixture(scope="module")
def cluster_port(tmp_path_factory):
    """One serves every case, since a new cluster waits two seconds before it takes writes."""
    with cluster_server(tmp_path_factory.mktemp("cluster")) as (_, port):
        yield port


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.parametrize("url", [None, "redis://127.0.0.1:{}", "redis://127.0.0.1:{}/0"])
def test_a_cluster(host, connect, cluster_port, library, blocking, url):
    connect(cluster_port).flushall()
    pool = {"connection_pool_class": library.BlockingConnectionPool, "timeout": 2}
    where = (
        {"url": url.format(cluster_port)} if url else {"host": "127.0.0.1", "port": cluster_port}
    )
    check_counts_land(host, library.RedisCluster(**where, **(pool if blocking else {})))


def test_a_sentinel(server, host, port, tmp_path, library):
    (settings := tmp_path / "conf").write_text(f"sentinel monitor main 127.0.0.1 {port} 1\n")
    options = ["--sentinel", "--bind", "127.0.0.1", "--port", str(watching := free_port())]
    with serving(["redis-server", settings, *options, "--dir", tmp_path], watching):
        finder = library.Sentinel([("127.0.0.1", watching)])
        check_counts_land(host, finder.master_for("main"))


def test_errors_are_those_of_the_clients_library(host, port, path, library):
    client = library.Redis("127.0.0.1", port, retry=None)
    first, second = host(client, shared=path), host(client, shared=path)
    with pytest.raises(library.ConnectionError):
        first.sync()
    assert isinstance(second.last_error, library.RedisError)


def test_valkeys_pipeline_and_async_client_are_refused(host):
    for client, word in (
        (valkey.Valkey().pipeline(), "pipeline"),
        (valkey.asyncio.Valkey(), "async"),
    ):
        with pytest.raises(TypeError, match=word):
            host(client)


def test_valkey_needs_no_redis_py(server, port):
    source = f"""
        import sys
        sys.modules["redis"] = None
        from valkey import Valkey
        from concurrent_cms.integrations.redis import RedisSketch

        with RedisSketch(Valkey("127.0.0.1", {port}), "hits") as sketch:
            print(sketch.add("a"), sketch.last_error)
    """
    assert run_python(source).stdout == "1 None\n"


def test_threads_get_exactly_the_limit_of_a_fleets_limiter(server, host):
    def slow_clock():  # so that other hits come between a hit's reading and its adding
        time.sleep(0.0002)
        return 1e9

    limiter = RateLimiter.from_sketch(host(window=60, clock=slow_clock), 20)
    assert sum(in_threads(8, lambda _: sum(limiter.hit("key").allowed for _ in range(10)))) == 20
