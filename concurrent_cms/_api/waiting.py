"""`RateLimiter.wait` and `wait_async`: when to try a hit, how long to sleep, and when to give up.

`wait_queue.py` keeps the waiters in order, and only the first in a queue tries to spend.
"""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable
from datetime import timedelta
from typing import NamedTuple, cast

from .._model.checks import as_float, shown
from .._model.decision import Decision
from .._model.errors import SketchError
from . import wait_queue
from .wait_queue import Place, Waiter

# The least time, in seconds, between the fallback checks of a waiter that expects to be woken.
_SHORTEST_BACK_OFF = 60.0


class Request(NamedTuple):
    """What one call is waiting to spend, and how to ask its limiter."""

    queue: Hashable  # names the queue, which is one for each key and limit
    cost: int
    limit: int
    span: float  # the limiter never admits more than `limit` in this many seconds
    judge: Callable[[int, bool], Decision]  # takes a cost, and whether to spend it


def _seconds_until_room(request: Request, cost: int) -> float:
    """Return the least wait before all of `cost`, which may be many limits' worth, can be spent."""
    spans, rest = divmod(max(cost - 1, 0), max(request.limit, 1))
    return request.judge(min(rest + 1, cost), False).retry_after + spans * request.span


def _answer_at_once(request: Request, waiter: Waiter, timeout: float) -> Decision | None:
    """Decide for a waiter that is not in the queue, or return None if it should join the queue.

    With a timeout of 0, the result is never None.
    """
    if request.cost <= request.limit and waiter.finds_others():
        if timeout == math.inf:
            return None
        # A waiter ahead may be spending right now, so its cost may be in both the queue and the
        # limiter. A caller that can wait leaves that cost out, so as not to be refused for a double
        # count. A caller that cannot wait includes it, so as not to take the first waiter's room.
        cost_ahead = functools.partial(waiter.cost_of_others, surely_unspent=timeout > 0)
        ahead = cost_ahead()
        while (soonest := _seconds_until_room(request, ahead + request.cost)) > timeout:
            earlier, ahead = ahead, cost_ahead()
            if ahead >= earlier:
                quota = request.judge(0, False)
                return dataclasses.replace(quota, allowed=False, retry_after=soonest)
        if timeout:
            return None
    decision = request.judge(request.cost, True)
    return decision if decision or decision.retry_after >= timeout else None


def _poll(request: Request, waiter: Waiter, start: float, timeout: float) -> Decision | float:
    """Check in, and try the hit if first. Return the final decision, or the seconds to sleep."""
    place, waited = waiter.check_in(), time.monotonic() - start
    left = timeout - waited
    if place is Place.FIRST:
        waiter.may_have_spent = True
        decision = request.judge(request.cost, True)
        if decision or decision.retry_after > left:
            return decision
        waiter.may_have_spent = False
        # Poll, since a refund or a custom clock can make room sooner than `retry_after` says.
        return min(decision.retry_after, wait_queue.POLL_SECONDS)
    if left <= 0:
        waiter.leave()
        return cast(Decision, _answer_at_once(request, waiter, 0))
    if place is Place.HEAD_OF_GROUP:
        return min(left, wait_queue.POLL_SECONDS)
    # This waiter will be woken, unless it is a greenlet that survived a fork, which its queue did
    # not. So it still checks in, with exponential back-off.
    return min(left, max(waited, _SHORTEST_BACK_OFF))


def _as_timeout(value: object) -> float:
    if value is None:
        return math.inf
    seconds = value.total_seconds() if isinstance(value, timedelta) else as_float(value, "timeout")
    if not seconds >= 0:
        raise SketchError(f"timeout must be 0 or more seconds, or None, not {shown(value)}")
    return seconds


def wait(request: Request, timeout: object) -> Decision:
    start, seconds, wake_up = time.monotonic(), _as_timeout(timeout), threading.Lock()
    wake_up.acquire()
    waiter = Waiter(request.queue, request.cost, None, wake_up.release)
    # Signal handlers run on the main thread, and a signal does not always end its sleep.
    is_main = threading.get_ident() == threading.main_thread().ident
    try:
        if (decision := _answer_at_once(request, waiter, seconds)) is not None:
            return decision
        while not isinstance(sleep := _poll(request, waiter, start, seconds), Decision):
            wake_up.acquire(timeout=min(sleep, wait_queue.POLL_SECONDS) if is_main else sleep)
        return sleep
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()  # again, in case a signal handler's exception interrupted the first call


async def wait_async(request: Request, timeout: object) -> Decision:
    import asyncio  # not at the top, since it is slow to import; the caller has it already

    start, seconds, wake_up = time.monotonic(), _as_timeout(timeout), asyncio.Event()
    loop = asyncio.get_running_loop()
    wake = functools.partial(loop.call_soon_threadsafe, wake_up.set)
    waiter = Waiter(request.queue, request.cost, loop, wake)
    try:
        if (decision := _answer_at_once(request, waiter, seconds)) is not None:
            return decision
        while not isinstance(sleep := _poll(request, waiter, start, seconds), Decision):
            # `asyncio.timeout` is avoided: it works by cancelling, and gets that wrong in Python
            # 3.11.2.
            timer = loop.call_later(sleep, wake_up.set)
            try:
                await wake_up.wait()
            finally:
                timer.cancel()
            wake_up.clear()
        return sleep
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()  # again, in case a signal handler's exception interrupted the first call
