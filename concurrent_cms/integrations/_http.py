"""What the WSGI and ASGI middleware share: their constructors, and the rate-limit logic."""

import contextlib
import inspect
import logging
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from .._api.count_min_sketch import CountMinSketch
from .._api.for_middleware import check_can_refund, lowest_limit_per_sketch, refund_of
from .._api.questions import seconds_until_below
from .._api.rate_limiter import RateLimiter
from .._api.readable import Readable, engine_of
from .._api.request_stats import RequestStats
from .._model.checks import as_choice, as_integer, check_callable, wrong_type
from .._model.decision import Decision, quota_headers, retry_header
from .._model.errors import SketchError
from ._addresses import AddressReader

logger = logging.getLogger("concurrent_cms")

REFUSAL_BODY = b"Too Many Requests\n"
REFUSAL_HEADERS = (
    ("Content-Type", "text/plain; charset=utf-8"),
    ("Content-Length", str(len(REFUSAL_BODY))),
)
FAILURE_STATUS = 500  # what a server answers when an application raises
# Browsers send preflights by themselves, so those count under the key `(PREFLIGHT, key)`.
PREFLIGHT = "CORS preflight"
DEFAULT_IPV6_PREFIX = 64
_QUOTA_TEXTS = "x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"
# Frozen, because a lookup in a plain set takes a lock when there is no GIL.
_QUOTA_NAMES = frozenset([*_QUOTA_TEXTS, *map(str.encode, _QUOTA_TEXTS)])
_NO_KEY, _SECONDS_BETWEEN_LOGS = "unknown", 60

App = TypeVar("App")
Request = TypeVar("Request")
Headers = list[tuple[str, str]]
_Pairs = list[tuple[Any, Any]]  # headers as text for WSGI, or as bytes for ASGI
Limiters = RateLimiter | Sequence[RateLimiter] | None
Refunds = list[Callable[[], bool]]
MakeReader = Callable[..., AddressReader[Any]]


class Counter(Protocol):
    """Either class of sketch, or a `RedisSketch`."""

    @property
    def max_count(self) -> int: ...
    @property
    def window(self) -> float | None: ...
    @property
    def slices(self) -> int | None: ...
    def add(self, key: object) -> int: ...
    def try_add(self, key: object, limit: int) -> bool: ...


# A cache, so that each reader warns only once. It is a list because a dict would take a lock in the
# interpreter to compare tuple keys.
_readers: list[tuple[tuple[object, ...], AddressReader[Any]]] = []


def reader_for(make: MakeReader, proxies: int, header: str, prefix: int) -> AddressReader[Any]:
    wanted = type(proxies), type(header), type(prefix), make, proxies, header, prefix
    for given, reader in _readers:
        if given == wanted:
            return reader
    reader = make(proxies, header, as_integer(prefix, "ipv6_prefix", 0, 128))
    _readers.append((wanted, reader))
    return reader


class _Middleware(Generic[App, Request]):
    _make_reader: ClassVar[MakeReader]
    _awaits: ClassVar[bool]

    def _set_app_and_key(
        self, app: App, key: Callable[[Request], object] | None, proxies: int, prefix: int | None
    ) -> None:
        check_callable(app, "app")
        reader = self._make_reader(proxies, ipv6_prefix=prefix)
        if key is not None:
            self._check_function(key, "key")
            if reader.proxies:
                raise SketchError("trusted_proxies must be 0 with key=, which replaces the address")
        self._app = app
        self._key: Callable[[Request], Any] = reader.read if key is None else key
        self._key_is_peer = key is None and not reader.proxies

    def _check_function(self, function: Any, name: str) -> None:
        check_callable(function, name)
        if not self._awaits and any(
            map(inspect.iscoroutinefunction, (function, function.__call__))
        ):
            raise TypeError(f"{name} must be a plain function, not an async one: WSGI cannot await")


class Counting(_Middleware[App, Request]):
    def __init__(
        self,
        app: App,
        sketch: Counter,
        key: Callable[[Request], object] | None = None,
        limit: int | None = None,
        *,
        trusted_proxies: int = 0,
    ) -> None:
        """Count each request under `key(request)`, which is the client's address by default.

        A key of None skips the request. With `limit`, a key that has had so many is refused.
        `trusted_proxies` is how many of your own proxies append to X-Forwarded-For.
        """
        self._set_app_and_key(app, key, trusted_proxies, None)
        if not hasattr(sketch, "try_add"):  # duck-typed sketches are accepted
            raise wrong_type("sketch", "a sketch", sketch)
        # `increment` is faster, but a subclass or a duck-typed sketch expects its `add` to be
        # called.
        self._count: Callable[[object], None] = (
            sketch.increment if type(sketch) is CountMinSketch else self._add
        )
        self._sketch = sketch
        self._engine = engine_of(sketch) if isinstance(sketch, Readable) else None
        # A counter stops at `max_count`, so a higher limit would never be reached.
        self._limit = None if limit is None else as_integer(limit, "limit", 0, sketch.max_count)

    def _add(self, key: object) -> None:
        self._sketch.add(key)

    def _refusal_headers(self, key: object) -> Headers:
        window, slices = self._sketch.window, self._sketch.slices
        if not (window and slices and self._limit):
            wait = math.inf
        elif self._engine is None:  # a duck-typed sketch, whose slices cannot be read
            wait = window + window / slices
        else:
            wait = seconds_until_below(self._engine, key, self._limit)
        return retry_header(wait)


class Recording(_Middleware[App, Request]):
    def __init__(
        self,
        app: App,
        stats: RequestStats,
        key: Callable[[Request], object] | None = None,
        *,
        trusted_proxies: int = 0,
    ) -> None:
        """Record each request under `key(request)`, which is the client's address by default.

        It is called after the application has run, so it can use the route or user that was found.
        A key of None skips the request. If it raises, that is logged, and the key is "unknown".
        `trusted_proxies` is how many of your own proxies append to X-Forwarded-For.
        """
        self._set_app_and_key(app, key, trusted_proxies, None)
        if not isinstance(stats, RequestStats):
            raise wrong_type("stats", "a RequestStats", stats)
        self._stats, self._quiet_until = stats, -math.inf

    def _record_without_key(self, seconds: float, failed: bool) -> None:
        """Log the current exception, and record the request under "unknown".

        The request is not dropped, because one that crashed is the likeliest to lack its key.
        """
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _SECONDS_BETWEEN_LOGS
            logger.exception(
                "cannot record a request under its key, so it goes under %r. This is logged at "
                "most once in %d seconds",
                _NO_KEY,
                _SECONDS_BETWEEN_LOGS,
            )
        with contextlib.suppress(Exception):  # if this fails too, the cause was not the key
            self._stats.record(_NO_KEY, seconds, error=failed)


class Limiting(_Middleware[App, Request]):
    def __init__(
        self,
        app: App,
        limiter: RateLimiter | Sequence[RateLimiter] | Callable[[Request], Any],
        *,
        key: Callable[[Request], object] | None = None,
        trusted_proxies: int = 0,
        headers: bool = True,
        on_refusal: Callable[[Request, Decision], Any] | None = None,
        enforce: bool = True,
        refund_if: Callable[[int], object] | None = None,
    ) -> None:
        """Limit each client to what `limiter` allows, and answer the rest with 429.

        `limiter` is one, a list of them, or a function of the request that gives either or None.
        `key(request)` replaces the client's address, and None from either exempts the request.
        `trusted_proxies` is how many of your own proxies append to X-Forwarded-For. `headers` adds
        the X-RateLimit ones. `on_refusal(request, decision)` gives an app to answer in place of the
        429. With `enforce=False` all are served, and `limiter.refused` shows who would not be.
        If `refund_if(status)` is true of a response, its hit is given back.
        """
        self._set_app_and_key(app, key, trusted_proxies, DEFAULT_IPV6_PREFIX)
        self._choose = limiter if callable(limiter) else None
        if self._choose is not None:
            self._check_function(limiter, "limiter")
        elif limiter is None:
            raise _not_a_limiter(limiter)
        elif not isinstance(limiter, RateLimiter):
            limiter = _as_list(limiter)
        if on_refusal is not None:
            self._check_function(on_refusal, "on_refusal")
        if refund_if is not None:
            self._check_function(refund_if, "refund_if")
            for one in () if self._choose else _each_limiter(limiter):
                check_can_refund(one)
        self._refund_if = refund_if
        self._limiter: Any = limiter
        self._has_fast_path = (
            self._key_is_peer and isinstance(limiter, RateLimiter) and not refund_if
        )
        self._on_refusal = on_refusal
        self._sends_headers = as_choice(headers, "headers", bool, (True, False))
        self._enforce = as_choice(enforce, "enforce", bool, (True, False))

    def _refusal_headers(self, decision: Decision) -> Headers:
        headers = retry_header(decision.retry_after)
        return headers + quota_headers(decision) if self._sends_headers else headers


def hit_all(limiters: object, key: object, refunds: Refunds | None = None) -> Decision | None:
    """The decision that matters most to the client, or None if there is no limiter.

    For each hit that is allowed, `refunds` gains a function that gives it back.
    """
    if isinstance(limiters, RateLimiter):
        return limiters.hit(key) if refunds is None else _hit(limiters, key, refunds)
    # Hit the limiters that will refuse first, so that a refused request does not charge the others.
    judged = [(limiter, limiter.peek(key).allowed) for limiter in _as_list(limiters)]
    decisions = [_hit(limiter, key, refunds) for limiter, will_allow in judged if not will_allow]
    for limiter, will_allow in judged:
        if will_allow and all(decisions):
            decisions.append(_hit(limiter, key, refunds))
    return max(decisions, key=_severity, default=None)


def _hit(limiter: RateLimiter, key: object, refunds: Refunds | None) -> Decision:
    decision = limiter.hit(key)
    if refunds is not None and decision.allowed:
        refunds.append(refund_of(limiter, key, decision))
    return decision


def _each_limiter(limiters: object) -> list[RateLimiter]:
    return [limiters] if isinstance(limiters, RateLimiter) else _as_list(limiters)


def _severity(decision: Decision) -> tuple[bool, float, int, float]:
    return not decision.allowed, decision.retry_after, -decision.remaining, decision.reset_after


def _as_list(limiters: object) -> list[RateLimiter]:
    if not isinstance(limiters, list | tuple) or not all(
        isinstance(limiter, RateLimiter) for limiter in limiters
    ):
        raise _not_a_limiter(limiters)
    return lowest_limit_per_sketch(limiters)


def _not_a_limiter(value: object) -> TypeError:
    return wrong_type(
        "limiter", "a RateLimiter, a list of them, or a function of the request", value
    )


def with_missing(theirs: _Pairs, ours: _Pairs) -> _Pairs:
    """The app's headers, `theirs`, plus each of `ours` that the app has not set."""
    given = {name.lower() for name, _ in theirs}
    return [*theirs, *(header for header in ours if header[0].lower() not in given)]


def with_tighter(theirs: _Pairs, quota: _Pairs) -> _Pairs:
    """The app's headers, `theirs`, plus the X-RateLimit headers in `quota`.

    If an inner limiter has set its own, the tighter set wins: the one with fewer hits remaining, or
    on a tie the one with the later reset.
    """
    for name, _ in theirs:
        if name.lower() in _QUOTA_NAMES:
            break
    else:
        return [*theirs, *quota]
    given, (_, remaining, reset) = {name.lower(): value for name, value in theirs}, quota
    with contextlib.suppress(KeyError, ValueError):  # theirs stay if they cannot be compared
        left, end = float(given[remaining[0].lower()]), float(given.get(reset[0].lower(), 0))
        if (float(remaining[1]), -float(reset[1])) < (left, -end):
            return [*(header for header in theirs if header[0].lower() not in _QUOTA_NAMES), *quota]
    return theirs
