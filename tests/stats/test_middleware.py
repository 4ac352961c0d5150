import asyncio
import contextlib
import gc
import io
import sys
import time
import weakref
from wsgiref.util import FileWrapper

import pytest
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import Response
from starlette.routing import Route

from concurrent_cms import CountMinSketch, RequestStats, SketchError
from concurrent_cms.integrations import asgi, wsgi

from ..limiting.protocols import PEER, Asgi, Wsgi
from .traffic import keys, measures

START = {"type": "http.response.start", "status": 200, "headers": []}
CHUNK = {"type": "http.response.body", "body": b"a", "more_body": True}
END = {"type": "http.response.body"}


@pytest.fixture(params=[Wsgi, Asgi], ids=["wsgi", "asgi"])
def protocol(request):
    return request.param


@pytest.fixture
def stats():
    return RequestStats(memory=2**18)


def outcome(stats):
    """How many requests, and how many errors."""
    return measures(stats.total())[:2]


@pytest.mark.parametrize(("status", "errors"), [(200, 0), (499, 0), (500, 1), (503, 1)])
def test_a_request_is_recorded_once_under_its_client(protocol, stats, status, errors):
    app = protocol.module.StatsMiddleware(protocol.app(status, [("X-A", "b")]), stats)
    response = protocol.send(app, protocol.request())
    assert (response.status, response.headers["x-a"], response.body) == (status, "b", b"ok")
    assert [(row.key, row.requests, row.errors) for row in stats.top()] == [(PEER, 1, errors)]


def test_the_key_can_be_forwarded_chosen_or_none(protocol, stats):
    protocol.client("StatsMiddleware", stats, trusted_proxies=1)(
        headers=[("X-Forwarded-For", "203.0.113.9")]
    )
    get = protocol.client("StatsMiddleware", stats, lambda r: protocol.path_of(r)[1:] or None)
    get(path="/"), get(path="/cart")
    assert (keys(stats.top()), outcome(stats)) == (["203.0.113.9", "cart"], (2, 0))


@pytest.mark.parametrize("key", [lambda request: request["tenant"], lambda request: [1]])
def test_a_broken_key_fails_no_request_loses_none_and_floods_no_log(protocol, stats, key, caplog):
    get = protocol.client("StatsMiddleware", stats, key)
    assert [get().status for _ in range(3)] == [200] * 3
    assert [(row.key, row.requests) for row in stats.top()] == [("unknown", 3)]
    ((_, error, _),) = (record.exc_info for record in caplog.records)
    assert isinstance(error, KeyError | TypeError)


def test_a_closed_table_fails_no_request(protocol, path, caplog):
    with RequestStats(memory=2**16, shared=path) as stats:
        get = protocol.client("StatsMiddleware", stats)
    assert get().status == 200
    assert "closed" in caplog.text


def test_bad_arguments_are_refused_at_once(protocol, stats):
    with pytest.raises(TypeError, match="a RequestStats"):
        protocol.client("StatsMiddleware", CountMinSketch())
    with pytest.raises(SketchError, match="trusted_proxies"):
        protocol.client("StatsMiddleware", stats, id, trusted_proxies=1)


def wsgi_body(stats, app, write=print, **environ):
    middleware = wsgi.StatsMiddleware(app, stats, key=lambda environ: environ.get("user", "-"))
    return middleware(Wsgi.request() | environ, lambda *response: write)


class Body:
    closes = 0

    def __iter__(self):
        return self

    def __next__(self):
        return b"for ever"

    def close(self):
        self.closes += 1


def test_a_wsgi_stream_is_lazy_and_timed_to_its_end_under_the_key_that_it_found(stats):
    def app(environ, start_response):
        start_response("200 OK", [])
        yield b"first"
        time.sleep(0.02)
        environ["user"] = "ann"
        yield b"second"

    with contextlib.closing(wsgi_body(stats, app)) as body:
        chunks = iter(body)
        assert (next(chunks), outcome(stats)) == (b"first", (0, 0))
        assert (list(chunks), outcome(stats)) == ([b"second"], (1, 0))
    assert (outcome(stats), stats.row("ann").seconds >= 0.02) == ((1, 0), True)


@pytest.mark.parametrize("chunks_read", [0, 1])
def test_a_wsgi_client_that_leaves_is_no_error_and_the_body_is_closed_once(stats, chunks_read):
    own = Body()
    body = wsgi_body(stats, lambda _, start: start("200 OK", []) and own)
    assert [chunk for _, chunk in zip(range(chunks_read), body, strict=False)] == [
        b"for ever"
    ] * chunks_read
    body.close()
    assert (own.closes, outcome(stats), hasattr(body, "__len__")) == (1, (1, 0), False)


def test_a_wsgi_client_that_leaves_during_write_is_no_error(stats):
    def write(data):
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        wsgi_body(stats, lambda _, start: start("200 OK", [])(b"data"), write)
    assert outcome(stats) == (1, 0)


@pytest.mark.parametrize("raised", [ConnectionRefusedError, SystemExit])
@pytest.mark.parametrize("when", ["called", "iterated", "closed"])
def test_a_wsgi_exception_is_an_error_and_passes(stats, raised, when):
    def fail(*_):
        raise raised

    def app(environ, start_response):
        start_response("200 OK", [])
        method = {"iterated": "__next__", "closed": "close"}.get(when) or fail()
        return type("Failing", (Body,), {method: fail})()

    with pytest.raises(raised), contextlib.closing(wsgi_body(stats, app)) as body:
        next(iter(body))
    assert outcome(stats) == (1, 1)


def test_a_wsgi_status_that_is_replaced_or_never_given_is_an_error(stats):
    def app(environ, start_response):
        start_response("200 OK", [])
        start_response("500 Sorry", [], sys.exc_info())
        return []

    list(wsgi_body(stats, app)), list(wsgi_body(stats, lambda *_: []))
    assert outcome(stats) == (2, 2)


def file_body(stats, file):
    def app(environ, start_response):
        start_response("200 OK", [])
        return FileWrapper(file)

    return wsgi_body(stats, app, **{"wsgi.file_wrapper": FileWrapper})


def test_a_server_still_sees_a_bodys_length_and_a_file(stats):
    assert len(wsgi_body(stats, Wsgi.app())) == 1
    body = file_body(stats, file := io.BytesIO(b"contents"))
    assert (type(body), body.close, outcome(stats)) == (FileWrapper, file.close, (1, 0))


class Broken(io.RawIOBase):
    def readinto(self, buffer):
        raise ConnectionResetError


def test_a_stream_that_breaks_as_it_is_sent_as_a_file_is_an_error(stats):
    with pytest.raises(ConnectionResetError):
        list(file_body(stats, Broken()))
    assert outcome(stats) == (1, 1)


@pytest.mark.parametrize("read", [lambda it: it.read(4), lambda it: it.readline(), list])
def test_a_wsgi_client_that_leaves_during_its_upload_is_no_error(stats, read):
    def app(environ, start_response):
        with contextlib.suppress(OSError):
            seen.append(read(environ["wsgi.input"]))
        start_response("500 Sorry", [])
        return []

    seen = []
    for upload, expected in (Broken(), (1, 0)), (io.BytesIO(b"data"), (2, 1)):
        list(wsgi_body(stats, app, CONTENT_LENGTH="4", **{"wsgi.input": upload}))
        assert outcome(stats) == expected
    assert seen == [read(io.BytesIO(b"data"))]


@pytest.mark.parametrize("environ", [{}, {"CONTENT_LENGTH": "4"}])
def test_a_wsgi_request_leaves_nothing_for_the_garbage_collector(stats, environ):
    held = weakref.ref(user := Body())
    gc.disable()
    try:
        wsgi_body(stats, Wsgi.app(), held=user, **environ).close()
        del user
        assert held() is None
    finally:
        gc.enable()


def asgi_request(stats, app, *, gone=False, key=None):
    """Returns what was sent."""
    sent = []

    async def receive():
        return {"type": "http.disconnect" if gone or sent else "http.request"}

    async def send(message):
        if gone == "raising":
            raise ConnectionResetError
        sent.append(message)

    scope = Asgi.request() | {"query_string": b""}
    asyncio.run(asgi.StatsMiddleware(app, stats, key)(scope, receive, send))
    return sent


def sending(*messages, then=None):
    async def app(scope, receive, send):
        for message in messages:
            await send(message)
        if then:
            raise then

    return app


@pytest.mark.parametrize(
    ("messages", "errors"),
    [
        ([START, CHUNK, END], 0),
        ([START, {"type": "http.response.pathsend"}], 0),
        ([START, CHUNK], 1),
        ([], 1),
    ],
)
def test_an_asgi_response_that_is_left_unfinished_is_an_error(stats, messages, errors):
    assert asgi_request(stats, sending(*messages)) == messages
    assert outcome(stats) == (1, errors)


@pytest.mark.parametrize(
    ("messages", "raised", "errors"),
    [
        ([], ConnectionRefusedError, 1),
        ([START, CHUNK], ValueError, 1),
        ([], asyncio.CancelledError, 1),  # of some other task
        ([START, END], KeyError, 0),  # as from a background task
        ([START | {"status": 500}, END], KeyError, 1),
    ],
)
def test_an_asgi_exception_is_an_error_if_it_spoils_the_response(stats, messages, raised, errors):
    with pytest.raises(raised):
        asgi_request(stats, sending(*messages, then=raised))
    assert outcome(stats) == (1, errors)


def test_an_asgi_request_that_is_cancelled_is_no_error(stats):
    async def app(scope, receive, send):
        asyncio.current_task().cancel()
        await asyncio.sleep(30)

    with pytest.raises(asyncio.CancelledError):
        asgi_request(stats, app)
    assert outcome(stats) == (1, 0)


@pytest.mark.parametrize("gone", [True, "raising"])
def test_an_asgi_client_that_leaves_is_no_error_though_starlette_raises(stats, gone):
    async def endpoint(request):
        return Response(await request.body() if gone is True else b"")

    with pytest.raises(Exception, match=r"^$"):
        asgi_request(stats, Starlette(routes=[Route("/", endpoint)]), gone=gone)
    assert outcome(stats) == (1, 0)


def test_background_tasks_are_not_timed_and_an_async_key_sees_the_endpoint(stats):
    async def endpoint(request):
        await asyncio.sleep(0.02)
        return Response(background=BackgroundTask(note))

    async def note():
        began.append(time.perf_counter())
        await asyncio.sleep(0.1)

    async def key(scope):
        return scope["endpoint"].__name__

    began = [time.perf_counter()]
    asgi_request(stats, Starlette(routes=[Route("/", endpoint)]), key=key)
    assert 0.015 < stats.row("endpoint").seconds <= began[1] - began[0]
