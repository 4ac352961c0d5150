import functools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import SketchError
from concurrent_cms.integrations import wsgi

from ..support import native_only
from .protocols import PEER, Asgi, Wsgi


@pytest.fixture
def over(protocol):
    return functools.partial(protocol.client, "CountingMiddleware")


def forwarded(*lines):
    return [("X-Forwarded-For", line) for line in lines]


def test_requests_are_counted_by_address(Sketch, over):
    sketch = Sketch(top=5)
    request = over(sketch)
    responses = request(), request(headers=forwarded("spoofed")), request(peer=None)
    assert [(r.status, r.retry_after, r.body) for r in responses] == [(200, None, b"ok")] * 3
    assert sketch.top() == [(PEER, 2), ("unknown", 1)]


@native_only
def test_a_key_of_none_skips_the_request(Sketch, over):
    sketch, keys = Sketch(), iter([None, 0, 0, None])
    request = over(sketch, key=lambda _: next(keys), limit=1)
    assert [request().status for _ in range(4)] == [200, 200, 429, 200]
    assert sketch.total_count == 1


def test_a_refusal_has_no_retry_after_if_waiting_cannot_help(Sketch, over):
    for sketch in Sketch(), Sketch(window=60):
        request = over(sketch, limit=0)
        assert (request().status, request().retry_after) == (429, None)
        assert [request().body, request(method="HEAD").body] == [b"Too Many Requests\n", b""]


@pytest.mark.parametrize("counter_bits", [64, "auto"])
@given(gaps=st.lists(st.floats(0, 30), min_size=3, max_size=12))
def test_retry_after_is_the_true_wait(Sketch, over, clock, counter_bits, gaps):
    sketch = Sketch(0.1, window=60, clock=clock, counter_bits=counter_bits)
    request = over(sketch, limit=3)
    for gap in gaps:
        clock.now += gap
        sketch.add(PEER)
    while (refusal := request()).status == 200:
        pass
    refused_at, wait = clock.now, int(refusal.retry_after)
    clock.now = refused_at + wait - 1
    assert request().status == 429
    clock.now = math.nextafter(refused_at + wait + 1e-6, math.inf)
    assert request().status == 200


@pytest.mark.parametrize(
    ("proxies", "lines", "client"),
    [
        (1, ["spoofed, 198.51.100.7"], "198.51.100.7"),
        (2, ["spoofed, 198.51.100.7", "203.0.113.1"], "198.51.100.7"),
        (1, ["198.51.100.7:4711"], "198.51.100.7"),
        (1, ["::ffff:198.51.100.4:40001"], "198.51.100.4"),
        (1, ["[2001:db8::1]:4711"], "2001:db8::1"),
        (1, ["2001:DB8:0::1"], "2001:db8::1"),
        (2, ["spoofed"], PEER),
        (1, [], PEER),
    ],
)
@native_only
def test_only_trusted_proxies_are_believed(Sketch, over, proxies, lines, client):
    sketch = Sketch(top=1)
    over(sketch, trusted_proxies=proxies)(headers=forwarded(*lines))
    assert sketch.top() == [(client, 1)]


@native_only
def test_asgi_awaits_an_async_key_and_wsgi_refuses_it(Sketch):
    async def key(request):
        return "tenant"

    class Callable:
        async def __call__(self, request):
            return "tenant"

    for function in key, Callable(), functools.partial(key):
        sketch = Sketch()
        assert Asgi.client("CountingMiddleware", sketch, key=function)().status == 200
        assert sketch["tenant"] == 1
        with pytest.raises(TypeError, match="not an async one"):
            Wsgi.client("CountingMiddleware", sketch, key=function)


@native_only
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
