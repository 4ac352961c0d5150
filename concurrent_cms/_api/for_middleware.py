"""Internal operations on a `RateLimiter` that the middleware needs beyond its public methods."""

import functools
from collections.abc import Callable, Iterable

from .._model.decision import Decision, mark_of
from .rate_limiter import RateLimiter


def lowest_limit_per_sketch(limiters: Iterable[RateLimiter]) -> list[RateLimiter]:
    """Of limiters that share their counts through `with_limit`, keep only the lowest limit.

    That limit is the first to refuse, and a hit on it is seen by all the others.
    """
    lowest: dict[object, RateLimiter] = {}
    for limiter in limiters:
        if limiter._cms_limit <= lowest.get(limiter._cms_counts, limiter)._cms_limit:
            lowest[limiter._cms_counts] = limiter
    return list(lowest.values())


def refund_of(limiter: RateLimiter, key: object, hit: Decision) -> Callable[[], bool]:
    """Return a function that refunds exactly this hit, in the slice where it was counted.

    `RateLimiter.refund` gives back the newest spending, which may be a later hit. The key would
    then be left with the older charge, and regain its quota too early.
    """
    return functools.partial(limiter._forgive_key, key, 1, mark_of(hit))


def check_can_refund(limiter: RateLimiter) -> None:
    limiter._cms_counts.check_owned()
