"""The middleware on a minimal Flask request, beside Flask-Limiter."""

import statistics
import tempfile
from typing import Any
from wsgiref.util import setup_testing_defaults

import flask
import flask_limiter

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import RateLimiter
from concurrent_cms.integrations.wsgi import (
    CountingMiddleware,
    RateLimitMiddleware,
    StatsMiddleware,
)

from ..streams import zipf
from .contenders import RECOMMENDED, in_use
from .request_stats import stats_in_use
from .timing import Job, race, ratio, table

_NEVER_REACHED = 10**9


def _app(storage: str | None = None) -> Any:
    app: Any = flask.Flask(__name__)
    app.add_url_rule("/", "index", lambda: "hello")
    if storage:
        app.limiter = flask_limiter.Limiter(
            flask_limiter.util.get_remote_address,
            app=app,
            default_limits=[f"{_NEVER_REACHED}/minute"],
            storage_uri=storage,
            headers_enabled=True,
        )
    return app


def middleware() -> None:
    app = _app()
    folder = tempfile.TemporaryDirectory()
    stats = stats_in_use(folder.name, zipf(100_000))
    environs: list[dict[str, Any]] = [{"REMOTE_ADDR": address} for address in zipf(20)]
    for environ in environs:
        setup_testing_defaults(environ)

    def requests(served: Any) -> Job:
        def run() -> None:
            for environ in environs:
                body = served(dict(environ), lambda status, headers: None)
                assert list(body) == [b"hello"]
                body.close()

        return Job(run, len(environs))

    # Called with no server and no socket, the request is as short as it can be.
    times = race(
        {
            "Flask alone": requests(app),
            "`CountingMiddleware`": requests(CountingMiddleware(app, in_use(**RECOMMENDED))),
            "`StatsMiddleware`, shared": requests(StatsMiddleware(app, stats)),
            "`RateLimitMiddleware`, with headers": requests(
                RateLimitMiddleware(app, RateLimiter(_NEVER_REACHED))
            ),
            "The same without": requests(
                RateLimitMiddleware(app, RateLimiter(_NEVER_REACHED), headers=False)
            ),
            "Flask-Limiter on `memory://`, with headers": requests(_app("memory://")),
            "Flask-Limiter on `cms://`, with headers": requests(_app("cms://")),
        },
        rounds=1001,
    )
    folder.cleanup()
    rows = [
        (name, statistics.median(t) / 1000, f"{ratio(t, times['Flask alone']) - 1:.1%}")
        for name, t in times.items()
    ]
    table(["A minimal request", "µs", "Added"], rows)
