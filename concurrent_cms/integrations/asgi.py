"""Counting, timing and limiting the requests to an ASGI application."""

import functools
import inspect
from typing import Any

from .._atomic import Once
from .._model.decision import quota_headers
from . import _http
from ._addresses import HEADER_TAIL, MAX_PROXIES, AddressReader
from ._asgi_response import AsgiResponse
from ._http import Headers
from ._lifespan import App, Channel, Scope, missing_lifespan, serve_lifespan

__all__ = ["CountingMiddleware", "RateLimitMiddleware", "StatsMiddleware", "client_address"]


def _peer(scope: Scope) -> str | None:
    return next(iter(scope.get("client") or ()), None)


def _header(scope: Scope, name: str) -> str | None:
    wanted = name.encode()
    lines = [value for found, value in scope.get("headers", ()) if found.lower() == wanted]
    tails = [line[-HEADER_TAIL - 1 :] for line in lines[-MAX_PROXIES:]]
    return b",".join(tails).decode("latin-1") if lines else None


_reader = functools.partial(AddressReader, _peer, _header)


def client_address(
    scope: Scope,
    trusted_proxies: int = 0,
    *,
    header: str = "X-Forwarded-For",
    ipv6_prefix: int = _http.DEFAULT_IPV6_PREFIX,
) -> str:
    """One text for one client: its IPv4 address, or its IPv6 network of `ipv6_prefix` bits.

    `trusted_proxies` is how many of your own proxies write `header`, which may also be `Forwarded`
    or one with a single address, such as `X-Real-IP`. At 0, no header is read.
    """
    return _http.reader_for(_reader, trusted_proxies, header, ipv6_prefix).read(scope)


async def _awaited(result: Any) -> Any:
    # Test cheaply first: `isawaitable` checks an abstract class, under a lock that all threads
    # share.
    might_be = hasattr(result, "__await__") or inspect.isgenerator(result)
    return await result if might_be and inspect.isawaitable(result) else result


async def _pass_on(app: App, scope: Scope, receive: Channel, send: Channel) -> None:
    if scope["type"] == "lifespan":
        await serve_lifespan(app, scope, receive, send)
    else:
        await app(scope, receive, send)


def _encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.lower().encode(), value.encode()) for name, value in headers]


async def _refuse(scope: Scope, send: Channel, headers: Headers) -> None:
    encoded = _encoded([*_http.REFUSAL_HEADERS, *headers])
    await send({"type": "http.response.start", "status": 429, "headers": encoded})
    body = b"" if scope["method"] == "HEAD" else _http.REFUSAL_BODY
    await send({"type": "http.response.body", "body": body})


def _adding(ours: Headers, send: Channel, *, is_quota: bool) -> Channel:
    """Wrap `send` to add headers. A quota's replace looser ones; others never replace the app's."""

    async def send_with_headers(message: Scope) -> None:
        if message["type"] == "http.response.start":
            theirs, encoded = list(message.get("headers", ())), _encoded(ours)
            if is_quota:
                headers = _http.with_tighter(theirs, encoded)
            else:
                headers = _http.with_missing(theirs, encoded)
            message = {**message, "headers": headers}
        await send(message)

    return send_with_headers


class CountingMiddleware(_http.Counting[App, Scope]):
    """Counts each HTTP request, and answers 429 past `limit`.

    `key` is given the ASGI scope, and may be `async`. It calls `flush` at the server's shutdown.
    """

    _make_reader, _awaits = staticmethod(_reader), True

    async def __call__(self, scope: Scope, receive: Channel, send: Channel) -> None:
        if scope["type"] != "http":
            return await _pass_on(self._app, scope, receive, send)
        if missing_lifespan.is_needed:
            missing_lifespan.check()
        key = self._key(scope)
        if type(key) is not str:
            key = await _awaited(key)
        if key is None:
            pass
        elif self._limit is None:
            self._count(key)
        elif not self._sketch.try_add(key, self._limit):
            return await _refuse(scope, send, self._refusal_headers(key))
        await self._app(scope, receive, send)


class StatsMiddleware(_http.Recording[App, Scope]):
    """Records each HTTP request in a `RequestStats`, with the time until its response ended.

    A status of 500 or more, or an exception, is an error. A client that leaves is not. `key` is
    given the ASGI scope, and may be `async`. It calls `flush` at the server's shutdown.
    """

    _make_reader, _awaits = staticmethod(_reader), True

    async def __call__(self, scope: Scope, receive: Channel, send: Channel) -> None:
        if scope["type"] != "http":
            return await _pass_on(self._app, scope, receive, send)
        if missing_lifespan.is_needed:
            missing_lifespan.check()
        response = AsgiResponse(receive, send)
        try:
            await response.run(self._app, scope)
        finally:
            await self._record(scope, response.seconds, response.failed)

    async def _record(self, scope: Scope, seconds: float, failed: bool) -> None:
        try:
            key = self._key(scope)
            if type(key) is not str:
                key = await _awaited(key)
            if key is not None:
                self._stats.record(key, seconds, error=failed)
        except Exception:
            self._record_without_key(seconds, failed)


class RateLimitMiddleware(_http.Limiting[App, Scope]):
    """Answers 429 to clients that a `RateLimiter` refuses.

    Its functions get the ASGI scope, and may be `async`. It calls `flush` at the server's shutdown.
    """

    _make_reader, _awaits = staticmethod(_reader), True

    async def __call__(self, scope: Scope, receive: Channel, send: Channel) -> None:
        if scope["type"] != "http":
            return await _pass_on(self._app, scope, receive, send)
        if missing_lifespan.is_needed:
            missing_lifespan.check()
        limiter = self._limiter if self._choose is None else await _awaited(self._choose(scope))
        key = None if limiter is None else self._key(scope)
        if type(key) is not str:
            key = await _awaited(key)
        if key is not None and _is_preflight(scope):
            key = _http.PREFLIGHT, key
        refunds: _http.Refunds | None = None if self._refund_if is None else []
        decision = None if key is None else _http.hit_all(limiter, key, refunds)
        if decision is not None and not decision.allowed and self._enforce:
            ours = self._refusal_headers(decision)
            if self._on_refusal is None:
                return await _refuse(scope, send, ours)
            app = await _awaited(self._on_refusal(scope, decision))
            await app(scope, receive, _adding(ours, send, is_quota=False))
            return
        if decision is not None and self._sends_headers:
            send = _adding(quota_headers(decision), send, is_quota=True)
        if not refunds or not decision:
            await self._app(scope, receive, send)
        else:
            await self._serve_and_refund(scope, receive, send, refunds)

    async def _serve_and_refund(
        self, scope: Scope, receive: Channel, send: Channel, refunds: _http.Refunds
    ) -> None:
        answering = Once()

        async def refund_if_due(status: int) -> None:
            if self._refund_if and answering.is_first() and await _awaited(self._refund_if(status)):
                for refund in refunds:
                    refund()

        async def refund_and_send(message: Scope) -> None:
            if message["type"] == "http.response.start":
                await refund_if_due(message["status"])
            await send(message)

        try:
            await self._app(scope, receive, refund_and_send)
        except Exception:
            await refund_if_due(_http.FAILURE_STATUS)
            raise


def _is_preflight(scope: Scope) -> bool:
    return scope.get("method") == "OPTIONS" and all(
        _header(scope, name) is not None for name in ("origin", "access-control-request-method")
    )
