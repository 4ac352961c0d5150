"""Counting and limiting the requests to a WSGI application."""

from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._http import NO_ADDRESS, REFUSAL_BODY, Gate

__all__ = ["CountingMiddleware"]


class CountingMiddleware(Gate[WSGIApplication, WSGIEnvironment]):
    """Counts each request, and answers 429 past `limit`. `key` is given the WSGI environ."""

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        key = self._key(environ)
        if key is None:
            pass
        elif self._limit is None:
            self._sketch.add(key)
        elif not self._sketch.try_add(key, self._limit):
            start_response("429 Too Many Requests", [*self._refusal_headers])  # servers edit it
            return [] if environ.get("REQUEST_METHOD") == "HEAD" else [REFUSAL_BODY]
        return self._app(environ, start_response)

    def _peer_address(self, request: WSGIEnvironment) -> str:
        return request.get("REMOTE_ADDR") or NO_ADDRESS

    def _forwarded_for(self, request: WSGIEnvironment) -> str:
        return str(request.get("HTTP_X_FORWARDED_FOR", ""))
