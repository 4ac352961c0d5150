"""What the servers run. Each worker reads its settings from a file, so a reload can change them."""

import encodings.idna  # noqa: F401 - a worker that runs as nobody may be unable to read it
import json
import os
import pathlib
import sys
import time

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import CountMinSketch, RateLimiter
from concurrent_cms.integrations import asgi, wsgi

_folder = pathlib.Path(os.environ["FOLDER"])
_settings = json.loads((_folder / "settings").read_text())
_rule = "{limit}/{per} seconds".format(**_settings)
_storage = {
    "storage_uri": f"cms://{_folder}/limits?memory={_settings['memory']}",
    "strategy": "moving-window",
    "headers_enabled": True,
}


def _limiter():
    return RateLimiter(**_settings, shared=_folder / "limiter")


def _flask():
    import flask  # each app imports only its own framework, or the workers would start slowly

    app, has_gil = flask.Flask(__name__), getattr(sys, "_is_gil_enabled", lambda: True)
    app.add_url_rule("/", "pid", lambda: (str(os.getpid()), {"Has-GIL": str(has_gil())}))
    return app


def our_wsgi():
    return wsgi.RateLimitMiddleware(_flask(), _limiter())


def private_wsgi():
    return wsgi.RateLimitMiddleware(_flask(), RateLimiter(**_settings))


def behind_a_proxy():
    return wsgi.CountingMiddleware(_flask(), CountMinSketch(), limit=1, trusted_proxies=1)


def with_flask_limiter():
    import flask_limiter

    app = _flask()
    app.limiter = flask_limiter.Limiter(
        flask_limiter.util.get_remote_address, app=app, default_limits=[_rule], **_storage
    )
    return app


def our_asgi():
    import fastapi

    api = fastapi.FastAPI()
    api.add_middleware(asgi.RateLimitMiddleware, limiter=_limiter())
    api.get("/")(lambda: os.getpid())
    return api


def with_slowapi():
    import fastapi
    import slowapi.errors
    import slowapi.util

    api = fastapi.FastAPI()
    api.state.limiter = slowapi.Limiter(slowapi.util.get_remote_address, **_storage)
    api.add_exception_handler(
        slowapi.errors.RateLimitExceeded, slowapi._rate_limit_exceeded_handler
    )

    @api.get("/")
    @api.state.limiter.limit(_rule)
    async def pid(request: fastapi.Request, response: fastapi.Response):
        return os.getpid()

    return api


def _log_in(limiter, password):
    if not limiter.hit("ann"):
        return 429
    time.sleep(0.05)  # as long as a real check, so that attempts overlap
    return 200 if password == "right" and limiter.clear("ann") else 401


def login_wsgi():
    app, limiter = _flask(), _limiter()
    app.get("/<password>")(lambda password: (str(os.getpid()), _log_in(limiter, password)))
    return app


def login_asgi():
    import fastapi

    api, limiter = fastapi.FastAPI(), _limiter()
    api.get("/")(lambda: os.getpid())
    api.get("/{password}")(lambda password: fastapi.Response(None, _log_in(limiter, password)))
    return api
