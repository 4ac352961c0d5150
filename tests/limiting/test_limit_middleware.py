import dataclasses
import functools
import time

import pytest

from concurrent_cms import RateLimiter, SketchError

from ..support import native_only
from .protocols import PEER, Asgi, Wsgi

PREFLIGHT = [("Origin", "https://example.com"), ("Access-Control-Request-Method", "PUT")]


@pytest.fixture
def over(protocol, clock):
    clock.now = 600
    return functools.partial(protocol.client, "RateLimitMiddleware")


def statuses(request, times, **options):
    return [request(**options).status for _ in range(times)]


def test_responses_say_where_the_client_stands(over, limiter_of):
    request, before = over(limiter_of(2)), time.time()
    responses = [request() for _ in range(3)]
    assert [(r.status, r.headers["x-ratelimit-remaining"], r.retry_after) for r in responses] == [
        (200, "1", None),
        (200, "0", None),
        (429, "0", "60"),
    ]
    assert {r.headers["x-ratelimit-limit"] for r in responses} == {"2"}
    assert before + 67.5 <= int(responses[2].headers["x-ratelimit-reset"]) <= time.time() + 68.5
    assert [r.body for r in responses] == [b"ok", b"ok", b"Too Many Requests\n"]
    assert request(method="HEAD").body == b""


@native_only
def test_headers_can_be_left_out(over, limiter_of):
    request = over(limiter_of(1), headers=False)
    assert {*request().headers, *request().headers} == {
        "content-type",
        "content-length",
        "retry-after",
    }


@native_only
def test_an_infinite_wait_has_no_retry_after(over, limiter_of):
    refusal = over(limiter_of(0))()
    assert (refusal.status, refusal.retry_after) == (429, None)


@native_only
def test_clients_go_by_their_network_behind_a_proxy(over, limiter_of):
    request = over(limiter_of(1), trusted_proxies=1)
    clients = "2001:db8::1", "2001:db8::2", "2001:db8:1::1"
    assert [request(headers=[("X-Forwarded-For", c)]).status for c in clients] == [200, 429, 200]


@native_only
def test_a_function_picks_the_limiter_or_exempts(over, protocol, limiter_of):
    by_path = {"/login": limiter_of(1), "/both": [limiter_of(2), limiter_of(5)], "/none": []}
    request = over(lambda request: by_path.get(protocol.path_of(request)))
    assert statuses(request, 2, path="/login") == [200, 429]
    assert statuses(request, 3, path="/both") == [200, 200, 429]
    for path in "/none", "/health":
        assert "x-ratelimit-limit" not in request(path=path).headers


@native_only
def test_a_key_of_none_exempts(over, limiter_of):
    assert statuses(over(limiter_of(0), key=lambda _: None), 1) == [200]


def test_a_request_that_one_of_a_list_refuses_is_not_charged_to_the_rest(over, limiter_of, clock):
    hourly, burst = limiter_of(4, 3600), limiter_of(2, 1)
    request = over([hourly, burst])
    assert request().headers["x-ratelimit-limit"] == "2"  # the one with the least left
    assert statuses(request, 5) == [200, 429, 429, 429, 429]
    assert (hourly.admitted[PEER], hourly.refused[PEER], burst.refused[PEER]) == (2, 0, 4)
    clock.now += 2
    assert statuses(request, 2) == [200, 200]
    assert int(request().retry_after) > 2000  # the longer wait


@native_only
def test_preflights_spend_no_quota_and_are_limited(over, limiter_of):
    request = over(limiter_of(2))
    assert statuses(request, 3, method="OPTIONS", headers=PREFLIGHT) == [200, 200, 429]
    assert statuses(request, 1, method="OPTIONS") == [200]
    assert statuses(request, 2, headers=PREFLIGHT) == [200, 429]


@native_only
def test_a_dry_run_serves_all_and_lists_the_rest(over, limiter_of):
    limiter = limiter_of(1)
    assert statuses(over(limiter, enforce=False), 3) == [200] * 3
    assert limiter.refused.top() == [(PEER, 2)]


@native_only
def test_a_refusal_can_be_answered_by_another_app(over, protocol, limiter_of):
    def on_refusal(request, decision):
        body = f"{protocol.path_of(request)} {decision.retry_after:.0f}".encode()
        return protocol.app(503, [("X-RateLimit-Limit", "secret")], body)

    request = over(limiter_of(1), on_refusal=on_refusal)
    _, refusal = request(), request(path="/cart")
    assert (refusal.status, refusal.body, refusal.retry_after) == (503, b"/cart 60", "60")
    assert refusal.headers["x-ratelimit-limit"] == "secret"


@pytest.mark.parametrize("name", ["limiter", "key", "on_refusal"])
@native_only
def test_asgi_awaits_async_functions_and_wsgi_refuses_them(limiter_of, name):
    limiter = limiter_of(1)

    async def function(*_):
        return {"limiter": limiter, "key": "tenant", "on_refusal": Asgi.app(429)}[name]

    options = {"limiter": limiter, name: function}
    assert statuses(Asgi.client("RateLimitMiddleware", **options), 2) == [200, 429]
    with pytest.raises(TypeError, match=f"{name} must be a plain function"):
        Wsgi.client("RateLimitMiddleware", **options)


def test_options_that_cannot_work_are_refused(over):
    limiter = RateLimiter(1, memory=2**16)
    for bad in None, 100, "100/minute", [limiter, None], limiter.admitted:
        with pytest.raises(TypeError, match="limiter must be a RateLimiter"):
            over(bad)
    with pytest.raises(TypeError, match="enforce"):
        over(limiter, enforce="no")
    with pytest.raises(SketchError, match="trusted_proxies"):
        over(limiter, key=id, trusted_proxies=1)


@pytest.mark.parametrize("limits", [(2, 5), (5, 2)])
@native_only
def test_nested_middlewares_send_the_tightest_headers_once(protocol, limiter_of, limits):
    app = protocol.app()
    for limit in limits:
        app = protocol.module.RateLimitMiddleware(app, limiter_of(limit))
    found = [protocol.send(app, protocol.request()).headers for _ in range(3)]
    assert [(one["x-ratelimit-limit"], one["x-ratelimit-remaining"]) for one in found] == [
        ("2", "1"),
        ("2", "0"),
        ("2", "0"),
    ]


@native_only
def test_an_apps_own_headers_stay_if_they_cannot_be_compared(protocol, limiter_of):
    inner = protocol.app(headers=[("X-RateLimit-Limit", "secret")])
    app = protocol.module.RateLimitMiddleware(inner, limiter_of(1))
    headers = protocol.send(app, protocol.request()).headers
    assert (headers["x-ratelimit-limit"], "x-ratelimit-reset" in headers) == ("secret", False)


def test_a_decision_has_the_headers_that_are_sent(over, limiter_of, monkeypatch, clock):
    monkeypatch.setattr(time, "time", clock)
    request, twin = over(limiter_of(1)), limiter_of(1)
    for _ in range(2):
        sent = {n: v for n, v in request().headers.items() if not n.startswith("content")}
        assert sent == {name.lower(): value for name, value in twin.hit(PEER).headers().items()}


@pytest.mark.parametrize(("status", "spent"), [(200, 0), (401, 2)])
@pytest.mark.parametrize("enforce", [True, False])
def test_a_response_can_give_its_hit_back(protocol, own_limiter, status, spent, enforce):
    limiters, options = [own_limiter(2), own_limiter(9)], {"enforce": enforce}
    app = protocol.module.RateLimitMiddleware(
        protocol.app(status), limiters, refund_if=lambda code: code != 401, **options
    )
    for _ in range(5):
        protocol.send(app, protocol.request())
    assert [one.limit - one.peek(PEER, 0).remaining for one in limiters] == [spent, spent]


def test_an_error_counts_as_a_500(protocol, own_limiter):
    limiter = own_limiter(2)
    limiter.hit(PEER)
    app = protocol.module.RateLimitMiddleware(lambda *_: 1 / 0, limiter, refund_if=(500).__eq__)
    with pytest.raises(ZeroDivisionError):
        protocol.send(app, protocol.request())
    assert limiter.peek(PEER, 0).remaining == 1


@native_only
def test_refund_if_needs_a_function_and_a_limiter_that_owns_its_counts(over, limiter_of):
    with pytest.raises(TypeError, match="refund_if must be a function"):
        over(RateLimiter(1, memory=2**16), refund_if=500)
    with pytest.raises(SketchError, match="does not own"):
        over(limiter_of(1), refund_if=bool)


def test_a_slow_failure_gives_back_its_own_hit_and_no_later_one(protocol, own_limiter, clock):
    limiter, failing = own_limiter(2, strict=True), protocol.app(503)

    def slow(*arguments):
        clock.now += 59
        limiter.hit(PEER)
        return failing(*arguments)

    protocol.send(
        protocol.module.RateLimitMiddleware(slow, limiter, refund_if=bool), protocol.request()
    )
    for _ in range(2):
        assert limiter.peek(PEER, 0).remaining == 1
        clock.now += 30


def refunding(protocol, limiter, meanwhile=lambda: None):
    """Sends a request whose hit is to be given back."""

    def app(*arguments):
        meanwhile()
        return protocol.app(200)(*arguments)

    middleware = protocol.module.RateLimitMiddleware(app, limiter, refund_if=bool)
    return lambda: protocol.send(middleware, protocol.request())


@pytest.mark.parametrize("step", [-2, -20, -3600])
def test_hits_are_given_back_after_the_clock_steps_back(protocol, own_limiter, clock, step):
    clock.now = 601
    request = refunding(protocol, own_limiter(3))
    request()
    clock.now += step
    assert statuses(request, 9) == [200] * 9


@pytest.mark.parametrize("readings", range(1, 5))
def test_a_hit_at_the_edge_of_a_slice_is_given_back(protocol, own_limiter, readings):
    before_the_edge = []
    limiter = own_limiter(3, clock=lambda: before_the_edge.pop() if before_the_edge else 600)
    before_the_edge += [599.9] * readings
    refunding(protocol, limiter)()
    assert limiter.peek(PEER, 0).remaining == 3


@pytest.mark.parametrize("step", [-3600, -20, 15, 45])
def test_a_hit_is_given_back_if_the_clock_steps_during_its_request(
    protocol, own_limiter, clock, step
):
    limiter = own_limiter(3)
    refunding(protocol, limiter, lambda: setattr(clock, "now", clock.now + step))()
    assert limiter.peek(PEER, 0).remaining == 3


@pytest.mark.parametrize("seconds", [0, 75, 150])
def test_a_hit_that_is_gone_gives_back_no_other(protocol, own_limiter, clock, seconds):
    limiter = own_limiter(3)

    def meanwhile():
        clock.now += seconds
        if not seconds:
            limiter.reset()
        limiter.hit(PEER)

    refunding(protocol, limiter, meanwhile)()
    assert limiter.peek(PEER, 0).remaining == 2


def test_a_subclass_that_makes_its_own_decisions_is_refunded(protocol, clock):
    class Vague(RateLimiter):
        def hit(self, key, cost=1):
            return dataclasses.replace(super().hit(key, cost), remaining=0)

    assert statuses(refunding(protocol, Vague(1, memory=2**16, clock=clock)), 3) == [200] * 3


@native_only
def test_a_generator_that_fails_before_it_answers_counts_as_a_500(own_limiter):
    def app(environ, start_response):
        yield 1 / 0

    limiter = own_limiter(2)
    with pytest.raises(ZeroDivisionError):
        Wsgi.send(Wsgi.module.RateLimitMiddleware(app, limiter, refund_if=bool), Wsgi.request())
    assert limiter.peek(PEER, 0).remaining == 2


def test_two_limits_on_the_same_counts_are_charged_once(over, own_limiter):
    limiter = own_limiter(10)
    assert statuses(over([limiter, limiter.with_limit(6)]), 9).count(200) == 6
