"""Finds the calls in which two threads contend for one of a free-threaded CPython's own locks.

A thread that finds such a lock taken calls `sched_yield`, which the preloaded `yields.c` counts.
"""

import contextlib
import ctypes
import dataclasses
import datetime
import enum
import ipaddress
import time
import uuid

from concurrent_cms import CountMinSketch, RateLimiter, RequestStats
from concurrent_cms._runtime.background import notice_fork
from concurrent_cms.integrations import asgi, wsgi
from stress.support import repeating, wait_until

MOST_YIELDS = 100  # a lock in each call gives thousands


class Plan(enum.Enum):
    FREE = 0


@dataclasses.dataclass(frozen=True)
class Route:
    path: str


class Subclass(CountMinSketch):
    def count(self, key):
        return super().count(key)


def wsgi_request(middleware, *arguments, **options):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain")])
        return []

    def request():
        environ = {"HTTP_X_FORWARDED_FOR": "[2001:db8::1]:80", "HTTP_FORWARDED": "for=192.0.2.1"}
        list(wrapped(environ, lambda *response: None))

    wrapped = middleware(app, *arguments, **options)
    return request


def asgi_request(middleware, *arguments, **options):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": [(b"a", b"b")]})

    async def send(message):
        pass

    def request():
        scope = {"type": "http", "method": "GET", "client": ("192.0.2.1", 80)}
        with contextlib.suppress(StopIteration):
            wrapped(scope, None, send).send(None)

    wrapped = middleware(app, *arguments, **options)
    return request


def forwarded_client(environ):
    return wsgi.client_address(environ, 1, header="Forwarded")


def timed_block():
    with stats.time("a"):
        pass


sketch = CountMinSketch(counter_bits="auto", window=60, top=10)
clocked, subclassed = CountMinSketch(window=60, clock=time.monotonic), Subclass()
roomy, tight = RateLimiter(10**9), RateLimiter(1)
stats = RequestStats()
wrapping = RateLimiter.from_sketch(sketch, 10**9)

CALLS = {
    "plain keys": lambda: (sketch.add("a"), sketch.increment(1.5), sketch.count((b"a", 2**80))),
    "a UUID": lambda: sketch.add(uuid.UUID(int=1)),
    "an address": lambda: sketch.add(ipaddress.IPv4Address(1)),
    "a date": lambda: sketch.add(datetime.date(2000, 1, 1)),
    "an enum": lambda: sketch.add(Plan.FREE),
    "a dataclass": lambda: sketch.add(Route("/")),
    "batches": lambda: (sketch.add_many([1]), sketch.add_many({1: 2}), sketch.count_many([1])),
    "answers": lambda: (sketch.rate("a"), sketch.history("a"), sketch.bounds("a")),
    "an own clock": lambda: clocked.add("a"),
    "a subclass": lambda: subclassed["a"],
    "hits": lambda: (roomy.hit("a"), tight.with_limit(2).hit("a"), wrapping.hit("a")),
    "a limiter's other calls": lambda: (roomy.peek("a"), roomy.charge("a"), roomy.refund("a")),
    "a limit": lambda: roomy.limit,
    "records": lambda: (stats.record("a", 2.0, error=True), stats.record("a"), timed_block()),
    "the check for a fork": notice_fork,  # in each call on a RedisSketch
    "WSGI counting": wsgi_request(wsgi.CountingMiddleware, sketch, limit=1, trusted_proxies=1),
    "WSGI limiting": wsgi_request(wsgi.RateLimitMiddleware, roomy, key=forwarded_client),
    "WSGI refunds": wsgi_request(wsgi.RateLimitMiddleware, [roomy, tight], refund_if=bool),
    "WSGI recording": wsgi_request(wsgi.StatsMiddleware, stats),
    "ASGI recording": asgi_request(asgi.StatsMiddleware, stats),
    "ASGI limiting": asgi_request(asgi.RateLimitMiddleware, lambda scope: roomy, refund_if=bool),
}


def count_yields(call):
    yields = ctypes.c_long.in_dll(ctypes.CDLL(None), "yields")
    with repeating(call, call):
        time.sleep(0.05)  # a thread's first use of an object may take its lock
        before = yields.value
        time.sleep(0.2)
        return yields.value - before


def print_those_that_queue(names):
    shared_set = {"a"}
    wait_until(lambda: count_yields(lambda: "a" in shared_set))  # contention must be visible
    for name in names or CALLS:
        if count_yields(CALLS[name]) > MOST_YIELDS:
            print(name)
