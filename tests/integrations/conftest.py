import contextlib

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from concurrent_cms.integrations.redis import RedisSketch
from stress.loopback import redis_server

from .servers import Proxy


@pytest.fixture
def server(port, tmp_path):
    with redis_server(port, tmp_path):
        yield


@pytest.fixture
def proxy(port):
    with contextlib.closing(Proxy(port)) as proxy:
        yield proxy


@pytest.fixture
def connect(port):
    with contextlib.ExitStack() as clients:

        def connect(port=port, retries=0, **options):
            retry = Retry(NoBackoff(), retries)
            return clients.enter_context(redis.Redis("127.0.0.1", port, retry=retry, **options))

        yield connect


@pytest.fixture
def host(connect):
    """Makes a member of the fleet, which by default syncs only when it is told to."""
    hosts = []

    def host(client=None, interval=3600, **options):
        hosts.append(
            RedisSketch(client or connect(), "hits", interval, **{"epsilon": 0.01, **options})
        )
        return hosts[-1]

    yield host
    for sketch in hosts:  # some are left with counts that they cannot send
        sketch._background.stop()
