"""Small steps that stay whole with no GIL, under signal handlers, and across a fork."""

import contextlib
import importlib
import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, TypeVarTuple

from ._system import process

T = TypeVar("T")
Args = TypeVarTuple("Args")

# A forked child does all of the first and then the second, in whatever order they were imported.
repairs_after_fork: list[Callable[[], None]] = []
restarts_after_fork: list[Callable[[], None]] = []


def _after_fork_in_child() -> None:
    with contextlib.ExitStack() as jobs:  # one that fails does not keep the others from running
        for job in *restarts_after_fork, *repairs_after_fork:
            jobs.callback(job)


importlib.import_module("logging")  # its hook and `threading`'s come first, even if lazy
importlib.import_module("threading")
process.at_fork(after_in_child=_after_fork_in_child)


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
        repairs_after_fork.append(self._forget_ancestors)

    def get(self) -> T:
        return self._by_pid.setdefault(os.getpid(), self._make())

    def _forget_ancestors(self) -> None:
        """A later descendant may get one's id."""
        for pid in self._by_pid.copy().keys() - {os.getpid()}:
            del self._by_pid[pid]
