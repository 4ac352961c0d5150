"""`Decision`, and the rate limiter's rule. The native core/limits/limit.c follows the same rule.

A hit is allowed if the key's spending in the window, plus the hit's cost, is within the limit. The
oldest slice is only partly inside the window. A strict limiter counts all of that slice, so it can
refuse a client that keeps exactly to the rate. Otherwise the slice counts as `max(0, ceil(n * w) -
cost)`, where `n` is the key's spending in it and `w` is the share of it that is still inside the
window.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


class _Marked:
    """Holds a decision's *mark*: the engine's name for the slice in which the hit was counted.

    A refund finds the slice by it. A tick would not do, since slices get new ticks when the clock
    steps. The mark is not a dataclass field, so it is never pickled.
    """

    __slots__ = ("_mark",)


def set_mark(decision: _Marked, mark: object) -> None:
    object.__setattr__(decision, "_mark", mark)


def mark_of(decision: _Marked) -> object:
    """None if the decision has no mark, as when a subclass of the limiter made it."""
    return getattr(decision, "_mark", None)


@dataclass(frozen=True, slots=True)
class Decision(_Marked):
    """A `RateLimiter`'s answer, which is true if the hit is allowed.

    `allowed` says that too, and `limit` is the limiter's.
    `remaining` is how many more hits of cost 1 would pass now. `retry_after` is the seconds until
    this hit would: 0 if it did, and infinite if it costs more than `limit`. `reset_after` is the
    seconds until the whole quota is back.
    """

    __module__ = "concurrent_cms"

    allowed: bool
    limit: int
    remaining: int
    retry_after: float
    reset_after: float

    def __bool__(self) -> bool:
        return self.allowed

    def headers(self) -> dict[str, str]:
        """What the middleware would send: the `X-RateLimit-` ones, and a refusal's Retry-After."""
        return dict(([] if self.allowed else retry_header(self.retry_after)) + quota_headers(self))


def quota_headers(decision: Decision) -> list[tuple[str, str]]:
    return [
        ("X-RateLimit-Limit", f"{decision.limit}"),
        ("X-RateLimit-Remaining", f"{decision.remaining}"),
        ("X-RateLimit-Reset", f"{math.ceil(time.time() + decision.reset_after)}"),
    ]


def retry_header(seconds: float) -> list[tuple[str, str]]:
    if seconds == math.inf:
        return []
    # The microsecond keeps a floating-point error from adding a whole second.
    return [("Retry-After", str(max(1, math.ceil(seconds - 1e-6))))]


def tolerance(slice_time: float) -> float:
    """How far a limiter sets its clock ahead, in slices, so that rounding refuses no punctual hit.

    The hit is also counted at that later time. Otherwise a client could arrive just early, be
    counted in the previous slice, and have its hit expire a whole slice sooner.
    """
    return abs(slice_time) * 2**-47 + 2**-36


def spent(history: list[int], progress: float, cost: int, strict: bool) -> int:
    """How much of its quota a key has used. `progress` is how far the newest slice has run."""
    if strict:
        return sum(history)
    inside = 1 - min(max(progress, 0.0), 1.0)
    return sum(history[1:]) + max(0, math.ceil(history[0] * inside) - max(cost, 1))


def decide(
    history: list[int],
    progress: float,
    lead: float,
    slice_seconds: float,
    limit: int,
    cost: int,
    strict: bool,
    delay: Callable[[float], int] = lambda wait: 0,
) -> Decision:
    """Decide a hit, from the key's spending in each slice before it, oldest first.

    `progress` is the share of the newest slice that has passed, and includes the `tolerance`, which
    is given as `lead`. `delay` maps a wait, in slices, to the slices that must be added to it
    because the clock has stepped back.
    """
    allowed = spent(history, progress, cost, strict) + cost <= limit
    after = [*history[:-1], history[-1] + cost * allowed]

    def seconds_until(most_spent: int, cost: int) -> float:
        """The wait until the spending, as a hit of `cost` sees it, is at most `most_spent`."""
        if spent(after, progress, cost, strict) <= most_spent:
            return 0.0
        newer = sum(after)
        for rotations, oldest in enumerate(after):  # noqa: B007
            newer -= oldest
            if newer <= most_spent:
                break
        inside = 0.0 if strict else min((most_spent - newer + max(cost, 1)) / max(oldest, 1), 1.0)
        wait = max(0.0, rotations + (1 - inside) - progress + lead)
        return (wait + delay(wait)) * slice_seconds

    retry_after = (
        0.0 if allowed else math.inf if cost > limit else seconds_until(limit - cost, cost)
    )
    remaining = max(0, limit - spent(after, progress, 1, strict))
    return Decision(allowed, limit, remaining, retry_after, seconds_until(0, 1))
