"""The middleware on a Flask request, and a windowed limit beside the limits package."""

import statistics
from typing import Any
from wsgiref.util import setup_testing_defaults

import flask
import limits

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.wsgi import CountingMiddleware

from ..streams import zipf
from .timing import Job, compare, looping, race, ratio, table


def middleware() -> None:
    app = flask.Flask(__name__)
    app.add_url_rule("/", "index", lambda: "hello")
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
            "Counting": requests(CountingMiddleware(app, CountMinSketch())),
            "Limiting, in a window": requests(
                CountingMiddleware(app, CountMinSketch(window=60), limit=10**9)
            ),
        },
        rounds=2001,
    )
    rows = [
        (name, statistics.median(t) / 1000, f"{ratio(t, times['Flask alone']) - 1:.1%}")
        for name, t in times.items()
    ]
    table(["A minimal request", "µs", "Added"], rows)


def rate_limits() -> None:
    keys, rule = zipf(20_000), limits.parse("100/minute")
    jobs = {"CountMinSketch": looping(CountMinSketch(window=60), "sketch.try_add(key, 100)", keys)}
    for kind in "SlidingWindowCounterRateLimiter", "MovingWindowRateLimiter":
        limiter = getattr(limits.strategies, kind)(limits.storage.MemoryStorage())
        jobs[f"limits, `{kind}`"] = looping((limiter, rule), "sketch[0].hit(sketch[1], key)", keys)
    compare("100 a minute for each address", jobs, rounds=11)
