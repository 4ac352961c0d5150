"""What servers.py serves: the tests' limited app, counted two more ways."""

import contextlib
import os

from redis import Redis

from concurrent_cms import CountMinSketch, Reporter
from concurrent_cms.integrations.redis import RedisSketch
from concurrent_cms.integrations.wsgi import CountingMiddleware
from tests.integrations.apps import wsgi_app

private, reported = CountMinSketch(), CountMinSketch(shared=os.environ["SKETCH"] + ".reported")
Reporter(private, reported.merge, 0.2).start()
fleet = RedisSketch(Redis("127.0.0.1", int(os.environ["REDIS_PORT"])), "hits", 0.2)

with contextlib.suppress(Exception):
    import uwsgidecorators  # noqa: F401 - it sets a fork hook, which must not displace ours

app = CountingMiddleware(CountingMiddleware(wsgi_app, private), fleet)
