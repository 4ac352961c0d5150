"""A process's background threads: restarting them after a fork, flushing, and stopping at exit."""

import atexit
import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._atomic import PerProcess, holding, restarts_after_fork
from .._system import process
from . import hosts
from .loop import Job, Loop, wait_for

logger = logging.getLogger("concurrent_cms")

NETWORK_SECONDS = 5.0  # the longest that a flush or an exit waits for the network


def _nothing() -> None:
    pass


class Jobs(NamedTuple):
    """The callbacks that a `Reporter` or a `RedisSketch` gives to its `Background`."""

    scheduled: Job
    flush: Job
    forget_parent: Job  # runs first in a forked child, and must not block
    before_thread: Job = _nothing  # runs as a thread starts, possibly twice
    after_thread: Job = _nothing  # runs as the thread ends, even if `stop` was interrupted
    finish: Job = _nothing  # runs once, in the caller of `stop`, after any job under way
    before_waiting: Job = _nothing  # raises if waiting for the thread could hang the caller


class Background:
    """One background activity, which has a thread in each process while it is started.

    If it uses the `network`, it is flushed after the others, and waited for at most
    `NETWORK_SECONDS`. `shared` says that its counts are in a shared file, and so survive an exit
    with no flush.
    """

    def __init__(
        self, name: str, interval: float, jobs: Jobs, *, shared: bool, network: bool = False
    ) -> None:
        self._name, self._interval, self._jobs = name, interval, jobs
        self._shared, self._network = shared, network

    def _new_loop(self) -> Loop:
        jobs = self._jobs
        return Loop(
            self._name, self._interval, jobs.before_thread, jobs.scheduled, jobs.after_thread
        )

    def _deadline(self) -> float:
        return time.monotonic() + NETWORK_SECONDS if self._network else math.inf

    def start(self) -> None:
        """Start the thread, unless it is running. In uWSGI's master, only the workers start it."""
        notice_fork()
        new = self._new_loop()
        is_new = holding(_lock.get(), self._register_unless_running, new)
        _watch_hosts()
        if is_new and not hosts.is_uwsgi_master():
            self._jobs.before_thread()
            new.start()

    def _register_unless_running(self, new: Loop) -> bool:
        if self not in _process.loops or _process.loops[self].stopping:
            _process.loops[self] = new
        return _process.loops[self] is new

    def submit(self, job: Job) -> Callable[[], bool]:
        """Submit `job` to the thread, or run it here if there is no other thread to run it.

        Returns a function that says whether the wait for the job is over.
        """
        notice_fork()
        loop = _process.loops.get(self)
        if loop is None or loop.is_current() or not loop.accepts_tasks():
            job()
            return lambda: True
        return loop.submit(job)

    def call(self, job: Job) -> None:
        """Run `job` in the thread, where no signal handler can interrupt it, and wait for it.

        An exception from the job is raised here.
        """
        outcomes: list[Exception | None] = []

        def noting_the_outcome() -> None:
            try:
                job()
            except Exception as error:
                outcomes.append(error)
            else:
                outcomes.append(None)

        wait_for(self.submit(noting_the_outcome))
        if not outcomes:  # the thread ended first
            job()
        elif (failure := outcomes.pop()) is not None:
            raise failure

    def stop(self, deadline: float | None = None) -> None:
        """Stop the thread and run the `finish` job.

        If the wait for the thread is interrupted, a later `stop` or the exit hook completes the
        work.
        """
        self._jobs.before_waiting()
        notice_fork()
        if (loop := _process.loops.get(self)) is None:
            return
        loop.stop()
        loop.join(self._deadline() if deadline is None else deadline)
        if holding(_lock.get(), self._unregister, loop):
            self._jobs.finish()

    def _unregister(self, loop: Loop) -> bool:
        """Return False if another thread has already unregistered `loop`, or replaced it."""
        return _process.loops.get(self) is loop and _process.loops.pop(self) is loop


class _Process:
    def __init__(self) -> None:
        self.loops: dict[Background, Loop] = {}
        self.pid = os.getpid()


_process = _Process()
# While `_unforked[0]` is set, there has been no fork, and reading it is far cheaper than
# `os.getpid`. Where the system cannot clear it at a fork, it is never set.
_unforked, _FORK_CLEARS_IT = process.flag_that_a_fork_clears()
_lock = PerProcess(threading.RLock)  # for changes to `_process`


def flush() -> None:
    """Make every running `Reporter` report now, and every `RedisSketch` send its counts now.

    They all keep running. Call this wherever a process may end without running its exit hooks. It
    waits for the reporters' callbacks, and then at most 5 seconds for Redis. A failure is logged,
    and the counts involved are kept. A call from inside a reporter's callback only sends to Redis.
    """
    notice_fork()
    # If a callback could flush reporters, they would trigger each other for ever, or deadlock.
    if not any(loop.is_current() for loop in list(_process.loops.values())):
        _flush_each(_running(network=False))  # first, since a callback may add to a RedisSketch
    _flush_each(_running(network=True))


flush.__module__ = "concurrent_cms"


def counts_are_at_risk() -> bool:
    """Return whether an exit with no flush could lose counts that are only in private memory."""
    return bool(_process.loops) and not all(one._shared for one in list(_process.loops))


def _running(*, network: bool) -> list[Background]:
    return [background for background in list(_process.loops) if background._network == network]


def _flush_each(backgrounds: Iterable[Background]) -> None:
    asked = []
    for background in backgrounds:
        background._jobs.before_waiting()
        asked.append((background._deadline(), background.submit(background._jobs.flush)))
    if not all([wait_for(is_done, deadline) for deadline, is_done in asked]):  # noqa: C419
        logger.error("Redis has not answered in %g s, so counts may be unsent", NETWORK_SECONDS)


def _finish_all() -> None:
    notice_fork()
    if not _process.loops:
        return
    hosts.avoid_threaded_resolver()  # a reporter makes its last report in this thread
    for loop in list(_process.loops.values()):
        loop.submit(hosts.avoid_threaded_resolver)
    with contextlib.ExitStack() as stack:  # a failure does not stop the others
        for background in _running(network=True):
            stack.callback(background.stop, deadline=0)
        stack.callback(lambda: _flush_each(_running(network=True)))
        for background in _running(network=False):
            stack.callback(background.stop)


def notice_fork() -> None:
    """Replace the parent's loops after a fork from C, which skips Python's fork hooks."""
    if not _unforked[0] and _process.pid != os.getpid():
        _take_over()


def _take_over() -> None:
    holding(_lock.get(), _replace_inherited_loops)


def _replace_inherited_loops() -> None:
    if _process.pid == os.getpid():
        return
    for background, inherited in list(_process.loops.items()):
        inherited.abandon()
        background._jobs.forget_parent()
        _process.loops[background] = background._new_loop()
        _process.loops[background].stopping = inherited.stopping
    _process.pid, _unforked[0] = os.getpid(), _FORK_CLEARS_IT
    _start_threads()


def _start_threads() -> None:
    for loop in list(_process.loops.values()):
        if not loop.started and not loop.stopping:
            loop.start()


def _in_new_worker() -> None:
    notice_fork()
    _start_threads()  # without a master, uWSGI's first process becomes a worker with no fork


def _watch_hosts() -> None:
    if _process.loops:
        hosts.watch(_in_new_worker, _finish_all)


atexit.register(_finish_all)
restarts_after_fork.append(_take_over)
process.at_fork(before=_watch_hosts)
