"""When a waiter asks its limiter, how long it sleeps, and when it gives up."""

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

_SHORTEST_BACK_OFF = 60.0


class Request(NamedTuple):
    queue: Hashable  # the same for those who wait for one key under one limit
    cost: int
    limit: int
    span: float  # so many seconds never hold more than `limit`
    judge: Callable[[int, bool], Decision]  # of a cost, and whether to spend it


def _seconds_until_room(request: Request, cost: int) -> float:
    """The soonest that all of a cost could be spent, which may be many times the limit."""
    spans, rest = divmod(max(cost - 1, 0), max(request.limit, 1))
    return request.judge(min(rest + 1, cost), False).retry_after + spans * request.span


def _answer_at_once(request: Request, waiter: Waiter, timeout: float) -> Decision | None:
    """For one that is not in the queue. None if it should wait there, which needs some time."""
    if request.cost <= request.limit and waiter.finds_others():
        if timeout == math.inf:
            return None
        # Others may spend as this asks. One that can wait must not be refused for a cost that was
        # counted twice, and one that cannot must not take the room of the first.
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


def _take_turn(request: Request, waiter: Waiter, start: float, timeout: float) -> Decision | float:
    """The final answer, or else how long to sleep unless it is woken."""
    place, waited = waiter.check_in(), time.monotonic() - start
    left = timeout - waited
    if place is Place.FIRST:
        waiter.may_have_spent = True
        decision = request.judge(request.cost, True)
        if decision or decision.retry_after > left:
            return decision
        waiter.may_have_spent = False
        # Room can come early: by a refund, or by a clock that is not the system's.
        return min(decision.retry_after, wait_queue.POLL_SECONDS)
    if left <= 0:
        waiter.leave()
        return cast(Decision, _answer_at_once(request, waiter, 0))
    if place is Place.HEAD_OF_GROUP:
        return min(left, wait_queue.POLL_SECONDS)
    # It will be woken, unless it is a greenlet that has come through a fork without its queue.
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
        while not isinstance(sleep := _take_turn(request, waiter, start, seconds), Decision):
            wake_up.acquire(timeout=min(sleep, wait_queue.POLL_SECONDS) if is_main else sleep)
        return sleep
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()


async def wait_async(request: Request, timeout: object) -> Decision:
    import asyncio  # which is slow to import, and the caller has it already

    start, seconds, wake_up = time.monotonic(), _as_timeout(timeout), asyncio.Event()
    loop = asyncio.get_running_loop()
    wake = functools.partial(loop.call_soon_threadsafe, wake_up.set)
    waiter = Waiter(request.queue, request.cost, loop, wake)
    try:
        if (decision := _answer_at_once(request, waiter, seconds)) is not None:
            return decision
        while not isinstance(sleep := _take_turn(request, waiter, start, seconds), Decision):
            # Not `asyncio.timeout`, which works by cancelling, and gets that wrong in 3.11.2.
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
            waiter.leave()
