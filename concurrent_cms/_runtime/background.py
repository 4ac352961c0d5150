"""The background work of a process: it follows a fork, can be flushed, and finishes at exit."""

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
    scheduled: Job
    flush: Job
    forget_parent: Job  # in a forked child, before anything else; it must not wait
    before_thread: Job = _nothing  # as a thread is about to run; it may be called twice
    after_thread: Job = _nothing  # in the thread as it ends, even if `stop` was interrupted
    finish: Job = _nothing  # once, in the thread that stops it, after any job under way
    before_waiting: Job = _nothing  # raises if waiting for the thread could hang the caller


class Background:
    """Work that uses the `network` is waited for only so long, and after the rest.

    Counts that are not `shared` are lost if the process ends with no flush.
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
        """Does nothing if it is running."""
        notice_fork()
        new = self._new_loop()
        is_new = holding(_lock.get(), self._list_unless_running, new)
        _watch_hosts()
        if is_new and not hosts.is_uwsgi_master():
            self._jobs.before_thread()
            new.start()

    def _list_unless_running(self, new: Loop) -> bool:
        if self not in _process.loops or _process.loops[self].stopping:
            _process.loops[self] = new
        return _process.loops[self] is new

    def ask(self, job: Job) -> Callable[[], bool]:
        """Have the thread do a job, or do it here if there is none. Says when it is done."""
        notice_fork()
        loop = _process.loops.get(self)
        if loop is None or loop.is_current() or not loop.takes_errands():
            job()
            return lambda: True
        return loop.ask(job)

    def call(self, job: Job) -> None:
        """As `job()`, but in the thread, where no signal handler's exception can cut it short."""
        outcomes: list[Exception | None] = []

        def noting_the_outcome() -> None:
            try:
                job()
            except Exception as error:
                outcomes.append(error)
            else:
                outcomes.append(None)

        wait_for(self.ask(noting_the_outcome))
        if not outcomes:  # the thread ended first
            job()
        elif (failure := outcomes.pop()) is not None:
            raise failure

    def stop(self, deadline: float | None = None) -> None:
        """If its wait is interrupted, a later `stop` or the exit hook finishes it."""
        self._jobs.before_waiting()
        notice_fork()
        if (loop := _process.loops.get(self)) is None:
            return
        loop.stop()
        loop.join(self._deadline() if deadline is None else deadline)
        if holding(_lock.get(), self._unlist, loop):
            self._jobs.finish()

    def _unlist(self, loop: Loop) -> bool:
        """False if another thread has finished it, or started it again."""
        return _process.loops.get(self) is loop and _process.loops.pop(self) is loop


class _Process:
    def __init__(self) -> None:
        self.loops: dict[Background, Loop] = {}
        self.pid = os.getpid()


_process = _Process()
_unforked, _FORK_CLEARS_IT = process.flag_that_a_fork_clears()  # far cheaper than `os.getpid`
_lock = PerProcess(threading.RLock)  # for changes to `_process`


def flush() -> None:
    """Have every running `Reporter` report, and every `RedisSketch` send, now. They keep running.

    Call it where a process may end without its exit hooks. It waits for the reporters' callbacks,
    and then at most 5 seconds for Redis. A failure is logged, and its counts are kept.
    From within a callback, it only sends.
    """
    notice_fork()
    # From a callback, reporters would set each other off for ever, or wait for each other.
    if not any(loop.is_current() for loop in list(_process.loops.values())):
        _flush_each(_running(network=False))  # first, since a callback may add to a RedisSketch
    _flush_each(_running(network=True))


flush.__module__ = "concurrent_cms"


def counts_are_at_risk() -> bool:
    return bool(_process.loops) and not all(one._shared for one in list(_process.loops))


def _running(*, network: bool) -> list[Background]:
    return [background for background in list(_process.loops) if background._network == network]


def _flush_each(backgrounds: Iterable[Background]) -> None:
    asked = []
    for background in backgrounds:
        background._jobs.before_waiting()
        asked.append((background._deadline(), background.ask(background._jobs.flush)))
    if not all([wait_for(is_done, deadline) for deadline, is_done in asked]):  # noqa: C419
        logger.error("Redis has not answered in %g s, so counts may be unsent", NETWORK_SECONDS)


def _finish_all() -> None:
    notice_fork()
    if not _process.loops:
        return
    hosts.look_up_hosts_without_threads()  # a reporter makes its last report in this thread
    for loop in list(_process.loops.values()):
        loop.ask(hosts.look_up_hosts_without_threads)
    with contextlib.ExitStack() as stack:  # one that fails does not keep the others from finishing
        for background in _running(network=True):
            stack.callback(background.stop, deadline=0)
        stack.callback(lambda: _flush_each(_running(network=True)))
        for background in _running(network=False):
            stack.callback(background.stop)


def notice_fork() -> None:
    """Take over in a child. For forks from C, which skip Python's hooks."""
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
