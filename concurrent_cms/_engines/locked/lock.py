"""A `readerwriterlock` that forms no convoy, and that can be given up.

An exception from a signal handler can land between any two steps of taking or releasing one, and
there is no telling afterwards what state it is in. So it is not repaired but abandoned: its waiters
leave, and once its holders have finished, the guard puts a new lock in its place.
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

_POLL_SECONDS, _LONGEST_POLL_SECONDS, _STARVING_AFTER_SECONDS, _LONGEST_BLOCK_SECONDS = (
    0.0005,
    0.002,
    0.003,
    1.0,
)  # in seconds


class ReaderWriterLock(Protocol):
    def gen_rlock(self) -> Lockable: ...
    def gen_wlock(self) -> Lockable: ...


LockFactory = Callable[[], ReaderWriterLock]


class AbandonedError(Exception):
    """Gets a waiter out of a lock that may never be released."""


class Lock:
    def __init__(self, factory: Any) -> None:
        self.abandoned = False
        self.inherited = False  # by a fork: nobody waits for it, and with no GIL a release can hang
        self.rwlock: ReaderWriterLock = (
            factory(lock_factory=lambda: _Mutex(self))
            if isinstance(factory, type) and _takes_mutexes(factory)
            else factory()
        )


@functools.lru_cache(maxsize=32)
def _takes_mutexes(factory: type) -> bool:
    return "lock_factory" in inspect.signature(factory).parameters


class _Mutex:
    """What a `readerwriterlock` is built from.

    A thread that blocks on a plain mutex is handed it while it lacks the GIL. The running thread
    then blocks as well, and from there on every call costs a switch of threads. So a waiter here
    takes naps, and tries only while it has the GIL. Waiters do that one at a time, and one that is
    overdue keeps newcomers out, so that it cannot starve.
    """

    def __init__(self, lock: Lock) -> None:
        self._lock = lock
        self._token = deque([True])  # whoever pops it holds the mutex
        self._queue = threading.Lock()  # held by the waiter that is next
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
