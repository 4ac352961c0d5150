"""Counting and limiting the requests to an ASGI application."""

from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from ._http import NO_ADDRESS, REFUSAL_BODY, Gate

__all__ = ["CountingMiddleware"]

_Scope = MutableMapping[str, Any]
_Channel = Callable[..., Awaitable[Any]]


class CountingMiddleware(Gate[Callable[..., Awaitable[None]], _Scope]):
    """Counts each HTTP request, and answers 429 past `limit`. `key` is given the ASGI scope."""

    async def __call__(self, scope: _Scope, receive: _Channel, send: _Channel) -> None:
        key = self._key(scope) if scope["type"] == "http" else None
        if key is None:
            pass
        elif self._limit is None:
            self._sketch.add(key)
        elif not self._sketch.try_add(key, self._limit):
            return await self._refuse(scope, send)
        await self._app(scope, receive, send)

    async def _refuse(self, scope: _Scope, send: _Channel) -> None:
        headers = [(name.lower().encode(), value.encode()) for name, value in self._refusal_headers]
        await send({"type": "http.response.start", "status": 429, "headers": headers})
        body = b"" if scope["method"] == "HEAD" else REFUSAL_BODY
        await send({"type": "http.response.body", "body": body})

    def _peer_address(self, request: _Scope) -> str:
        return next(iter(request.get("client") or ()), "") or NO_ADDRESS

    def _forwarded_for(self, request: _Scope) -> str:
        lines = (value for name, value in request["headers"] if name.lower() == b"x-forwarded-for")
        return b",".join(lines).decode("latin-1")
