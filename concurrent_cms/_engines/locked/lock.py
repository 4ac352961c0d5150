"""A `readerwriterlock` that forms no lock convoy, and that can be abandoned.

An exception from a signal handler can land anywhere in the code that takes or releases the lock,
and there is no telling afterwards what state the lock is in. So it is not repaired but abandoned:
its waiters leave, and once its holders have finished, guard.py puts a new lock in its place.
"""

import contextlib
import functools
import inspect
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from readerwriterlock.rwlock import Lockable

_POLL_SECONDS = 0.0005
_LONGEST_POLL_SECONDS = 0.002
_STARVING_AFTER_SECONDS = 0.003
_LONGEST_BLOCK_SECONDS = 1.0  # then a queued waiter checks whether the lock has been abandoned


class ReaderWriterLock(Protocol):
    def gen_rlock(self) -> Lockable: ...
    def gen_wlock(self) -> Lockable: ...


LockFactory = Callable[[], ReaderWriterLock]


class AbandonedError(Exception):
    """Gets a waiter out of a lock that may never be released."""


class Lock:
    """A reader-writer lock from `factory`, built on `_Mutex` if the factory allows that."""

    def __init__(self, factory: Any) -> None:
        self.abandoned = False
        # True in a forked child, which must not release the lock: nobody there is waiting for it,
        # and on a free-threaded build the release can hang.
        self.inherited = False
        self.rwlock: ReaderWriterLock = (
            factory(lock_factory=lambda: _Mutex(self))
            if isinstance(factory, type) and _takes_mutexes(factory)
            else factory()
        )


@functools.lru_cache(maxsize=32)
def _takes_mutexes(factory: type) -> bool:
    return "lock_factory" in inspect.signature(factory).parameters


class _Mutex:
    """The mutex from which a `readerwriterlock` is built, in place of `threading.Lock`.

    A thread that blocks on a plain mutex is handed the mutex while it lacks the GIL. The running
    thread then blocks as well, and from there on every call costs a switch of threads: a convoy. So
    a waiter here polls, and can win the mutex only while it has the GIL. Only the first waiter
    polls, and once that waiter is starving, newcomers must queue behind it.
    """

    def __init__(self, lock: Lock) -> None:
        self._lock = lock
        self._token = deque([True])  # whoever pops it holds the mutex
        self._queue = threading.Lock()  # held by the first waiter, while it polls
        self._starving = False
        self.release = functools.partial(self._token.append, True)

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        try:
            if not self._starving:
                return self._token.pop()
        except IndexError:
            pass
        return blocking and self._wait(deadline_after(timeout))

    def _wait(self, deadline: float) -> bool:
        while (left := self._time_left(deadline)) > 0:
            if self._queue.acquire(timeout=min(left, _LONGEST_BLOCK_SECONDS)):
                try:
                    return self._poll(deadline)
                finally:
                    self._starving = False
                    self._queue.release()
        return False

    def _poll(self, deadline: float) -> bool:
        began = time.monotonic()
        while self._time_left(deadline) > 0:
            waited = time.monotonic() - began
            self._starving = waited > _STARVING_AFTER_SECONDS
            time.sleep(
                min(waited / 100, _LONGEST_POLL_SECONDS) if self._starving else _POLL_SECONDS
            )
            with contextlib.suppress(IndexError):
                return self._token.pop()
        return False

    def _time_left(self, deadline: float) -> float:
        if self._lock.abandoned:
            raise AbandonedError
        return deadline - time.monotonic()


def deadline_after(timeout: float) -> float:
    return math.inf if timeout < 0 else time.monotonic() + timeout
