"""The lines in which a process's threads and tasks wait for a limiter."""

import contextlib
import dataclasses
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
    """`ring` wakes it as it becomes the first, and raises RuntimeError if it can never wake."""

    def __init__(self, wish: Wish, timeout: object, ring: Callable[[], object]) -> None:
        self._wish, self._ring, self._thread = wish, ring, threading.get_ident()
        self._deadline = time.monotonic() + _as_timeout(timeout)
        self._cost_ahead = 0
        self.is_first = False

    def join(self, *, blocks_its_thread: bool) -> None:
        holding(_lock.get(), self._join, blocks_its_thread)

    def _join(self, blocks_its_thread: bool) -> None:
        line = _lines.get().setdefault(self._wish.line, _Line())
        # In a signal handler or an event loop, it would wait for one that cannot run until it ends.
        is_nested = blocks_its_thread and any(w._thread == self._thread for w in [*line.waiters])
        self.is_first = is_nested or not line.waiters
        if not is_nested:
            self._cost_ahead, line.waiters[self] = line.cost, None
            line.cost += self._wish.cost
        self._call_the_first(line)

    def leave(self) -> None:
        """It can be repeated, to finish one that was interrupted."""
        holding(_lock.get(), self._leave)

    def _leave(self) -> None:
        if (line := _lines.get().get(self._wish.line)) is not None:
            if line.waiters.pop(self, True) is None:
                line.cost -= self._wish.cost
            self._call_the_first(line)

    def _call_the_first(self, line: _Line) -> None:
        while (first := next(iter(line.waiters), None)) is not None:
            first.is_first = True
            try:
                first._ring()
            except RuntimeError:
                line.cost -= first._wish.cost
                line.waiters.pop(first, None)
            else:
                return
        _lines.get().pop(self._wish.line, None)

    def next_step(self) -> Decision | float:
        """The final answer, or else how long to sleep."""
        wish, left = self._wish, self._deadline - time.monotonic()
        if self.is_first or wish.cost > wish.limit:
            decision = wish.judge(wish.cost, True)
            is_final = decision or wish.cost > wish.limit or decision.retry_after > left
            return decision if is_final else min(decision.retry_after, _LONGEST_SLEEP)
        # Those ahead may leave, so after the first look only the deadline sends it away.
        cost_ahead, self._cost_ahead = self._cost_ahead, 0
        spans, rest = divmod(max(cost_ahead + wish.cost - 1, 0), max(wish.limit, 1))
        decision = wish.judge(min(rest + 1, wish.limit), False)
        soonest = decision.retry_after + spans * wish.span
        if soonest > left:
            return dataclasses.replace(decision, allowed=False, retry_after=soonest)
        return min(left, threading.TIMEOUT_MAX)


def _as_timeout(value: object) -> float:
    if value is None:
        return math.inf
    seconds = value.total_seconds() if isinstance(value, timedelta) else as_float(value, "timeout")
    if not seconds >= 0:
        raise SketchError(f"timeout must be 0 or more seconds, or None, not {shown(value)}")
    return seconds


def wait(wish: Wish, timeout: object) -> Decision:
    def ring() -> None:
        with contextlib.suppress(RuntimeError):  # it has been rung already
            bell.release()

    waiter, bell = _Waiter(wish, timeout, ring), threading.Lock()
    bell.acquire()
    try:
        waiter.join(blocks_its_thread=True)
        while True:
            was_first = waiter.is_first
            if isinstance(step := waiter.next_step(), Decision):
                return step
            if was_first:
                time.sleep(step)
            else:
                bell.acquire(timeout=step)
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()


async def wait_async(wish: Wish, timeout: object) -> Decision:
    import asyncio  # which is slow to import, and the caller has it already

    def ring() -> None:
        if loop.is_closed() or not bell.is_set():
            loop.call_soon_threadsafe(bell.set)

    waiter, loop, bell = _Waiter(wish, timeout, ring), asyncio.get_running_loop(), asyncio.Event()
    try:
        waiter.join(blocks_its_thread=False)
        while True:
            was_first = waiter.is_first
            if isinstance(step := waiter.next_step(), Decision):
                return step
            if was_first:
                await asyncio.sleep(step)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(step):
                    await bell.wait()
    finally:
        try:
            waiter.leave()
        finally:
            waiter.leave()
