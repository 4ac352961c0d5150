"""What the web servers run. A path is a tenant and a status."""

import os

from prometheus_client import CollectorRegistry, Counter, generate_latest, multiprocess

from concurrent_cms import RequestStats
from concurrent_cms.integrations import asgi, wsgi
from concurrent_cms.integrations.prometheus import SketchCollector

stats = RequestStats(3600, shared=os.environ["FOLDER"])
served = Counter("served", "An ordinary metric.")
registry = CollectorRegistry()
registry.register(SketchCollector(stats, "tenants"))
if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
    multiprocess.MultiProcessCollector(registry)


def _answer(path):
    """A status and a body, which starts with the worker's id."""
    if path == "/metrics":
        return 200, b"%d\n%s" % (os.getpid(), generate_latest(registry))
    served.inc()
    return int(path[-3:]), b"%d\n" % os.getpid()


def _tenant(path):
    return None if path == "/metrics" else path[1:-4]


def _wsgi_app(environ, start_response):
    if environ["PATH_INFO"] == "/file/200":
        start_response("200 OK", [])
        return environ["wsgi.file_wrapper"](open(__file__, "rb"))
    status, body = _answer(environ["PATH_INFO"])
    start_response(f"{status} As Asked", [])
    return [body]


async def _asgi_app(scope, receive, send):
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        await send({"type": "websocket.send", "text": "hello"})
    elif scope["type"] == "http":
        status, body = _answer(scope["path"])
        await send({"type": "http.response.start", "status": status})
        await send({"type": "http.response.body", "body": body})


wsgi_app = wsgi.StatsMiddleware(_wsgi_app, stats, lambda environ: _tenant(environ["PATH_INFO"]))
asgi_app = asgi.StatsMiddleware(_asgi_app, stats, lambda scope: _tenant(scope["path"]))
