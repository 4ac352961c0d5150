"""The lines in which a process's threads and tasks wait for a limiter."""

import contextlib
import dataclasses
import functools
import itertools
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from datetime import timedelta
from typing import NamedTuple

from .._atomic import PerProcess, holding
from .._model.checks import as_float, shown
from .._model.decision import Decision
from .._model.errors import SketchError

# Room can come early: by a refund in another process, or by a clock that is not the system's.
_LONGEST_SLEEP = 1.0
# An event loop can be stopped with its tasks still in line. Those behind look out for that.
_SECONDS_BETWEEN_LOOKS, _SECONDS_UNTIL_STALLED = 5.0, 1.0


class Wish(NamedTuple):
    line: Hashable  # the same for those who wait for one key under one limit
    cost: int
    limit: int
    span: float  # so many seconds never hold more than `limit`
    judge: Callable[[int, bool], Decision]  # of a cost, and whether to spend it


class _Line:
    def __init__(self) -> None:
        self.waiters: OrderedDict[_Waiter, None] = OrderedDict()
        self.cost = 0


_lines: PerProcess[dict[Hashable, _Line]] = PerProcess(dict)
_lock = PerProcess(threading.RLock)


class _Waiter:
    """`ring` wakes it as it becomes the first. `loop` is None for one that blocks its thread."""

    def __init__(
        self, wish: Wish, timeout: object, ring: Callable[[], object], loop: object
    ) -> None:
        self._wish, self._ring, self._loop, self._thread = wish, ring, loop, threading.get_ident()
        self._deadline = time.monotonic() + _as_timeout(timeout)
        self._due = math.inf  # when, as the first, it should have woken
        self._has_joined = self._is_first = False

    def next_step(self) -> Decision | tuple[float, bool]:
        """The final answer. Or else how long to sleep, and whether a ring should end that."""
        return holding(_lock.get(), self._next_step)

    def _next_step(self) -> Decision | tuple[float, bool]:
        wish, line = self._wish, _lines.get().setdefault(self._wish.line, _Line())
        is_new, self._has_joined = not self._has_joined, True
        if is_new:
            self._join(line)
        self._pass_over_the_stalled(line)
        left = self._deadline - time.monotonic()
        if not self._is_first and wish.cost <= wish.limit:
            if left <= 0 or (is_new and left < math.inf):
                ahead = itertools.takewhile(lambda one: one is not self, line.waiters)
                refusal = self._judge_behind(
                    line.cost if is_new else sum(w._wish.cost for w in [*ahead, self])
                )
                if not refusal and refusal.retry_after > left:
                    return refusal
            if left > 0:
                return min(left, _SECONDS_BETWEEN_LOOKS), True
        decision = wish.judge(wish.cost, True)
        if decision or wish.cost > wish.limit or decision.retry_after > left:
            self._leave()
            return decision
        sleep = min(decision.retry_after, _LONGEST_SLEEP)
        self._due = time.monotonic() + sleep
        return sleep, False

    def _judge_behind(self, cost: int) -> Decision:
        """Whether there is room now for it and all ahead, or else the soonest there can be."""
        wish = self._wish
        spans, rest = divmod(max(cost - 1, 0), max(wish.limit, 1))
        decision = wish.judge(min(rest + 1, cost, wish.limit), False)
        soonest = decision.retry_after + spans * wish.span
        return dataclasses.replace(
            decision, allowed=decision.allowed and not spans, retry_after=soonest
        )

    def _join(self, line: _Line) -> None:
        # In a signal handler or an event loop, it would wait for one that cannot run until it ends.
        is_nested = not self._loop and any(one._thread == self._thread for one in [*line.waiters])
        self._is_first = is_nested or not line.waiters
        if not is_nested:
            line.waiters[self] = None
            line.cost += self._wish.cost

    def _pass_over_the_stalled(self, line: _Line) -> None:
        """They keep waiting if their loop runs again, but no longer in the line."""
        first = next(iter(line.waiters), self)
        is_late = time.monotonic() > first._due + _SECONDS_UNTIL_STALLED
        if is_late and first._loop not in (None, self._loop):
            for one in [one for one in line.waiters if one._loop is first._loop]:
                one._wake()
                one._leave()

    def _wake(self) -> None:
        if not self._is_first:
            self._due = time.monotonic()
            with contextlib.suppress(RuntimeError):  # it has been rung, or its loop is closed
                self._ring()
            self._is_first = True

    def leave(self) -> None:
        """It can be repeated, to finish one that was interrupted."""
        holding(_lock.get(), self._leave)

    def _leave(self) -> None:
        if (line := _lines.get().get(self._wish.line)) is None:
            return
        if line.waiters.pop(self, True) is None:
            line.cost -= self._wish.cost
        if line.waiters:
            next(iter(line.waiters))._wake()
        else:
            _lines.get().pop(self._wish.line, None)


def _as_timeout(value: object) -> float:
    if value is None:
        return math.inf
    seconds = value.total_seconds() if isinstance(value, timedelta) else as_float(value, "timeout")
    if not seconds >= 0:
        raise SketchError(f"timeout must be 0 or more seconds, or None, not {shown(value)}")
    return seconds


def wait(wish: Wish, timeout: object) -> Decision:
    bell = threading.Lock()
    bell.acquire()
    waiter = _Waiter(wish, timeout, bell.release, None)
    try:
        while not isinstance(step := waiter.next_step(), Decision):
            seconds, listens = step
            bell.acquire(timeout=seconds) if listens else time.sleep(seconds)
        return step
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()


async def wait_async(wish: Wish, timeout: object) -> Decision:
    import asyncio  # which is slow to import, and the caller has it already

    loop, bell = asyncio.get_running_loop(), asyncio.Event()
    waiter = _Waiter(wish, timeout, functools.partial(loop.call_soon_threadsafe, bell.set), loop)
    try:
        while not isinstance(step := waiter.next_step(), Decision):
            seconds, listens = step
            if not listens:
                await asyncio.sleep(seconds)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await bell.wait()
        return step
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()
