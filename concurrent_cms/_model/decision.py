"""`Decision`, and the rule that makes one. The native core/limits/limit.c does the same.

A strict limiter counts the window's oldest slice whole, so it refuses a client that keeps to the
rate. Any other counts that slice as `max(0, ceil(n * w) - cost)`, where `n` is the key's spending
there and `w` is the share of the slice that is still inside the window.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


class _Marked:
    """An engine's name for the slice that a hit counted in. It is no field, so it is never pickled.

    A tick would not do, since a step of the clock gives the slices new ones.
    """

    __slots__ = ("_mark",)


def set_mark(decision: _Marked, mark: object) -> None:
    object.__setattr__(decision, "_mark", mark)


def mark_of(decision: _Marked) -> object:
    """None if it has none, as when a subclass of the limiter made the decision."""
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
    return [("Retry-After", str(max(1, math.ceil(seconds - 1e-6))))]  # less what rounding adds


def tolerance(position: float) -> float:
    """How far a limiter sets its clock ahead, in slices, so that rounding refuses nobody on time.

    It moves the hit's stamp too. Otherwise a client could come early and gain a whole slice.
    """
    return abs(position) * 2**-47 + 2**-36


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
    """`history` is from before the hit, and `lead` is the tolerance that `progress` includes.

    `delay` gives the slices by which a step of the clock may lengthen a wait of so many.
    """
    allowed = spent(history, progress, cost, strict) + cost <= limit
    after = [*history[:-1], history[-1] + cost * allowed]

    def seconds_until(most_spent: int, cost: int) -> float:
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
