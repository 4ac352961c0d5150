"""Counting, timing and limiting the requests to a WSGI application."""

import functools
from collections.abc import Callable, Iterable, Iterator
from time import perf_counter
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from .._model.decision import Decision, quota_headers
from . import _http
from ._addresses import AddressReader
from ._http import Headers, with_tighter
from ._wsgi_response import Upload, WsgiResponse

__all__ = ["CountingMiddleware", "RateLimitMiddleware", "StatsMiddleware", "client_address"]

_PREFLIGHT_HEADER = "HTTP_ACCESS_CONTROL_REQUEST_METHOD"


def _peer(environ: WSGIEnvironment) -> str | None:
    return environ.get("REMOTE_ADDR")


def _header(environ: WSGIEnvironment, name: str) -> str | None:
    value = environ.get("HTTP_" + name.upper().replace("-", "_"))
    return None if value is None else str(value)


_reader = functools.partial(AddressReader, _peer, _header)


def client_address(
    environ: WSGIEnvironment,
    trusted_proxies: int = 0,
    *,
    header: str = "X-Forwarded-For",
    ipv6_prefix: int = _http.DEFAULT_IPV6_PREFIX,
) -> str:
    """One text for one client: its IPv4 address, or its IPv6 network of `ipv6_prefix` bits.

    `trusted_proxies` is how many of your own proxies write `header`, which may also be `Forwarded`
    or one with a single address, such as `X-Real-IP`. At 0, no header is read.
    """
    return _http.reader_for(_reader, trusted_proxies, header, ipv6_prefix).read(environ)


def _refuse(
    environ: WSGIEnvironment, start_response: StartResponse, headers: Headers
) -> list[bytes]:
    start_response("429 Too Many Requests", [*_http.REFUSAL_HEADERS, *headers])
    # Some servers send the headers only with a first chunk.
    return [b"" if environ.get("REQUEST_METHOD") == "HEAD" else _http.REFUSAL_BODY]


class CountingMiddleware(_http.Counting[WSGIApplication, WSGIEnvironment]):
    """Counts each request, and answers 429 past `limit`. `key` is given the WSGI environ."""

    _make_reader, _awaits = staticmethod(_reader), False

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        key = environ.get("REMOTE_ADDR") if self._key_is_peer else None
        if not key or ":" in key:  # fast path: an IPv4 peer is already canonical
            key = self._key(environ)
        if key is None:
            pass
        elif self._limit is None:
            self._count(key)
        elif not self._sketch.try_add(key, self._limit):
            return _refuse(environ, start_response, self._refusal_headers(key))
        return self._app(environ, start_response)


class StatsMiddleware(_http.Recording[WSGIApplication, WSGIEnvironment]):
    """Records each request in a `RequestStats`, as its response ends. `key` gets the WSGI environ.

    A status of 500 or more, or an exception, is an error. A client that leaves is not.
    """

    _make_reader, _awaits = staticmethod(_reader), False
    _usual_body: type | None = None  # the last body type that needed no special handling

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        response = WsgiResponse()
        response.environ, response.start_response, response.end = environ, start_response, self._end
        if environ.get("CONTENT_LENGTH") or "HTTP_TRANSFER_ENCODING" in environ:
            response.upload = environ["wsgi.input"] = Upload(environ.get("wsgi.input"))
        response.started_at = perf_counter()
        try:
            response.body = body = self._app(environ, response.start)
        except BaseException:  # under gunicorn or gevent, a timeout is not an `Exception`
            response.end_in_an_exception()
            raise
        if type(body) is not self._usual_body:
            if (unusual := response.as_unusual_body()) is not None:
                return unusual
            self._usual_body = type(body)
        return response

    def _end(self, response: WsgiResponse) -> None:
        environ, response.environ = response.environ, None
        if environ is None:
            return
        seconds = perf_counter() - response.started_at
        # Frameworks answer 500 to a client that has left during its upload.
        failed = response.status >= "5" and not (response.upload and response.upload.broke)
        try:
            key = environ.get("REMOTE_ADDR") if self._key_is_peer else None
            if not key or ":" in key:
                key = self._key(environ)
            if key is not None:
                self._stats.record(key, seconds, error=failed)
        except Exception:
            self._record_without_key(seconds, failed)


class RateLimitMiddleware(_http.Limiting[WSGIApplication, WSGIEnvironment]):
    """Answers 429 to clients that a `RateLimiter` refuses. Its functions get the WSGI environ."""

    _make_reader, _awaits = staticmethod(_reader), False

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        key, app = environ.get("REMOTE_ADDR"), self._app
        # Fast path: the calls in `_decide` would double the cost of the usual request.
        if self._has_fast_path and key and ":" not in key and _PREFLIGHT_HEADER not in environ:
            decision = self._limiter.hit(key)
        else:
            decision, app = self._decide(environ)
            if decision is None:
                return app(environ, start_response)
        if not decision.allowed and self._enforce:
            return self._answer_refusal(environ, start_response, decision)
        if not self._sends_headers:
            return app(environ, start_response)

        def start_with_quota(status, headers, exc_info=None):  # type: ignore[no-untyped-def]
            # No annotations here, because they would be evaluated for each request.
            headers = with_tighter(headers, quota_headers(decision))
            if exc_info is None:
                return start_response(status, headers)
            return start_response(status, headers, exc_info)

        return app(environ, start_with_quota)

    def _decide(self, environ: WSGIEnvironment) -> tuple[Decision | None, WSGIApplication]:
        """Hit the request's limiters. Returns the decision (None if exempt) and the app to run."""
        limiter = self._limiter if self._choose is None else self._choose(environ)
        if limiter is None or (key := self._key(environ)) is None:
            return None, self._app
        key = (_http.PREFLIGHT, key) if _is_preflight(environ) else key
        if self._refund_if is None:
            return _http.hit_all(limiter, key), self._app
        refunds: _http.Refunds = []
        decision = _http.hit_all(limiter, key, refunds)
        return decision, _Refunding(self._app, self._refund_if, refunds) if decision else self._app

    def _answer_refusal(
        self, environ: WSGIEnvironment, start_response: StartResponse, decision: Decision
    ) -> Iterable[bytes]:
        ours = self._refusal_headers(decision)
        if self._on_refusal is None:
            return _refuse(environ, start_response, ours)

        def start_with_ours(status: str, headers: Headers, *error: Any, **named: Any) -> Any:
            return start_response(status, _http.with_missing(headers, ours), *error, **named)

        app: WSGIApplication = self._on_refusal(environ, decision)
        return app(environ, start_with_ours)


class _Refunding:
    """Wraps the app for one request, and refunds its hits if `refund_if` accepts the status.

    If the app calls `start_response` only once its body is iterated, this wraps the body too.
    """

    def __init__(
        self, app: WSGIApplication, refund_if: Callable[[int], object], refunds: _http.Refunds
    ) -> None:
        self._app, self._refund_if, self._refunds, self._has_status = app, refund_if, refunds, False

    def _refund_if_due(self, status: int) -> None:
        """Called for each status, since an app may replace its first one after an error."""
        self._has_status = True
        if self._refunds and self._refund_if(status):
            while self._refunds:
                self._refunds.pop()()

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        def refund_and_start(status: str, *rest: Any, **named: Any) -> Any:
            self._refund_if_due(int(status[:3]))
            return start_response(status, *rest, **named)

        try:
            self._body = self._app(environ, refund_and_start)
        except Exception:
            self._refund_if_due(_http.FAILURE_STATUS)
            raise
        return self._body if self._has_status else self

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._body)

    def close(self) -> None:
        if not self._has_status:
            self._refund_if_due(_http.FAILURE_STATUS)
        if hasattr(self._body, "close"):
            self._body.close()


def _is_preflight(environ: WSGIEnvironment) -> bool:
    is_options = environ.get("REQUEST_METHOD") == "OPTIONS"
    return is_options and "HTTP_ORIGIN" in environ and _PREFLIGHT_HEADER in environ
