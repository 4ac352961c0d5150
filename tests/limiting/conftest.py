import functools

import pytest

from concurrent_cms import RateLimiter
from concurrent_cms._api import rate_limiter

from .protocols import Asgi, Wsgi


@pytest.fixture
def limiter_of(Sketch, clock):
    """Makes a small limiter like the default one, on each engine."""

    def limiter_of(limit, per=60):
        options = {"counter_bits": "auto", "conservative": True, "top": 3, "slices": 4}
        return RateLimiter.from_sketch(Sketch(0.1, 0.1, window=per, clock=clock, **options), limit)

    return limiter_of


@pytest.fixture
def own_limiter(Sketch, clock, monkeypatch):
    """Makes a small limiter that owns its counts, on each engine."""
    monkeypatch.setattr(rate_limiter, "CountMinSketch", Sketch)
    return functools.partial(RateLimiter, memory=2**16, clock=clock)


@pytest.fixture(params=[Wsgi, Asgi], ids=["wsgi", "asgi"])
def protocol(request):
    return request.param
