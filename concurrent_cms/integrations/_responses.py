"""Following one response to its end, to learn how long it took and whether it failed."""

from collections.abc import Callable, Iterable, Iterator
from time import perf_counter
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._http import FAILURE_STATUS
from ._lifespan import App, Channel, Scope

Record = Callable[[WSGIEnvironment, float, bool], None]  # given the seconds, and whether it failed

_BODY_MESSAGES = "http.response.body", "http.response.zerocopysend", "http.response.pathsend"


class WsgiResponse:
    """It stands in for the body, and ends when that first runs out, raises or is closed."""

    _status = ""
    _client_left = False
    _body: Any

    def __init__(
        self, environ: WSGIEnvironment, start_response: StartResponse, record: Record
    ) -> None:
        self._environ, self._start_response = environ, start_response
        self._record: Record | None = record
        self._started_at = perf_counter()

    def run(self, app: WSGIApplication) -> Iterable[bytes]:
        try:
            self._body = body = app(self._environ, self._start)
        except BaseException:  # a worker's timeout is no `Exception`, under gunicorn or gevent
            self._end(raised=True)
            raise
        self._close_body = getattr(body, "close", None)
        file_wrapper = self._environ.get("wsgi.file_wrapper")
        if type(body) is file_wrapper or (file_wrapper and hasattr(body, "fileno")):
            return self._as_a_file()
        return _Sized(self, body) if hasattr(body, "__len__") else self

    def _as_a_file(self) -> Iterable[bytes]:
        """A server sends one without reading it, but only if it gets back the very same object."""
        body: Any = self._body
        self._body = ()  # or the two would keep each other alive
        try:
            body.close = self.close
        except AttributeError:
            self._end()
        return body  # type: ignore[no-any-return]

    def _start(self, status: str, *rest: Any, **named: Any) -> Callable[[bytes], object]:
        self._write = self._start_response(status, *rest, **named)
        self._status = status
        return self._write_to_client

    def _write_to_client(self, data: bytes) -> object:
        try:
            return self._write(data)
        except OSError:
            self._client_left = True
            raise

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._body:  # noqa: UP028 - `yield from` would close it a second time
                yield chunk
        except GeneratorExit:
            raise
        except BaseException:
            self._end(raised=True)
            raise
        self._end(raised=not self._status)  # then the server does

    def close(self) -> None:
        try:
            if self._close_body is not None:
                self._close_body()
        except BaseException:
            self._end(raised=True)
            raise
        self._end()

    def _end(self, *, raised: bool = False) -> None:
        record, self._record = self._record, None
        if record is not None:
            failed = self._status >= "5" or (raised and not self._client_left)
            record(self._environ, perf_counter() - self._started_at, failed)


class _Sized:
    """A server sets Content-Length itself for a body of one chunk."""

    def __init__(self, response: WsgiResponse, body: Any) -> None:
        self._response, self._body, self.close = response, body, response.close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._response)

    def __len__(self) -> int:
        return len(self._body)


class AsgiResponse:
    """It ends with its last message. The application may go on, as with background tasks."""

    failed = _client_left = False
    _ended_at: float | None = None

    def __init__(self, receive: Channel, send: Channel) -> None:
        self._receive_from_server, self._send_to_server = receive, send
        self._started_at = perf_counter()

    @property
    def seconds(self) -> float:
        return (self._ended_at or perf_counter()) - self._started_at

    async def run(self, app: App, scope: Scope) -> None:
        """Being cancelled is no failure: some servers do that when the client leaves."""
        try:
            await app(scope, self._receive, self._send)
        except Exception:
            self._fail()
            raise
        if self._ended_at is None:  # the server answers 500, or cuts the response short
            self._fail()

    def _fail(self) -> None:
        """Frameworks raise when they find the client gone, and some then answer 500 to nobody."""
        self.failed |= not self._client_left

    async def _receive(self) -> Scope:
        message: Scope = await self._receive_from_server()
        if message["type"] == "http.disconnect" and self._ended_at is None:
            self._client_left = True
        return message

    async def _send(self, message: Scope) -> None:
        kind = message["type"]
        if kind == "http.response.start" and message["status"] >= FAILURE_STATUS:
            self._fail()
        try:
            await self._send_to_server(message)
        except OSError:
            self._client_left = True
            raise
        if kind in _BODY_MESSAGES and not message.get("more_body"):
            self._ended_at = perf_counter()
