"""What servers.py serves: an app with a limit, counted two more ways."""

import contextlib
import os
from typing import Any

from redis import Redis

from concurrent_cms import CountMinSketch, Reporter
from concurrent_cms.integrations.redis import RedisSketch
from concurrent_cms.integrations.wsgi import CountingMiddleware

private, reported = CountMinSketch(), CountMinSketch(shared=os.environ["SKETCH"] + ".reported")
Reporter(private, reported.merge, 0.2).start()
fleet = RedisSketch(Redis("127.0.0.1", int(os.environ["REDIS_PORT"])), "hits", 0.2)

with contextlib.suppress(Exception):
    import uwsgidecorators  # noqa: F401 - it sets a fork hook, which must not displace ours


def _answer(environ: object, start_response: Any) -> list[bytes]:
    start_response("200 OK", [])
    return [b"served"]


hits = CountMinSketch(window=3600, shared=os.environ["SKETCH"])
limited = CountingMiddleware(_answer, hits, limit=int(os.environ["LIMIT"]))
app = CountingMiddleware(CountingMiddleware(limited, private), fleet)
