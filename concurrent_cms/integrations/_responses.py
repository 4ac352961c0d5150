"""Following one response to its end, to learn how long it took and whether it failed."""

import asyncio
import functools
from collections.abc import Callable, Iterable, Iterator
from time import perf_counter
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._http import FAILURE_STATUS
from ._lifespan import App, Channel, Scope

Record = Callable[[WSGIEnvironment, float, bool], None]  # given the seconds, and whether it failed

_BODY_MESSAGES = "http.response.body", "http.response.zerocopysend", "http.response.pathsend"


class _Response:
    failed = _client_left = False

    def _fail(self) -> None:
        """Frameworks raise when they find the client gone, and some then answer 500 to nobody."""
        self.failed |= not self._client_left


class WsgiResponse(_Response):
    """It stands in for the body, and ends when that first runs out, raises or is closed."""

    _has_status = False
    _body: Any
    _environ: WSGIEnvironment | None  # until it ends

    def __init__(self, start_response: StartResponse, record: Record) -> None:
        self._start_response, self._record = start_response, record
        self._started_at = perf_counter()

    def run(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        self._environ = environ
        if environ.get("CONTENT_LENGTH") or "HTTP_TRANSFER_ENCODING" in environ:
            environ["wsgi.input"] = _Upload(environ.get("wsgi.input"), self._with_client)
        try:
            self._body = body = app(environ, self._start)
        except BaseException:  # a worker's timeout is no `Exception`, under gunicorn or gevent
            self._end(raised=True)
            raise
        if "wsgi.file_wrapper" in environ and _is_a_file(body):
            self._end()  # a server sends a file by itself only if it gets back the very same object
            return body
        return _Sized(self, body) if hasattr(body, "__len__") else self

    def _with_client(self, talk: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """WSGI has no other way to say that the client has gone."""
        try:
            return talk(*arguments, **named)
        except OSError:
            self._client_left = True
            raise

    def _start(self, status: str, *rest: Any, **named: Any) -> Callable[[bytes], object]:
        self._write, self._has_status = self._start_response(status, *rest, **named), True
        if status >= "5":
            self._fail()
        return self._write_to_client

    def _write_to_client(self, data: bytes) -> object:
        return self._with_client(self._write, data)

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._body:  # noqa: UP028 - `yield from` would close it a second time
                yield chunk
        except GeneratorExit:
            raise
        except BaseException:
            self._end(raised=True)
            raise
        self._end(raised=not self._has_status)  # then the server does

    def close(self) -> None:
        try:
            if hasattr(self._body, "close"):
                self._body.close()
        except BaseException:
            self._end(raised=True)
            raise
        self._end()

    def _end(self, *, raised: bool = False) -> None:
        environ, self._environ = self._environ, None
        if environ is not None:
            if raised:
                self._fail()
            if type(upload := environ.get("wsgi.input")) is _Upload:  # which refers back to us
                environ["wsgi.input"] = upload.stream
            self._record(environ, perf_counter() - self._started_at, self.failed)


def _is_a_file(body: Any) -> bool:
    """Bare, as under uWSGI, or in a server's wrapper. A stream is not: it may well break."""
    file = getattr(body, "filelike", None) or getattr(body, "file", body)
    try:
        return hasattr(file, "seekable") and bool(file.seekable())
    except (OSError, ValueError):
        return False


class _Sized:
    """A server sets Content-Length itself for a body of one chunk."""

    def __init__(self, response: WsgiResponse, body: Any) -> None:
        self._response, self._body, self.close = response, body, response.close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._response)

    def __len__(self) -> int:
        return len(self._body)


class _Upload:
    """Stands in for `wsgi.input`, with just the methods that it has."""

    def __init__(self, stream: Any, with_client: Callable[..., Any]) -> None:
        self.stream, self._with_client = stream, with_client

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.stream, name)
        is_a_read = name.startswith("read") and callable(found)
        return functools.partial(self._with_client, found) if is_a_read else found

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.readline, b"")


class AsgiResponse(_Response):
    """It ends with its last message. The application may go on, as with background tasks."""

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
        except asyncio.CancelledError:
            if not _is_being_cancelled():  # so it came from a task that the application awaited
                self._fail_unless_ended()
            raise
        except Exception:
            self._fail_unless_ended()
            raise
        self._fail_unless_ended()

    def _fail_unless_ended(self) -> None:
        """The server then answers 500, or cuts the response short."""
        if self._ended_at is None:
            self._fail()

    async def _receive(self) -> Scope:
        message: Scope = await self._receive_from_server()
        self._client_left |= message["type"] == "http.disconnect"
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


def _is_being_cancelled() -> bool:
    try:
        task = asyncio.current_task()
    except RuntimeError:  # another library's event loop
        return False
    return task is not None and task.cancelling() > 0
