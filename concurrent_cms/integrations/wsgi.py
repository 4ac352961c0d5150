"""Counting and limiting the requests to a WSGI application."""

from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._http import NO_ADDRESS, REFUSAL_BODY, Gate

__all__ = ["CountingMiddleware"]


class CountingMiddleware(Gate[WSGIApplication, WSGIEnvironment]):
    """Counts each request, and answers 429 past `limit`. `key` is given the WSGI environ."""

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if self._admits(environ):
            return self._app(environ, start_response)
        start_response("429 Too Many Requests", list(self._refusal_headers))  # servers may edit it
        return [] if environ.get("REQUEST_METHOD") == "HEAD" else [REFUSAL_BODY]

    def _peer_address(self, request: WSGIEnvironment) -> str:
        return request.get("REMOTE_ADDR") or NO_ADDRESS

    def _forwarded_for(self, request: WSGIEnvironment) -> str:
        return str(request.get("HTTP_X_FORWARDED_FOR", ""))
