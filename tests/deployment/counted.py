"""An application that counts each request or job three ways, and sends nothing on a schedule."""

# ruff: noqa: E402 - one import is blocked before the rest

import os
import pathlib
import sys
import time

sys.modules["opentelemetry"] = None  # or redis-py would import it, in every worker of every test

from redis import Redis

from concurrent_cms import CountMinSketch, Reporter
from concurrent_cms.integrations import asgi
from concurrent_cms.integrations.redis import RedisSketch

FOLDER = pathlib.Path(os.environ["FOLDER"])
INTERVAL = float(os.environ.get("INTERVAL", 3600))

client = Redis("127.0.0.1", int(os.environ["REDIS_PORT"]))
reported = CountMinSketch(shared=FOLDER / "reported")
hits = CountMinSketch()
Reporter(hits, reported.merge, INTERVAL).start()
private = RedisSketch(client, "private", INTERVAL, window=600)
shared = RedisSketch(client, "shared", INTERVAL, shared=FOLDER / "fleet")


def count(_=None):
    for sketch in hits, private, shared:
        sketch.add("key")
    with open(FOLDER / "done", "a") as done:
        done.write(".")


def wsgi_app(environ, start_response):
    count()
    time.sleep(float(environ.get("QUERY_STRING") or 0))
    start_response("200 OK", [])
    return [str(os.getpid()).encode()]


async def bare_asgi_app(scope, receive, send):
    assert scope["type"] == "http"
    count()
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b""})


asgi_app = asgi.CountingMiddleware(bare_asgi_app, CountMinSketch())
