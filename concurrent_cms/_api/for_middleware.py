"""What the middleware may ask of a limiter beyond its public methods."""

import functools
from collections.abc import Callable, Iterable

from .._model.decision import Decision, mark_of
from .rate_limiter import RateLimiter


def one_for_each_count(limiters: Iterable[RateLimiter]) -> list[RateLimiter]:
    """Of several limits on the same counts, only the lowest matters, and one hit serves all."""
    lowest: dict[object, RateLimiter] = {}
    for limiter in limiters:
        if limiter._cms_limit <= lowest.get(limiter._cms_counts, limiter)._cms_limit:
            lowest[limiter._cms_counts] = limiter
    return list(lowest.values())


def refund_of(limiter: RateLimiter, key: object, hit: Decision) -> Callable[[], bool]:
    """`refund` would take a later hit in its place, and leave this one to expire early."""
    return functools.partial(limiter._forgive_key, key, 1, mark_of(hit))


def check_can_refund(limiter: RateLimiter) -> None:
    limiter._cms_counts.check_owned()
