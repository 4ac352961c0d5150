"""First-in, first-out queues for the threads and asyncio tasks that wait on a rate limiter.

An event loop can stop, or be blocked, while its tasks wait. So each queue is divided into *groups*:
one for each event loop, and one for all the waiters that block a thread. A group that cannot run is
skipped as a whole, and regains its place if it resumes. Only the head of each group polls, which
shows that its group is alive and lets it notice when a group ahead is not.

Each queue has its own lock. Nothing here calls a limiter: `waiting.py` does that, with no
queue locked, so a limiter that is stuck holds up only its own callers.
"""

import contextlib
import enum
import itertools
import operator
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, TypeAlias, cast

from .._atomic import PerProcess, holding

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

Loop: TypeAlias = "AbstractEventLoop | None"  # None for a waiter that blocks its thread

POLL_SECONDS = 1.0
_MISSED_POLLS = 3  # a group whose head misses this many polls is taken to be blocked


class Place(enum.Enum):
    FIRST = enum.auto()
    HEAD_OF_GROUP = enum.auto()  # the groups ahead may stall and never wake it, so it polls
    BEHIND = enum.auto()


class Waiter:
    """One waiting call. `wake` is called, from any thread, when its place may have changed."""

    def __init__(self, queue: Hashable, cost: int, loop: Loop, wake: Callable[[], object]) -> None:
        self.cost, self.loop, self._wake, self._queue_name = cost, loop, wake, queue
        self.id = threading.get_ident() if loop is None else id(self)
        self.arrival = 0
        self.may_have_spent = False  # set just before a hit, and cleared if that is refused
        if (found := _queues.get().get(queue)) and found.needs_this_thread(loop):
            # Joining would deadlock, as in a signal handler or a blocking call from a task. So this
            # waiter gets a queue of its own.
            self._queue_name = self

    def wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # already woken, or its event loop is closed
            self._wake()

    def _live_groups(self) -> Iterator["_Group"]:
        queue = _queues.get().get(self._queue_name)
        return queue.live_groups(self.loop) if queue else iter(())

    def finds_others(self) -> bool:
        return any(self._live_groups())

    def cost_of_others(self, *, surely_unspent: bool) -> int:
        """Sum the queued costs. `surely_unspent` omits any that a hit may just have spent."""
        return sum(
            group.cost - (group.head.cost if surely_unspent and group.head.may_have_spent else 0)
            for group in self._live_groups()
        )

    def check_in(self) -> Place:
        """Join the queue if need be, renew the group's heartbeat, and return the waiter's place."""
        while True:
            queues, name = _queues.get(), self._queue_name
            queue = queues.get(name) or queues.setdefault(name, _Queue(name))
            if place := holding(queue.lock, queue.check_in, self):
                return place

    def leave(self) -> None:
        """Leave the queue. This is idempotent, so a repeat completes an interrupted call."""
        if queue := _queues.get().get(self._queue_name):
            holding(queue.lock, queue.remove, self)


class _Group:
    def __init__(self, head: Waiter) -> None:
        self.head, self.loop, self.cost = head, head.loop, 0
        self.waiters: OrderedDict[int, Waiter] = OrderedDict()
        self.beat()

    def beat(self) -> None:
        self._heartbeat = time.monotonic()

    def can_run(self, now: float) -> bool:
        is_stopped = self.loop is not None and not self.loop.is_running()
        return not is_stopped and now - self._heartbeat < _MISSED_POLLS * POLL_SECONDS

    def has_this_thread(self) -> bool:
        thread = threading.get_ident()
        return thread == self.head.id or thread in self.waiters


class _Queue:
    """The waiters for one key under one limit.

    A signal handler can raise after any call, so fields that must change together are changed with
    no call between them.
    """

    def __init__(self, name: Hashable) -> None:
        self.name, self.lock, self._arrivals = name, threading.RLock(), itertools.count()
        self.groups: dict[Loop, _Group] = {}
        self._order: list[_Group] | None = None  # cached, since every group's head polls it

    def _sort(self) -> list[_Group]:
        order = self._order = sorted(self.groups.values(), key=operator.attrgetter("head.arrival"))
        return order

    def live_groups(self, own: Loop) -> Iterator[_Group]:
        """Yield the groups that can run, in their heads' order of arrival. `own` always can."""
        now = time.monotonic()
        for group in self._order or holding(self.lock, self._sort):
            if group.loop is own or group.can_run(now):
                yield group
            elif group.loop is not None and group.loop.is_closed():
                holding(self.lock, self._drop, group.loop)

    def needs_this_thread(self, loop: Loop) -> bool:
        """Whether a new waiter would block a call that this thread is in the middle of."""
        if self.lock._is_owned():  # type: ignore[attr-defined]
            return True
        if (threads := self.groups.get(None)) and threads.has_this_thread():
            return True
        running = _running_loop() if loop is None else None
        return running is not None and running in self.groups

    def check_in(self, waiter: Waiter) -> Place | None:
        """Return None if this queue was discarded meanwhile, because its last waiter left."""
        if _queues.get().get(self.name) is not self:
            return None
        if (group := self.groups.get(waiter.loop)) is None:
            group = self.groups[waiter.loop] = _Group(waiter)
            self._order = None
        if waiter.id not in group.waiters:
            waiter.arrival = next(self._arrivals)
            group.waiters[waiter.id] = waiter
            group.cost += waiter.cost
        group.beat()
        if group.head is not waiter:
            return Place.BEHIND
        is_first = next(self.live_groups(waiter.loop), group) is group
        return Place.FIRST if is_first else Place.HEAD_OF_GROUP

    def remove(self, waiter: Waiter) -> None:
        group = self.groups.get(waiter.loop)
        if group is None:
            return self._drop(waiter.loop)
        if waiter.id in group.waiters:
            del group.waiters[waiter.id]
            group.cost -= waiter.cost
        if group.head is not waiter:
            return
        if successor := next(iter(group.waiters.values()), None):
            successor.wake()
            group.head, self._order = successor, None
        else:
            self._drop(waiter.loop)
        if (first := next(self.live_groups(waiter.loop), group)) is not group:
            first.head.wake()

    def _drop(self, loop: Loop) -> None:
        self._order = None
        self.groups.pop(loop, None)
        queues = _queues.get()
        if not self.groups and self.name in queues and queues[self.name] is self:
            del queues[self.name]


def _running_loop() -> Loop:
    """Return this thread's running event loop, if any.

    This avoids importing asyncio, which is slow to import and may be half imported by another
    thread.
    """
    with contextlib.suppress(KeyError, AttributeError, RuntimeError):
        return cast(Loop, sys.modules["asyncio"].get_running_loop())
    return None


_queues: PerProcess[dict[Hashable, _Queue]] = PerProcess(dict)
