"""Following one WSGI response to its end, to learn how long it took and whether it failed.

A request leaves the processor's caches cold, so each Python call adds half a percent to a short
request. That is why `WsgiResponse` has no constructor, and the middleware sets its fields.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

_FAILURE = "500"


class Upload:
    """Wraps `wsgi.input` to notice a failed read, the only sign that the client left mid-upload."""

    broke = False

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)

        def read(*arguments: Any, **named: Any) -> Any:
            try:
                return found(*arguments, **named)
            except OSError:
                self.broke = True
                raise

        return read if name.startswith("read") and callable(found) else found

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.readline, b"")


class WsgiResponse:
    """Wraps the app's body. The response ends when the body first runs out, raises or is closed."""

    environ: WSGIEnvironment | None  # None once the response has ended
    start_response: StartResponse
    end: Callable[["WsgiResponse"], None]
    started_at: float
    body: Any
    upload: Upload | None = None
    status = ""
    _write_broke = False

    def start(self, status: str, headers: Any, exc_info: Any = None) -> Callable[[bytes], object]:
        if exc_info is None:
            self._write = self.start_response(status, headers)
        else:
            self._write = self.start_response(status, headers, exc_info)
        self.status = status
        return self._write_to_client

    def _write_to_client(self, data: bytes) -> object:
        try:
            return self._write(data)
        except OSError:
            self._write_broke = True
            raise

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self.body:  # noqa: UP028 - `yield from` would close the body twice
                yield chunk
        except GeneratorExit:
            raise
        except BaseException:
            self.end_in_an_exception()
            raise
        if not self.status:  # the app never called `start_response`, so the server will raise
            self.status = _FAILURE
        self.end(self)

    def close(self) -> None:
        try:
            if hasattr(self.body, "close"):
                self.body.close()
        except BaseException:
            self.end_in_an_exception()
            raise
        if self.environ is not None:
            self.end(self)

    def end_in_an_exception(self) -> None:
        if not self._write_broke:
            self.status = _FAILURE
        self.end(self)

    def as_unusual_body(self) -> Iterable[bytes] | None:
        """What to return in place of a body that servers inspect: a file, or one with a length.

        None for an ordinary body, for which this object itself is returned.
        """
        assert self.environ is not None
        body = self.body
        if hasattr(body, "seekable") or type(body) is self.environ.get("wsgi.file_wrapper"):
            if "wsgi.file_wrapper" not in self.environ or not _is_a_file(body):
                return self
            # A server uses `sendfile` only if it gets the very same object, so stop timing.
            self.end(self)
            return body  # type: ignore[no-any-return]
        return _Sized(self) if hasattr(body, "__len__") else None


def _is_a_file(body: Any) -> bool:
    """Whether `body` is a seekable file, bare (uWSGI) or wrapped. A stream may yet fail midway."""
    file = getattr(body, "filelike", None) or getattr(body, "file", body)
    try:
        return bool(file.seekable())
    except (AttributeError, OSError, ValueError):
        return False


class _Sized:
    """Passes on the body's length, since a server sets Content-Length for a body of one chunk."""

    def __init__(self, response: WsgiResponse) -> None:
        self._response, self.close = response, response.close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._response)

    def __len__(self) -> int:
        return len(self._response.body)
