"""Synchronization helpers that are safe with no GIL, under signal handlers, and across a fork."""

import contextlib
import importlib
import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, TypeVarTuple

from ._system import process

T = TypeVar("T")
Args = TypeVarTuple("Args")

# Hooks for a forked child. Every repair of inherited state runs before any restart of a thread,
# whatever the order in which their modules were imported.
repairs_after_fork: list[Callable[[], None]] = []
restarts_after_fork: list[Callable[[], None]] = []


def _after_fork_in_child() -> None:
    with contextlib.ExitStack() as jobs:  # a failing hook does not stop the others
        for job in *restarts_after_fork, *repairs_after_fork:
            jobs.callback(job)


# The fork hooks of `logging` and `threading` must be registered before ours, so that they run
# first. An `import` statement would not ensure that where imports are lazy.
importlib.import_module("logging")
importlib.import_module("threading")
process.at_fork(after_in_child=_after_fork_in_child)


def holding(lock: "threading.RLock", job: Callable[[*Args], T], *args: *Args) -> T:
    """Call `job(*args)` with `lock` held. Use this in place of `with lock:`.

    Python 3.14 can leave a `with` block's lock held if a signal handler raises. Handlers run after
    calls, and the release is the first call in the `finally`, so it is always reached. The lock
    must be an `RLock`, which refuses the release if this thread was interrupted before acquiring
    it.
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
    """A lock-free one-shot flag: exactly one call of `is_first`, from any thread, returns True."""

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
        repairs_after_fork.append(self._forget_ancestors)

    def get(self) -> T:
        return self._by_pid.setdefault(os.getpid(), self._make())

    def _forget_ancestors(self) -> None:
        """Drop the values of ancestor processes, since a descendant may reuse one of their PIDs."""
        for pid in self._by_pid.copy().keys() - {os.getpid()}:
            del self._by_pid[pid]
