import asyncio
import contextlib
from wsgiref.util import setup_testing_defaults
from wsgiref.validate import validator

import pytest

from concurrent_cms import SketchError
from concurrent_cms.integrations import asgi, wsgi


def over_wsgi(sketch, **options):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain")])
        return [b"ok"]

    checked = validator(wsgi.CountingMiddleware(app, sketch, **options))

    def request(peer="192.0.2.1", forwarded=(), method="GET"):
        environ, started = (
            {"REMOTE_ADDR": peer or "", "QUERY_STRING": "", "REQUEST_METHOD": method},
            [],
        )
        setup_testing_defaults(environ)
        if forwarded:
            environ["HTTP_X_FORWARDED_FOR"] = ",".join(forwarded)
        with contextlib.closing(checked(environ, lambda *start: started.extend(start))) as body:
            return int(started[0][:3]), dict(started[1]).get("Retry-After"), b"".join(body)

    return request


def over_asgi(sketch, **options):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": b"ok"})

    middleware = asgi.CountingMiddleware(app, sketch, **options)

    def request(peer="192.0.2.1", forwarded=(), method="GET"):
        headers = [(b"x-forwarded-for", line.encode()) for line in forwarded]
        scope = {"type": "http", "method": method, "client": peer and (peer, 5), "headers": headers}
        sent = asyncio.Queue()
        asyncio.run(middleware(scope, None, sent.put))
        start, body = sent.get_nowait(), sent.get_nowait()
        return (
            start["status"],
            dict(start["headers"]).get(b"retry-after", b"").decode() or None,
            body["body"],
        )

    return request


@pytest.fixture(params=[over_wsgi, over_asgi])
def over(request):
    return request.param


def test_requests_are_counted_by_address(Sketch, over):
    sketch = Sketch(top=5)
    request = over(sketch)
    assert [request(), request(forwarded=["spoofed"]), request(peer=None)] == [
        (200, None, b"ok")
    ] * 3
    assert sketch.top() == [("192.0.2.1", 2), ("unknown", 1)]


def test_a_key_of_none_skips_the_request(Sketch, over):
    sketch, keys = Sketch(), iter([None, 0, 0, None])
    request = over(sketch, key=lambda _: next(keys), limit=1)
    assert [request()[0] for _ in range(4)] == [200, 200, 429, 200]
    assert sketch.total_count == 1


def test_a_refusal_has_no_retry_after_without_a_window(Sketch, over):
    request = over(Sketch(), limit=0)
    assert request() == (429, None, b"Too Many Requests\n")
    assert request(method="HEAD") == (429, None, b"")


def test_a_client_that_obeys_retry_after_gets_in(Sketch, over, clock):
    clock.now = 0
    request = over(Sketch(window=60, clock=clock), limit=1)
    assert (request()[0], request()[:2]) == (200, (429, "66"))
    clock.now = 65
    assert request()[0] == 429
    clock.now = 66
    assert request()[0] == 200


@pytest.mark.parametrize(
    ("proxies", "forwarded", "client"),
    [
        (1, ["spoofed, 198.51.100.7"], "198.51.100.7"),
        (2, ["spoofed, 198.51.100.7", "203.0.113.1"], "198.51.100.7"),
        (1, ["198.51.100.7:4711"], "198.51.100.7"),
        (1, ["[2001:db8::1]:4711"], "2001:db8::1"),
        (1, ["2001:db8::1"], "2001:db8::1"),
        (2, ["spoofed"], "192.0.2.1"),
        (1, [], "192.0.2.1"),
    ],
)
def test_only_trusted_proxies_are_believed(Sketch, over, proxies, forwarded, client):
    sketch = Sketch(top=1)
    over(sketch, trusted_proxies=proxies)(forwarded=forwarded)
    assert sketch.top() == [(client, 1)]


def test_a_wsgi_body_is_handed_on_untouched(Sketch):
    body = iter([b"streamed"])
    assert wsgi.CountingMiddleware(lambda *_: body, Sketch())({}, None) is body


def test_options_that_cannot_work_are_refused(Sketch, over):
    with pytest.raises(SketchError, match="limit must be from 0 to 255"):
        over(Sketch(counter_bits=8), limit=1000)
    with pytest.raises(SketchError, match="trusted_proxies"):
        over(Sketch(), key=id, trusted_proxies=1)
    with pytest.raises(TypeError, match="key"):
        over(Sketch(), key="REMOTE_ADDR")
    with pytest.raises(TypeError, match="sketch"):
        over({})
