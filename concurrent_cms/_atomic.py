"""Small steps that stay whole with no GIL, under signal handlers, and across a fork."""

import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


def holding(lock: "threading.RLock", job: Callable[[*Args], T], *args: *Args) -> T:
    """Use this, never `with lock:`, which Python 3.14 can leave locked if a signal handler raises.

    Handlers run after calls, so the release is always reached. Only an `RLock` knows whether this
    thread got as far as taking it.
    """
    try:
        lock.acquire()
        return job(*args)
    finally:
        try:  # noqa: SIM105 - `suppress` would be a call
            lock.release()
        except RuntimeError:
            pass


class Once:
    """Of all the calls of `is_first`, from any threads, one is true."""

    def __init__(self) -> None:
        self._token = [True]

    def is_first(self) -> bool:
        try:
            return self._token.pop()
        except IndexError:
            return False


class PerProcess(Generic[T]):
    """A value that a forked child makes anew, whether or not any fork hook has run yet."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._by_pid: dict[int, T] = {}
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_ancestors)

    def get(self) -> T:
        return self._by_pid.setdefault(os.getpid(), self._make())

    def _forget_ancestors(self) -> None:
        """A later descendant may get one's id."""
        for pid in self._by_pid.copy().keys() - {os.getpid()}:
            del self._by_pid[pid]
